"""`rrtdm import-blupf90`."""

from pathlib import Path

import click

from rrtdm_cli.cli.logs import set_quiet
from rrtdm_cli.cli.options import quiet_option, threads_option


@click.command("import-blupf90")
@click.argument("parfile", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@threads_option
@quiet_option
def import_blupf90(parfile: Path, folder: Path, threads: int | None, quiet: bool) -> None:
    """Make an evaluation from a blupf90 or renumf90 parameter file."""
    from rrtdm_cli.stages import importing
    from rrtdm_cli.stages.resources import using_threads

    set_quiet(quiet)
    with using_threads(threads):
        importing.import_blupf90(parfile, folder)
