"""The chapter on the records and the pedigree."""

from typing import Any

import numpy as np

from rrtdm_cli.exchange.report import charts
from rrtdm_cli.exchange.report.page import Chapter, Table
from rrtdm_cli.proofs.diagnostics.changes import yearly_means
from rrtdm_cli.results.animals import load_birth_years, load_pedigree, pedigree_column
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.record_calendar import RecordYears

_MOST_REJECTED = 0.5
_MOST_UNKNOWN_SIRES = 0.3
_RECENT_YEARS = 5


def data_chapter(job: Job, manifest: dict[str, Any], dated: RecordYears | None) -> Chapter:
    """`manifest` is that of `prep`."""
    chapter, counts = Chapter("Data", alarms=list(manifest["warnings"])), manifest["counts"]
    if "rows" in counts:
        _add_records(chapter, counts)
    if dated:
        _add_years(chapter, dated)
    if counts["pedigree_repairs"]:
        chapter.alarms.append(f"{counts['pedigree_repairs']:,} pedigree faults were repaired; see pedigree_repairs.csv")
    _add_pedigree(chapter, job)
    return chapter


def _add_records(chapter: Chapter, counts: dict[str, Any]) -> None:
    total = counts["rows"]
    fates = {"kept": total - counts["rejected"]} | {
        f"rejected: {why}": n for why, n in counts["rejected_by_reason"].items()
    }
    fates |= {f"kept, with a cell emptied: {why}": n for why, n in counts["emptied_by_reason"].items()}
    rows = [(fate, count, count / total) for fate, count in fates.items()]
    chapter.add("Records", Table(f"{total:,} rows were read", {"fate": "", "rows": ",d", "share": ".1%"}, rows, True))
    if counts["rejected"] > _MOST_REJECTED * total:
        chapter.alarms.append(f"{counts['rejected'] / total:.0%} of the rows were rejected")


def _add_years(chapter: Chapter, dated: RecordYears) -> None:
    years = np.arange(min(dated.counts), max(dated.counts) + 1)  # so that a missing year shows
    series = charts.Series("", years, np.array([dated.counts.get(year, 0) for year in years.tolist()]), 0, "joined")
    chart = charts.lines("Records kept", [series], f"{dated.event} year", "records", "from_zero")
    chapter.add("Records by year", chart, Table("", {"year": "d", "records": ",d"}, list(dated.counts.items())))


def _add_pedigree(chapter: Chapter, job: Job) -> None:
    pedigree, year = load_pedigree(job), load_birth_years(job)
    inbreeding, everyone = pedigree_column(job, "inbreeding").to_numpy(), np.ones(len(pedigree), bool)
    known = {"sire": pedigree.sire >= 0, "dam": pedigree.dam >= 0}
    both = known["sire"] & known["dam"]
    known["all four grandparents"] = both & both[pedigree.sire] & both[pedigree.dam]
    note = f"{np.sum(year < 0):,} of {len(year):,} animals have no birth year." * bool(np.any(year < 0))
    note += " Inbreeding is switched off." * (not job.config.pedigree.inbreeding)
    if year.max() < 0:
        rows = [(f"{name} known", mask.mean()) for name, mask in known.items()] + [("inbreeding", inbreeding.mean())]
        chapter.add("Pedigree", Table("All animals", {"what": "", "mean": ".1%"}, rows), note=note)
        return

    def series(colour: int, label: str, values: np.ndarray) -> charts.Series:
        years, _, means = yearly_means(year, values, everyone)
        return charts.Series(label, years, 100 * means, colour, "joined")

    complete = [series(colour, name, mask) for colour, (name, mask) in enumerate(known.items())]
    blocks = [charts.lines("Known ancestors", complete, "birth year", "% of animals", "from_zero")]
    if job.config.pedigree.inbreeding:
        blocks.append(charts.lines("Mean inbreeding", [series(0, "", inbreeding)], "birth year", "%", "from_zero"))
    chapter.add("Pedigree", *blocks, note=note)
    recent = year > year.max() - _RECENT_YEARS
    if (share := 1 - known["sire"][recent].mean()) > _MOST_UNKNOWN_SIRES:
        chapter.alarms.append(f"{share:.0%} of the animals of the last {_RECENT_YEARS} birth years have no known sire")
