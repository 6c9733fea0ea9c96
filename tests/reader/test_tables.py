import csv
import io
from datetime import date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrtdm_cli.errors import InputError
from rrtdm_cli.reader import table_files
from rrtdm_cli.reader.table_format import TableFormat
from rrtdm_cli.reader.tables import Table, find_files, read_table

CLEAN = {"animal": ["007", "7"], "day": [date(2006, 1, 18), date(2006, 2, 3)], "milk": [20.5, None]}
COLUMNS = {"ids": ["animal"], "dates": ["day"], "numbers": ["milk"]}


@pytest.fixture
def read(tmp_path):
    def read(text, form=None, **columns):
        (path := tmp_path / "table.csv").write_bytes(text.encode())
        return read_table(path, TableFormat(**(form or {})), **(columns or COLUMNS)).to_pydict()

    return read


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("animal,day,milk\n007,2006-01-18,20.5\n7,2006-02-03,NA", [2, 3]),
        ("animal;day;milk\n007;18.01.2006;20,5\n7;03.02.2006;\n", [2, 3]),
        ("animal\tday\tmilk\n007\t01/18/2006\t2.05e1\n7\t2/3/2006\t\n", [2, 3]),
        ("  animal  day milk\n  007  20060118   20.5\n\n 7\t20060203 NA  \n", [2, 4]),
        ('"animal" "day" "milk"\n"007" "2006-01-18 06:30" 20.5\n"7" "2006-02-03T23:59:59+01:00" ""\n', [2, 3]),
        ('"animal","day","milk"\n"007","18/01/2006 6:30 PM","20,5"\n"7","03/02/2006",""\n', [2, 3]),
        ('animal, day, milk\n="007", "Jan 18, 2006", 20.5\n 7 ,03FEB2006, \n', [2, 3]),
        ("Milk of each animal, 2006\n\n ANIMAL ,Day,Milk,,\n007,2006-01-18,20.5,,\n,,,,\n7,2006-02-03,,,\n", [4, 6]),
        ("sep=;\nanimal;day;milk\n007;2006-01-18;20.5;;;\n7;2006-02-03;\n\x1a", [3, 4]),
        ("animal|day|milk\n------|---|----\n007|2006/1/18|0.205D+02\n7|2006/2/3|\n", [3, 4]),
        ('note,animal,day,milk\n"two\nlines, ""5""",007,2006-01-18,20.5\n5" tall,7,2006-02-03,\n', [2, 4]),
    ],
)
def test_saved_forms_give_the_clean_table(read, text, lines):
    assert read(text) == CLEAN | {"line": lines}


