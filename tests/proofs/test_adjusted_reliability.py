"""The parts of `adjusted` against their dense twins, the whole on hard designs, and the choice that `auto` makes."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.sparse import elimination
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.pedigree.pedigree_prior import PedigreePrior
from rrtdm_cli.proofs.reliability import exact, related_mates
from rrtdm_cli.proofs.reliability.cohort_errors import cohort_errors, herd_errors
from rrtdm_cli.proofs.reliability.cohorts import Recorded, cohort_variances, find_cohorts
from rrtdm_cli.proofs.reliability.full_sibs import make_network
from rrtdm_cli.proofs.reliability.herds_apart import herds_apart
from rrtdm_cli.proofs.reliability.level_members import members_of
from rrtdm_cli.proofs.reliability.related_mates import Lineages
from tests.reference import results
from tests.reference.breeding_designs import BEYOND_ADJUSTED, DESIGNS, Scheme, bred_case, inverse_reliabilities
from tests.reference.equations import packed
from tests.reference.random_models import random_case


def run(rrtdm, file, *settings):
    """The reliabilities by animal's name, and what the stage warned of."""
    rrtdm("run", file, "--until", "datum")
    said = rrtdm("reliability", file, "--quiet", *(f"--set=reliability.{one}" for one in settings)).stderr
    table = results.table(file, "reliability/m/animals.parquet")
    return np.array([list(table[name].values())[1:] for name in sorted(table)]), said


@pytest.mark.parametrize("name", DESIGNS)
def test_adjusted_is_close_where_relatives_are_mates(rrtdm, tmp_path, name):
    file = (case := bred_case(DESIGNS[name])).write(tmp_path)
    wanted = inverse_reliabilities(case) if len(case.pedigree) < 2500 else run(rrtdm, file, "method=exact")[0]
    found, said = run(rrtdm, file, "method=adjusted")
    assert np.abs(found - wanted).mean(axis=0).max() < 0.03 and np.abs(found - wanted).max() < 0.15
    assert not said


@pytest.mark.parametrize("doubt", BEYOND_ADJUSTED)
def test_a_design_beyond_adjusted_gets_a_warning(rrtdm, tmp_path, doubt):
    file = bred_case(BEYOND_ADJUSTED[doubt]).write(tmp_path)
    exact, said = run(rrtdm, file)
    assert not said
    found, said = run(rrtdm, file, "method=adjusted")
    assert "`sampling`" in said and np.abs(found - exact).mean() > 0.03
    assert not run(rrtdm, file, "method=adjusted", "warn=false", "seed=2")[1]
    assert results.manifest(file, "reliability")["doubts"] == [doubt]


@pytest.mark.parametrize("kind", ["german", "canadian", "growth", "survival"])
def test_no_simulated_population_gets_a_false_warning(rrtdm, tmp_path, kind):
    rrtdm("simulate", "--kind", kind, "--cows", 600, tmp_path)
    rrtdm("run", tmp_path / "evaluation.yaml", "--until", "datum")
    first_model = next(iter(load_config(tmp_path / "evaluation.yaml").models))
    assert not rrtdm("reliability", tmp_path / "evaluation.yaml", "-q", "--model", first_model).stderr
    said = rrtdm("reliability", tmp_path / "evaluation.yaml", "-q", "--set=reliability.method=adjusted").stderr
    assert "have a foster dam" in said if kind == "growth" else not said


@pytest.mark.parametrize("effects", [(), ("maternal",)])
def test_messages_are_exact_for_unrelated_litters(rrtdm, tmp_path, monkeypatch, effects):
    monkeypatch.setattr(threads, "part_count", lambda length, least: 4)
    case = bred_case(Scheme(herds=9, dams=1, years=1, litter=5, sires=1, own_sires=True, effects=effects))
    del case.model["effects"]["group"], case.records[::4]
    found = run(rrtdm, case.write(tmp_path), "method=adjusted")[0]
    np.testing.assert_allclose(found, inverse_reliabilities(case), atol=1e-5)


def test_daughters_who_meet_only_each_other_are_no_effective_daughters(rrtdm, tmp_path):
    counts = []
    for sires in (1, 2):
        case = bred_case(Scheme(herds=3, dams=20, years=1, sires=sires, own_sires=True))
        case.config["dyd"] = True
        rrtdm("run", file := case.write(tmp_path / str(sires)))
        counts.append([row["y_edc"] for row in results.table(file, "dyd/m/bulls.parquet").values()])
    assert max(counts[0]) < 0.01 and min(counts[1]) > 3


