import logging
from datetime import date, timedelta
from functools import partial

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels.threads import set_threads
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.reader import table_files
from rrtdm_cli.results.job import Job
from rrtdm_cli.stages import prep
from tests.stages.input_files import model, prepare

HEADER = "animal,herd,test_date,calving_date,parity,milk\n"
LACTATION = {"time": {"range": [5, 305]}, "parities": 2}


@pytest.fixture
def run(tmp_path):
    return partial(prepare, tmp_path)


@pytest.fixture
def warnings(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("rrtdm"), "propagate", True)
    return caplog


def test_automatic_columns(run):
    rows = "A,007,2005-03-01,2004-12-31,1,0\nA,7,2006-03-01,2006-02-01,3,9\nX,7,2006-03-01,2006-02-01,2,\n"
    assert run(HEADER + rows, **LACTATION).records == {
        "animal": ["A", "X"],
        "herd": ["007", "7"],
        "test_date": [date(2005, 3, 1), date(2006, 3, 1)],
        "calving_date": [date(2004, 12, 31), date(2006, 2, 1)],
        "birth_date": [date(2003, 1, 1), None],
        "parity": [1, 2],
        "milk": [0, None],
        "dim": [60, 28],
        "calving_year": [2004, 2006],
        "calving_month": [12, 2],
        "test_year": [2005, 2006],
        "test_month": [3, 3],
        "calving_age": [23, None],
        "calving_interval": [397, None],
    }


def test_derived_columns(run):
    derive = {
        "kg": {"product": ["milk", "fat"], "times": 0.01},
        "size": {"classes": "kg", "breaks": [0.5, 1]},
        "scs": {"somatic_cell_score": "scc"},
        "weight": {"lookup": "scheme", "values": {"am": 0.92}, "default": 1},
        "band": {"lookup": "size", "values": {-1: "none", 0: "low"}, "default": "high"},
    }
    rows = "animal,milk,fat,scc,scheme\nA,25,4,100,am\nA,10,4,400,x\nA,10,0.00,,\nA,,4,0,am\n"
    result = run(rows, records={"derive": derive, "missing": {"fat": 0}})
    assert {name: result.records[name] for name in derive} == {
        "kg": [1, 0.4, None],
        "size": [2, 0, -1],
        "scs": [3, 5, None],
        "weight": [0.92, 1, 1],
        "band": ["high", "low", "none"],
    }
    assert result.rejected == {5: "scc is 0 or less, which has no score"}


def test_each_rejection_has_its_line_and_reason(run):
    rows = {
        "A,1,2005-03-01,2005-01-01,1,20,1": None,
        "A,2,2005-03-01,2005-01-01,1,21,1": "duplicate: an earlier row has the same animal and test_date",
        "0,1,2005-03-01,2005-01-01,1,20,1": "no animal",
        "A,1,2004-03-01,2005-01-01,1,20,1": "test before calving",
        "A,1,2005-03-02,2005-01-01,1,sick,1": "milk is not a number",
        "A,1,2005-03-02,2005-01-01,1,,": None,
        "A,1,2005-13-03,2005-01-01,1,20,1": "test_date is not a date",
        "A,1,2005-03-04,2005-01-01,1,20,0": "the weight w is 0 or less",
        "A,1,2005-03-05,2005-01-01,1,20,": "the weight w is empty beside milk",
        "A,1,2005-03-06,2005-01-01,1.5,20,1": "parity is not a whole number from 1",
        "A,1,2005-03-07,2005-01-01,,20,1": "parity is empty",
        "A,1,2005-03-08,2005-01-01,3,20,1": "parity is above 2",
        "A,1,2005-01-05,2005-01-01,1,20,1": "dim is outside 5 to 305",
        "A,1,2005-03-09,,1,20,1": "dim is empty",
        "A,1,2005-03-10,2005-01-01,1,101,1": "milk is above 100",
        "A,1,2003-03-10,2003-01-01,1,20,1": "test_date is below 2004-01-01",
        "B,1,2005-03-01,2005-01-01,1,20,1": "breed is not a value to keep",
        "X,1,2005-01-06,2005-01-01,1,100,1": None,
    }
    keep = {"milk": {"max": 100}, "breed": [66], "test_date": {"min": "2004-01-01"}}
    text = HEADER.replace("\n", ",w\n") + "\n".join(rows)
    result = run(text, records={"keep": keep}, models=model(weights={"milk": "w"}), **LACTATION)
    assert result.rejected == {line: reason for line, reason in enumerate(rows.values(), 2) if reason}
    assert result.records["milk"] == [20, None, 100]
    assert result.table("prep/rejected")["milk"][3] == "sick"
    assert (result.counts["rows"], result.counts["records"], result.counts["rejected"]) == (18, 3, 15)


