"""Genomic models, from their files to their solutions, against the equations with H⁻¹ written out."""

import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
import yaml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rrtdm_cli import Evaluation
from rrtdm_cli.errors import InputError, Interrupted
from rrtdm_cli.genomics.packed_calls import unpack
from rrtdm_cli.machine.memory import MemoryGuard
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.model_equations import load_equations
from rrtdm_cli.solvers.conjugate_gradients import Iteration, iterate
from rrtdm_cli.solvers.preconditioner.ridged_factor import WholeFactor
from rrtdm_cli.solvers.preconditioner.thorough import ThoroughPreconditioner
from rrtdm_cli.solvers.stopping import Stop
from rrtdm_cli.solvers.system import RecordSystem
from rrtdm_cli.stages.on_request.estimate import load_problem
from rrtdm_cli.stages.solving.round_checkpoints import Checkpoints
from rrtdm_cli.variance.factored import Factoring
from rrtdm_cli.variance.gibbs import drawn_squares
from rrtdm_cli.variance.iterated import Iterating
from tests.reference import results
from tests.reference.genotyped_cases import GenotypedModel, genotyped_case, job_of
from tests.reference.likelihood import DenseLikelihood, matrices_of
from tests.reference.mixed_model import DenseModel


def genetic(folder):
    return np.column_stack(pq.read_table(folder / "solve/milk/genetic.parquet").columns[1:])


@settings(max_examples=30, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    seed=st.integers(0, 999),
    share=st.sampled_from([0.1, 0.5, 1.0]),
    polygenic=st.sampled_from([0.01, 0.05, 0.2, 0.7, 1.0]),
    level=st.sampled_from(["estimated", "tuned", "none"]),
    verify=st.booleans(),
)
def test_the_default_stop_keeps_its_promise(rrtdm, tmp_path_factory, seed, share, polygenic, level, verify):
    case, file, calls = genotyped_case(seed, tmp_path_factory.mktemp("case"), share, polygenic=polygenic, level=level)
    rrtdm("run", file, "--until", "solve", "--set", f"solver.verify={verify}")
    dense = GenotypedModel(case, calls)
    assert results.worst_genetic_error(dense, results.solution(file, dense)) < 0.001


@pytest.mark.parametrize("seed", range(4))
def test_the_marker_effects_add_up_to_the_markers_part_of_the_values(rrtdm, tmp_path, seed):
    case, file, calls = genotyped_case(seed, tmp_path)
    rrtdm("run", file, "--set", "solver.tolerance=1e-12")
    dense, folder = GenotypedModel(case, calls), tmp_path / "results"
    np.testing.assert_allclose(dense.w @ results.solution(file, dense), dense.w @ dense.x, atol=1e-7)
    assert np.abs(dense.w @ (DenseModel(case).x - dense.x)).max() > 1e-3

    effects, level = (pq.read_table(folder / f"solve/m/{name}.parquet") for name in ("marker_effects", "genomic/level"))
    counts = np.ma.masked_equal(list(calls.values()), 5)[:, np.array(effects["marker"].to_pylist(), int) - 1]
    ours = (counts - counts.mean(axis=0)).filled(0) @ np.column_stack(effects.columns[2:]) + np.hstack(level.columns)
    np.testing.assert_allclose(ours, dense.by_markers @ np.linalg.solve(dense.blended, dense.values(calls)), atol=1e-7)
    published = pq.read_table(folder / "export/m/ebv.parquet")
    assert set(published.filter(published["genotyped"])["animal"].to_pylist()) == set(calls)


