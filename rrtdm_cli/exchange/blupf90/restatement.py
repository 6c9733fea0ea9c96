"""Restate a BLUPF90 model as one of ours, with the same equations.

Its effects that share their levels become one effect with covariates. Where the traits have unlike effects, the
model is stacked: each observation gets a row of its own, covariates pick out the traits, and a random effect of the
record carries the residual covariances.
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
from rrtdm_cli.exchange.blupf90.keywords import Parameters, RandomGroup
from rrtdm_cli.progress import log
from rrtdm_cli.reader.arrow_arrays import TEXT, flags

_STACKED_TRAIT = "observation"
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
        self._stacked = any(
            len({*zip(term.present, term.level, term.covariable, strict=True)}) > 1 for term in parameters.terms
        )
        self._row, self._trait = np.nonzero(
            data.observed if self._stacked else data.observed.any(axis=1, keepdims=True)
        )
        self.records: dict[str, Any] = {"record": data.lines[self._row]}
        self.model: dict[str, Any] = {"traits": [], "effects": {}, "covariances": {}}
        self.coefficients: dict[str, list[Coefficient]] = {}

        genetic = [group for group in parameters.groups if group.genetic]
        self._animal = parameters.terms[genetic[0].terms[0]].level if genetic else None
        if not genetic:
            self.records["animal"] = pa.array(self.records["record"]).cast(TEXT)
        random = {term for group in parameters.groups for term in group.terms}
        for terms in self._by_level([term for term in range(len(parameters.terms)) if term not in random]):
            if coefficients := [one for one in self._all_of(terms) if parameters.terms[one[0]].present[one[1]]]:
                self._add_effect("fixed", coefficients, as_ids=False)
        for group in parameters.groups:
            self._add_group(group)
        self._add_observations()
        if names.base is not None:
            self.model["base"] = {"birth_year": names.base}

    @property
    def allowed(self) -> dict[str, Any]:
        """What the restatement itself has put in the records, and their checks would doubt."""
        allowed: dict[str, Any] = {"outliers": [_STACKED_TRAIT]} if self._stacked else {}
        has_nobody = "animal" in self.records and pc.any(pc.equal(self.records["animal"], _NO_ANIMAL)).as_py()
        return allowed | ({"values": {"animal": [_NO_ANIMAL]}} if has_nobody else {})

    def main_value(self) -> str | None:
        named = [name for name in self.model.get("expressions", ()) if not re.search(r"_p\d+$", name)]
        return named[0] if named and next(iter(self._wanted_values())) in self.model["expressions"] else None

    def _by_level(self, terms: list[int]) -> list[list[int]]:
        sets: dict[tuple[int, ...], list[int]] = {}
        for term in terms:
            sets.setdefault(self._parameters.terms[term].level, []).append(term)
        return list(sets.values())

    def _all_of(self, terms: list[int]) -> list[Coefficient]:
        return [(term, trait) for trait in range(len(self._traits)) for term in terms]

    def _add_group(self, group: RandomGroup) -> None:
        terms, variances = self._parameters.terms, np.diag(group.covariance)
        place = {one: group.terms.index(one[0]) * len(self._traits) + one[1] for one in self._all_of(group.terms)}
        for term, trait in place:
            if terms[term].present[trait] and not (variances[place[term, trait]] and terms[term].level[trait]):
                raise InputError(
                    f"{group.place}: effect {term + 1} has no variance or no levels for trait {trait + 1}, which "
                    "cannot be carried over; give it both, or set that trait's column to 0"
                )
        sets = [[one for one in self._all_of(own) if variances[place[one]]] for own in self._by_level(group.terms)]
        sets = [own for own in sets if any(terms[term].present[trait] for term, trait in own)]
        as_ids = all(column in self._data.animals for own in sets for column in terms[own[0][0]].level)
        names = [self._add_effect("genetic" if group.genetic else "random", own, as_ids) for own in sets]
        order = [place[one] for own in sets for one in own]
        if names:
            self.model["covariances"]["+".join(names)] = group.covariance[np.ix_(order, order)].tolist()

    def _add_effect(self, kind: str, coefficients: list[Coefficient], as_ids: bool) -> str:
        first, effects = coefficients[0][0], self.model["effects"]
        level = self._parameters.terms[first].level
        keys: dict[str, Any] = {"type": kind}
        applies = np.ones(len(self._row), bool)
        if any(level):
            keys["by"], applies = self._level_column(level, as_ids, kind == "fixed")
        own = coefficients if self._stacked else [one for one in coefficients if one[1] == 0]
        if self._stacked or len(own) > 1 or not applies.all() or any(self._parameters.terms[first].covariable):
            columns: list[str] = []
            for one in own:
                columns.append(self._covariate(one, None if applies.all() else keys["by"], applies, columns))
            keys["basis"] = {"type": "columns", "columns": columns}
        usual = {"genetic": ["genetic", "maternal"], "random": ["permanent"] * (keys.get("by") == "animal")}
        choices = [self._names.effects.get(first), *usual.get(kind, []), f"effect_{first + 1}"]
        name = next(name for name in choices if name and name not in effects)
        effects[name], self.coefficients[name] = keys, coefficients
        return name

    def _level_column(self, level: tuple[int, ...], as_ids: bool, fixed: bool) -> tuple[str, np.ndarray]:
        """Its name, and the rows that the effect applies to. Where a cell may not be empty, a covariate of 0 does."""
        is_animal = as_ids and level == self._animal
        stem = "animal" if as_ids else "fixed" if fixed else "level"
        name = "animal" if is_animal else "_".join([stem, *map(str, dict.fromkeys(level))]).replace("-1", "dam")
        name = "_".join([stem, *map(str, level)]) if len(set(level)) > 1 and not is_animal else name
        source = self._data.animals if as_ids else self._data.levels
        count = len(self._data.lines)
        whole = pa.repeat(pa.scalar(1).cast(source[max(level, key=abs)].type), count)
        by_trait = [source[column] if column else whole for column in (level if self._stacked else level[:1])]
        cells = pa.concat_arrays(by_trait).take(self._trait * count + self._row)
        if not is_animal and not fixed:
            self.records[name] = cells
            return name, np.ones(len(cells), bool)
        self.records[name] = cells.fill_null(_NO_ANIMAL if is_animal else pa.scalar(1).cast(cells.type))
        return name, flags(cells.is_valid())

    def _covariate(self, coefficient: Coefficient, by: str | None, applies: np.ndarray, taken: list[str]) -> str:
        term, trait = self._parameters.terms[coefficient[0]], coefficient[1]
        column, present = term.covariable[trait], term.present[trait]
        parts = [f"column_{column}" if column else "one" if present else "zero"]
        parts += [f"of_trait_{trait + 1}"] * self._stacked + [f"with_{by}"] * bool(by)
        name = "_".join(parts) + (f"_{len(taken)}" if "_".join(parts) in taken else "")
        values = self._data.numbers[column][self._row] if column else float(present)
        self.records[name] = values * (applies & (self._trait == trait)) + 0.0
        return name

    def _add_observations(self) -> None:
        data, residual = self._data, self._parameters.residual
        values = np.column_stack([data.numbers[column] for column in self._parameters.observations])
        weights = data.weights[self._row]
        if self._stacked:
            traits, scale = [_STACKED_TRAIT], np.sqrt(np.diag(residual))
            self.records[_STACKED_TRAIT], independent = values[self._row, self._trait], np.diag(residual)
            if np.any(residual != np.diag(independent)):
                independent = independent * np.linalg.eigvalsh(residual / np.outer(scale, scale))[0] / 2
                self._add_record_effect(residual - np.diag(independent), weights)
            weights, residual = weights / independent[self._trait], np.eye(1)
        else:
            traits = self._traits
            if set(traits) & {*self.records, "weight"} or self._would_mislead(traits):
                traits = [f"observed_{trait + 1}" for trait in range(len(traits))]
            for place, name in enumerate(traits):
                self.records[name] = pa.array(values[self._row, place], mask=~data.observed[self._row, place])
        self.model |= {"traits": traits, "residual": residual.tolist()}
        if np.any(weights != 1):
            self.records["weight"], self.model["weights"] = weights, dict.fromkeys(traits, "weight")
        self._add_expressions(dict(self._published(traits)))

    def _add_record_effect(self, covariance: np.ndarray, weights: np.ndarray) -> None:
        columns = [f"residual_of_trait_{trait + 1}" for trait in range(len(covariance))]
        self.records |= {name: (self._trait == trait) / np.sqrt(weights) for trait, name in enumerate(columns)}
        basis = {"type": "columns", "columns": columns}
        self.model["effects"]["shared_residual"] = {"type": "random", "by": "record", "basis": basis}
        self.model["covariances"]["shared_residual"] = covariance.tolist()

    def _genetic_effects(self) -> Iterator[tuple[str, str]]:
        """Each with the start of its published columns."""
        names = [name for name, keys in self.model["effects"].items() if keys["type"] == "genetic"]
        return ((name, f"{name}_" if number else "") for number, name in enumerate(names))

    def _published(self, traits: list[str]) -> Iterator[tuple[Coefficient, str]]:
        """The column of `export` that each genetic coefficient has of itself."""
        for name, start in self._genetic_effects():
            basis = self.model["effects"][name].get("basis")
            ends = [f"_c{term}" for term in range(len(basis["columns"]))] if basis else [""]
            yield from zip(self.coefficients[name], (start + t + end for t in traits for end in ends), strict=True)

    def _wanted_values(self) -> Values:
        values: Values = {}
        for name, start in self._genetic_effects():
            terms = list(dict.fromkeys(term for term, _ in self.coefficients[name]))
            for term, trait in self.coefficients[name]:
                end = f"_c{terms.index(term)}" if len(terms) > 1 else ""
                values[start + self._traits[trait] + end] = {(term, trait): 1.0}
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
