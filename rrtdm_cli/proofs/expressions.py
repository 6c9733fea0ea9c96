"""The published values, as linear functions of an animal's genetic coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.bases import effect_values
from rrtdm_cli.model.schema.expressions import Expression
from rrtdm_cli.model.structure import Structure
from rrtdm_cli.model.suggestions import suggest
from rrtdm_cli.proofs.nonlinear import nonlinear_names


@dataclass(frozen=True)
class Published:
    names: list[str]
    weights: np.ndarray  # (names, coefficients): those of one genetic effect after another's
    effects: list[str]  # the effect behind each name; of an index over several, the last that is not direct
    traits: list[str]  # and its trait; "" for an index over several


def published_values(structure: Structure) -> Published:
    names, rows, effects, traits = [], [], [], []
    first = 0
    for number, effect in enumerate(structure.genetic):
        for trait in structure.model.traits_of(effect):
            place = structure.model.traits.index(trait)
            for suffix, weights in _functions(structure, effect, trait):
                row = np.zeros(structure.size(*structure.genetic))
                row[first : first + structure.size(effect)].reshape(structure.shape(effect))[place] = weights
                names.append((f"{effect}_" if number else "") + trait + suffix)
                rows.append(row)
                effects.append(effect)
                traits.append(trait)
        first += structure.size(effect)
    for name, expression in structure.model.expressions.items():
        if expression.index:
            parts = [_place(column, names, name) for column in expression.index]
            names.append(name)
            rows.append(np.array(list(expression.index.values())) @ np.array([rows[part] for part in parts]))
            effects.append(sorted((effects[part] for part in parts), key=lambda one: one not in structure.direct)[-1])
            traits.append(traits[parts[0]] if len({traits[part] for part in parts}) == 1 else "")
    columns = ["animal", *names, *nonlinear_names(structure), *(f"{name}_rel" for name in names)]
    if repeated := [name for place, name in enumerate(columns) if name in columns[:place]]:
        raise InputError(f"two published columns would be named {repeated[0]!r}; rename a trait, effect or expression")
    return Published(names, np.array(rows).reshape(len(rows), first), effects, traits)


def day_weights(expression: Expression) -> tuple[np.ndarray, np.ndarray]:
    """The times that a linear expression of one curve looks at, and the weight of each."""
    if span := expression.span:
        days = np.arange(span[0], span[1] + 1.0)
        return days, np.full(len(days), 1 / len(days) if expression.mean else 1.0)
    return np.array(expression.days), np.array([1.0, -1.0] if expression.difference else [1.0])


def term_weights(structure: Structure, effect: str, expression: Expression) -> np.ndarray:
    """What an expression makes of each term of one curve."""
    days, weights = day_weights(expression)
    return weights @ effect_values(structure, effect, days)


def curve_expressions(structure: Structure, trait: str) -> dict[str, Expression]:
    """Those that are linear in this trait's curves."""
    expressions = structure.model.expressions.items()
    return {name: one for name, one in expressions if one.is_linear and one.days and trait in (one.traits or [trait])}


def _place(column: str, names: list[str], index: str) -> int:
    if column not in names:
        cure = suggest(column, names)
        raise InputError(f"expressions.{index}.index: `{column}` is no linear column of `export` before it; {cure}")
    return names.index(column)


def _functions(structure: Structure, effect: str, trait: str) -> Iterator[tuple[str, np.ndarray]]:
    """The end of each name, with its weights (parities, terms). With nothing to express, the coefficients stand."""
    keys, parities = structure.model.effects[effect], structure.parities_of(effect)
    expressions = curve_expressions(structure, trait) if keys.is_curve else {}
    if not expressions:
        for term, unit in enumerate(np.eye(keys.terms)):
            yield from _by_parity(f"_c{term}" if keys.basis else "", unit, keys.per_parity, parities, None)
    for name, one in expressions.items():
        terms = term_weights(structure, effect, one)
        if not one.maturity:
            yield from _by_parity(f"_{name}", terms, keys.per_parity, parities, one.parity_weights)
        elif keys.per_parity:
            yield f"_{name}", np.outer([-1, *[1 / (parities - 1)] * (parities - 1)], terms)


def _by_parity(
    suffix: str, terms: np.ndarray, per_parity: bool, parities: int, shares: list[float] | None
) -> Iterator[tuple[str, np.ndarray]]:
    if per_parity:
        for parity, unit in enumerate(np.eye(parities), 1):
            yield f"{suffix}_p{parity}", np.outer(unit, terms)
    yield suffix, np.outer(shares if per_parity and shares else np.full(parities, 1 / parities), terms)
