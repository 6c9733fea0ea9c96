"""The single-step prior, with the marker effects as unknowns, so that neither G nor an inverse is ever formed.

The genotyped animals have u_g = g + a, with g from the markers and var(a) = wA_gg. All others follow from them as A
says. With K = A_gg⁻¹ and e for the markers' effects and the level, the prior's quadratic form is

    u′A⁻¹u − u_g′Ku_g + (u_g − g)′K(u_g − g)/w + e′e.

After the nodes, a vector has rows for e, and then rows that carry g and Kg along, so a product here needs none with Z.
In a residual, g's rows stand for what `MarkerModel.sums` would add to the rows of e. The preconditioner, which
has to visit Z anyway, does that, and keeps g and Kg in step with e.
"""

import numpy as np
from scipy import sparse

from rrtdm_cli.errors import InputError
from rrtdm_cli.genomics.ancestry import GenotypedAncestry
from rrtdm_cli.genomics.marker_model import Blend, marker_model
from rrtdm_cli.genomics.packed_calls import Genotypes
from rrtdm_cli.genomics.products import CallMatrix
from rrtdm_cli.kernels import threads
from rrtdm_cli.machine.allowance import Allowance
from rrtdm_cli.pedigree.inheritance import add_parent_averages
from rrtdm_cli.pedigree.pedigree_prior import PedigreePrior

_COLUMNS_AT_ONCE = 16


