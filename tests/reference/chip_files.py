"""Made-up genotypes, and writers of every format. Calls are (animals, markers), with -1 for missing."""

import gzip
from dataclasses import dataclass, replace

import bed_reader
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq


@dataclass
class Chip:
    calls: np.ndarray
    ids: list
    names: list
    chromosomes: list
    alleles: list  # two letters a marker, the counted one first

    @classmethod
    def of(cls, calls):
        animals, markers = calls.shape
        ids, names = [f"0{k}a" for k in range(animals)], [f"snp_{k}" for k in range(markers)]
        chromosomes = [str(1 + 5 * k // markers) for k in range(markers)]
        return cls(calls, ids, names, chromosomes, [("AG", "AC", "CT")[k % 3] for k in range(markers)])

    def of_animals(self, rows):
        return replace(self, calls=self.calls[list(rows)], ids=[self.ids[row] for row in rows])

    def of_markers(self, columns):
        lists = ([values[k] for k in columns] for values in (self.names, self.chromosomes, self.alleles))
        return Chip(self.calls[:, list(columns)], self.ids, *lists)

    def reversed_at(self, columns, renamed=True):
        """Counting the other allele."""
        calls = self.calls.copy()
        calls[:, columns] = np.where(calls[:, columns] < 0, -1, 2 - calls[:, columns])
        alleles = [pair[::-1] if renamed and k in columns else pair for k, pair in enumerate(self.alleles)]
        return replace(self, calls=calls, alleles=alleles)


def random_calls(seed, animals, markers, missing=0.1):
    random = np.random.default_rng(seed)
    return np.where(random.random((animals, markers)) < missing, -1, random.integers(0, 3, (animals, markers)))


def dropped_calls(seed, parents, markers):
    """Unlinked markers through a pedigree."""
    random = np.random.default_rng(seed)
    frequency, calls = random.uniform(0.1, 0.9, markers), np.zeros((len(parents), markers), int)
    for animal, own in enumerate(parents):
        for parent in own:
            calls[animal] += random.random(markers) < (calls[parent] / 2 if parent >= 0 else frequency)
    return calls


def _text(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


def _rows(chip, codes):
    """`codes` are for 0, 1, 2 and missing."""
    return zip(chip.ids, np.array(codes)[chip.calls].tolist(), strict=True)


def bed(path, chip):
    path = path.with_suffix(".bed")
    first, second = zip(*chip.alleles, strict=True)
    properties = {"iid": chip.ids, "sid": chip.names, "chromosome": chip.chromosomes, "allele_1": first}
    properties |= {"allele_2": second, "bp_position": [100 * int(name[4:]) for name in chip.names]}
    bed_reader.to_bed(path, np.where(chip.calls < 0, -127, chip.calls).astype(np.int8), properties, num_threads=1)
    return path


def bed_by_animal(path, chip):
    path, rows = bed(path, chip), np.array([3, 2, 0, 1])[chip.calls].tolist()
    body = [sum(code << 2 * k for k, code in enumerate(row[j : j + 4])) for row in rows for j in range(0, len(row), 4)]
    path.write_bytes(bytes([0x6C, 0x1B, 0, *body]))
    return path


def raw(path, chip):
    header = " ".join(f"{name}_{pair[0]}" for name, pair in zip(chip.names, chip.alleles, strict=True))
    rows = (f"0 {animal} 0 0 2 -9 {' '.join(row)}" for animal, row in _rows(chip, ["0", "1", "2", "NA"]))
    return _text(path, [f"FID IID PAT MAT SEX PHENOTYPE {header}", *rows])


def vcf(path, chip):
    lines = ["##fileformat=VCFv4.2", '##FORMAT=<ID=GT,Number=1,Type=String,Description="">']
    lines += [f"##contig=<ID={name}>" for name in dict.fromkeys(chip.chromosomes)]
    lines.append("\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT", *chip.ids]))
    for k, calls in enumerate(np.array(["0/0", "1|0", "1/1", "./."])[chip.calls].T):
        place = [chip.chromosomes[k], str(k + 1), chip.names[k], chip.alleles[k][1], chip.alleles[k][0]]
        lines.append("\t".join([*place, ".", ".", ".", "GT", *calls]))
    return _text(path, lines)


def bcf(path, chip):
    import cyvcf2

    source = cyvcf2.VCF(str(vcf(path.with_suffix(".vcf"), chip)))
    writer = cyvcf2.Writer(str(path), source, mode="wb")
    for variant in source:
        writer.write_record(variant)
    writer.close()
    return path


def blupf90(path, chip):
    return _text(path, (f"{animal:<12} {''.join(row)}" for animal, row in _rows(chip, list("0125"))))


def fimpute(path, chip):
    rows = (f"{animal}\t1\t{''.join(row)}" for animal, row in _rows(chip, list("0427")))
    return _text(path, ["ID\tChip\tCall...", *rows])


def final_report(path, chip, strand="AB"):
    """With AB alleles, the rows run by animal; else they are shuffled."""
    lines = []
    for number, (animal, row) in enumerate(zip(chip.ids, chip.calls, strict=True)):
        for name, pair, call in zip(chip.names, chip.alleles, row, strict=True):
            a, b = "AB" if strand == "AB" else pair
            first, second = (b + b, a + b, a + a, "--")[call]
            lines.append(f"{first}\t{name}\t{animal}\t77_R{number}\t{second}")
    counts = [f"Num SNPs\t{len(chip.names)}", f"Num Samples\t{len(chip.ids)}"]
    header = f"Allele1 - {strand}\tSNP Name\tSample Name\tSample ID\tAllele2 - {strand}"
    rows = lines if strand == "AB" else np.random.default_rng(0).permutation(lines)
    return _text(path, ["[Header]", *counts, "[Data]", header, *rows])


def table(path, chip):
    rows = (",".join([animal, *row]) for animal, row in _rows(chip, ["0", "1", "2", ""]))
    return _text(path, [",".join(["animal", *chip.names]), *rows])


def saved_table(path, chip):
    """With quotes, semicolons, decimal commas, row numbers, a byte-order mark and CRLF, and then packed."""
    rows = _rows(chip, ["0,0", "1,00e+00", "2,0", "NA"])
    lines = [";".join(f'"{name}"' for name in ["", "Animal", *chip.names])]
    lines += [";".join([f'"{k}"', f'"{animal}"', *row]) for k, (animal, row) in enumerate(rows)]
    path.write_bytes(gzip.compress("\r\n".join(lines).encode("utf-8-sig")))
    return path


def parquet(path, chip):
    columns = {name: pa.array(calls, mask=calls < 0) for name, calls in zip(chip.names, chip.calls.T, strict=True)}
    pq.write_table(pa.table(columns | {"animal": chip.ids}), path)
    return path


WRITERS = (bed, bed_by_animal, raw, vcf, bcf, blupf90, fimpute, final_report, table, saved_table, parquet)
