"""Match a file's markers to reference ones, by name and alleles, and test the match against the frequencies."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.reader.arrow_arrays import TEXT, one_array
from rrtdm_cli.records.checks.doubts import Doubt, counted

MOST_LACKING = 0.1  # of the reference's markers; beyond it, the file needs imputing

_COMPLEMENT: dict[str | None, str | None] = {"A": "T", "T": "A", "C": "G", "G": "C"}
_ALLELES = ("allele", "other_allele")
_CLEAR = 14.0  # a log likelihood ratio that chance gives to fewer than one marker in a million
# A file may hold one family, whose alleles are no independent draws. So it counts as no more than this many.
_MOST_ALLELES = 40

Alleles = tuple[str | None, str | None]  # the counted and the other; None if no animal showed it


@dataclass(frozen=True)
class Match:
    """By marker of the reference."""

    row: np.ndarray  # in the file; -1 if its calls count as missing
    swapped: np.ndarray  # the file counts the other allele
    other_strand: np.ndarray
    ambiguous: np.ndarray  # the alleles' names would not show a change of strand
    absent: np.ndarray
    reference: pa.Table  # with the alleles that only this file names

    @staticmethod
    def with_itself(markers: pa.Table) -> "Match":
        never = np.zeros(len(markers), bool)
        return Match(np.arange(len(markers)), never, never, never, never, markers)


def notation(markers: pa.Table) -> str | None:
    """How the alleles are written, or None if they are not."""
    letters = {letter for name in _ALLELES for letter in markers[name].unique().to_pylist()} - {None}
    kinds = (("A, C, G and T", {"C", "G", "T"}), ("A and B", {"B"}), ("numbers", {"1", "2"}), ("", letters))
    return next((name for name, telling in kinds if letters & telling), None)


def match_markers(reference: pa.Table, markers: pa.Table) -> Match:
    """If either names no alleles, they are taken to count the same."""
    row = pc.index_in(reference["marker"], one_array(markers["marker"])).fill_null(-1).to_numpy().astype(np.int64)
    absent, never = row < 0, np.zeros(len(row), bool)
    if notation(reference) is None or notation(markers) is None:
        return Match(row, never, never, ~never, absent, reference)
    ours, theirs = (list(zip(*(t[name].to_pylist() for name in _ALLELES), strict=True)) for t in (reference, markers))
    swapped, other_strand, ambiguous = never.copy(), never.copy(), never.copy()
    for marker in np.flatnonzero(~absent):
        if fit := _fit(ours[marker], theirs[row[marker]]):
            ours[marker], swapped[marker], other_strand[marker], ambiguous[marker] = fit
        else:
            row[marker] = -1
    for place, name in enumerate(_ALLELES):
        alleles = pa.array([pair[place] for pair in ours], TEXT)
        reference = reference.set_column(reference.column_names.index(name), name, alleles)
    return Match(row, swapped, other_strand, ambiguous, absent, reference)


@cache
def _fit(ours: Alleles, theirs: Alleles) -> tuple[Alleles, bool, bool, bool] | None:
    """The alleles that both name together, and `swapped`, `other_strand` and `ambiguous`."""
    if ours == (None, None) or theirs == (None, None):  # a .raw does not name the allele of a marker that has one only
        return (ours, False, False, True) if ours[0] is theirs[0] is None else None
    for other_strand in (False, True):
        if other_strand and not all(allele is None or allele in _COMPLEMENT for allele in theirs):
            break
        first, second = (_COMPLEMENT.get(allele) for allele in theirs) if other_strand else theirs
        for swapped, pair in ((False, (first, second)), (True, (second, first))):
            both = ours[0] or pair[0], ours[1] or pair[1]
            if both[0] != both[1] and all(not a or not b or a == b for a, b in zip(ours, pair, strict=True)):
                whole = None not in ours or None not in theirs
                return both, swapped, other_strand, not whole or _COMPLEMENT.get(both[0]) == both[1]
    return None


def swap_evidence(reference: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """By marker, the log likelihood ratio that two sets of code counts are of opposite alleles, not of the same."""

    def alleles(codes: np.ndarray, most: int) -> np.ndarray:
        copies = codes[:, 1] + 2.0 * codes[:, [2, 0]].T
        return np.asarray(copies * most / np.maximum(copies.sum(axis=0), most))

    def pooled(copies: np.ndarray) -> np.ndarray:
        return np.asarray((copies * np.log(np.maximum(copies, 1e-9))).sum(axis=0))

    ours, theirs = alleles(reference, 10 * _MOST_ALLELES), alleles(counts, _MOST_ALLELES)
    return np.asarray(pooled(ours + theirs[::-1]) - pooled(ours + theirs))


def settle_match(
    match: Match, evidence: np.ndarray, wanted: np.ndarray, file: str, reference: str
) -> tuple[Match, list[Doubt]]:
    """Leave out the calls that cannot be trusted, or refuse the file. Only the markers of the mask `wanted` matter."""
    names = match.reference["marker"]

    def some(mask: np.ndarray) -> str:
        return f"{counted(int(mask.sum()), 'marker')}, such as {names[int(mask.argmax())]}"

    matched, absent = wanted & (match.row >= 0), wanted & match.absent
    if absent.sum() > MOST_LACKING * wanted.sum():
        raise InputError(
            f"{file}: lacks {some(absent)}, of the {wanted.sum():,} of {reference}; if it is another chip, impute it "
            "to that one first, as with FImpute or Beagle; else name the markers alike, and join files of chromosomes"
        )
    if evidence[matched].sum() > _CLEAR:
        raise InputError(
            f"{file}: its allele frequencies are the reverse of those of {reference}, most of all at "
            f"{names[int(np.where(matched, evidence, 0).argmax())]}, so the alleles are swapped; count the same in both"
        )
    reverse, turned = matched & (evidence > _CLEAR), matched & match.other_strand
    unsure = matched & match.ambiguous & ~turned & ~reverse & (evidence > -_CLEAR) & turned.any()
    losses = {
        "is without {}": absent,
        "has other alleles, or names none, at {}": wanted & ~matched & ~absent,
        "has the reverse frequency, as from swapped alleles or strands, at {}": reverse & match.ambiguous,
        "does not show its strand at {}": unsure,
    }
    told = [fault.format(some(mask)) for fault, mask in losses.items() if mask.any()]
    lost = np.logical_or.reduce(list(losses.values()))
    if lost.sum() > MOST_LACKING * wanted.sum():
        raise InputError(f"{file}: beside {reference}, it {'; it '.join(told)}; export both with the same alleles")
    doubts = [Doubt(f"{file}: beside {reference}, it {fault}; its calls there count as missing") for fault in told]
    if turned.any():
        doubts.append(Doubt(f"{file}: is on the other strand than {reference} at {some(turned)}; they are turned"))
    if (kept := reverse & ~match.ambiguous).any():
        doubts.append(
            Doubt(
                f"{file}: has the reverse frequency of {reference} at {some(kept)}; the calls are used as their "
                "alleles are named, so check that those are not swapped, and that the breed is the same"
            )
        )
    return replace(match, row=np.where(lost, -1, match.row)), doubts
