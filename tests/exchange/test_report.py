"""The report's numbers and alarms, and the page in a real browser."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
from collections import Counter
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from rrtdm_cli import Evaluation
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.proofs.diagnostics.genomic_validation import GENOMIC_TESTS
from rrtdm_cli.proofs.diagnostics.residual_fit import residual_sums
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.model_equations import load_equations
from rrtdm_cli.results.publication import value_weights
from rrtdm_cli.results.solutions import load_solution
from rrtdm_cli.tasks.report.validation_results import MEANINGS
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
  seen.sections = [...document.querySelectorAll("h3")].map((heading) => heading.textContent);
  seen.heading = document.querySelector("h1").textContent;
  seen.facts = document.querySelector("#facts").innerText;
  seen.verdict = document.querySelector("#verdict").innerText;
  const coloured = (one) => getComputedStyle(one).backgroundColor != "rgba(0, 0, 0, 0)";
  seen.highlighted = [...document.querySelectorAll("tr, li")].filter(coloured).map((one) => one.innerText);
  seen.tables = Object.fromEntries([...document.querySelectorAll("h3")].map((heading) => [heading.textContent,
    [...heading.parentNode.querySelectorAll("tbody tr")].map((row) => [...row.cells].map((td) => td.textContent))]));
  seen.fetched = performance.getEntriesByType("resource").length;
  seen.overflow = document.documentElement.scrollWidth - innerWidth;
  document.body.textContent = JSON.stringify(seen);
});</script>"""


def page(file):
    return (file.parent / "results/report/index.html").read_text(encoding="utf-8")


def alarms(file):
    return [html.unescape(text) for text in re.findall(r'<li class="alarm[^"]*">.*?</a>: (.*)</li>', page(file))]


def rows_below(file, words):
    body = page(file).partition(words)[2].partition("<tbody>")[2].partition("</tbody>")[0]
    return [list(map(html.unescape, re.findall(r"<td[^>]*>(.*?)</td>", row))) for row in body.split("<tr")[1:]]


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


@pytest.fixture(scope="module")
def genomic(rrtdm, tmp_path_factory):
    """Its markers are not in the genome's order and their names look like markup. One calf has a wrong sire."""
    file = tmp_path_factory.mktemp("genomic") / "evaluation.yaml"
    rrtdm("simulate", "--cows", 300, "--genotyped", 200, "--markers", 600, file.parent)
    bim = [line.split() for line in (file.parent / "chips.bim").read_text().splitlines()]
    bim = [[str(int(row[0]) % 29 + 1), f"<img/src=x>{row[1]}", *row[2:]] for row in bim]
    (file.parent / "chips.bim").write_text("".join(" ".join(row) + "\n" for row in bim))
    pedigree, chipped = pq.read_table(file.parent / "pedigree.parquet"), (file.parent / "chips.fam").read_text()
    rows = [row for row in pedigree.to_pylist() if row["animal"] in chipped and (row["sire"] or "?") in chipped]
    calf = max(rows, key=lambda row: row["birth_date"])
    wrong = next(row["sire"] for row in rows if row["sire"] != calf["sire"])
    rewrite(
        file.parent / "pedigree.parquet",
        sire=lambda t: pc.if_else(pc.equal(t["animal"], calf["animal"]), wrong, t["sire"]),
    )
    for command in ("run", "report"):
        rrtdm(command, file, "--set", "reliability.method=adjusted")
    return file


def test_the_checks_of_the_genotypes_are_shown(genomic):
    for what in ("animals", "markers"):
        table = pq.read_table(genomic.parent / f"results/genotypes/{what}.parquet")
        fates = Counter(f"not used: {why}" if why else "used" for why in table["reason"].to_pylist())
        assert {row[0]: int(row[1]) for row in rows_below(genomic, f"{what} were read")} == fates
    (conflict,) = results.table(genomic, "genotypes/conflicts.parquet").values()
    assert [row[:2] for row in rows_below(genomic, "Conflicts with")] == [[conflict["animal"], conflict["parent"]]]
    assert any(conflict["animal"] in text for text in alarms(genomic))
    pairs = pq.read_table(genomic.parent / "results/genotypes/relationships.parquet").to_pydict()
    slope = np.polyfit(pairs["pedigree"], pairs["genomic"], 1)[0]
    assert f"is {np.corrcoef(pairs['pedigree'], pairs['genomic'])[0, 1]:.2f}, and the regression {slope:.2f}" in page(
        genomic
    )


def test_the_largest_marker_effects_are_shown_with_their_places(genomic):
    weights = value_weights(Job(load_config(genomic), genomic.parent / "results", "milk"), ["milk_lactation"])[0]
    solved = results.table(genomic, "solve/milk/marker_effects.parquet", "marker")
    effects = {marker: weights @ list(row.values())[2:] for marker, row in solved.items()}
    places, shown = results.table(genomic, "genotypes/markers.parquet", "marker"), rows_below(genomic, "one more copy")
    assert [row[0] for row in shown] == sorted(effects, key=lambda marker: -abs(effects[marker]))[:12]
    for marker, chromosome, _, allele, _, effect in shown:
        assert (chromosome, allele) == (str(places[marker]["chromosome"]), solved[marker]["allele"])
        assert float(effect.replace("−", "-")) == pytest.approx(effects[marker], rel=0.02)


