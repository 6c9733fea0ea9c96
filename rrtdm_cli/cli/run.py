"""`rrtdm run`, and a command for each stage."""

import click

from rrtdm_cli import Evaluation
from rrtdm_cli.cli.options import force_option, takes_evaluation
from rrtdm_cli.stages.order import STAGES, stage_names


@click.command()
@takes_evaluation()
@click.option("--until", type=click.Choice(stage_names()), help="Stop after this stage.")
@force_option
def run(evaluation: Evaluation, models: tuple[str, ...], until: str | None, force: bool) -> None:
    """Run every stage that is out of date, in order."""
    from rrtdm_cli.cli.process.compiling_ahead import compiling_ahead

    with compiling_ahead():
        evaluation.run(until, models, force)


def stage_commands() -> list[click.Command]:
    return [_stage_command(stage, summary) for stage, summary in STAGES]


def _stage_command(stage: str, summary: str) -> click.Command:
    @click.command(stage, help=summary)
    @takes_evaluation()
    @force_option
    def command(evaluation: Evaluation, models: tuple[str, ...], force: bool) -> None:
        evaluation.run_stage(stage, models, force)

    return command
