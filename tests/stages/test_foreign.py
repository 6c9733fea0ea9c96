"""Foreign proofs, against the dense equations and against the joint evaluation of two countries."""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from tests.reference import results
from tests.reference.foreign_cases import blended, first_value, foreign_case

VALUE = "milk_lactation"
INTERBULL = "export.interbull={breed: HOL, country: DEU, date: 2024-12-01, base: H20CB15, files: ['300', '302'], "
INTERBULL += "traits: {mil: {model: milk, merit: T+}}}"


@pytest.mark.parametrize(("seed", "genotyped", "based"), [(3, False, True), (5, False, False), (1, True, True)])
def test_values_and_exact_reliabilities_are_those_of_the_dense_equations(rrtdm, tmp_path, seed, genotyped, based):
    file, twin, value = foreign_case(seed, tmp_path, genotyped, based)
    rrtdm("run", file, "--until", "reliability", "--set", "reliability.method=exact")
    dense = blended(twin(), file, value, based)
    assert results.worst_genetic_error(dense, results.solution(file, dense)) < 0.001
    assert results.worst_genetic_error(twin(), results.solution(file, dense)) > 0.1
    if not genotyped:
        weights = first_value(file)[1]
        dense, found = (
            blended(twin(with_groups=False), file, value, based),
            results.table(file, "reliability/m/animals.parquet"),
        )
        for animal in dense.animals:
            errors = dense.c_inverse[np.ix_(*[dense.genetic_places(animal)] * 2)]
            unknown = weights @ errors @ weights / (weights @ dense.covariance(dense.genetic) @ weights)
            assert found[animal][f"{value}_rel"] == pytest.approx(max(1 - unknown, 0), abs=1e-6)


def proofs(folder, path, column=VALUE):
    table = pq.read_table(folder / path)
    return dict(zip(table["animal"].to_pylist(), table[column].to_pylist(), strict=True))


def write_proofs(folder, path):
    """Those of the bulls with daughters, as a country would send them."""
    values, daughters = (
        proofs(folder, "export/milk/ebv.parquet"),
        proofs(folder, "deregress/milk/proofs.parquet", f"{VALUE}_edc"),
    )
    bulls = [bull for bull, count in daughters.items() if count and bull[6] == "M"]
    columns = {
        "animal": bulls,
        VALUE: [values[bull] for bull in bulls],
        f"{VALUE}_edc": [daughters[bull] for bull in bulls],
    }
    pyarrow.csv.write_csv(pa.table(columns), path)


class Countries:
    """One population, and its odd and even herds as two countries."""

    def __init__(self, rrtdm, folder, cows):
        self.rrtdm, self.folder, self.file = rrtdm, folder, folder / "evaluation.yaml"
        rrtdm("simulate", "--cows", cows, folder)
        records = pq.read_table(folder / "records.parquet")
        herds = pc.unique(records["herd"])
        for number, name in enumerate(("north", "south")):
            pq.write_table(records.filter(pc.is_in(records["herd"], herds[number::2])), folder / f"{name}.parquet")
        for name in ("records", "north", "south"):
            self.run(name, f"records.file={name}.parquet")
            write_proofs(folder / name, folder / f"{name}.csv")

    def options(self, output, *changes):
        changes = ("records.file=north.parquet", "deregress.milk={}", "reliability.method=adjusted", *changes)
        changes = ("models.milk.base={birth_year: [2012, 2020]}", INTERBULL, *changes)
        return ["--output", self.folder / output, *(word for change in changes for word in ("--set", change))]

    def run(self, output, *changes, status=0):
        return self.rrtdm("run", self.file, "--quiet", *self.options(output, *changes), status=status).stderr

    def correlation(self, output, bulls):
        pair = (proofs(self.folder / name, "export/milk/ebv.parquet") for name in (output, "records"))
        return np.corrcoef([[values[bull] for bull in bulls] for values in pair])[0, 1]

    @property
    def shared_bulls(self):
        north, south = (
            proofs(self.folder / name, "export/milk/ebv.parquet", "daughters") for name in ("north", "south")
        )
        return [bull for bull in north if north[bull] and south[bull] and bull[6] == "M"]


def foreign(file, sent="north.csv"):
    return f"models.milk.foreign={{file: {file}, value: {VALUE}, sent: {sent}}}"


@pytest.fixture(scope="module")
def countries(rrtdm, tmp_path_factory):
    both = Countries(rrtdm, tmp_path_factory.mktemp("countries"), 3000)
    assert both.run("blend", foreign("records.csv")) == ""
    return both


def test_the_blend_is_nearly_the_joint_evaluation(countries):
    bulls = countries.shared_bulls
    assert countries.correlation("blend", bulls) > 0.99 and countries.correlation("north", bulls) < 0.95
    for column, limit in ((VALUE, 60), (f"{VALUE}_rel", 0.05)):
        blend, joint = (
            proofs(countries.folder / name, "export/milk/ebv.parquet", column) for name in ("blend", "records")
        )
        assert np.mean([abs(blend[bull] - joint[bull]) for bull in bulls]) < limit


