"""The public names, as a script uses them."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import rrtdm_cli
from rrtdm_cli import Evaluation, InputError, NotConvergedError

# In a process of its own, which has not set up logging or held BLAS to one thread.
GUEST = """
import logging, os, signal, sys
for name in [name for name in os.environ if name.endswith("_THREADS")]:
    del os.environ[name]
import pyarrow
from rrtdm_cli import Evaluation

def state():
    logs = [(one.level, list(one.handlers)) for one in (logging.getLogger(), logging.getLogger("rrtdm"))]
    return logs, [name for name in os.environ if name.endswith("_THREADS")], pyarrow.cpu_count()

def refuse(*_):
    raise AssertionError("a signal's handler was changed")

before, signal.signal = state(), refuse
evaluation = Evaluation(sys.argv[1], sys.argv[2], {"records.missing": {"herd": [sys.argv[3]]}}, threads=1)
evaluation.run()
assert state() == before
assert "left out" in evaluation.warnings[0], evaluation.warnings
"""


def test_it_leaves_its_host_alone_and_gives_the_commands_bytes(rrtdm, evaluated, tmp_path):
    herd = pq.read_table(evaluated.with_name("records.parquet"))["herd"][0]
    done = subprocess.run([sys.executable, "-c", GUEST, evaluated, tmp_path / "own", str(herd)], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr.decode()) == (0, b"", "")
    rrtdm("run", evaluated, "--set", f"records.missing.herd=['{herd}']")
    ours, theirs = (folder / "export/milk/ebv.csv" for folder in (tmp_path / "own", evaluated.with_name("results")))
    assert ours.read_bytes() == theirs.read_bytes()


def test_importing_and_help_load_nothing_heavy():
    code = (
        "import sys, rrtdm_cli.cli.main; print(*{'numpy', 'pyarrow', 'numba', 'pydantic', 'yaml'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"
    assert Path(rrtdm_cli.__file__).with_name("py.typed").exists()


def test_every_table_can_be_had(evaluated):
    evaluation = Evaluation(str(evaluated))
    for path in evaluation.output.rglob("*"):
        name = path.relative_to(evaluation.output).with_suffix("").as_posix()
        if path.suffix == ".parquet":
            assert evaluation.table(name).equals(pq.read_table(path))
    rounds = evaluation.table("solve/milk/convergence")["round"].to_pylist()
    assert rounds[-1] == evaluation.manifest("solve/milk")["rounds"]
    assert {entry["state"] for entry in evaluation.status().values()} == {"fresh"}
    bull = evaluation.table("export/lists/bulls").to_pylist()[-1]
    explained = evaluation.explain(bull["animal"], "milk")["milk"]["values"]["milk_lactation"]["value"]
    assert explained == pytest.approx(bull["milk_lactation"])


def test_texts_come_back_from_csv_as_they_were(tmp_path):
    (tmp_path / "animals.csv").write_text("animal,sire,dam\n007,007,0\n=1,=1,0\n")
    (file := tmp_path / "e.yaml").write_text("pedigree: {file: animals.csv, on_error: repair}")
    (evaluation := Evaluation(file)).run()
    assert evaluation.table("prep/pedigree_repairs")["animal"].to_pylist() == ["007", "=1"]


def test_a_stale_table_is_refused_until_it_is_run(evaluated, tmp_path):
    pyarrow.csv.write_csv(pq.read_table(evaluated.with_name("records.parquet"))[:3], new := tmp_path / "new.csv")
    (earlier := Evaluation(evaluated)).update(new)
    assert len(earlier.table("update/milk/yields"))
    settings = {"models.milk.residual": np.float64(5), "models.milk.weights": None, "dyd": False}
    evaluation = Evaluation(evaluated, settings=settings)
    with pytest.raises(InputError, match="is stale"):
        evaluation.table("export/milk/ebv")
    with pytest.raises(InputError, match="`dyd` is switched on"):
        evaluation.table("dyd/milk/bulls")
    evaluation.run(until="export", models="milk")
    assert len(evaluation.table("export/milk/ebv")) == evaluation.manifest("peddys")["counts"]["animals"]
    for name in ("export/lists/bulls", "update/milk/yields"):
        with pytest.raises(InputError, match="is stale"):
            evaluation.table(name)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda evaluation: evaluation.table("export/milk/evb"), "export/milk/ebv"),
        (lambda evaluation: evaluation.table("exprot/milk/ebv"), "export"),
        (lambda evaluation: evaluation.table("prep/../../records"), "no path within"),
        (lambda evaluation: evaluation.table("estimate/milk/components"), "run `rrtdm estimate` first"),
        (lambda evaluation: evaluation.manifest("solve/fat"), "is missing"),
        (lambda evaluation: evaluation.run(until="slove"), "solve"),
        (lambda evaluation: evaluation.run(models=["fat"]), "no such model"),
        (lambda evaluation: evaluation.update("absent.csv"), "no such file"),
        (lambda evaluation: Evaluation(evaluation.file, settings={"solver.rounds": 1}), "max_rounds"),
    ],
)
def test_mistakes_are_input_errors(evaluated, call, said):
    with pytest.raises(InputError, match=said):
        call(Evaluation(evaluated))


def test_not_converging_is_an_error_of_its_own(evaluated):
    with pytest.raises(NotConvergedError):
        Evaluation(evaluated, settings={"solver.max_rounds": 2}).run()
