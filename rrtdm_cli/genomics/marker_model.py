"""What the markers and the level give the genotyped animals: g = Zα + 1μ, with α and μ scaled to a variance of 1."""

from dataclasses import dataclass, replace

import numpy as np

from rrtdm_cli.errors import InputError
from rrtdm_cli.genomics.ancestry import GenotypedAncestry
from rrtdm_cli.genomics.packed_calls import MISSING, Genotypes
from rrtdm_cli.genomics.products import CallMatrix

_MOST_IN_SINGLE = 1.0  # which leaves about 1e-6 genetic standard deviations


@dataclass(frozen=True)
class Blend:
    polygenic: float  # w
    level: str  # estimated, tuned or none
    key: str = "genotypes"  # where the parameter file has these, for messages

    def without_groups(self) -> "Blend":
        """An estimated level goes with them, since it is no part of an animal's own error either."""
        return replace(self, level="none") if self.level == "estimated" else self


@dataclass(frozen=True)
class MarkerModel:
    """Its effects are a row for each marker, and then one for the level."""

    calls: CallMatrix
    marker_deviation: float  # in genetic standard deviations
    level_deviation: float

    @property
    def effects(self) -> int:
        return self.calls.shape[1] + 1

    def values(self, effects: np.ndarray, exact: bool = True) -> np.ndarray:
        effects = effects.astype(float, copy=False)
        return self.calls.times(self.marker_deviation * effects[:-1], exact) + self.level_deviation * effects[-1]

    def sums(self, values: np.ndarray, exact: bool = True) -> np.ndarray:
        """The transpose of `values`. The first rounds' are too large for single precision, whose error would stay."""
        exact = exact or self.marker_deviation * float(np.linalg.norm(values)) > _MOST_IN_SINGLE
        by_marker = self.marker_deviation * self.calls.transposed_times(values, exact)
        return np.vstack([by_marker, self.level_deviation * values.sum(axis=0, dtype=float)])


def marker_model(genotypes: Genotypes, calls: CallMatrix, blend: Blend, ancestry: GenotypedAncestry) -> MarkerModel:
    p, share = genotypes.frequency, 1 - blend.polygenic
    k, level, scale = float(np.sum(2 * p * (1 - p))), float(blend.level == "estimated"), 1.0
    if blend.level == "tuned":
        centred, shares = np.arange(MISSING) - 2 * p[:, None], genotypes.counts[:, :MISSING] / len(genotypes.animal)
        diagonal, mean = np.sum(shares * centred**2) / k, np.sum(np.sum(shares * centred, axis=1) ** 2) / k
        pedigree_diagonal, pedigree_mean = ancestry.mean_relationships()
        scale = (pedigree_diagonal - pedigree_mean) / (diagonal - mean)
        if not (shift := pedigree_mean - scale * mean) >= 0:
            raise InputError(
                f"{blend.key}.level: `tuned` would take {-shift:.3g} from every genomic relationship, which no "
                "variance can stand for; use `frequencies: observed`, or `level: estimated`"
            )
        level = share * shift
    return MarkerModel(calls, float(np.sqrt(share * scale / k)), float(np.sqrt(level)))
