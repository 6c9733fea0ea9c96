"""What `export` publishes beside the breeding values."""

from collections import Counter, defaultdict

import numpy as np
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
