"""Daughter yield deviations of bulls, and yield deviations of cows."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from rrtdm_cli.equations.operator import Equations, flat_loading
from rrtdm_cli.equations.packed import release_set_up
from rrtdm_cli.kernels import threads
from rrtdm_cli.machine.process_memory import give_back_memory
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.progress import log
from rrtdm_cli.proofs.daughter_equivalents import daughter_contributions, heritabilities
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.reliability.approximation import unit_functions
from rrtdm_cli.proofs.reliability.pedigree_passes import left_unknown
from rrtdm_cli.proofs.yield_deviations import (
    Bulls,
    Cows,
    count_daughters,
    count_herds,
    international_equations,
    yield_deviations,
)
from rrtdm_cli.results.animals import load_animals
from rrtdm_cli.results.covariances import load_covariances
from rrtdm_cli.results.genetic_base import base_stages, genetic_base, publication_settings
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.model_equations import load_equations
from rrtdm_cli.results.reliabilities import load_daughter_information, load_unknown_after_own
from rrtdm_cli.results.solutions import load_solution
from rrtdm_cli.stages import reliability
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.stages.conventional_evaluation import conventional_job
from rrtdm_cli.storage.results import number_table, pieces, write_parquet

FORMAT = 1


def jobs(config: Config) -> list[str | None]:
    return [name for name in reliability.jobs(config) if config.dyd.enabled and config.structure(str(name)).direct]


def inputs(job: Job) -> Inputs:
    settings = {"dyd": job.config.dyd, f"models.{job.name}.contemporary_group": job.model.contemporary_group}
    stages = [*base_stages(job), "params", "peddys", "datum", "solve", "reliability"]
    return Inputs(publication_settings(job) | settings, stages=stages)


def build(job: Job, folder: Path) -> Entries:
    with conventional_job(job, folder, job.checkpoint("dyd"), genomic=True) as national:
        return _write_deviations(national, folder)


def _write_deviations(job: Job, folder: Path) -> Entries:
    equations = load_equations(job, genomic=False)  # the solutions are genomic, but a deviation has no prior
    effect = equations.structure.direct[0]
    solution = load_solution(job, equations.design, equations.datum)
    give_back_memory()
    cows, bulls = yield_deviations(equations, solution, effect)
    del solution
    if cows.records_left_out:
        log.info("dyd %s: %s records have no contemporary, and are left out", job.name, f"{cows.records_left_out:,}")
    equations.release_batches()
    release_set_up(equations.datum)
    give_back_memory()
    tables = _Tables(job, equations, effect)
    write_parquet(folder / "cows.parquet", tables.of_cows(cows))
    files = {"bulls.parquet": tables.of_bulls(cows, bulls), "international.parquet": tables.international(bulls)}
    threads.each(lambda name: write_parquet(folder / name, files[name]), files)
    return {"counts": {"bulls": len(bulls.nodes), "cows": len(cows.tests), "records_left_out": cows.records_left_out}}


class _Tables:
    def __init__(self, job: Job, equations: Equations, effect: str) -> None:
        self._job, self._equations, self._effect, structure = job, equations, effect, equations.structure
        published = published_values(structure)
        first = structure.size(*structure.genetic[: structure.genetic.index(effect)])
        own = slice(first, first + structure.size(effect))
        self._chosen = [place for place, name in enumerate(published.effects) if name == effect]
        self._names, self._weights = (
            [published.names[place] for place in self._chosen],
            published.weights[self._chosen, own][:, structure.own_places(effect)],
        )
        self._functions = unit_functions(equations.design, published)[self._chosen]
        self._heritability = heritabilities(structure, load_covariances(job), published)[self._chosen]
        self._bases, self._own = genetic_base(job), first + structure.own_places(effect)
        self._traits = np.isin(job.model.traits, job.model.traits_of(effect))
        self._base = self._bases.common[own]
        traits, parities, terms = structure.shape(effect)
        # Where each coefficient stands among those of the kernels; and each of the effect's own, which the tables have.
        self._all_places = np.arange(traits * parities * terms).reshape(parities, traits, terms).swapaxes(0, 1).ravel()
        self._places = self._all_places[structure.own_places(effect)]
        self._parities = (
            [f"_p{parity + 1}" for parity in range(parities)] if job.model.effects[effect].per_parity else [""]
        )
        self._is_curve = job.model.effects[effect].is_curve
        self._animals, node = pa.table({"animal": load_animals(job)}), equations.datum.families.node
        self._row_of_node = np.empty(len(equations.datum.families), np.int32)
        self._row_of_node[node] = np.arange(len(node), dtype=np.int32)

    def of_cows(self, cows: Cows) -> Iterator[pa.Table]:
        limits, unknown = self._job.config.dyd.publishable, load_unknown_after_own(self._job)
        order, animals = self._in_pedigree_order(nodes := self._equations.datum.records.cow_node)

        def of_piece(piece: slice) -> pa.Table:
            deviations, tests, last_time = (
                one.take(order[piece], 0) for one in (cows.deviations, cows.tests, cows.last_time)
            )
            publishable, tests = self._estimated(deviations), tests[:, :, self._traits]
            if self._is_curve:
                publishable &= (tests.min(axis=2) >= limits.tests) & (last_time >= limits.days)
            keys = animals[piece].append_column("records", pa.array(tests.max(axis=2).sum(axis=1)))
            table = self._values(keys, nodes[order[piece]], deviations, unknown.take(order[piece], 0)[:, self._chosen])
            return self._with_parities(table, {"tests": tests.max(axis=2), "publishable": publishable})

        return threads.stream(of_piece, pieces(len(order)))

    def of_bulls(self, cows: Cows, bulls: Bulls) -> Iterator[pa.Table]:
        limits, count = self._job.config.dyd.official, len(bulls.nodes)
        order, animals = self._in_pedigree_order(bulls.nodes)
        recorded = cows.tests[:, :, self._traits].max(axis=2) > 0
        far_enough = recorded & (cows.last_time >= limits.days) if self._is_curve else recorded
        official = self._estimated(bulls.deviations) & (
            count_daughters(bulls.of_cow, far_enough, count) >= limits.daughters
        )
        cow_herd = self._equations.datum.records.cow_herd
        herds = pa.array(count_herds(bulls.of_cow, cow_herd, count)[order], mask=np.full(count, cow_herd.max() < 0))
        daughters = np.bincount(bulls.of_cow + 1, minlength=count + 1)[1:][order]
        keys = animals.append_column("daughters", pa.array(daughters)).append_column("herds", herds)
        information = load_daughter_information(self._job, bulls.nodes[order])
        unknown = left_unknown(information, self._functions, large=False)
        table = self._values(keys, bulls.nodes[order], bulls.deviations[order], unknown)
        by_parity = (
            {"daughters": count_daughters(bulls.of_cow, recorded, count)[order]} if self._parities != [""] else {}
        )
        yield self._with_parities(table, by_parity | {"official": official[order]})

    def international(self, bulls: Bulls) -> Iterator[pa.Table]:
        order, animals = self._in_pedigree_order(bulls.nodes)
        information = load_daughter_information(self._job, bulls.nodes)
        loading, base = (
            flat_loading(self._equations.design.by_parity(self._effect)),
            self._base[np.argsort(self._all_places)],
        )
        psi, delta = international_equations(bulls, information, loading, base)
        rows, columns = np.tril_indices(len(self._places))
        names = [f"delta_{place + 1}" for place in range(len(self._places))]
        names += [f"psi_{row + 1}_{column + 1}" for row, column in zip(rows, columns, strict=True)]
        numbers = np.hstack([delta[:, self._places], psi[:, self._places[rows], self._places[columns]]])
        yield number_table(animals, names, np.ascontiguousarray(numbers[order].T))

    def _in_pedigree_order(self, nodes: np.ndarray) -> tuple[np.ndarray, pa.Table]:
        place = np.full(len(self._animals), -1, np.int32)
        place[self._row_of_node[nodes]] = np.arange(len(nodes), dtype=np.int32)
        return place[place >= 0], self._animals.filter(place >= 0)

    def _estimated(self, deviations: np.ndarray) -> np.ndarray:
        """(rows, parities): whether every trait's curve is there."""
        shape = len(deviations), len(self._parities), len(self._places) // len(self._parities)
        return ~np.isnan(deviations)[:, np.sort(self._places)].reshape(shape).any(axis=2)

    def _values(self, keys: pa.Table, nodes: np.ndarray, deviations: np.ndarray, unknown: np.ndarray) -> pa.Table:
        names = [*self._equations.structure.coefficient_names(self._effect)]
        names += [name + suffix for name in self._names for suffix in ("", "_rel", "_edc")]
        numbers, weighed = np.empty((len(names), len(deviations))), (self._weights != 0).astype(np.float32)
        for first, last in threads.spans(len(deviations), 1 << 12):  # so few that the steps stay in the cache
            coefficients, of_values = np.split(numbers[:, first:last], [len(self._places)])
            bases = self._bases.of(self._row_of_node[nodes[first:last]])[self._own]
            coefficients[:] = deviations[first:last].T[self._places] - bases
            absent = np.isnan(coefficients)
            values = self._weights @ np.where(absent, 0, coefficients)
            of_values[::3] = np.where(weighed @ absent.astype(np.float32) > 0, np.nan, values)
            left = np.where(self._functions.any(axis=1), unknown[first:last].astype(float), 1)
            of_values[1::3] = np.clip(1 - left, 0, 1).T
            of_values[2::3] = daughter_contributions(left, self._heritability).T
        columns = dict(zip(names, numbers, strict=True))  # a value may have the name of its only coefficient
        return number_table(keys, list(columns), columns.values())

    def _with_parities(self, table: pa.Table, columns: dict[str, np.ndarray]) -> pa.Table:
        for name, values in columns.items():
            for suffix, column in zip(self._parities, values.T, strict=True):
                table = table.append_column(name + suffix, pa.array(column))
        return table
