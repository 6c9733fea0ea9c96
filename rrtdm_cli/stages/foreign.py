"""Turn foreign proofs into records on the bulls, less the information that was sent abroad."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.equations.foreign_records import ForeignRecords
from rrtdm_cli.errors import InputError, NotConvergedError
from rrtdm_cli.exchange.interbull.international_ids import spelled_ids
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.foreign import Foreign
from rrtdm_cli.model.schema.publication import InterbullTrait
from rrtdm_cli.progress import log
from rrtdm_cli.proofs.daughter_equivalents import heritabilities, information_of_daughters
from rrtdm_cli.proofs.deregression import Ancestry, deregress
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.reader.arrow_arrays import TEXT, one_array
from rrtdm_cli.reader.tables import find_files
from rrtdm_cli.results.animals import load_animals, load_males, load_pedigree, named_column
from rrtdm_cli.results.covariances import load_covariances
from rrtdm_cli.results.genetic_base import COMMON, base_members, base_stages, publication_settings
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.model_equations import group_variance
from rrtdm_cli.results.packed_records import load_datum
from rrtdm_cli.results.publication import check_values
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.stages.proof_files import is_file_300, read_proofs
from rrtdm_cli.storage.arrays import save_arrays
from rrtdm_cli.storage.results import number_table, write_parquet

FORMAT = 1

_ROUNDING = 0.5  # daughters, as Interbull's files have whole ones
_LEAST_KEPT = 0.95  # of the daughters that were sent, in the proof that comes back
_MOST_CALLS = 200


@dataclass(frozen=True)
class _Records:
    """By row of the pedigree; 0 without a proof."""

    daughters: np.ndarray
    weight: np.ndarray
    value: np.ndarray


def jobs(config: Config) -> list[str | None]:
    return [name for name, model in config.models.items() if model.foreign]


def inputs(job: Job) -> Inputs:
    keys, config = _keys(job), job.config
    settings = {f"models.{job.name}.{key}": getattr(job.model, key) for key in ("foreign", "contemporary_group")}
    settings |= {"export.interbull": config.export.interbull, "pedigree.groups": config.pedigree.groups}
    files = find_files(config.file.parent, [*keys.file, *(keys.sent or [])])
    return Inputs(publication_settings(job) | settings, files, [*base_stages(job), "params", "peddys", "datum"])


def build(job: Job, folder: Path) -> Entries:
    keys, structure, covariances = _keys(job), job.structure, load_covariances(job)
    published, key = published_values(structure), f"models.{job.name}.foreign"
    check_values(job.config, f"{key}.value", [keys.value], published.names)
    place = published.names.index(keys.value)
    function = published.weights[place] @ np.vstack(list(covariances.loadings(structure, structure.genetic).values()))
    if not (deviation := float(np.linalg.norm(function))) > 0:
        raise InputError(f"{job.config.file}: {key}.value: {keys.value} has no genetic variance; name another value")
    heritability, bases = float(heritabilities(structure, covariances, published)[place]), base_members(job)
    animals, base_of = load_animals(job), bases.of_animal
    foreign, sent = (_deregressed(job, files, deviation, heritability, base_of) for files in (keys.file, keys.sent))

    fewer = np.flatnonzero((foreign.daughters > 0) & (foreign.daughters < _LEAST_KEPT * sent.daughters - _ROUNDING))
    if len(fewer):
        log.warning(
            "foreign %s: %s bulls, such as %s, have fewer effective daughters in `file` than in `sent`, and add "
            "nothing; check that `sent` has the proofs that went into these",
            job.name,
            f"{len(fewer):,}",
            animals[int(fewer[0])],
        )
    bulls = np.flatnonzero(
        (foreign.daughters > sent.daughters + _ROUNDING * (sent.daughters > 0)) & (foreign.weight > sent.weight)
    )
    weight = (foreign.weight - sent.weight)[bulls]
    value = (foreign.weight * foreign.value - sent.weight * sent.value)[bulls] / weight
    numbers = np.array([value, (foreign.daughters - sent.daughters)[bulls]])
    names = [keys.value, f"{keys.value}_edc"]
    write_parquet(folder / "records.parquet", number_table(pa.table({"animal": animals.take(bulls)}), names, numbers))

    node, (used, base) = load_datum(job).families.node, np.unique(bases.of_animal[bulls], return_inverse=True)
    members = [node[bases.members & bases.is_shifted & ((bases.own == one) | (one == COMMON))] for one in used]
    member, member_base = np.concatenate([node[:0], *members]), np.repeat(np.arange(len(used)), list(map(len, members)))
    records = ForeignRecords(function / deviation, node[bulls], value / deviation, weight, base, member, member_base)
    save_arrays(folder / "arrays", records)
    counts = {"proofs": int(np.sum(foreign.weight > 0)), "sent": int(np.sum(sent.weight > 0)), "records": len(bulls)}
    log.info(
        "foreign %s: %s of %s proofs have daughters beyond those that were sent",
        job.name,
        f"{len(bulls):,}",
        f"{counts['proofs']:,}",
    )
    return {"counts": counts}


def _keys(job: Job) -> Foreign:
    assert job.model.foreign is not None
    return job.model.foreign


def _deregressed(
    job: Job, files: list[str] | None, deviation: float, heritability: float, base_of: np.ndarray
) -> _Records:
    """Bulls on different bases are deregressed apart."""
    keys, key, found = _keys(job), f"models.{job.name}.foreign", _Records(*np.zeros((3, len(base_of))))
    if not files:
        return found
    source, trait, scale, ids = keys.model_copy(update={"file": files}), keys.value, 1.0, [load_animals(job)]
    if is_file_300(job, source, key, [trait]):
        trait, as_sent = _interbull_trait(job)
        scale, heritability = as_sent.scale, as_sent.heritability or heritability
        ids += _international_ids(job, one_array(ids[0].cast(TEXT)))
    bulls, proofs, daughters = read_proofs(job, source, key, [trait], *ids)
    proven = ~np.isnan(proofs[:, 0])
    if not proven.any():
        raise InputError(f"{job.config.file}: {key}: {', '.join(files)} has no proof from daughters; give another file")
    bulls, proofs, daughters = bulls[proven], proofs[proven] / scale, daughters[proven, 0]
    found.daughters[bulls] = daughters
    found.weight[bulls] = information_of_daughters(daughters, keys.heritability or heritability)
    pedigree, variance = load_pedigree(job), np.array([[deviation**2]])
    for own in (base_of[bulls] == base for base in np.unique(base_of[bulls])):
        ancestry, weights = Ancestry(pedigree, bulls[own], group_variance(job.config)), found.weight[bulls[own], None]
        try:
            fit = deregress(ancestry, proofs[own], weights, variance, "direct", _MOST_CALLS, lambda _: None)
        except NotConvergedError as error:
            raise NotConvergedError(f"foreign {job.name}: {error}") from None
        found.value[bulls[own]] = fit.records[:, 0]
    return found


def _interbull_trait(job: Job) -> tuple[str, InterbullTrait]:
    """Its code, and how it is sent."""
    keys, interbull = _keys(job), job.config.export.interbull
    sent = {code: one for code, one in (interbull.traits if interbull else {}).items() if one.model == job.name}
    fitting = [code for code, one in sent.items() if one.value in (None, keys.value)]
    if not (code := keys.trait or (fitting[0] if len(fitting) == 1 else None)):
        raise InputError(
            f"{job.config.file}: models.{job.name}.foreign: Interbull's files name a trait by its code; "
            "add it, as in `trait: mil`"
        )
    return code, sent.get(code, InterbullTrait(model=str(job.name)))


def _international_ids(job: Job, animals: pa.Array) -> list[pa.ChunkedArray]:
    """Those that the animals are sent under, if they are."""
    if (keys := job.config.export.interbull) is None:
        return []
    given, breed, country = (
        named_column(job, f"export.interbull.columns.{key}", getattr(keys.columns, key), default)
        for key, default in (("id", None), ("breed", keys.breed), ("country", keys.country))
    )
    return [
        pa.chunked_array(
            [pc.coalesce(given, spelled_ids(animals, load_males(job), breed, country, keys.national_prefix))]
        )
    ]
