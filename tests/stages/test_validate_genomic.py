"""The genomic test passes on a right model and fails on planted faults; Interbull's methods stay conventional."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rrtdm_cli import Evaluation
from rrtdm_cli.model.schema.validation import Validation
from rrtdm_cli.proofs.diagnostics.genomic_validation import GENOMIC_TESTS, YoungBulls, genomic_test

MARKERS, OLD, YOUNG, DAUGHTERS = 120, 150, 200, 20
MODEL = """
version: 1
records: {file: records.parquet}
pedigree: {file: pedigree.parquet}
genotypes: {file: chips.txt, polygenic: 0.05, keep: {conflicts: 1}}
models:
  milk:
    traits: [milk]
    effects: {herd_year: {type: fixed, by: [herd, calving_year]}, genetic: {type: genetic}}
    covariances: {genetic: [[1]]}
    residual: {variances: [2]}
"""


def progeny_test(folder, fault=None):
    """Proven bulls and their sons, all genotyped, with one record a daughter. It has more young bulls than
    `rrtdm simulate` could give in the time of a test. Returns the evaluation and the sons' true values."""
    rng = np.random.default_rng(1)
    effects = rng.normal(size=MARKERS)
    effects /= np.sqrt(effects @ effects / 2)

    def gametes(genes):
        return np.where(rng.random(genes[:, 0].shape) < 0.5, genes[:, 0], genes[:, 1])

    def offspring(sires):
        return np.stack([gametes(sires), rng.integers(2, size=(len(sires), MARKERS))], axis=1)

    old, bull_sire = rng.integers(2, size=(OLD, 2, MARKERS)), rng.integers(OLD // 3, size=YOUNG)
    bulls, sire = np.concatenate([old, offspring(old[bull_sire])]), np.repeat(np.arange(OLD + YOUNG), DAUGHTERS)
    year = np.where(sire < OLD, 2016, 2021) + rng.integers(4, size=len(sire))
    milk = offspring(bulls[sire]).sum(axis=1) @ effects + rng.normal(30, np.sqrt(2), len(sire))
    calls, young = bulls.sum(axis=1), sire >= OLD
    truth = calls[OLD:] @ effects
    if fault == "mixed":  # the sons' samples got each other's IDs
        calls[OLD:] = np.random.default_rng(2).permutation(calls[OLD:])
    if fault == "favour":  # the sons' daughters are fed better than their herd mates
        milk += 0.6 * young
    # Half of the proven bulls stay in service, and tie the later years to the earlier ones.
    year += 5 * (~young & (sire % 2 == 0) & (rng.random(len(sire)) < 0.5))

    names, cows = [f"bull{k}" for k in range(len(bulls))], [f"cow{k}" for k in range(len(sire))]
    pedigree = {
        "animal": names + cows,
        "sire": [None] * OLD + [names[k] for k in [*bull_sire, *sire]],
        "dam": [None] * OLD + [f"dam{k}" for k in range(YOUNG)] + [None] * len(cows),
        "birth_year": [2012] * OLD + [2017] * YOUNG + list(year - 2),
    }
    records = {"animal": cows, "herd": rng.integers(20, size=len(cows)), "calving_year": year, "milk": milk}
    pq.write_table(pa.table(pedigree), folder / "pedigree.parquet")
    pq.write_table(pa.table(records), folder / "records.parquet")
    lines = (f"{name:8} {''.join(map(str, own))}\n" for name, own in zip(names, calls, strict=True))
    (folder / "chips.txt").write_text("".join(lines))
    (folder / "evaluation.yaml").write_text(MODEL)
    return folder / "evaluation.yaml", truth


def validated(file, *settings, until="solve"):
    evaluation = Evaluation(file, settings=settings)
    evaluation.run(until=until)
    return {row["test"]: row for row in evaluation.validate()["milk"]}


def test_a_right_genomic_model_passes(tmp_path):
    file, _ = progeny_test(tmp_path)
    tests = validated(file)
    assert [(tests[name]["result"], tests[name]["animals"]) for name in GENOMIC_TESTS] == [("passed", YOUNG)] * 3
    assert tests["genomic_gain"]["low"] > 0.05
    assert {path.name for path in (tmp_path / "results/validate/milk").iterdir() if path.is_dir()} == set()

    few = validated(file, f"validation.least_bulls={YOUNG + 1}")
    assert [(few[name]["result"], few[name]["passed"]) for name in GENOMIC_TESTS] == [("not applicable", None)] * 3


@pytest.mark.parametrize(("fault", "failing"), [("mixed", "genomic_slope"), ("favour", "genomic_bias")])
def test_a_planted_fault_fails(tmp_path, fault, failing):
    assert validated(progeny_test(tmp_path, fault)[0])[failing]["result"] == "failed"


def test_no_genotype_enters_the_response_or_interbulls_methods(tmp_path, monkeypatch):
    seen = []

    def spy(bulls, keys):
        seen.append(bulls)
        return genomic_test(bulls, keys)

    monkeypatch.setattr("rrtdm_cli.stages.on_request.validate.genomic_test", spy)
    file, truth = progeny_test(tmp_path)
    right = validated(file)
    progeny_test(tmp_path, "mixed")
    validated(file)
    one, mixed = seen  # other genotypes alone made the tests stale
    assert mixed.proof == pytest.approx(one.proof, abs=0.01)
    assert mixed.parent_average == pytest.approx(one.parent_average, abs=0.01)
    assert np.abs(mixed.genomic - one.genomic).max() > 1
    # A deregressed proof is the true value and an error, so it has that variance more. A proof has less.
    assert one.proof.var() == pytest.approx(truth.var() + np.mean(1 / one.information), rel=0.15)

    plain = validated(file, "models.milk.genomic=false", "reliability.method=adjusted", until="reliability")
    assert not set(GENOMIC_TESTS) & set(plain)
    assert right["II"]["statistic"] == pytest.approx(plain["II"]["statistic"], abs=2e-4)
    assert right["II"]["note"].startswith("without genotypes")
    assert right["accuracy"]["statistic"] > plain["accuracy"]["statistic"] + 0.05


def test_the_statistics_are_those_of_weighted_least_squares():
    rng = np.random.default_rng(1)
    average, sampling, error = rng.normal(size=(3, 90))
    genomic, information = average + sampling, rng.uniform(0.5, 9, 90)
    proof, weights = 0.5 * genomic - 1 + error / 2, information / (1 + information)
    slope, bias, gain = genomic_test(YoungBulls(np.arange(90) // 3, genomic, average, proof, information), Validation())

    def fit(x):
        covariance = np.cov(x, proof, aweights=weights)
        return covariance[0, 1] ** 2 / covariance[0, 0] / covariance[1, 1]

    assert slope.statistic == pytest.approx(np.polyfit(genomic, proof, 1, w=np.sqrt(weights))[0])
    assert bias.statistic == pytest.approx(np.average(genomic - proof, weights=weights))
    assert gain.statistic == pytest.approx(fit(genomic) - fit(average))
    assert [one.result for one in (slope, bias, gain)] == ["failed", "failed", "passed"]
    swapped = genomic_test(YoungBulls(np.arange(90) // 3, average, genomic, proof, information), Validation())
    assert swapped[2].result == "failed"
