"""The reliability of every published value."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from rrtdm_cli.equations.operator import Equations, make_equations
from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels import threads
from rrtdm_cli.machine.memory import MemoryGuard, require_memory
from rrtdm_cli.machine.process_memory import give_back_memory
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.progress import log, progress
from rrtdm_cli.proofs.daughter_equivalents import heritabilities
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.reliability.approximation import (
    approximate,
    approximation_bytes,
    information_sources,
    unit_functions,
)
from rrtdm_cli.proofs.reliability.comparisons import Doubts
from rrtdm_cli.proofs.reliability.exact import exact_errors, exact_is_cheap
from rrtdm_cli.proofs.reliability.sampling import sample_errors, sampling_bytes
from rrtdm_cli.results.animals import load_animals, pedigree_column
from rrtdm_cli.results.calf_errors import save_for_calves
from rrtdm_cli.results.covariances import load_covariances
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.model_equations import load_foreign, load_prior, prior_settings, prior_stages
from rrtdm_cli.results.packed_records import load_datum
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.storage.results import number_table, pieces, write_parquet

FORMAT = 1


def jobs(config: Config) -> list[str | None]:
    return [name for name, model in config.models.items() if config.reliability.enabled and model.effects_of("genetic")]


def inputs(job: Job) -> Inputs:
    keys = ("traits", "effects", "expressions", "contemporary_group")
    settings = {f"models.{job.name}.{key}": getattr(job.model, key) for key in keys}
    settings |= {"time": job.config.time, "reliability": job.config.reliability.model_dump(exclude={"warn"})}
    return Inputs(settings | prior_settings(job), stages=["params", "peddys", "datum", *prior_stages(job)])


def build(job: Job, folder: Path) -> Entries:
    if job.is_genomic and job.config.reliability.method == "mtedc":
        raise InputError(f"{job.config.file}: reliability.method: `mtedc` cannot take genotypes; use `adjusted`")
    structure, datum, covariances = job.structure, load_datum(job), load_covariances(job)
    equations = make_equations(
        structure, covariances, datum, load_prior(job, datum, groups=False), foreign=load_foreign(job)
    )
    published, method = published_values(structure), job.config.reliability.method
    if method == "auto":
        method = "exact" if exact_is_cheap(equations) else "adjusted"
        log.info("reliability %s: `auto` takes the method `%s` for equations of this size", job.name, method)
    functions, what = (
        unit_functions(equations.design, published),
        f"{job.config.file}: reliability: {method} for {job.name}",
    )
    require_memory(
        approximation_bytes(equations, len(functions)), what, "use a larger machine, or `reliability: false`"
    )
    inbreeding = pedigree_column(job, "inbreeding").to_numpy()
    give_back_memory()
    passed, doubts, for_calves = approximate(
        equations, functions, None if method == "mtedc" else inbreeding, give_back_memory
    )
    give_back_memory()
    designs = _doubtful_designs(doubts) if method == "adjusted" else {}
    for design in designs.values() if job.config.reliability.warn else ():
        log.warning(
            "reliability %s: %s, so `adjusted` may be up to 0.3 too high; "
            "set `reliability.method` to `sampling`, or accept this with `reliability.warn: false`",
            job.name,
            design,
        )

    unknown, standard_errors = passed.after_all, None
    if method == "exact":
        allowance = MemoryGuard(what, "set `reliability.method` to `adjusted` or `sampling`")
        unknown = exact_errors(equations, functions, allowance)
    elif method == "sampling":
        require_memory(
            sampling_bytes(equations, len(functions)), what, "use a larger machine, or the method `adjusted`"
        )
        unknown, standard_errors = _sample(job, equations, functions, unknown, inbreeding)
    unknown[:, ~functions.any(axis=1)] = 1  # a value without variance

    animals, node = pa.table({"animal": load_animals(job)}), datum.families.node
    heritability = heritabilities(structure, covariances, published)

    def write(name: str, suffixes: list[str], columns: Callable[[np.ndarray], list[np.ndarray]]) -> None:
        names = [f"{value}_{suffix}" for suffix in suffixes for value in published.names]

        def table(piece: slice) -> pa.Table:
            return number_table(animals[piece], names, _by_column(columns, node[piece]))

        write_parquet(folder / name, threads.stream(table, pieces(len(node))))

    def reliabilities(nodes: np.ndarray) -> list[np.ndarray]:
        found = [np.clip(1 - unknown.take(nodes, 0).astype(float), 0, 1)]
        return found if standard_errors is None else [*found, standard_errors[nodes]]

    suffixes = ["rel"] if standard_errors is None else ["rel", "rel_se"]
    sources = partial(information_sources, passed, heritability.astype(passed.after_all.dtype), bool(job.model.foreign))
    write("animals.parquet", suffixes, reliabilities)
    write(
        "contributions.parquet",
        ["edc", "own", *["foreign"] * bool(job.model.foreign), "progeny", "parents", *["genomic"] * job.is_genomic],
        sources,
    )

    informed = np.flatnonzero(passed.from_daughters.any(axis=1))
    daughters = {"nodes": informed, "information": passed.from_daughters[informed]}
    (folder / "arrays").mkdir()
    for name, array in (daughters | {"own": passed.after_own.take(datum.records.cow_node, 0)}).items():
        np.save(folder / "arrays" / f"{name}.npy", array)
    if for_calves:
        save_for_calves(folder, for_calves, datum.families)
    return {
        "method": method,
        "doubts": list(designs),
        "heritabilities": dict(zip(published.names, heritability.tolist(), strict=True)),
        "counts": {"animals": len(node), "sires_with_daughters": len(informed)},
    }


def _by_column(columns: Callable[[np.ndarray], list[np.ndarray]], nodes: np.ndarray) -> np.ndarray:
    """(all their columns, nodes), made for so few nodes at a time that the steps between stay in the cache."""
    none = np.hstack(columns(nodes[:0]))
    out = np.empty((none.shape[1], len(nodes)), none.dtype)
    for first, last in threads.spans(len(nodes), 1 << 13):
        np.concatenate([one.T for one in columns(nodes[first:last])], out=out[:, first:last])
    return out


def _doubtful_designs(doubts: Doubts) -> dict[str, str]:
    designs = {
        "closed_herds": (
            doubts.in_closed_herds,
            f"{doubts.in_closed_herds:,} recorded animals are in closed, inbred herds",
        ),
        "few_families": (doubts.few_families, "most animals are compared with only one or two other families"),
        "foster_dams": (doubts.fostered, f"{doubts.fostered:,} recorded animals have a foster dam or a recipient"),
    }
    return {name: words for name, (found, words) in designs.items() if found}


def _sample(
    job: Job, equations: Equations, functions: np.ndarray, approximation: np.ndarray, inbreeding: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    keys, variance = job.config.reliability, None
    if job.config.pedigree.inbreeding and not equations.genomic:
        variance = np.ones(len(equations.datum.families))
        variance[equations.datum.families.node] += inbreeding
    with progress(f"reliability {job.name}", keys.samples, "samples") as advance:
        settings = (keys.samples, keys.seed, job.config.solver.max_rounds, advance)
        return sample_errors(equations.without_groups(), functions, approximation, variance, *settings)
