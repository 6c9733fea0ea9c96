"""Find the records that would have given these proofs, on this pedigree, with one fixed mean a trait.

A proof is a = μ + t. For a given μ the t of the bulls with proofs are known, and the other t follow from Kt = 0, where
K = A⁻¹ ⊗ G⁻¹. The records are then y = a + R·Kt, and μ is right when Kt sums to 0 for each trait.
All is done in genetic standard deviations.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rrtdm_cli.errors import NotConvergedError
from rrtdm_cli.pedigree.ancestors import with_ancestors
from rrtdm_cli.pedigree.families import arrange_families
from rrtdm_cli.pedigree.pedigree import UNKNOWN, Pedigree
from rrtdm_cli.pedigree.pedigree_prior import PedigreePrior
from rrtdm_cli.proofs.root_finding import METHODS
from rrtdm_cli.solvers.conjugate_gradients import Iteration, iterate
from rrtdm_cli.solvers.preconditioner.pedigree_sweep import Sweep
from rrtdm_cli.solvers.stopping import Stop

# An imbalance s in the mean's equation moves a proof by at most about 3s, when the records are solved again.
_IMBALANCE = 1e-7
_INNER = Stop(max_rounds=5000, tolerance=1e-12)
_HELD = 1e3  # the weight with which the preconditioner holds a known t


@dataclass(frozen=True)
class Deregressed:
    records: np.ndarray  # like the proofs
    means: np.ndarray
    solver_calls: int
    rounds: int


class Ancestry:
    """The bulls and their ancestors; nobody else bears on them."""

    def __init__(self, pedigree: Pedigree, bulls: np.ndarray, group_variance: float) -> None:
        chosen = np.zeros(len(pedigree), bool)
        chosen[bulls] = True
        kept = with_ancestors(pedigree.sire, pedigree.dam, chosen)
        number = np.append(np.cumsum(kept) - 1, UNKNOWN).astype(np.int32)
        others = (pedigree.sire_group, pedigree.dam_group, pedigree.mendelian_variance, pedigree.birth_year)
        pruned = Pedigree(number[pedigree.sire[kept]], number[pedigree.dam[kept]], *(array[kept] for array in others))
        self.families = arrange_families(pruned, np.full(len(pruned), UNKNOWN, np.int32))
        self.nodes, self.group_variance = self.families.node[number[bulls]], group_variance


def deregress(
    ancestry: Ancestry,
    proofs: np.ndarray,
    weights: np.ndarray,
    genetic: np.ndarray,
    method: str,
    max_calls: int,
    advance: Callable[[int], None],
) -> Deregressed:
    """`proofs` is (bulls, traits), with NaN for none. `weights` are their R⁻¹, in the inverse genetic variance."""
    deviation, known = np.sqrt(np.diag(genetic)), ~np.isnan(proofs)
    proofs, weights = np.where(known, proofs / deviation, 0), np.where(known, weights, 0)
    system = _Ancestors(ancestry, known, genetic / np.outer(deviation, deviation))
    search = METHODS[method](np.sum(weights * proofs, axis=0) / weights.sum(axis=0))
    mean = next(search)
    for calls in range(1, max_calls + 1):
        products, imbalance = system.solve(proofs - mean)
        advance(1)
        # A sum of many terms cannot be brought nearer to 0 than its rounding.
        if np.all(np.abs(imbalance) <= np.maximum(_IMBALANCE, 1e-12 * np.abs(products).sum(axis=0))):
            records = proofs + np.divide(products, weights, out=np.full_like(products, np.nan), where=known)
            return Deregressed(records * deviation, mean * deviation, calls, system.rounds)
        with np.errstate(all="ignore"):
            mean = search.send(imbalance / weights.sum(axis=0))
        if not np.all(np.abs(mean) < 1e12):
            break
    raise NotConvergedError(f"`{method}` did not find the mean in {calls} solver calls; use the method `direct`")


class _Ancestors:
    """Kt = 0 for every t that is not known. The vectors hold 0 at the known ones."""

    def __init__(self, ancestry: Ancestry, known: np.ndarray, correlations: np.ndarray) -> None:
        nodes, traits = len(ancestry.families), len(correlations)
        self._nodes, self._known, self._shape = ancestry.nodes, known, (nodes, traits)
        self._relationship = PedigreePrior(ancestry.families, ancestry.group_variance, large=False)
        self._inverse, self._root = np.linalg.inv(correlations), np.linalg.cholesky(correlations)
        self._free = np.ones(self._shape)
        self._free[self._nodes] = ~known
        held = np.einsum("ti,tj->tij", self._root, self._root)[:, *np.tril_indices(traits)]
        self._sweep = Sweep(
            self._relationship, (_HELD * (1 - self._free) @ held).astype(np.float32), np.zeros(nodes, np.int32)
        )
        self._x, self._right, self._norm = np.zeros(nodes * traits), np.zeros(nodes * traits), 1.0
        self.rounds = 0

    def solve(self, known_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Kt at the bulls, and its sum over all nodes, in which the solver's small residuals cancel."""
        t = np.zeros(self._shape)
        t[self._nodes] = known_values * self._known
        self._right = -(self._product(t) * self._free).ravel()
        # A group's equation sums over all its progeny, so its rounding grows with the sum of the sizes, not the length.
        # No less than 1, or proofs that all equal the mean would be held to a residual of nothing.
        self._norm = max(float(np.abs(self._right).sum()), 1.0)
        fit = iterate(self, Iteration.start(self, self._x), _INNER)
        if not fit.converged:
            raise NotConvergedError(
                f"the ancestors did not converge in {fit.rounds} rounds; check `genetic`, which may be nearly singular"
            )
        self.rounds += fit.rounds
        products = self._product(t + self._x.reshape(self._shape))
        return products[self._nodes] * self._known, products.sum(axis=0)

    def multiply(self, x: np.ndarray, out: np.ndarray) -> float:
        np.multiply(self._product(x.reshape(self._shape)), self._free, out=out.reshape(self._shape))
        return float(x @ out)

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        self.multiply(x, out)
        np.subtract(self._right, out, out=out)

    def precondition(self, r: np.ndarray, z: np.ndarray) -> tuple[float, float]:
        whitened = np.empty(self._shape)
        energy, sums = self._sweep.up(r.reshape(self._shape) @ self._root, whitened)
        correction = self._sweep.down(whitened, np.zeros_like(sums))
        np.multiply(whitened @ self._root.T, self._free, out=z.reshape(self._shape))
        return energy, correction

    def relative_residual(self, r: np.ndarray) -> float:
        return float(np.linalg.norm(r)) / self._norm

    def _product(self, t: np.ndarray) -> np.ndarray:
        out = np.empty(self._shape)
        self._relationship.multiply(t, out)
        return out @ self._inverse
