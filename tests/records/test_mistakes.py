"""Ordinary mistakes in the records and the pedigree, and the keys that say they are meant."""

import csv
from functools import partial

import numpy as np
import pytest

from rrtdm_cli.errors import InputError
from tests.stages.input_files import model, prepare

HERD = model(herd={"type": "fixed", "by": "herd"})
TWO_MODELS = {"milk": model("milk")["m"], "scs": model("scs")["m"]}
SCORE = {"scs": {"somatic_cell_score": "scc"}}


@pytest.fixture
def run(tmp_path):
    return partial(prepare, tmp_path)


@pytest.fixture
def warned(caplog):
    """The warnings since the last call."""

    def since():
        said = "\n".join(record.getMessage() for record in caplog.records if record.levelname == "WARNING")
        caplog.clear()
        return said

    return since


def table(header, rows):
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


def herds(*labels):
    return table("animal,herd,milk", [("AB"[k % 2], label, 20 + k % 3) for k, label in enumerate(labels)])


def test_a_code_as_a_yield_stops_until_it_is_listed(run, warned):
    milk = np.random.default_rng(1).normal(25, 5, 200).round(1)
    milk[[7, 50, 90]] = -999
    rows = table("animal,milk", [("A", value) for value in milk])
    with pytest.raises(InputError, match=r"line 9: `milk` is -999, on 3 rows.*`records.missing.milk`"):
        run(rows)
    assert run(rows, records={"missing": {"milk": -999}}).records["milk"].count(None) == 3
    assert len(run(rows, records={"keep": {"milk": {"min": 1}}}).records["milk"]) == 197
    for allow in ({"values": {"milk": -999}}, {"outliers": "milk"}):
        assert run(rows, records={"allow": allow}).records["milk"].count(-999) == 3
    assert warned() == ""


def test_a_code_behind_a_derived_trait(run, warned):
    rows = table("animal,milk,fat", [("A", 20 + k % 9, 0 if k in (3, 8) else 3.5 + k / 40) for k in range(40)])
    keys = {"derive": {"kg": {"product": ["milk", "fat"], "times": 0.01}}}
    run(rows, records=keys, models=model("kg"))
    assert "line 5: `fat` is 0, on 2 rows" in warned()
    for column in ("fat", "kg"):
        result = run(rows, records=keys | {"empty_unless": {column: {"min": 0.1}}}, models=model("kg"))
        assert [row for row, kg in enumerate(result.records["kg"]) if kg is None] == [3, 8]
        assert result.table("prep/emptied")["line"] == [5, 10] and None not in result.records["milk"]
    assert warned() == ""


@pytest.mark.parametrize("code", [".", "NULL", "\\N", "#N/A", "nan"])
def test_an_empty_cell_in_disguise_is_no_class(run, code):
    with pytest.raises(InputError, match=r"line 4: `herd` is '.*', on 2 rows.*`records.missing.herd`"):
        run(herds(1, 1, code, code), models=HERD)
    assert run(herds(1, code), models=HERD, records={"missing": {"herd": code}}).records["herd"] == ["1", None]
    assert run(herds(1, code), models=HERD, records={"allow": {"values": {"herd": code}}}).records["herd"][1] == code


@pytest.mark.parametrize("code", ["XX", "unknown", "-", "-1", "9999"])
def test_a_class_unlike_all_the_others(run, warned, code):
    run(herds(11, 12, 13, 14, 15, code), models=HERD)
    assert f"line 7: `herd` is '{code}'" in warned()


@pytest.mark.parametrize("labels", [("none", "low", "high"), ("-", "+"), (-1, 0, 1), (997, 998, 999), ("1.1", "1.10")])
def test_ordinary_classes(run, warned, labels):
    run(herds(*labels), models=HERD)
    assert warned() == ""


@pytest.mark.parametrize("labels", [("1", "1.0"), ("1", "01"), ("Oak Farm", "OAK  farm")])
def test_labels_that_differ_only_in_form(run, warned, labels):
    assert run(herds(*labels), models=HERD).records["herd"] == list(labels)
    assert f"line 3: `herd` is '{labels[1]}', on 1 row, but '{labels[0]}'" in warned()
    run(herds(*labels), models=HERD, records={"allow": {"spellings": "herd"}})
    assert warned() == ""


