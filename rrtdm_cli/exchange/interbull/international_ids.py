"""Interbull's IDs: breed, country, sex, and a registration number of twelve characters."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rrtdm_cli.errors import InputError
from rrtdm_cli.exchange.fixed_width import joined, text
from rrtdm_cli.exchange.interbull.layouts import INTERNATIONAL_ID
from rrtdm_cli.reader.arrow_arrays import flags, without


def spelled_ids(animals: pa.Array, male: np.ndarray, breed: pa.Array, country: pa.Array, prefix: str) -> pa.Array:
    """Each animal's own ID if that is an international one, or else one that is built from it; unchecked."""
    number = pc.if_else(pc.starts_with(animals, prefix), pc.utf8_slice_codeunits(animals, len(prefix)), animals)
    built = joined(breed, country, pc.if_else(male, text("M"), text("F")), pc.utf8_lpad(number, 12, "0"))
    return pc.if_else(pc.match_substring_regex(animals, f"^{INTERNATIONAL_ID}$"), animals, built)


def international_ids(
    animals: pa.Array, male: np.ndarray, given: pa.Array, breed: pa.Array, country: pa.Array, prefix: str, where: str
) -> tuple[pa.Array, pa.Array]:
    """Each animal's international and national ID. The first is `given`, or its own ID if that is one, or is built."""
    sex, pattern = pc.if_else(male, text("M"), text("F")), f"^{INTERNATIONAL_ID}$"
    national = spelled_ids(animals, male, breed, country, prefix)
    ids = pc.coalesce(given, national)

    def refuse(faulty: np.ndarray, cause: str) -> None:
        if faulty.any():
            row, more = int(faulty.argmax()), int(faulty.sum()) - 1
            raise InputError(
                f"{where}: the international ID of {animals[row]} would be {ids[row]}, which {cause}"
                f"{f', and so for {more:,} more' if more else ''}; give the IDs in a pedigree column named by "
                "`columns.id`, or set `national_prefix` to what should be dropped"
            )

    refuse(
        ~flags(pc.match_substring_regex(ids, pattern)),
        "is not a breed, a country, M or F, and twelve capitals or digits",
    )
    refuse(flags(pc.not_equal(pc.utf8_slice_codeunits(ids, 6, 7), sex)), "has another sex than the pedigree shows")
    refuse(np.asarray(pc.index_in(ids, ids)) != np.arange(len(ids)), "another animal has too")
    return ids, pc.coalesce(without(national, pc.invert(pc.match_substring_regex(national, pattern))), ids)
