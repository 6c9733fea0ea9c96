"""`rrtdm update`: Gengler's first step (section 4.2) for the herds that have new test days.

Their own effects and their cows' permanent curves are solved anew. Breeding values, the population's effects and other
herds' are held at the evaluation's solutions.
"""

import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli import __version__
from rrtdm_cli.equations.design import Block
from rrtdm_cli.equations.herd_variance import deviations, least_squares_equations, scale_records, stratum_means
from rrtdm_cli.equations.operator import Equations, make_equations
from rrtdm_cli.equations.packing.record_numbering import Coded, Coder, lost_traits
from rrtdm_cli.equations.packing.sorting import pack
from rrtdm_cli.errors import InputError, NotConvergedError
from rrtdm_cli.kernels.key_index import TextIndex
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.pedigree.families import arrange_families
from rrtdm_cli.pedigree.pedigree import UNKNOWN, Pedigree
from rrtdm_cli.pedigree.pedigree_prior import PedigreePrior
from rrtdm_cli.progress import log
from rrtdm_cli.proofs.lookup import Lookup
from rrtdm_cli.proofs.predicted_yields import usable_records, yield_names, yield_shares
from rrtdm_cli.reader.arrow_arrays import TEXT, flags
from rrtdm_cli.results.covariances import load_covariances
from rrtdm_cli.results.herd_scales import LEAST_SQUARES, load_scales
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.prepared_records import lactation_columns, number_rows
from rrtdm_cli.results.solutions import unloading
from rrtdm_cli.results.solved_levels import firm_columns, official, time_columns
from rrtdm_cli.runner.pipeline import fresh_job, made_from
from rrtdm_cli.solvers.corrections import Held
from rrtdm_cli.solvers.preconditioner.usual import LevelPreconditioner
from rrtdm_cli.stages.variance_scaling import fit_least_squares
from rrtdm_cli.storage.folders import building
from rrtdm_cli.storage.locks import Locks
from rrtdm_cli.storage.manifests import write_manifest
from rrtdm_cli.storage.results import number_table, write_csv, write_parquet
from rrtdm_cli.tasks.update.held_solutions import breeding_values
from rrtdm_cli.tasks.update.herd_records import HerdRecords, gather

FORMAT = 1


def update_herds(config: Config, output: Path, names: Sequence[str], new_file: Path) -> None:
    for name in names or config.models:
        began, folder = time.perf_counter(), output / "update" / name
        with fresh_job(config, output, name, ["prep", "params", "datum", "solve"]) as job, Locks(output) as locks:
            locks.write(folder)
            with building(output, folder) as work:
                entries = _Update(job, gather(job, new_file, work)).run(work)
                about = {"format": FORMAT, "version": __version__, "file": str(new_file)}
                about["made_from"] = made_from(job, "solve")
                write_manifest(work, about | entries | {"seconds": round(time.perf_counter() - began, 3)})
        log.info(
            "update %s: herds solved: %s, in %d rounds; see %s",
            name,
            entries["counts"]["herds"],
            entries["rounds"],
            folder,
        )


