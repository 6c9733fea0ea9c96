"""`rrtdm validate`."""

import click

from rrtdm_cli import Evaluation
from rrtdm_cli.cli.options import force_option, takes_evaluation


@click.command()
@takes_evaluation()
@force_option
def validate(evaluation: Evaluation, models: tuple[str, ...], force: bool) -> None:
    """Run Interbull's tests, regress whole on partial data, and test young bulls' genomic values."""
    for name, rows in evaluation.validate(models, force).items():
        width, test_width = (max(len(row[key]) for row in rows) for key in ("value", "test"))
        click.echo(f"{name:<{width + test_width + 3}} statistic   limit  result")
        for row in rows:
            statistic, limit = ("" if row[key] is None else f"{row[key]:.4f}" for key in ("statistic", "limit"))
            note = f" ({row['note']})" if row["note"] else ""
            label = f"{row['value']:<{width}} {row['test']:<{test_width}}"
            click.echo(f"  {label} {statistic:>9} {limit:>7}  {row['result']}{note}")
