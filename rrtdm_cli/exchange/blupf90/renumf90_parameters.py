"""Read a parameter file of renumf90, whose levels and IDs are as recorded."""

from collections.abc import Iterator
from pathlib import Path

from rrtdm_cli.errors import InputError
from rrtdm_cli.exchange.blupf90.keywords import (
    DAM,
    Entry,
    Parameters,
    PedigreeFile,
    Problems,
    RandomGroup,
    Term,
    only,
    read_entries,
    read_head,
)
from rrtdm_cli.progress import log

_HEAD = ("COMBINE", "DATAFILE", "TRAITS", "FIELDS_PASSED", "WEIGHT(S)", "RESIDUAL_VARIANCE")
_OF_ANY_RANDOM = ("RANDOM", "RANDOM_REGRESSION", "RR_POSITION", "(CO)VARIANCES")
_OF_ANIMAL = (
    *("OPTIONAL", "FILE", "FILE_POS", "SNP_FILE", "PED_DEPTH", "GEN_INT", "REC_SEX", "UPG_TYPE", "INBREEDING"),
    *("SKIP_HEADER", "(CO)VARIANCES_PE", "(CO)VARIANCES_MPE"),
)
_OF_EFFECT = ("EFFECT", "NESTED", *_OF_ANY_RANDOM, *_OF_ANIMAL)
_RUN_RENUMF90 = "run renumf90, and import the renf90.par that it writes"
_DEFAULT_DEPTH = 3

Keys = dict[str, Entry]


def read_renumf90(path: Path, text: str, problems: Problems) -> Parameters:
    entries = read_entries(path, text, [*_HEAD, *_OF_EFFECT], problems)
    parameters = Parameters(only(path, entries, "TRAITS").integers(), renumbered=False)
    read_head(path, entries, parameters, ["RESIDUAL_VARIANCE"], problems)
    effects: list[Keys] = []
    for entry in entries:
        with problems.noted():
            _take_entry(parameters, effects, entry)
    if not effects:
        raise InputError(f"{path}: has no EFFECT; add one")
    for keys in effects:
        for problem in _unfit_keywords(keys):
            problems.add(problem)
        with problems.noted():
            _add_effect(parameters, keys)
    return parameters


def _take_entry(parameters: Parameters, effects: list[Keys], entry: Entry) -> None:
    if entry.keyword == "COMBINE":
        columns = entry.integers(entry.beside + entry.words)
        if len(columns) < 2 or 0 in columns:
            raise entry.error("names no columns to combine", "give the new column, and then its sources")
        parameters.combined[columns[0]] = columns[1:]
    elif entry.keyword == "SKIP_HEADER" and not effects:
        parameters.skip = entry.integers(count=1)[0]
    elif entry.keyword == "EFFECT":
        effects.append({"EFFECT": entry})
    elif entry.keyword in _OF_EFFECT:
        if not effects or entry.keyword in effects[-1]:
            raise entry.error("belongs to no EFFECT, or comes twice in one", "move or remove it")
        effects[-1][entry.keyword] = entry


def _unfit_keywords(keys: Keys) -> Iterator[InputError]:
    kind = " ".join(keys["RANDOM"].words) if "RANDOM" in keys else None
    if kind not in (None, "diagonal", "animal"):
        yield keys["RANDOM"].error(f"`{kind}` cannot be carried over", "rrtdm has animal and diagonal")
        return
    allowed = {"EFFECT", "NESTED", *(_OF_ANY_RANDOM if kind else ()), *(_OF_ANIMAL if kind == "animal" else ())}
    for keyword, entry in keys.items():
        if keyword not in allowed and entry.words:
            yield entry.error("does not go with this kind of effect", "remove it, or mend RANDOM")
        elif keyword == "UPG_TYPE" and entry.words not in ([], ["in_pedigrees"]):
            yield entry.error("only `in_pedigrees` can be carried over", _RUN_RENUMF90)
        elif keyword == "INBREEDING" and entry.words not in ([], ["pedigree"], ["no-inbreeding"]):
            yield entry.error("only `pedigree` and `no-inbreeding` can be carried over", "use one of them")
        elif keyword == "OPTIONAL":
            for word in (word for word in entry.words if word not in ("pe", "mat", "mpe")):
                yield entry.error(f"`{word}` cannot be carried over", "rrtdm has pe, mat and mpe")


def _add_effect(parameters: Parameters, keys: Keys) -> None:
    terms = _terms(parameters, keys)
    if "RANDOM" not in keys:
        parameters.terms += terms
    elif keys["RANDOM"].words == ["diagonal"]:
        _add_group(parameters, keys, "(CO)VARIANCES", terms, genetic=False)
    elif keys["RANDOM"].words == ["animal"]:
        _add_animal(parameters, keys, terms)


