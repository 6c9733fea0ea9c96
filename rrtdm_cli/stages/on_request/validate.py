"""Test a model's genetic trend, its variance and its genomic values. A stage that runs only when asked."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.proofs import Reliability
from rrtdm_cli.progress import log
from rrtdm_cli.proofs.daughter_equivalents import heritabilities, information_of_daughters
from rrtdm_cli.proofs.diagnostics import validation
from rrtdm_cli.proofs.diagnostics.daughter_years import added_daughters, bull_years, cow_deviations
from rrtdm_cli.proofs.diagnostics.genomic_validation import GENOMIC_TESTS, YoungBulls, deregressed, genomic_test
from rrtdm_cli.proofs.diagnostics.verdicts import Outcome
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.proofs.publication import count_data
from rrtdm_cli.results import publication
from rrtdm_cli.results.animals import load_birth_years, load_males, load_pedigree
from rrtdm_cli.results.covariances import load_covariances
from rrtdm_cli.results.genetic_base import publication_settings
from rrtdm_cli.results.genotypes import load_genotypes
from rrtdm_cli.results.job import Entries, Job
from rrtdm_cli.results.model_equations import load_equations, prior_settings, prior_stages
from rrtdm_cli.results.packed_records import load_datum
from rrtdm_cli.results.solutions import load_solution
from rrtdm_cli.stages import partial_evaluations
from rrtdm_cli.stages.contract import Inputs
from rrtdm_cli.stages.conventional_evaluation import conventional_job, is_conventional
from rrtdm_cli.stages.partial_evaluations import Partial
from rrtdm_cli.storage.results import write_csv

FORMAT = 1


def jobs(config: Config) -> list[str | None]:
    return [name for name in publication.genetic_models(config) if config.structure(name).direct]


def inputs(job: Job) -> Inputs:
    settings = publication_settings(job) | {"validation": job.config.validation, "export.main": job.config.export.main}
    settings["export.interbull.traits"] = _sent_scales(job)
    stages = ["prep", "params", "peddys", "datum", "solve", *prior_stages(job)]
    if not is_conventional(job):  # it makes its own reliabilities
        settings[f"models.{job.name}.contemporary_group"] = job.model.contemporary_group
        return Inputs(settings | prior_settings(job), stages=stages)
    return Inputs(settings, stages=stages, optional=["reliability"])


def build(job: Job, folder: Path) -> Entries:
    # The tests' formulas are approximate themselves, so costlier reliabilities would not pay.
    config = job.config.model_copy(update={"reliability": Reliability(method="adjusted", warn=False)})
    with conventional_job(replace(job, config=config), folder, job.checkpoint("validate"), reliabilities=True) as plain:
        tests = _Tests(job, plain, folder / "scratch")
        rows = [_row(name, outcome) for place, name in enumerate(tests.names) for outcome in tests.of_value(place)]
    kinds = {"test": pa.string(), "statistic": pa.float64(), "limit": pa.float64(), "passed": pa.bool_()}
    kinds |= {"result": pa.string(), "value": pa.string(), "animals": pa.int64(), "low": pa.float64()}
    kinds |= {"high": pa.float64(), "note": pa.string()}
    write_csv(folder / "tests.csv", pa.Table.from_pylist(rows, pa.schema(kinds)))
    if tests.variances:
        write_csv(folder / "variances.csv", tests.variances)
    for row in rows:
        if row["passed"] is False:
            log.warning("validate %s: %s fails the test %s", job.name, row["value"], row["test"])
    results = [row["result"] for row in rows]
    counts = {result: results.count(result) for result in ("passed", "failed", "inconclusive", "not applicable")}
    return {"tests": rows, "rounds": tests.rounds, "truncated_after": tests.cut, "counts": counts}


def _row(name: str, outcome: Outcome) -> Entries:
    low, high = outcome.interval or (None, None)
    row = {key: getattr(outcome, key) for key in ("test", "statistic", "limit", "passed", "result", "note")}
    return row | {"value": name, "animals": outcome.count, "low": low, "high": high}


def _sent_scales(job: Job) -> dict[str, float]:
    """Of the values that go to Interbull, so that test II finds what a reader of file 302 does."""
    traits = job.config.export.interbull.traits.values() if job.config.export.interbull else ()
    return {trait.value or publication.main_value(job): trait.scale for trait in traits if trait.model == job.name}


def _tested_values(job: Job) -> list[str]:
    config, asked = job.config, job.config.validation.values
    known = {str(name): published_values(config.structure(str(name))).names for name in jobs(config)}
    publication.check_values(config, "validation.values", asked, [name for names in known.values() for name in names])
    return [name for name in asked if name in known[str(job.name)]] or publication.leading_values(job)


class _Tests:
    """Interbull's methods test the conventional proofs, which go to MACE: those of `plain`, without genotypes."""

    def __init__(self, job: Job, plain: Job, scratch: Path) -> None:
        self._job, self._plain, self._keys, self.names = job, plain, job.config.validation, _tested_values(job)
        self._published = published_values(job.structure)
        self._pedigree, self._year = load_pedigree(job), load_birth_years(job)
        self._counts, self._male = count_data(load_datum(job)), load_males(job)
        self._proven = self._male & self._counts.reach(self._keys.daughters, self._keys.herds)
        self._sd = publication.genetic_deviations(job, self.names)
        self._calendar = calendar = partial_evaluations.load_calendar(job)

        self._first = self._earlier = self._earlier_genomic = self.cut = None
        if calendar.first_lactations and calendar.later_lactations:
            self._first = partial_evaluations.first_lactations(plain, scratch, self.names)
        if calendar.last_year and calendar.last_year - self._keys.years_back >= (calendar.first_year or 0):
            self.cut = calendar.last_year - self._keys.years_back
            self._earlier = partial_evaluations.truncated(plain, scratch, self.names, self.cut)
            if job.is_genomic:
                self._earlier_genomic = partial_evaluations.truncated(job, scratch, self.names, self.cut)
        made = {"first_lactations": self._first, "truncated": self._earlier, "truncated_genomic": self._earlier_genomic}
        self.rounds = {name: one.rounds for name, one in made.items() if one}
        self.variances: list[pa.Table] = []

    def of_value(self, place: int) -> Iterator[Outcome]:
        job, name = self._job, self.names[place]
        every = heritabilities(job.structure, load_covariances(job), self._published)
        heritability = float(every[self._published.names.index(name)])
        whole = self._values(self._plain, place)
        animals = (
            self._evaluated(name, whole, heritability)
            if not is_conventional(job) or "reliability" in job.present
            else None
        )
        interbull = [self._first_lactations(place, whole), self._daughter_deviations(place, whole)]
        interbull += [self._added_daughters(place, whole, heritability), *self._mendelian_variance(name, animals)]
        if not job.is_genomic:
            yield from interbull + self._whole_on_partial(place, whole, self._earlier)
            return
        assert animals
        yield from (replace(one, note="; ".join(filter(None, ["without genotypes", one.note]))) for one in interbull)
        genomic = self._values(job, place)
        yield from self._whole_on_partial(place, genomic, self._earlier_genomic)
        yield from self._young_bulls(place, genomic, animals)

    def _values(self, job: Job, place: int) -> np.ndarray:
        return publication.load_values(job, [self.names[place]])[0] / self._sd[place]

    def _evaluated(self, name: str, whole: np.ndarray, heritability: float) -> validation.Evaluated:
        def column(file: str, end: str) -> np.ndarray:
            path = self._plain.folder("reliability") / f"{file}.parquet"
            return pq.read_table(path, columns=[f"{name}_{end}"])[0].to_numpy()

        shares = column("contributions", "own") + column("contributions", "progeny")
        information = information_of_daughters(column("contributions", "edc") * shares, heritability)
        return validation.Evaluated(self._pedigree, self._year, whole, column("animals", "rel"), information)

    def _first_lactations(self, place: int, whole: np.ndarray) -> Outcome:
        if self._first is None:
            return Outcome("I", 0, note="needs records of first and of later lactations, told apart by `parity`")
        bulls = self._male & self._first.counts.reach(self._keys.daughters, self._keys.herds)
        first = self._first.values[place, bulls] / self._sd[place]
        return validation.first_lactation_trend(self._year[bulls], whole[bulls], first, self._keys)

    def _daughter_deviations(self, place: int, whole: np.ndarray) -> Outcome:
        job, name = self._plain, self.names[place]
        if self._calendar.first_calving.max() < 0:
            return Outcome("II", 0, note="needs `calving_date` or `calving_year`")
        equations = load_equations(job)
        if self._published.effects[self._published.names.index(name)] not in equations.structure.direct:
            return Outcome("II", 0, note="needs a value of the recorded animal's own genetic effect")
        x = load_solution(job, equations.design, equations.datum)
        cows = cow_deviations(equations, x, publication.value_weights(job, [name])[0] / self._sd[place])
        cells = bull_years(self._proven, self._pedigree.sire, self._calendar.first_calving, whole, *cows)
        return validation.daughter_deviation_trend(cells, self._keys, _sent_scales(job).get(name, 1.0))

    def _added_daughters(self, place: int, whole: np.ndarray, heritability: float) -> Outcome:
        if self._earlier is None or self.cut is None:
            return self._without_history("III")
        keys, then = self._keys, self._earlier.counts
        proven, years = self._male & then.reach(keys.daughters, keys.herds), self._calendar.first_calving
        bulls = added_daughters(proven, self._pedigree.sire, years, then.records > 0, self.cut, keys.years_back)
        earlier = self._earlier.values[place, bulls.bull] / self._sd[place]
        return validation.added_daughter_effect(bulls, whole[bulls.bull], earlier, heritability, keys)

    def _mendelian_variance(self, name: str, animals: validation.Evaluated | None) -> Iterator[Outcome]:
        groups = {"cows": ~self._male & (self._counts.records > 0), "bulls": self._proven}
        if animals is None:
            yield from (Outcome(f"IV_{group}", 0, note="needs the stage `reliability`") for group in groups)
            return
        for group, members in groups.items():
            yearly = validation.variances_of(animals, members, self._keys)
            if count := len(yearly.year):
                self.variances.append(pa.table({"value": [name] * count, "group": [group] * count, **asdict(yearly)}))
            yield validation.variance_trend(f"IV_{group}", yearly, self._keys)

    def _whole_on_partial(self, place: int, whole: np.ndarray, part: Partial | None) -> list[Outcome]:
        if part is None:
            return [self._without_history(test) for test in ("bias", "dispersion", "accuracy")]
        sire = self._pedigree.sire
        young = (self._counts.records > 0) & (part.counts.records == 0) & (sire >= 0)
        earlier = part.values[place, young] / self._sd[place]
        return validation.whole_on_partial(self._year[young], sire[young], whole[young], earlier, self._keys)

    def _young_bulls(self, place: int, genomic: np.ndarray, later: validation.Evaluated) -> list[Outcome]:
        if self._earlier is None or self._earlier_genomic is None:
            return [self._without_history(test) for test in GENOMIC_TESTS]
        pedigree, then = self._pedigree, self._earlier.counts
        young = self._proven & (then.daughters == 0) & (self._counts.records == 0) & (later.information > 0)
        young &= (pedigree.sire >= 0) & (pedigree.dam >= 0)
        bulls = np.intersect1d(np.flatnonzero(young), load_genotypes(self._job).animal)
        information, sire, dam = later.information[bulls].astype(float), pedigree.sire[bulls], pedigree.dam[bulls]
        before, plain = (one.values[place] / self._sd[place] for one in (self._earlier_genomic, self._earlier))
        # Onto the conventional base: the cows recorded by the cut average the same in all four evaluations.
        before = before[bulls] + np.mean((later.value - genomic)[then.records > 0])
        proof = deregressed(pedigree, later.value, bulls, information)
        return genomic_test(YoungBulls(sire, before, (plain[sire] + plain[dam]) / 2, proof, information), self._keys)

    def _without_history(self, test: str) -> Outcome:
        return Outcome(test, 0, note=f"needs dated records from more than {self._keys.years_back} calendar years")
