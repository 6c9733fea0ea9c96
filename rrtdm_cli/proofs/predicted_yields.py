"""A lactation's predicted yields: the expressions of the sum of all its curves.

An effect that goes by time, such as a class of days in milk, is followed over the days. Any other is taken at its mean
over the lactation's records, so the herd's test days to come are assumed to be like those that the cow has had.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from rrtdm_cli.model.bases import effect_values
from rrtdm_cli.model.schema.expressions import Expression
from rrtdm_cli.model.structure import Structure
from rrtdm_cli.proofs.expressions import curve_expressions, day_weights
from rrtdm_cli.records.derived import doubles

Coefficients = Callable[[str, pa.Table], np.ndarray]  # an effect's, for each of these records
TimeColumns = Callable[[np.ndarray], dict[str, pa.Array]]  # the columns that follow from time alone


def predicted_yields(
    structure: Structure, records: pa.Table, lactation: np.ndarray, coefficients: Coefficients, by_time: TimeColumns
) -> Iterator[tuple[str, np.ndarray]]:
    """Columns with a row a lactation. `_own` is the share of the cow's genetic and permanent curves."""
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

    def mean_curves(effect: str) -> np.ndarray:
        totals = np.zeros((len(counts), structure.traits, model.effects[effect].terms))
        np.add.at(totals, lactation, curves(effect, records, parity))
        return totals / counts[:, None, None]

    def expressed(effect: str, days: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(lactations, traits)."""
        keys = model.effects[effect]
        terms = effect_values(structure, effect, days, np.ones((len(days), len(model.covariates)))) * weights[:, None]
        classes = {name: values for name, values in by_time(days).items() if name in (*keys.by, *keys.covariates)}
        if not classes:
            return mean_curves(effect) @ terms.sum(axis=0)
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
        return total

    done: dict[str, dict[str, np.ndarray]] = {}
    for place, trait in enumerate(model.traits):
        for name, expression in _expressions(structure, trait).items():
            if name not in done:
                done[name] = {effect: expressed(effect, *day_weights(expression)) for effect in model.test_day_effects}
            shares = {effect: values[:, place] for effect, values in done[name].items()}
            own = [shares[effect] for effect in (*structure.direct, *structure.absorbed)]
            yield f"{trait}_{name}", sum(shares.values(), np.zeros(len(counts)))
            yield f"{trait}_{name}_own", sum(own, np.zeros(len(counts)))


def _expressions(structure: Structure, trait: str) -> dict[str, Expression]:
    """The mean over the days, if the model has none."""
    first, last = structure.time_range or (0, 0)
    named = {name: one for name, one in curve_expressions(structure, trait).items() if not one.maturity}
    whole = (int(np.ceil(first)), int(np.floor(last)))
    return named or {"daily": Expression(mean=whole) if whole[0] <= whole[1] else Expression(at=(first + last) / 2)}
