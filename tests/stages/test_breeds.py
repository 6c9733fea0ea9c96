"""Breeds: the automatic columns, groups by breed, and a crossbred population through every command."""

import shutil

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from rrtdm_cli.errors import InputError
from tests.reference.ancestry import breed_table, tabular_relationships
from tests.stages.input_files import model, prepare

LINES = """animal,sire,dam,birth_year,breed
BACK,H,F1,2004,X
F2,F1M,F1,2004,X
H,0,0,1990,HOL
J,0,0,1990,JER
F1,H,J,2001,X
F1M,H,J,2001,X
HALF,H,0,2001,JER
"""
ROWS = "animal,milk\nF1,1\nBACK,2\nF2,3\nHALF,4\nJ,5\n"
BREEDS = {"breeds": {"column": "breed"}}
COLUMNS = ["heterosis", "recombination", "inbreeding", "breed_JER"]
EXPECTED = {
    "F1": (1, 0, 0, 0.5),
    "BACK": (0.5, 0.25, 0.25, 0.25),
    "F2": (0.5, 0.5, 0.25, 0.5),
    "HALF": (1, 0, 0, 0.5),
    "J": (0, 0, 0, 1),
}


def regression(*columns):
    return model(hybrid={"type": "fixed", "basis": {"type": "columns", "columns": list(columns)}})


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]


def test_the_records_and_the_pedigree_get_the_textbooks_coefficients(tmp_path, caplog):
    done = prepare(tmp_path, ROWS, LINES, pedigree=BREEDS, models=regression(*COLUMNS))
    assert list(zip(*(done.records[name] for name in COLUMNS), strict=True)) == list(EXPECTED.values())
    assert EXPECTED.items() <= done.animals(*COLUMNS).items()
    assert "breed_X" not in done.table("peddys/pedigree") and not warnings(caplog)


def test_inbreeding_needs_no_breeds_and_can_be_put_in_classes(tmp_path):
    derive = {"derive": {"inbred": {"classes": "inbreeding", "breaks": [0.1]}}}
    done = prepare(
        tmp_path, ROWS + "STRANGER,6\n", LINES, records=derive, models=model(i={"type": "fixed", "by": "inbred"})
    )
    assert done.records["inbred"] == [0, 1, 1, 0, 0, 0]
    assert done.animals("inbreeding")["F2"] == (0.25,) and "heterosis" not in done.table("peddys/pedigree")


def test_a_users_own_column_keeps_its_meaning(tmp_path):
    rows = "animal,milk,heterosis\nF1,1,7\nF2,3,8\n"
    lines = "".join(f"{line},{'2,3' if k else 'inbreeding,breed_JER'}\n" for k, line in enumerate(LINES.split()))
    derive = {"derive": {"recombination": {"product": "milk", "times": 5}}}
    done = prepare(tmp_path, rows, lines, records=derive, pedigree=BREEDS, models=regression(*COLUMNS, "breed_HOL"))
    assert [done.records[name] for name in (*COLUMNS, "breed_HOL")] == [[7, 8], [5, 15], [2, 2], [3, 3], [0.5, 0.5]]
    assert done.animals("inbreeding", "inbreeding_in_file", "breed_JER")["F2"] == (0.25, 2, 3)


def test_groups_go_by_breed_with_or_without_years(tmp_path):
    done = prepare(tmp_path, lines=LINES, pedigree={"groups": {"by": "breed"}})
    groups = done.animals("sire_group", "dam_group")
    assert [groups[animal] for animal in ("H", "HALF", "F1")] == [("HOL", "HOL"), (None, "JER"), (None, None)]
    done = prepare(tmp_path, lines=LINES, pedigree={"groups": {"by": "breed", "years": [1990, 2000]}})
    assert done.animals("dam_group")["HALF"] == ("dam_of_female_2000_JER",)
    assert done.animals("sire_group")["H"] == ("sire_of_male_1990_HOL",) and done.counts["groups"] == 5


def test_a_parent_without_a_line_has_the_breed_of_its_progeny(tmp_path, caplog):
    lines = LINES + "A,S,J,2004,JER\nB,S,0,2004,JER\n"
    assert prepare(tmp_path, lines=lines, pedigree=BREEDS).animals("breed_JER")["S"] == (1,) and not warnings(caplog)
    assert prepare(tmp_path, lines=lines + "C,S,J,2004,X\n", pedigree=BREEDS).animals("breed_JER")["S"] == (1,)
    assert "such as S. They take that of most of their progeny" in caplog.text


def test_an_unknown_breed_is_never_guessed(tmp_path, caplog):
    lines, rows = LINES + "A,H,0,2004,\nB,H,A,2007,\n", ROWS + "B,6\nSTRANGER,7\n"
    done = prepare(tmp_path, rows, lines, pedigree=BREEDS | {"groups": {"by": "breed"}}, models=regression(*COLUMNS))
    assert done.records["heterosis"][-2:] == [None, None] and done.records["inbreeding"][-2:] == [0.25, 0]
    assert done.animals("dam_group", "breed_HOL")["A"] == ("(none)", None)
    assert "such as A. They and their descendants have no breed" in caplog.text
    assert "no `heterosis` for 1 animal that the pedigree lacks, such as STRANGER" in caplog.text


