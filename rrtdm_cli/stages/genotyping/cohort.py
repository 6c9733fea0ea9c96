"""Read files of genotypes as one set of samples, at the markers and alleles of a reference."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.genomics.checks.alleles import Match, match_markers, notation, settle_match, swap_evidence
from rrtdm_cli.genomics.checks.call_counts import code_counts, slab_of_rows
from rrtdm_cli.progress import log
from rrtdm_cli.reader.genotypes.chip_file import ChipFile
from rrtdm_cli.reader.genotypes.formats import reader_of
from rrtdm_cli.reader.genotypes.marker_maps import read_map, with_map
from rrtdm_cli.records.checks.doubts import Doubt, counted, settle


@dataclass(frozen=True)
class Reference:
    name: str  # for messages
    markers: pa.Table  # with `marker`, `allele` and `other_allele`
    wanted: np.ndarray  # a mask of those that matter
    counts: np.ndarray  # (markers, 4): the animals with each code


@dataclass(frozen=True)
class Cohort:
    """The samples of the files, one file after another."""

    chips: Sequence[ChipFile]
    matches: Sequence[Match]

    @property
    def samples(self) -> int:
        return sum(len(chip.ids) for chip in self.chips)

    @property
    def ids(self) -> pa.Array:
        return pa.concat_arrays([chip.ids for chip in self.chips])

    def file_of(self, sample: int) -> Path:
        ends = np.cumsum([len(chip.ids) for chip in self.chips])
        return self.chips[int(np.searchsorted(ends, sample, "right"))].path

    def slab(self, markers: np.ndarray) -> np.ndarray:
        slabs = [
            slab_of_rows(chip.calls.take(match.row[markers]), match.swapped[markers], len(chip.ids))
            for chip, match in zip(self.chips, self.matches, strict=True)
        ]
        return slabs[0] if len(slabs) == 1 else np.hstack(slabs)


def read_chips(paths: Sequence[Path], map_file: Path | None, known: pa.ChunkedArray, scratch: Path) -> list[ChipFile]:
    """Copies go into the folder `scratch`. The `known` IDs tell which of a FinalReport's columns has the animal."""
    places = read_map(map_file) if map_file else None
    chips = []
    for number, (path, read) in enumerate([(path, reader_of(path)) for path in paths]):
        chip = read(path, scratch / str(number))
        if map_file:
            chip = with_map(chip, places, map_file)
        if chip.other_ids is not None:
            by_id, by_name = (_found(ids, known) for ids in (chip.ids, chip.other_ids))
            if by_id and by_name and not chip.ids.equals(chip.other_ids):
                log.warning(
                    "%s: the pedigree has %d of its `Sample ID` and %d of its `Sample Name`; the column with more is "
                    "taken for the animal, or else the first, so remove the other if that is wrong",
                    *(path, by_id, by_name),
                )
            chip = replace(chip, ids=chip.other_ids) if by_name > by_id else chip
        log.info("%s: %s, %s", path, counted(len(chip.ids), "sample"), counted(len(chip.markers), "marker"))
        chips.append(chip)
    return chips


def _found(ids: pa.Array, known: pa.ChunkedArray) -> int:
    return int(pc.sum(pc.is_in(known, ids)).as_py())


def joined(chips: Sequence[ChipFile], wanted: np.ndarray) -> tuple[Cohort, pa.Table]:
    """At the first file's markers. Also returns those, with any allele that only a later file names."""
    first, matches = chips[0], [Match.with_itself(chips[0].markers)]
    if len(chips) == 1:
        return Cohort(chips, matches), first.markers
    reference = Reference(str(first.path), first.markers, wanted, _counts(first, matches[0]))
    for chip in chips[1:]:
        match, counts = matched(chip, reference)
        matches.append(match)
        reference = replace(reference, markers=match.reference, counts=reference.counts + counts)
    return Cohort(chips, matches), reference.markers


def matched(chip: ChipFile, reference: Reference) -> tuple[Match, np.ndarray]:
    """Refuses another chip, and warns of what does not fit. Also returns the counts of the file's codes."""
    if not chip.named and not chip.markers["marker"].equals(reference.markers["marker"]):
        raise InputError(
            f"{chip.path}: its {len(chip.markers):,} markers have no names to match with the "
            f"{len(reference.markers):,} of {reference.name}; give `genotypes.map`, or if it is another chip, impute it"
        )
    ours, theirs = notation(reference.markers), notation(chip.markers)
    if ours and theirs and ours != theirs:
        raise InputError(
            f"{chip.path}: writes alleles as {theirs}, and {reference.name} as {ours}; export both in the same way"
        )
    match = match_markers(reference.markers, chip.markers)
    counts = _counts(chip, match)
    evidence = swap_evidence(reference.counts, counts)
    match, doubts = settle_match(match, evidence, reference.wanted, str(chip.path), reference.name)
    if (ours is None) != (theirs is None):
        doubts.append(
            Doubt(f"{chip.path} and {reference.name}: only one names its alleles; check that both count the same ones")
        )
    settle(doubts)
    if swapped := np.count_nonzero(match.swapped & (match.row >= 0)):
        log.info("%s: counts the other allele at %s, which are recoded", chip.path, counted(int(swapped), "marker"))
    return match, counts * (match.row >= 0)[:, None]


def _counts(chip: ChipFile, match: Match) -> np.ndarray:
    return code_counts(Cohort([chip], [match]), np.arange(len(match.row)), np.arange(len(chip.ids)))
