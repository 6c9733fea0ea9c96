"""What each release stored still opens, and every name that it had is still there."""

import json
import shutil

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from rrtdm_cli import __version__
from tests.reference.results import manifest
from tests.releases.freeze import FOLDER, names


@pytest.fixture(params=sorted(FOLDER.glob("*.zip")), ids=lambda path: path.stem)
def release(request, tmp_path):
    """Unpacks its evaluation, with a copy of the results as `stored`. Gives the names that it had."""
    shutil.unpack_archive(request.param, tmp_path)
    shutil.copytree(tmp_path / "results", tmp_path / "stored")
    return set(request.param.with_suffix(".txt").read_text().splitlines())


def test_this_version_is_frozen_or_still_in_the_making():
    assert (FOLDER / f"{__version__.partition('.dev')[0]}.zip").exists() != (".dev" in __version__)


@pytest.mark.parametrize("flags", [[], ["--force"]])
def test_a_stored_evaluation_runs_to_the_same_names_and_values(rrtdm, release, tmp_path, flags):
    rrtdm("run", tmp_path / "evaluation.yaml", *flags)
    assert release - names(tmp_path / "results") == set()
    now, stored = (pq.read_table(tmp_path / name / "export/milk/ebv.parquet") for name in ("results", "stored"))
    assert now["animal"] == stored["animal"]
    np.testing.assert_allclose(now["milk_lactation"], stored["milk_lactation"], atol=0.5)  # 0.001 genetic SD
    # Release 0.1.0 stored approximate reliabilities. The file has what it gives with `method: exact`.
    made = json.loads((tmp_path / "stored/reliability/milk/manifest.json").read_text())
    exact = stored if made["method"] == "exact" else pyarrow.csv.read_csv(FOLDER / f"{made['version']}-exact.csv")
    np.testing.assert_allclose(now["milk_lactation_rel"], exact["milk_lactation_rel"], atol=1e-3)


def test_stored_results_serve_as_a_start_and_as_the_last_evaluation(rrtdm, release, tmp_path):
    file, start = tmp_path / "evaluation.yaml", ["--set", "solver.start=stored"]
    cold = manifest(file, model="milk")
    assert "gives no start" not in rrtdm("run", file, *start).stderr
    warm = manifest(file, model="milk")
    assert warm["rounds"] < cold["rounds"] / 4
    rrtdm("report", file, *start, "--previous", tmp_path / "stored")
    assert "Changes in milk_lactation since" in (tmp_path / "results/report/index.html").read_text()
