"""Turn a user's text file, however it was saved, into UTF-8 with plain line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

from rrtdm_cli.errors import InputError
from rrtdm_cli.progress import log
from rrtdm_cli.reader.binary_formats import refuse_binary
from rrtdm_cli.reader.table_format import TableFormat

MAX_LINE_BYTES = 1 << 20
MAX_WIDE_LINE_BYTES = 64 << 20
MAX_SMALL_FILE_BYTES = 64 << 20

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_ACCENT_IN_UTF8 = re.compile(rb"\xc3[\x80-\xbf]")
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}")


def read_text(path: Path, max_bytes: int = MAX_SMALL_FILE_BYTES) -> str:
    """The whole of a small file, with a newline after every line."""
    blocks, size = [], 0
    for _, block in text_blocks(path):
        size += len(block)
        if size > max_bytes:
            raise InputError(f"{path}: holds more than {max_bytes:,} bytes of text; check that it is the right file")
        blocks.append(block)
    return b"".join(blocks).decode()


def text_blocks(
    path: Path, form: TableFormat | None = None, size: int = 1 << 20
) -> Generator[tuple[int, bytes], None, None]:
    """Runs of whole lines of about `size` bytes, each with the number of its first line.

    With a table's `form`, a workbook gives the text of its sheet.
    """
    line, guess = 1, _EncodingGuess(path)
    longest = MAX_WIDE_LINE_BYTES if form and form.wide else MAX_LINE_BYTES
    for block in _whole_lines(_chunks(path, form, size), longest):
        if b"\r" in block:
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        _check_lines(path, line, block, longest)
        yield line, guess.to_utf8(line, block)
        line += count_byte(block, "\n")


def first_bytes(path: Path, count: int) -> bytes:
    """Of a file that is no workbook, once it is unpacked."""
    with reading(path), ExitStack() as stack:
        return bytes(_unpacked(path, None, stack).read(count))


def count_byte(block: bytes, character: str) -> int:
    if len(block) < 1 << 21:
        return block.count(ord(character))
    import numpy as np  # far faster and frees the GIL, but too slow to import for a parameter file

    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(character)))


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report the ways in which a file fails to open or unpack."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; check its name, which is relative to the parameter file") from None
    except IsADirectoryError:
        raise InputError(f"{path}: is a folder; name a file in it") from None
    except PermissionError:
        raise InputError(f"{path}: may not be read; change its permissions") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: is damaged or cut short ({error}); copy or export it again") from None


def is_workbook(path: Path) -> bool:
    with reading(path), path.open("rb") as file:
        magic = file.read(4)
        if magic != b"PK\x03\x04":
            return magic == b"\xd0\xcf\x11\xe0"
        with zipfile.ZipFile(file) as archive:
            return not {"[Content_Types].xml", "mimetype"}.isdisjoint(archive.namelist())


def _unpacked(path: Path, form: TableFormat | None, stack: ExitStack) -> Any:
    """The file's content decides how it is unpacked, since names often lie."""
    if is_workbook(path):
        if form is None:
            raise InputError(f"{path}: is a spreadsheet workbook, where text is needed; save the sheet as text")
        from rrtdm_cli.reader.workbooks import sheet_text

        return io.BytesIO(sheet_text(path, form))
    file = stack.enter_context(path.open("rb"))
    magic = file.peek(10)[:10]
    if magic.startswith(b"\x1f\x8b"):
        return stack.enter_context(gzip.open(file))
    if magic.startswith(b"BZh") and magic[4:] == b"1AY&SY":
        return stack.enter_context(bz2.open(file))
    if magic.startswith(b"\xfd7zXZ"):
        return stack.enter_context(lzma.open(file))
    if magic.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):
        import pyarrow as pa

        return stack.enter_context(pa.CompressedInputStream(file, "zstd"))
    if magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return stack.enter_context(_only_member(path, stack.enter_context(zipfile.ZipFile(file))))
    return file


