"""The genomic test: young bulls' later deregressed proofs, regressed on their earlier genomic values.

Values come in genetic standard deviations, all on one base.
"""

from dataclasses import dataclass

import numpy as np

from rrtdm_cli.model.schema.validation import Validation
from rrtdm_cli.pedigree.pedigree import Pedigree
from rrtdm_cli.proofs.diagnostics.sampling_error import jackknife
from rrtdm_cli.proofs.diagnostics.verdicts import Outcome, Rule, too_few

GENOMIC_TESTS = ("genomic_slope", "genomic_bias", "genomic_gain")
_LEAST_SIRES = 5


@dataclass(frozen=True)
class YoungBulls:
    sire: np.ndarray
    genomic: np.ndarray  # before he had daughters
    parent_average: np.ndarray  # at that time, without genotypes
    proof: np.ndarray  # deregressed, today, without genotypes
    information: np.ndarray  # the precision of that


def deregressed(pedigree: Pedigree, value: np.ndarray, bulls: np.ndarray, information: np.ndarray) -> np.ndarray:
    """y in a bull's own equation, (information + 1/δ)·value = information·y + parent average/δ.

    Both his parents must be known, and `value`, by row of the pedigree, must come from the pedigree's prior.
    """
    sampling = value[bulls] - (value[pedigree.sire[bulls]] + value[pedigree.dam[bulls]]) / 2
    return value[bulls] + sampling / (pedigree.mendelian_variance[bulls] * information)


def genomic_test(bulls: YoungBulls, keys: Validation) -> list[Outcome]:
    """A bull weighs as his proof's reliability. Half brothers share their sire's error."""
    count, (sires, family) = len(bulls.sire), np.unique(bulls.sire, return_inverse=True)
    if count < keys.least_bulls or len(sires) < _LEAST_SIRES:
        need = f"{keys.least_bulls} genotyped bulls by {_LEAST_SIRES} sires, whose daughters all came later"
        return [too_few(test, count, need) for test in GENOMIC_TESTS]
    weights = bulls.information / (1 + bulls.information)
    columns = np.array([bulls.genomic, bulls.parent_average, bulls.proof])
    columns = np.vstack([np.ones(count), columns - np.average(bulls.genomic, weights=weights)])
    sums = np.zeros((len(sires), 4, 4))
    np.add.at(sums, family, np.einsum("b,ib,jb->bij", weights, columns, columns))
    slope, bias, genomic_fit, parents_fit = _statistics(np.concatenate([[sums.sum(axis=0)], sums.sum(axis=0) - sums]))
    gain, weight, spread = genomic_fit - parents_fit, sums[:, 0, 0], sums[:, 1, 1]
    limits, level = keys.limits, keys.significance
    fits = f"R² {genomic_fit[0]:.3f}, and {parents_fit[0]:.3f} for the parent average"
    judged = [
        (Rule(limits.genomic_slope, level, expected=1.0), slope, spread, ""),
        (Rule(limits.genomic_bias, level), bias, weight, ""),
        (Rule(0.0, level, floor=True), gain, weight, fits),
    ]
    return [
        rule.judge(test, count, jackknife(values[0], values[1:], influence), note)
        for test, (rule, values, influence, note) in zip(GENOMIC_TESTS, judged, strict=True)
    ]


def _statistics(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Slope, bias and both R², from weighted cross products of 1, genomic value, parent average and proof."""
    mean = sums[:, 0, 1:] / sums[:, :1, 0]
    covariance = sums[:, 1:, 1:] / sums[:, :1, :1] - mean[:, :, None] * mean[:, None]
    variance = np.maximum(np.einsum("sii->is", covariance), 1e-12)
    with_proof = covariance[:, 2, :2].T
    genomic_fit, parents_fit = np.square(with_proof) / variance[:2] / variance[2]
    # A prediction that runs the wrong way explains nothing.
    fits = genomic_fit * (with_proof[0] > 0), parents_fit * (with_proof[1] > 0)
    return with_proof[0] / variance[0], mean[:, 0] - mean[:, 2], *fits
