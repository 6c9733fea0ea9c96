"""Starting matrices from the records' own covariances between stages, after Schaeffer's 1.5.2.

A cell is a trait, a parity and a stage. The covariances between cells are bent, shared out among the effects, and
fitted with each effect's basis.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import lsmr

from rrtdm_cli.equations.explicit import incidence
from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.errors import InputError
from rrtdm_cli.model.bases import effect_values
from rrtdm_cli.model.covariances import Covariances, orthogonal_factor, residual_stage
from rrtdm_cli.model.matrices import bend
from rrtdm_cli.model.structure import Structure
from rrtdm_cli.variance.components import components_of
from rrtdm_cli.variance.covariance_functions import fit_coefficients, has_full_rank

LEAST_COWS = 5  # for a variance or a covariance
_RIDGE = 0.05  # a start near the boundary would be a strong prior for Gibbs sampling


@dataclass(frozen=True)
class StageCovariances:
    matrix: np.ndarray  # between cells, ordered trait → parity → stage; positive definite
    shape: tuple[int, int, int]
    times: np.ndarray  # each stage's mean
    sparse_pairs: int  # of cells, with too few cows in common; their covariance is taken as 0
    bent: bool


def stage_covariances(equations: Equations, stages: int, what: str) -> StageCovariances:
    """Of deviations from the fixed effects, from each cow's first record in each cell."""
    structure, records = equations.structure, equations.datum.records
    time = records.point_time[records.cell[:, 0]]  # a whole lactation has none, and is in no stage
    present = (records.class_weights[records.cell[:, 1]] > 0) & ~np.isnan(time)[:, None]
    deviations = _deviations(equations, present)
    stage, timed = np.zeros(len(time), int), ~np.isnan(time)
    stage[timed], times = _stages(time[timed], stages if structure.model.uses_time else 1)
    shape = (structure.traits, structure.parities if structure.model.uses_parity else 1, len(times))
    parity = np.minimum(np.repeat(records.run_parity, np.diff(records.run_record)), shape[1] - 1)
    cow = np.repeat(np.arange(len(records.cow_node)), np.diff(records.run_record[records.cow_run]))

    record, trait = np.nonzero(present)
    cell, cells = np.ravel_multi_index((trait, parity[record], stage[record]), shape), int(np.prod(shape))
    first = np.unique(cow[record] * cells + cell, return_index=True)[1]
    cell, values = cell[first], deviations[record[first], trait[first]]
    values = values - (np.bincount(cell, values, cells) / np.maximum(np.bincount(cell, minlength=cells), 1))[cell]
    places, size = (cow[record[first]], cell), (len(records.cow_node), cells)
    table, seen = (sparse.csr_array((numbers, places), size) for numbers in (values, np.ones(len(values))))
    cows = (seen.T @ seen).toarray()
    matrix = np.where(cows >= LEAST_COWS, (table.T @ table).toarray() / np.maximum(cows - 1, 1), 0)

    variances = np.diag(matrix).reshape(shape[0], -1).copy()
    for name, own, raw in zip(structure.model.traits, variances, records.values.T, strict=True):
        known = own > 1e-12 * np.mean(raw**2)
        if not known.any():
            raise InputError(
                f"{what}: no stage has {LEAST_COWS} animals whose {name} varies within the fixed effects; "
                "use fewer --stages, or more records"
            )
        own[~known] = own[known].mean()
    scale = np.outer(*[np.sqrt(variances.ravel())] * 2)
    correlations = matrix / scale
    np.fill_diagonal(correlations, 1)
    bent = bool(np.linalg.eigvalsh(correlations)[0] < 1e-8)
    correlations = (1 - _RIDGE) * (bend(correlations) if bent else correlations) + _RIDGE * np.eye(cells)
    return StageCovariances(correlations * scale, shape, times, int(np.tril(cows < LEAST_COWS).sum()), bent)


