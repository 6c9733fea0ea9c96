"""Shortcuts for speed change nothing: texts kept as a Parquet file's dictionaries, and animals as prep's numbers."""

import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml

from rrtdm_cli.reader.arrow_arrays import is_coded
from rrtdm_cli.reader.tables import Table
from rrtdm_cli.results.prepared_records import RECORD_ANIMALS
from tests.stages.input_files import model


def untidy_records(blanks):
    rng, rows = np.random.default_rng(0), 3000

    def drawn(*values):
        return [values[place] for place in np.sort(rng.integers(len(values), size=rows))[rng.permutation(rows)]]

    return {
        "animal": drawn("REJECTED", "Z", "a", "0", None, "-", *(f"C{number}" for number in range(30))),
        "herd": drawn("H2", "H1", "h1", "?!", None, *["H3 ", "H3", "NA"] * blanks),
        "scheme": drawn("am", "pm", "AM", "none", None),
        "status": drawn("ok", "ok", "ok", "sick", "odd"),
        "milk": rng.normal(20, 3, rows),
    }


def written(folder, records, **options):
    folder.mkdir()
    records["status"] = [
        "sick" if cow == "REJECTED" else one for cow, one in zip(records["animal"], records["status"], strict=True)
    ]
    pq.write_table(pa.table(records), folder / "records.parquet", row_group_size=1000, **options)
    (folder / "pedigree.csv").write_text(
        "animal,sire,dam\nC1,S,C2\nA,S,0\n" + "".join(f"C{n},0,0\n" for n in range(2, 30))
    )
    keys = {
        "file": "records.parquet",
        "missing": {"animal": "-", "herd": "?!"},
        "derive": {"weight": {"lookup": "scheme", "values": {"am": 1, "pm": 2}, "default": 3}},
        "keep": {"status": ["ok", "odd"]},
        "empty_unless": {"scheme": ["am", "pm", "AM"]},
        "max_faulty_share": 1,
    }
    models = model(weights={"milk": "weight"}, herd={"type": "fixed", "by": "herd"})
    config = {"records": keys, "pedigree": {"file": "pedigree.csv"}, "models": models}
    (folder / "evaluation.yaml").write_text(yaml.safe_dump(config))
    return folder / "evaluation.yaml"


def stored(folder):
    """Of every table and array."""
    tables = {path: pq.read_table(path).to_pydict() for path in folder.rglob("*.parquet")}
    arrays = {path: path.read_bytes() for path in folder.rglob("*.npy")}
    return {str(path.relative_to(folder)): found for path, found in (tables | arrays).items()}


@pytest.mark.parametrize("blanks", [False, True])
def test_a_dictionary_gives_the_results_and_warnings_of_plain_text(rrtdm, tmp_path, blanks):
    outcomes = []
    for coded in (True, False):
        file = written(tmp_path / "run", untidy_records(blanks), use_dictionary=coded)
        names, table = ["animal", "herd"], Table(file.with_name("records.parquet"))
        kinds = next(table.stream(lambda rows: [*map(is_coded, rows.cells.values())], names, names))
        assert kinds == [coded, coded and not blanks]
        log = rrtdm("run", file, "--until", "datum", "--quiet").stderr
        outcomes.append((log, stored(file.parent / "results")))
        shutil.rmtree(file.parent)
    assert outcomes[0] == outcomes[1] and "'h1'" in outcomes[0][0]


def test_preps_numbers_give_what_the_ids_give(rrtdm, tmp_path, monkeypatch):
    """Some of the animals are not in the pedigree, and one of those has only rejected rows."""
    file = written(tmp_path / "run", untidy_records(False))
    rrtdm("run", file, "--until", "datum")
    assert (file.parent / "results/prep" / RECORD_ANIMALS).exists()
    by_number = stored(file.parent / "results/datum")
    monkeypatch.setattr("rrtdm_cli.stages.datum.RECORD_ANIMALS", "absent")
    rrtdm("datum", file, "--force")
    assert stored(file.parent / "results/datum") == by_number

    monkeypatch.undo()
    rrtdm("run", file, "--until", "datum", "--set", "models.m.effects.herd.by=[herd, animal]")
    assert "C1" in pq.read_table(file.parent / "results/datum/m/levels/herd/keys.parquet")[1].to_pylist()
