"""Tell the format of a file of genotypes from its content, and read it."""

import re
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

from rrtdm_cli.errors import InputError
from rrtdm_cli.reader.genotypes import digits, plink
from rrtdm_cli.reader.genotypes.chip_file import ChipFile
from rrtdm_cli.reader.genotypes.final_report import read_final_report
from rrtdm_cli.reader.genotypes.text_lines import WIDE
from rrtdm_cli.reader.genotypes.vcf import read_vcf
from rrtdm_cli.reader.genotypes.wide_tables import read_raw, read_wide_table
from rrtdm_cli.reader.tables import find_files
from rrtdm_cli.reader.text import first_bytes, is_workbook, text_blocks

Reader = Callable[[Path, Path], ChipFile]  # of the file, and a path for its copy

_FIRST_LINES = 30
_ANIMAL = r'(?i)(^|[\s,;|"#])animal($|[\s,;|"])'
_CALLS = r"\d[^\s,;|]+"  # wrong codes are named later


def genotype_files(folder: Path, names: Sequence[str]) -> tuple[list[Path], list[Path]]:
    """The files of calls, and their companions. A pattern may match both."""
    paths, companions = find_files(folder, names), []
    for path in paths:
        with suppress(OSError), path.open("rb") as file:
            if file.read(2) == plink.MAGIC:
                companions += plink.companions(path)
    return [path for path in paths if path not in companions], companions


def reader_of(path: Path) -> Reader:
    if is_workbook(path):
        return read_wide_table
    start = first_bytes(path, 16)
    if start.startswith(plink.MAGIC):
        if start[2:3] == b"\x00" or start[2:3] == b"\x01":
            return plink.read_bed
        raise InputError(f"{path}: is a .pgen file of PLINK 2, or a damaged .bed; write it with `plink2 --make-bed`")
    if start.startswith((b"##fileformat=VCF", b"BCF\x02")):
        return read_vcf
    return read_wide_table if start.startswith(b"PAR1") else _text_reader(path)


def _text_reader(path: Path) -> Reader:
    lines = _first_lines(path)
    if not lines:
        raise InputError(f"{path}: is empty; export it again")
    numbers, texts = list(lines), list(lines.values())
    for number, text in lines.items():
        if re.match(r'(?i)"?\[(Header|Data)\]', text) or re.search(r"(?i)Allele ?1 ?-", text[:2000]):
            return read_final_report
        if re.match(r'#?"?FID\W+IID\W+PAT\W+MAT\W+SEX\W+PHENOTYPE', text):
            return partial(read_raw, header_line=number)
    if any(re.search(_ANIMAL, text) and len(re.split(r"[\s,;|]+", text, maxsplit=3)) > 3 for text in texts):
        return read_wide_table  # before a title such as `Export 2024` is taken for an animal and its calls
    for kind, pattern in ((digits.BLUPF90, rf"[^\s,;|]+\s+{_CALLS}"), (digits.FIMPUTE, rf"\S+\s+\d+\s+{_CALLS}")):
        if re.fullmatch(pattern, texts[0]):
            return partial(digits.read_digits, kind=kind, first_line=1)
        # A header has no run of digits, so that a first animal with a wrong code is not taken for one.
        if len(texts) > 1 and re.fullmatch(pattern, texts[1]):
            is_header = len(texts[0].split()) > 1 and not re.search(r"\d\d", texts[0].split()[-1])
            return partial(digits.read_digits, kind=kind, first_line=numbers[is_header])
    if any(re.search(_ANIMAL, text) for text in texts):
        return read_wide_table
    if path.suffix.lower() in (".bim", ".fam"):
        raise InputError(f"{path}: only goes with PLINK's file of calls; name {path.with_suffix('.bed').name}")
    if path.suffix.lower() in (".ped", ".tped"):
        raise InputError(f"{path}: is PLINK's text form, which rrtdm does not read; write it with `plink --make-bed`")
    raise InputError(
        f"{path}, line {numbers[0]}: '{texts[0][:40]}' starts no known file of genotypes; give a PLINK .bed or .raw, "
        "a VCF, a file of BLUPF90 or FImpute, a FinalReport, or a table with `animal` and a column for each marker"
    )


def _first_lines(path: Path) -> dict[int, str]:
    lines: dict[int, str] = {}
    with closing(text_blocks(path, WIDE)) as blocks:
        for first, block in blocks:
            for number, line in enumerate(block.decode().split("\n"), first):
                if line.strip():
                    lines[number] = line.strip()
                if len(lines) == _FIRST_LINES:
                    return lines
    return lines
