"""`rrtdm simulate`."""

from datetime import datetime
from pathlib import Path

import click

from rrtdm_cli.cli.options import quiet_option, threads_option
from rrtdm_cli.cli.process.logs import set_quiet

_KINDS = ("german", "canadian", "growth", "survival")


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
@threads_option
@quiet_option
def simulate(
    folder: Path,
    cows: int,
    seed: int,
    until: datetime | None,
    kind: str,
    herd_sd: tuple[float, float] | None,
    threads: int | None,
    quiet: bool,
) -> None:
    """Breed a population; write its data and true values."""
    from rrtdm_cli.kernels.thread_limits import using_threads
    from rrtdm_cli.simulation import files

    set_quiet(quiet)
    if kind != "german" and (until or herd_sd):
        raise click.UsageError("--until and --herd-sd go with --kind german only; leave them out")
    with using_threads(threads):
        if kind == "german":
            files.simulate(folder, cows, seed, until.date() if until else None, herd_sd or (1, 1))
        else:
            from rrtdm_cli.simulation.kinds import simulate_kind

            simulate_kind(folder, kind, cows, seed)
