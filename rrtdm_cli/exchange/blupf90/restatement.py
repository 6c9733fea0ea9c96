"""Restate a BLUPF90 model as one of ours, with the same equations.

Its effects that share their levels become one effect with covariates. Where the traits have unlike columns, there is
one such effect for each set of traits that are alike.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.exchange.blupf90.data_files import Data
from rrtdm_cli.exchange.blupf90.keywords import DAM, Parameters, RandomGroup
from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import TEXT, flags

_NO_ANIMAL = "no_animal"

Coefficient = tuple[int, int]  # a BLUPF90 effect and a trait, both from 0
Values = dict[str, dict[Coefficient, float]]


@dataclass(frozen=True)
class Names:
    """What BLUPF90's files have no place for."""

    model: str = "blupf90"
    traits: list[str] = field(default_factory=list)
    effects: dict[int, str] = field(default_factory=dict)  # by BLUPF90 effect, from 0
    values: Values = field(default_factory=dict)
    base: int | tuple[int, int] | None = None


class Restatement:
    """`model` holds the keys, `records` the columns, and `coefficients` each effect's in the order of its table."""

    def __init__(self, parameters: Parameters, data: Data, names: Names) -> None:
        self._parameters, self._data, self._names = parameters, data, names
        traits = len(parameters.observations)
        self._traits = names.traits or [f"trait_{trait + 1}" for trait in range(traits)]
        self._row = np.flatnonzero(data.observed.any(axis=1))
        self.records: dict[str, Any] = {"record": data.lines[self._row]}
        self.model: dict[str, Any] = {"traits": [], "effects": {}, "covariances": {}}
        self.coefficients: dict[str, list[Coefficient]] = {}

        genetic = [group for group in parameters.groups if group.genetic]
        self._animal = parameters.terms[genetic[0].terms[0]].level[0] if genetic else None
        if not genetic:
            self.records["animal"] = pa.array(self.records["record"]).cast(TEXT)
        random = {term for group in parameters.groups for term in group.terms}
        fixed = self._all_of([term for term in range(len(parameters.terms)) if term not in random])
        for coefficients in self._as_effects([one for one in fixed if parameters.terms[one[0]].present[one[1]]]):
            self._add_effect("fixed", coefficients, as_ids=False)
        for group in parameters.groups:
            self._add_group(group)
        self._add_observations()
        if names.base is not None:
            self.model["base"] = {"birth_year": names.base}

    @property
    def allowed(self) -> dict[str, Any]:
        """What the restatement itself has put in the records, and their checks would doubt."""
        has_nobody = "animal" in self.records and pc.any(pc.equal(self.records["animal"], _NO_ANIMAL)).as_py()
        return {"values": {"animal": [_NO_ANIMAL]}} if has_nobody else {}

    def main_value(self) -> str | None:
        named = [name for name in self.model.get("expressions", ()) if not re.search(r"_p\d+$", name)]
        return named[0] if named and next(iter(self._wanted_values())) in self.model["expressions"] else None

    def _all_of(self, terms: list[int]) -> list[Coefficient]:
        return [(term, trait) for term in terms for trait in range(len(self._traits))]

    def _as_effects(self, coefficients: list[Coefficient]) -> list[list[Coefficient]]:
        """Each has one column of levels, and the traits with the same terms and covariables on it."""
        terms, curves = self._parameters.terms, dict[tuple[int, int], list[int]]()
        for term, trait in coefficients:
            curves.setdefault((terms[term].level[trait], trait), []).append(term)
        effects: dict[tuple[Any, ...], list[Coefficient]] = {}
        for (level, trait), own in curves.items():
            columns = ((term, terms[term].present[trait], terms[term].covariable[trait]) for term in own)
            effects.setdefault((level, *columns), []).extend((term, trait) for term in own)
        return [sorted(own, key=lambda one: one[1]) for own in effects.values()]

    def _add_group(self, group: RandomGroup) -> None:
        terms, variances = self._parameters.terms, np.diag(group.covariance)
        place = {one: group.terms.index(one[0]) * len(self._traits) + one[1] for one in self._all_of(group.terms)}
        for term, trait in place:
            if terms[term].present[trait] and not (variances[place[term, trait]] and terms[term].level[trait]):
                raise InputError(
                    f"{group.place}: effect {term + 1} has no variance or no levels for trait {trait + 1}, which "
                    "cannot be carried over; give it both, or set that trait's column to 0"
                )
        sets = self._as_effects([one for one in place if variances[place[one]] and any(terms[one[0]].present)])
        as_ids = all(terms[term].level[trait] in self._data.animals for own in sets for term, trait in own)
        names = [self._add_effect("genetic" if group.genetic else "random", own, as_ids) for own in sets]
        order = [place[one] for own in sets for one in own]
        if names:
            self.model["covariances"]["+".join(names)] = group.covariance[np.ix_(order, order)].tolist()

    def _add_effect(self, kind: str, coefficients: list[Coefficient], as_ids: bool) -> str:
        (first, trait), terms, effects = coefficients[0], self._parameters.terms, self.model["effects"]
        keys: dict[str, Any] = {"type": kind}
        applies = np.ones(len(self._row), bool)
        if level := terms[first].level[trait]:
            keys["by"], applies = self._level_column(level, as_ids, kind == "fixed")
            if applies[self._data.observed[self._row][:, _traits_of(coefficients)].any(axis=1)].all():
                applies = np.ones_like(applies)
        own = [one for one in coefficients if one[1] == trait]
        if len(own) > 1 or not applies.all() or terms[first].covariable[trait] or not terms[first].present[trait]:
            columns: list[str] = []
            for one in own:
                columns.append(self._covariate(one, None if applies.all() else keys["by"], applies, columns))
            keys["basis"] = {"type": "columns", "columns": columns}
        is_own = keys.get("by") == "animal"
        usual = {"genetic": ["genetic", *["maternal"] * (not is_own)], "random": ["permanent"] * is_own}
        numbered = [f"effect_{first + 1}", f"effect_{first + 1}_trait_{trait + 1}"]
        name = next(
            n for n in (self._names.effects.get(first), *usual.get(kind, []), *numbered) if n and n not in effects
        )
        effects[name], self.coefficients[name] = keys, coefficients
        return name

    def _level_column(self, level: int, as_ids: bool, fixed: bool) -> tuple[str, np.ndarray]:
        """Its name, and the rows that the effect applies to. Where a cell may not be empty, a covariate of 0 does."""
        is_animal = as_ids and level == self._animal
        stem = "animal" if as_ids else "fixed" if fixed else "level"
        name = "animal" if is_animal else f"{stem}_{'dam' if level == DAM else level}"
        cells = (self._data.animals if as_ids else self._data.levels)[level].take(self._row)
        if not is_animal and not fixed:
            self.records[name] = cells
            return name, np.ones(len(cells), bool)
        self.records[name] = cells.fill_null(_NO_ANIMAL if is_animal else pa.scalar(1).cast(cells.type))
        return name, flags(cells.is_valid())

    def _covariate(self, coefficient: Coefficient, by: str | None, applies: np.ndarray, taken: list[str]) -> str:
        term, trait = self._parameters.terms[coefficient[0]], coefficient[1]
        column, present = term.covariable[trait], term.present[trait]
        name = (f"column_{column}" if column else "one" if present else "zero") + (f"_with_{by}" if by else "")
        name += f"_{len(taken)}" if name in taken else ""
        values = self._data.numbers[column][self._row] if column else float(present)
        self.records[name] = values * applies + 0.0
        return name

    def _add_observations(self) -> None:
        data, traits = self._data, self._traits
        if set(traits) & {*self.records, "weight"} or self._would_mislead(traits):
            traits = [f"observed_{trait + 1}" for trait in range(len(traits))]
        for name, column, observed in zip(traits, self._parameters.observations, data.observed.T, strict=True):
            self.records[name] = pa.array(data.numbers[column][self._row], mask=~observed[self._row])
        for name, keys in self.model["effects"].items():
            if len(own := _traits_of(self.coefficients[name])) < len(traits):
                keys["traits"] = [traits[trait] for trait in own]
        self.model |= {"traits": traits, "residual": self._parameters.residual.tolist()}
        if np.any((weights := data.weights[self._row]) != 1):
            self.records["weight"], self.model["weights"] = weights, dict.fromkeys(traits, "weight")
        self._add_expressions(dict(self._published(traits)))

    def _genetic_effects(self) -> Iterator[tuple[str, str]]:
        """Each with the start of its published columns."""
        names = [name for name, keys in self.model["effects"].items() if keys["type"] == "genetic"]
        return ((name, f"{name}_" if number else "") for number, name in enumerate(names))

    def _published(self, traits: list[str]) -> Iterator[tuple[Coefficient, str]]:
        """The column of `export` that each genetic coefficient has of itself."""
        for name, start in self._genetic_effects():
            basis = self.model["effects"][name].get("basis")
            ends = [f"_c{term}" for term in range(len(basis["columns"]))] if basis else [""]
            columns = (start + traits[trait] + end for trait in _traits_of(self.coefficients[name]) for end in ends)
            yield from zip(self.coefficients[name], columns, strict=True)

    def _wanted_values(self) -> Values:
        """A trait's first effect of the animal itself goes by the trait's name alone."""
        values, named = Values(), set[int]()
        for name, start in self._genetic_effects():
            terms = list(dict.fromkeys(term for term, _ in self.coefficients[name]))
            plain = (
                set(_traits_of(self.coefficients[name])) - named
                if self.model["effects"][name]["by"] == "animal"
                else set()
            )
            named |= plain
            for term, trait in self.coefficients[name]:
                end = f"_c{terms.index(term)}" if len(terms) > 1 else ""
                values[("" if trait in plain else start) + self._traits[trait] + end] = {(term, trait): 1.0}
        return self._names.values or values

    def _would_mislead(self, traits: list[str]) -> bool:
        """Whether a coefficient's column would have the name of another published value."""
        wanted = self._wanted_values()
        return any(wanted.get(column, {one: 1.0}) != {one: 1.0} for one, column in self._published(traits))

    def _add_expressions(self, columns: dict[Coefficient, str]) -> None:
        expressions = {}
        for name, weights in self._wanted_values().items():
            if name in columns.values():
                continue
            if weights and set(weights) <= set(columns) and re.fullmatch(r"\w([\w .-]{0,62}[\w-])?", name):
                expressions[name] = {"index": {columns[one]: weight for one, weight in weights.items()}}
            else:
                log.warning("the value %s is not published, as it does not fit the imported model", name)
        if expressions:
            self.model["expressions"] = expressions


def _traits_of(coefficients: list[Coefficient]) -> list[int]:
    return sorted({trait for _, trait in coefficients})
