"""`rrtdm curves`."""

import click

from rrtdm_cli import Evaluation
from rrtdm_cli.cli.options import takes_evaluation


@click.command()
@takes_evaluation()
@click.option(
    "--growth/--lactation", default=None, help="Which functions to fit.  [default: growth if the trait rises]"
)
@click.option("--min-records", type=click.IntRange(min=4), help="Of a curve.  [default: 9, or 7 for growth]")
@click.option("--sample", type=click.IntRange(min=1), default=10_000, show_default=True, help="The most animals.")
def curves(
    evaluation: Evaluation, models: tuple[str, ...], growth: bool | None, min_records: int | None, sample: int
) -> None:
    """Rank functions by their fit to single animals' curves."""
    for name, fits in evaluation.curves(growth, min_records, sample, models).items():
        for row in fits:
            if row["error_rank"] == 1:
                click.echo(
                    f"\n{name}: {row['trait']}, {row['curves']:,} curves\nterms      r       MAE  left out  function"
                )
            errors = f"{row['mean_absolute_error']:9.4g} {row['median_left_out_error']:9.4g}"
            click.echo(f"{row['terms']:5} {row['correlation']:6.3f} {errors}  {row['function']}")