@pytest.mark.parametrize(("label", "words"), [("hol", "'hol', on 1 row, but 'HOL'"), ("unknown", "a breed of its own")])
def test_a_misspelt_breed_or_a_code_for_none_draws_a_warning(tmp_path, caplog, label, words):
    prepare(tmp_path, lines=f"{LINES}A,H,0,2004,{label}\n", pedigree=BREEDS)
    assert words in caplog.text


@pytest.mark.parametrize(
    ("pedigree", "column", "words"),
    [
        ({}, "heterosis", "derived with `pedigree.breeds`"),
        (BREEDS, "breed_RED", "The breeds have: breed_HOL, breed_JER"),
        ({"inbreeding": False}, "inbreeding", "pedigree.inbreeding: is false"),
        ({"breeds": {"column": "bred"}}, "inbreeding", "pedigree.breeds.column: .* did you mean `breed`"),
        ({"groups": {"by": "bred"}}, "inbreeding", "pedigree.groups.by: .* did you mean `breed`"),
        ({"groups": {"by": "breed", "named": "G"}}, "inbreeding", "`by` goes with `years`"),
        ({"breeds": {"column": "sire"}}, "inbreeding", "holds IDs"),
        (BREEDS | {"missing": {"breed": ["HOL", "JER", "X"]}}, "heterosis", "empty for every animal"),
    ],
)
def test_mistakes_are_refused_by_name(tmp_path, pedigree, column, words):
    with pytest.raises(InputError, match=words):
        prepare(tmp_path, ROWS, LINES, pedigree=pedigree, models=regression(column))


def test_two_lines_must_agree_in_the_breed(tmp_path):
    with pytest.raises(InputError, match="a different `breed` on two lines"):
        prepare(tmp_path, lines=LINES + "J,0,0,1990,HOL\n", pedigree=BREEDS)


def solved(folder, effect):
    return pq.read_table(folder / f"results/solve/milk/{effect}.parquet").to_pylist()


def test_the_planted_heterosis_and_breed_difference_come_back(rrtdm, tmp_path):
    """The limits are some three standard deviations between seeds."""
    rrtdm("simulate", "--kind", "crossbred", "--cows", 10_000, tmp_path)
    file = tmp_path / "evaluation.yaml"
    assert "warning" not in rrtdm("run", file, "--until", "solve").stderr
    heterosis, recombination, inbreeding = solved(tmp_path, "hybrid")[0].values()
    assert abs(heterosis - 1.5) < 0.35 and abs(recombination + 0.8) < 0.8 and abs(inbreeding + 8) < 3.3
    holstein, jersey = solved(tmp_path, "groups/genetic")
    assert jersey["milk_c0"] - holstein["milk_c0"] == pytest.approx(-5, abs=0.85)
    truth = pq.read_table(tmp_path / "truth.parquet").sort_by("animal")["milk_lactation"].to_numpy() / 301
    found = pq.read_table(tmp_path / "results/solve/milk/genetic.parquet").sort_by("animal")["milk_c0"]
    assert np.polyfit(found, truth, 1)[0] == pytest.approx(1, abs=0.1)

    columns = "models.milk.effects.hybrid.basis.columns=[heterosis, recombination, inbreeding, breed_JER]"
    rrtdm("run", file, "--until", "solve", "--set", columns, "--set", "pedigree.groups=null")
    assert solved(tmp_path, "hybrid")[0]["milk_c3"] == pytest.approx(-5, abs=0.85)


def by_the_twin(pedigree):
    """For a simulated pedigree, which has parents first."""
    parents = np.column_stack(
        [pc.index_in(pedigree[role], pedigree["animal"]).fill_null(-1) for role in ("sire", "dam")]
    )
    table = breed_table(parents, np.asarray(pc.equal(pedigree["breed"], "JER"), int), 2)
    return dict(zip(COLUMNS[:3], [*table.T[:2], tabular_relationships(parents).diagonal() - 1], strict=True))


def with_own_columns(records, pedigree):
    row = pc.index_in(records["animal"], pedigree["animal"]).to_numpy()
    for name, values in by_the_twin(pedigree).items():
        records = records.append_column(name, pa.array(values[row]))
    return records


@pytest.fixture
def twins(rrtdm, tmp_path):
    """A small population, and a copy whose records bring the columns themselves."""
    automatic, own = tmp_path / "automatic", tmp_path / "own"
    rrtdm("simulate", "--kind", "crossbred", "--cows", 300, automatic)
    shutil.copytree(automatic, own)
    records, pedigree = (pq.read_table(own / f"{name}.parquet") for name in ("records", "pedigree"))
    pq.write_table(with_own_columns(records, pedigree), own / "records.parquet")
    return automatic, own


