"""Time the inbreeding of a deep pedigree: `python scripts/benchmark_inbreeding.py --animals 14000000`."""

import resource
import time

import click
import numpy as np

from rrtdm_cli.kernels.threads import set_threads, thread_count
from rrtdm_cli.pedigree.inbreeding import inbreeding_coefficients
from rrtdm_cli.pedigree.order import generations

YEARS_IN_USE = 4


def deep_pedigree(animals: int, sires: int, years: int, sires_of_sons: int, seed: int) -> np.ndarray:
    """Yearly cohorts that start with their bulls. Use of the bulls falls off as 1/rank, so a few sire very many."""
    random = np.random.default_rng(seed)
    cohort, bulls = animals // years, max(sires // years, 1)
    parents = np.full((cohort * years, 2), -1, np.int32)
    use = 1 / np.arange(1, bulls + 1)
    for year in range(1, years):
        born = parents[year * cohort : (year + 1) * cohort]
        cohorts = cohort * random.integers(max(year - YEARS_IN_USE, 0), year, born.shape)
        born[:, 0] = random.choice(bulls, cohort, p=use / use.sum())
        born[:bulls, 0] %= sires_of_sons
        born[:, 1] = random.integers(bulls, cohort, cohort)
        born += cohorts
        born[bulls:][random.random((cohort - bulls, 2)) < 0.03] = -1
    return parents


@click.command()
@click.option("--animals", default=1_500_000, show_default=True)
@click.option("--sires", type=int, help="[default: one for 140 animals]")
@click.option("--years", default=30, show_default=True, help="Cohorts; parents come from the four before.")
@click.option("--sires-of-sons", default=100, show_default=True, help="In each cohort.")
@click.option("--threads", type=int)
@click.option("--seed", default=1, show_default=True)
def main(animals: int, sires: int | None, years: int, sires_of_sons: int, threads: int | None, seed: int) -> None:
    set_threads(threads)
    inbreeding_coefficients(deep_pedigree(1000, 50, 5, 5, seed))  # compiles
    parents = deep_pedigree(animals, sires or animals // 140, years, sires_of_sons, seed)
    start = time.perf_counter()
    inbreeding = inbreeding_coefficients(parents)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    click.echo(
        f"{len(parents):,} animals, {len(np.unique(parents[:, 0])) - 1:,} sires, "
        f"{generations(parents).max() + 1} generations, {np.mean(inbreeding > 0):.0%} inbred, "
        f"mean {inbreeding.mean():.4f}: {seconds:.2f} s on {thread_count()} threads, peak {peak:,.0f} MB"
    )


if __name__ == "__main__":
    main()
