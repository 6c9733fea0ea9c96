"""Check `rrtdm estimate` against populations whose covariances are known. `make verify` runs this.

Every fit starts with the genetic covariance three times too large, and the others three times too small.
"""

import multiprocessing
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import click
from click.testing import CliRunner

from rrtdm_cli.cli.main import rrtdm
from rrtdm_cli.machine.blas import hold_blas_to_one_thread

hold_blas_to_one_thread()
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import numpy as np  # noqa: E402
from scipy import stats  # noqa: E402

from tests.reference.estimates import Estimates, triangles  # noqa: E402
from tests.reference.known_components import MODELS, known_case  # noqa: E402
from tests.reference.mixed_model import terms  # noqa: E402

DAY = 150
MOST_BIAS = 0.25  # standard errors, beside what chance explains
COVERAGE = (0.92, 0.98)  # of 95% intervals, beside what chance explains


@dataclass(frozen=True)
class Study:
    keys: dict
    populations: int
    cows: int = 900


STUDIES = {
    "reml": Study({"traces": "exact"}, 100),
    "monte-carlo": Study({"traces": "monte-carlo"}, 10),
    "gibbs": Study({"method": "gibbs", "samples": 8000, "burn_in": 1000, "max_rhat": 1.2}, 3, cows=450),
}


def heritability(model: str, matrices: dict) -> float:
    """Of the first trait, on `DAY`."""
    z = np.array(terms(MODELS[model]["effects"]["genetic"].get("basis"), {"dim": DAY}))
    curves = {key: z @ matrices[key][: len(z), : len(z)] @ z for key in MODELS[model]["covariances"]}
    residual = matrices["residual.2" if "residual.2" in matrices else "residual"][0, 0]
    return curves["genetic"] / (sum(curves.values()) + residual)


def fit(study: str, model: str, seed: int) -> np.ndarray:
    """Rows: the error in standard errors, and whether the 95% interval holds the truth. Heritability comes last."""
    case, matrices = known_case(model, seed, STUDIES[study].cows, tests=4)
    case.config["estimate"] = STUDIES[study].keys | {"seed": seed}
    with tempfile.TemporaryDirectory() as folder:
        file = case.write(Path(folder))
        result = CliRunner().invoke(rrtdm, ["estimate", str(file), "--threads", "1", "--quiet"])
        if result.exit_code:
            raise RuntimeError(f"{study}, {model}, seed {seed}: {result.output}")
        found = Estimates(file)
    day = list(found.days["time"]).index(DAY) if "time" in found.days else 0

    def column(of_components: str, of_days: str) -> np.ndarray:
        return np.append(found.components[of_components], found.days[of_days][day])

    truth = np.append(triangles(matrices), heritability(model, matrices))
    errors = (column("estimate", "heritability") - truth) / column("standard_error", "heritability_se")
    if "lower" in found.components:
        covered = (column("lower", "heritability_lower") <= truth) & (truth <= column("upper", "heritability_upper"))
    else:
        covered = np.abs(errors) <= stats.norm.ppf(0.975)
    return np.array([errors, covered])


def judge(study: str, model: str, fits: np.ndarray) -> bool:
    errors, covered = fits.swapaxes(0, 1)
    bias, chance = np.abs(errors.mean(axis=0)).max(), 3 / np.sqrt(len(fits))
    # The components of one population err together, so only the populations count as independent.
    least, most = (
        stats.binom.ppf(tail, len(fits), rate) / len(fits) for tail, rate in zip((0.01, 0.99), COVERAGE, strict=True)
    )
    rates = (covered[:, :-1].mean(), covered[:, -1].mean())
    passed = bias <= MOST_BIAS + chance and all(least <= rate <= most for rate in rates)
    spread = np.sqrt(np.mean(errors**2))
    figures = f"{len(fits):>11} {bias:>10.2f} {spread:>9.2f} {rates[0]:>8.1%} {rates[1]:>12.1%}"
    click.echo(f"{study:<12} {model:<11} {figures}  {'ok' if passed else 'FAILED'}")
    return bool(passed)


@click.command(help=__doc__)
@click.argument("studies", nargs=-1, type=click.Choice(list(STUDIES)))
@click.option("--model", "models", multiple=True, type=click.Choice(list(MODELS)), help="Only this one; repeatable.")
@click.option("--jobs", type=click.IntRange(1), help="Processes.  [default: one for each core]")
def main(studies: tuple[str, ...], models: tuple[str, ...], jobs: int | None) -> None:
    click.echo("Bias is the worst component's mean error; it and the RMS error are in the reported standard errors.")
    click.echo("method       model       populations worst bias RMS error coverage heritability")
    verdicts = []
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        for study in studies or STUDIES:
            for model in models or MODELS:
                fits = [pool.submit(fit, study, model, 1000 + seed) for seed in range(STUDIES[study].populations)]
                verdicts.append(judge(study, model, np.array([one.result() for one in fits])))
    sys.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()
