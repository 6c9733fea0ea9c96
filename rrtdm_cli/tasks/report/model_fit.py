"""The sections on a model's curves, residuals and variances."""

import numpy as np

from rrtdm_cli.equations.operator import make_equations
from rrtdm_cli.exchange.report import charts
from rrtdm_cli.exchange.report.charts import Series
from rrtdm_cli.exchange.report.page import Chapter, Chart, Table, number_format
from rrtdm_cli.model.bases import effect_values
from rrtdm_cli.model.covariances import Covariances
from rrtdm_cli.model.structure import Structure
from rrtdm_cli.model.variances import variances_by_day
from rrtdm_cli.proofs.diagnostics.residual_fit import OUTLYING, Sums, residual_sums
from rrtdm_cli.results.covariances import load_covariances
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.model_equations import pedigree_prior
from rrtdm_cli.results.packed_records import load_datum
from rrtdm_cli.results.solutions import load_solution

_TIME_CLASSES = 50
_LEAST_RECORDS = 200  # behind an alarm
_MOST_MISFIT = 0.5  # residual standard deviations
# Estimated residuals are smaller than true ones, as the effects take up a part of them.
_USUAL_SPREAD = (0.4, 1.25)
_MOST_HERITABILITY = 0.8
_STEPS = 21


def add_fit(chapter: Chapter, job: Job) -> None:
    structure, datum, covariances = job.structure, load_datum(job), load_covariances(job)
    equations = make_equations(structure, covariances, datum, pedigree_prior(job, datum), "by_part")
    time = job.config.time
    edges = np.linspace(*time.range, _TIME_CLASSES, endpoint=False) if time else np.zeros(1)
    by_time, by_stage = residual_sums(equations, load_solution(job, equations.design, equations.datum), edges)
    blocks: list[Chart | Table] = []
    for trait in range(len(job.model.traits)) if time else ():
        blocks += _curves(chapter, job, by_time, trait)
    blocks.append(_stages(chapter, job, by_stage, covariances))
    note = "The records are those scaled to a common herd variance." if job.model.herd_variance else ""
    chapter.add("Fit", *blocks, note=note)


def parity_label(parity: int, parities: int) -> str:
    return f"parity {parity + 1}" if parities > 1 else ""


def _curves(chapter: Chapter, job: Job, sums: Sums, trait: int) -> list[Chart]:
    name, time = job.model.traits[trait], job.config.time.column if job.config.time else ""
    times, observed, residual, standard = (
        sums.mean(one)[trait] for one in (sums.time, sums.observed, sums.residual, sums.standard)
    )
    curves, residuals = [], []
    for parity, seen in enumerate(sums.count[trait] > 0):
        label, at = parity_label(parity, len(times)), times[parity, seen]
        curves.append(Series("", at, observed[parity, seen], parity, "dots"))
        curves.append(Series(label, at, (observed - residual)[parity, seen], parity))
        residuals.append(Series(label, at, residual[parity, seen], parity, "joined"))
    misfit = np.where(sums.count[trait] >= _LEAST_RECORDS, np.abs(standard), 0)
    if misfit.max() > _MOST_MISFIT:
        worst = np.unravel_index(misfit.argmax(), misfit.shape)
        chapter.alarms.append(
            f"the curves miss the mean {name} by {misfit.max():.1f} residual SD near {time} {times[worst]:.0f} "
            f"{parity_label(int(worst[0]), len(times)).replace('parity', 'in parity')}".strip()
        )
    return [
        charts.lines(f"Mean {name}: records (dots) and fit (lines)", curves, time, name),
        charts.lines(f"Mean residual of {name}", residuals, time, name),
    ]


