"""`rrtdm update`."""

from pathlib import Path

import click

from rrtdm_cli import Evaluation
from rrtdm_cli.cli.options import takes_evaluation


@click.command()
@takes_evaluation()
@click.argument("new_records", type=click.Path(exists=True, dir_okay=False, path_type=Path))
def update(evaluation: Evaluation, models: tuple[str, ...], new_records: Path) -> None:
    """Solve the herds with new test days, between evaluations."""
    evaluation.update(new_records, models)
