"""Ranges of years, the rolling base and a base for each class, wherever values are published."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rrtdm_cli import Evaluation
from tests.reference import results

EBV, VALUE = "export/milk/ebv.parquet", "milk_lactation"


def give_breeds(file, breed_of):
    pedigree = pq.read_table(path := file.parent / "pedigree.parquet")
    breeds = pa.array(map(breed_of, pedigree.to_pylist()), pa.string())
    pq.write_table(pedigree.append_column("kind", breeds), path)


def by_last_digit(row):
    return "HOL" if int(row["animal"][-1]) % 2 else "JER"


def members(file, first, last, **wanted):
    pedigree, ebv = results.table(file, "peddys/pedigree.parquet"), results.table(file, EBV)
    chosen = [a for a, row in pedigree.items() if ebv[a]["records"] and first <= row["birth_year"] <= last]
    return [a for a in chosen if all(pedigree[a][name] == value for name, value in wanted.items())]


@pytest.mark.parametrize(
    ("keys", "years"),
    [
        (["models.milk.base={birth_year: [2015, 2017]}"], (2015, 2017)),
        (["models.milk.base={years_before: [4, 6]}"], (2018, 2020)),
        (["models.milk.base={years_before: 5}", "records.keep.test_date={max: 2022-03-31}"], (2017, 2017)),
    ],
)
def test_the_years_of_the_base(evaluated, keys, years):
    Evaluation(evaluated, settings=[*keys, "export.relative.sd_of=genetic"]).run()
    ebv, base = results.table(evaluated, EBV), members(evaluated, *years)
    assert np.mean([ebv[a][VALUE] for a in base]) == pytest.approx(0, abs=1e-9)
    manifest = results.manifest(evaluated, "export", "milk")
    assert (manifest["base_years"], manifest["base_animals"]) == (list(years), len(base))
    genetic = json.loads((evaluated.parent / "results/params/milk/matrices.json").read_text())["covariances"]["genetic"]
    sums = np.polynomial.legendre.legvander(np.linspace(-1, 1, 301), 2).sum(axis=0) * np.sqrt([1, 3, 5])
    sd = np.sqrt(np.tile(sums / 3, 3) @ genetic @ np.tile(sums / 3, 3))
    for row in ebv.values():
        assert row[f"{VALUE}_rbv"] == pytest.approx(100 + 12 * row[VALUE] / sd, abs=0.0051)


def test_each_class_has_its_own_base_everywhere(evaluated):
    give_breeds(evaluated, by_last_digit)
    sent = "{breed: HOL, country: SIM, date: 2025-04-01, base: H20CB15, traits: {mil: {model: milk}}, files: [300]}"
    keys = ["deregress.milk={}", f"export.interbull={sent}"]
    paths = (EBV, "deregress/milk/proofs.parquet", "dyd/milk/cows.parquet", "dyd/milk/bulls.parquet")
    Evaluation(evaluated, settings=keys).run()
    raw = [results.table(evaluated, path) for path in paths]
    evaluation = Evaluation(evaluated, settings=[*keys, "models.milk.base={years_before: [4, 9], by: kind}"])
    evaluation.run()
    assert evaluation.warnings == []
    ebv, kinds = results.table(evaluated, EBV), ("HOL", "JER")
    shift = {kind: np.mean([raw[0][a][VALUE] for a in members(evaluated, 2015, 2020, kind=kind)]) for kind in kinds}
    assert abs(shift["HOL"] - shift["JER"]) > 5
    for animal, row in ebv.items():
        assert row["base"] == by_last_digit(row)
        assert row[VALUE] == pytest.approx(raw[0][animal][VALUE] - shift[row["base"]], abs=1e-6)
    for kind in kinds:
        points = [ebv[a][f"{VALUE}_rbv"] for a in members(evaluated, 2015, 2020, kind=kind)]
        assert np.mean(points) == pytest.approx(100, abs=0.01)
    for path, before in zip(paths[2:], raw[2:], strict=True):
        known = [row for row in results.table(evaluated, path).values() if row[f"{VALUE}_p1"] is not None]
        taken = {
            (by_last_digit(row), round(before[row["animal"]][f"{VALUE}_p1"] - row[f"{VALUE}_p1"], 3)) for row in known
        }
        classes = results.manifest(evaluated, "export", "milk")["base_classes"]
        assert taken == {(kind, round(classes[kind]["base"][f"{VALUE}_p1"], 3)) for kind in kinds}
    proofs = results.table(evaluated, paths[1])
    left = [row[VALUE] + shift[by_last_digit(row)] - raw[1][animal][VALUE] for animal, row in proofs.items()]
    assert np.abs(left).max() < 1
    lines = (evaluated.parent / "results/export/interbull/file300").read_text().splitlines()
    assert {ebv[line[16:35]]["base"] for line in lines} == set(kinds)
    for line in lines:
        assert float(line[75:]) == pytest.approx(ebv[line[16:35]][VALUE], abs=5.1e-4)
    for kind in kinds:
        animal = members(evaluated, 2015, 2020, kind=kind)[0]
        found = evaluation.explain(animal)["milk"]
        assert (found["base"], found["values"][VALUE]["value"]) == (kind, pytest.approx(ebv[animal][VALUE]))
    page = evaluation.report(top=2).read_text()
    assert "born in 2015 to 2020 (a rolling base) average 0 in each kind" in page and "Base JER. " in page


def test_classes_without_a_base(evaluated, rrtdm):
    pedigree, recorded = results.table(evaluated, "peddys/pedigree.parquet"), members(evaluated, 0, 9999)
    oldest = min(recorded, key=lambda animal: pedigree[animal]["birth_year"])
    bull, other = [animal for animal, row in pedigree.items() if row["sex"] == "M"][:2]
    give_breeds(evaluated, lambda row: {oldest: "RED", bull: "ANG", other: None}.get(row["animal"], "HOL"))
    base = ("--quiet", "--set", "models.milk.base={birth_year: [2016, 2020], by: kind}")
    assert "no recorded animal of kind RED was born in 2016 to 2020" in rrtdm("run", evaluated, *base, status=2).stderr
    assert rrtdm("run", evaluated, *base, "--set", "models.milk.base.others=HOL").stderr == ""
    assert {row["base"] for row in results.table(evaluated, EBV).values()} == {"HOL"}
    said = rrtdm("run", evaluated, "--set", "models.milk.base={by: kind}").stderr
    assert "2 animals are published against all" in said and "the kind ANG has no recorded animal" in said
    ebv = results.table(evaluated, EBV)
    assert [ebv[animal]["base"] for animal in (oldest, bull, other)] == ["RED", None, None]


@pytest.mark.parametrize(
    ("base", "said"),
    [
        ("{birth_year: 2016, years_before: 4}", "remove one"),
        ("{years_before: [1, 2, 3]}", "the first and the last of a range"),
        ("{years_before: [40, 60]}", "born in 1964 to 1984; choose a year from"),
        ("{birth_year: 2016, by: bread}", "base.by: the pedigree has no column `bread`"),
        ("{by: sex, others: X}", "no animal of the base is of `X`"),
    ],
)
def test_faults_are_named(evaluated, rrtdm, base, said):
    assert said in rrtdm("export", evaluated, "--set", f"models.milk.base={base}", status=2).stderr
