"""The sections on a model's trends, reliabilities and best animals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from rrtdm_cli.exchange.report import charts
from rrtdm_cli.exchange.report.charts import Series
from rrtdm_cli.exchange.report.page import Chapter, Chart, Table, number_format
from rrtdm_cli.model.bases import effect_values
from rrtdm_cli.proofs.diagnostics.changes import largest, yearly_means
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.publication import combined_names
from rrtdm_cli.results import publication
from rrtdm_cli.results.animals import describing_columns, load_birth_years, load_males, pedigree_file
from rrtdm_cli.results.genetic_base import COMMON, genetic_base
from rrtdm_cli.results.job import Job
from rrtdm_cli.storage.results import read_rows
from rrtdm_cli.tasks.report.model_fit import parity_label

_LEAST_A_YEAR = 3
_TREND_YEARS = 10
_STEEPEST_TREND = 0.5  # genetic standard deviations a year
_MOST_VALUES = 6  # in a table of animals


class Exported:
    """A model's `ebv.parquet`, read a column at a time. Arrays are by row of the pedigree."""

    def __init__(self, job: Job) -> None:
        self.job, self.path = job, job.folder("export") / "ebv.parquet"
        self.columns, self.main = pq.read_schema(self.path).names, publication.main_value(job)
        self.year, self.male, self.base = load_birth_years(job), load_males(job), genetic_base(job)
        self.recorded = self.numbers("records") > 0
        self.groups = {"cows": self.recorded & ~self.male, "bulls": self.male & (self.numbers("daughters") > 0)}
        self.official = pq.read_table(self.path, columns=["official"])[0].fill_null(False).to_numpy()

    def numbers(self, column: str) -> np.ndarray:
        return pq.read_table(self.path, columns=[column])[0].to_numpy()

    def sd(self, name: str) -> float:
        return float(publication.genetic_deviations(self.job, [name])[0])

    def identities(self, rows: np.ndarray) -> dict[str, list[Any]]:
        path = pedigree_file(self.job)
        columns = list(dict.fromkeys(["animal", *describing_columns(self.job), "sire", "birth_year"]))
        return {
            "born" if name == "birth_year" else name: cells
            for name, cells in read_rows(path, columns, rows).to_pydict().items()
        }


def add_animals(chapter: Chapter, exported: Exported, top: int) -> None:
    _add_trends(chapter, exported)
    if f"{exported.main}_rel" in exported.columns:
        _add_reliabilities(chapter, exported)
    sign = -1 if exported.main in exported.job.config.export.relative.reverse else 1
    merit = sign * exported.numbers(exported.main)
    for group in ("bulls", "cows"):
        among, base, blocks = (exported.groups[group], exported.official), exported.base, list[Chart | Table]()
        for caption, rows in best_of_each_base(group, exported.main, merit, *among, base.classes, base.of_animal, top):
            blocks.append(table := _best(exported, group, rows, caption))
            blocks += _bull_curves(exported, rows, [row[0] for row in table.rows]) if group == "bulls" else []
        if blocks:
            chapter.add(f"Top {group}", *blocks)


def best_of_each_base(
    group: str,
    name: str,
    merit: np.ndarray,
    members: np.ndarray,
    official: np.ndarray,
    classes: list[str],
    of_class: np.ndarray,
    top: int,
) -> Iterator[tuple[str, np.ndarray]]:
    """A caption and the best rows, official ones if there are any. Values on two bases are never ranked together."""
    starts = {place: f"Base {label}. " for place, label in enumerate(classes)}
    for place, start in (starts | {COMMON: "Without a class. " * bool(classes)}).items():
        if (own := members & (of_class == place)).any():
            count = int(np.sum(own & official))
            caption = f"Of {count:,} official {group}" if count else f"None of the {group} is official"
            best = largest(merit, own & official if count else own, top)
            yield f"{start}{caption}; ranked by {name}. A click on a heading sorts.", best


def _add_trends(chapter: Chapter, exported: Exported) -> None:
    blocks, rows = [], []
    for name in publication.leading_values(exported.job):
        values, sd, series = exported.numbers(name), exported.sd(name), []
        if exported.base.classes:  # on one base, or a change of breeds would hide in the trend
            own_bases = (
                publication.value_weights(exported.job, [name])[0]
                @ (exported.base.coefficients - exported.base.common).T
            )
            values = values + own_bases[exported.base.of_animal]
        for colour, (group, members) in enumerate(exported.groups.items()):
            years, counts, means = yearly_means(exported.year, values, members)
            shown = counts >= _LEAST_A_YEAR
            if shown.sum() < 2:
                continue
            series.append(Series(group, years[shown], means[shown], colour, "joined"))
            years, counts, means = (one[shown][-_TREND_YEARS:] for one in (years, counts, means))
            slope = np.polyfit(years - years[0], means, 1, w=np.sqrt(counts))[0]
            rows.append([name, group, f"{years[0]}–{years[-1]}", int(counts.sum()), slope, slope / sd if sd else None])
            if abs(slope) > _STEEPEST_TREND * sd:
                chapter.alarms.append(f"the {group}' {name} changes by {slope / sd:.2f} genetic SD a year")
        if series:
            blocks.append(charts.lines(f"Mean {name} of recorded cows and their sires", series, "birth year", name))
    if not rows:
        chapter.add("Genetic trend", note=f"It needs two birth years with {_LEAST_A_YEAR} animals each.")
        return
    columns = {"value": "", "of": "", "born": "", "animals": ",d", "a year": ".3g", "in SD": ".3f"}
    table = Table("Recent trend; SD is the genetic standard deviation", columns, rows)
    note = "All classes are on their common base here." * bool(exported.base.classes)
    chapter.add("Genetic trend", *blocks, table, note=note)


