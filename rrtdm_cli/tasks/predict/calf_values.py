"""A calf's genetic coefficients are z′α + μ, and the mean of its parents' polygenic parts Pa."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.pedigree.inbreeding import mendelian_variances
from rrtdm_cli.pedigree.inheritance import inherit
from rrtdm_cli.progress import log
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.nonlinear import nonlinear_values
from rrtdm_cli.results.animals import load_group_names, load_pedigree, pedigree_column
from rrtdm_cli.results.calf_errors import calf_reliabilities
from rrtdm_cli.results.genetic_base import class_names
from rrtdm_cli.results.genotypes import load_genotypes
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.marker_effects import LEVEL, MARKER_EFFECTS, POLYGENIC, read_coefficients
from rrtdm_cli.results.packed_records import load_datum
from rrtdm_cli.results.publication import relative_values
from rrtdm_cli.runner.pipeline import manifest_of
from rrtdm_cli.storage.manifests import Manifest
from rrtdm_cli.storage.results import read_rows
from rrtdm_cli.tasks.predict.calf_bases import calf_bases
from rrtdm_cli.tasks.predict.calf_checks import Calves
from rrtdm_cli.tasks.predict.calf_pedigree import CalfPedigree

SOURCES = ("markers", "evaluation", "markers, without its records or progeny")


def calf_table(job: Job, calves: Calves) -> pa.Table:
    """An animal whose genotype the evaluation used keeps its published values."""
    export = manifest_of(job, "export")
    bases = calf_bases(job, calves, classes := list(export["base_classes"]))
    columns, stored = _predicted(job, calves, export, bases), calves.is_stored
    if stored.any():
        published = read_rows(job.folder("export") / "ebv.parquet", list(columns), calves.checked.row[stored])
        for name, column in columns.items():
            column[stored] = published[name].to_numpy()
        log.warning(
            "predict %s: already genotyped in the evaluation, and given their published values: %s",
            *(job.name, calves.some(stored)),
        )
    if (proven := _has_data(job, calves) & ~stored).any():
        log.warning(
            "predict %s: these values leave out the animals' own records and progeny, which the published ones have, "
            "and may be worse: %s; see the column `source`, and give their genotypes to the next evaluation",
            *(job.name, calves.some(proven)),
        )
    table = {"animal": calves.ids} | {name: pa.array(column, from_pandas=True) for name, column in columns.items()}
    table |= {"base": class_names(classes, bases)} if classes else {}
    source = pa.array(SOURCES).take(stored + 2 * proven)
    names = [*table, "source", "unlike_reference"]
    return pa.table([*table.values(), source, pa.array(calves.unlike)], names)


def _predicted(job: Job, calves: Calves, export: Manifest, bases: np.ndarray) -> dict[str, np.ndarray]:
    structure, published = job.structure, published_values(job.structure)
    coefficients = (_coefficients(job, calves) - np.array(export["base_coefficients"])[bases]).T
    reliabilities = _reliabilities(job, calves) if "reliability" in job.present else None
    columns = {}
    for place, name in enumerate(published.names):
        columns[name] = published.weights[place] @ coefficients
        if reliabilities is not None:
            columns[f"{name}_rel"] = reliabilities[:, place].astype(float)
    columns |= nonlinear_values(structure, coefficients)
    for name, scale in export["relative"].items():
        columns[f"{name}_rbv"] = relative_values(job.config, columns[name], scale)
    return columns


def _coefficients(job: Job, calves: Calves) -> np.ndarray:
    folder, structure, pedigree = job.folder("solve"), job.structure, calves.pedigree
    effects = read_coefficients(folder / MARKER_EFFECTS, structure)[1]
    in_genome_order = effects[np.argsort(np.argsort(load_genotypes(job).marker))]
    by_markers = calves.calls.times(in_genome_order) + read_coefficients(folder / LEVEL, structure)[1][0]
    return np.asarray(by_markers + _from_parents(job, pedigree, calves.checked.row))


def _from_parents(job: Job, pedigree: CalfPedigree, rows: np.ndarray) -> np.ndarray:
    """The solution has Pa for the genotyped and their ancestors. Any other animal has its parents' mean."""
    keys, solved = read_coefficients(job.folder("solve") / POLYGENIC, job.structure)
    groups = len(load_group_names(job))
    nodes = {"group": pa.array(np.arange(groups)), "row": pa.array(pedigree.lineage)}
    found = [pc.index_in(own.cast(keys[name].type), keys[name].combine_chunks()) for name, own in nodes.items()]
    place = pa.concat_arrays(found).fill_null(-1).to_numpy()
    values = np.zeros((len(place) + 1, solved.shape[1]))  # the last is an unknown parent's
    values[:-1][place >= 0] = solved[place[place >= 0]]
    parents = np.where(pedigree.parents >= 0, pedigree.parents + groups, pedigree.groups)
    parents = np.pad(parents, [(groups, 0), (0, 0)], constant_values=-1).astype(np.int32)
    inherit(np.where(place[:, None] >= 0, np.int32(-1), parents), values)
    order = np.argsort(pedigree.lineage)
    return np.asarray(values[parents[groups + order[np.searchsorted(pedigree.lineage[order], rows)]]].mean(axis=1))


def _reliabilities(job: Job, calves: Calves) -> np.ndarray:
    """A new parent tells no more of the polygenic part than an unknown one."""
    parents = calves.pedigree.parents_of(calves.checked.row)
    parents[parents >= calves.pedigree.evaluated] = -1
    mendelian = mendelian_variances(parents, pedigree_column(job, "inbreeding").to_numpy())
    return calf_reliabilities(job, calves.calls, parents, mendelian)


def _has_data(job: Job, calves: Calves) -> np.ndarray:
    """Records or progeny in the evaluation."""
    rows, datum, old = calves.checked.row, load_datum(job), load_pedigree(job)
    has, evaluated = np.zeros(len(rows), bool), rows < len(old)
    if evaluated.any():
        own = rows[evaluated]
        has[evaluated] = np.isin(datum.families.node[own], datum.records.cow_node, kind="table")
        has[evaluated] |= np.isin(own, old.sire, kind="table") | np.isin(own, old.dam, kind="table")
    return has
