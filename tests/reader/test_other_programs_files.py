"""Tables as spreadsheets, databases, R and Parquet writers leave them."""

import gzip
import sqlite3
from contextlib import closing
from datetime import date, datetime
from decimal import Decimal

import openpyxl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest

from rrtdm_cli.errors import InputError
from rrtdm_cli.model.schema.inputs import TableSource
from rrtdm_cli.reader.tables import read_table

CLEAN = {"animal": ["007", "276000123456"], "day": [date(2017, 7, 21), date(2017, 8, 3)], "milk": [20.5, None]}
HEADER = ["animal", "day", "milk"]


def read(path, **keys):
    form = TableSource(file=["x"], **keys).table_format("records")
    table = read_table(path, form, ids=["animal"], dates=["day"], numbers=["milk"]).to_pydict()
    return table, table.pop("line")


@pytest.fixture
def text(tmp_path):
    def write(content):
        (path := tmp_path / "table.csv").write_text(content)
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(path := tmp_path / "book.xlsx")
        return path

    return write


ROWS = [["007", date(2017, 7, 21), 20.5], [], [276000123456, datetime(2017, 8, 3, 6, 30), None]]


def test_a_workbook_with_a_title_and_empty_rows(workbook):
    path = workbook(tests=[[], ['Milk, "as tested"\nin 2017'], [], *([None, *row] for row in [HEADER, *ROWS])])
    assert read(path) == read(path, decimal="comma", separator="semicolon") == (CLEAN, [5, 7])


def test_a_key_chooses_the_sheet(workbook):
    path = workbook(notes=[["nothing"]], tests=[HEADER, *ROWS])
    with pytest.raises(InputError, match=r"has the sheets notes, tests; name one in `records.sheet`"):
        read(path)
    assert read(path, sheet="Tests")[0] == read(path, sheet="3")[0] == CLEAN
    with pytest.raises(InputError, match="no sheet `test`"):
        read(path, sheet="test")


def test_a_workbook_loses_nothing_in_silence(workbook):
    day = date(2017, 7, 21)
    assert read(workbook(a=[HEADER, ["2760001234567891234", day, 1.23456789e-7]]))[0]["milk"] == [1.23456789e-7]
    with pytest.raises(InputError, match=r"line 2: .* a spreadsheet has turned into a number"):
        read(workbook(a=[HEADER, [2760001234567891234, day, 1]]))
    with pytest.raises(InputError, match="line 3: `milk` is '#N/A'"):
        read(workbook(a=[[], [None, *HEADER], [None, "A", day, "#DIV/0!"]]))
    (path := workbook(a=[HEADER])).write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    with pytest.raises(InputError, match="cannot be read as a workbook"):
        read(path)


@pytest.mark.parametrize("separator", [",", "|", " "])
@pytest.mark.parametrize(
    "end",
    ["(2 rows)", "\n(2 rows affected)\n\nCompletion time: 2024-01-05T10:00:00+01:00", "2 rows selected.", "(2 Zeilen)"],
)
def test_a_databases_closing_line(text, separator, end):
    rows = "animal,day,milk\n007,2017-07-21,20.5\n276000123456,2017-08-03,NA\n".replace(",", separator)
    assert read(text(rows + end + "\n")) == read(text(rows + end), short_rows="pad") == (CLEAN, [2, 3])


def test_dumps_that_were_joined(text):
    first, second = "007,2017-07-21,20.5\n", "276000123456,2017-08-03,\n"
    assert read(text("".join(f"animal,day,milk\n{row}(1 row)\n" for row in (first, second)))) == (CLEAN, [2, 5])


@pytest.mark.parametrize("separator", [" ", "\t", ","])
def test_row_names_of_r(text, separator):
    rows = '"animal" "day" "milk"\n"1" "007" 2017-07-21 20.5\n"2" "276000123456" 2017-08-03 NA\n'
    rows = rows.replace(" ", separator)
    assert read(text(rows))[0] == CLEAN
    with pytest.raises(InputError, match=r"line 2: has 4 cells.*`records.row_names: true`"):
        read(text(rows.replace('"', "")))
    assert read(text(rows.replace('"', "")), row_names=True)[0] == CLEAN


@pytest.mark.parametrize(
    ("form", "days", "advice"),
    [
        ("excel", ("42937", "42950.25"), "spreadsheet's day number.*excel, which reads it as 2017-07-21"),
        ("sas", ("21021", "21034"), "day number"),
        ("DD-MON-YY", ("21-JUL-17", "03-Aug-17"), "such as DD-MON-YY"),
        ("DD-MON-RR HH24:MI:SS", ("21-JUL-17 06:30:00", "03-AUG-17 18:00:00"), "two digits"),
    ],
)
def test_dates_that_need_their_format(text, form, days, advice):
    path = text("animal,day,milk\n007,{},20.5\n276000123456,{},\n".format(*days))
    with pytest.raises(InputError, match=f"line 2: `day` is {days[0][:5]}.*{advice}"):
        read(path)
    assert read(path, date_format=form)[0] == CLEAN


def test_parquets_types_give_what_text_does(tmp_path):
    columns = {
        "animal": pa.array([276000123456, 1.5], pa.float64()),
        "day": pa.array([datetime(2017, 7, 21), datetime(9999, 12, 31)], pa.timestamp("us")),
        "milk": pa.array([Decimal("20.3"), Decimal("999.9")], pa.decimal128(4, 1)),
    }
    pq.write_table(pa.table(columns), path := tmp_path / "a", use_deprecated_int96_timestamps=True, store_schema=False)
    expected = {"animal": ["276000123456", "1.5"], "day": [date(2017, 7, 21), None], "milk": [20.3, None]}
    assert read(path, missing={"day": "9999-12-31", "milk": 999.9})[0] == expected


@pytest.mark.parametrize(("column", "value"), [("animal", 2**24), ("day", 20170721)])
def test_single_precision_has_lost_the_last_digits(tmp_path, column, value):
    columns = {"animal": pa.array([2**24 - 1], pa.float32()), "day": ["2017-07-21"], "milk": [1]}
    pq.write_table(pa.table(columns), path := tmp_path / "a")
    assert read(path)[0]["animal"] == ["16777215"]
    pq.write_table(pa.table(columns | {column: pa.array([float(value)], pa.float32())}), path)
    with pytest.raises(InputError, match=f"line 1: `{column}` .* lost the last digits"):
        read(path)


def test_binary_files_are_named(tmp_path):
    with closing(sqlite3.connect(tmp_path / "an SQLite database")) as database:
        database.execute("create table tests (milk)")
    pyarrow.feather.write_feather(pa.table(CLEAN), tmp_path / "an Arrow or Feather file")
    (tmp_path / "a Stata file").write_bytes(b"<stata_dta><header><release>118</release>\0")
    (tmp_path / "an R data file").write_bytes(gzip.compress(b"X\n\0\0\0\3\0\4\2\2"))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=f": is {path.name}, which rrtdm does not read"):
            read(path)
