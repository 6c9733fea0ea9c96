"""Read and check a file of outside proofs."""

import numpy as np
import pyarrow as pa

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.schema.proofs import Deregression
from rrtdm_cli.progress import log
from rrtdm_cli.stages.stage import Job
from rrtdm_cli.storage.keys import TextIndex
from rrtdm_cli.storage.tables import find_files, read_table


def read_proofs(job: Job, entry: Deregression, animals: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each bull's row of the pedigree, and his proofs and daughter contributions (bulls, traits), NaN for none."""
    traits, paths = entry.traits or [], find_files(job.config.file.parent, entry.file or [])
    weights = [f"{trait}_edc" for trait in traits]
    table = read_table(paths, entry.table_format(f"deregress.{job.name}"), ids=["animal"], numbers=traits + weights)
    values, contributions = (np.column_stack([table[name].to_numpy() for name in names]) for names in (traits, weights))

    def refuse(faulty: np.ndarray, cause: str, cure: str) -> None:
        if faulty.any():
            row, more = int(faulty.argmax()), int(faulty.sum()) - 1
            place = f"{', '.join(map(str, paths))}, line {table['line'][row]}"
            others = f", and so for {more:,} more" if more else ""
            raise InputError(f"{place}: {table['animal'][row].as_py() or 'the line'} {cause}{others}; {cure}")

    refuse(np.asarray(table["animal"].is_null()), "has no animal", "give the bull's ID, or remove the line")
    bulls = TextIndex(animals).find(table["animal"])
    refuse(bulls < 0, "is not in the pedigree", "give him a line there, with unknown parents if need be")
    repeated = np.ones(len(bulls), bool)
    repeated[np.unique(bulls, return_index=True)[1]] = False
    refuse(repeated, "has a line already", "keep one line a bull")
    for trait, value, weight in zip(traits, values.T, contributions.T, strict=True):
        refuse(
            ~np.isnan(value) & ~(weight >= 0), f"has a proof of {trait}, but no {trait}_edc of 0 or more", "give both"
        )
        refuse(np.isnan(value) & (weight > 0), f"has {trait}_edc, but no proof of {trait}", "give both, or neither")
        if count := int(np.sum(~np.isnan(value) & (weight == 0))):
            log.warning(
                "deregress %s: %s proofs of %s have no daughters, and count as none", job.name, f"{count:,}", trait
            )
    return bulls, np.where(contributions > 0, values, np.nan), contributions
