"""Spell a model as BLUPF90 does: one effect for each coefficient, one residual matrix and one weight a record."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rrtdm_cli.equations.design import Design
from rrtdm_cli.equations.packed import Packed
from rrtdm_cli.errors import InputError
from rrtdm_cli.model.bases import effect_values
from rrtdm_cli.model.covariances import Covariances
from rrtdm_cli.model.schema.models import Model
from rrtdm_cli.model.structure import Structure

PARAMETERS, DATA, PEDIGREE, NAMES = "blupf90.par", "data.txt", "pedigree.txt", "names.yaml"
NAMES_COMMENT = f"# rrtdm keeps the names of the traits and of the published values in {NAMES}"


@dataclass(frozen=True)
class Term:
    """One line under EFFECTS."""

    effect: str
    parity: int
    term: int
    levels: int
    level_column: int  # from 1
    covariable_column: int | None


@dataclass(frozen=True)
class Spelling:
    """The data file has the traits, the weight, the levels of `level_effects`, and the covariables."""

    terms: list[Term]
    level_effects: list[str | None]  # None for the recorded animal
    covariables: list[np.ndarray]  # each (parities, points)


def spell(structure: Structure, design: Design, records: Packed) -> Spelling:
    model = structure.model
    effects = [*model.effects_of("fixed"), *(name for names in model.correlated.values() for name in names)]
    level_effects = [None, *(name for name in effects if name in structure.shared)]
    first_level = structure.traits + 2
    covariables: dict[bytes, tuple[int, np.ndarray]] = {}
    terms = []
    for name in effects:
        shared = name in structure.shared
        levels = design.block_of(name).levels if shared else design.genetic.levels
        values = effect_values(structure, name, records.point_time, records.point_covariates)
        _, parities, size = structure.shape(name)
        for parity, term in np.ndindex(parities, size):
            applies = np.arange(structure.parities) == parity if parities > 1 else np.ones(structure.parities)
            table, column = np.outer(applies, values[:, term]) + 0.0, None
            if model.effects[name].basis or parities > 1:
                number = first_level + len(level_effects) + len(covariables)
                column = covariables.setdefault(table.tobytes(), (number, table))[0]
            level_column = first_level + level_effects.index(name if shared else None)
            terms.append(Term(name, parity, term, levels, level_column, column))
    return Spelling(terms, level_effects, [table for _, table in covariables.values()])


def class_weights(residual: np.ndarray, design: Design, records: Packed, where: str) -> np.ndarray:
    """What each residual class divides the one matrix `residual` by."""
    present = records.class_weights > 0
    pairs = present[:, :, None] & present[:, None, :]
    precision = np.linalg.inv(np.where(pairs, residual, np.eye(len(residual)))) * pairs
    weights = np.einsum("ctt->c", design.precision) / np.einsum("ctt->c", precision)
    scale = np.sqrt(np.einsum("ctt,css->cts", design.precision, design.precision))
    if np.any(np.abs(precision * weights[:, None, None] - design.precision) > 1e-9 * scale):
        raise InputError(
            f"{where}: BLUPF90 has one residual matrix and one weight a record, but here `residual`, `weights` or "
            "`lactation_records` treat the traits unlike; make the matrices proportional, or export a model a trait"
        )
    return weights


def parameter_lines(
    structure: Structure, covariances: Covariances, terms: list[Term], pedigree_type: str, missing: int
) -> Iterator[str]:
    traits = structure.traits
    yield from (NAMES_COMMENT, "DATAFILE", DATA, "NUMBER_OF_TRAITS", str(traits), "NUMBER_OF_EFFECTS", str(len(terms)))
    yield from ("OBSERVATION(S)", " ".join(str(trait + 1) for trait in range(traits)), "WEIGHT(S)", str(traits + 1))
    yield "EFFECTS:"
    for term in terms:
        level = _by_trait(structure.model, term.effect, term.level_column)
        if term.covariable_column is None:
            yield f"{level} {term.levels} cross"
        else:
            yield f"{_by_trait(structure.model, term.effect, term.covariable_column)} {term.levels} cov{level}"
    yield from ("RANDOM_RESIDUAL VALUES", *_rows(covariances.residual[0, 0]))
    for key, names in structure.model.correlated.items():
        numbers = [str(number) for number, term in enumerate(terms, 1) if term.effect in names]
        genetic = names[0] in structure.genetic
        yield from ("RANDOM_GROUP", " ".join(numbers), "RANDOM_TYPE", pedigree_type if genetic else "diagonal")
        factor = structure.padded(names, covariances.factors[key], axis=0)[trait_fastest(structure, names)]
        yield from ("FILE", PEDIGREE if genetic else "", "(CO)VARIANCES")
        yield from _rows(factor @ factor.T)
    yield f"OPTION missing {missing}"


def _by_trait(model: Model, effect: str, column: int) -> str:
    """A trait that lacks the effect has the column 0, and zeros in the covariance matrix."""
    return "".join(f" {column if trait in model.traits_of(effect) else 0}" for trait in model.traits)


def trait_fastest(structure: Structure, effects: tuple[str, ...]) -> np.ndarray:
    """Our coefficients in BLUPF90's order."""
    starts = np.cumsum([0, *map(structure.size, effects)])
    places = (np.arange(structure.size(name)).reshape(structure.traits, -1).T.ravel() for name in effects)
    return np.concatenate([start + own for start, own in zip(starts, places, strict=False)])


def _rows(matrix: np.ndarray) -> list[str]:
    return [" ".join(f"{value:.13g}" for value in row) for row in (matrix + matrix.T) / 2]