def test_adjusted_is_the_same_for_any_number_of_threads(rrtdm, tmp_path, monkeypatch):
    spans = threads.spans
    monkeypatch.setattr(threads, "part_count", lambda length, least: 4)
    monkeypatch.setattr(threads, "spans", lambda length, size=0: spans(length, 100))
    file = (case := bred_case(DESIGNS["embryo transfer"])).write(tmp_path)
    tables = []
    for count in (1, 3):
        rrtdm("run", file, "--force", "--threads", count, "--set=reliability.method=adjusted")
        tables.append(results.table(file, "reliability/m/animals.parquet"))
    assert tables[0] == tables[1]
    found = [tables[0][name]["y_rel"] for name in sorted(tables[0])]
    np.testing.assert_allclose(found, inverse_reliabilities(case)[:, 0], atol=0.15)


class OneTrait:
    """A small population with uneven weights, and its matrices by node."""

    def __init__(self, folder, **scheme):
        self.equations = packed(bred_case(Scheme(**{"herds": 4, "dams": 6, "sires": 2} | scheme)), folder)[1]
        self.datum, self.members = self.equations.datum, members_of(self.equations, "group")
        families, node = self.datum.families, np.asarray(self.datum.records.cow_node)
        self.cows = Recorded(node, np.random.default_rng(1).uniform(0.2, 1, len(node)).astype(np.float32))
        self.weights, self.z = np.bincount(node, self.cows.weight, len(families)), np.eye(len(families))[node]
        self.halves = 0.5 * np.eye(len(families) + 1)[families.parents].sum(axis=1)[:, :-1]
        genes = np.linalg.inv(np.eye(len(families)) - self.halves)
        self.a = genes * families.mendelian_variance @ genes.T
        records = self.datum.records
        self.x = np.zeros((len(node), self.members.levels))
        cow = np.repeat(np.arange(len(node)), np.diff(records.run_record[records.cow_run]))
        self.x[cow, self.datum.record_levels("group", 0)] = 1

    def added_by(self, columns):
        """What fixed effects with these columns add to each node's error variance."""
        design, prior = np.hstack([self.z, columns]), np.pad(np.linalg.inv(self.a), (0, columns.shape[1]))
        c, count = design.T * self.cows.weight @ design + prior, len(self.a)
        return np.diag(np.linalg.inv(c))[:count] - np.diag(np.linalg.inv(c[:count, :count]))


@pytest.mark.parametrize("mates", ["levels", "cohorts"])
def test_contrasts_follow_their_formula(tmp_path, monkeypatch, mates):
    monkeypatch.setattr(related_mates, "_COWS_A_PIECE", 40)
    one = OneTrait(tmp_path, records=2, bought_sires=0.7, replaced=0.6)
    families, weight = one.datum.families, one.cows.weight
    lineages = Lineages(make_network(families, False), one.cows, one.weights)
    genes = one.z @ sum(np.linalg.matrix_power(one.halves, depth) for depth in range(4))
    if mates == "levels":
        found = lineages.in_levels(one.members, 1.5)
        net = genes - one.x / one.x.sum(axis=1, keepdims=True) / (one.x.sum(axis=0) + 1.5) @ one.x.T @ genes
    else:
        cohorts = find_cohorts(one.datum, one.cows, one.members).of_cow
        found, net = lineages.in_cohorts(cohorts), genes - cohorts @ (cohorts.T * weight @ genes)
    information, passed_on = one.weights.copy(), np.empty(len(families))
    for node in reversed(range(len(families))):
        passed_on[node] = 1 / (1 + families.mendelian_variance[node] * information[node])
        information += one.halves[node] / 2 * information[node] * passed_on[node]
    reach = weight[:, None] * one.z @ sum(np.linalg.matrix_power(passed_on[:, None] * one.halves, k) for k in range(3))
    sums = reach.T @ net  # (through this node, of that one)
    through_all = (one.halves.T * passed_on * sums.T).sum(axis=1) / np.maximum(
        one.halves.T @ (passed_on * np.diag(sums)), 1e-9
    )
    for side, parent in enumerate(families.parents.T):
        node = np.flatnonzero((parent >= 0) & (np.diag(sums) > 0.01))
        wanted = 2 * sums[node, parent[node]] / sums[node, node]
        np.testing.assert_allclose(found.by_link[node, side], np.maximum(wanted, 0), atol=1e-3)
        np.testing.assert_allclose(found.by_parent[node, side], np.maximum(2 * through_all[parent[node]], 0), atol=1e-3)


