"""`rrtdm predict`."""

from pathlib import Path

import click

from rrtdm_cli import Evaluation
from rrtdm_cli.cli.options import takes_evaluation

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command()
@takes_evaluation()
@click.argument("genotypes", nargs=-1, required=True, type=_FILE)
@click.option("--pedigree", type=_FILE, metavar="FILE", help="The calves' parents, laid out as the pedigree is.")
def predict(
    evaluation: Evaluation, models: tuple[str, ...], genotypes: tuple[Path, ...], pedigree: Path | None
) -> None:
    """Give newly genotyped calves their values, between evaluations."""
    evaluation.predict(genotypes, pedigree, models)
