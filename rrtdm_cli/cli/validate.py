"""`rrtdm validate`."""

import click

from rrtdm_cli.cli.options import Evaluation, force_option, takes_evaluation
from rrtdm_cli.errors import InputError


@click.command()
@takes_evaluation()
@force_option
def validate(evaluation: Evaluation, force: bool) -> None:
    """Run Interbull's tests, and regress whole on partial data."""
    from rrtdm_cli.stages import runner
    from rrtdm_cli.stages import validate as stage
    from rrtdm_cli.storage.manifests import read_manifest

    config, output = evaluation.config, evaluation.output
    runner.check_names(config, evaluation.models)
    names = [str(name) for name in stage.jobs(config) if not evaluation.models or name in evaluation.models]
    if not names:
        raise InputError(f"{config.file}: models: none has breeding values to test; give one a genetic effect")
    runner.run_stage(config, output, "validate", names, force)
    for name in names:
        rows = (read_manifest(output / "validate" / name, stage.FORMAT) or {})["tests"]
        width = max(len(row["value"]) for row in rows)
        click.echo(f"{name:<{width + 13}} statistic   limit  result")
        for row in rows:
            statistic, limit = ("" if row[key] is None else f"{row[key]:.4f}" for key in ("statistic", "limit"))
            note = f" ({row['note']})" if row["note"] else ""
            click.echo(f"  {row['value']:<{width}} {row['test']:<10} {statistic:>9} {limit:>7}  {row['result']}{note}")