def _columns(parameters: Parameters, entry: Entry, kinds: list[list[str]]) -> list[int]:
    traits = len(parameters.observations)
    # Files in use have `number` and `numeric` for `numer`.
    if [word[:3].lower() for word in entry.words[traits:]] not in [[word[:3] for word in kind] for kind in kinds]:
        wanted = " or ".join(" ".join(kind) for kind in kinds)
        raise entry.error(f"has '{' '.join(entry.words)[:80]}'", f"give a column a trait, and then {wanted}")
    columns = entry.integers(entry.words[:traits])
    if entry.words[-1].lower().startswith("alp"):
        parameters.text_columns.update(columns)
    return columns


def _terms(parameters: Parameters, keys: Keys) -> list[Term]:
    columns = _columns(parameters, keys["EFFECT"], [["cross", "alpha"], ["cross", "numer"], ["cov"]])
    is_covariable = keys["EFFECT"].words[-1].lower().startswith("cov")
    if "NESTED" in keys and not is_covariable:
        raise keys["NESTED"].error("only a `cov` can be nested", "use COMBINE for classes")
    nested = _columns(parameters, keys["NESTED"], [["alpha"], ["numer"]]) if "NESTED" in keys else []
    if "RANDOM_REGRESSION" not in keys and "RR_POSITION" not in keys:
        return [Term.of(columns, is_covariable, nested)]
    if is_covariable or "RANDOM_REGRESSION" not in keys or keys["RANDOM_REGRESSION"].words != ["data"]:
        entry = keys.get("RANDOM_REGRESSION") or keys["RR_POSITION"]
        raise entry.error("only RANDOM_REGRESSION `data` on a `cross` effect can be carried over", _RUN_RENUMF90)
    positions = _needed(keys, "RR_POSITION").integers()
    return [Term.of([position * (column > 0) for column in columns], True, columns) for position in positions]


def _needed(keys: Keys, keyword: str) -> Entry:
    if keyword not in keys:
        raise keys["EFFECT"].error(f"has no {keyword}", "add it")
    return keys[keyword]


def _add_group(parameters: Parameters, keys: Keys, keyword: str, terms: list[Term], genetic: bool) -> None:
    entry, first = _needed(keys, keyword), len(parameters.terms)
    covariance = entry.matrix(len(terms) * len(parameters.observations))
    parameters.terms += terms
    parameters.groups.append(RandomGroup(list(range(first, first + len(terms))), genetic, covariance, entry.place))


def _add_animal(parameters: Parameters, keys: Keys, terms: list[Term]) -> None:
    if parameters.pedigree or len({column for term in terms for column in term.level} - {0}) != 1:
        raise keys["RANDOM"].error("only one column of animals can be carried over", _RUN_RENUMF90)
    parameters.pedigree = _pedigree(keys)
    if "SNP_FILE" in keys and keys["SNP_FILE"].words:
        option = parameters.genomic_options.get("SNP_file")
        if option and option.beside[1:] != keys["SNP_FILE"].words:
            raise option.error("`SNP_file` names another file than SNP_FILE", "keep one")
        parameters.genomic_options["SNP_file"] = keys["SNP_FILE"]
    optional = keys["OPTIONAL"].words if "OPTIONAL" in keys else []
    maternal = [Term(term.present, (DAM,) * len(term.level), term.covariable) for term in terms]
    _add_group(parameters, keys, "(CO)VARIANCES", terms + maternal * ("mat" in optional), genetic=True)
    for word, own in (("pe", terms), ("mpe", maternal)):
        if word in optional:
            _add_group(parameters, keys, f"(CO)VARIANCES_{word.upper()}", own, genetic=False)


def _pedigree(keys: Keys) -> PedigreeFile:
    place = keys["RANDOM"].place
    inbreeding, groups = (keys[name].words if name in keys else [] for name in ("INBREEDING", "UPG_TYPE"))
    if not inbreeding:
        log.info("%s: no INBREEDING, so it is on as in today's renumf90; `no-inbreeding` turns it off", place)
    if "PED_DEPTH" not in keys:
        log.warning("%s: no PED_DEPTH, so only %d generations are kept; 0 keeps all", place, _DEFAULT_DEPTH)
    for entry in (keys[keyword] for keyword in ("GEN_INT", "REC_SEX") if keyword in keys):
        log.info("%s does not change the equations, and is not used", entry.place)
    columns = [*(keys["FILE_POS"].integers() if "FILE_POS" in keys else [1, 2, 3]), 0]
    if 0 in columns[:3]:
        raise keys["FILE_POS"].error("lacks the animal, the sire or the dam", "give all three columns")
    return PedigreeFile(
        _needed(keys, "FILE").file(),
        "renumf90",
        tuple(columns[:4]),
        keys["PED_DEPTH"].integers(count=1)[0] if "PED_DEPTH" in keys else _DEFAULT_DEPTH,
        bool(groups),
        inbreeding != ["no-inbreeding"],
        keys["SKIP_HEADER"].integers(count=1)[0] if "SKIP_HEADER" in keys else 0,
    )
