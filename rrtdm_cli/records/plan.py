"""Which columns the parameter file asks for, where each comes from, and as what it is read."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.inputs import Records
from rrtdm_cli.reader.table_files import nearest_column
from rrtdm_cli.records import needs
from rrtdm_cli.records.ancestry_columns import ancestry_names, needs_breeds

DATES = ("test_date", "calving_date", "birth_date")

# The columns that are derived without being asked for, and their sources.
AUTOMATIC = {
    "dim": ("test_date", "calving_date"),
    "calving_year": ("calving_date",),
    "calving_month": ("calving_date",),
    "test_year": ("test_date",),
    "test_month": ("test_date",),
    "calving_age": ("calving_date", "birth_date"),
    "calving_interval": ("calving_date",),
}


@dataclass(frozen=True)
class Plan:
    numbers: frozenset[str] = frozenset()
    dates: frozenset[str] = frozenset()
    ids: frozenset[str] = frozenset()
    labels: frozenset[str] = frozenset()  # levels that keep their spelling, even if an edit reads them as numbers
    joined: tuple[str, ...] = ()  # taken from the pedigree
    automatic: tuple[str, ...] = ()
    ancestry: tuple[str, ...] = ()  # automatic too, but from the animal's ancestors
    measured: dict[str, needs.Measured] = field(default_factory=dict)
    separable: frozenset[str] = frozenset()  # a bad cell of these costs only the traits that it goes into


def united(plans: list[Plan]) -> Plan:
    """What several tables ask of the pedigree."""
    return Plan(
        numbers=frozenset(name for plan in plans for name in plan.joined if name in plan.numbers),
        dates=frozenset(name for plan in plans for name in plan.joined if name in plan.dates),
        joined=tuple(dict.fromkeys(name for plan in plans for name in plan.joined)),
        ancestry=tuple(dict.fromkeys(name for plan in plans for name in plan.ancestry)),
    )


def expected_columns(config: Config) -> list[str]:
    """Every name that may mean something in a header."""
    if config.records is None:
        return []
    asked = [name for name, _ in _asked_for(config, config.records)]
    sources = [source for rule in config.records.derive.values() for source in rule.sources]
    usual = ["animal", "herd", "parity", "sire", "dam", *DATES, *AUTOMATIC]
    return list(dict.fromkeys([*usual, *asked, *sources, *config.records.missing]))


def make_plan(config: Config, records: Records, own: Collection[str], in_pedigree: Collection[str]) -> Plan:
    """`own` are the columns of the records. Refuses a key that names a column which is nowhere."""
    made = [config.time.column, records.survival.trait] if records.survival and config.time else []
    if records.survival and not config.time:
        raise InputError(f"{config.file}: records.survival needs the times to spread over; add `time`")
    given = dict.fromkeys([*own, *made, *in_pedigree])
    automatic = [
        name
        for name, sources in AUTOMATIC.items()
        if name not in own and name not in made and all(source in given for source in sources)
    ]
    ancestry = ancestry_names(config, (name for name in expected_columns(config) if name not in given))
    available = given | dict.fromkeys([*automatic, *ancestry])
    used = {source for name in automatic for source in AUTOMATIC[name]}

    def need(name: str, key: str, among: Collection[str]) -> None:
        if name not in among:
            derivable = f" It would be derived from {' and '.join(AUTOMATIC[name])}." if name in AUTOMATIC else ""
            derivable += " It would be derived with `pedigree.breeds`." * (needs_breeds(name) and name not in available)
            raise InputError(
                f"{config.file}: {key}: there is no column `{name}`.{derivable} Name it in `records.columns` or "
                f"`records.derive`, or correct the key; {nearest_column(name, among)}"
            )

    for name in records.missing:
        need(name, "records.missing", own)
    for name in _survival_columns(records):
        need(name, "records.survival", own)
    derived: set[str] = set()
    for name, rule in records.derive.items():
        for source in rule.sources:
            need(source, f"records.derive.{name}", available)
        used.update(set(rule.sources) - derived)
        derived.add(name)
        available[name] = None
    for name, key in _asked_for(config, records):
        need(name, key, available)
        used.update({name} - derived)

    edits = [*records.keep.items(), *records.empty_unless.items()]
    numbers = {*needs.number_columns(config), *(name for name, edit in edits if not edit.values)}
    dates = {*DATES, *(name for name, edit in edits if edit.on_dates)}
    numbers -= derived | {name for name, edit in edits if edit.on_dates}
    numbers.update(source for rule in records.derive.values() if not rule.lookup for source in rule.sources)
    numbers.update([records.survival.lifetime] if records.survival else [])
    ids = {"sire", "dam", *needs.animal_columns(config)}
    for name in sorted(numbers & (dates | ids)):
        raise InputError(
            f"{config.file}: `{name}` holds {'dates' if name in dates else 'IDs'} but is used as a number; "
            "use another column there, or write a date's limits like 2006-01-18"
        )
    joined = tuple(name for name in in_pedigree if name in used and name not in (*own, *made, *automatic))
    measured = needs.measured_columns(config, records)
    return Plan(
        numbers=frozenset(numbers),
        dates=frozenset(dates),
        ids=frozenset(ids),
        labels=frozenset(set(needs.level_columns(config)) - set(needs.number_columns(config)) - dates - derived),
        joined=joined,
        automatic=tuple(automatic),
        ancestry=tuple(name for name in ancestry if name in used),
        measured={name: one for name, one in measured.items() if name in (*own, *joined)},
        separable=frozenset() if records.survival else _separable(config, records, set(available)),
    )


def _separable(config: Config, records: Records, columns: set[str]) -> frozenset[str]:
    """All but those that say whose record it is, where it belongs, and whether it is wanted."""
    traits = needs.with_sources(records, needs.trait_columns(config))
    placing = {*needs.level_columns(config), *needs.animal_columns(config)}
    placing |= {*needs.covariate_columns(config), *records.keep} - traits
    placing |= {*([config.time.column] if config.time else ()), *["parity"] * bool(config.parities)}
    dates = {*DATES, *(name for name, edit in records.keep.items() if edit.on_dates)}
    return frozenset(columns - needs.with_sources(records, placing) - dates)


def _survival_columns(records: Records) -> list[str]:
    return [name for name in (records.survival.lifetime, records.survival.censored) if name] if records.survival else []


def _asked_for(config: Config, records: Records) -> Iterator[tuple[str, str]]:
    """Each column with a key that names it."""
    if config.time:
        yield config.time.column, "time.column"
    if config.parities:
        yield "parity", "parities"
    yield from ((name, "records.keep") for name in records.keep)
    yield from ((name, "records.empty_unless") for name in records.empty_unless)
    yield from ((name, "records.survival") for name in _survival_columns(records))
    for name, model in config.models.items():
        yield from ((trait, f"models.{name}.traits") for trait in model.traits)
        yield from ((weight, f"models.{name}.weights") for weight in model.weights.values())
        if model.herd_variance:
            yield from ((column, f"models.{name}.herd_variance.by") for column in model.herd_variance.by)
        for effect_name, effect in model.test_day_effects.items():
            yield from ((column, f"models.{name}.effects.{effect_name}.by") for column in effect.by)
            yield from ((column, f"models.{name}.effects.{effect_name}.basis") for column in effect.covariates)
    yield from ((name, "models") for name in (*needs.number_columns(config), *needs.level_columns(config)))
