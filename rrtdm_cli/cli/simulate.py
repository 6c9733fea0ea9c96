"""`rrtdm simulate`."""

from datetime import datetime
from pathlib import Path

import click

from rrtdm_cli.cli.options import quiet_option, threads_option
from rrtdm_cli.cli.process.logs import set_quiet

_KINDS = ("german", "canadian", "crossbred", "growth", "survival")
_MARKERS = 45_000


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option("--cows", type=click.IntRange(50, 100_000_000), default=10_000, show_default=True, help="With records.")
@click.option("--seed", type=click.IntRange(min=0), default=1, show_default=True, help="Of the random numbers.")
@click.option("--until", type=click.DateTime(["%Y-%m-%d"]), metavar="YYYY-MM-DD", help="Leave out what came later.")
@click.option("--kind", type=click.Choice(_KINDS), default="german", show_default=True, help="The model and its data.")
@click.option(
    "--herd-sd",
    type=(click.FloatRange(0.01, 100),) * 2,
    metavar="LOW HIGH",
    help="Spread the herds' standard deviations between these multiples of the model's.",
)
@click.option("--genotyped", type=click.IntRange(min=10), metavar="N", help="Bulls, cows and calves with genotypes.")
@click.option(
    "--markers", type=click.IntRange(100, 200_000), metavar="M", help=f"On their chip.  [default: {_MARKERS}]"
)
@threads_option
@quiet_option
def simulate(
    folder: Path,
    cows: int,
    seed: int,
    until: datetime | None,
    kind: str,
    herd_sd: tuple[float, float] | None,
    genotyped: int | None,
    markers: int | None,
    threads: int | None,
    quiet: bool,
) -> None:
    """Breed a population; write its data and true values."""
    from rrtdm_cli.kernels.thread_limits import using_threads
    from rrtdm_cli.simulation import files
    from rrtdm_cli.simulation.genome.genotyping import Genotyping

    set_quiet(quiet)
    if kind != "german" and (until or herd_sd):
        raise click.UsageError("--until and --herd-sd go with --kind german only; leave them out")
    if kind != "german" and (genotyped or markers):
        raise click.UsageError("--genotyped and --markers go with --kind german only; leave them out")
    if markers and not genotyped:
        raise click.UsageError("--markers needs animals to genotype; add --genotyped N")
    if genotyped and genotyped > cows:
        raise click.UsageError(f"--genotyped {genotyped} is more than --cows {cows}; genotype fewer, or raise --cows")
    genotyping = Genotyping(genotyped, markers or _MARKERS) if genotyped else None
    with using_threads(threads):
        if kind == "german":
            files.simulate(folder, cows, seed, until.date() if until else None, herd_sd or (1, 1), genotyping)
        else:
            from rrtdm_cli.simulation.kinds import simulate_kind

            simulate_kind(folder, kind, cows, seed)
