"""A lactation's predicted yields: the expressions of the sum of all its curves.

An effect that goes by time, such as a class of days in milk, is followed over the days. Any other is taken at its mean
over the lactation's records, so the herd's test days to come are assumed to be like those that the cow has had.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import pyarrow as pa

from rrtdm_cli.model.bases import effect_values
from rrtdm_cli.model.schema.expressions import Expression
from rrtdm_cli.model.schema.models import Model
from rrtdm_cli.model.structure import Structure
from rrtdm_cli.proofs.expressions import curve_expressions, day_weights
from rrtdm_cli.records.derived import doubles

Coefficients = Callable[[str, pa.Table], np.ndarray]  # an effect's, for each of these records
TimeColumns = Callable[[np.ndarray], dict[str, pa.Array]]  # the columns that follow from time alone


def usable_records(model: Model, records: pa.Table) -> np.ndarray:
    """Those with a trait, and with every fixed class and covariate of that trait."""
    return np.any([_filled(records, (trait, *_needed_by(model, trait))) for trait in model.traits], axis=0)


def _needed_by(model: Model, trait: str) -> tuple[str, ...]:
    return tuple(column for column, traits in model.needed_columns.items() if trait in traits)


def _filled(records: pa.Table, columns: tuple[str, ...]) -> np.ndarray:
    return np.all([np.ones(len(records), bool), *(np.asarray(records[name].is_valid()) for name in columns)], axis=0)


def yield_names(structure: Structure) -> list[str]:
    """`_own` is the share of the cow's genetic and permanent curves."""
    pairs = ((trait, name) for trait in structure.model.traits for name in yield_expressions(structure, trait))
    return [f"{trait}_{name}{end}" for trait, name in pairs for end in ("", "_own")]


def yield_traits(structure: Structure) -> np.ndarray:
    """The trait of each of `yield_names`."""
    counts = [2 * len(yield_expressions(structure, trait)) for trait in structure.model.traits]
    return np.repeat(np.arange(structure.traits), counts)


def yield_shares(
    structure: Structure, records: pa.Table, lactation: np.ndarray, coefficients: Coefficients, by_time: TimeColumns
) -> tuple[np.ndarray, np.ndarray]:
    """(2, `yield_names`, lactations), which add up to the yields; and the records behind them, (lactations, traits).

    The first share is a mean over the records. The second, of the effects that go by time, follows from the last.
    A lactation's records come in the order of time. A trait uses those that have its classes and covariates, and is
    NaN without any.
    """
    model, lactations, trait_of = structure.model, lactation.max() + 1, yield_traits(structure)
    shares, counts = np.full((2, len(trait_of), lactations), np.nan), np.zeros((lactations, structure.traits), np.int32)
    needs = [_needed_by(model, trait) for trait in model.traits]
    for columns in dict.fromkeys(needs):
        places, filled = [place for place, own in enumerate(needs) if own == columns], _filled(records, columns)
        tests = np.bincount(lactation[filled], minlength=lactations)
        counts[:, places] = tests[:, None]
        if filled.any():
            rows, number = records if filled.all() else records.filter(filled), np.cumsum(tests > 0) - 1
            found = _shares(structure, places, rows, number[lactation[filled]], coefficients, by_time)
            shares[np.ix_(np.ones(2, bool), np.isin(trait_of, places), tests > 0)] = found
    return shares, counts


def _shares(
    structure: Structure,
    traits: list[int],
    records: pa.Table,
    lactation: np.ndarray,
    coefficients: Coefficients,
    by_time: TimeColumns,
) -> np.ndarray:
    model, counts = structure.model, np.bincount(lactation)
    last = np.zeros(len(counts), np.int64)
    np.maximum.at(last, lactation, np.arange(len(lactation)))
    parity = np.asarray(records["parity"]) - 1 if structure.parities > 1 else np.zeros(len(records), int)

    def curves(effect: str, rows: pa.Table, of_rows: np.ndarray) -> np.ndarray:
        """(rows, traits, terms), times the covariates if it has any."""
        values = coefficients(effect, rows).reshape(len(rows), *structure.shape(effect))
        values = values[np.arange(len(rows)), :, np.minimum(of_rows, values.shape[2] - 1)]
        for term, column in enumerate(model.effects[effect].covariates):
            values[:, :, term] *= doubles(rows[column].combine_chunks())[:, None]
        return values

    @cache
    def mean_curves(effect: str) -> np.ndarray:
        keys, own = model.effects[effect], (*structure.direct, *structure.absorbed)
        if effect in own and not keys.covariates:  # the same in all her records
            return curves(effect, records.select(keys.by).take(last), parity[last])
        values = curves(effect, records, parity).reshape(len(records), -1)
        totals = np.column_stack([np.bincount(lactation, column) for column in values.T])
        return (totals / counts[:, None]).reshape(len(counts), structure.traits, -1)

    def expressed(effect: str, days: np.ndarray, weights: np.ndarray) -> tuple[int, np.ndarray]:
        """Its share, and (lactations, traits)."""
        keys = model.effects[effect]
        terms = effect_values(structure, effect, days, np.ones((len(days), len(model.covariates)))) * weights[:, None]
        classes = {name: values for name, values in by_time(days).items() if name in (*keys.by, *keys.covariates)}
        if not classes:
            return 0, mean_curves(effect) @ terms.sum(axis=0)
        codes = np.column_stack(
            [values.dictionary_encode(null_encoding="encode").indices for values in classes.values()]
        )
        _, first_days, class_of_day = np.unique(codes, axis=0, return_index=True, return_inverse=True)
        class_of_day = class_of_day.ravel()  # numpy 2.0.0 keeps the axes
        total, rows = np.zeros((len(counts), structure.traits)), records.take(last)
        for number, day in enumerate(first_days):
            for name, values in classes.items():
                rows = rows.set_column(rows.column_names.index(name), name, pa.repeat(values[day], len(rows)))
            total += curves(effect, rows, parity[last]) @ terms[class_of_day.ravel() == number].sum(axis=0)
        return 1, total

    done: dict[str, dict[str, tuple[int, np.ndarray]]] = {}
    names = {model.traits[place] for place in traits}
    effects = [effect for effect in model.test_day_effects if names.intersection(model.traits_of(effect))]
    shares, row = np.zeros((2, np.isin(yield_traits(structure), traits).sum(), len(counts))), 0
    for place in traits:
        for name, expression in yield_expressions(structure, model.traits[place]).items():
            if name not in done:
                done[name] = {effect: expressed(effect, *day_weights(expression)) for effect in effects}
            for effect, (share, values) in done[name].items():
                shares[share, row : row + 1 + (effect in (*structure.direct, *structure.absorbed))] += values[:, place]
            row += 2
    return shares


def yield_expressions(structure: Structure, trait: str) -> dict[str, Expression]:
    """The mean over the days, if the model has none."""
    first, last = structure.time_range or (0, 0)
    named = {name: one for name, one in curve_expressions(structure, trait).items() if not one.maturity}
    whole = (int(np.ceil(first)), int(np.floor(last)))
    return named or {"daily": Expression(mean=whole) if whole[0] <= whole[1] else Expression(at=(first + last) / 2)}