def test_a_label_that_misses_a_list_by_its_form(run, warned):
    run(herds("am", "AM"), records={"derive": {"w": {"lookup": "herd", "values": {"am": 0.9}, "default": 1}}})
    assert "line 3: `herd` is 'AM', on 1 row, which does not match the 'am' of `records.derive.w`" in warned()
    run(herds("66", "066"), records={"keep": {"herd": [66]}})
    assert "'066', on 1 row, which does not match the '66' of `records.keep.herd`" in warned()


def test_a_code_among_the_records_own_ids(run, warned):
    with pytest.raises(InputError, match=r"line 3: `animal` is 'NULL'.*`pedigree.unknown`"):
        run("animal,milk\nA,20\nNULL,21\n")
    maternal = model(maternal={"type": "genetic", "by": "nurse"})
    lines = table("animal,sire,dam", [(f"C{k}", 0, 0) for k in range(100)])
    rows = table("animal,nurse,milk", [(f"C{k}", "N0" if k < 70 else f"N{k}", 20 + k % 9) for k in range(100)])
    run(rows, lines, models=maternal)
    assert "line 2: `nurse` is 'N0', on 70 rows" in warned()
    assert run(rows, lines, models=maternal, pedigree={"unknown": "N0"}).records["nurse"].count(None) == 70


def test_a_bad_cell_costs_only_its_own_trait(run, warned):
    rows = "animal,milk,scc\nA,20,0\nA,21,>9999\nA,sick,100\nA,sick,0\nB,22,200\n"
    result = run(rows, records={"derive": SCORE}, models=TWO_MODELS)
    assert (result.records["milk"], result.records["scs"]) == ([20, 21, None, 22], [None, None, 3, 4])
    assert result.rejected == {5: "milk is not a number"}
    emptied = result.table("prep/emptied")
    assert (emptied["line"], emptied["value"]) == ([2, 3, 4], ["0", ">9999", "sick"])
    assert "1 emptied: scc is not a number" in warned()
    with pytest.raises(InputError, match="4 of 5 rows are faulty"):
        run(rows, records={"derive": SCORE, "max_faulty_share": 0.7}, models=TWO_MODELS)


def test_a_bad_weight_costs_only_its_trait_and_a_bad_class_the_row(run):
    models = {"milk": model("milk", {"milk": "w"})["m"], "fat": model("fat", age={"type": "fixed", "by": "old"})["m"]}
    rows = "animal,milk,fat,w,age\nA,20,1,0,2\nA,21,2,,2\nA,22,3,1,x\nB,23,4,1,2\n"
    result = run(rows, records={"derive": {"old": {"classes": "age", "breaks": [3]}}}, models=models)
    assert (result.records["milk"], result.records["fat"]) == ([None, None, 23], [1, 2, 4])
    assert result.rejected == {4: "age is not a number"}


@pytest.mark.parametrize("birth", ["birth_date\nA,0,0,2003-05-01", "birth_year\nA,0,0,2003"])
def test_a_calving_before_the_birth(run, birth):
    rows, lines = "animal,calving_date,milk\nA,2002-12-31,20\nA,2005-01-01,21\nB,1990-01-01,22\n", "animal,sire,dam,"
    assert run(rows, lines + birth).rejected == {2: "calving before birth"}
    assert run(rows, lines + birth, records={"allow": {"calving_before_birth": True}}).rejected == {}


def test_calvings_that_cannot_all_be_true(run, warned):
    calvings = [("A", 1, "2005-01-01"), ("A", 1, "2005-01-04"), ("A", 1, "2007-01-01"), ("A", 3, "2009-01-01")]
    calvings += [("A", 4, "2010-01-01"), ("B", 1, "2006-06-01"), ("B", 2, "2005-06-01")]
    rows = table("animal,parity,calving_date,milk", [(*calving, 20) for calving in calvings])
    result = run(rows, parities=3, later_parities="last")
    assert "for 2 cows (A: parity 1 on 2005-01-01, and 1 on 2007-01-01; B:" in warned()
    with (result.job.folder("prep") / "doubtful_calvings.csv").open() as file:
        assert list(csv.reader(file))[1:] == [
            ["A", "1", "2005-01-01", "1", "2007-01-01"],
            ["B", "1", "2006-06-01", "2", "2005-06-01"],
        ]
    run(rows, parities=3, records={"allow": {"repeated_calvings": True}})
    assert warned() == ""