def test_cohorts_are_the_groups_main_genetic_differences_and_their_errors_exact(tmp_path):
    one = OneTrait(tmp_path, herds=3, dams=12, years=8, own_sires=True, bred_sires=1)
    cohorts, weight = find_cohorts(one.datum, one.cows, one.members), one.cows.weight
    columns = cohorts.of_cow.astype(float)
    np.testing.assert_allclose(columns.T * weight @ columns, np.eye(len(columns.T)), atol=1e-3)
    among_cows, means = one.z @ one.a @ one.z.T, one.x / np.sqrt(weight @ one.x)
    best = np.linalg.eigvalsh(means.T * weight @ among_cows * weight @ means)[-len(columns.T) :].sum()
    fit = columns @ columns.T * weight
    variances = np.diag(fit @ among_cows @ fit.T)
    assert len(columns.T) >= 3 and weight @ variances > 0.95 * best
    np.testing.assert_allclose(cohort_variances(one.datum.families, one.cows, cohorts), variances, atol=1e-4)
    prior = PedigreePrior(one.datum.families.without_groups())
    errors = cohort_errors(prior, one.weights, one.cows, cohorts, np.zeros((len(columns.T),) * 2))
    np.testing.assert_allclose(errors[:, 0], one.added_by(columns[:, : cohorts.strata]), atol=1e-3)
    np.testing.assert_allclose(errors.sum(axis=1), one.added_by(columns), atol=1e-3)


def test_errors_of_unrelated_herds_are_exact(tmp_path):
    one = OneTrait(tmp_path, own_sires=True, bred_sires=0.5)
    cohorts = find_cohorts(one.datum, one.cows, one.members)
    herds = herds_apart(one.datum, one.cows, replace(cohorts, of_cow=0 * cohorts.of_cow))
    wanted = one.added_by(1.0 * (herds.of_cow[:, None] == np.unique(herds.of_cow)))
    assert len(np.unique(herds.of_cow)) == 4
    np.testing.assert_allclose(herd_errors(herds, one.weights, one.cows, False), wanted, atol=1e-3)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 40), st.integers(1, 4))
def test_a_tree_of_levels_is_counted_without_fill(seed, count, size):
    parent = np.random.default_rng(seed).integers(np.maximum(np.arange(count), 1))
    links = sparse.csr_array(np.eye(count) + np.eye(count)[parent] + np.eye(count)[parent].T > 0)
    operations, entries = exact.factor_size(links, np.full(count, size))
    assert entries == (2 * count - 1) * size**2
    assert operations == pytest.approx((7 * (count - 1) + 1) * size**3 / 3)


def test_auto_takes_exact_while_the_factor_is_small_whatever_is_installed(rrtdm, tmp_path, monkeypatch):
    file = random_case(0, animals=300).write(tmp_path)
    factored, adjusted = (run(rrtdm, file, f"method={method}")[0] for method in ("exact", "adjusted"))
    counted, count = [], exact.factor_size
    monkeypatch.setattr(exact, "factor_size", lambda *graph: counted.append(count(*graph)) or counted[-1])
    assert np.array_equal(run(rrtdm, file)[0], factored) and results.manifest(file, "reliability")["method"] == "exact"

    monkeypatch.setattr(elimination, "has_cholmod", lambda: False)
    monkeypatch.setattr(exact, "_OPERATIONS", counted[0][0] / 2)
    assert np.array_equal(run(rrtdm, file, "seed=2")[0], adjusted) and counted[0] == counted[1]
    assert results.manifest(file, "reliability")["method"] == "adjusted"

    monkeypatch.setattr(exact, "_LEVELS", 100)
    assert np.array_equal(run(rrtdm, file, "seed=3")[0], adjusted) and len(counted) == 2  # too large to be counted
