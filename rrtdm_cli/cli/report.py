"""`rrtdm report`."""

from pathlib import Path

import click

from rrtdm_cli import Evaluation
from rrtdm_cli.cli.options import takes_evaluation


@click.command()
@takes_evaluation()
@click.option(
    "--previous",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    metavar="DIR",
    help="The output folder of the last evaluation, to compare with.  [default: export.previous]",
)
@click.option("--top", type=click.IntRange(1, 200), default=12, show_default=True, help="Animals in each list.")
def report(evaluation: Evaluation, models: tuple[str, ...], previous: Path | None, top: int) -> None:
    """Write one HTML page that shows whether the run is sound."""
    evaluation.report(previous, top, models)
