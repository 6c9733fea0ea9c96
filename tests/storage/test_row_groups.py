"""Arrow's reader is the twin of our writer."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rrtdm_cli.storage import row_groups as module
from rrtdm_cli.storage.row_groups import RowGroupWriter, row_groups

INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]


def random_table(rng, rows, distinct, empty):
    """Each type, over all its range and over a short stretch at either end of it."""

    def drawn(values, kind=None):
        return pa.array(values[rng.integers(len(values), size=rows)], kind, mask=rng.random(rows) < empty)

    columns = {}
    for kind in map(np.iinfo, INTEGERS):
        reach = min(distinct, kind.max - kind.min)
        for low, high in ((kind.min, kind.max), (kind.min, kind.min + reach), (kind.max - reach, kind.max)):
            columns[f"{len(columns)} {kind.dtype}"] = drawn(
                rng.integers(low, high, distinct, kind.dtype, endpoint=True)
            )
    columns["day"] = drawn(rng.integers(-900, 20_000, distinct, np.int32)).cast(pa.date32())
    columns["double"] = drawn(np.append(rng.normal(size=distinct), [0.0, -0.0, np.inf]))
    texts = np.array(["", *(f"Kuh {'ä' * (number % 7)}{number}" for number in range(distinct))], object)
    columns["Straße"] = drawn(texts, pa.large_string())
    columns["id"] = drawn(np.array([f"DEU{number:07}" for number in range(distinct)], object), pa.large_string())
    columns["coded"] = pa.DictionaryArray.from_arrays(drawn(np.arange(len(texts))), pa.array(texts, pa.large_string()))
    return pa.table(columns, metadata={"note": "kept"})


@pytest.mark.parametrize("empty", [0, 0.3, 1])
@pytest.mark.parametrize(("rows", "distinct"), [(0, 1), (1, 1), (9, 3), (700, 255), (2100, 256), (17_000, 200_000)])
def test_what_is_written_reads_back(tmp_path, monkeypatch, rows, distinct, empty):
    monkeypatch.setattr(module, "_PAGE_ROWS", 501)
    monkeypatch.setattr(module, "_GROUP_ROWS", 10_000)
    table = random_table(np.random.default_rng(rows), rows, distinct, empty)
    with RowGroupWriter(path := tmp_path / "table.parquet") as writer:
        for part in (table[:0], table[: rows // 5], table[rows // 5 :]):
            writer.add(row_groups(part))
    expected = table.set_column(table.num_columns - 1, "coded", table["coded"].cast(pa.large_string()))
    found = pq.read_table(path)
    assert found.equals(expected) and found.schema.metadata == {b"note": b"kept"}
    np.testing.assert_array_equal(np.signbit(found["double"].drop_null()), np.signbit(table["double"].drop_null()))
    assert pq.read_table(path, read_dictionary=["coded"])["coded"].to_pylist() == table["coded"].to_pylist()


def test_more_texts_than_two_bytes_can_number(tmp_path):
    texts = pa.array(np.arange(140_000) // 2).cast(pa.large_string())
    with RowGroupWriter(path := tmp_path / "table.parquet") as writer:
        writer.add(row_groups(pa.table({"animal": texts})))
        with pytest.raises(ValueError, match="do not match"):
            writer.add(row_groups(pa.table({"animal": [1]})))
    assert pq.read_table(path)["animal"].combine_chunks() == texts
    assert "RLE_DICTIONARY" in pq.read_metadata(path).row_group(0).column(0).encodings
