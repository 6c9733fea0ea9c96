"""The report's numbers and alarms, and the page in a real browser."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.proofs.diagnostics.residual_fit import residual_sums
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.model_equations import load_equations
from rrtdm_cli.results.solutions import load_solution
from tests.reference import results
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import random_case

NAME = "<img src=x onerror=document.title=1> & $x^$"
# Clicks twice on the top bulls' `daughters`, and leaves what it saw in the page.
PROBE = """<script>addEventListener("load", () => {
  const table = [...document.querySelectorAll("h3")].find((h) => h.textContent == "Top bulls").parentNode;
  const heading = [...table.querySelectorAll("th")].find((th) => th.textContent == "daughters");
  const column = (k) => [...table.querySelectorAll("tbody tr")].map((row) => row.cells[k].textContent);
  const seen = {ids: column(0), names: column(1), title: document.title, sorted: []};
  for (const _ of [0, 1]) { heading.firstChild.click(); seen.sorted.push(column(heading.cellIndex).map(Number)); }
  seen.images = [...document.images].map((image) => image.naturalWidth);
  seen.fetched = performance.getEntriesByType("resource").length;
  seen.overflow = document.documentElement.scrollWidth - innerWidth;
  document.body.textContent = JSON.stringify(seen);
});</script>"""


def page(file):
    return (file.parent / "results/report/index.html").read_text(encoding="utf-8")


def alarms(file):
    return [html.unescape(text) for text in re.findall(r'<li class="alarm">.*?</a>: (.*)</li>', page(file))]


def rows_below(file, words):
    body = page(file).partition(words)[2].partition("<tbody>")[2].partition("</tbody>")[0]
    return [list(map(html.unescape, re.findall(r"<td[^>]*>(.*?)</td>", row))) for row in body.split("<tr>")[1:]]


def rewrite(path, **columns):
    table = pq.read_table(path)
    changed = {name: change(table) for name, change in columns.items()}
    pq.write_table(pa.table({name: table[name] for name in table.column_names} | changed), path)


@pytest.fixture(scope="module")
def reported(rrtdm, tmp_path_factory):
    """Its IDs and names look like markup."""
    file = tmp_path_factory.mktemp("report") / "evaluation.yaml"
    rrtdm("simulate", "--cows", 1500, file.parent)
    marked = {
        key: lambda t, key=key: pc.replace_substring(t[key], "HOLSIM", "<b>&") for key in ("animal", "sire", "dam")
    }
    rewrite(file.parent / "records.parquet", animal=marked["animal"])
    rewrite(file.parent / "pedigree.parquet", **marked, name=lambda table: pa.repeat(NAME, len(table)))
    rrtdm("run", file, "--output", file.parent / "last", "--set", "records.keep.test_date={max: 2024-06-30}")
    rrtdm("run", file)
    rrtdm("report", file, "--previous", file.parent / "last")
    return file


def test_a_sound_run_raises_no_alarm(reported):
    assert alarms(reported) == []
    assert "Converged." in page(reported)
    now, last = (results.table(reported, f"{folder}/export/milk/ebv.parquet") for folder in (".", "../last"))
    cows = [[table[a]["milk_lactation"] for table in (now, last)] for a, row in now.items() if row["records"]]
    shown = {row[0]: row for row in rows_below(reported, "since the last evaluation")}
    assert shown["cows"][1:3] == [f"{len(cows):,}", f"{np.corrcoef(np.transpose(cows))[0, 1]:.4f}"]
    images = [base64.b64decode(data) for data in re.findall('base64,([^"]*)"', page(reported))]
    assert any("<b>&M" in "".join(ElementTree.fromstring(image).itertext()) for image in images)


def test_the_page_in_a_browser(reported, tmp_path):
    browser = (
        shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("there is no chromium on PATH")
    )
    (tmp_path / "page.html").write_text(page(reported).replace("</body>", PROBE + "</body>"), encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync window-size=1200,900 dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    dom = subprocess.run(
        [*command, (tmp_path / "page.html").as_uri()], capture_output=True, text=True, timeout=300
    ).stdout
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom)[1]))

    ebv = results.table(reported, "export/milk/ebv.parquet")
    bulls = sorted(
        (a for a, row in ebv.items() if row["official"] and "M" in a), key=lambda a: -ebv[a]["milk_lactation"]
    )
    assert seen["ids"] == bulls[:12]
    assert (set(seen["names"]), seen["title"]) == ({NAME}, "Genetic evaluation: evaluation.yaml")
    daughters = sorted(ebv[bull]["daughters"] for bull in bulls[:12])
    assert seen["sorted"] == [daughters[::-1], daughters]
    assert len(seen["images"]) > 10 and all(seen["images"])
    assert (seen["fetched"], seen["overflow"] > 0) == (0, False)


def test_a_move_without_new_data_is_found_and_a_new_base_is_not(reported, rrtdm, tmp_path):
    file = shutil.copytree(reported.parent, tmp_path / "copy") / reported.name
    ebv = results.table(file, "export/milk/ebv.parquet")
    bull = max(ebv, key=lambda animal: ebv[animal]["daughters"])

    def moved(table):
        return table["milk_lactation"].to_numpy() + 900 + 600 * pc.equal(table["animal"], bull).to_numpy()

    rewrite(file.parent / "last/export/milk/ebv.parquet", milk_lactation=moved)
    rrtdm("report", file, "--previous", file.parent / "last", "--top", 3)
    assert [row[0] for row in rows_below(file, "Moves beyond")] == [bull]
    assert any("more than their change in reliability explains" in text for text in alarms(file))


def test_a_failure_to_converge_is_reported_and_stale_results_are_refused(evaluated, rrtdm):
    few = ("--set", "solver.max_rounds=2")
    assert "run `rrtdm solve` first" in rrtdm("report", evaluated, *few, status=2).stderr
    rrtdm("run", evaluated, *few, status=3)
    rrtdm("report", evaluated, *few)
    assert "Not converged: milk." in page(evaluated)
    assert "not converged after 2 rounds" in alarms(evaluated)[0]
    assert "Top bulls" not in page(evaluated)


def test_records_in_another_unit_raise_an_alarm(evaluated, rrtdm):
    rewrite(evaluated.parent / "records.parquet", milk=lambda table: pc.multiply(table["milk"], 2.2))
    rrtdm("run", evaluated)
    rrtdm("report", evaluated, "--top", 1)
    assert any("check the variances and the units" in text for text in alarms(evaluated))


@pytest.mark.parametrize("seed", range(4))
def test_any_model_is_reported_with_the_dense_residuals(rrtdm, tmp_path, seed):
    case = random_case(seed)
    file, dense = case.write(tmp_path), DenseModel(case)
    rrtdm("run", file, "--set", "solver.tolerance=1e-12")
    rrtdm("report", file, "--set", "solver.tolerance=1e-12", "--top", 2)
    job = Job(load_config(file), tmp_path / "results", "m")
    equations = load_equations(job).varied(absorbing="by_part")
    sums = residual_sums(equations, load_solution(job, equations.design, equations.datum), np.array([5, 100]))[0]
    seen = [(t, row) for row in case.records for t, name in enumerate(case.model["traits"]) if row[name] is not None]
    expected = np.zeros(sums.residual.shape)
    for (trait, row), fitted in zip(seen, dense.w @ dense.x, strict=True):
        expected[trait, row["parity"] - 1, int(row["dim"] >= 100)] += row[case.model["traits"][trait]] - fitted
    np.testing.assert_allclose(sums.residual, expected, atol=1e-6)
    assert sum(int(row[3]) for row in rows_below(file, "Residuals by stage")) == len(seen)
