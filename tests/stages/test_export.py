"""What `export` publishes beside the breeding values."""

from collections import Counter, defaultdict

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml

from tests.reference import results

EBV = "export/milk/ebv.parquet"


def test_the_counts_and_the_rule(evaluated, rrtdm):
    rule = "{bulls: {daughters: 3, herds: 2, reliability: 0.4}, cows: {records: 12, reliability: 0.45}}"
    rrtdm("export", evaluated, "--set", f"export.official={rule}")
    pedigree, ebv = results.table(evaluated, "peddys/pedigree.parquet"), results.table(evaluated, EBV)
    rows = pq.read_table(evaluated.parent / "results/prep/records.parquet").to_pylist()
    records, herds = Counter(row["animal"] for row in rows), defaultdict(list)
    for cow, herd in {row["animal"]: row["herd"] for row in rows}.items():
        for role in ("sire", "dam"):
            herds[pedigree[cow][role]].append(herd)
    for animal, row in ebv.items():
        counts = records[animal], len(herds[animal]), len(set(herds[animal]))
        assert (row["records"], row["daughters"], row["herds"]) == counts
        reliability = row["milk_lactation_rel"]
        bull, cow = counts[1] >= 3 and counts[2] >= 2 and reliability >= 0.4, counts[0] >= 12 and reliability >= 0.45
        assert row["official"] == (bull if pedigree[animal]["sex"] == "M" else cow)
    assert len({(animal[6], row["official"]) for animal, row in ebv.items()}) == 4

    rrtdm("export", evaluated, "--set", "reliability=false")
    assert {
        (row["records"] > 0, row["official"]) for a, row in results.table(evaluated, EBV).items() if a[6] == "F"
    } == {
        (True, None),
        (False, False),
    }


def test_relative_values_have_their_scale_in_the_base(evaluated, rrtdm):
    pedigree = results.table(evaluated, "peddys/pedigree.parquet")
    years = Counter(pedigree[a]["birth_year"] for a, row in results.table(evaluated, EBV).items() if row["records"])
    year = years.most_common(1)[0][0]
    base = f"models.milk.base.birth_year={year}"
    rrtdm("export", evaluated, "--set", base, "--set", "export.relative.reverse=milk_persistency")
    rows = [
        row for a, row in results.table(evaluated, EBV).items() if row["records"] and pedigree[a]["birth_year"] == year
    ]
    for name, sign in (("milk_lactation", 1), ("milk_persistency", -1)):
        values, points = (np.array([row[column] for row in rows]) for column in (name, f"{name}_rbv"))
        np.testing.assert_allclose(points, 100 + sign * 12 * values / values.std(), atol=0.0051)
    assert "did you mean" in rrtdm("export", evaluated, "--set", "export.relative.reverse=milk_lact", status=2).stderr


def test_the_lists_join_the_models(evaluated, rrtdm):
    keys = yaml.safe_load(evaluated.read_text())
    keys["models"]["peak"] = keys["models"]["milk"] | {
        "expressions": {"lactation": {"sum": [5, 100]}, "top": {"at": 50}}
    }
    evaluated.write_text(yaml.safe_dump(keys, sort_keys=False))
    rrtdm("run", evaluated, "--model", "peak")
    assert "export/lists  " in (shown := rrtdm("status", evaluated).stdout) and "models changed" in shown
    rrtdm("run", evaluated)
    milk, peak = (results.table(evaluated, f"export/{model}/ebv.parquet") for model in ("milk", "peak"))
    bulls, cows = (results.table(evaluated, f"export/lists/{name}.parquet") for name in ("bulls", "cows"))
    assert set(bulls) == {animal for animal in milk if animal[6] == "M"}
    assert set(cows) == {animal for animal, row in milk.items() if row["records"]}
    for animal, row in (bulls | cows).items():
        assert row["milk_milk_lactation"] == milk[animal]["milk_lactation"]
        assert row["peak_milk_lactation_rel"] == peak[animal]["milk_lactation_rel"]
        assert (row["milk_top_rbv"], row["peak_official"]) == (peak[animal]["milk_top_rbv"], peak[animal]["official"])


@pytest.mark.parametrize(
    ("change", "said"),
    [("export.main.mlik=x", "there is no model 'mlik'"), ("export.main.milk=fat", "`fat` is not among these values")],
)
def test_names_are_checked(evaluated, rrtdm, change, said):
    assert said in rrtdm("export", evaluated, "--set", change, status=2).stderr


def test_a_models_own_rule_changes_only_what_it_names(evaluated, rrtdm):
    rules = "{cows: {records: 12, reliability: 0.9}, models: {milk: {cows: {reliability: 0.45}}}}"
    rrtdm("export", evaluated, "--set", f"export.official={rules}")
    cows = results.table(evaluated, "export/lists/cows.parquet").values()
    wanted = [row["milk_records"] >= 12 and row["milk_lactation_rel"] >= 0.45 for row in cows]
    assert [row["milk_official"] for row in cows] == wanted and any(wanted)


def test_a_cow_is_listed_in_the_herd_of_her_latest_test(evaluated, rrtdm):
    rows = pq.read_table(path := evaluated.parent / "records.parquet").to_pylist()
    cow = rows[0]["animal"]
    latest = max((row for row in rows if row["animal"] == cow), key=lambda row: row["test_date"])
    latest["herd"] = next(row["herd"] for row in rows if row["herd"] != latest["herd"])
    pq.write_table(pa.Table.from_pylist(rows[::-1]), path)
    rrtdm("run", evaluated, "--set", "reliability=false")
    herds = {row["animal"]: str(row["herd"]) for row in sorted(rows, key=lambda row: row["test_date"])}
    assert {a: row["herd"] for a, row in results.table(evaluated, "export/lists/cows.parquet").items()} == herds


def test_a_maternal_value_has_its_own_flag(rrtdm, tmp_path):
    file, rule = (
        tmp_path / "evaluation.yaml",
        "{bulls: {daughters: 2, herds: 1, reliability: 0.1}, cows: {reliability: 0.1}}",
    )
    rrtdm("simulate", "--kind", "growth", "--cows", 300, tmp_path)
    rrtdm("run", file, "--set", f"export.official={rule}", "--set", "dyd=false")
    pedigree, ebv = results.table(file, "peddys/pedigree.parquet"), results.table(file, "export/growth/ebv.parquet")
    reared = Counter(pq.read_table(tmp_path / "results/prep/records.parquet")["rearing_dam"].to_pylist())
    daughters = Counter(pedigree[dam][role] for dam in reared if dam for role in ("sire", "dam"))
    for animal, row in ebv.items():
        assert (row["maternal_records"], row["maternal_daughters"]) == (reared[animal], daughters[animal])
        enough = daughters[animal] >= 2 if pedigree[animal]["sex"] == "M" else reared[animal] >= 1
        assert row["maternal_official"] == (enough and row["maternal_weight_weaning_rel"] >= 0.1)
    assert len({(row["official"], row["maternal_official"]) for row in ebv.values()}) >= 3
    assert "growth_maternal_official" in pq.read_schema(tmp_path / "results/export/lists/bulls.parquet").names