def test_later_parities_join_the_last(run):
    assert run("animal,parity,milk\nA,1,1\nA,7,1\n", parities=2, later_parities="last").records["parity"] == [1, 2]


def test_a_label_keeps_its_spelling_under_a_numeric_edit(run):
    models = model(herd={"type": "fixed", "by": "herd"})
    result = run("animal,herd,milk\nA,007,1\nA,7,1\nA,9,1\n", records={"keep": {"herd": {"max": 8}}}, models=models)
    assert result.records["herd"] == ["007", "7"]


def test_codes_match_as_text_or_with_a_data_frames_decimal(run):
    derive = {"region": {"lookup": "code", "values": {7: "01"}, "default": "1"}}
    result = run("animal,code,milk\nA,7,1\nA,7.0,1\nA,007,1\n", records={"derive": derive})
    assert result.records["region"] == ["01", "01", "1"]


def test_the_pedigree_lends_columns_that_the_records_lack(run):
    models = model(maternal={"type": "genetic", "by": "dam"}, f={"type": "fixed", "by": ["sire", "birth_year"]})
    pedigree = {"unknown": ["?"], "groups": {"named": ["G"]}}
    lines = "animal,sire,dam,birth_year\nA,S,D,2001\nB,G,?,\n"
    joined = run("animal,milk\nA,1\nB,1\nX,1\n", lines, pedigree=pedigree, models=models).records
    assert [joined[name] for name in ("sire", "dam", "birth_year")] == [
        [first, None, None] for first in ("S", "D", 2001)
    ]
    own = run("animal,dam,milk\nA,E,1\nB,G,1\nB,?,1\nB,0,1\nX,Y,bad\n", lines, pedigree=pedigree, models=models)
    assert own.records["dam"] == ["E", None, None, None]
    assert set(own.animals()) == set("ABSDE")


