"""The part of `export` that sets each animal's values beside those of the last evaluation."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.model.schema.publication import LISTS
from rrtdm_cli.progress import log
from rrtdm_cli.proofs.diagnostics.changes import base_shifts
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.publication import combined_names
from rrtdm_cli.results.genetic_base import class_places
from rrtdm_cli.results.indexes import index_weights
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.publication import check_previous, genetic_models
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.storage.results import number_table, pieces, read_pieces, write_both

Shifts = dict[str, dict[str | None, float]]  # by value and class of the base; None stands for all


def inputs(job: Job) -> Inputs:
    folders = [*genetic_models(job.config), *[LISTS] * bool(job.config.export.indexes)]
    files = [_previous(job) / "export" / name for name in _compared_files(job)]
    return Inputs(
        {"export.previous": job.config.export.previous}, files, of_models=[("export", one) for one in folders]
    )


def build(job: Job, folder: Path) -> Entries:
    config, counts, shifts = job.config, {}, {}
    check_previous(_previous(job), job.output, f"{config.file}: export.previous")
    based = [name for name in genetic_models(config) if (base := config.models[name].base) and base.by]
    with log.collecting() as warnings:
        for name in genetic_models(config):
            values = combined_names(published_values(config.structure(name)))
            pair = _Pair(job, f"{name}/ebv.parquet", values, "base" if name in based else None)
            shifts[name] = pair.shifts(pair.now("records") > 0)
            counts[name] = pair.write(folder, shifts[name])
        if indexes := list(config.export.indexes):
            classed = (f"{name}_base" for index in indexes for name in index_weights(config, index) if name in based)
            classes = next(classed, None)
            for name in ("cows", "bulls"):  # the cows show the shift of the base
                pair = _Pair(job, f"{LISTS}/{name}.parquet", indexes, classes)
                shifts[LISTS] = shifts.get(LISTS) or pair.shifts(np.ones(len(pair.row), bool))
                counts[f"{LISTS}/{name}"] = pair.write(folder, shifts[LISTS])
    common = {name: {value: own[None] for value, own in found.items()} for name, found in shifts.items()}
    return {"base_shift": common, "warnings": warnings, "counts": counts}


def _previous(job: Job) -> Path:
    return job.config.path(str(job.config.export.previous))


def _compared_files(job: Job) -> list[str]:
    lists = [f"{LISTS}/{name}.parquet" for name in ("bulls", "cows") if job.config.export.indexes]
    return [*(f"{name}/ebv.parquet" for name in genetic_models(job.config)), *lists]


class _Pair:
    """One table of `export`, now and in the last evaluation. Arrays are by today's rows, and NaN where unknown."""

    def __init__(self, job: Job, name: str, values: list[str], classes: str | None) -> None:
        self._job, self._name, self._values, self._classes = job, name, values, classes
        self._now, self._before = job.output / "export" / name, _previous(job) / "export" / name
        self._present, earlier = list[str](), TextIndex()
        if self._before.is_file():
            with self._reading():
                self._present = pq.read_schema(self._before).names
                earlier.add(pq.read_table(self._before, columns=["animal"])["animal"])
        self.row = np.concatenate([earlier.find(table[0]) for table in read_pieces(self._now, ["animal"])])
        self._gone = len(earlier) - int(np.sum(self.row >= 0))
        absent = [value for value in values if value not in self._present]
        if absent or (len(self.row) and not np.any(self.row >= 0)):
            what = f"has no {', '.join(absent)}" if absent else "has none of today's animals"
            what = what if self._before.is_file() else "is missing"
            log.warning("export.previous: %s %s, so those changes are left empty", self._before, what)

    def now(self, column: str) -> np.ndarray:
        return np.asarray(pq.read_table(self._now, columns=[column])[0].to_numpy())

    def shifts(self, anchors: np.ndarray) -> Shifts:
        labels = pq.read_table(self._now, columns=[self._classes])[0] if self._classes else pa.nulls(len(self.row))
        classes, found = labels.unique().drop_null().to_pylist(), Shifts()
        places = class_places(labels, classes)
        for value in self._values:
            shifts = base_shifts(self.now(value) - self._earlier(value), anchors, places, len(classes))
            found[value] = dict(zip([*classes, None], shifts.tolist(), strict=True))
        return found

    def write(self, folder: Path, shifts: Shifts) -> Entries:
        present = pq.read_schema(self._now).names
        names = [name for value in self._values for name in (value, f"{value}_rel") if name in present]
        earlier = {name: self._earlier(name) for name in names}

        def tables() -> Iterator[pa.Table]:
            read = read_pieces(self._now, ["animal", *names, *filter(None, [self._classes])])
            for rows, table in zip(pieces(len(self.row)), read, strict=True):
                labels = table[self._classes] if self._classes else pa.nulls(len(table))
                columns: dict[str, np.ndarray] = {}
                for name in names:
                    now, before = table[name].to_numpy(), earlier[name][rows]
                    columns |= {name: now, f"{name}_previous": before, f"{name}_change": now - before}
                    if own := shifts.get(name):
                        places = class_places(labels, [one for one in own if one is not None])
                        columns[f"{name}_move"] = now - before - np.array(list(own.values()))[places]
                keys = table.select(["animal"]).append_column("new", pa.array(self.row[rows] < 0))
                yield number_table(keys, list(columns), columns.values())

        (folder / self._name).parent.mkdir(exist_ok=True)
        write_both((folder / self._name).with_suffix(""), tables())
        return {"animals": len(self.row), "new": int(np.sum(self.row < 0)), "gone": self._gone}

    def _earlier(self, column: str) -> np.ndarray:
        if column not in self._present:
            return np.full(len(self.row), np.nan)
        with self._reading():
            values = pq.read_table(self._before, columns=[column])[0].cast(pa.float64()).to_numpy()
            return np.asarray(np.append(values, np.nan)[self.row])

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, LookupError) as error:
            raise InputError(
                f"{self._job.config.file}: export.previous: {self._before} is damaged ({error}); "
                "restore it, or remove `previous`"
            ) from None
