"""The argument and options of every command that takes a parameter file."""

import functools
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from rrtdm_cli import Evaluation, __version__
from rrtdm_cli.cli.process.logs import log_to_folder, set_quiet

Command = Callable[..., None]

threads_option = click.option(
    "--threads", type=click.IntRange(1, 1024), metavar="N", help="Threads to use.  [default: one for each core]"
)
quiet_option = click.option("--quiet", "-q", is_flag=True, help="Show only warnings and errors.")
force_option = click.option("--force", is_flag=True, help="Redo it even if it is fresh, and drop checkpoints.")

_SHARED = (
    click.argument("file", type=click.Path(path_type=Path)),
    click.option("--output", type=click.Path(path_type=Path), metavar="DIR", help="In place of the file's `output`."),
    click.option("--model", "models", multiple=True, metavar="NAME", help="Only this model; repeatable."),
    click.option(
        "--set", "overrides", multiple=True, metavar="KEY.PATH=VALUE", help="Change a key; VALUE is YAML; repeatable."
    ),
    threads_option,
    quiet_option,
)


def takes_evaluation(log_file: bool = True) -> Callable[[Command], Command]:
    """Give a command FILE and the shared options, and call it with an `Evaluation`, `models` and its own."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def load(
            file: Path,
            output: Path | None,
            overrides: tuple[str, ...],
            threads: int | None,
            quiet: bool,
            **own: Any,
        ) -> None:
            set_quiet(quiet)
            evaluation = Evaluation(file, output, overrides, threads)
            if log_file:
                log_to_folder(evaluation.output, f"rrtdm {__version__}: {shlex.join(sys.argv[1:])}")
            command(evaluation, **own)

        decorated: Command = load
        for parameter in reversed(_SHARED):
            decorated = parameter(decorated)
        return decorated

    return decorate