def population(sire="0", dam="0", years=True, generations=6, size=60):
    """Founders have these parents. Each later generation has five sires."""
    lines = [(f"G0_{k}", sire, dam, 1990) for k in range(size)]
    for g in range(1, generations):
        lines += [(f"G{g}_{k}", f"G{g - 1}_{k % 5}", f"G{g - 1}_{5 + k % 55}", 1990 + 5 * g) for k in range(size)]
    return table("animal,sire,dam,birth_year", [(*line[:3], line[3] if years else "") for line in lines])


@pytest.mark.parametrize("on_error", ["stop", "repair"])
@pytest.mark.parametrize("years", [False, True])
@pytest.mark.parametrize(
    ("sire", "dam"),
    [("0", "U" * 19), ("U" * 19, "U" * 19), ("99999999", "0"), ("HOLDEUM" + "0" * 12, "0"), ("0", "K1"), ("K1", "K1")],
)
def test_a_placeholder_is_no_parent(run, warned, sire, dam, years, on_error):
    code, lines = max(sire, dam), population(sire, dam, years)
    with pytest.raises(InputError, match=rf"line 2: the (sire|dam) is '{code}', as on 60 lines.*`pedigree.unknown`"):
        run(None, lines, pedigree={"on_error": on_error})
    assert run(None, lines, pedigree={"unknown": code}).animals("inbreeding") == run(None, population()).animals(
        "inbreeding"
    )
    assert warned() == ""


def test_one_sign_against_a_parent_is_a_warning(run, warned):
    run(None, population(sire="K1"))
    assert "the sire is 'K1', as on 60 lines in all. It is the sire of the founders" in warned()
    spread = population() + "".join(f"L{k},K2,G0_9,{1992 + 3 * k}\n" for k in range(14))
    run(None, spread)
    assert "'K2', as on 14 lines in all. It has no birth of its own, but progeny born from 1992 to 2031" in warned()
    assert run(None, spread, pedigree={"allow": {"values": {"sire": "K2"}}}).animals("sire")["L1"] == ("K2",)
    assert warned() == ""


def test_real_parents_are_not_doubted(run, warned):
    donor = "".join(f"E{k},G1_{k % 5},G1_30,2001\n" for k in range(150))
    foreign_bull = "".join(f"F{k},USA1,G2_{5 + k % 55},{2003 + k % 9}\n" for k in range(400))
    counted_up = "".join(f"{k},999,{k - 20},2020\n" for k in range(1000, 1010))
    run(None, population() + donor + foreign_bull + counted_up)
    assert warned() == ""


def test_a_filler_with_a_line_of_its_own(run):
    with pytest.raises(InputError, match="the dam is 'UUUUU'"):
        run(None, "animal,sire,dam\nUUUUU,0,0\nA,0,UUUUU\n")


def test_ids_that_differ_only_in_form(run, warned):
    for lines in ("de1,0,0\nDE1,0,0\n", "A,de1,0\nB,DE1,0\n"):
        run(None, "animal,sire,dam\n" + lines)
        assert "line 3: 'DE1' and 'de1' differ only in form" in warned()
        run(None, "animal,sire,dam\n" + lines, pedigree={"allow": {"spellings": "animal"}})
        assert warned() == ""


def test_a_code_for_an_unknown_birth(run, warned):
    lines = population() + "X,0,0,1900\nY,0,0,1900\n"
    run(None, lines)
    assert "line 362: `birth_year` is 1900, on 2 lines, 90 years from any other" in warned()
    run(None, lines, pedigree={"missing": {"birth_year": 1900}})
    assert warned() == ""


@pytest.mark.parametrize("header", ["animal,sire,dam", "Tier,Vater,Mutter"])
def test_a_header_is_not_three_animals(run, header):
    lines = header + "\n1,0,0\n2,1,0\n"
    with pytest.raises(InputError, match=r"line 1: .* looks like a header.*`pedigree.header`"):
        run(None, lines, pedigree={"header": False})
    assert len(run(None, lines, pedigree={"header": False, "allow": {"names_as_row": True}}).animals()) == 5
    assert set(run(None, "animal,sire,dam\n1,0,0\nanimal,sire,dam\n2,1,0\n").animals()) == {"1", "2"}
