"""What the covariances imply for each day of a lactation."""

import numpy as np

from rrtdm_cli.model.bases import effect_values
from rrtdm_cli.model.covariances import Covariances, residual_stage
from rrtdm_cli.model.structure import Structure

_MOST_TIMES = 2000


def variances_by_day(structure: Structure, covariances: Covariances) -> dict[str, np.ndarray]:
    """Columns with a row for each trait, parity and whole time. Effects on covariates are left out."""
    model = structure.model
    times = _times(structure)
    shape = (structure.traits, structure.parities if model.uses_parity else 1, len(times))
    trait, parity, time = np.indices(shape).reshape(3, -1)
    columns = {"trait": np.array(model.traits)[trait]}
    if model.uses_parity:
        columns["parity"] = parity + 1
    if model.uses_time:
        columns["time"] = times[time]

    residual = covariances.residual[:, residual_stage(model.residual.breaks, times)]
    residual = np.broadcast_to(np.einsum("pdtt->tpd", residual), shape).ravel()
    total, heritable = residual.copy(), np.zeros_like(residual)
    for effects in model.correlated.values():
        loadings = covariances.loadings(structure, effects)
        curves = {}  # (rows, rank)
        for name in effects:
            if not model.effects[name].covariates:
                loading = loadings[name].reshape(*structure.shape(name), -1)
                curve = np.einsum("dk,tpkr->tpdr", effect_values(structure, name, times), loading)
                curves[name] = np.broadcast_to(curve, (*shape, curve.shape[-1])).reshape(len(trait), -1)
                columns[f"{name}_variance"] = np.sum(curves[name] ** 2, axis=1)
        for first in curves:
            for second in curves:
                share = np.sum(curves[first] * curves[second], axis=1) * _relationship(structure, first, second)
                total += share
                if first in structure.direct and second in structure.direct:
                    heritable += share
    return columns | {"residual": residual, "phenotypic": total, "heritability": heritable / total}


def _times(structure: Structure) -> np.ndarray:
    if not structure.model.uses_time or structure.time_range is None:
        return np.zeros(1)
    first, last = structure.time_range
    if 1 <= np.floor(last) - np.ceil(first) < _MOST_TIMES:
        return np.arange(np.ceil(first), np.floor(last) + 1)
    return np.linspace(first, last, 101)


def _relationship(structure: Structure, first: str, second: str) -> float:
    """Between the levels that two correlated effects have on one record."""
    one, other = structure.model.effects[first], structure.model.effects[second]
    if one.by == other.by:
        return 1.0
    return 0.5 if one.type == "genetic" and {*one.by, *other.by} in ({"animal", "dam"}, {"animal", "sire"}) else 0.0
