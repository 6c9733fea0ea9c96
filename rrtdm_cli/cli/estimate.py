"""`rrtdm estimate`."""

import click

from rrtdm_cli.cli.options import Evaluation, force_option, takes_evaluation


@click.command()
@takes_evaluation()
@force_option
def estimate(evaluation: Evaluation, force: bool) -> None:
    """Estimate the covariances, by REML or Gibbs sampling."""
    from rrtdm_cli.stages.estimate import run

    run(evaluation.config, evaluation.output, evaluation.models, force)
