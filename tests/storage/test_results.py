import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from rrtdm_cli.storage import results


@pytest.mark.parametrize("rows", [0, 1, 8, 23])
@pytest.mark.parametrize("row_group", [3, 4, 100])
def test_pieces_are_read_whatever_the_row_groups(tmp_path, monkeypatch, rows, row_group):
    monkeypatch.setattr(results, "ROWS_A_PIECE", 4)
    table = pa.table({"animal": pa.array(map(str, range(rows)), pa.large_string()), "other": range(rows)})
    pq.write_table(table, tmp_path / "table", row_group)
    found = list(results.read_pieces(tmp_path / "table", ["animal"]))
    assert found == [table.select(["animal"])[piece] for piece in results.pieces(rows)]
