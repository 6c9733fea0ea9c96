"""The section that compares a model with the last evaluation."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rrtdm_cli.errors import InputError
from rrtdm_cli.exchange.report.page import Chapter, Table, number_format
from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.proofs.diagnostics.changes import UNEXPLAINED, agreement, largest, moves
from rrtdm_cli.results.animals import load_animals
from rrtdm_cli.results.publication import leading_values
from rrtdm_cli.tasks.report.best_animals import Exported

_LEAST_CORRELATION = 0.95
_LEAST_ANIMALS = 20  # behind an alarm about a correlation
_USUAL_REGRESSION = (0.85, 1.15)
_MOST_UNEXPLAINED = 0.001  # normal moves would give 0.00006


def add_changes(chapter: Chapter, exported: Exported, previous: Path, top: int) -> None:
    path = previous / "export" / str(exported.job.name) / "ebv.parquet"
    if not path.is_file():
        chapter.alarms.append(f"there is nothing to compare with, as {path} is missing")
        return
    try:
        file, index = pq.ParquetFile(path), TextIndex(load_animals(exported.job))
        row = np.concatenate([index.find(batch[0]) for batch in file.iter_batches(1 << 18, columns=["animal"])])
        del index
        for name in leading_values(exported.job):
            if name not in file.schema_arrow.names or not np.any(row >= 0):
                chapter.alarms.append(f"the last evaluation has no {name} for any of these animals")
            else:
                _compare(chapter, exported, name, file, row, top)
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"{path}: is damaged ({error}); restore it, or leave out --previous and `export.previous`"
        ) from None


def _compare(chapter: Chapter, exported: Exported, name: str, file: pq.ParquetFile, row: np.ndarray, top: int) -> None:
    """`row` is each earlier animal's in today's pedigree, or -1."""
    common, sd = row[row >= 0], exported.sd(name)

    def both(column: str) -> tuple[np.ndarray, np.ndarray]:
        return file.read([column])[0].to_numpy()[row >= 0], exported.numbers(column)[common]

    before, now = both(name)
    reliabilities = both(f"{name}_rel") if f"{name}_rel" in {*file.schema_arrow.names} & {*exported.columns} else ()
    gain = reliabilities[1] - reliabilities[0] if reliabilities and sd else None
    found = moves(now - before, exported.recorded[common], exported.base.of_animal[common], gain, sd)
    groups = {group: members[common] for group, members in exported.groups.items()}
    groups = {"official bulls": groups["bulls"] & exported.official[common], **groups, "all": np.ones(len(now), bool)}
    odd = None if found.surprise is None else np.abs(found.surprise) > UNEXPLAINED

    rows, form = [], number_format(sd)
    for group, members in groups.items():
        if count := int(members.sum()):
            correlation, slope = agreement(before[members], now[members])
            move, unexplained = found.move[members], None if odd is None else int(odd[members].sum())
            rows.append([group, count, correlation, slope, move.mean(), move.std(), unexplained])
            usual = correlation >= _LEAST_CORRELATION and _USUAL_REGRESSION[0] <= slope <= _USUAL_REGRESSION[1]
            if group in ("official bulls", "cows") and count >= _LEAST_ANIMALS and not usual:
                chapter.alarms.append(
                    f"{name} of the {group} has a correlation of {correlation:.3f} with the last evaluation, "
                    f"and a regression of {slope:.2f} on it"
                )
    columns = {"group": "", "animals in both": ",d", "correlation": ".4f", "regression": ".3f"}
    columns |= {"mean move": form, "SD of moves": form, "unexplained moves": ",d"}
    blocks = [Table("", columns, rows, wide=True)]

    def listed(caption: str, places: np.ndarray) -> Table:
        identities = exported.identities(common[places])
        columns = {key: "d" * (key == "born") for key in identities} | {"before": form, "now": form, "move": form}
        cells = [before[places], now[places], found.move[places]]
        if found.surprise is not None:
            columns |= {"reliability before": ".2f", "reliability now": ".2f", "move ÷ its SD": ".1f"}
            cells += [*(one[places] for one in reliabilities), found.surprise[places]]
        return Table(caption, columns, list(zip(*identities.values(), *cells, strict=True)), wide=True)

    for group in (group for group in ("bulls", "cows") if groups[group].any()):
        blocks.append(listed(f"The {group} that moved most", largest(np.abs(found.move), groups[group], top)))
    if odd is None or found.surprise is None:
        chapter.notes.append(f"moves of {name} cannot be judged without the reliabilities of both evaluations")
    elif odd.any():
        caption = f"Moves beyond {UNEXPLAINED} times the SD that the change in reliability allows; {odd.sum():,} in all"
        blocks.append(listed(caption, largest(np.abs(found.surprise), odd, top)))
        if odd.mean() > _MOST_UNEXPLAINED or odd[groups["official bulls"]].any():
            chapter.alarms.append(
                f"{odd.sum():,} animals, {odd[groups['official bulls']].sum():,} of them official bulls, moved in "
                f"{name} more than their change in reliability explains"
            )
    note = (
        f"{len(exported.year) - len(common):,} animals are new, and {len(row) - len(common):,} are gone. "
        f"The recorded animals' median change of {found.shift:{form}} is taken as a shift of the base, "
        f"and is no part of a move.{' Each class of the base has its own.' * bool(exported.base.classes)}"
    )
    chapter.add(f"Changes in {name} since the last evaluation", *blocks, note=note)