def test_the_calves_gain_their_genomic_share(genomic):
    ebv, pedigree = (results.table(genomic, path) for path in ("export/milk/ebv.parquet", "peddys/pedigree.parquet"))
    parents = {row[key] for row in pedigree.values() for key in ("sire", "dam")}
    calves = [a for a, row in ebv.items() if row["genotyped"] and not row["records"] and a not in parents]
    shares = results.table(genomic, "reliability/milk/contributions.parquet")
    published = np.array([ebv[calf]["milk_lactation_rel"] for calf in calves])
    odds = published / (1 - published) * [1 - shares[calf]["milk_lactation_genomic"] for calf in calves]
    without = np.mean(odds / (1 + odds))
    (row,) = rows_below(genomic, "Mean reliabilities")
    wanted = [len(calves), without, published.mean(), published.mean() - without]
    assert list(map(float, row[1:5])) == pytest.approx(wanted, abs=0.0051)
    assert wanted[3] > 0.02


def test_a_model_without_the_genotypes_says_so(genomic, rrtdm, tmp_path):
    keys = ("--set", "reliability=false", "--set", "models.milk.genomic=false", "--output", tmp_path / "results")
    rrtdm("run", genomic, *keys)
    rrtdm("report", genomic, *keys, "--top", 1)
    assert "does not use the genotypes" in page(tmp_path / "x") and "Marker effects" not in page(tmp_path / "x")


def test_a_sound_run_raises_no_alarm(reported):
    assert alarms(reported) == []
    assert "Converged." in page(reported)
    now, last = (results.table(reported, f"{folder}/export/milk/ebv.parquet") for folder in (".", "../last"))
    cows = [[table[a]["milk_lactation"] for table in (now, last)] for a, row in now.items() if row["records"]]
    shown = {row[0]: row for row in rows_below(reported, "since the last evaluation")}
    assert shown["cows"][1:3] == [f"{len(cows):,}", f"{np.corrcoef(np.transpose(cows))[0, 1]:.4f}"]
    images = [base64.b64decode(data) for data in re.findall('base64,([^"]*)"', page(reported))]
    assert any("<b>&M" in "".join(ElementTree.fromstring(image).itertext()) for image in images)


def in_a_browser(file, tmp_path):
    browser = (
        shutil.which("chromium") or shutil.which("chromium-browser") or pytest.skip("there is no chromium on PATH")
    )
    (tmp_path / "page.html").write_text(page(file).replace("</body>", PROBE + "</body>"), encoding="utf-8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync window-size=1200,900 dump-dom" + " no-sandbox" * (os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    dom = subprocess.run(
        [*command, (tmp_path / "page.html").as_uri()], capture_output=True, text=True, timeout=300
    ).stdout
    return json.loads(html.unescape(re.search("<body>(.*)</body>", dom)[1]))


def test_a_genomic_page_in_a_browser(genomic, tmp_path):
    seen = in_a_browser(genomic, tmp_path)
    assert {"Checks", "Genomic against pedigree relationships", "Marker effects", "What calves gain"} <= {
        *seen["sections"]
    }
    assert len(seen["images"]) == page(genomic).count("<figure") and all(seen["images"])
    assert (seen["fetched"], seen["overflow"] > 0) == (0, False)


def test_the_page_in_a_browser(reported, tmp_path):
    seen = in_a_browser(reported, tmp_path)
    ebv = results.table(reported, "export/milk/ebv.parquet")
    bulls = sorted(
        (a for a, row in ebv.items() if row["official"] and "M" in a), key=lambda a: -ebv[a]["milk_lactation"]
    )
    assert seen["ids"] == bulls[:12]
    assert (set(seen["names"]), seen["title"]) == ({NAME}, "Genetic evaluation: evaluation.yaml")
    daughters = sorted(ebv[bull]["daughters"] for bull in bulls[:12])
    assert seen["sorted"] == [daughters[::-1], daughters]
    assert seen["highlighted"] == [] and "none is set" in seen["facts"]
    assert len(seen["images"]) > 10 and all(seen["images"])
    assert (seen["fetched"], seen["overflow"] > 0) == (0, False)


def test_a_publications_page_in_a_browser(reported, tmp_path):
    """Its model has next to no permanent variance, and so fails a test."""
    file = shutil.copytree(reported.parent, tmp_path / "copy") / reported.name
    keys = {"title": NAME, "models.milk.base": {"years_before": [4, 6]}, "export.units": {"milk": "<i>kg"}}
    keys |= {
        "export.indexes.merit.weights": {"milk_lactation": -1},
        "models.milk.covariances.permanent": (np.eye(9) / 100).tolist(),
    }
    (evaluation := Evaluation(file, settings=keys)).run()
    failed = [test["test"] for test in evaluation.validate()["milk"] if test["passed"] is False]
    evaluation.report(top=5)
    seen, days = in_a_browser(file, tmp_path), evaluation.table("prep/records")["test_date"].to_pylist()
    assert seen["title"] == seen["heading"] == NAME
    for words in (f"last day is {max(days)}", "born in 2018 to 2020 (a rolling base)", "milk_lactation in <i>kg"):
        assert words in seen["facts"]
    years = sorted(Counter(day.year for day in days).items())
    assert seen["tables"]["Records by year"] == [[str(year), f"{count:,}"] for year, count in years]
    assert failed and f"{len(failed)} validation test" in seen["verdict"]
    findings, rows = seen["highlighted"][: len(failed)], seen["highlighted"][len(failed) :]
    assert [row.split()[1] for row in rows] == failed
    assert all(MEANINGS[test] in text for test, text in zip(failed, findings, strict=True))
    bulls = [row for row in evaluation.table("export/lists/bulls").to_pylist() if row["merit_official"]]
    best = [row["animal"] for row in sorted(bulls, key=lambda row: row["milk_lactation"])[:5]]
    assert [row[0] for row in seen["tables"]["Top bulls by merit"]] == best
    assert set(MEANINGS) >= {test["test"] for test in evaluation.validate()["milk"]} - {"accuracy"} | {*GENOMIC_TESTS}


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
