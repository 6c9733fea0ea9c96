"""The correlations that a model's covariance matrices imply, and their derivatives."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rrtdm_cli.model.bases import effect_values
from rrtdm_cli.model.structure import Structure
from rrtdm_cli.variance.components import Component, Matrices, entries

_TIMES = 5  # evenly spaced ones, between which a genetic curve's correlations are given
_MOST_WHOLE_TIMES = 2000

Function = tuple[str, np.ndarray]  # a name, and weights on a matrix's rows


@dataclass(frozen=True)
class _Pairs:
    """Of one component."""

    names: list[tuple[str, str]]
    one: np.ndarray  # (pairs, rows)
    other: np.ndarray

    def moments(self, matrix: np.ndarray) -> list[np.ndarray]:
        sides = ((self.one, self.other), (self.one, self.one), (self.other, self.other))
        return [np.sum(left @ matrix * right, axis=1) for left, right in sides]


class Correlations:
    """Between all rows of each component; and for genetic curves between their means, and between some times."""

    def __init__(self, structure: Structure, components: Sequence[Component]) -> None:
        self._pairs = [_pairs(structure, component) for component in components]
        self.names = [
            (component.label, *pair)
            for component, pairs in zip(components, self._pairs, strict=True)
            for pair in pairs.names
        ]

    def of(self, matrices: Matrices) -> np.ndarray:
        moments = (pairs.moments(matrix) for pairs, matrix in zip(self._pairs, matrices, strict=True))
        return np.concatenate([covariance / np.sqrt(first * second) for covariance, first, second in moments])

    def slopes(self, matrices: Matrices) -> np.ndarray:
        """(correlations, `entries`): dr = dc/√(v₁v₂) − r(dv₁/v₁ + dv₂/v₂)/2."""
        slopes, row, column = np.zeros((len(self.names), len(entries(matrices)))), 0, 0
        for pairs, matrix in zip(self._pairs, matrices, strict=True):
            i, j = np.tril_indices(len(matrix))
            covariance, first, second = (moment[:, None] for moment in pairs.moments(matrix))
            a, b = pairs.one, pairs.other
            own = a[:, i] * b[:, j] + a[:, j] * b[:, i]
            own -= covariance * (a[:, i] * a[:, j] / first + b[:, i] * b[:, j] / second)
            own *= np.where(i == j, 0.5, 1) / np.sqrt(first * second)
            slopes[row : row + len(own), column : column + len(i)] = own
            row, column = row + len(own), column + len(i)
        return slopes


def _pairs(structure: Structure, component: Component) -> _Pairs:
    sets = [list(zip(component.names, np.eye(len(component)), strict=True))]
    effects = structure.model.correlated[component.key] if component.key else ()
    if set(effects) & set(structure.genetic) and any(structure.model.effects[name].is_curve for name in effects):
        rows = list(component.rows)
        curves = [
            [(name, weights[rows]) for name, weights in curve]
            for curve in _curves(structure, effects)
            if curve[0][1][rows].any()
        ]
        sets += [[curve[0] for curve in curves], *(curve[1:] for curve in curves)]
    pairs = [(later, earlier) for one in sets for i, later in enumerate(one) for earlier in one[:i]]
    by_names = {(later[0], earlier[0]): (later[1], earlier[1]) for later, earlier in pairs}
    weights = np.array([*by_names.values()]).reshape(len(by_names), 2, len(component))
    return _Pairs(list(by_names), weights[:, 0], weights[:, 1])


def _curves(structure: Structure, effects: tuple[str, ...]) -> Iterator[list[Function]]:
    """For each effect, trait and parity: its mean, and then its value at each of the times."""
    assert structure.time_range is not None
    first, last = structure.time_range
    whole = _TIMES <= np.floor(last) - np.ceil(first) < _MOST_WHOLE_TIMES
    days = np.arange(np.ceil(first), np.floor(last) + 1) if whole else np.linspace(first, last, 101)
    shown = np.linspace(0, len(days) - 1, _TIMES).round().astype(int)
    start, size = 0, structure.own_size(*effects)
    for name in effects:
        effect = structure.model.effects[name]
        if effect.covariates:
            start += structure.own_size(name)
            continue
        values = effect_values(structure, name, days)
        terms = {"_mean" * effect.is_curve: values.mean(axis=0)}
        terms |= {f"_at_{days[day]:g}": values[day] for day in shown if effect.is_curve and effect.terms > 1}
        for trait, parity in itertools.product(structure.model.traits_of(name), range(structure.parities_of(name))):
            label = f"{name}_" * (len(effects) > 1) + trait + f"_p{parity + 1}" * effect.per_parity
            yield [(label + end, np.pad(own, (start, size - start - len(own)))) for end, own in terms.items()]
            start += effect.terms
