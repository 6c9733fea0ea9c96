"""`rrtdm curves`."""

import click

from rrtdm_cli.cli.options import Evaluation, takes_evaluation


@click.command()
@takes_evaluation()
@click.option(
    "--growth/--lactation", default=None, help="Which functions to fit.  [default: growth if the trait rises]"
)
@click.option("--min-records", type=click.IntRange(min=4), help="Of a curve.  [default: 9, or 7 for growth]")
@click.option("--sample", type=click.IntRange(min=1), default=10_000, show_default=True, help="The most animals.")
def curves(evaluation: Evaluation, growth: bool | None, min_records: int | None, sample: int) -> None:
    """Rank functions by their fit to single animals' curves."""
    from rrtdm_cli.stages.curves import compare_curves

    for line in compare_curves(evaluation.config, evaluation.output, evaluation.models, growth, min_records, sample):
        click.echo(line)
