"""Small models solved as large ones are, in single precision."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rrtdm_cli.errors import InputError
from rrtdm_cli.stages.solving.round_checkpoints import Checkpoints
from tests.reference import results
from tests.reference.direct_solve import worst_error
from tests.reference.genotyped_cases import GenotypedModel, genotyped_case
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import hard_case, random_case


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    monkeypatch.setattr("rrtdm_cli.solvers.stopping._FEW_EQUATIONS", 0)
    monkeypatch.setattr("rrtdm_cli.solvers.preconditioner.level_sums.most_sums", lambda size: 24)
    monkeypatch.setattr("rrtdm_cli.stages.solving.rounds.starts_in_single", lambda datum, solver: True)


def solve(rrtdm, file, *options, status=0):
    return rrtdm("run", file, "--until", "solve", "--set", "solver.verify=false", *options, status=status).stderr


@pytest.mark.parametrize("seed", range(100, 108))
def test_the_whole_model_language_keeps_the_promise(rrtdm, tmp_path, seed):
    solve(rrtdm, file := (case := random_case(seed)).write(tmp_path))
    dense = DenseModel(case)
    assert results.worst_genetic_error(dense, results.solution(file, dense)) < 0.001
    assert results.manifest(file)["precision"] == "single"


@pytest.mark.parametrize("seed", range(12))
def test_hard_models_keep_the_promise(rrtdm, tmp_path, seed):
    solve(rrtdm, file := (case := hard_case(seed)).write(tmp_path))
    dense = DenseModel(case)
    assert worst_error(dense, results.solution(file, dense)) < 0.001


def test_rounds_that_stall_go_on_in_double_precision_without_a_stronger_preconditioner(rrtdm, tmp_path, monkeypatch):
    monkeypatch.setattr("rrtdm_cli.solvers.preconditioner.ladder.thorough_bytes", lambda equations: 10**15)
    monkeypatch.setattr("rrtdm_cli.solvers.direct.cholesky.explicit_bytes", lambda equations: 10**15)
    solve(rrtdm, file := (case := hard_case(14)).write(tmp_path))
    dense, manifest = DenseModel(case), results.manifest(file)
    assert worst_error(dense, results.solution(file, dense)) < 0.001
    assert (manifest["preconditioner"], manifest["precision"]) == ("usual", "double")


@pytest.mark.parametrize("seed", range(3))
def test_genotypes_keep_the_promise(rrtdm, tmp_path, seed):
    case, file, calls = genotyped_case(seed, tmp_path, 0.5)
    solve(rrtdm, file)
    dense = GenotypedModel(case, calls)
    assert results.worst_genetic_error(dense, results.solution(file, dense)) < 0.001
    assert results.manifest(file)["precision"] == "single"


def breeding_values(file, output="results"):
    return np.column_stack(pq.read_table(file.parent / output / "solve/milk/genetic.parquet").columns[1:])


def test_a_mean_beyond_its_digits_takes_double_precision_if_that_fits(rrtdm, evaluated, monkeypatch):
    records = pq.read_table(path := evaluated.parent / "records.parquet")
    shifted = pa.array(records["milk"].to_numpy().astype(float) + 1e6)
    pq.write_table(records.set_column(records.column_names.index("milk"), "milk", shifted), path)
    before = breeding_values(evaluated)

    def refuse(job, size):
        raise InputError("no memory")

    with monkeypatch.context() as patch:
        patch.setattr("rrtdm_cli.stages.solving.rounds.require_model_memory", refuse)
        assert "no memory" in solve(rrtdm, evaluated, status=2)
    assert "go on in double precision" in solve(rrtdm, evaluated)
    assert np.abs(breeding_values(evaluated) - before).max() < 0.002 * before.std(axis=0).max()


def test_threads_and_a_checkpoint_change_no_bit(rrtdm, evaluated, monkeypatch):
    solve(rrtdm, evaluated, "--threads", 3)

    def stop_early(self, state, offer=Checkpoints.offer):
        self._terminated = len(state.history) == 9
        offer(self, state)

    monkeypatch.setattr(Checkpoints, "offer", stop_early)
    again = (rrtdm, evaluated, "--output", evaluated.parent / "stopped", "--threads", 1)
    solve(*again, status=143)
    assert "checkpoint of round 9" in solve(*again)
    assert results.manifest(evaluated, "solve", "milk")["precision"] == "single"
    assert np.array_equal(breeding_values(evaluated), breeding_values(evaluated, "stopped"))