def reliability_steps(label: str, reliabilities: np.ndarray, colour: int) -> Series:
    counts, edges = np.histogram(reliabilities, 25, (0, 1))
    return Series(label, (edges[:-1] + edges[1:]) / 2, 100 * counts / len(reliabilities), colour, "steps")


def _add_reliabilities(chapter: Chapter, exported: Exported) -> None:
    reliability, series, rows = exported.numbers(f"{exported.main}_rel"), [], []
    others = ~np.logical_or.reduce(list(exported.groups.values()))
    for colour, (group, members) in enumerate((exported.groups | {"others": others}).items()):
        if len(own := reliability[members]):
            series.append(reliability_steps(group, own, colour))
            rows.append([group, len(own), *np.quantile(own, [0.1, 0.5, 0.9]), int(exported.official[members].sum())])
    columns = {"group": "", "animals": ",d", "10%": ".2f", "median": ".2f", "90%": ".2f", "official": ",d"}
    chart = charts.lines(f"Reliability of {exported.main}", series, "reliability", "% of the group", "from_zero")
    chapter.add("Reliabilities", chart, Table("Cows have records, and bulls have recorded daughters", columns, rows))


def _best(exported: Exported, group: str, rows: np.ndarray, caption: str) -> Table:
    main, names = exported.main, combined_names(published_values(exported.job.structure))
    others = [name for name in names if name != main][: _MOST_VALUES - 1]
    forms = dict.fromkeys(["daughters", "herds"] if group == "bulls" else ["records"], ",d")
    forms |= {main: number_format(exported.sd(main)), f"{main}_rel": ".2f", f"{main}_rbv": ".0f"}
    forms |= {name: number_format(exported.sd(name)) for name in others}
    cells = read_rows(exported.path, [name for name in forms if name in exported.columns], rows).to_pydict()
    identities, headings = exported.identities(rows), {f"{main}_rel": "reliability", f"{main}_rbv": "relative value"}
    # The blank keeps a trait named `sire` apart from that heading.
    columns = {f"{name} ": "d" * (name == "born") for name in identities} | {
        headings.get(name, name): forms[name] for name in cells
    }
    return Table(caption, columns, list(zip(*identities.values(), *cells.values(), strict=True)), wide=True)


def _bull_curves(exported: Exported, rows: np.ndarray, ids: list[str]) -> list[Chart]:
    job = exported.job
    structure, time = job.structure, job.config.time
    if not structure.own_curves or time is None:
        return []
    published, times = published_values(structure), np.linspace(*time.range, 31)
    trait = published.traits[published.names.index(exported.main)] or job.model.traits_of(structure.own_curves[0])[0]
    if (effect := structure.own_curve(trait)) is None:
        return []
    names, basis = structure.coefficient_names(effect), effect_values(structure, effect, times)
    first = structure.size(*structure.genetic[: structure.genetic.index(effect)])

    def curves(table: pa.Table, base: np.ndarray | float = 0) -> np.ndarray:
        """(bulls, parities, times)."""
        coefficients = structure.padded((effect,), np.column_stack([table[name].to_numpy() for name in names])) - base
        return coefficients.reshape(len(table), *structure.shape(effect))[:, job.model.traits.index(trait)] @ basis.T

    solved = read_rows(job.folder("solve") / f"{effect}.parquet", names, rows)
    genetic = curves(solved, exported.base.of(rows)[first : first + structure.size(effect)].T)
    deviations, official = np.full(genetic.shape, np.nan), np.zeros(genetic.shape[:2], bool)
    if "dyd" in job.present and effect == structure.direct[0]:
        table = pq.read_table(job.folder("dyd") / "bulls.parquet")
        table = table.take(pc.index_in(pa.array(ids, table["animal"].type), table["animal"]))
        ends = [f"_p{p + 1}" for p in range(genetic.shape[1])] if job.model.effects[effect].per_parity else [""]
        official = np.column_stack([table[f"official{end}"].fill_null(False).to_numpy() for end in ends])
        deviations = curves(table)
    titled = []
    for animal, own, daughters, sure in zip(ids, genetic, deviations, official, strict=True):
        series = [Series(parity_label(parity, len(own)), times, curve, parity) for parity, curve in enumerate(own)]
        series += [Series("", times, curve, p, "dashed" if sure[p] else "faint") for p, curve in enumerate(daughters)]
        titled.append((animal, series))
    # The deviations of a few daughters can be wild, and must not flatten every curve.
    usual = np.append(deviations[~np.isnan(deviations)], genetic)
    low, high = min(genetic.min(), np.quantile(usual, 0.02), 0), max(genetic.max(), np.quantile(usual, 0.98), 0)
    margin = 0.06 * (high - low) or 1
    caption = f"Genetic curves of {trait} (solid) and daughter yield deviations (dashed; dotted if not official)"
    return charts.panels(caption, titled, time.column, (low - margin, high + margin), 4)
