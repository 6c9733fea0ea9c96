"""The stop and the rounds on models with flat directions, treated as large ones are."""

import os
import signal

import numpy as np
import pytest

from rrtdm_cli.stages.resuming import Checkpoints
from tests.reference import results
from tests.reference.direct_solve import worst_error
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import hard_case, random_case


@pytest.fixture(autouse=True)
def _as_if_large(monkeypatch):
    """No margin in the stop, and a coarse space that cannot hold every level."""
    monkeypatch.setattr("rrtdm_cli.solvers.stopping._FEW_EQUATIONS", 0)
    monkeypatch.setattr("rrtdm_cli.solvers.sums.most_sums", lambda size: 24)


def solve(rrtdm, file, dense, *changes):
    """The true error and the manifest."""
    options = [word for change in changes for word in ("--set", change)]
    assert not rrtdm("run", file, "--until", "solve", "--quiet", *options).stderr
    return worst_error(dense, results.solution(file, dense)), results.manifest(file)


@pytest.mark.parametrize("seed", range(int(os.environ.get("HARD_MODELS", 14))))
def test_hard_models_keep_the_promise_with_and_without_the_check(rrtdm, tmp_path, seed):
    file, dense = (case := hard_case(seed)).write(tmp_path), DenseModel(case)
    for verify in (True, False):
        error, manifest = solve(rrtdm, file, dense, f"solver.verify={verify}")
        print(
            "RESULT",
            seed,
            verify,
            f"{error:.1e}",
            manifest["rounds"],
            manifest["verifying_rounds"],
            manifest["preconditioner"],
        )
        assert error < 0.001 and manifest["rounds"] <= 150 and manifest["verified"] == verify


@pytest.mark.parametrize("seed", range(100, 100 + int(os.environ.get("HARD_MODELS", 10))))
def test_the_whole_model_language_keeps_the_promise_without_the_margin(rrtdm, tmp_path, seed):
    file, dense = (case := random_case(seed)).write(tmp_path), DenseModel(case)
    rrtdm("run", file, "--until", "solve")
    assert results.worst_genetic_error(dense, results.solution(file, dense)) < 0.001
