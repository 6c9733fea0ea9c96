"""Split an animal's breeding values by their sources, from her own row of the equations.

(S + (d + Σ¼dₚ)I)·a = d·PA + Z′R⁻¹ε + Σ½dₚ(aₚ − ½·mate), where S = Z′R⁻¹Z, ε is her records less every other effect,
and p runs over her progeny. The three terms on the right are the parent average's, own records' and progeny's.

A genotyped animal's row has a fourth, her element of (A_gg⁻¹ − G_w⁻¹)u_g. With g from the markers, K = A_gg⁻¹ and the
polygenic share w, the markers' equations make that Ku_g − K(u_g − g)/w, which needs no product with Z.
A foreign record adds wff′ on the left, and wfy on the right.
"""

from dataclasses import dataclass

import numpy as np

from rrtdm_cli.equations.design import Design
from rrtdm_cli.equations.genetic_prior import plain_pedigree
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.genomics.ancestry import GenotypedAncestry


@dataclass(frozen=True)
class Records:
    """Those that any of the animal's genetic effects bears on; a dam's include her young's."""

    place: np.ndarray  # in the packed records
    part: np.ndarray
    cow_node: np.ndarray
    deviations: np.ndarray  # ε: (records, traits), NaN where missing


@dataclass(frozen=True)
class Explanation:
    """On the genetic unknowns, less the base. The sources are in the order parents, own records, progeny, foreign."""

    value: np.ndarray
    contributions: np.ndarray  # (4, unknowns), adding up to the value with `genomic`
    genomic: np.ndarray  # 0 unless she is genotyped
    weights: np.ndarray  # (4, unknowns, unknowns), adding up to I
    remainder: np.ndarray  # what the solver left of her equation; it is counted with one of the three sources
    records: Records
    progeny: np.ndarray  # nodes
    mates: np.ndarray
    by_progeny: np.ndarray  # (progeny, unknowns): each one's contribution

    def shares(self, functions: np.ndarray) -> np.ndarray:
        """(functions, 4): the weight of each source in these functions of the unknowns."""
        weighted = np.einsum("fi,sij,fj->fs", functions, self.weights, functions)
        return weighted / np.maximum(np.sum(functions**2, axis=1), 1e-300)[:, None]


def on_unknowns(design: Design, weights: np.ndarray, base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `weights` of published values and the `base`, from the genetic coefficients to the unknowns."""
    loading = design.genetic_loading
    return weights @ loading, np.linalg.lstsq(loading, base)[0]


def genomic_term(
    ancestry: GenotypedAncestry, place: int, values: np.ndarray, by_markers: np.ndarray, polygenic: float
) -> np.ndarray:
    """Of the genotyped animal at this `place`. The arrays are u_g and g as solved, (genotyped, unknowns)."""
    row = ancestry.times_inverse(np.eye(len(values), 1, -place))[:, 0]
    return row @ (values - (values - by_markers) / polygenic)


def explain(
    equations: Equations, x: np.ndarray, node: int, base: np.ndarray, from_genotypes: np.ndarray | None = None
) -> Explanation:
    """The `equations` have the pedigree's prior. `from_genotypes` is her `genomic_term`, if she has one."""
    families, genetic = equations.datum.families, equations.design.genetic.of(x)
    precision, identity = plain_pedigree(equations.prior, "`explain`").precision, np.eye(genetic.shape[1])

    def values(nodes: np.ndarray) -> np.ndarray:
        return np.where((nodes >= 0)[:, None], genetic[nodes], 0) - base

    records, cross, sums = _own_records(equations, x, node, base)
    progeny, side = np.nonzero(families.parents == node)
    mates = families.parents[progeny, 1 - side]
    from_progeny = 0.5 * precision[progeny, None] * (values(progeny) - 0.5 * values(mates))
    foreign, from_foreign = _foreign_record(equations, genetic, node, base)
    information = np.array([precision[node] * identity, cross, precision[progeny].sum() / 4 * identity, foreign])
    inverse = np.linalg.inv(information.sum(axis=0))
    right = [
        precision[node] * values(families.parents[node]).mean(axis=0),
        sums,
        from_progeny.sum(axis=0),
        from_foreign,
    ]
    contributions, value = np.array(right) @ inverse, genetic[node] - base
    genomic = np.zeros_like(value) if from_genotypes is None else from_genotypes @ inverse
    remainder = value - contributions.sum(axis=0) - genomic
    contributions[1 if len(records.place) else 2 if len(progeny) else 0] += remainder
    return Explanation(
        value, contributions, genomic, inverse @ information, remainder, records, progeny, mates, from_progeny @ inverse
    )


def _foreign_record(
    equations: Equations, genetic: np.ndarray, node: int, base: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Its two sides. A member of the base gets her small share of the bulls' pull on it here too."""
    if equations.foreign is None:
        return np.zeros((len(base), len(base))), np.zeros(len(base))
    (bulls, blocks), product = equations.foreign.own_blocks(), np.zeros_like(genetic)
    equations.foreign.add(genetic, product, with_values=True)
    information = blocks[bulls == node].sum(axis=0)
    return information, information @ (genetic[node] - base) - product[node]


def _own_records(
    equations: Equations, x: np.ndarray, node: int, base: np.ndarray
) -> tuple[Records, np.ndarray, np.ndarray]:
    """With S and Z′R⁻¹ε."""
    design, datum, records = equations.design, equations.datum, equations.datum.records
    cow_record = records.run_record[records.cow_run]
    found: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def take(part: int, weighted: np.ndarray) -> None:
        first, last = records.cows_of(part)
        hers = np.repeat(records.cow_node[first:last] == node, np.diff(cow_record[first : last + 1]))
        bears = np.array(
            [
                hers if effect in equations.structure.direct else datum.record_levels(effect, part) == node
                for effect in design.genetic.effects
            ]
        )
        rows = np.flatnonzero(bears.any(axis=0))
        found[part] = rows + records.records_of(part).start, weighted[rows], bears.T[rows]

    equations.residual(x, np.empty_like(x), take=take)
    place, weighted, bears = (np.concatenate(arrays) for arrays in zip(*map(found.get, records.parts), strict=True))
    point, residual_class = records.cell[place].T
    z = np.zeros((len(place), design.sizes.traits, design.genetic.size))
    for effect, bearing in zip(design.genetic.effects, bears.T, strict=True):
        terms = design.basis[point][:, design.terms[effect]] if effect in design.terms else np.ones((len(place), 1))
        loading = design.loadings[effect]
        parity = np.minimum(records.class_parity[residual_class], loading.shape[1] - 1)
        z += np.einsum("rk,trku->rtu", terms * bearing[:, None], loading[:, parity])

    precision = design.precision[residual_class]
    missing = records.class_weights[residual_class] == 0
    residuals = np.linalg.solve(precision + missing[:, :, None] * np.eye(missing.shape[1]), weighted[:, :, None])[
        :, :, 0
    ]
    deviations = residuals + z @ (design.genetic.of(x)[node] - base)
    cow = np.searchsorted(cow_record, place, "right") - 1
    own = Records(
        place,
        np.searchsorted(records.part_cow, cow, "right") - 1,
        records.cow_node[cow],
        np.where(missing, np.nan, deviations),
    )
    weighted_z = precision @ z
    return own, np.einsum("rtu,rtv->uv", z, weighted_z), np.einsum("rtu,rt->u", weighted_z, deviations)
