"""`rrtdm status`."""

import click

from rrtdm_cli.cli.options import Evaluation, takes_evaluation


@click.command()
@takes_evaluation(log_file=False)
def status(evaluation: Evaluation) -> None:
    """Show each stage as fresh, stale or missing, and why."""
    from rrtdm_cli.stages.runner import statuses

    found = list(statuses(evaluation.config, evaluation.output, evaluation.models))
    width = max((len(entry.label) for entry in found), default=0)
    for entry in found:
        why = "it has not run" if entry.state == "missing" else entry.why
        click.echo(f"{entry.label:<{width}}  {entry.state:<7}  {why}".rstrip())