def test_daughter_deviations_and_what_is_sent_stay_national(countries):
    for path in ("dyd/milk/bulls.parquet", "deregress/milk/proofs.parquet"):
        blend, north = (pq.read_table(countries.folder / name / path)[VALUE].to_numpy() for name in ("blend", "north"))
        assert np.nanmedian(np.abs(blend - north)) < 0.5 and np.nanstd(north) > 300
    blend, north = (
        (countries.folder / name / "export/interbull/file300").read_text().splitlines() for name in ("blend", "north")
    )
    assert [line[:67] for line in blend] == [line[:67] for line in north]
    assert max(abs(float(one[75:]) - float(other[75:])) for one, other in zip(blend, north, strict=True)) < 0.5


@pytest.mark.parametrize("file", ["north.csv", "north/export/interbull/file300"])
def test_feeding_back_our_own_proofs_changes_nothing(countries, file):
    assert countries.run("back", foreign(file, file)) == ""
    back, north = (pq.read_table(countries.folder / name / "export/milk/ebv.parquet") for name in ("back", "north"))
    assert back == north


def test_interbulls_file_gives_what_the_table_gives(countries):
    countries.run("fixed", foreign("records/export/interbull/file300", "north/export/interbull/file300"))
    assert countries.correlation("fixed", countries.shared_bulls) > 0.99
    fixed, blend = (proofs(countries.folder / name, "export/milk/ebv.parquet") for name in ("fixed", "blend"))
    assert np.mean([abs(fixed[bull] - blend[bull]) for bull in countries.shared_bulls]) < 20


def test_explain_and_the_contributions_show_the_foreign_part(countries):
    added = proofs(countries.folder, "blend/foreign/milk/records.parquet", f"{VALUE}_edc")
    bull, options = max(added, key=added.get), countries.options("blend", foreign("records.csv"))
    found = json.loads(countries.rrtdm("explain", countries.file, bull, "--json", *options).stdout)["models"]["milk"][
        "values"
    ][VALUE]
    assert sum(found[source] for source in found["weights"]) == pytest.approx(found["value"])
    assert found["weights"]["foreign"] > 0.03 and abs(found["solver_remainder"]) < 1
    assert "+ foreign" in countries.rrtdm("explain", countries.file, bull, *options).stdout
    shares = pq.read_table(countries.folder / "blend/reliability/milk/contributions.parquet")
    (shares,) = shares.filter(pc.field("animal") == bull).to_pylist()
    assert shares[f"{VALUE}_foreign"] * shares[f"{VALUE}_edc"] == pytest.approx(added[bull], rel=1e-3)
    assert shares[f"{VALUE}_own"] == 0


def test_sampled_reliabilities_count_them(rrtdm, tmp_path):
    file, _, value = foreign_case(3, tmp_path, False, True)
    found = []
    for method in ("exact", "sampling"):
        rrtdm("run", file, "--until", "reliability", "--set", f"reliability={{method: {method}, samples: 150}}")
        found.append(pq.read_table(tmp_path / "results/reliability/m/animals.parquet"))
    errors = np.subtract(*(table[f"{value}_rel"] for table in found))
    assert np.abs(errors / (found[1][f"{value}_rel_se"].to_numpy() + 1e-3)).max() < 4.5


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("models.milk.foreign.value=milk_lactatoin", "did you mean"),
        ("models.milk.foreign.sent=south.parquet", "south.parquet"),
        ("solver.method=gauss-seidel", "cannot take foreign proofs"),
        ("export.blupf90=true", "cannot hold foreign proofs"),
    ],
)
def test_mistakes_are_refused(countries, change, words):
    assert words in countries.run("faulty", foreign("records.csv"), change, status=2)


def test_files_that_are_swapped_are_warned_of(countries):
    assert "fewer effective daughters in `file` than in `sent`" in countries.run(
        "faulty", foreign("north.csv", "records.csv")
    )


def test_the_across_country_model_joins_the_countries(countries, rrtdm, tmp_path):
    columns = {}
    for name in ("north", "south"):
        table = pq.read_table(
            countries.folder / name / "deregress/milk/proofs.parquet", columns=["animal", VALUE, f"{VALUE}_edc"]
        )
        columns[name] = (
            table.drop_null()
            .filter(pc.match_substring(pc.field("animal"), "SIMM"))
            .rename_columns(["animal", name, f"{name}_edc"])
        )
    pyarrow.csv.write_csv(
        columns["north"].join(columns["south"], "animal", join_type="full outer"), tmp_path / "proofs.csv"
    )
    pyarrow.csv.write_csv(pq.read_table(countries.folder / "pedigree.parquet"), tmp_path / "pedigree.csv")
    assert rrtdm("run", shutil.copy(Path(__file__).parents[2] / "configs/mace.yaml", tmp_path), "--quiet").stderr == ""
    across, joint = (
        proofs(tmp_path, "results/export/milk/ebv.parquet", "north"),
        proofs(countries.folder, "records/export/milk/ebv.parquet"),
    )
    bulls = countries.shared_bulls
    found = np.corrcoef([[values[bull] for bull in bulls] for values in (across, joint)])[0, 1]
    assert found > countries.correlation("north", bulls) + 0.03
