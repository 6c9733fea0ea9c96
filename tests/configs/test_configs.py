"""The files in configs/ and the demo's report, as a user would run them."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

ROOT = Path(__file__).parents[2]
RRTDM = Path(sys.executable).with_name("rrtdm")


@pytest.fixture
def german(evaluated):
    """configs/ beside simulated milk records, with made-up components."""
    folder = evaluated.parent
    shutil.rmtree(folder / "results")
    shutil.copytree(ROOT / "configs", folder, dirs_exist_ok=True)
    records = pq.read_table(folder / "records.parquet").drop_columns("calving_interval")
    for name, value in {"milkings": 2, "fat": 4.1, "protein": 3.4, "scc": 120}.items():
        records = records.append_column(name, pa.repeat(value, len(records)))
    pyarrow.csv.write_csv(records, folder / "records.csv")
    pyarrow.csv.write_csv(pq.read_table(folder / "pedigree.parquet"), folder / "pedigree.csv")
    return folder / "german.yaml"


def test_the_german_models_run_with_lius_weights(german, rrtdm):
    rrtdm("run", german)
    records = pq.read_table(german.parent / "results/prep/records.parquet")
    morning = records.filter(pc.field("scheme") == "am").slice(0, 1).to_pylist()[0]
    assert [morning[f"{trait}_weight"] for trait in ("milk", "fat", "protein")] == [0.92, 0.83, 0.90]
    assert len(list(german.parent.glob("results/export/*/ebv.csv"))) == 4


def test_the_makefile_runs_models_side_by_side(german, rrtdm):
    command = ["make", "-j", "4", f"RRTDM={RRTDM}", f"FILE={german}", "MODELS=milk scs", "OPTIONS=--threads 1"]
    made = subprocess.run(command, cwd=german.parent, capture_output=True, text=True)
    assert made.returncode == 0, made.stderr
    lines = rrtdm("status", german, "--model", "milk", "--model", "scs").stdout.splitlines()
    assert {line.split()[1] for line in lines} == {"fresh"}


def test_the_makefile_does_a_routine_run(evaluated, rrtdm):
    rrtdm("run", evaluated, "--set", "records.keep.test_date={max: 2023-12-31}")
    ebv = evaluated.parent / "results/export/milk/ebv.parquet"
    before = pq.read_table(ebv)["milk_lactation"]
    command = ["make", "-f", ROOT / "configs/Makefile", "-j", "2", "routine", f"RRTDM={RRTDM}", f"FILE={evaluated}"]
    assert "needs a folder for the last results" in subprocess.run(command, capture_output=True, text=True).stderr
    for _ in range(2):  # the second must not take the new results for the last
        made = subprocess.run([*command, "MODELS=milk", "LAST=2023-12"], cwd="/", capture_output=True, text=True)
        assert made.returncode == 0, made.stderr
    changes = pq.read_table(evaluated.parent / "results/export/changes/milk/ebv.parquet")
    assert changes["milk_lactation_previous"] == before != changes["milk_lactation"]
    page = (evaluated.parent / "results/report/index.html").read_text(encoding="utf-8")
    assert "since the last evaluation" in page and "<h3>Validation</h3>" in page


def test_the_crontab_line_is_silent_when_all_is_well(evaluated):
    *settings, entry = (line for line in (ROOT / "configs/crontab").read_text().splitlines() if line[0] != "#")
    variables = {"RRTDM": str(RRTDM), "EVALUATION": str(evaluated)}
    assert [setting.split("=")[0] for setting in settings] == list(variables)
    shutil.rmtree(evaluated.parent / "results/export")
    command = entry.split(maxsplit=5)[5]
    assert "%" not in command  # cron would end the line there
    ran = subprocess.run(command, shell=True, cwd="/", env={"PATH": os.defpath, **variables}, capture_output=True)
    assert (ran.returncode, ran.stdout, ran.stderr) == (0, b"", b"")
    assert (evaluated.parent / "results/export/milk/ebv.csv").exists()


def test_the_demo_finds_the_good_bulls(tmp_path, rrtdm, capsys):
    rrtdm("simulate", "--cows", 2000, tmp_path)
    rrtdm("run", tmp_path / "evaluation.yaml")
    runpy.run_path(str(ROOT / "scripts/demo.py"))["main"](tmp_path)
    shown = capsys.readouterr().out
    assert shown.count("HOLSIMM") == 10
    assert float(shown.split()[-1]) > 0.8