def _only_member(path: Path, archive: zipfile.ZipFile) -> Any:
    names = [name for name in archive.namelist() if not name.endswith("/")]
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]  # macOS adds hidden twins
    if len(names) != 1:
        raise InputError(f"{path}: the archive holds {len(names)} files; unpack it, or pack only the one to be read")
    try:
        return archive.open(names[0])
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(f"{path}: cannot be unpacked ({error}); unpack it yourself") from None


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without its mark, UTF-16 still shows as a zero beside most characters.
    pairs = len(start) // 2
    for zeros, others, encoding in ((start[1::2], start[::2], "utf-16-le"), (start[::2], start[1::2], "utf-16-be")):
        if zeros.count(0) > pairs / 2 > 4 * others.count(0):
            return encoding
    return None


def _chunks(path: Path, form: TableFormat | None, size: int) -> Iterator[bytes]:
    """The bytes, recoded to UTF-8 if their encoding is marked or given."""
    with reading(path), ExitStack() as stack:
        file = _unpacked(path, form, stack)
        chunk = file.read(size)
        refuse_binary(path, chunk[:512])
        encoding = _marked_encoding(chunk[:4096]) or (form.encoding if form else None)
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        try:
            while chunk:
                yield decoder.decode(chunk).encode() if decoder else chunk
                chunk = file.read(size)
            if decoder:
                decoder.decode(b"", final=True)
        except UnicodeError:
            raise InputError(f"{path}: is not valid {encoding} throughout; save it again as UTF-8") from None


def _whole_lines(chunks: Iterator[bytes], longest: int) -> Iterator[bytes]:
    rest = b""
    for chunk in chunks:
        rest += chunk
        # A final CR may be half of a CRLF.
        end = (rest.rfind(b"\n") if b"\n" in rest else rest.rfind(b"\r", 0, -1)) + 1
        if end:
            yield rest[:end]
            rest = rest[end:]
        elif len(rest) > longest:
            break  # the caller refuses this line
    if rest := rest.rstrip(b"\x1a"):  # the end-of-file mark of DOS
        yield rest + b"\n"


def _check_lines(path: Path, first_line: int, block: bytes, longest: int) -> None:
    if (zero := block.find(b"\0")) >= 0:
        line = first_line + block.count(b"\n", 0, zero)
        raise InputError(f"{path}, line {line}: holds a zero byte, so it is damaged or not text; export it again")
    start = 0
    while start < len(block):
        end = block.rfind(b"\n", start, start + longest + 1)
        if end < 0:
            line = first_line + block.count(b"\n", 0, start)
            raise InputError(f"{path}, line {line}: is longer than {longest:,} bytes; check its line ends")
        start = end + 1


class _EncodingGuess:
    """UTF-8 or Windows-1252, but not both: a mixture would spell one ID in two ways."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._seen: set[str] = set()

    def to_utf8(self, first_line: int, block: bytes) -> bytes:
        if block.isascii():
            return block
        try:
            text, start = block.decode(), 0
            self._seen.add("utf-8")
        except UnicodeDecodeError as error:
            text, start = block.decode("cp1252", "replace"), error.start
            self._seen.add("cp1252")
            if not block[:start].isascii() or _ACCENT_IN_UTF8.search(block):
                self._seen.add("utf-8")
            elif _NOT_WESTERN.search(text):
                _doubt_encoding(self._path)
        if len(self._seen) > 1 or ("cp1252" in self._seen and "\ufffd" in text):
            line = first_line + block.count(b"\n", 0, start)
            raise InputError(
                f"{self._path}, from line {line}: is neither UTF-8 nor Windows-1252 throughout; save it as UTF-8"
            )
        # Files joined with `cat` keep their byte-order marks, and a no-break space looks like any other.
        return text.replace("\ufeff", "").replace("\xa0", " ").encode()


@cache  # a file is read several times
def _doubt_encoding(path: Path) -> None:
    log.warning("%s: is read as Windows-1252 but looks like another script; name its `encoding`, or use UTF-8", path)
