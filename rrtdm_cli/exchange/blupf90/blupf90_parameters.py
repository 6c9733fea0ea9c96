"""Read a parameter file of blupf90, whose levels are already numbered."""

from pathlib import Path

from rrtdm_cli.exchange.blupf90.keywords import (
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

_GROUP = ["RANDOM_GROUP", "RANDOM_TYPE", "FILE", "(CO)VARIANCES"]
_RESIDUAL = ("RANDOM_RESIDUAL", "RANDOM_RESIDUAL_VALUES")
_HEAD = ("DATAFILE", "NUMBER_OF_TRAITS", "NUMBER_OF_EFFECTS", "OBSERVATION(S)", "WEIGHT(S)", "EFFECTS", *_RESIDUAL)
_PEDIGREES = ("add_animal", "add_an_upg", "add_an_upginb")


def read_blupf90(path: Path, text: str, problems: Problems) -> Parameters:
    entries = read_entries(path, text, [*_HEAD, *_GROUP], problems)
    traits, count = (only(path, entries, f"NUMBER_OF_{what}").integers(count=1)[0] for what in ("TRAITS", "EFFECTS"))
    parameters = Parameters(only(path, entries, "OBSERVATION(S)").integers(count=traits), renumbered=True)
    read_head(path, entries, parameters, _RESIDUAL, problems)
    effects = only(path, entries, "EFFECTS")
    if len(effects.rows) != count or not count:
        problems.add(
            effects.error(f"has {len(effects.rows)} lines, but NUMBER_OF_EFFECTS is {count}", "make them agree")
        )
    for row in effects.rows:
        with problems.noted():
            parameters.terms.append(_term(effects, row, traits))
    random, free = [entry for entry in entries if entry.keyword in _GROUP], set(range(len(effects.rows)))
    for first in range(0, len(random), len(_GROUP)):
        group = random[first : first + len(_GROUP)]
        if [entry.keyword for entry in group] != _GROUP:
            raise group[0].error("starts a group that is not whole", f"give {', '.join(_GROUP)}, in this order")
        with problems.noted():
            _add_group(parameters, free, *group)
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
    if not levels:
        raise entry.error(
            f"'{' '.join(row)}' has 0 levels, which adds its column into the next effect's equations, as in sire and "
            "maternal grandsire or competition models, and cannot be carried over",
            "rrtdm gives a record one level of each effect, so use an animal model, or an effect of its own",
        )
    return Term.of(columns, kind == "cov", entry.integers(nested), levels)


def _add_group(
    parameters: Parameters, free: set[int], members: Entry, kind: Entry, file: Entry, variances: Entry
) -> None:
    """`free` are the effects that are in no group yet."""
    terms = [number - 1 for number in members.integers()]
    if not terms or len(set(terms) & free) != len(terms):
        raise members.error("names no effect, one that is not there, or one twice", "mend the numbers")
    free.difference_update(terms)
    if kind.word() not in ("diagonal", *_PEDIGREES):
        raise kind.error(f"`{kind.word()}` cannot be carried over", f"rrtdm has diagonal, {', '.join(_PEDIGREES)}")
    if genetic := kind.word() != "diagonal":
        pedigree = PedigreeFile(file.file(), kind.word())
        if parameters.pedigree not in (None, pedigree):
            raise file.error("a second pedigree cannot be carried over", "give all genetic groups one file and type")
        parameters.pedigree = pedigree
    covariance = variances.matrix(len(terms) * len(parameters.observations))
    parameters.groups.append(RandomGroup(terms, genetic, covariance, variances.place))
