"""The prior of the genetic effects: all that the equations and their solvers know of how animals are related.

The genetic unknowns are whitened, so their covariance is K ⊗ I, where K is the relationship matrix of the nodes. Values
are always (nodes + `marker_rows`, unknowns). A fixed group has no prior: K⁻¹ is then singular, and K stands for the
rest.
"""

from typing import Protocol

import numpy as np
from scipy import sparse

from rrtdm_cli.errors import InputError
from rrtdm_cli.pedigree.pedigree_prior import PedigreePrior


class GeneticPrior(Protocol):
    @property
    def pedigree(self) -> PedigreePrior:
        """The pedigree's own prior, which the sweep takes as an approximation of this one."""

    @property
    def marker_rows(self) -> int:
        """Rows of its own, after the nodes. `GenomicPrior` says what they hold."""

    @property
    def fixed_groups(self) -> int:
        """How many of the first nodes have no prior."""

    def multiply(self, x: np.ndarray, out: np.ndarray) -> float:
        """out = K⁻¹x. Returns x′K⁻¹x, summed over the unknowns."""

    def cross_products(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """one′K⁻¹other."""

    def projected(self, sum_of_node: np.ndarray, sums: int) -> np.ndarray:
        """S′K⁻¹S, where each column of S marks the nodes of one sum."""

    def diagonal(self) -> np.ndarray:
        """Of K⁻¹."""

    def matrix(self) -> sparse.csr_array:
        """K⁻¹."""

    def pattern(self) -> sparse.csr_array:
        """True wherever K⁻¹ may have an entry."""

    def group_shares(self) -> np.ndarray:
        """(nodes, fixed groups): each node's genes from each. These are the directions that K⁻¹ takes to 0."""

    def draw(self, values: np.ndarray, group_variance: float | None = None) -> None:
        """Turn independent standard normal values into a draw. Fixed groups are 0, unless they get a variance."""

    def log_determinant(self) -> float:
        """Of K⁻¹."""

    def without_groups(self) -> "GeneticPrior":
        """The groups stay as nodes with a variance of 1, but are nobody's parents."""


def plain_pedigree(prior: GeneticPrior, method: str) -> PedigreePrior:
    """For a method that follows the pedigree link by link, and would ignore whatever else relates the animals."""
    if prior is not prior.pedigree:
        raise InputError(f"{method} can use only the pedigree's relationships, and this model has others; turn it off")
    return prior.pedigree
