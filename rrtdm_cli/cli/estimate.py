"""`rrtdm estimate`."""

import click

from rrtdm_cli import Evaluation
from rrtdm_cli.cli.options import force_option, takes_evaluation


@click.command()
@takes_evaluation()
@force_option
def estimate(evaluation: Evaluation, models: tuple[str, ...], force: bool) -> None:
    """Estimate the covariances, by REML or Gibbs sampling."""
    evaluation.estimate(models, force)
