"""The kernel that spells CSV, against Arrow's spelling and Python's `csv`."""

import csv
import datetime
import io

import numpy as np
import pyarrow as pa

from rrtdm_cli.storage.csv_lines import csv_lines


def plain_lines(table):
    def cells(column):
        texts = [text or "" for text in column.cast(pa.string()).to_pylist()]
        guarded = column.type in (pa.string(), pa.large_string()) or pa.types.is_dictionary(column.type)
        return ["'" + text if guarded and text.startswith(tuple("'=+-@\t\r")) else text for text in texts]

    for row in zip(*map(cells, table.columns), strict=True):
        csv.writer(line := io.StringIO()).writerow(row)
        yield line.getvalue().removesuffix("\r\n") + "\n"


def test_doubles_have_arrows_digits():
    random = np.random.default_rng(1)
    edges = np.concatenate([2.0 ** np.arange(-1074, 1024), [float(f"1e{power}") for power in range(-323, 309)]])
    numbers = [random.integers(-(2**63), 2**63, 100_000).view(float), [0.0, -0.0, np.inf, -np.inf, np.nan]]
    numbers += [edges, np.nextafter(edges, 0), -np.nextafter(edges, np.inf), np.arange(1, 200) * 5e-324]
    numbers += [random.normal(size=50_000) * 10.0 ** random.integers(-9, 13, 50_000)]
    numbers += [random.normal(0, 500, 5000).round(decimals) for decimals in range(-2, 6)]
    column = pa.array(np.concatenate(numbers))
    found = csv_lines(pa.table({"x": column})).to_pylist()
    assert found == [f"{text}\n" for text in column.cast(pa.string()).to_pylist()]


def test_every_kind_of_cell():
    texts = ["007", "", None, "=1+1", '-"a", b', "two\nlines", "Kühe", "'", '"', "\rx"]
    table = pa.table(
        {
            "text": texts,
            "large": pa.array(texts[::-1], pa.large_string()),
            "coded": pa.array(texts).dictionary_encode(),
            "long": [0, -1, 9, 10, None, 2**63 - 1, -(2**63), 10**15, 10**15 - 1, 100],
            "short": pa.array([-128, None, *range(8)], pa.int8()),
            "single": pa.array([-0.1, None] * 5, pa.float32()),
            "double": [None, -1.5] * 5,
            "flag": [True, False, None, True, True] * 2,
            "date": [datetime.date(2024, 2, 29), None] * 5,
            "nothing": pa.nulls(10),
        }
    )
    for part in (table, table[3:8], table[:0], pa.concat_tables([table[5:], table[:2]])):
        assert csv_lines(part).to_pylist() == list(plain_lines(part))
