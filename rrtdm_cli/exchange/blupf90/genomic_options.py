"""Turn BLUPF90's options for blending, tuning and checks into the keys of `genotypes`."""

from pathlib import Path
from typing import Any

from rrtdm_cli.exchange.blupf90.keywords import Entry, Parameters, Problems
from rrtdm_cli.progress import log
from rrtdm_cli.reader.numbers import number_or_none

_LIMITS = {"callrateAnim": "animal_call_rate", "callrate": "marker_call_rate", "minfreq": "minor_frequency"}
_DEFAULTS = {
    "AlphaBeta": (0.95, 0.05),
    "TauOmega": (1, 1),
    "GammaDelta": (0, 0),
    "tunedG": (2,),
    "whichG": (1,),
    "whichScale": (1,),
    "whichfreq": (2,),
    "whichfreqScale": (2,),
    "callrateAnim": (0.9,),
    "callrate": (0.9,),
    "minfreq": (0.05,),
    "monomorphic": (1,),
    "verify_parentage": (3,),
    "exclusion_threshold": (1,),  # in percent
}
# Of any other option with numbers, only the default can be carried over.
_CHOICES = {"tunedG": (0, 2), "whichfreq": (1, 2), "whichfreqScale": (1, 2), "verify_parentage": (0, 1, 2, 3)}
_HIGHEST = {"callrateAnim": 1, "callrate": 1, "minfreq": 0.5, "exclusion_threshold": 100}
_ALL_CHROMOSOMES = 1000


def genotype_keys(parameters: Parameters, problems: Problems) -> dict[str, Any] | None:
    """Files are given as paths. None for a model without genotypes."""
    options = parameters.genomic_options
    if "SNP_file" not in options:
        for name, entry in options.items():
            log.info("%s %s is not used, as there is no file of genotypes", entry.place, name)
        return None
    source, values = options["SNP_file"], dict[str, tuple[float, ...]](_DEFAULTS)
    if sum(group.genetic for group in parameters.groups) > 1 or parameters.pedigree is None:
        problems.add(source.error("genotypes can be carried over only with one group of animal effects", "give one"))
    keys: dict[str, Any] = {}
    for name, entry in options.items():
        with problems.noted():
            if name in _DEFAULTS:
                values[name] = _numbers(entry)
            elif name == "SNP_file":
                keys["file"] = _file(entry)
            elif name != "no_quality_control":
                keys |= {"map": _file(entry), "autosomes": _ALL_CHROMOSOMES}  # BLUPF90 leaves none out unasked
    tuned = values["tunedG"] == (2,)
    if values["whichfreq"] != values["whichfreqScale"] and not tuned:  # tuning undoes any scale
        entry = options.get("whichfreqScale") or options["whichfreq"]
        problems.add(entry.error("`whichfreq` and `whichfreqScale` differ", "give both the same number"))
    keep = {ours: values[theirs][0] for theirs, ours in _LIMITS.items()}
    keep["conflicts"] = values["exclusion_threshold"][0] / 100 if values["verify_parentage"] == (3,) else 1
    if "no_quality_control" in options:
        keep = dict.fromkeys(keep, 0) | {"conflicts": 1}
    frequencies = 0.5 if values["whichfreq"] == (1,) else "observed"
    level = "tuned" if tuned else "none"
    return keys | {"polygenic": values["AlphaBeta"][1], "level": level, "frequencies": frequencies, "keep": keep}


def _file(entry: Entry) -> Path:
    words = entry.beside[1:] if entry.keyword == "OPTION" else entry.words
    if len(words) != 1:
        raise entry.error(f"takes one file, but has '{' '.join(words)[:80]}'", "mend it")
    return entry.path.parent / words[0]


def _numbers(entry: Entry) -> tuple[float, ...]:
    name, *words = entry.beside
    default = _DEFAULTS[name]
    numbers = tuple(number for number in map(number_or_none, words) if number is not None)
    if len(numbers) != len(words) or len(words) != len(default):
        wanted, fits = f"write it like {name} {' '.join(map(str, default))}", False
    elif name == "AlphaBeta":
        wanted = "give two shares that add up to 1, the second at least 0.01"
        fits = abs(sum(numbers) - 1) < 1e-9 and 0.01 <= numbers[1] <= 1
    elif name in _HIGHEST:
        wanted, fits = f"give a number from 0 to {_HIGHEST[name]}", 0 <= numbers[0] <= _HIGHEST[name]
    elif name in _CHOICES:
        wanted, fits = f"rrtdm has {' or '.join(map(str, _CHOICES[name]))}", numbers[0] in _CHOICES[name]
        wanted += ", and after the import takes a table as `genotypes.frequencies`" * name.startswith("whichfreq")
    else:
        wanted, fits = f"rrtdm has only {' '.join(map(str, default))}", numbers == default
    if not fits:
        raise entry.error(f"`{' '.join(entry.beside)}` cannot be carried over", wanted)
    return numbers
