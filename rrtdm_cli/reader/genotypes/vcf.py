"""VCF and BCF, through cyvcf2. The counted allele is ALT."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from rrtdm_cli.errors import InputError
from rrtdm_cli.reader.arrow_arrays import TEXT
from rrtdm_cli.reader.genotypes.call_rows import NO_CALL, NONE, ONE, TWO, write_markers
from rrtdm_cli.reader.genotypes.chip_file import MARKERS, ChipFile, marker_table

_CODES = np.array([NONE, ONE, TWO], np.uint8)


def read_vcf(path: Path, scratch: Path) -> ChipFile:
    try:
        import cyvcf2
    except ImportError:
        raise InputError(f"{path}: reading VCF or BCF needs cyvcf2; run `pip install 'rrtdm[vcf]'`") from None
    # htslib would print to the terminal, even of a harmless gap in the header.
    cyvcf2.cyvcf2.set_htslib_log_level(0)
    try:
        file = cyvcf2.VCF(str(path.resolve()))
    except Exception:  # cyvcf2 raises no narrower kind
        raise InputError(
            f"{path}: its header cannot be read as VCF; check that it is whole, that no sample is named twice, and "
            "that the file is plain or packed with gzip or bgzip"
        ) from None
    markers: list[tuple[Any, ...]] = []

    def rows() -> Iterator[np.ndarray]:
        for variant in _variants(path, file):
            markers.append((variant.ID, variant.CHROM, variant.POS, ",".join(variant.ALT) or None, variant.REF))
            yield _codes(path, variant, ids)[None]

    try:
        ids = pa.array(file.samples, TEXT)
        calls = write_markers(scratch, rows() if len(ids) else [], len(ids))
    finally:
        file.close()
    _check_end(path)
    columns = {name: [marker[place] for marker in markers] for place, name in enumerate(MARKERS.names)}
    return ChipFile(path, ids, marker_table(path, **columns), calls)


def _variants(path: Path, file: Any) -> Iterator[Any]:
    place = "the first marker"
    try:
        for variant in file:
            yield variant
            place = f"the marker after {variant.ID or variant.POS}"
    except Exception:
        raise InputError(
            f"{path}: {place} cannot be read, as the file is cut short or has an unknown code there; export it again"
        ) from None


def _codes(path: Path, variant: Any, ids: pa.Array) -> np.ndarray:
    name = variant.ID or f"{variant.CHROM}:{variant.POS}"
    if "GT" not in variant.FORMAT:
        raise InputError(f"{path}: marker {name} has no calls; export the file whole, with the field GT")
    alleles = variant.genotype.array()[:, :-1]  # -1 is missing, and -2 fills a call of fewer alleles
    unknown = (alleles > len(variant.ALT)).any(axis=1) | (alleles[:, 2:] != -2).any(axis=1)
    if unknown.any():
        row = int(unknown.argmax())
        raise InputError(
            f"{path}: {ids[row]} has the call {'/'.join(map(str, alleles[row]))} at marker {name}, which has "
            f"{1 + len(variant.ALT)} alleles; export the file again, with diploid calls"
        )
    first, second = alleles[:, 0], alleles[:, min(1, alleles.shape[1] - 1)]
    second = np.where(second == -2, first, second)  # a male's X
    codes = _CODES[(first > 0).astype(np.uint8) + (second > 0)]
    codes[(first < 0) | (second < 0)] = NO_CALL
    return codes


def _check_end(path: Path) -> None:
    """htslib reads a file that ends inside its last call, or between two of bgzip's blocks, without a word."""
    with path.open("rb") as file:
        start = file.read(16)
        file.seek(max(0, path.stat().st_size - 28))
        end = file.read()
    cut_text = start.startswith(b"##") and not end.endswith(b"\n") and not {*b"/|"} & {*end.rpartition(b"\t")[2]}
    cut_blocks = start[12:14] == b"BC" and not end.endswith(b"\x1b\x00\x03" + bytes(9))
    if cut_text or cut_blocks:
        raise InputError(f"{path}: is cut short; copy or export it again")
