"""A checked pedigree, in numbers."""

from dataclasses import dataclass

import numpy as np

UNKNOWN = -1


@dataclass(frozen=True)
class Pedigree:
    """One entry an animal, parents before their progeny. UNKNOWN stands for no parent, no group or no year."""

    sire: np.ndarray  # int32
    dam: np.ndarray  # int32
    sire_group: np.ndarray  # int32; only an unknown parent has a group, and every group is used
    dam_group: np.ndarray  # int32
    mendelian_variance: np.ndarray  # float64, as a share of the genetic variance
    birth_year: np.ndarray  # int32; as given, or else inferred from the progeny

    def __len__(self) -> int:
        return len(self.sire)

    @property
    def groups(self) -> int:
        return int(max(self.sire_group.max(initial=UNKNOWN), self.dam_group.max(initial=UNKNOWN))) + 1