def test_survival(run):
    rows = "animal,n,c\nA,2,0\nB,2,1\nS,9,1\nA,1,0\nX,0,1\nY,,0\nZ,1,maybe\nW,0,0\n"
    records = {
        "survival": {"lifetime": "n", "censored": "c", "trait": "alive"},
        "derive": {"late": {"classes": "calving", "breaks": [3]}},
    }
    result = run(rows, records=records, time={"column": "calving", "range": [1, 3]}, models=model("alive"))
    assert "".join(result.records["animal"]) == "AAABBSSSWWW"
    assert result.records["calving"] == [1, 2, 3, 1, 2, 1, 2, 3, 1, 2, 3]
    assert result.records["alive"] == [1, 1, 0, 1, 1, 1, 1, 1, 0, 0, 0]
    assert result.records["late"] == [0, 0, 1, 0, 0, 0, 0, 1, 0, 0, 1]
    assert list(result.rejected) == [5, 6, 7, 8]


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        ("A,1,1\nA,1,x\n", {"records": {"max_faulty_share": 0.4}}, r"(?s)1 of 2 rows are faulty.*line 3, 'x'"),
        ("A,1,1\n", {"records": {"keep": {"milk": {"min": 2}}}}, r"(?s)no record is left.*milk is below 2"),
        ("", {}, "has no rows"),
        ("2.76E+14,1,1\n", {}, "line 2: `animal` is 2.76E.14"),
        ("A,2.76E+14,1\n", {"models": model(h={"type": "fixed", "by": "herd"})}, "line 2: `herd` is 2.76E.14"),
        ("A,1,1\n", {"models": model(h={"type": "fixed", "by": "hred"})}, r"models.m.effects.h.by.*mean `herd`"),
        ("A,1,1\n", {"time": {"range": [5, 305]}}, "time.column.*derived from test_date and calving_date"),
        ("A,1,1\n", {"records": {"columns": {"animal": "cow"}}}, "records.columns.animal.*no column `cow`"),
        ("A,1,1\n", {"records": {"missing": {"mlk": 0}}}, "records.missing.*mean `milk`"),
        ("A,1,1\n", {"records": {"derive": {"a": {"product": "b"}, "b": {"product": "milk"}}}}, "records.derive.a"),
        ("A,1,1\n", {"records": {"derive": {"milk": {"lookup": "herd", "values": {1: "x"}}}}}, "not hold numbers"),
        ("A,1,1\n", {"records": {"keep": {"animal": {"min": 1}}}}, "holds IDs but is used as a number"),
        ("A,1,1\n", {"records": {"keep": {"milk": {"min": 2, "max": 1}}}}, "swap them"),
        ("A,1,1\n", {"records": {"keep": {"milk": {"min": "nan"}}}}, "records.keep.milk"),
        ("A,1,1\n", {"records": {"date_format": "MM/YYYY"}}, "day, month and year"),
    ],
)
def test_refusals(run, rows, keys, message):
    with pytest.raises(InputError, match=message):
        run("animal,herd,milk\n" + rows, **keys)


@pytest.mark.parametrize(("animal", "hint"), [("7x", "without leading zeros"), ("007X", "in another letter case")])
def test_absent_animals_that_nearly_match(run, warnings, animal, hint):
    result = run(f"animal,milk\n{animal},1\n", "animal,sire,dam\n007x,0,0\n")
    assert f"1 would match {hint} ({animal} and 007x)" in warnings.text
    assert set(result.animals()) == {animal, "007x"}


def test_inputs_ignore_what_later_stages_read(run):
    job = run("animal,milk\nA,1\n", pedigree={"groups": {"years": [2000]}}).job

    def inputs(*overrides):
        return prep.inputs(Job(load_config(job.config.file, overrides), job.output))

    assert inputs() == inputs("models.m.covariances.genetic=5", "pedigree.groups={years: [1990], variance: 2}")
    assert inputs() != inputs("pedigree.unknown=[S]")


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(st.tuples(st.sampled_from("ABXY"), st.integers(0, 3), st.integers(0, 2)), min_size=1, max_size=40))
def test_repeats_and_intervals_across_batches_on_any_threads(tmp_path_factory, tests):
    first = date(2005, 1, 1)
    text, kept = "animal,calving_date,test_date,milk\n", {}
    for row, (cow, calving, test) in enumerate(tests):
        text += f"{cow},{first + timedelta(calving * 400)},{first + timedelta(calving * 400 + test)},{row}\n"
        later = [400 * (other - calving) for same, other, _ in tests if same == cow and other > calving]
        kept.setdefault((cow, calving, test), (row, min(later, default=None)))
    results = []
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(table_files, "BLOCK_BYTES", 200)
            for count in (1, 3):
                set_threads(count)
                results.append(prepare(tmp_path_factory.getbasetemp(), text))
    finally:
        set_threads(None)
    records = results[0].records
    assert list(zip(records["milk"], records["calving_interval"], strict=True)) == list(kept.values())
    for name in ("prep/records.parquet", "peddys/pedigree.parquet"):
        assert len({(result.job.output / name).read_bytes() for result in results}) == 1
