"""A commented parameter file to start from, with the simulator's variances as placeholders."""

import os
from importlib.resources import files
from pathlib import Path
from string import Template

import yaml

from rrtdm_cli.exchange.interbull.layouts import FILE_200
from rrtdm_cli.model.column_names import PEDIGREE_NAMES, RECORD_NAMES, recognise
from rrtdm_cli.progress import log
from rrtdm_cli.reader.genotypes.formats import reader_of
from rrtdm_cli.reader.table_format import TableFormat
from rrtdm_cli.reader.tables import Table
from rrtdm_cli.simulation.dairy.parameter_file import variance_blocks

_PARENTAGE = ("animal", "sire", "dam")
_GENOTYPES = Template("""\
genotypes:                         # every model is single-step, unless it has `genomic: false`
  file: $file
  # map: markers.txt               # SNP_ID, CHR and POS, if the file does not give the chromosomes
  polygenic: 0.2                   # the share of the genetic variance that the markers do not explain
  level: estimated                 # or tuned, as in BLUPF90, or none
  autosomes: 29                    # markers on higher chromosomes, X, Y and MT are not used
  keep: {animal_call_rate: 0.9, marker_call_rate: 0.9, minor_frequency: 0.01, conflicts: 0.01}""")


def initial_file(folder: Path, records: Path | None, pedigree: Path | None, genotypes: Path | None = None) -> str:
    """The text of a parameter file that is to be saved in `folder`."""
    template = Template((files(__package__) / "init.yaml").read_text(encoding="utf-8"))
    return template.substitute(
        **_source("records", records, folder, RECORD_NAMES, tuple(RECORD_NAMES)),
        **_source("pedigree", pedigree, folder, PEDIGREE_NAMES, _PARENTAGE),
        **variance_blocks(),
        genotypes=_genotypes(genotypes, folder),
    )


def _genotypes(path: Path | None, folder: Path) -> str:
    if path is None:
        return "# genotypes: {file: chips.bed}     # makes every model single-step"
    reader_of(path)  # refuses what holds no genotypes
    return _GENOTYPES.substitute(file=_relative(path, folder))


def _source(
    key: str, path: Path | None, folder: Path, names: dict[str, str], needed: tuple[str, ...]
) -> dict[str, str]:
    if path is None:
        return {f"{key}_file": f"{key}.csv", f"{key}_columns": "{}", f"{key}_note": ""}
    expected = " ".join(names.values()).split()
    columns = Table(
        path, TableFormat(key, dialects=(FILE_200,)), expected, positional=_PARENTAGE if key == "pedigree" else ()
    ).columns
    found = recognise(columns, names)
    note = ""
    if absent := ", ".join(name for name in needed if name not in found):
        log.warning("%s: no column was recognised as %s; name each in `%s.columns`", path, absent, key)
        note = f"\n  # Still to be named: {absent}. The file has {_inline(columns)}"
    return {
        f"{key}_file": _relative(path, folder),
        f"{key}_columns": _inline({ours: theirs for ours, theirs in found.items() if ours != theirs}),
        f"{key}_note": note,
    }


def _relative(path: Path, folder: Path) -> str:
    return _inline([os.path.relpath(path.parent.resolve() / path.name, folder.resolve())])[1:-1]


def _inline(value: list[str] | dict[str, str]) -> str:
    text = yaml.safe_dump(value, default_flow_style=True, sort_keys=False, allow_unicode=True, width=1 << 20)
    return " ".join(text.splitlines())
