"""What a reader must know before any number: how far the data go, the base, and the units."""

from rrtdm_cli.exchange.report.page import Chapter, Table
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.expressions import Expression
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.nonlinear import nonlinear_names
from rrtdm_cli.proofs.publication import combined_names
from rrtdm_cli.results import publication
from rrtdm_cli.results.genetic_base import spelled_years
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.record_calendar import RecordYears
from rrtdm_cli.storage.manifests import Manifest


def check_units(config: Config) -> None:
    known = list(config.export.indexes)
    for name in config.models:
        structure = config.structure(name)
        known += [*structure.model.traits, *published_values(structure).names, *nonlinear_names(structure)]
    publication.check_values(config, "export.units", list(config.export.units), known)


def data_statement(dated: RecordYears | None) -> str:
    if dated is None:
        return "The records have no dates."
    if dated.last_day is None:
        return f"The data run to the {dated.event} year {max(dated.counts)}."
    return f"The data's last day is {dated.last_day}, that of the latest {dated.event}."


def base_statement(job: Job, export: Manifest) -> str:
    if export["base_animals"] is None:
        return f"Base of {job.name}: none is set, so 0 is the level of the pedigree's unknown ancestors."
    keys, born = job.model.base, f" born in {spelled_years(export['base_years'])}" if export["base_years"] else ""
    born += " (a rolling base)" * bool(keys and keys.years_before)
    if not (keys and keys.by):
        return f"Base of {job.name}: the {export['base_animals']:,} recorded animals{born} average 0."
    sizes = ", ".join(f"{name} {one['animals']:,}" for name, one in export["base_classes"].items())
    return (
        f"Base of {job.name}: the recorded animals{born} average 0 in each {keys.by} ({sizes}). "
        "Values on different bases cannot be compared."
    )


def units_statement(jobs: list[Job]) -> str:
    config = jobs[0].config
    units = {name: unit_of(job, name) for job in jobs for name in publication.leading_values(job)}
    units |= {name: config.export.units.get(name, "the units of its weights") for name in config.export.indexes}
    keys, spread = config.export.relative, {"genetic": "genetic SD", "estimates": "SD of the base's estimates"}
    listed = "; ".join(f"{name} in {unit}" for name, unit in units.items())
    return (
        f"Units: {listed}. These are breeding values, not transmitting abilities. "
        f"Relative values have a mean of {keys.mean:g}, and {keys.sd:g} points are one {spread[keys.sd_of]}."
    )


def unit_of(job: Job, name: str) -> str:
    """The value's own, or else its trait's."""
    published, units = published_values(job.structure), job.config.export.units
    trait = published.traits[published.names.index(name)]
    if not trait or name in job.model.expressions:  # an index has weights of its own
        return units.get(name, "the units of its weights")
    return units.get(name) or units.get(trait) or f"the units of the records' {trait}"


def add_values(chapter: Chapter, job: Job) -> None:
    published, time = published_values(job.structure), job.config.time.column if job.config.time else ""
    names, rows = combined_names(published), []
    for name, sd in zip(names, publication.genetic_deviations(job, names), strict=True):
        place = published.names.index(name)
        effect, trait = published.effects[place], published.traits[place]
        own = name.removeprefix(f"{effect}_") if effect != job.structure.genetic[0] else name
        expression = job.model.expressions.get(name) or job.model.expressions.get(own.removeprefix(f"{trait}_"))
        rows.append([name, _meaning(expression, trait, time) if expression else trait, unit_of(job, name), sd])
    chapter.add("Published values", Table("", {"value": "", "what": "", "unit": "", "genetic SD": ".4g"}, rows, True))


def weighted_sum(weights: dict[str, float]) -> str:
    return " + ".join(f"{weight:g} × {name}" for name, weight in weights.items()).replace("+ -", "− ")


def _meaning(expression: Expression, trait: str, time: str) -> str:
    if expression.index:
        return weighted_sum(expression.index)
    if not expression.span:
        return f"{trait} at {time} {', less that at '.join(f'{day:g}' for day in expression.days)}"
    days = f"{'averaged' if expression.mean else 'summed'} over {time} {expression.span[0]} to {expression.span[1]}"
    return f"{trait} {days}{', in the later parities less the first' * bool(expression.maturity)}"
