"""Results that would look official and are not."""

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import yaml

from tests.exchange.test_report import alarms, rows_below
from tests.reference import results


def test_the_placeholders_of_init(rrtdm, evaluated):
    folder, file = evaluated.parent, evaluated.with_name("started.yaml")
    rrtdm("init", file, "--records", folder / "records.parquet", "--pedigree", folder / "pedigree.parquet")
    said = "placeholders of `rrtdm init` are still in covariances.permanent and covariances.genetic and residual"
    for command in ("run", "run", "report"):
        assert said in rrtdm(command, file, "--quiet").stderr
    assert any(said in alarm for alarm in alarms(file))
    assert rrtdm("run", file, "--quiet", "--set", "placeholder_variances=false").stderr == ""

    text = file.read_text()
    file.write_text(text.replace("placeholder_variances: true", ""))  # as release 0.1.0 wrote it
    assert said in rrtdm("run", file, "--quiet").stderr
    keys = yaml.safe_load(text)
    model = keys["models"]["milk"]
    model["covariances"] = {name: [[2 * x for x in row] for row in rows] for name, rows in model["covariances"].items()}
    model["residual"] = 5
    file.write_text(yaml.safe_dump(keys, sort_keys=False))
    assert rrtdm("run", file, "--quiet").stderr == ""


def test_a_cell_score_with_high_as_good(rrtdm, evaluated):
    score = ["--quiet", "--set", "records.derive.scs={somatic_cell_score: milk}", "--set", "records.keep.milk={min: 1}"]
    score += ["--set", "models.milk.traits=[scs]", "--set", "models.milk.weights={}"]
    said = rrtdm("run", evaluated, *score).stderr
    assert "scs_lactation is a cell score" in said and "persistency" not in said
    for key, sign in (("reverse", -1), ("forward", 1)):
        assert rrtdm("run", evaluated, *score, "--set", f"export.relative.{key}=scs_lactation").stderr == ""
        assert sign * results.manifest(evaluated, "export", "milk")["relative"]["scs_lactation"]["factor"] > 0


def test_a_run_is_not_compared_with_itself(rrtdm, evaluated):
    (link := evaluated.with_name("last")).symlink_to("results")
    assert "this run's own output folder" in rrtdm("report", evaluated, "--previous", link, status=2).stderr


@pytest.mark.parametrize(
    ("key", "table"), [("export.lists", "export/lists/bulls.csv"), ("dyd", "dyd/milk/cows.parquet")]
)
def test_what_is_switched_off_is_set_aside(rrtdm, evaluated, key, table):
    output, off = evaluated.parent / "results", ["--set", f"{key}=false"]
    before = (output / table).read_bytes()
    (line,) = (line for line in rrtdm("status", evaluated, *off).stdout.splitlines() if "unused" in line)
    assert line.startswith(table.rpartition("/")[0]) and "switched off" in line
    for _ in range(2):
        rrtdm("run", evaluated, *off)
        assert not (output / table).exists() and (output / "set-aside/switched-off" / table).read_bytes() == before
        assert "unused" not in rrtdm("status", evaluated, *off).stdout
        rrtdm("run", evaluated)
        assert (output / table).read_bytes() == before


def test_a_renamed_model_goes_but_another_files_stays(rrtdm, evaluated):
    output, renamed = evaluated.parent / "results", evaluated.read_text().replace("\n  milk:\n", "\n  yield:\n")
    (other := evaluated.with_name("other.yaml")).write_text(renamed)
    rrtdm("run", other)
    assert (output / "export/milk/ebv.csv").exists()
    assert "this file does not make it" in rrtdm("status", other).stdout
    evaluated.write_text(renamed)
    rrtdm("run", evaluated)
    assert [path.parent.name for path in output.glob("*/milk")] == []


def test_the_report_counts_unknown_parents_and_lists_the_groups(rrtdm, evaluated):
    rrtdm("report", evaluated)
    pedigree, ebv = (results.table(evaluated, name) for name in ("peddys/pedigree.parquet", "export/milk/ebv.parquet"))
    orphans = sum(not row["sire"] and not row["dam"] and ebv[animal]["records"] > 0 for animal, row in pedigree.items())
    assert rows_below(evaluated, "Recorded animals")[-1][:2] == ["neither", str(orphans)]
    groups = {name: (int(size), value) for name, size, value in rows_below(evaluated, "Groups, on the published")}
    members = [row[role] for row in pedigree.values() for role in ("sire_group", "dam_group") if row[role]]
    assert {name: size for name, (size, _) in groups.items()} == {name: members.count(name) for name in members}
    # Over a whole lactation, all but the first term of a Legendre curve nearly cancel.
    for row in pq.read_table(evaluated.parent / "results/solve/milk/groups/genetic.parquet").to_pylist():
        level = 301 * sum(row[f"milk_p{parity}_c0"] for parity in (1, 2, 3)) / 3
        assert float(groups[row["group"]][1].replace("−", "-").replace(",", "")) == pytest.approx(level, abs=2)


def test_new_records_are_judged_with_the_evaluations(rrtdm, evaluated):
    """Three rows alone would show none of this."""
    records = pq.read_table(evaluated.with_name("records.parquet"))
    new = records.filter((pc.field("parity") == 1) & (pc.field("animal") == records["animal"][0]))[:3].to_pylist()

    def update(status=0, **changes):
        rows = [row | {name: change(row) for name, change in changes.items()} for row in new]
        pyarrow.csv.write_csv(pa.Table.from_pylist(rows), path := evaluated.with_name("new.csv"))
        return rrtdm("update", evaluated, path, "--quiet", status=status).stderr

    assert update() == ""
    assert "new.csv, line 2: `milk` is -999, on 3 rows" in update(2, milk=lambda row: -999)
    assert "(earlier records)" in update(herd=lambda row: f"0{row['herd']}")
    later = {
        name: lambda row, name=name: row[name].replace(row[name].year + 4) for name in ("calving_date", "test_date")
    }
    assert "two calvings in one parity" in update(**later)


def test_a_code_among_proofs(rrtdm, tmp_path):
    bulls = [f"B{k},{-999 if k in (4, 9) else k % 13 - 6},{50 + k}\n" for k in range(40)]
    (tmp_path / "proofs.csv").write_text("animal,milk,milk_edc\n" + "".join(bulls))
    (tmp_path / "pedigree.csv").write_text("animal,sire,dam\n" + "".join(f"B{k},0,0\n" for k in range(40)))
    entry = {"proofs": "proofs.csv", "traits": ["milk"], "genetic": 16, "heritabilities": [0.3]}
    (file := tmp_path / "e.yaml").write_text(
        yaml.dump({"pedigree": {"file": "pedigree.csv"}, "deregress": {"d": entry}})
    )
    said = rrtdm("run", file, status=2).stderr
    assert "line 6: `milk` is -999, on 2 rows" in said and "`deregress.d.missing.milk`" in said
    rrtdm("run", file, "--set", "deregress.d.missing={milk: -999}")
    proofs = results.table(file, "deregress/d/proofs.parquet")
    assert {animal for animal, row in proofs.items() if row["milk"] is not None} == {f"B{k}" for k in range(40)} - {
        "B4",
        "B9",
    }
