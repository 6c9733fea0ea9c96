"""A commented parameter file to start from, with the simulator's variances as placeholders."""

import os
from importlib.resources import files
from pathlib import Path
from string import Template

import yaml

from rrtdm_cli.exchange.interbull.layouts import FILE_200
from rrtdm_cli.model.column_names import PEDIGREE_NAMES, RECORD_NAMES, recognise
from rrtdm_cli.progress import log
from rrtdm_cli.reader.table_format import TableFormat
from rrtdm_cli.reader.tables import Table
from rrtdm_cli.simulation.dairy.parameter_file import variance_blocks

_PARENTAGE = ("animal", "sire", "dam")


def initial_file(folder: Path, records: Path | None, pedigree: Path | None) -> str:
    """The text of a parameter file that is to be saved in `folder`."""
    template = Template((files(__package__) / "init.yaml").read_text(encoding="utf-8"))
    return template.substitute(
        **_source("records", records, folder, RECORD_NAMES, tuple(RECORD_NAMES)),
        **_source("pedigree", pedigree, folder, PEDIGREE_NAMES, _PARENTAGE),
        **variance_blocks(),
    )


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
        f"{key}_file": _inline([os.path.relpath(path.parent.resolve() / path.name, folder.resolve())])[1:-1],
        f"{key}_columns": _inline({ours: theirs for ours, theirs in found.items() if ours != theirs}),
        f"{key}_note": note,
    }


def _inline(value: list[str] | dict[str, str]) -> str:
    text = yaml.safe_dump(value, default_flow_style=True, sort_keys=False, allow_unicode=True, width=1 << 20)
    return " ".join(text.splitlines())
