"""The manual's commands run, its YAML loads, and its links lead somewhere."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from pydantic import TypeAdapter

from rrtdm_cli.model.parameter_file.document import parse
from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.model.schema.models import Model

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
SET_UP = ("pip ", "make demo", "make test", "make bench")  # these would build the environment that we run in


def blocks(page, *languages):
    return re.findall(rf"(?ms)^```({'|'.join(languages)})\n(.*?)^```", page.read_text(encoding="utf-8"))


def having(*languages):
    return pytest.mark.parametrize("page", [one for one in PAGES if blocks(one, *languages)], ids=lambda one: one.stem)


@pytest.fixture(scope="module")
def users_folder(rrtdm, tmp_path_factory):
    """What the pages take a reader to have: an evaluation that has run, and the files that they name."""
    folder = tmp_path_factory.mktemp("manual")
    rrtdm("simulate", "--cows", 150, folder)
    text = (file := folder / "evaluation.yaml").read_text()
    model, records = text.partition("\n  milk:\n")[2], pq.read_table(folder / "records.parquet")
    for name in ("fat", "scs"):
        text += f"  {name}:\n" + re.sub(r"quadratic|\bmilk\b", name, model)
        records = records.append_column(name, records["milk"])
    file.write_text(text)
    pq.write_table(records, folder / "records.parquet")
    rrtdm("run", file, "--model", "milk", "--set", "export.blupf90=true", "--output", folder / "august/results")
    rrtdm("run", file)
    shutil.copytree(folder / "august/results/export/milk/blupf90", folder, dirs_exist_ok=True)
    shutil.copy(folder / "blupf90.par", folder / "renf90.par")
    pedigree = pq.read_table(folder / "pedigree.parquet")
    for name, table in {"records": records, "animals": pedigree, "new-test-days": records[:5]}.items():
        pyarrow.csv.write_csv(table, folder / f"{name}.csv")
    (folder / "published.txt").write_text("4\n1 3\n0 0 2\n0 0 0 1\n0 0 0 0 1\n")
    return folder


@having("sh", "python", "r")
def test_the_commands_run(rrtdm, page, users_folder, tmp_path, monkeypatch):
    """A block of YAML that starts with a file's name is saved under it."""
    if page.stem != "first-evaluation":
        shutil.copytree(users_folder, tmp_path, dirs_exist_ok=True)
    (tmp_path / "configs").symlink_to(ROOT / "configs")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", PATH)
    for language, block in blocks(page, "sh", "python", "r", "yaml"):
        if language == "python":
            exec(block, {})
        elif language == "r" and shutil.which("Rscript"):
            subprocess.run(["Rscript", "-"], input=block, text=True, check=True)
        elif language == "yaml" and (named := re.match(r"# (\S+\.yaml)\n", block)):
            Path(named[1]).write_text(block)
        for line in block.replace("\\\n", "").splitlines() if language == "sh" else ():
            run_line(rrtdm, line)


def run_line(rrtdm, line):
    words = shlex.split(line, comments=True)
    if words[:2] == ["rrtdm", "init"]:
        Path("evaluation.yaml").unlink()
    if words[:1] == ["rrtdm"] and not {">", "&", "|"} & set(words):
        rrtdm(*words[1:])
    elif words[:3] == ["make", "-f", "configs/Makefile"]:  # whose recipes have tests of their own
        subprocess.run([*words, "--dry-run"], check=True)
    elif not line.startswith(SET_UP):
        subprocess.run(["bash", "-eo", "pipefail", "-c", line.removesuffix("&")], check=True)


@having("yaml")
def test_the_yaml_loads(page):
    """A fragment holds keys of the file, or else of one model."""
    for _, block in blocks(page, "yaml"):
        keys = parse(block, page.name).tree
        if {"pedigree", "models"} <= set(keys) and not re.search(r"covariances: \S+\.yaml", block):
            Config.model_validate(keys)
        elif not block.startswith("# "):  # those are saved and run
            fields = (Config if set(keys) <= set(Config.model_fields) else Model).model_fields
            for key, value in keys.items():
                TypeAdapter(fields[key].annotation).validate_python(value)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_and_scripts_exist(page):
    text = page.read_text(encoding="utf-8")
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings], name
    for script in re.findall(r"scripts/\w+\.py", text):
        assert (ROOT / script).exists()
    assert page.name == "README.md" or f"docs/{page.name}" in (ROOT / "README.md").read_text(encoding="utf-8")
