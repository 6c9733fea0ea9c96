"""`rrtdm covfun`. Each of its commands prints its result, and its remarks go to standard error."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from rrtdm_cli import Evaluation
from rrtdm_cli.cli.options import takes_evaluation

Range = tuple[float, float]


def _times(_context: click.Context, _option: click.Parameter, text: str | None) -> list[float] | None:
    if text is None:
        return None
    try:
        times = [float(cell) for cell in text.replace(",", " ").split()]
    except ValueError:
        times = []
    if not times or not all(map(math.isfinite, times)):
        raise click.BadParameter("give numbers between commas, as in 60,120,180")
    return times


def _range(context: click.Context, option: click.Parameter, text: str | None) -> Range | None:
    if (times := _times(context, option, text)) is None:
        return None
    if len(times) != 2 or times[0] >= times[1]:
        raise click.BadParameter("give the first time and a later last one, as in 5,305")
    return times[0], times[1]


_matrix = click.argument("matrix", type=click.Path(exists=True, dir_okay=False, path_type=Path))
_ages = click.option("--times", required=True, callback=_times, metavar="T,T,…", help="The age of each row.")
_basis = click.option("--basis", required=True, metavar="YAML", help="The matrix's, as in the parameter file.")
_span = click.option("--range", "span", required=True, callback=_range, metavar="A,B", help="The matrix's times.")


@click.group()
def covfun() -> None:
    """Fit, bend and convert covariance functions."""


@covfun.command()
@_matrix
@_ages
@click.option("--animals", type=click.IntRange(2), metavar="N", help="Behind the matrix; gives the probabilities.")
@click.option("--draws", type=click.IntRange(1), default=10_000, show_default=True, help="For each probability.")
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True, help="Of the random numbers.")
def orders(matrix: Path, times: list[float], animals: int | None, draws: int, seed: int) -> None:
    """Compare Legendre fits of every number of terms."""
    from rrtdm_cli.tasks import covariance_functions

    click.echo(covariance_functions.orders(matrix, times, animals, draws, seed))


@covfun.command()
@_matrix
@_ages
@click.option("--basis", metavar="YAML", help="As in the parameter file.  [default: a Legendre term for each time]")
@click.option("--range", "span", callback=_range, metavar="A,B", help="The model's times.  [default: those of --times]")
def fit(matrix: Path, times: list[float], basis: str | None, span: Range | None) -> None:
    """Fit a basis to the covariances between ages."""
    from rrtdm_cli.tasks import covariance_functions

    click.echo(covariance_functions.fit(matrix, times, basis, span))


@covfun.command()
@_matrix
@_basis
@_span
@click.option("--at", "times", required=True, callback=_times, metavar="T,T,…", help="Ages within the range.")
def predict(matrix: Path, basis: str, span: Range, times: list[float]) -> None:
    """Give the covariances between any ages."""
    from rrtdm_cli.tasks import covariance_functions

    click.echo(covariance_functions.predict(matrix, basis, span, times))


@covfun.command()
@_matrix
def bend(matrix: Path) -> None:
    """Make a matrix positive definite."""
    from rrtdm_cli.tasks import covariance_functions

    click.echo(covariance_functions.bend(matrix))


@covfun.command()
@_matrix
@_basis
@_span
@click.option("--to-basis", metavar="YAML", help="[default: the same]")
@click.option("--to-range", "to_span", callback=_range, metavar="A,B", help="[default: the same]")
@click.option("--extrapolate", is_flag=True, help="Allow a range that reaches beyond the matrix's.")
def convert(
    matrix: Path, basis: str, span: Range, to_basis: str | None, to_span: Range | None, extrapolate: bool
) -> None:
    """Change a matrix's scale, time range or basis."""
    from rrtdm_cli.tasks import covariance_functions

    click.echo(covariance_functions.convert(matrix, basis, span, to_basis, to_span, extrapolate))


def _needs_no_matrices(load: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(load)
    def with_placeholders(file: Path, overrides: tuple[str, ...], **options: Any) -> None:
        from rrtdm_cli.model.parameter_file.loading import read_document
        from rrtdm_cli.tasks.starting_covariances import placeholders

        load(file=file, overrides=(*overrides, *placeholders(read_document(file, overrides))), **options)

    return with_placeholders


_SHARE = click.FloatRange(0, 1, min_open=True, max_open=True)


@covfun.command()
@_needs_no_matrices
@takes_evaluation()
@click.option("--stages", type=click.IntRange(1, 50), default=10, show_default=True, help="To cut the times into.")
@click.option("--heritability", type=_SHARE, default=0.25, show_default=True, help="A guess.")
@click.option("--repeatability", type=_SHARE, default=0.6, show_default=True, help="A guess, above the heritability.")
def start(
    evaluation: Evaluation, models: tuple[str, ...], stages: int, heritability: float, repeatability: float
) -> None:
    """Make starting values from a model's records."""
    click.echo(evaluation._starting_covariances(models, stages, heritability, repeatability), nl=False)
