"""`rrtdm init`."""

from pathlib import Path

import click

from rrtdm_cli.errors import InputError
from rrtdm_cli.progress import log


@click.command()
@click.argument("file", default="evaluation.yaml", type=click.Path(path_type=Path))
@click.option("--records", type=click.Path(path_type=Path), help="A records file, to take column names from.")
@click.option("--pedigree", type=click.Path(path_type=Path), help="A pedigree file, likewise.")
@click.option("--genotypes", type=click.Path(path_type=Path), help="A file of genotypes, for a single-step model.")
def init(file: Path, records: Path | None, pedigree: Path | None, genotypes: Path | None) -> None:
    """Write a commented parameter file to start from."""
    from rrtdm_cli.tasks.init import initial_file

    if file.exists():
        raise InputError(f"{file}: exists, and is not replaced; name a new file, and give records with --records")
    text = initial_file(file.parent, records, pedigree, genotypes)
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text, encoding="utf-8")
    log.info("wrote %s; its variances are placeholders, so put your own there before `rrtdm run`", file)
