"""`rrtdm validate`."""

import click

from rrtdm_cli import Evaluation
from rrtdm_cli.cli.options import force_option, takes_evaluation


@click.command()
@takes_evaluation()
@force_option
def validate(evaluation: Evaluation, models: tuple[str, ...], force: bool) -> None:
    """Run Interbull's tests, and regress whole on partial data."""
    for name, rows in evaluation.validate(models, force).items():
        width = max(len(row["value"]) for row in rows)
        click.echo(f"{name:<{width + 13}} statistic   limit  result")
        for row in rows:
            statistic, limit = ("" if row[key] is None else f"{row[key]:.4f}" for key in ("statistic", "limit"))
            note = f" ({row['note']})" if row["note"] else ""
            click.echo(f"  {row['value']:<{width}} {row['test']:<10} {statistic:>9} {limit:>7}  {row['result']}{note}")
