"""The published values, as linear functions of an animal's genetic coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.bases import effect_values
from rrtdm_cli.model.schema.models import Expression
from rrtdm_cli.model.structure import Structure


@dataclass(frozen=True)
class Published:
    names: list[str]
    weights: np.ndarray  # (names, coefficients): those of one genetic effect after another's
    effects: list[str]  # the effect behind each name
    traits: list[str]  # and its trait


def published_values(structure: Structure) -> Published:
    names, rows, effects, traits = [], [], [], []
    first = 0
    for number, effect in enumerate(structure.genetic):
        for place, trait in enumerate(structure.model.traits):
            for suffix, weights in _functions(structure, effect):
                row = np.zeros(structure.size(*structure.genetic))
                row[first : first + structure.size(effect)].reshape(structure.shape(effect))[place] = weights
                names.append((f"{effect}_" if number else "") + trait + suffix)
                rows.append(row)
                effects.append(effect)
                traits.append(trait)
        first += structure.size(effect)
    columns = ["animal", *names, *(f"{name}_rel" for name in names)]
    if repeated := [name for place, name in enumerate(columns) if name in columns[:place]]:
        raise InputError(f"two published columns would be named {repeated[0]!r}; rename a trait, effect or expression")
    return Published(names, np.array(rows).reshape(len(rows), first), effects, traits)


def term_weights(structure: Structure, effect: str, expression: Expression) -> np.ndarray:
    """What an expression makes of each term of one curve."""
    if days := expression.sum or expression.mean:
        values = effect_values(structure, effect, np.arange(days[0], days[1] + 1))
        return values.sum(axis=0) if expression.sum else values.mean(axis=0)
    values = effect_values(structure, effect, np.array(expression.days))
    return values[0] - values[1] if expression.difference else values[0]


def _functions(structure: Structure, effect: str) -> Iterator[tuple[str, np.ndarray]]:
    """The end of each name, with its weights (parities, terms). With nothing to express, the coefficients stand."""
    keys, parities = structure.model.effects[effect], structure.parities_of(effect)
    functions: list[tuple[str, np.ndarray, list[float] | None]]
    if keys.is_curve and structure.model.expressions:
        expressions = structure.model.expressions.items()
        functions = [
            (f"_{name}", term_weights(structure, effect, one), one.parity_weights) for name, one in expressions
        ]
    else:
        functions = [(f"_c{term}" if keys.basis else "", unit, None) for term, unit in enumerate(np.eye(keys.terms))]
    for suffix, terms, shares in functions:
        if keys.per_parity:
            for parity, unit in enumerate(np.eye(parities), 1):
                yield f"{suffix}_p{parity}", np.outer(unit, terms)
        yield suffix, np.outer(shares if keys.per_parity and shares else np.full(parities, 1 / parities), terms)
