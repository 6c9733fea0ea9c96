"""What the parameter files of blupf90 and renumf90 share: their syntax, their options and the model they come to."""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.matrices import read_matrix
from rrtdm_cli.progress import log

DAM = -1  # as a column: the dam of the record's animal, from the pedigree

# They steer BLUPF90's solver or its output, and leave the equations as they are.
_HARMLESS_OPTIONS = {
    *("conv_crit", "maxrounds", "solv_method", "r_factor", "blksize", "use_yams", "sol", "msg", "origID"),
    *("store_accuracy", "store_accuracy_orig", "store_pev_pec", "residual", "prior_solutions", "cont", "acctype"),
    *("alpha_size", "max_string_readline", "max_field_readline", "inbreeding_method", "num_threads_pcg"),
    *("fact_once", "saveAinv", "saveAinvOrig", "save_halfway_samples", "out_se_covar_function", "animal_order"),
    *("maxsnp", "fastread", "num_threads_pregs", "num_threads_iod", "outcallrate", "outparent_progeny", "graphics"),
    *("saveCleanSNPs", "saveAscii", "saveG", "saveGOrig", "saveGInverse", "saveA22", "saveA22Orig", "saveA22Inverse"),
    *("saveHinv", "saveHinvOrig", "saveDiagH", "saveDiagHOrig", "saveDiagGOrig", "savePLINK", "plotpca"),
    *("thrWarnCorAG", "thrStopCorAG", "thrCorAG", "threshold_duplicate_samples", "snp_p_value", "snp_var"),
}
_GENOMIC_OPTIONS = {
    *("SNP_file", "map_file", "chrinfo", "AlphaBeta", "TauOmega", "GammaDelta", "tunedG", "whichG", "whichScale"),
    *("whichfreq", "whichfreqScale", "callrateAnim", "callrate", "minfreq", "monomorphic", "verify_parentage"),
    *("exclusion_threshold", "no_quality_control"),
}
# They steer the estimation of variances, which starts from the same equations.
_ESTIMATION_OPTIONS = {"EM-REML", "se_covar_function", "samples_se_covar_function", "approx_loglike", "seed"}


class Problems:
    """What cannot be carried over, gathered so that one message can give it all."""

    def __init__(self) -> None:
        self._messages: list[str] = []

    def add(self, error: InputError) -> None:
        self._messages.append(str(error))

    @contextmanager
    def noted(self) -> Iterator[None]:
        """The block ends at its first problem, and what follows it goes on."""
        try:
            yield
        except InputError as error:
            self.add(error)

    def refuse(self) -> None:
        messages = list(dict.fromkeys(self._messages))
        if messages:
            heading = [f"the parameter file has {len(messages)} problems:"] * (len(messages) > 1)
            raise InputError("\n  ".join(heading + messages))


@dataclass(frozen=True)
class Term:
    """One BLUPF90 effect. Each tuple has an entry a trait; columns count from 1."""

    present: tuple[bool, ...]
    level: tuple[int, ...]  # 0 for one level overall
    covariable: tuple[int, ...]  # 0 for the constant 1
    levels: int | None = None  # as declared

    @classmethod
    def of(cls, columns: list[int], is_covariable: bool, nested: list[int], levels: int | None = None) -> "Term":
        none, present = (0,) * len(columns), tuple(column != 0 for column in columns)
        level = tuple(nested or none) if is_covariable else tuple(columns)
        first = next((column for column, used in zip(level, present, strict=True) if used), 0)
        level = tuple(column if used else first for column, used in zip(level, present, strict=True))
        return cls(present, level, tuple(columns) if is_covariable else none, levels)


@dataclass(frozen=True)
class RandomGroup:
    terms: list[int]  # from 0
    genetic: bool
    covariance: np.ndarray  # the trait runs fastest
    place: str


@dataclass(frozen=True)
class PedigreeFile:
    path: Path
    type: str  # a RANDOM_TYPE, or `renumf90`; the other fields are for the latter
    columns: tuple[int, ...] = (1, 2, 3, 0)  # animal, sire, dam and foster dam
    depth: int = 0
    groups: bool = False
    inbreeding: bool = False
    skip: int = 0


@dataclass
class Parameters:
    observations: list[int]
    renumbered: bool
    data: Path = Path()
    weight: int | None = None
    residual: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    missing: float = 0.0
    drops_unrecorded: bool = False  # rows without any observation then bring no animal into the pedigree
    terms: list[Term] = field(default_factory=list)
    groups: list[RandomGroup] = field(default_factory=list)
    pedigree: PedigreeFile | None = None
    text_columns: set[int] = field(default_factory=set)
    combined: dict[int, list[int]] = field(default_factory=dict)
    skip: int = 0
    genomic_options: dict[str, "Entry"] = field(default_factory=dict)  # by name; renumf90's SNP_FILE is `SNP_file`


