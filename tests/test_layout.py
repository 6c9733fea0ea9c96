"""Imports point down the list of packages, and the mathematics opens no file."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "rrtdm_cli"
MATHEMATICS = ["variance", "proofs", "solvers", "equations", "genomics", "records", "pedigree"]
ORDER = ["cli", "evaluation", "tasks", "runner", "stages", "results", "simulation", "exchange", *MATHEMATICS, "model"]
ORDER += ["reader", "storage", "cluster", "kernels", "machine", "progress", "errors"]

WITH_FILES = ("storage", "model.parameter_file", "reader.text", "machine.memory", "machine.process_memory")
WITH_FILES = (*(f"rrtdm_cli.{name}." for name in WITH_FILES), "pyarrow.parquet.", "pyarrow.csv.", "os.", "shutil.")
OPENERS = {"open", "load", "save", "savez", "memmap", "fromfile", "tofile", "read_text", "read_bytes", "write_text"}
OPENERS |= {"write_bytes", "Table", "read_table", "find_files", "print"}


def nodes(package):
    paths = (PACKAGE / package).rglob("*.py") if (PACKAGE / package).is_dir() else [PACKAGE / f"{package}.py"]
    return [(path.name, node) for path in paths for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]


def imports(package):
    for file, node in nodes(package):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((file, f"{start}{alias.name}.") for alias in node.names)


def test_every_package_has_its_place():
    sources = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
    assert sources == {*ORDER, "__init__"}


@pytest.mark.parametrize("package", ORDER)
def test_imports_point_down(package):
    above = [f"rrtdm_cli.{name}." for name in ORDER[: ORDER.index(package)]]
    above += ["rrtdm_cli.Evaluation."] * (package != "cli")
    assert [pair for pair in imports(package) if pair[1].startswith(tuple(above))] == []


@pytest.mark.parametrize("package", MATHEMATICS)
def test_the_mathematics_opens_no_file(package):
    assert [pair for pair in imports(package) if pair[1].startswith(WITH_FILES)] == []
    # `builder.load` writes an instruction of LLVM.
    calls = [(file, ast.unparse(node.func)) for file, node in nodes(package) if isinstance(node, ast.Call)]
    assert [call for call in calls if call[1].rpartition(".")[2] in OPENERS and call[1] != "builder.load"] == []