def assert_alike(folders, *paths):
    for path in paths:
        read = pyarrow.csv.read_csv if path.endswith(".csv") else pq.read_table
        one, other = (read(folder / "results" / path) for folder in folders)
        assert len(one) > 0
        for name in one.column_names:
            if pa.types.is_floating(one[name].type):
                np.testing.assert_allclose(one[name], other[name], rtol=1e-6, atol=1e-6, err_msg=name)
            else:
                assert one[name] == other[name]


def test_every_command_treats_them_as_it_treats_a_users_covariates(rrtdm, twins):
    for folder in twins:
        file, keys = (
            folder / "evaluation.yaml",
            ["--set", "export.blupf90=true", "--set", "estimate.hold=[permanent, genetic]"],
        )
        for command in ("run", "estimate", "validate"):
            rrtdm(command, file, *keys)
    assert_alike(twins, "export/milk/ebv.parquet", "solve/milk/hybrid.parquet", "estimate/milk/components.csv")
    assert_alike(twins, "validate/milk/tests.csv")
    np.testing.assert_allclose(*(np.loadtxt(folder / "results/export/milk/blupf90/data.txt") for folder in twins))


def test_an_update_derives_them_for_old_cows_and_for_new_ones_from_their_parents(rrtdm, twins):
    pedigree, records = (pq.read_table(twins[0] / f"{name}.parquet") for name in ("pedigree", "records"))
    coefficients = by_the_twin(pedigree)
    like = pedigree.to_pylist()[np.argmax(coefficients["inbreeding"] * coefficients["recombination"])]
    heifers = [like | {"animal": "SISTER"}, like | {"animal": "NO SIRE", "sire": None, "breed": "JER"}]
    pedigree = pa.concat_tables([pedigree, pa.Table.from_pylist(heifers, pedigree.schema)])
    last = records.sort_by("test_date")[-1:].to_pylist()[0]
    links = [{name: one[name] for name in ("animal", "sire", "dam", "breed")} for one in heifers]
    new = pa.Table.from_pylist([*(last | {"parity": 1} | one for one in links), last | {"milk": 31.0}])
    pq.write_table(new, twins[0] / "new.parquet")
    pq.write_table(with_own_columns(new, pedigree), twins[1] / "new.parquet")
    for folder in twins:
        rrtdm("run", folder / "evaluation.yaml", "--until", "solve")
        assert "there is no" not in rrtdm("update", folder / "evaluation.yaml", folder / "new.parquet").stderr
    found, expected = (
        pq.read_table(folder / "results/update/milk/records.parquet", columns=COLUMNS[:3]) for folder in twins
    )
    np.testing.assert_allclose(np.column_stack(found.columns), np.column_stack(expected.columns), atol=1e-14)
    assert found["inbreeding"][0].as_py() > 0
    assert_alike(twins, "update/milk/yields.csv")

    pq.write_table(new.drop_columns("breed"), bare := twins[0] / "bare.parquet")
    assert "no `heterosis` for 1 animal" in rrtdm("update", twins[0] / "evaluation.yaml", bare).stderr
    assert "has no column `heterosis`" in rrtdm("update", twins[1] / "evaluation.yaml", bare, status=2).stderr


def test_changed_keys_make_the_stages_stale(rrtdm, twins):
    rrtdm("run", file := twins[0] / "evaluation.yaml", "--until", "peddys")
    for change in ("pedigree.breeds.column=sex", "pedigree.groups.by=sex", "pedigree.inbreeding=false"):
        lines = rrtdm("status", file, "--set", change).output.splitlines()
        assert any(line.startswith("prep") and change.partition("=")[0] in line for line in lines), lines


def test_they_work_with_genotypes(rrtdm, tmp_path):
    automatic, own = tmp_path / "automatic", tmp_path / "own"
    rrtdm("simulate", "--cows", 200, "--genotyped", 40, "--markers", 300, automatic)
    pedigree = pq.read_table(automatic / "pedigree.parquet")
    pedigree = pedigree.append_column("breed", pa.array(np.random.default_rng(0).choice(["HOL", "JER"], len(pedigree))))
    pq.write_table(pedigree, automatic / "pedigree.parquet")
    shutil.copytree(automatic, own)
    pq.write_table(with_own_columns(pq.read_table(own / "records.parquet"), pedigree), own / "records.parquet")
    hybrid = "models.milk.effects.hybrid={type: fixed, basis: {type: columns, columns: [heterosis, inbreeding]}}"
    keys = [
        word
        for key in (hybrid, "pedigree.breeds={column: breed}", "pedigree.groups.by=breed")
        for word in ("--set", key)
    ]
    for folder in (automatic, own):
        rrtdm("run", folder / "evaluation.yaml", "--until", "solve", *keys)
    assert_alike((automatic, own), "solve/milk/genetic.parquet", "solve/milk/marker_effects.parquet")
