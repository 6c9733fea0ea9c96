"""`rrtdm status`."""

import click

from rrtdm_cli import Evaluation
from rrtdm_cli.cli.options import takes_evaluation


@click.command()
@takes_evaluation(log_file=False)
def status(evaluation: Evaluation, models: tuple[str, ...]) -> None:
    """Show each stage as fresh, stale or missing, and why."""
    found = evaluation.status(models)
    width = max(map(len, found), default=0)
    for label, entry in found.items():
        why = "it has not run" if entry["state"] == "missing" else entry["why"]
        click.echo(f"{label:<{width}}  {entry['state']:<7}  {why}".rstrip())
