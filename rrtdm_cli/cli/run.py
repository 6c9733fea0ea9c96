"""`rrtdm run`, and a command for each stage."""

import click

from rrtdm_cli.cli.options import Evaluation, force_option, takes_evaluation
from rrtdm_cli.stages.order import STAGES, stage_names


@click.command()
@takes_evaluation()
@click.option("--until", type=click.Choice(stage_names()), help="Stop after this stage.")
@force_option
def run(evaluation: Evaluation, until: str | None, force: bool) -> None:
    """Run every stage that is out of date, in order."""
    from rrtdm_cli.stages import runner

    runner.run(evaluation.config, evaluation.output, until, evaluation.models, force)


def stage_commands() -> list[click.Command]:
    return [_stage_command(stage, summary) for stage, summary in STAGES]


def _stage_command(stage: str, summary: str) -> click.Command:
    @click.command(stage, help=summary)
    @takes_evaluation()
    @force_option
    def command(evaluation: Evaluation, force: bool) -> None:
        from rrtdm_cli.stages import runner

        runner.run_stage(evaluation.config, evaluation.output, stage, evaluation.models, force)

    return command
