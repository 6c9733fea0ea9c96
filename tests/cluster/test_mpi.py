"""Real MPI jobs on this machine."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from tests.reference import results
from tests.reference.direct_solve import worst_error
from tests.reference.foreign_cases import blended, foreign_case
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import hard_case, random_case

MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
RRTDM = ("-m", "rrtdm_cli.cli.main")
FAILING = (Path(__file__).with_name("failing_rank.py"),)


def mpi(count, *arguments, status=0, program=RRTDM, environment=None):
    command = [MPIEXEC, "-n", count, sys.executable, *program, *arguments]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300, env=environment)
    assert done.returncode == status or (status is None and done.returncode), done.stderr
    return done.stderr


def maternal_case():
    cases = map(random_case, range(99))
    return next(c for c in cases if len(c.model["traits"]) == 2 and "genetic+maternal" in c.model["covariances"])


def assert_solved(file, case):
    dense = DenseModel(case)
    x = results.solution(file, dense)
    assert results.worst_genetic_error(dense, x) < 0.001
    np.testing.assert_allclose(dense.w @ x, dense.w @ dense.x, atol=0.01)


def breeding_values(file):
    return np.column_stack(pq.read_table(file.parent / "results/solve/milk/genetic.parquet").columns[1:])


@pytest.mark.parametrize("count", [2, 3, 4])
def test_a_maternal_model_of_two_traits(rrtdm, tmp_path, count):
    rrtdm("run", file := (case := maternal_case()).write(tmp_path), "--until", "solve")
    alone = results.manifest(file)
    mpi(count, "solve", file, "--force")
    assert_solved(file, case)
    shared = results.manifest(file)
    assert (shared["ranks"], shared["equations"], shared["counts"]) == (count, alone["equations"], alone["counts"])
    assert shared["rounds"] <= 1.15 * alone["rounds"]


@pytest.mark.parametrize("kind", [(), ("--kind", "canadian")])
def test_herds_are_divided_and_run_does_the_rest_once(rrtdm, tmp_path, kind):
    rrtdm("simulate", "--cows", 1500, *kind, tmp_path)
    file = tmp_path / "evaluation.yaml"
    said = mpi(3, "run", file, "--model", "milk")
    assert said.count("prep: done") == said.count("converged in") == said.count("export/milk: done") == 1
    shared, values = results.manifest(file, model="milk"), breeding_values(file)
    assert all(rank["bytes_a_round"] > 0 for rank in shared["by_rank"])
    rrtdm("solve", file, "--model", "milk", "--force")
    assert shared["rounds"] <= 1.15 * results.manifest(file, model="milk")["rounds"]
    assert np.all(np.abs(values - breeding_values(file)).max(axis=0) < 0.002 * values.std(axis=0))


@pytest.mark.parametrize(("seed", "ranks"), [(26, 2), (32, 2), (7, 1)])
def test_hard_models_are_divided_until_they_stall(tmp_path, seed, ranks):
    """Closed parts; a short curve and no column `herd`; and a model that needs a factor."""
    file, dense = (case := hard_case(seed)).write(tmp_path), DenseModel(case)
    mpi(2, "run", file, "--until", "solve")
    assert results.manifest(file)["verified"] and results.manifest(file)["ranks"] == ranks
    assert worst_error(dense, results.solution(file, dense)) < 0.001


def test_herds_that_were_found_from_the_data_are_divided(rrtdm, tmp_path):
    rrtdm("simulate", "--cows", 1500, tmp_path)
    file, records = tmp_path / "evaluation.yaml", pq.read_table(tmp_path / "records.parquet")
    pq.write_table(records.rename_columns({"herd": "farm"}), tmp_path / "records.parquet")
    change = ("--set", "models.milk.effects.herd_test_day.by=[farm, test_date, parity]")
    mpi(3, "run", file, "--until", "solve", *change)
    shared, values = results.manifest(file, model="milk"), breeding_values(file)
    rrtdm("solve", file, "--force", *change)
    assert shared["ranks"] == 3 and shared["rounds"] <= 1.15 * results.manifest(file, model="milk")["rounds"]
    assert np.all(np.abs(values - breeding_values(file)).max(axis=0) < 0.002 * values.std(axis=0))


def test_foreign_proofs_and_their_bases_are_divided(tmp_path):
    file, twin, value = foreign_case(3, tmp_path, genotyped=False, based=True)
    mpi(3, "run", file, "--until", "solve")
    dense = blended(twin(), file, value, based=True)
    assert results.worst_genetic_error(dense, results.solution(file, dense)) < 0.001
    assert results.manifest(file)["ranks"] == 3


def test_single_precision_passes_between_numbers_of_ranks(tmp_path):
    file, single = (case := maternal_case()).write(tmp_path), os.environ | {"IN_SINGLE_PRECISION": "1"}
    mpi(3, 1, "SIGTERM", "run", file, program=FAILING, status=143, environment=single)
    assert "checkpoint of round 3" in mpi(2, 9, "SIGTERM", "solve", file, program=FAILING, environment=single)
    assert_solved(file, case)
    assert results.manifest(file)["precision"] == "single"


def test_checkpoints_and_starts_pass_between_numbers_of_ranks(rrtdm, tmp_path):
    file = (case := maternal_case()).write(tmp_path / "first")
    assert mpi(3, 1, "SIGTERM", "run", file, program=FAILING, status=143).count("error:") == 1
    assert "checkpoint of round 3" in mpi(2, "solve", file)
    assert_solved(file, case)
    later = case.write(tmp_path / "later")
    mpi(4, "run", later, "--until", "solve", "--set", "solver.start=../first/results")
    assert_solved(later, case)
    assert results.manifest(later)["rounds"] < results.manifest(file)["rounds"] / 2


@pytest.mark.parametrize(("rank", "how"), [(0, "memory"), (1, "memory"), (1, "SIGKILL")])
def test_a_failing_rank_ends_the_job_and_keeps_earlier_results(rrtdm, evaluated, rank, how):
    before = breeding_values(evaluated)
    said = mpi(2, rank, how, "solve", evaluated, "--force", program=FAILING, status=1 if how == "memory" else None)
    assert said.count("out of memory") == (how == "memory")
    np.testing.assert_array_equal(breeding_values(evaluated), before)
    assert "stale" not in rrtdm("status", evaluated).stdout


@pytest.mark.parametrize(("change", "status"), [("solver.max_rounds=2", 3), ("solver.start=nowhere", 2), ("tiem=1", 2)])
def test_a_refusal_is_said_once(evaluated, change, status):
    said = mpi(2, "solve", evaluated, "--quiet", "--set", change, status=status)
    assert len(said.splitlines()) == 1 and said.startswith("error:")


def test_without_the_extra_it_says_what_to_install(evaluated, tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise ImportError('No module named mpi4py')")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(Path(__file__).parents[2])])}
    assert mpi(2, "solve", evaluated, status=2, environment=environment).count("rrtdm[mpi]") == 1


def test_the_slurm_script(evaluated):
    shutil.rmtree(evaluated.parent / "results")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    script = Path(__file__).parents[2] / "configs/slurm.sh"
    subprocess.run(
        ["sh", script, evaluated, "milk"], env=os.environ | {"LAUNCH": "mpiexec -n 2", "PATH": path}, check=True
    )
    assert results.manifest(evaluated, model="milk")["ranks"] == 2
    assert (evaluated.parent / "results/export/milk/ebv.csv").exists()


@pytest.mark.parametrize("count", [2, 3])
def test_the_genotypes_are_divided(rrtdm, tmp_path, count):
    rrtdm("simulate", "--cows", 1200, "--genotyped", 500, "--markers", 800, tmp_path)
    rrtdm("run", file := tmp_path / "evaluation.yaml", "--until", "solve")
    alone, values = results.manifest(file, model="milk"), breeding_values(file)
    markers = pq.read_table(path := tmp_path / "results/solve/milk/marker_effects.parquet")["milk_p1_c0"]
    mpi(count, "solve", file, "--force")
    shared = results.manifest(file, model="milk")
    assert (shared["ranks"], shared["verified"], shared["counts"]) == (count, True, alone["counts"])
    assert abs(shared["rounds"] - alone["rounds"]) <= 0.1 * alone["rounds"]
    assert np.all(np.abs(values - breeding_values(file)).max(axis=0) < 0.002 * values.std(axis=0))
    np.testing.assert_allclose(pq.read_table(path)["milk_p1_c0"], markers, atol=1e-4)
    shutil.move(tmp_path / "results/solve", tmp_path / "solve")
    mpi(count, "solve", file, "--set", "solver.start=.")
    assert results.manifest(file, model="milk")["rounds"] < alone["rounds"] / 3
