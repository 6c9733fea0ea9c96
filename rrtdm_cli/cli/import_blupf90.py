"""`rrtdm import-blupf90`."""

from pathlib import Path

import click

from rrtdm_cli.cli.options import quiet_option, threads_option
from rrtdm_cli.cli.process.logs import set_quiet


@click.command("import-blupf90")
@click.argument("parfile", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@threads_option
@quiet_option
def import_blupf90(parfile: Path, folder: Path, threads: int | None, quiet: bool) -> None:
    """Make an evaluation from a blupf90 or renumf90 parameter file."""
    from rrtdm_cli.kernels.thread_limits import using_threads
    from rrtdm_cli.tasks import import_blupf90

    set_quiet(quiet)
    with using_threads(threads):
        import_blupf90.import_blupf90(parfile, folder)
