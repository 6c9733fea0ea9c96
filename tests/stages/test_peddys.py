import csv
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrtdm_cli.errors import InputError
from rrtdm_cli.pedigree.pedigree import Pedigree
from rrtdm_cli.storage.arrays import load_arrays
from tests.reference.ancestry import random_parents, tabular_relationships
from tests.stages.input_files import prepare

HEADER = "animal,sire,dam,birth_year\n"


@pytest.fixture
def run(tmp_path):
    return partial(prepare, tmp_path, None)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.integers(1, 40))
def test_any_order_with_repeated_lines(tmp_path_factory, seed, count):
    parents, random = random_parents(seed, count), np.random.default_rng(seed)
    rows = random.permutation(np.append(np.arange(count), random.integers(0, count, 3)))
    lines = "".join(f"{row + 1},{parents[row, 0] + 1},{parents[row, 1] + 1},\n" for row in rows)
    result = prepare(tmp_path_factory.getbasetemp(), None, HEADER + lines)
    table, numbers = result.table("peddys/pedigree"), load_arrays(result.job.folder("peddys") / "numbers", Pedigree)
    animal = np.array(table["animal"], int) - 1
    assert sorted(animal) == list(range(count))
    for role, (names, places) in enumerate(((table["sire"], numbers.sire), (table["dam"], numbers.dam))):
        assert [int(name or 0) - 1 for name in names] == parents[animal, role].tolist()
        assert names == [table["animal"][place] if place >= 0 else None for place in places]
        assert (places < np.arange(count)).all()
    np.testing.assert_allclose(table["inbreeding"], tabular_relationships(parents).diagonal()[animal] - 1, atol=1e-14)


def test_without_inbreeding(run):
    result = run(HEADER + "A,S,D,\nB,S,A,\nC,S,B,\n", pedigree={"inbreeding": False})
    assert set(result.animals("inbreeding").values()) == {(0,)}
    assert load_arrays(result.job.folder("peddys") / "numbers", Pedigree).mendelian_variance[-1] == 0.5


def test_groups_by_year(run):
    lines = "animal,sire,dam,birth_year,sex\nA,S,0,2002,\nB,S,D,2003,\nM,0,D,2000,male\nO,0,D,,\nN,0,0,,\n"
    result = run(lines, pedigree={"groups": {"years": [1990, 1998, 2000]}})
    assert result.animals("sire_group", "dam_group", "birth_year", "sex") == {
        "A": (None, "dam_of_female_2000", 2002, None),
        "B": (None, None, 2003, None),
        "M": ("sire_of_male_2000", None, 2000, "M"),
        "O": ("sire_of_female_1990", None, None, None),
        "N": ("sire_of_female_1990", "dam_of_female_1990", None, None),
        "S": ("sire_of_male_1998", "dam_of_male_1998", None, "M"),
        "D": ("sire_of_female_1990", "dam_of_female_1990", None, "F"),
    }
    assert result.counts["unknown_parents_by_group"]["sire_of_female_1990"] == 3
    assert result.table("peddys/groups")["group"] == list(result.counts["unknown_parents_by_group"])


def test_named_groups(run):
    result = run(HEADER + "G3,0,0,\nA,G3,G3,\nB,0,G1,\nC,A,B,\n", pedigree={"groups": {"named": ["G1", "G2", "G3"]}})
    assert result.animals("sire", "sire_group", "dam_group") == {
        "A": (None, "G3", "G3"),
        "B": (None, None, "G1"),
        "C": ("A", None, None),
    }
    assert result.table("peddys/groups") == {"group": ["G1", "G3"]}


@pytest.mark.parametrize(
    ("lines", "keys"),
    [
        ("7 0 3\n3 0 0\n", {}),
        ("Herd book\n7;;3\n", {}),
        ("3,0,7\n", {"columns": {"animal": 3, "sire": 2, "dam": 1}}),
        ("Animal,DAM\n7,3\n", {}),
        ("animal,sire,dam\n7,0000,3\n3,NA,99\n99,0,0\n", {"unknown": 99}),
        ("  7  0  3\n", {"fixed_width": {"animal": [1, 3], "sire": [4, 6], "dam": [7, 9]}}),
    ],
)
def test_forms_of_a_pedigree(run, lines, keys):
    assert run(lines, pedigree=keys).animals("sire", "dam") == {"3": (None, None), "7": (None, "3")}


@pytest.mark.parametrize(
    ("lines", "keys", "message"),
    [
        ("id,mother,father\n1,2,3\n", {}, "no column `animal`"),
        ("animal,father,dam\n1,2,3\n", {}, "no column `sire`"),
        ("1,2,3,2001\n", {"groups": {"years": [2000]}}, "by position"),
        (HEADER + "1,NULL,3,\n", {}, "line 2: the sire is 'NULL'.* list it in `pedigree.unknown`"),
        (HEADER + "1,2.76E+14,3,\n", {}, "line 2: `sire` is 2.76E.14"),
        (HEADER, {}, "no line that names an animal"),
    ],
)
def test_refusals(run, lines, keys, message):
    with pytest.raises(InputError, match=message):
        run(lines, pedigree=keys)


@pytest.mark.parametrize(
    ("lines", "message", "animal", "left"),
    [
        ("A,A,D,", "line 2: A has the sire A, itself", "A", (None, "D", None)),
        (
            "A,X,0,\nB,X,0,\nC,S,X,",
            r"line 4: C has the dam X, which is the sire of A \(line 2\)",
            "C",
            ("S", None, None),
        ),
        ("A,S,D,\nA,T,D,", "line 3: A has the sire T, but S on line 2", "A", (None, "D", None)),
        ("A,0,D,\nA,S,D,2001", "line 2: A has the sire unknown, but S on line 3", "A", ("S", "D", 2001)),
        ("A,S,D,2001\nA,S,D,2002", "line 3: A has the birth_year 2002, but 2001", "A", ("S", "D", None)),
        ("A,S,D,2001\nS,0,0,2002", r"line 2: A has the sire S \(line 3\), born after it", "A", (None, "D", 2001)),
        ("K,B,0,\nB,A,0,\nA,B,D,", r"in a loop of B \(line 3\), A \(line 4\)\n", "A", (None, "D", None)),
        ("A,S,D,soon", "line 2: A has the birth_year 'soon'", "A", ("S", "D", None)),
        ("A,S,D,\n,S,0,", "line 3: the sire S is given for no animal", "A", ("S", "D", None)),
    ],
)
def test_a_fault_stops_the_run_or_is_repaired_and_listed(run, lines, message, animal, left):
    with pytest.raises(InputError, match=message):
        run(HEADER + lines)
    result = run(HEADER + lines, pedigree={"on_error": "repair"})
    assert result.animals("sire", "dam", "birth_year")[animal] == left
    with (result.job.folder("prep") / "pedigree_repairs.csv").open() as file:
        assert len(list(csv.DictReader(file))) == result.counts["pedigree_repairs"] == 1


def test_an_id_in_the_list_of_repairs_is_no_formula(run):
    result = run(HEADER + "=A1,=A1,D,", pedigree={"on_error": "repair"})
    with (result.job.folder("prep") / "pedigree_repairs.csv").open() as file:
        (row,) = csv.DictReader(file)
    assert (row["animal"], row["removed"], row["detail"][:4]) == ("'=A1", "'=A1", "'=A1")
