"""Published values that are not linear in the genetic coefficients, and so have no reliability.

Each looks at the population's mean curve plus the animal's genetic curve (Schaeffer, 4.5.1 and 5.4).
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from rrtdm_cli.model.bases import effect_values
from rrtdm_cli.model.schema.expressions import Expression
from rrtdm_cli.model.structure import Structure

_STEPS = 512  # between which a curve is taken as straight

_Basis = Callable[[np.ndarray], np.ndarray]  # the curve's terms at some times


def nonlinear_names(structure: Structure) -> list[str]:
    return [name for name, _ in nonlinear_values(structure, np.empty((structure.size(*structure.genetic), 0)))]


def nonlinear_values(structure: Structure, coefficients: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each column, NaN where it is undefined. `coefficients` is (all genetic coefficients, animals)."""
    model = structure.model
    for name, expression in model.expressions.items():
        if expression.is_linear:
            continue
        trait = (expression.traits or model.traits)[0]
        effect = str(structure.own_curve(trait))
        first = structure.size(*structure.genetic[: structure.genetic.index(effect)])
        own = coefficients[first : first + structure.size(effect)]
        curves = own.reshape(*structure.shape(effect), own.shape[1])[model.traits.index(trait)]
        function = _ratio if expression.ratio else _age_at
        basis = partial(effect_values, structure, effect)
        values = [function(basis, expression, parity, curve) for parity, curve in enumerate(curves, 1)]
        if model.effects[effect].per_parity:
            yield from ((f"{trait}_{name}_p{parity}", value) for parity, value in enumerate(values, 1))
        shares = expression.parity_weights or [1 / len(values)] * len(values)
        weighted = [share * value for share, value in zip(shares, values, strict=True) if share]
        yield f"{trait}_{name}", sum(weighted, np.zeros(own.shape[1]))


def _curves_at(
    basis: _Basis, means: dict[float, float], times: np.ndarray, coefficients: np.ndarray
) -> Iterator[np.ndarray]:
    """Every animal's curve at one time after another. The means are joined by cubics that never overshoot them."""
    from scipy.interpolate import PchipInterpolator

    mean = PchipInterpolator(*np.array(sorted(means.items())).T)(times)
    for level, terms in zip(mean, basis(times), strict=True):
        yield level + terms @ coefficients


def _ratio(basis: _Basis, expression: Expression, parity: int, coefficients: np.ndarray) -> np.ndarray:
    above, below = _curves_at(basis, expression.mean_curve(parity), np.array(expression.days), coefficients)
    return np.divide(above, below, out=np.full_like(above, np.nan), where=below > 0)


def _age_at(basis: _Basis, expression: Expression, parity: int, coefficients: np.ndarray) -> np.ndarray:
    """When the curve first rises through the target, within the times that have means."""
    means = expression.mean_curve(parity)
    times, step = np.linspace(min(means), max(means), _STEPS + 1, retstep=True)
    gaps = (curve - expression.age_at for curve in _curves_at(basis, means, times, coefficients))
    before = next(gaps)
    age, waiting = np.where(before == 0, times[0], np.nan), before < 0
    for time, gap in zip(times[1:], gaps, strict=True):
        reached = np.flatnonzero(waiting & (gap >= 0))
        age[reached] = time - step * gap[reached] / (gap[reached] - before[reached])
        waiting[reached], before = False, gap
    return age