class _Update:
    def __init__(self, job: Job, herd: HerdRecords) -> None:
        self._job, self._herd, self._structure = job, herd, job.structure
        self._firm = firm_columns(job.config)
        self._animals, self._coded = self._code()
        count = len(self._animals)
        unknown = np.full(count, UNKNOWN, np.int32)
        unrelated = Pedigree(unknown, unknown, unknown, unknown, np.ones(count), unknown)
        self._datum = pack(self._coded, self._structure, arrange_families(unrelated, self._coded.animal_herd))
        self._solutions = {name: official(job, name) for names in self._structure.level_sets for name in names}
        self._solutions |= {name: breeding_values(job, name, self._animals, herd) for name in self._structure.genetic}

    def run(self, folder: Path) -> Entries:
        if self._coded.strata is not None:
            self._scale(self._coded.strata)
        unrelated = PedigreePrior(self._datum.families, large=self._datum.large)  # the breeding values are held
        equations = make_equations(self._structure, load_covariances(self._job), self._datum, unrelated)
        x, free = self._start(equations), self._free(equations)
        fit = Held(equations, LevelPreconditioner(equations, coarse=False).apply, free).solve(x, 1e-9)
        if not fit.converged:
            raise NotConvergedError(f"update {self._job.name}: not converged in {fit.rounds} rounds; run an evaluation")
        self._write_effects(folder, equations, x)
        write_csv(folder / "yields.csv", self._yields())
        counts = self._herd.counts | {"cows": len(self._datum.records.cow_node), "left_out": dict(self._coded.left_out)}
        return {"rounds": fit.rounds, "counts": counts}

    def _code(self) -> tuple[pa.Array, Coded]:
        config, records, lactations = self._job.config, self._herd.records, self._herd.lactations
        animals = TextIndex(records["animal"])
        for table in [records] if lactations is None else [records, lactations]:
            for effect in self._job.model.effects_of("genetic").values():
                if effect.by[0] in table.column_names:
                    animals.add(table[effect.by[0]].drop_null())
        time_column = config.time.column if config.time else None
        coder = Coder(self._structure, time_column, records.schema, animals, lactations)
        coded = coder.code(records.to_batches(), len(records))
        usable = usable_records(self._job.model, records)[self._herd.is_new]
        if not usable.any():
            raise InputError(f"models.{self._job.name}: no new record has its traits and classes; choose --model")
        if not usable.all():
            log.warning("update %s: %s new records lack a trait or a class", self._job.name, f"{(~usable).sum():,}")
        for reason, count in lost_traits(self._job.model, coded).items():
            log.info("update %s: %s of these herds' records %s", self._job.name, f"{count:,}", reason)
        return animals.keys().cast(TEXT), coded

    def _keys(self, effect: str, block: Block) -> pa.Table:
        return self._coded.keys[block.effects[0]].rename_columns(self._job.model.effects[effect].by)

    def _own_levels(self, block: Block) -> np.ndarray:
        """Those that belong to the updated herds."""
        effects = self._job.model.test_day_effects
        if not all(name in effects and "herd" in effects[name].by for name in block.effects):
            return np.zeros(block.levels, bool)
        herd = self._keys(block.effects[0], block)["herd"].combine_chunks()
        return flags(pc.is_in(herd, self._herd.herds.cast(herd.type)))

    def _free(self, equations: Equations) -> np.ndarray:
        free = np.zeros(len(equations), bool)
        for block in equations.design.blocks:
            block.of(free)[self._own_levels(block)] = True
        return free

    def _held(self, solutions: Lookup, effect: str, block: Block) -> np.ndarray:
        """(levels, coefficients). New levels are 0, unless they are fixed and will not be solved."""
        keys = self._keys(effect, block)
        if block.type == "fixed" and not self._own_levels(block).any():
            return solutions.nearest(keys, block.levels, self._firm)
        return solutions.at(solutions.rows(keys, block.levels))

    def _start(self, equations: Equations) -> np.ndarray:
        design, x = equations.design, np.zeros(len(equations))
        if design.genetic.effects:
            values = np.hstack([self._solutions[effect].values for effect in design.genetic.effects])
            design.genetic.of(x)[self._datum.families.node] = values @ unloading(self._job, design, design.genetic).T
        for block in design.blocks:
            values = np.hstack([self._held(self._solutions[effect], effect, block) for effect in block.effects])
            block.of(x)[:] = values @ unloading(self._job, design, block).T
            effect = block.effects[0]
            new = (self._solutions[effect].rows(self._keys(effect, block), block.levels) < 0) & ~self._own_levels(block)
            if block.type == "fixed" and new.any():
                log.warning(
                    "update %s: %d new levels of %s take the nearest old ones", self._job.name, new.sum(), effect
                )
        return x

    def _scale(self, strata: pa.Table) -> None:
        """As the evaluation did. A new stratum takes the scale of its herd's nearest, and a new herd 1."""
        job, keys = self._job, self._job.model.herd_variance
        assert keys is not None
        equations, stratum = least_squares_equations(self._structure, self._datum), self._coded.columns["stratum"]
        x = np.zeros(len(equations))
        for effect in job.model.effects_of("fixed"):
            fitted = Lookup(
                self._solutions[effect].keys, np.load(job.folder("datum") / LEAST_SQUARES / f"{effect}.npy")
            )
            equations.design.block_of(effect).of(x)[:] = self._held(fitted, effect, equations.design.block_of(effect))
        fit_least_squares(job, equations, x, self._free(equations))

        (scales, means), strata, left = load_scales(job), strata.rename_columns(keys.by), deviations(equations, x)
        rows, known_herd = means.rows(strata, len(strata)), pc.is_in(strata[keys.herd], scales.keys[keys.herd])
        scale = np.where(np.asarray(known_herd)[:, None], scales.nearest(strata, len(strata), [keys.herd]), 1.0)
        mean = np.where(rows[:, None] < 0, stratum_means(self._datum, left, stratum, len(strata)), means.at(rows))
        scale_records(self._datum, left, stratum, scale, mean)
        log.info("update %s: curves and yields are of records scaled for herd variance", job.name)

    def _write_effects(self, folder: Path, equations: Equations, x: np.ndarray) -> None:
        design, structure, own_sums = equations.design, self._structure, equations.empty_own_sums()
        equations.residual(x, np.empty_like(x), own_sums=own_sums)
        cows = np.argsort(self._datum.families.node)[self._datum.records.cow_node]
        ids = pa.table({"animal": self._animals.take(cows)})

        def write(effect: str, keys: pa.Table, values: np.ndarray) -> None:
            names, own = structure.coefficient_names(effect), values.T[structure.own_places(effect)]
            write_parquet(folder / f"{effect}.parquet", number_table(keys, names, own))

        for effect in structure.absorbed:
            self._solutions[effect] = Lookup(ids, equations.absorbed_solutions(own_sums) @ design.loading(effect).T)
            write(effect, ids, self._solutions[effect].values)
        for effect in structure.direct:
            write(effect, ids, self._solutions[effect].values[cows])
        for block in design.blocks:
            own = self._own_levels(block)
            for effect in block.effects * bool(own.any()):
                self._solutions[effect] = found = Lookup(
                    self._keys(effect, block), block.of(x) @ design.loading(effect).T
                )
                write(effect, found.keys.filter(own), found.values[own])

    def _coefficients(self, effect: str, records: pa.Table) -> np.ndarray:
        return self._solutions[effect].for_records(records, self._job.model.effects[effect], self._firm)

    def _yields(self) -> pa.Table:
        """Of the lactations whose latest record is in an updated herd."""
        config, usable = self._job.config, usable_records(self._job.model, self._herd.records)
        records = self._herd.records.append_column(" new", pa.array(self._herd.is_new)).filter(usable)
        naming = lactation_columns(records.column_names)
        timing = [config.time.column] if config.time else []
        records = records.sort_by([(name, "ascending") for name in naming + timing])
        lactation = number_rows(records.select(naming))
        last = np.flatnonzero(np.diff(lactation, append=-1))
        table = records.select(list(dict.fromkeys(["herd", *naming, *timing]))).take(last)
        table = table.append_column("tests", pa.array(np.bincount(lactation)))
        table = table.append_column("new_tests", pa.array(np.bincount(lactation, records[" new"]).astype(int)))
        shares, _ = yield_shares(self._structure, records, lactation, self._coefficients, partial(time_columns, config))
        table = number_table(table, yield_names(self._structure), shares.sum(axis=0))
        return table.filter(pc.is_in(table["herd"], self._herd.herds)).sort_by("herd")
