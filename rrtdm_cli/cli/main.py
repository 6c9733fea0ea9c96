"""The entry point. A command's file imports only click at the top, so that `--help` is quick."""

import functools
import importlib
import pkgutil

import click

from rrtdm_cli import __version__, cli
from rrtdm_cli.cli.process.environment import prepare_process
from rrtdm_cli.cli.process.failures import reporting_failures
from rrtdm_cli.cli.process.logs import logging_session
from rrtdm_cli.cli.process.workers import launched, refuse_separate_tasks, run_on_ranks
from rrtdm_cli.cli.run import run, stage_commands
from rrtdm_cli.cli.status import status


def _commands() -> list[click.Command]:
    """The pipeline first, and then each command that is named after its file in this package."""
    pipeline = [run, status, *stage_commands()]
    names = [module.name for module in pkgutil.iter_modules(cli.__path__) if module.name != "main"]
    found = [getattr(importlib.import_module(f"{cli.__name__}.{name}"), name, None) for name in names]
    return pipeline + [command for command in found if isinstance(command, click.Command) and command not in pipeline]


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> None:
        with logging_session(), reporting_failures():
            super().invoke(ctx)


@click.group(cls=_Commands, commands=_commands(), context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="rrtdm")
def rrtdm() -> None:
    """Genetic evaluations with random regression test-day models."""


def main() -> None:
    prepare_process()
    command = functools.partial(rrtdm, prog_name="rrtdm")
    if launched()[0] > 1:
        run_on_ranks(command)
    else:
        refuse_separate_tasks()
        command()


if __name__ == "__main__":
    main()
