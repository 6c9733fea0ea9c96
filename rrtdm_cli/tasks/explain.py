"""Why an animal has its values, as plain data."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli.equations.operator import Equations
from rrtdm_cli.errors import InputError
from rrtdm_cli.genomics.ancestry import GenotypedAncestry
from rrtdm_cli.machine.memory import MemoryGuard
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.proofs.diagnostics.explanation import Records, explain, genomic_term, on_unknowns
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.results.animals import load_animals
from rrtdm_cli.results.genetic_base import base_stages, genetic_base
from rrtdm_cli.results.genotypes import load_genotypes
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.marker_effects import BY_MARKERS, read_coefficients
from rrtdm_cli.results.model_equations import load_equations
from rrtdm_cli.results.packed_records import load_keys
from rrtdm_cli.results.publication import genetic_models
from rrtdm_cli.results.solutions import load_solution, unloading
from rrtdm_cli.runner.pipeline import check_names, fresh_job
from rrtdm_cli.storage.results import ROWS_A_PIECE

SOURCES = ("parent_average", "own_records", "progeny", "foreign")


def explain_animal(config: Config, output: Path, names: Sequence[str], animal: str) -> dict[str, dict[str, Any]]:
    """By model."""
    check_names(config, names)
    found = {}
    for name in (name for name in genetic_models(config) if not names or name in names):
        stages = [*base_stages(Job(config, output, name)), "params", "peddys", "datum", "solve"]
        with fresh_job(config, output, name, stages, ["reliability"]) as job:
            found[name] = _explanation(job, animal)
    if not found:
        raise InputError(f"{config.file}: models: none has breeding values to explain; give one a genetic effect")
    return found


def _explanation(job: Job, animal: str) -> dict[str, Any]:
    animals = load_animals(job)
    row = _find(job, animals, animal)
    equations = load_equations(job, genomic=False)
    design, families = equations.design, equations.datum.families
    published, x = published_values(equations.structure), load_solution(job, design, equations.datum)
    bases, own = genetic_base(job), slice(row, row + 1)
    functions, base = on_unknowns(design, published.weights, bases.of(own)[:, 0])
    term, by_markers = _from_genotypes(job, equations, x, row)
    found = explain(equations, x, int(families.node[row]), base, term)

    groups = pq.read_table(job.folder("peddys") / "groups.parquet")["group"].cast(animals.type)
    place = np.append(np.arange(families.groups), families.groups + np.argsort(families.node))
    everyone = pa.chunked_array([*groups.chunks, *animals.chunks], animals.type)

    def names(nodes: np.ndarray) -> list[str | None]:
        return list(everyone.take(pa.array(place[nodes], mask=nodes < 0)).to_pylist())

    def named(rows: np.ndarray) -> list[dict[str, float]]:
        return [dict(zip(published.names, row, strict=True)) for row in (rows @ functions.T).tolist()]

    def values(nodes: np.ndarray) -> list[dict[str, float]]:
        return named(np.where((nodes >= 0)[:, None], design.genetic.of(x)[nodes], 0) - base)

    reliabilities, sources = _reliabilities(job, row), SOURCES if job.model.foreign else SOURCES[:-1]
    summary = {
        name: {
            "value": float(function @ found.value),
            "reliability": reliabilities.get(f"{name}_rel"),
            **dict(zip(sources, (found.contributions @ function).tolist(), strict=False)),
            "weights": dict(zip(sources, share.tolist(), strict=False)),
            "solver_remainder": float(function @ found.remainder),
        }
        for name, function, share in zip(published.names, functions, found.shares(functions), strict=True)
    }
    for name, function in zip(published.names, functions, strict=True) if job.is_genomic else ():
        summary[name]["genomic"] = float(function @ found.genomic)
        summary[name]["markers_alone"] = None if by_markers is None else float(function @ (by_markers - base))
    parents = families.parents[families.node[row]]
    order = np.argsort(-np.linalg.norm(found.by_progeny, axis=1), kind="stable")
    progeny, mates = found.progeny[order], found.mates[order]
    listed = zip(
        names(progeny), values(progeny), names(mates), values(mates), named(found.by_progeny[order]), strict=True
    )
    return {
        "animal": animal,
        **({"genotyped": term is not None} if job.is_genomic else {}),
        **({"base": bases.names(own)[0].as_py()} if bases.classes else {}),
        "values": summary,
        "parents": {
            side: {
                "animal": None if node < families.groups else name,
                "group": name if node < families.groups else None,
                "values": value,
            }
            for side, node, name, value in zip(("sire", "dam"), parents, names(parents), values(parents), strict=True)
        },
        "records": _records(job, equations, found.records, names(found.records.cow_node)),
        "progeny": [
            dict(zip(("animal", "values", "mate", "mate_values", "contribution"), one, strict=True)) for one in listed
        ],
    }


def _from_genotypes(
    job: Job, equations: Equations, x: np.ndarray, row: int
) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """Her genomic term, and what the markers and the level give her; both on the unknowns."""
    keys, design, families = job.config.genotypes, equations.design, equations.datum.families
    if not (keys and job.is_genomic) or row not in (rows := np.sort(load_genotypes(job).animal)):
        return None, None
    place, nodes = int(np.searchsorted(rows, row)), families.node[rows]
    coefficients = read_coefficients(job.folder("solve") / BY_MARKERS, job.structure)[1]
    by_markers = coefficients @ unloading(job, design, design.genetic).T
    guard = MemoryGuard(f"{job.config.file}: genotypes: the pedigree of the genotyped", "use a larger machine")
    ancestry = GenotypedAncestry(families.parents, 1 / equations.prior.pedigree.precision, nodes, guard)
    return genomic_term(ancestry, place, design.genetic.of(x)[nodes], by_markers, keys.polygenic), by_markers[place]


def _find(job: Job, animals: pa.ChunkedArray, animal: str) -> int:
    if (row := pc.index(animals, animal).as_py()) >= 0:
        return int(row)
    like = animals.filter(pc.ends_with(animals, animal.strip().lstrip("0") or "0", ignore_case=True))
    cure = f"did you mean {like[0].as_py()!r}?" if len(like) else "give the ID as the pedigree spells it"
    raise InputError(f"{job.config.file}: {animal!r} is not in the pedigree; {cure}")


def _reliabilities(job: Job, row: int) -> dict[str, Any]:
    if "reliability" not in job.present:
        return {}
    piece = pq.ParquetFile(job.folder("reliability") / "animals.parquet").read_row_group(row // ROWS_A_PIECE)
    return dict(piece.slice(row % ROWS_A_PIECE, 1).to_pylist()[0])


def _records(job: Job, equations: Equations, own: Records, animals: list[str | None]) -> list[dict[str, Any]]:
    records, model = equations.datum.records, job.model
    point, residual_class = records.cell[own.place].T
    columns: dict[str, list[Any]] = {"animal": animals}
    if job.config.parities:
        columns["parity"] = (records.class_parity[residual_class] + 1).tolist()
    if job.config.time:
        columns[job.config.time.column] = pa.array(records.point_time[point], from_pandas=True).to_pylist()
    if (
        (group := model.contemporary_effect) in equations.structure.shared
        and model.effects[group].by
        and len(own.place)
    ):
        levels = np.concatenate(
            [
                equations.datum.record_levels(group, part)[own.place[own.part == part] - records.records_of(part).start]
                for part in np.unique(own.part)
            ]
        )
        columns = columns | load_keys(job, group).take(pa.array(levels, mask=levels < 0)).to_pydict() | columns
    for place, trait in enumerate(model.traits):
        weights = records.class_weights[residual_class, place]
        numbers = {"": records.values[own.place, place], "_deviation": own.deviations[:, place], "_weight": weights}
        columns |= {trait + suffix: pa.array(one, mask=weights == 0).to_pylist() for suffix, one in numbers.items()}
    return list(pa.table(columns).to_pylist())
