"""Recognise our columns under the names that recording organisations give them."""

import re
from collections.abc import Iterable

_ANIMAL = "animal animal_id anim_id anim cow cow_id tier tier_id kuh"

# The likeliest first. A name that could mean two things, such as `date` or a record's `id`, is not listed.
RECORD_NAMES = {
    "animal": _ANIMAL,
    "herd": "herd herd_id herd_no herd_code farm farm_id betrieb cheptel troupeau",
    "parity": "parity lactation_number lactation_no lact_no lactation lact laktation",
    "calving_date": "calving_date calv_date date_calved calved fresh_date kalbedatum date_velage",
    "test_date": "test_date ctrl_date control_date recording_date sample_date kontrolldatum date_controle",
    "milk": "milk milk_kg milk_yield kg_milk milch milch_kg lait",
}
PEDIGREE_NAMES = {
    "animal": f"{_ANIMAL} id",
    "sire": "sire sire_id bull bull_id father father_id vater pere",
    "dam": "dam dam_id mother mother_id mutter mere",
    "birth_date": "birth_date date_of_birth dob geburtsdatum date_naissance",
    "birth_year": "birth_year year_of_birth yob geburtsjahr",
    "sex": "sex gender geschlecht sexe",
}


def recognise(columns: Iterable[str], names: dict[str, str]) -> dict[str, str]:
    """The file's column for each of ours that it has."""
    theirs = {_letters(column): column for column in columns}
    found = {ours: [theirs[n] for n in map(_letters, known.split()) if n in theirs] for ours, known in names.items()}
    return {ours: matches[0] for ours, matches in found.items() if matches}


def _letters(name: str) -> str:
    return re.sub(r"[\s_.-]", "", name).casefold()
