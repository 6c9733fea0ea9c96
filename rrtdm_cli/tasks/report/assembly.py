"""Decide what the report can show, and write it."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.csv

from rrtdm_cli import __version__
from rrtdm_cli.exchange.report import charts
from rrtdm_cli.exchange.report.page import Chapter, Page, Table, render
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.publication import LISTS
from rrtdm_cli.progress import log
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.publication import check_previous
from rrtdm_cli.results.record_calendar import record_years
from rrtdm_cli.runner.freshness import Inspector
from rrtdm_cli.runner.pipeline import check_names, manifest_of, require_fresh
from rrtdm_cli.runner.placeholder_variances import placeholder_warnings
from rrtdm_cli.runner.stage_jobs import why_not_converged
from rrtdm_cli.solvers.stopping import PROMISED_ERROR
from rrtdm_cli.stages.on_request import validate
from rrtdm_cli.storage.folders import building
from rrtdm_cli.storage.locks import Locks
from rrtdm_cli.storage.manifests import Manifest
from rrtdm_cli.tasks.report import statements
from rrtdm_cli.tasks.report.best_animals import Exported, add_animals
from rrtdm_cli.tasks.report.changes import add_changes
from rrtdm_cli.tasks.report.data_quality import data_chapter
from rrtdm_cli.tasks.report.genomic_results import add_calves, add_marker_effects
from rrtdm_cli.tasks.report.genotype_checks import genotype_chapter
from rrtdm_cli.tasks.report.model_fit import add_fit, add_variances
from rrtdm_cli.tasks.report.parentage import add_parentage
from rrtdm_cli.tasks.report.ranking import ranking_chapter
from rrtdm_cli.tasks.report.validation_results import add_validation

_SUMMARY = {
    "model": "",
    "converged": "",
    "records": ",d",
    "equations": ",d",
    "rounds": "d",
    "estimated error, genetic SD": ".1e",
    "validation": "",
}
_MOST_LEFT_OUT = 0.25


def write_report(config: Config, output: Path, names: Sequence[str], previous: Path | None, top: int) -> Path:
    """A solve that did not converge is reported. Anything else that is missing or stale is refused."""
    check_names(config, names)
    statements.check_units(config)
    if previous:
        check_previous(previous, output, "--previous")
    elif config.export.previous:
        check_previous(previous := config.path(config.export.previous), output, f"{config.file}: export.previous")
    models = [name for name in config.models if not names or name in names]
    with Locks(output) as locks:
        locks.write(output / "report")
        inspector = Inspector(config, output, locks)
        for status in inspector.needed(["prep", "peddys"], None):
            require_fresh(status)
        solves = {name: inspector.status("solve", name) for name in models}
        failures = {name: why_not_converged(status) for name, status in solves.items()}
        failed = [name for name in models if failures[name]]
        for name in () if failed else models:
            for status in (solves[name], *inspector.optional(["export"], name)):
                require_fresh(status)

        whole = Job(config, output)
        prep, pedigree = (manifest_of(whole, stage)["counts"] for stage in ("prep", "peddys"))
        dated = record_years(whole)
        chapters, rows = [data_chapter(whole, manifest_of(whole, "prep"), dated)], []
        for status in inspector.optional(["genotypes"], None):
            if status.state == "fresh":
                chapters.append(genotype_chapter(whole, manifest_of(whole, "genotypes"), top))
            else:  # which only a report without genomic models gets to
                chapters[0].notes.append(f"`genotypes` is {status.state}, so its checks are not shown")
        if (config.export.indexes or config.export.rank_by) and config.export.lists and not (names or failed):
            require_fresh(lists := inspector.status("export", LISTS))
            chapters.append(ranking_chapter(lists.job, manifest_of(lists.job, "export"), top))
        for name in models:
            chapters.append(chapter := Chapter(f"Model {name}"))
            for warning in placeholder_warnings(config, [name]):
                log.warning("%s", warning)
                chapter.alarms.append(warning)
            if solves[name].state == "fresh" and name not in failed:
                rows.append(_model_chapter(chapter, inspector, whole.of_model(name), previous, top))
            else:
                chapter.alarms.append(failures[name] or f"it has not been solved, as {failed[0]} did not converge")
                chapter.add("Convergence", note="There is no solution to show.")
                rows.append([name, False, None, None, None, None, None])
        counts = {"records kept": "records", "records rejected": "rejected", "animals recorded": "recorded_animals"}
        solved = "Converged" if models else "No model to solve"
        page = Page(
            title=config.title or f"Genetic evaluation: {config.file.name}",
            provenance=f"rrtdm {__version__} · {datetime.now(UTC):%Y-%m-%d %H:%M} UTC · output folder: {output}",
            facts=[statements.data_statement(dated), *_value_statements(inspector, models)],
            converged=not failed,
            verdict=f"Not converged: {', '.join(failed)}" if failed else solved,
            counts={label: prep[key] for label, key in counts.items() if key in prep}
            | {"animals in the pedigree": pedigree["animals"], "inbred animals": pedigree["inbred"]},
            models=Table("", _SUMMARY, rows),
            chapters=chapters,
        )
        with building(output, output / "report") as work:
            (work / "index.html").write_text(render(page), encoding="utf-8")
    alarms = sum(len(chapter.alarms) + len(chapter.failures) for chapter in chapters)
    log.info("report: %s; findings that need a look: %d", output / "report" / "index.html", alarms)
    return output / "report" / "index.html"


def _value_statements(inspector: Inspector, models: list[str]) -> list[str]:
    exports = (status for name in models for status in inspector.optional(["export"], name))
    jobs = [status.job for status in exports if status.state == "fresh"]
    bases = [statements.base_statement(job, manifest_of(job, "export")) for job in jobs]
    return [*bases, statements.units_statement(jobs)] if jobs else []


def _model_chapter(chapter: Chapter, inspector: Inspector, job: Job, previous: Path | None, top: int) -> list[Any]:
    """Returns its row of the summary."""
    optional = inspector.optional(["reliability", "dyd", "export"], job.name)
    if job.name in validate.jobs(job.config):
        optional.append(inspector.status("validate", job.name))
    for status in optional:
        if status.state == "stale":
            chapter.alarms.append(f"`{status.stage}` is stale ({status.why}) and is left out; run it again")
        elif status.state == "missing" and status.stage != "validate":
            chapter.notes.append(f"`{status.stage}` has not run, so its results are not shown")
    job = replace(job, present=frozenset(status.stage for status in optional if status.state == "fresh"))

    solve = manifest_of(job, "solve")
    _add_convergence(chapter, job, solve, manifest_of(job, "datum")["counts"])
    add_fit(chapter, job)
    add_variances(chapter, job)
    if job.is_genomic:
        add_marker_effects(chapter, job, top)
    elif job.config.genotypes and job.structure.genetic:
        chapter.notes.append("it has `genomic: false`, so it does not use the genotypes")
    if "export" in job.present:
        exported = Exported(job)
        chapter.alarms += manifest_of(job, "export")["warnings"]
        statements.add_values(chapter, job)
        add_animals(chapter, exported, top)
        if job.is_genomic and "reliability" in job.present:
            add_calves(chapter, exported, manifest_of(job, "reliability")["heritabilities"])
        add_parentage(chapter, exported, manifest_of(job, "peddys")["counts"]["unknown_parents_by_group"])
        if previous:
            add_changes(chapter, exported, previous, top)
    tests = add_validation(chapter, manifest_of(job, "validate")) if "validate" in job.present else "not run"
    figures = [solve["counts"]["records"], *(solve[key] for key in ("equations", "rounds", "estimated_error"))]
    return [job.name, True, *figures, tests]


def _add_convergence(chapter: Chapter, job: Job, solve: Manifest, counts: dict[str, Any]) -> None:
    if (solve["estimated_error"] or 0) > PROMISED_ERROR:
        chapter.alarms.append(f"the solver stopped at an estimated error of {solve['estimated_error']:.2g} genetic SD")
    left_out = sum(counts["left_out"].values())
    if left_out > _MOST_LEFT_OUT * (left_out + counts["records"]):
        chapter.alarms.append(f"{left_out:,} accepted records are left out of this model; {counts['records']:,} are in")
    history = pyarrow.csv.read_csv(job.folder("solve") / "convergence.csv")
    series = []
    for colour, name in enumerate(["estimated_error", "relative_residual"]):
        values = history[name].to_numpy().astype(float)
        shown = np.isfinite(values) & (values > 0) & (history["round"].to_numpy() > 0)
        series.append(charts.Series(name.replace("_", " "), history["round"].to_numpy()[shown], values[shown], colour))
    rows = [("records used", counts["records"]), ("animals with records", counts["cows"])]
    rows += [(f"records left out, with {reason}", count) for reason, count in counts["left_out"].items()]
    rows += [(f"records that {reason}", count) for reason, count in counts.get("left_out_in_part", {}).items()]
    rows += [(f"levels of {effect}", count) for effect, count in counts["levels"].items()]
    caption = f"{solve['rounds']} rounds of {solve['method']}; the error is in genetic standard deviations"
    chart = charts.lines(caption, series, "round", "", "log" if any(len(one.x) for one in series) else "linear")
    chapter.add("Convergence", chart, Table("The model's size", {"what": "", "count": ",d"}, rows))
