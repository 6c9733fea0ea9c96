"""A preconditioner for models that the usual one leaves slow. A round costs about four of the usual ones.

The usual one counts on the absorbed effects to take up whatever a sum of levels or of animals does to a cow's records.
Where the genetic variance dwarfs theirs, her breeding value must. So this one preconditions a model in which each cow
has a little genetic variance of her own as well, which is absorbed, and adds that effect to her breeding value:
z = Dr + F M⁻¹ F′r, with D = (Ψ + I/κ)⁻¹ for each cow and F = I − DW′MW. Herd factors take the place of the herd sums.
"""

from dataclasses import replace

import numpy as np

from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.kernels import vectors
from rrtdm_cli.kernels.blocks import symmetric, triangle
from rrtdm_cli.machine.allowance import Allowance
from rrtdm_cli.solvers.inverses import times_blocks
from rrtdm_cli.solvers.preconditioner.herd_factors import HerdFactors, herd_blocks, herd_factor_bytes
from rrtdm_cli.solvers.preconditioner.ridged_factor import greatest_length
from rrtdm_cli.solvers.preconditioner.usual import Preconditioner

_OWN_SHARE = 0.25  # κ, of the genetic variance; from 0.2 to 0.5 the rounds hardly differ


def has_own_genes(equations: Equations) -> bool:
    """A maternal effect reaches other animals' records, and cannot be absorbed."""
    return bool(equations.structure.genetic) and equations.structure.genetic == equations.structure.direct


def thorough_bytes(equations: Equations) -> int:
    """Beyond the usual one's."""
    genetic = equations.design.genetic
    return herd_factor_bytes(equations) + 8 * (4 * genetic.levels * genetic.size**2 + 2 * len(equations))


class ThoroughPreconditioner:
    def __init__(self, equations: Equations, allowance: Allowance) -> None:
        self._equations, self._genetic = equations, equations.design.genetic
        self._inverses = _own_inverses(equations) if has_own_genes(equations) else None
        inner = equations if self._inverses is None else with_own_genes_absorbed(equations)
        self._inner = Preconditioner(inner, HerdFactors(inner, allowance) if herd_blocks(inner) else None)

    def apply(self, r: np.ndarray, z: np.ndarray) -> tuple[float, float]:
        if self._inverses is None:
            return self._inner.apply(r, z)
        genetic, own, left = self._genetic, np.zeros(len(r)), np.empty(len(r))
        energy = times_blocks(self._inverses, genetic.of(r), genetic.of(own))
        self._equations.multiply_records(own, left)
        vectors.scale_and_add(left, -1.0, r)
        energy += self._inner.apply(left, z)[0]
        markers = self._equations.design.markers
        markers.of(r)[:] = markers.of(left)  # as `AncestryCorrection` has rearranged them
        self._equations.multiply_records(z, left)
        vectors.scale_and_add(left, -1.0, r)
        times_blocks(self._inverses, genetic.of(left), genetic.of(own))
        vectors.add_multiple(z, 1.0, own)
        return energy, greatest_length(genetic.of(z))


def with_own_genes_absorbed(equations: Equations) -> Equations:
    """The same unknowns, with one more random effect `by: animal` for each direct genetic one."""
    structure, design, sizes = equations.structure, equations.design, equations.design.sizes
    model, twins = structure.model, {f"own {name}": name for name in structure.direct}
    effects = {twin: model.effects[name].model_copy(update={"type": "random"}) for twin, name in twins.items()}
    keys = {"effects": model.effects | effects, "covariances": model.covariances | {"+".join(twins): None}}

    def padded(name: str, before: int, after: int) -> np.ndarray:
        return np.pad(design.loadings[name], [(0, 0)] * 3 + [(before, after)])

    loadings = {name: padded(name, 0, sizes.genetic) for name in structure.absorbed}
    loadings |= {twin: np.sqrt(_OWN_SHARE) * padded(name, sizes.absorbed, 0) for twin, name in twins.items()}
    design = replace(
        design,
        sizes=sizes._replace(absorbed=sizes.absorbed + sizes.genetic, absorbed_terms=sizes.own_terms),
        terms=design.terms | {twin: design.terms[name] for twin, name in twins.items()},
        loadings=design.loadings | loadings,
    )
    structure = replace(structure, model=model.model_copy(update=keys))
    return equations.varied(structure=structure, design=design)


def _own_inverses(equations: Equations) -> np.ndarray:
    """D for each node; zeros without records."""
    genetic, cows = equations.design.genetic, equations.datum.records.cow_node
    information = np.zeros((genetic.levels, triangle(genetic.size)))
    equations.direct_information(information)
    inverses = np.zeros((genetic.levels, genetic.size, genetic.size))
    for piece in vectors.pieces(len(cows), genetic.size**2):
        inverses[cows[piece]] = np.linalg.inv(symmetric(information[cows[piece]]) + np.eye(genetic.size) / _OWN_SHARE)
    return inverses