def starting_covariances(
    equations: Equations, found: StageCovariances, heritability: float, repeatability: float, what: str
) -> Covariances:
    """The genetic effects share `heritability`, the other random ones the rest of `repeatability`."""
    structure, model = equations.structure, equations.structure.model
    shares: dict[str, np.ndarray] = {}  # of each trait's variance
    for kind, share in (("genetic", heritability), ("random", repeatability - heritability)):
        has = {name: np.isin(model.traits, model.traits_of(name)) for name in model.effects_of(kind)}
        shares |= {name: share * own / np.maximum(sum(has.values()), 1) for name, own in has.items()}

    def part(name: str) -> np.ndarray:
        root, own = (
            np.repeat(np.sqrt(shares[name]), structure.size(name) // structure.traits),
            structure.own_places(name),
        )
        return (_fitted(equations, found, name, what) * np.outer(root, root))[np.ix_(own, own)]

    factors, components = {}, components_of(structure)
    for key, names in model.correlated.items():
        joint = linalg.block_diag(*map(part, names))
        free = np.zeros_like(joint)
        for rows in (np.ix_(one.rows, one.rows) for one in components if one.key == key):
            free[rows] = joint[rows]
        factors[key] = orthogonal_factor(free)
    left = np.sqrt(1 - sum(shares.values(), np.zeros(structure.traits)))
    return Covariances(factors, np.outer(left, left) * _within_stages(structure, found))


def _deviations(equations: Equations, present: np.ndarray) -> np.ndarray:
    values, fixed = equations.datum.records.values, equations.structure.model.effects_of("fixed")
    if not fixed:
        return values
    model, parts = equations.structure.model, []
    for name in fixed:
        applies = present & np.isin(model.traits, model.traits_of(name))
        parts.append(sparse.diags_array(1.0 * applies.ravel()) @ incidence(equations, name))
    design = sparse.hstack(parts)
    design = design @ sparse.diags_array(1 / np.sqrt(np.maximum((design * design).sum(axis=0), 1e-300)))
    scale = np.sqrt(np.mean(values**2, axis=0)) + 1e-300
    solution = lsmr(design, (values / scale).ravel(), atol=1e-6, btol=1e-6, maxiter=1000)[0]
    return values - (design @ solution).reshape(values.shape) * scale


def _stages(times: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of equal length; empty ones are left out."""
    breaks = np.linspace(times.min(), times.max(), count + 1)[1:-1]
    stage = np.unique(np.searchsorted(breaks, times, side="right"), return_inverse=True)[1]
    return stage, np.bincount(stage, times) / np.bincount(stage)


def _fitted(equations: Equations, found: StageCovariances, name: str, what: str) -> np.ndarray:
    structure, (traits, parities, stages) = equations.structure, found.shape
    effect = structure.model.effects[name]
    by_parity = np.eye(parities) if effect.per_parity else np.ones((parities, 1))
    curves = np.kron(np.eye(traits), by_parity)
    if effect.covariates:  # which have no value at a stage: each gets an equal part of the variance of a mean
        values = equations.design.basis[:, equations.design.terms[name]][equations.datum.records.cell[:, 0]]
        squares = np.mean(values**2, axis=0)
        mean = fit_coefficients(found.matrix, np.kron(curves, np.ones((stages, 1))))
        return np.kron(mean, np.diag(1 / (effect.terms * np.where(squares > 0, squares, 1))))
    basis = effect_values(structure, name, found.times)
    if not has_full_rank(basis):
        raise InputError(
            f"{what}.effects.{name}.basis: records in {stages} stages cannot give {effect.terms} terms; "
            "use more --stages, or fewer terms"
        )
    return fit_coefficients(found.matrix, np.kron(curves, basis))


def _within_stages(structure: Structure, found: StageCovariances) -> np.ndarray:
    """The covariances between traits, in the shape of `Covariances.residual`."""
    residual = structure.model.residual
    blocks = np.einsum("tpsups->pstu", found.matrix.reshape(found.shape * 2))
    if not isinstance(residual.variances, dict):
        blocks = blocks.mean(axis=0, keepdims=True)
    own, means = residual_stage(residual.breaks, found.times), []
    for stage, start in enumerate(residual.breaks or [0]):
        chosen = np.flatnonzero(own == stage) if stage in own else [np.abs(found.times - start).argmin()]
        means.append(blocks[:, chosen].mean(axis=1))
    return np.stack(means, axis=1)
