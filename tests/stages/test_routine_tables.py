"""The changes since the last evaluation, and every lactation's predicted yields."""

import shutil

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from rrtdm_cli import Evaluation
from rrtdm_cli.results import prepared_records
from tests.reference import results
from tests.stages.test_genetic_base import by_last_digit, give_breeds

VALUE = "milk_lactation"
INDEX = {"export.indexes.merit.weights": {VALUE: 2}}


def test_changes_since_the_last_evaluation(evaluated):
    last, file = evaluated.parent / "last", "export/milk/ebv.parquet"
    Evaluation(evaluated, last, INDEX | {"records.keep.test_date": {"max": "2022-12-31"}}).run()
    earlier = pq.read_table(last / file)
    pq.write_table(earlier.take(np.arange(len(earlier))[:4:-1]), last / file)  # in another order, and five are new
    evaluation = Evaluation(evaluated, settings=INDEX | {"export.previous": "last"})
    evaluation.run()
    assert evaluation.warnings == []
    for table, name in {"milk/ebv": VALUE, "lists/bulls": "merit"}.items():
        now, before = (results.table(evaluated, f"{folder}/export/{table}.parquet") for folder in (".", "../last"))
        rows = evaluation.table(f"export/changes/{table}").to_pylist()
        assert [row["animal"] for row in rows] == list(now)
        for row in rows:
            assert row["new"] == (row["animal"] not in before)
            for column in (name, f"{name}_rel"):
                value, old = now[row["animal"]][column], before.get(row["animal"], {}).get(column)
                wanted = [value, old, None if old is None else value - old]
                assert [row[column + end] for end in ("", "_previous", "_change")] == wanted
    assert evaluation.manifest("export/changes")["counts"]["milk"]["new"] == 5
    assert "since the last evaluation" in evaluation.report(top=1).read_text()
    pq.write_table(earlier, last / file)
    assert [name for name, one in evaluation.status().items() if one["state"] != "fresh"] == ["export/changes"]


def test_new_bases_change_every_value_and_move_none(evaluated):
    give_breeds(evaluated, by_last_digit)
    Evaluation(evaluated, evaluated.parent / "last", INDEX).run()
    keys = {"export.previous": "last", "models.milk.base": {"years_before": [4, 9], "by": "kind"}}
    (evaluation := Evaluation(evaluated, settings=INDEX | keys)).run()
    for table, name in {"milk/ebv": VALUE, "lists/bulls": "merit", "lists/cows": "merit"}.items():
        found = evaluation.table(f"export/changes/{table}")
        assert np.ptp(found[f"{name}_change"]) > 5 and np.abs(found[f"{name}_move"]).max() < 1e-6


def test_a_wrong_previous_folder(evaluated, rrtdm):
    def said(folder, status=2):
        return rrtdm("export", evaluated, "--set", f"export.previous={folder}", status=status).stderr

    assert "has no `export` folder" in said("nowhere") and "this run's own output folder" in said("results")
    path = shutil.copytree(evaluated.parent / "results", evaluated.parent / "last") / "export/milk/ebv.parquet"
    path.write_text("broken")
    assert "is damaged" in said("last")
    path.unlink()
    assert "is missing, so those changes are left empty" in said("last", 0)


@pytest.mark.parametrize("staged", [False, True])
def test_every_lactations_yields_are_those_of_an_update(evaluated, monkeypatch, staged):
    """An update with all the evaluation's records changes nothing. Here they come shuffled, in many batches."""
    monkeypatch.setattr(prepared_records, "_BATCH", 200)
    records = pq.read_table(path := evaluated.parent / "records.parquet")
    pq.write_table(records.take(np.random.default_rng(1).permutation(len(records))), path)
    pyarrow.csv.write_csv(records, evaluated.parent / "new.csv")
    keys = {"export.yields": True, "solver.tolerance": 1e-11, "reliability": False}
    if staged:
        keys["records.derive.stage"] = {"classes": "dim", "breaks": [5, 60, 200]}
        keys["models.milk.effects.staged"] = {"type": "fixed", "by": ["stage", "test_month"]}
    (evaluation := Evaluation(evaluated, settings=keys)).run()
    evaluation.update(evaluated.parent / "new.csv")
    ours, theirs = (evaluation.table(f"{folder}/milk/yields").to_pylist() for folder in ("export/yields", "update"))
    theirs = {(row["animal"], row["parity"]): row for row in theirs}
    order = evaluation.table("export/milk/ebv")["animal"].to_pylist()
    assert [(row["animal"], row["parity"]) for row in ours] == sorted(
        theirs, key=lambda key: (order.index(key[0]), key)
    )
    for row in ours:
        wanted = theirs[row["animal"], row["parity"]]
        for name, value in row.items():
            assert value == (pytest.approx(wanted[name], abs=0.01) if name.startswith("milk") else wanted[name])
    assert 5000 < np.mean([row[VALUE] for row in ours]) < 12000