@pytest.mark.parametrize(("kind", "most"), [(ThoroughPreconditioner, 200), (WholeFactor, 4)])
@pytest.mark.parametrize("seed", range(3))
def test_the_stronger_preconditioners_take_genotypes(rrtdm, tmp_path, kind, most, seed):
    _, file, _ = genotyped_case(seed, tmp_path)
    rrtdm("run", file, "--until", "datum")
    equations, found = load_equations(job_of(file)), []
    for one, stop in ((kind, Stop(most)), (WholeFactor, Stop(tolerance=1e-11))):
        system = RecordSystem(equations, one(equations, MemoryGuard("it", "cure")))
        found.append(iterate(system, Iteration.start(system, np.zeros(len(equations))), stop))
    assert found[0].converged and found[1].converged
    assert np.linalg.norm(equations.design.genetic.of(found[0].x - found[1].x), axis=1).max() < 0.001


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("solver.method=gauss-seidel", "`gauss-seidel` cannot take genotypes"),
        ("solver.method=two-step", "`two-step` cannot take genotypes"),
        ("reliability.method=mtedc", "`mtedc` cannot take genotypes"),
        ("pedigree.groups={named: [G1], variance: fixed}", "give them a variance"),
        ("genotypes={file: chips.txt, level: tuned, frequencies: 0.02}", "use `frequencies: observed`"),
    ],
)
def test_what_cannot_take_genotypes_is_refused(rrtdm, tmp_path, change, words):
    assert words in rrtdm("run", genotyped_case(1, tmp_path)[1], "--set", change, status=2).stderr


def test_a_model_can_do_without_them(rrtdm, tmp_path):
    case, file, _ = genotyped_case(2, tmp_path)
    rrtdm("run", file, "--until", "solve")
    rrtdm("run", file, "--until", "solve", "--set", "models.m.genomic=false")
    dense = DenseModel(case)
    assert results.worst_genetic_error(dense, results.solution(file, dense)) < 0.001
    assert not (tmp_path / "results/solve/m/marker_effects.parquet").exists()


@pytest.mark.parametrize(("seed", "traces"), [(3, "exact"), (3, "monte-carlo")])
def test_reml_finds_the_maximum_of_the_genomic_likelihood(rrtdm, tmp_path, seed, traces):
    effects = {"herd": {"type": "fixed", "by": ["herd"]}, "genetic": {"type": "genetic", "by": ["animal"]}}
    case, file, calls = genotyped_case(seed, tmp_path, animals=90, effects=effects)
    rrtdm("estimate", file, "--set", f"estimate={{traces: {traces}, trace_samples: 30}}")
    found = matrices_of(yaml.safe_load((tmp_path / "results/estimate/m/covariances.yaml").read_text()))
    dense = DenseLikelihood(case, lambda one: GenotypedModel(one, calls))
    assert dense(dense.maximum()) - dense(found) < (1e-6 if traces == "exact" else 0.1)
    if traces == "exact":
        assert results.manifest(file, "estimate")["log_likelihood"] == pytest.approx(dense(found), abs=1e-6)
        assert abs(DenseLikelihood(case)(found) - dense(found)) > 0.05


@pytest.fixture(scope="module")
def _population(rrtdm, tmp_path_factory):
    """Large enough for products in single precision."""
    rrtdm(
        "simulate", "--cows", 1500, "--genotyped", 1100, "--markers", 4200, folder := tmp_path_factory.mktemp("herds")
    )
    fine = {"solver": {"tolerance": 1e-12, "verify": False}}
    Evaluation(folder / "evaluation.yaml", folder / "fine", fine).run("solve")
    assert (evaluation := Evaluation(folder / "evaluation.yaml", None, {"solver.verify": False})).run("solve") is None
    assert evaluation.warnings == []
    return folder


@pytest.fixture
def population(_population, tmp_path):
    return shutil.copytree(_population, tmp_path / "copy")


def assert_exact(folder, output="results"):
    keys = yaml.safe_load((folder / "evaluation.yaml").read_text())
    root = np.linalg.cholesky(keys["models"]["milk"]["covariances"]["genetic"])
    errors = np.linalg.solve(root, (genetic(folder / output) - genetic(folder / "fine")).T)
    assert np.linalg.norm(errors, axis=0).max() < 0.001


