"""`rrtdm simulate`."""

from datetime import datetime
from pathlib import Path

import click

from rrtdm_cli.cli.logs import set_quiet
from rrtdm_cli.cli.options import quiet_option, threads_option


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option("--cows", type=click.IntRange(50, 100_000_000), default=10_000, show_default=True, help="With records.")
@click.option("--seed", type=click.IntRange(min=0), default=1, show_default=True, help="Of the random numbers.")
@click.option("--until", type=click.DateTime(["%Y-%m-%d"]), metavar="YYYY-MM-DD", help="Leave out what came later.")
@threads_option
@quiet_option
def simulate(folder: Path, cows: int, seed: int, until: datetime | None, threads: int | None, quiet: bool) -> None:
    """Breed a population; write its data and true values."""
    from rrtdm_cli.simulation import files
    from rrtdm_cli.stages.resources import use_threads

    set_quiet(quiet)
    use_threads(threads)
    files.simulate(folder, cows, seed, until.date() if until else None)