@dataclass(frozen=True)
class Entry:
    """A keyword, with the words after it and the filled lines below it."""

    path: Path
    line: int
    keyword: str
    beside: list[str]
    rows: list[list[str]]

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.line}: {self.keyword}"

    @property
    def words(self) -> list[str]:
        return [word for row in self.rows for word in row]

    def error(self, cause: str, cure: str) -> InputError:
        return InputError(f"{self.place}: {cause}; {cure}")

    def word(self) -> str:
        if len(self.words) != 1:
            raise self.error(f"takes one value, but has '{' '.join(self.words)[:80]}'", "mend the lines below it")
        return self.words[0]

    def file(self) -> Path:
        return self.path.parent / self.word()

    def integers(self, words: list[str] | None = None, count: int | None = None) -> list[int]:
        words = self.words if words is None else words
        if not all(word.isascii() and word.isdigit() for word in words) or count not in (None, len(words)):
            wanted = "whole numbers" if count is None else f"{count} whole number{'s' * (count != 1)}"
            raise self.error(f"takes {wanted} here, but has '{' '.join(words)[:80]}'", "mend the lines below it")
        return [int(word) for word in words]

    def matrix(self, size: int) -> np.ndarray:
        """Rows of zeros are allowed, as BLUPF90 has them for a trait without the effect."""
        try:
            values = [float(word.lower().replace("d", "e")) for word in self.words]
        except ValueError:
            raise self.error("holds something other than numbers", "mend the lines below it") from None
        if len(values) != size * size:
            raise self.error(f"has {len(values)} numbers", f"give the full {size} × {size} matrix")
        matrix = np.reshape(values, (size, size))
        used = np.flatnonzero(matrix.any(axis=0) | matrix.any(axis=1))
        if not len(used):
            raise self.error("is all zeros", "give the variances")
        inner = np.ix_(used, used)
        matrix[inner] = read_matrix(matrix[inner].tolist(), len(used), self.place, str)
        return matrix


def read_entries(path: Path, text: str, keywords: Collection[str], problems: Problems) -> list[Entry]:
    entries: list[Entry] = []
    for number, line in enumerate(text.splitlines(), 1):
        words = line.partition("#")[0].replace(",", " ").split()
        if words and (keyword := words[0].partition(":")[0]) in {*keywords, "OPTION"}:
            entries.append(Entry(path, number, keyword, words[1:], []))
        elif words and (not entries or entries[-1].keyword == "OPTION"):
            cause = f"'{words[0][:40]}' is no keyword of BLUPF90"
            problems.add(InputError(f"{path}, line {number}: {cause}; mend or remove it"))
        elif words:
            entries[-1].rows.append(words)
    return entries


def only(path: Path, entries: list[Entry], *keywords: str) -> Entry:
    """The entry with one of these spellings."""
    found = [entry for entry in entries if entry.keyword in keywords]
    if not found:
        raise InputError(f"{path}: has no {keywords[0]}; add it, or name a parameter file of blupf90 or renumf90")
    if len(found) > 1:
        raise found[1].error("is given twice", "keep one")
    return found[0]


def _weight_column(path: Path, entries: list[Entry]) -> int | None:
    if not any(entry.keyword == "WEIGHT(S)" for entry in entries):
        return None
    entry = only(path, entries, "WEIGHT(S)")
    if len(columns := set(entry.integers())) > 1:
        raise entry.error("a weight for each trait cannot be carried over", "give one column for all")
    return max(columns, default=0) or None


def read_head(
    path: Path, entries: list[Entry], parameters: Parameters, residual: Collection[str], problems: Problems
) -> None:
    """What both programs give alike. `residual` are the spellings of that keyword."""
    with problems.noted():
        parameters.data = only(path, entries, "DATAFILE").file()
    with problems.noted():
        parameters.weight = _weight_column(path, entries)
    with problems.noted():
        parameters.residual = only(path, entries, *residual).matrix(len(parameters.observations))
    for entry in (entry for entry in entries if entry.keyword == "OPTION"):
        with problems.noted():
            _take_option(entry, parameters)


def _take_option(entry: Entry, parameters: Parameters) -> None:
    """Refuses those that would change the equations."""
    name, *values = entry.beside or [""]
    method = values[0].upper() if name == "method" and values else None
    if name == "missing":
        try:
            parameters.missing = float(values[0])
        except (IndexError, ValueError):
            parameters.missing = math.nan
        if not math.isfinite(parameters.missing):
            raise entry.error("`missing` has no number", "write it like OPTION missing -999")
    elif name == "remove_all_missing":
        parameters.drops_unrecorded = True
    elif name in _GENOMIC_OPTIONS:
        if parameters.genomic_options.setdefault(name, entry).beside != entry.beside:
            raise entry.error(f"`{name}` is given twice", "keep one")
    elif name in _ESTIMATION_OPTIONS or method == "VCE":
        log.info(
            "%s %s is not used: `rrtdm run` keeps the variances, and `rrtdm estimate` finds them", entry.place, name
        )
    elif name in _HARMLESS_OPTIONS or method == "BLUP":
        log.info("%s %s does not change the equations, and is not used", entry.place, name)
    else:
        raise entry.error(f"`{name}` cannot be carried over", "remove the line to import the model without it")
