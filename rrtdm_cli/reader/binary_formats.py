"""Know other programs' files by their first bytes, so that none is called damaged."""

import re
from pathlib import Path

from rrtdm_cli.errors import InputError

_AS_CSV = "export the table as CSV or Parquet"
_UNPACK = "unpack it first"

_FORMATS = (
    (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00", "a Stata file", "write it as CSV, with `export delimited`"),
    (rb"SQLite format 3\x00", "an SQLite database", "write the table as CSV, with `sqlite3 -header -csv`"),
    (rb"\x00{12}\xc2\xea\x81\x60", "a SAS data set", "write it as CSV, with `proc export`"),
    (rb"HEADER RECORD\*{7}LIB", "a SAS transport file", "write it as CSV, with `proc export`"),
    (rb"\$FL[23]@\(#\)", "an SPSS file", "save it as CSV"),
    (rb"RD[XAB][23]\n|[XB]\n\x00\x00\x00[\x02\x03]", "an R data file", "write it as CSV, with `write.csv`"),
    (rb"ARROW1\x00|FEA1\x00", "an Arrow or Feather file", _AS_CSV),
    (rb"\x89HDF\r\n", "an HDF5 file", _AS_CSV),
    (rb"\x00\x01\x00\x00Standard (Jet|ACE) DB", "an Access database", "export the table as CSV"),
    (rb".{8}DUCK[\x00-\x7f]\x00", "a DuckDB database", _AS_CSV),
    (rb"PGDMP[\x00-\x02]", "a PostgreSQL dump", "restore it, and write the table with `\\copy ... csv header`"),
    (rb"[\x03\x30\x83\x8b\xf5].[\x01-\x0c][\x01-\x1f].{8}\x00\x00", "a dBase file", "export the table as CSV"),
    (rb"ORC[\x00-\x08\x11]|Obj\x01", "an ORC or Avro file", _AS_CSV),
    (rb"\x93NUMPY|\x80[\x02-\x05][\x95c(}\]]", "a NumPy or pickle file", _AS_CSV),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", _AS_CSV),
    (rb"\x6c\x1b[\x00\x01]", "a PLINK file of genotypes", "name the table that was meant"),
    (rb"%PDF-\d", "a PDF document", "ask for the table as CSV"),
    (rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07", "a 7-Zip or RAR archive", _UNPACK),
    (rb".{257}ustar[ \x00]", "a tar archive", _UNPACK),
    (rb"PAR1\x15", "a Parquet file where text is needed, or one inside an archive", _UNPACK),
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", "a workbook or an archive inside an archive", _UNPACK),
)


def refuse_binary(path: Path, start: bytes) -> None:
    for pattern, name, cure in _FORMATS:
        if re.match(pattern, start, re.DOTALL):
            raise InputError(f"{path}: is {name}, which rrtdm does not read; {cure}")
