import bz2
import gzip
import io
import lzma
import zipfile

import pyarrow as pa
import pytest

from rrtdm_cli.errors import InputError
from rrtdm_cli.reader.text import MAX_LINE_BYTES, read_text, text_blocks

TEXT = "Kühe 1\nMontbéliarde €2\n"


def zipped(data, names=("a.csv",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, data)
    return buffer.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    (path := tmp_path / "a").write_bytes(TEXT.replace("\n", end).encode(encoding))
    assert read_text(path) == TEXT
    for size in range(8, 20):
        blocks = list(text_blocks(path, size=size))
        assert b"".join(block for _, block in blocks).decode() == TEXT
        assert all(block.startswith((b"K", b"M")[line - 1]) for line, block in blocks)


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, zipped, lambda data: pa.compress(data, "zstd", asbytes=True)]
)
def test_compression_is_known_by_content_and_must_be_whole(tmp_path, pack):
    packed = pack(TEXT.encode("utf-16"))
    (path := tmp_path / "a.txt").write_bytes(packed)
    assert read_text(path) == TEXT
    path.write_bytes(packed[:-12])
    with pytest.raises(InputError, match="damaged or cut short"):
        read_text(path)


REFUSED = {
    "line 2: is longer": b"a\n" + b"x" * (3 * MAX_LINE_BYTES),
    "line 2: holds a zero byte": b"a,b,c,d\n1,2,\0\n",
    "line 2: is neither": "é\n".encode() + "é\n".encode("cp1252"),
    "line 1: is neither": "é\n".encode("cp1252") + "é\n".encode(),
    "holds 2 files": zipped(b"", ("a", "b")),
    "spreadsheet workbook": zipped(b"", ("[Content_Types].xml",)),
    "not valid utf-16": TEXT.encode("utf-16")[:-1],
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(tmp_path, message):
    (path := tmp_path / "a").write_bytes(REFUSED[message])
    with pytest.raises(InputError, match=message):
        read_text(path)


def test_missing_folder_and_oversized(tmp_path):
    (tmp_path / "big").write_bytes(gzip.compress(b"1\n" * 1000))
    for name, message in (("absent", "no such file"), (".", "is a folder"), ("big", "more than 100 bytes")):
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name, max_bytes=100)
