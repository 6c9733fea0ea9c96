"""`rrtdm update`."""

from pathlib import Path

import click

from rrtdm_cli.cli.options import Evaluation, takes_evaluation


@click.command()
@takes_evaluation()
@click.argument("new_records", type=click.Path(exists=True, dir_okay=False, path_type=Path))
def update(evaluation: Evaluation, new_records: Path) -> None:
    """Solve the herds with new test days, between evaluations."""
    from rrtdm_cli.stages.update import update_herds

    update_herds(evaluation.config, evaluation.output, evaluation.models, new_records)