@pytest.mark.parametrize(
    ("text", "form"),
    [
        ("007200601182050\n7  20060203\n", {"fixed_width": {"animal": (1, 3), "day": (4, 11), "milk": (12, 15)}}),
        ("007,180106,2050\n7,30206\n", {"header": False, "date_format": "%d%m%y", "pad_short_rows": True}),
        ("a;b;c\n007;2006-01-18;2.050\n7;2006-02-03;\n", {"decimal": ","}),
    ],
)
def test_forms_that_the_user_describes(read, text, form):
    by_position = {"columns": {"animal": "1", "day": "2", "milk": "3"}}
    table = read(text, form | by_position)
    assert {name: table[name] for name in CLEAN} == CLEAN | {"milk": [2050, None]}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1;01/02/2006;1\n2;03/04/2006;1", r"line 2: `day` is 01/02/2006.*records.date_format"),
        ("1;18/01/2006;1\n2;19/01/2006;1\n3;01/18/2006;1", r"line 4: `day` is 01/18/2006, but other dates"),
        ("1;2006-02-30;1", "line 2: `day` is '2006-02-30', which is not a date"),
        ("1;18.01.06;1", "not a date"),
        ("1;;1,234\n2;;17", r"line 2: `milk` is 1,234.*records.decimal"),
        ("1;;1.234\n2;;17", r"line 2: `milk` is 1.234.*records.decimal"),
        ("1;;1,5\n2;;2,5\n3;;1.234", "line 4: `milk` is '1.234', which is not a number"),
        ("1;;inf", "not a number"),
        ("1;;nan", "not a number"),
        ("1;;1\n2,76E+14;;1", "line 3: `animal` is 2,76E.14, an ID that a spreadsheet"),
        ("12.0;;1", "an ID that a spreadsheet"),
        ("1;;1\n2;1\n3;;1", "line 3: has 2 cells where the table has 3"),
        ("1;;1\n2;;1;5\n3;;1", "line 3: has 4 cells"),
        ('1;;1\n"2;;1\n3;;1\n4";;1\n5;;1', "line 3: a quotation mark is not closed"),
    ],
)
def test_what_is_doubtful_is_refused(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(f"animal;day;milk\n{rows}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n\n", "is empty"),
        ("animal,day,mlik\n1,,2\n", "no column `milk`.*did you mean `mlik`"),
        ("animal,day,milk,milk\n1,,2,3\n", "columns 3 and 4 are both named `milk`"),
        ("animal,day,milk" + ",x" * 2000, "2,003 columns"),
    ],
    ids=range(4),
)
def test_bad_headers(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_far_row_settles_the_notation_of_the_first(read, monkeypatch):
    monkeypatch.setattr(table_files, "BLOCK_BYTES", 64)
    table = read("animal;day;milk\n" + "1;02/03/2006;1,234\n" * 50 + "1;02/13/2006;0,5\n")
    assert (table["day"][0], table["milk"][0], table["line"][-1]) == (date(2006, 2, 3), 1.234, 52)


@pytest.mark.parametrize("block_rows", [1, 1000])
def test_parquet_types(tmp_path, monkeypatch, block_rows):
    monkeypatch.setattr(table_files, "BLOCK_ROWS", block_rows)
    columns = {
        "Animal": pa.array([276000123456789.0, 7.0] * 5),
        "sire": pa.array([" 007 ", ""] * 5).dictionary_encode(),
        "day": pa.array([datetime(2006, 1, 18, 23), None] * 5),
        "calved": pa.array([20060118, None] * 5),
        "milk": pa.array([3.1, float("nan")] * 5, pa.float32()),
        "fat": pa.array([Decimal("4.25"), None] * 5),
    }
    pq.write_table(pa.table(columns), path := tmp_path / "table.dat", row_group_size=9)
    table = read_table(path, ids=["animal", "sire"], dates=["day", "calved"], numbers=["milk", "fat"])
    day = date(2006, 1, 18)
    assert table[8:].to_pylist() == [
        {"animal": "276000123456789", "sire": "007", "milk": 3.1, "fat": 4.25, "day": day, "calved": day, "line": 9},
        {"animal": "7", "sire": None, "milk": None, "fat": None, "day": None, "calved": None, "line": 10},
    ]
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="cannot be read as Parquet"):
        Table(path)


def test_several_files_are_one_table(tmp_path):
    (tmp_path / "a.csv").write_text("animal,herd\n1,007\n")
    pq.write_table(pa.table({"HERD": [7], "animal": [2]}), tmp_path / "b.parquet")
    table = read_table(find_files(tmp_path, ["*.*", "a.csv"]), ids=["animal"], labels=["herd"])
    assert table.to_pydict() == {"animal": ["1", "2"], "herd": ["007", "7"], "line": [2, 1]}
    (tmp_path / "c.csv").write_text("animal,herd,milk\n1,007,3\n")
    with pytest.raises(InputError, match="only one has the column `milk`"):
        Table(find_files(tmp_path, ["*.csv"]))
    with pytest.raises(InputError, match="matches no file"):
        find_files(tmp_path, ["*.tsv"])


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.tuples(st.text('0aé ,;"\t', max_size=6), st.integers(-9999, 9999), st.booleans()), max_size=12),
    st.sampled_from(",;\t "),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([16, 1000]),
)
def test_reads_back_what_the_csv_module_wrote(tmp_path_factory, rows, separator, quoting, encoding, end, block):
    text, expected, line = io.StringIO(), [], 1
    writer = csv.writer(
        text, delimiter=separator, lineterminator=end, quoting=csv.QUOTE_ALL if separator == " " else quoting
    )
    writer.writerow(["milk", "label", "fat"])
    for label, number, gap in rows:
        text.write(end * gap)
        writer.writerow([number / 100, label, number])
        line += 1 + gap
        expected.append({"milk": number / 100, "fat": number, "label": label.strip() or None, "line": line})
    (path := tmp_path_factory.getbasetemp() / "written.csv").write_bytes(text.getvalue().encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table_files, "BLOCK_BYTES", block)
        assert read_table(path, numbers=["milk", "fat"], labels=["label"]).to_pylist() == expected


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(["", "animal,day,milk\n", "animal day milk\n"]), st.text('1a,;. "=#\t\n\r-é', max_size=30))
def test_any_text_is_read_or_refused(tmp_path_factory, header, text):
    (path := tmp_path_factory.getbasetemp() / "any.csv").write_bytes((header + text).encode())
    try:
        table = Table(path, positional=["animal"])
        whole, part = (
            [line for lines in table.stream(lambda rows: rows.lines, some) for line in lines]
            for some in (None, table.columns[:1])
        )
    except InputError as error:
        assert str(path) in str(error)
    else:
        assert whole == part == sorted(set(whole))
