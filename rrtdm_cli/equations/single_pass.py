"""The equations for a caller that passes over the records only once."""

from functools import cached_property
from typing import cast

import numpy as np

from rrtdm_cli.equations.absorption import absorption_kernel, absorption_lengths
from rrtdm_cli.equations.operator import Equations, flat_loading


class SinglePass(Equations):
    """Makes each part's absorption when the pass reaches it. Keeping them all would take a third of the memory."""

    @cached_property
    def absorption(self) -> list[np.ndarray]:
        return cast(list[np.ndarray], _ByPart(self)) if self.design.sizes.absorbed else self.no_absorption


class _ByPart:
    def __init__(self, equations: Equations) -> None:
        sizes, self._records = equations.design.sizes, equations.datum.records
        effects = equations.structure.absorbed
        loading = equations.design.on_basis(effects, sizes.own_parities, sizes.absorbed_terms, sizes.absorbed)
        self._arrays, self._lengths = (
            (equations.tables, flat_loading(loading)),
            absorption_lengths(self._records, sizes),
        )
        self._absorb = absorption_kernel(sizes, equations.datum.large)

    def __getitem__(self, part: int) -> np.ndarray:
        triangles = np.empty(self._lengths[part])
        self._absorb(*self._records.cows_of(part), *self._arrays, triangles)
        return triangles
