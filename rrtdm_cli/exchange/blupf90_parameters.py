"""Read a parameter file of blupf90, whose levels are already numbered."""

from pathlib import Path

from rrtdm_cli.exchange.blupf90_keywords import (
    Entry,
    Parameters,
    PedigreeFile,
    RandomGroup,
    Term,
    missing_code,
    only,
    read_entries,
    weight_column,
)

_GROUP = ["RANDOM_GROUP", "RANDOM_TYPE", "FILE", "(CO)VARIANCES"]
_RESIDUAL = ("RANDOM_RESIDUAL", "RANDOM_RESIDUAL_VALUES")
_HEAD = ("DATAFILE", "NUMBER_OF_TRAITS", "NUMBER_OF_EFFECTS", "OBSERVATION(S)", "WEIGHT(S)", "EFFECTS", *_RESIDUAL)
_PEDIGREES = ("add_animal", "add_an_upg", "add_an_upginb")


def read_blupf90(path: Path, text: str) -> Parameters:
    entries = read_entries(path, text, [*_HEAD, *_GROUP])
    traits, count = (only(path, entries, f"NUMBER_OF_{what}").integers(count=1)[0] for what in ("TRAITS", "EFFECTS"))
    effects = only(path, entries, "EFFECTS")
    if len(effects.rows) != count or not count:
        raise effects.error(f"has {len(effects.rows)} lines, but NUMBER_OF_EFFECTS is {count}", "make them agree")
    parameters = Parameters(
        data=only(path, entries, "DATAFILE").file(),
        observations=only(path, entries, "OBSERVATION(S)").integers(count=traits),
        weight=weight_column(path, entries),
        residual=only(path, entries, *_RESIDUAL).matrix(traits),
        missing=missing_code(entries),
        renumbered=True,
        terms=[_term(effects, row, traits) for row in effects.rows],
    )
    random = [entry for entry in entries if entry.keyword in _GROUP]
    for first in range(0, len(random), len(_GROUP)):
        group = random[first : first + len(_GROUP)]
        if [entry.keyword for entry in group] != _GROUP:
            raise group[0].error("starts a group that is not whole", f"give {', '.join(_GROUP)}, in this order")
        _add_group(parameters, *group)
    return parameters


def _term(entry: Entry, row: list[str], traits: int) -> Term:
    kind = row[traits + 1].lower() if len(row) > traits + 1 else ""
    nested = row[traits + 2 :]
    if kind not in ("cross", "cov") or len(nested) not in ((0, traits) if kind == "cov" else (0,)):
        raise entry.error(
            f"'{' '.join(row)}' is no effect",
            "give a column a trait, the number of levels, cross or cov, and for a nested cov a column a trait",
        )
    *columns, levels = entry.integers(row[: traits + 1])
    return Term.of(columns, kind == "cov", entry.integers(nested), levels)


def _add_group(parameters: Parameters, members: Entry, kind: Entry, file: Entry, variances: Entry) -> None:
    terms = [number - 1 for number in members.integers()]
    free = set(range(len(parameters.terms))) - {term for group in parameters.groups for term in group.terms}
    if not terms or len(set(terms) & free) != len(terms):
        raise members.error("names no effect, one that is not there, or one twice", "mend the numbers")
    if kind.word() not in ("diagonal", *_PEDIGREES):
        raise kind.error(f"`{kind.word()}` cannot be carried over", f"rrtdm has diagonal, {', '.join(_PEDIGREES)}")
    if genetic := kind.word() != "diagonal":
        pedigree = PedigreeFile(file.file(), kind.word())
        if parameters.pedigree not in (None, pedigree):
            raise file.error("a second pedigree cannot be carried over", "give all genetic groups one file and type")
        parameters.pedigree = pedigree
    covariance = variances.matrix(len(terms) * len(parameters.observations))
    parameters.groups.append(RandomGroup(terms, genetic, covariance, variances.place))