class GenomicPrior:
    """A `GeneticPrior`. Under MPI each rank has all the rows after the nodes, and a share of the calls."""

    fixed_groups = 0

    def __init__(self, plain: PedigreePrior, genotypes: Genotypes, blend: Blend, allowance: Allowance) -> None:
        self.pedigree, self.genotypes, self.blend, self.allowance = plain, genotypes, blend, allowance
        families, whole = plain.families, plain.families.whole
        self.ranks, self._nodes = families.halo.ranks, len(families)
        variance = np.array(whole.mendelian_variance)
        variance[: whole.groups] = plain.group_variance
        self.ancestry = GenotypedAncestry(whole.parents, variance, whole.node[genotypes.animal], allowance)
        calls = CallMatrix(genotypes.calls, genotypes.frequency, len(genotypes.animal), self.ranks)
        self.markers = marker_model(genotypes, calls, blend, self.ancestry)
        self.marker_rows = self.markers.effects + 2 * len(genotypes.animal)
        self.inverse_of_ones = self.ancestry.times_inverse(np.ones((len(genotypes.animal), 1)))[:, 0]
        self.members = families.halo.picked(self.ancestry.nodes)
        self.genotyped = families.halo.picked(whole.node[genotypes.animal])

    def split(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows of e and of g."""
        first = self._nodes + self.markers.effects
        return x[self._nodes : first], x[first : first + len(self.genotypes.animal)]

    def carried_inverse(self, x: np.ndarray) -> np.ndarray:
        """The rows of Kg. They are 0 in a residual."""
        return x[len(x) - len(self.genotypes.animal) :]

    def multiply(self, x: np.ndarray, out: np.ndarray) -> float:
        energy = self.pedigree.multiply(x, out)
        (effects, by_markers), (effects_out, by_markers_out), u = (
            self.split(x),
            self.split(out),
            self.genotyped.take(x).astype(float),
        )
        k_u = self.ancestry.times_inverse(u)
        k_a = (k_u - self.carried_inverse(x)) / self.blend.polygenic
        self.genotyped.add(k_a - k_u, out)
        effects_out[:], by_markers_out[:], self.carried_inverse(out)[:] = effects, -k_a, 0
        own = np.vdot(u - by_markers, k_a) - np.vdot(u, k_u) + np.square(effects, dtype=float).sum()
        return energy + float(own) * (self.ranks.rank == 0)

    def settle_values(self, x: np.ndarray, exact: bool = True) -> None:
        """Make g and Kg what e gives."""
        effects, by_markers = self.split(x)
        by_markers[:] = self.markers.values(effects, exact) if effects.any() else 0
        self.carried_inverse(x)[:] = self.ancestry.times_inverse(by_markers)

    def add_level(self, level: np.ndarray, x: np.ndarray) -> None:
        (effects, by_markers), shift = self.split(x), self.markers.level_deviation * level
        effects[-1] += level
        by_markers += shift
        self.carried_inverse(x)[:] += np.outer(self.inverse_of_ones, shift)

    def settle_residual(self, r: np.ndarray) -> None:
        """Move the rows of g into those of e, in full precision."""
        effects, by_markers = self.split(r)
        if by_markers.any():
            effects += self.markers.sums(by_markers)
            by_markers[:] = 0

    def cross_products(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        product = np.empty(other.shape)
        self.multiply(np.ascontiguousarray(other), product)
        return one.T @ product

    def projected(self, sum_of_node: np.ndarray, sums: int) -> np.ndarray:
        """With the marker effects held."""
        among = self.genotyped_sums(sum_of_node, sums) * (1 / self.blend.polygenic - 1)
        return self.pedigree.projected(sum_of_node, sums) + among * (self.ranks.rank == 0)

    def level_projected(self, sum_of_node: np.ndarray, sums: int) -> tuple[np.ndarray, float]:
        """What joins the level to each of those sums, and its own diagonal."""
        pull, own = self._level_equation()
        return -np.bincount(self.genotyped.take(sum_of_node), pull, sums), own

    def fit_level(self, x: np.ndarray) -> None:
        """To the animals and the markers of a start. Other frequencies have given it another meaning."""
        (effects, by_markers), (pull, own) = self.split(x), self._level_equation()
        effects[-1] = 0
        self.settle_values(x)
        self.add_level(pull @ (self.genotyped.take(x) - by_markers) / own, x)

    def genotyped_sums(self, sum_of_node: np.ndarray, sums: int) -> np.ndarray:
        """S′KS."""
        of_animal, out = self.genotyped.take(sum_of_node), np.zeros((sums, sums))
        used, count = np.unique(of_animal), len(of_animal)
        marks = sparse.csr_array((np.ones(count), (of_animal, np.arange(count))), (sums, count))

        def fill(columns: np.ndarray) -> None:
            out[:, columns] = marks @ self.ancestry.times_inverse((of_animal[:, None] == columns).astype(float))

        threads.each(fill, np.array_split(used, -(-len(used) // _COLUMNS_AT_ONCE)))
        return out

    def draw(self, values: np.ndarray, group_variance: float | None = None) -> None:
        """A draw b from A has the right distribution given b_g, so u = b + P(g + √w·b_g − b_g)."""
        effects, by_markers = self.split(values)
        self.pedigree.draw(values[: self._nodes], group_variance)
        effects *= self.ranks.rank == 0
        self.ranks.add_up(effects)
        self.settle_values(values)
        self.add_spread(by_markers + (np.sqrt(self.blend.polygenic) - 1) * self.genotyped.take(values), values)

    def add_spread(self, shift: np.ndarray, values: np.ndarray) -> None:
        """Add P times the genotyped animals' `shift` to all nodes."""
        change = np.zeros((self._nodes, values.shape[1]))
        self.members.add(self.ancestry.spread(shift), change)
        others = np.ones(self._nodes, bool)
        others[self.members.owned] = False
        add_parent_averages(self.pedigree.families, others, change)
        values[: self._nodes] += change

    def group_shares(self) -> np.ndarray:
        return self.pedigree.group_shares()

    def without_groups(self) -> "GenomicPrior":
        blend, parents = self.blend.without_groups(), self.pedigree.families.parents
        if blend == self.blend and not np.any((parents >= 0) & (parents < self.pedigree.families.groups)):
            return self
        return GenomicPrior(self.pedigree.without_groups(), self.genotypes, blend, self.allowance)

    def on_genotyped(self, block: np.ndarray) -> sparse.csr_array:
        nodes = self.genotyped.owned
        places = (np.repeat(nodes, len(nodes)), np.tile(nodes, len(nodes)))
        return sparse.csr_array((block.ravel(), places), (self._nodes, self._nodes))

    def pattern(self) -> sparse.csr_array:
        """That of H⁻¹."""
        return sparse.csr_array(
            self.pedigree.pattern() + self.on_genotyped(np.ones((len(self.genotyped.owned),) * 2, bool))
        )

    def diagonal(self) -> np.ndarray:
        raise self._never_written_out()

    def matrix(self) -> sparse.csr_array:
        raise self._never_written_out()

    def log_determinant(self) -> float:
        raise self._never_written_out()

    def _level_equation(self) -> tuple[np.ndarray, float]:
        pull = self.inverse_of_ones * self.markers.level_deviation / self.blend.polygenic
        return pull, 1 + self.markers.level_deviation * float(pull.sum())

    def _never_written_out(self) -> InputError:
        return InputError(f"{self.blend.key}: this method cannot take genotypes; give the model `genomic: false`")