def solve(folder, output="results", threads=None, **keys):
    evaluation = Evaluation(folder / "evaluation.yaml", folder / output, {"solver.verify": False} | keys, threads)
    evaluation.run("solve")
    return evaluation.manifest("solve/milk")["rounds"]


def test_threads_and_a_checkpoint_change_no_bit(population, monkeypatch):
    assert_exact(population)
    solve(population, "three", threads=3)
    offer = Checkpoints.offer

    def stop_early(self, state):
        self._terminated = len(state.history) == 9
        offer(self, state)

    monkeypatch.setattr(Checkpoints, "offer", stop_early)
    with pytest.raises(Interrupted, match="from round 9"):
        solve(population, "stopped", threads=1)
    solve(population, "stopped", threads=1)
    for output in ("three", "stopped"):
        assert np.array_equal(genetic(population / output), genetic(population / "results"))


def test_warm_starts_save_rounds_and_keep_the_promise(population):
    cold = solve(population)
    solve(population, "other", **{"genotypes.keep.minor_frequency": 0.012, "genotypes.frequencies": "0.5"})
    solve(population, "plain", **{"models.milk.genomic": False})
    for start, share in (("fine", 0.1), ("other", 1.0), ("plain", 1.1)):
        assert solve(population, **{"solver.start": start}) <= share * cold
        assert_exact(population)


def test_a_start_that_counts_the_other_alleles_is_as_good(population):
    table = pq.read_table(path := population / "fine/solve/milk/marker_effects.parquet").to_pydict()
    flipped = {name: [-value for value in column] for name, column in table.items() if name.startswith("milk")}
    pq.write_table(
        type(pq.read_table(path)).from_pydict(table | flipped | {"allele": ["-"] * len(table["allele"])}), path
    )
    assert solve(population, **{"solver.start": "fine"}) < 5
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match=r"marker_effects\.parquet is damaged"):
        solve(population, "again", **{"solver.start": "fine"})


@pytest.mark.parametrize("factored", [True, False])
def test_gibbs_draws_have_the_genomic_posteriors_squares(rrtdm, tmp_path, factored):
    """E(u′H⁻¹u) = û′H⁻¹û + tr(H⁻¹C⁻¹). Each marker effect that is drawn too adds one variance to that."""
    effects = {"herd": {"type": "fixed", "by": ["herd"]}, "genetic": {"type": "genetic", "by": ["animal"]}}
    case, file, calls = genotyped_case(3, tmp_path, share=1.0, effects=effects)
    rrtdm("run", file, "--until", "datum")
    problem, dense = load_problem(job_of(file)), GenotypedModel(case, calls)
    solver = Factoring(problem, MemoryGuard("it", "cure")) if factored else Iterating(problem, 500, 0, 1)
    problem, random, solving = solver.problem, np.random.default_rng(1), solver(problem.start)
    start = [one.of(problem.start) for one in problem.free]
    drawn = np.array([drawn_squares(problem, lambda _: solving, start, random)[0].item() / 2 for _ in range(100)])
    drawn -= problem.count(problem.free[0]) - len(dense.nodes)
    wanted = dense.x @ dense.prior @ dense.x + np.trace(dense.prior @ np.linalg.pinv(dense.c))
    assert abs(drawn.mean() - wanted) < 4 * drawn.std() / 10


def test_a_sample_of_herds_keeps_its_own_genotypes(population):
    """Sires and their progeny still have no opposite homozygotes."""
    config = load_config(population / "evaluation.yaml", ["estimate.herds=2"])
    prior = load_problem(Job(config, population / "results", "milk")).equations.genomic
    codes, genotyped = unpack(prior.genotypes.calls), prior.ancestry.genotyped
    assert 50 < len(genotyped) < 800
    young, sire = np.nonzero(prior.ancestry.parents[genotyped, :1] == genotyped)
    assert len(young) > 20 and not np.any((codes[young] == 0) & (codes[sire] == 2))