def _stages(chapter: Chapter, job: Job, sums: Sums, covariances: Covariances) -> Table:
    breaks, mean, spread = (
        job.model.residual.breaks,
        sums.mean(sums.residual),
        np.sqrt(sums.mean(sums.standard_squares)),
    )
    assumed, rows = np.sqrt(np.einsum("pstt->tps", covariances.residual)), []
    for cell in map(tuple, np.argwhere(sums.count > 0)):
        trait, parity, stage = cell
        deviation, count = assumed[trait, min(parity, assumed.shape[1] - 1), stage], int(sums.count[cell])
        place = [
            job.model.traits[trait],
            parity + 1 if job.config.parities else None,
            breaks[stage] if breaks else None,
        ]
        rows.append([*place, count, mean[cell], deviation, spread[cell], sums.outlying[cell] / count])
    for name, own, counts in zip(job.model.traits, spread, sums.count, strict=True):
        judged = own[counts >= _LEAST_RECORDS]
        if len(judged) and (judged.min() < _USUAL_SPREAD[0] or judged.max() > _USUAL_SPREAD[1]):
            chapter.alarms.append(
                f"the residuals of {name} spread {judged.min():.2f} to {judged.max():.2f} times as widely as the "
                "model's residual SD; check the variances and the units"
            )
    form = number_format(float(assumed.min()))
    columns = {"trait": "", "parity": "d", "stage from": "g", "records": ",d", "mean": form, "SD in the model": form}
    columns |= {"SD found ÷ the model's": ".2f", f"beyond {OUTLYING} SD": ".2%"}
    return Table("Residuals by stage. A sound model gives ratios somewhat below 1.", columns, rows, wide=True)


def add_variances(chapter: Chapter, job: Job) -> None:
    structure, covariances, time = job.structure, load_covariances(job), job.config.time
    table = variances_by_day(structure, covariances)
    parts = [name for name in table if name.endswith("_variance")] + ["residual"]
    if (most := table["heritability"].max()) > _MOST_HERITABILITY:
        chapter.alarms.append(f"the covariances imply a heritability of up to {most:.2f}")
    if "time" not in table or time is None:
        form = number_format(float(table["residual"].min()))
        columns = {name: {"trait": "", "parity": "d", "heritability": ".3f"}.get(name, form) for name in table}
        rows = list(zip(*table.values(), strict=True))
        chapter.add("Variances", Table("Effects on covariates are left out", columns, rows, wide=True))
        return
    parity = table.get("parity", np.ones(len(table["time"]), int)) - 1
    blocks, parities = [], int(parity.max()) + 1
    for trait, name in enumerate(job.model.traits):
        own = [(table["trait"] == name) & (parity == one) for one in range(parities)]
        titled = [
            (
                parity_label(number, parities),
                [
                    Series(part.removesuffix("_variance"), table["time"][rows], table[part][rows], colour)
                    for colour, part in enumerate(parts)
                ],
            )
            for number, rows in enumerate(own)
        ]
        span = (0, 1.05 * max(table[part][table["trait"] == name].max() for part in parts))
        blocks += charts.panels(f"Variances of {name}", titled, time.column, span, min(parities, 3))
        if any(name in job.model.traits_of(effect) for effect in structure.direct):
            series = [
                Series(parity_label(p, parities), table["time"][rows], table["heritability"][rows], p)
                for p, rows in enumerate(own)
            ]
            blocks.append(charts.lines(f"Heritability of {name}", series, time.column, "", "from_zero"))
        if effect := structure.own_curve(name):
            blocks.append(_correlations(structure, covariances, effect, trait, time.column, time.range))
    chapter.add("Variances", *blocks)


def _correlations(
    structure: Structure, covariances: Covariances, effect: str, trait: int, column: str, span: tuple[float, float]
) -> Chart:
    times = np.linspace(*span, _STEPS)
    loading = covariances.loadings(structure, structure.genetic)[effect].reshape(*structure.shape(effect), -1)[trait]
    curves = np.einsum("dk,pku->pdu", effect_values(structure, effect, times), loading).reshape(-1, loading.shape[-1])
    curves /= np.maximum(np.linalg.norm(curves, axis=1, keepdims=True), 1e-300)
    parities = len(loading)
    steps = range(0, _STEPS, 5) if parities == 1 else (2, 10, 18) if parities < 5 else (10,)
    ticks = {
        p * _STEPS + step: f"{p + 1}: " * (parities > 1) + f"{times[step]:.0f}"
        for p in range(parities)
        for step in steps
    }
    caption = f"Genetic correlations of {structure.model.traits[trait]}, by {'parity and ' * (parities > 1)}{column}"
    return charts.correlations(caption, curves @ curves.T, ticks, parities)
