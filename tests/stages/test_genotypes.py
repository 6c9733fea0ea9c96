from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import yaml

from rrtdm_cli.genomics.checks import call_counts
from rrtdm_cli.genomics.packed_calls import Genotypes, pack, unpack
from rrtdm_cli.storage.arrays import load_arrays
from tests.reference import chip_files as files
from tests.reference.ancestry import tabular_relationships

# Four sires, 16 dams, and 60 calves, of which the last ten have no dam.
PARENTS = np.array([[-1, -1]] * 20 + [[k % 4, 4 + k // 3 % 16 if k < 50 else -1] for k in range(60)])
MARKERS = 400


@pytest.fixture
def chip():
    return files.Chip.of(files.dropped_calls(0, PARENTS, MARKERS))


@dataclass
class Result:
    folder: Path
    said: str

    @property
    def warnings(self):
        return [line for line in self.said.splitlines() if line.lower().startswith("warning")]

    @property
    def stored(self):
        return load_arrays(self.folder / "genotypes/numbers", Genotypes)

    @property
    def calls(self):
        stored = self.stored
        return unpack(stored.calls)[: len(stored.animal), : len(stored.marker)]

    def rows(self, name):
        return pq.read_table(self.folder / f"genotypes/{name}.parquet").to_pylist()

    def unused(self, what):
        return {row[what]: row["reason"] for row in self.rows(f"{what}s") if not row["used"]}


@pytest.fixture
def run(rrtdm, tmp_path):
    """A chip is written as a .bed, and a path is taken as it is."""

    def run(*chips, status=0, flags=(), **keys):
        ids = [*(f"0{k}a" for k in range(len(PARENTS))), "0"]
        lines = [f"{ids[k]},{ids[s]},{ids[d]},{2010 if k < 20 else 2015}\n" for k, (s, d) in enumerate(PARENTS)]
        (tmp_path / "pedigree.csv").write_text("animal,sire,dam,birth_year\n" + "".join(reversed(lines)))
        paths = [one if isinstance(one, Path) else files.bed(tmp_path / f"chip{k}", one) for k, one in enumerate(chips)]
        keys = {"pedigree": {"file": "pedigree.csv"}, "genotypes": {"file": [path.name for path in paths], **keys}}
        (file := tmp_path / "evaluation.yaml").write_text(yaml.safe_dump(keys))
        return Result(tmp_path / "results", rrtdm("run", file, "--until", "genotypes", *flags, status=status).stderr)

    return run


@pytest.mark.parametrize("write", files.WRITERS)
def test_a_clean_file_is_stored_without_a_warning(run, chip, tmp_path, write):
    chip.calls[::30, ::13] = -1
    result = run(write(tmp_path / "calls", chip), keep={"minor_frequency": 0})
    assert not result.warnings and not result.unused("animal") and not result.rows("conflicts")
    stored = result.stored
    calls = chip.calls[:, stored.marker]
    assert len(stored.marker) > 0.99 * MARKERS
    np.testing.assert_array_equal(stored.calls, pack((calls % 4).astype(np.uint8)))
    np.testing.assert_allclose(stored.frequency, np.mean(calls, axis=0, where=calls >= 0) / 2)
    np.testing.assert_array_equal(stored.counts, (calls[:, :, None] == [0, 1, 2, -1]).sum(axis=0))
    assert (
        pq.read_table(result.folder / "peddys/pedigree.parquet")["animal"].take(stored.animal).to_pylist() == chip.ids
    )
    assert {part.dtype for part in (stored.animal, stored.marker, stored.chromosome, stored.counts)} == {np.dtype("i4")}
    assert not list(result.folder.glob("genotypes/tmp*"))


def test_the_checks_and_their_order(run, chip):
    chip.chromosomes[:45] = ["X"] * 41 + ["30", "0", "chr29", "MT"]
    chip.calls[70, :42] = -1  # not on autosomes, so no fault
    chip.calls[71, 100:140] = -1
    chip.ids[72] = "stranger"
    chip.calls[:, 50:52], chip.calls[71:73, 50], chip.calls[79, 51] = 0, 1, 1  # 50 varies only in unused animals
    chip.calls[20:28, 52] = -1
    chip.calls[[*range(20, 27), 71, 72], 53] = -1  # too many only with the unused animals
    result = run(chip)
    assert result.unused("animal") == {"071a": "low call rate", "stranger": "not in the pedigree"}
    unused = {f"snp_{k}": "not on an autosome" for k in (*range(42), 44)}
    unused |= {"snp_50": "does not vary", "snp_51": "low minor frequency", "snp_52": "low call rate"}
    assert {name: why for name, why in result.unused("marker").items() if int(name[4:]) < 60} == unused
    assert len(result.warnings) == 2 and "071a" in result.warnings[0] and "stranger" in result.warnings[1]
    stored = result.stored
    assert (stored.marker[[0, -1]].tolist(), stored.chromosome[[0, -1]].tolist()) == ([42, 43], [0, 29])
    np.testing.assert_array_equal(result.calls, np.delete(chip.calls, [71, 72], axis=0)[:, stored.marker] % 4)


def test_files_are_matched_by_name_and_allele(run, chip, tmp_path):
    whole = run(chip).calls.copy()
    second = chip.of_animals(range(41, 70)).reversed_at(range(0, MARKERS, 3)).of_markers(range(MARKERS)[::-1])
    third = files.raw(tmp_path / "third", chip.of_animals(range(70, 80)).reversed_at(range(50)))
    result = run(chip.of_animals(range(41)), second, third)
    assert not result.warnings
    np.testing.assert_array_equal(result.calls, whole)


def test_the_other_strand_is_turned_where_it_shows(run, chip):
    balanced = int(np.abs(chip.calls.mean(axis=0) - 1).argmin())
    chip.alleles[balanced] = "AT"
    second = chip.of_animals(range(75, 80))
    second.alleles = [pair.translate(str.maketrans("ACGT", "TGCA")) for pair in chip.alleles]
    result = run(chip.of_animals(range(75)), second)
    assert f"does not show its strand at 1 marker, such as snp_{balanced}" in result.said
    assert "other strand than" in result.said and "399 markers" in result.said
    chip.calls[75:, balanced] = -1
    np.testing.assert_array_equal(result.calls, chip.calls[:, result.stored.marker] % 4)


def test_a_hidden_change_of_strand_shows_in_the_frequency(run, chip):
    rare = int(np.abs(chip.calls.mean(axis=0) - 0.2).argmin())
    chip.alleles[rare] = "CG"
    result = run(chip.of_animals(range(50)), chip.of_animals(range(50, 80)).reversed_at([rare], renamed=False))
    assert f"swapped alleles or strands, at 1 marker, such as snp_{rare}" in result.warnings[0]
    assert result.unused("marker")[f"snp_{rare}"] == "low call rate"


def test_files_that_do_not_go_together(run, chip, tmp_path):
    first, second = chip.of_animals(range(70)), chip.of_animals(range(70, 80))
    assert "lacks 100 markers, such as snp_300" in run(first, second.of_markers(range(300)), status=2).said
    assert "alleles are swapped" in run(first, second.reversed_at(range(MARKERS), renamed=False), status=2).said
    assert "other alleles" in run(first, replace(second, alleles=["CG"] * MARKERS), status=2).said
    assert "writes alleles as A and B" in run(first, files.final_report(tmp_path / "ab", second), status=2).said
    digits = [files.blupf90(tmp_path / "long", first), files.blupf90(tmp_path / "short", second.of_markers(range(399)))]
    assert "have no names to match" in run(*digits, status=2).said
    assert "only one names its alleles" in run(first, files.table(tmp_path / "table", second)).warnings[0]
    result = run(first.of_markers(range(1, MARKERS)), second.of_markers(range(MARKERS - 2)))
    assert "is without 2 markers" in result.said and result.unused("marker")["snp_0"] == "not in the first file"


def test_ids_that_lost_their_leading_zeros(run, chip):
    chip.ids[30] = "30a"
    assert "1 would match without leading zeros (30a and 030a)" in run(chip).warnings[0]
    said = run(replace(chip, ids=[name.lstrip("0") for name in chip.ids]), status=2).said
    assert "no animal is left" in said and "80 would match without leading zeros" in said


def test_an_animal_given_twice(run, chip):
    again = replace(chip.of_animals([30, 31, 40]), ids=["030a", "032a", "033a"])
    chip.calls[30, :5] = again.calls[2, :100] = -1
    result = run(chip, again)
    assert result.unused("animal") == {"032a": "repeated with unlike calls"} and len(result.rows("animals")) == 80
    assert "unlike calls" in result.warnings[0] and "032a" in result.warnings[0] and "2 animals" in result.warnings[1]
    np.testing.assert_array_equal(result.calls[30], again.calls[0, result.stored.marker])


def test_identical_twins_are_fine(run, chip):
    assert (PARENTS[20] == PARENTS[68]).all()
    chip.calls[68] = chip.calls[20]
    result = run(chip)
    assert not result.warnings and not result.unused("animal")


def test_swapped_samples_show_their_likely_parents(run, chip):
    chip.calls[[20, 25]] = chip.calls[[25, 20]]
    result = run(chip)
    assert result.unused("animal") == dict.fromkeys(["020a", "025a"], "conflicts with a parent")
    found = {(row["animal"], row["parent"]): row["likely_parent"] for row in result.rows("conflicts")}
    assert found == {("020a", "00a"): "01a", ("020a", "04a"): "05a", ("025a", "01a"): "00a", ("025a", "05a"): "04a"}
    assert result.rows("conflicts")[0]["share"] == np.mean(abs(chip.calls[20] - chip.calls[0]) == 2)
    assert len(result.warnings) == 1 and "the likely parent is 01a" in result.warnings[0]
    assert not run(chip, keep={"conflicts": 1}).unused("animal")


def test_a_parent_that_fits_none_of_its_progeny_is_blamed(run, chip):
    chip.calls[2] = chip.calls[2, ::-1]
    result = run(chip)
    assert result.unused("animal") == {"02a": "conflicts with its progeny"}
    assert [row["likely_parent"] for row in result.rows("conflicts")] == [None] * 15


def test_relationships_and_shuffled_ids(run, chip):
    result = run(chip)
    stored, pairs = result.stored, result.rows("relationships")
    z = chip.calls[:, stored.marker] - 2 * stored.frequency
    genomic = z @ z.T / np.sum(2 * stored.frequency * (1 - stored.frequency))
    first, second = ([chip.ids.index(row[name]) for row in pairs] for name in ("animal", "other_animal"))
    for name, matrix in (("genomic", genomic), ("pedigree", tabular_relationships(PARENTS))):
        np.testing.assert_allclose([row[name] for row in pairs], matrix[first, second], atol=1e-6)
    chip.calls = np.random.default_rng(0).permutation(chip.calls)
    assert "hardly correlate" in run(chip, keep={"conflicts": 1}).warnings[0]
    assert "IDs are shuffled" in run(chip).warnings[0]


def test_frequencies(run, chip, tmp_path):
    result = run(chip, frequencies=0.4)
    used, observed = result.stored.marker.copy(), chip.calls.mean(axis=0) / 2
    assert set(result.stored.frequency) == {0.4}
    given = 0.1 + 0.8 * observed
    lines = [f"snp_{k},{chip.alleles[k][k % 2]},{abs(k % 2 - p)}" for k, p in enumerate(given)]

    def with_table(lines, status=0):
        (tmp_path / "p.csv").write_text("\n".join(["marker,allele,frequency", *lines]))
        return run(chip, frequencies="p.csv", status=status)

    result = with_table(lines[::-1])
    assert not result.warnings
    np.testing.assert_allclose(result.stored.frequency, given[used])
    assert "lacks 1 used marker, such as snp_0" in with_table(lines[1:], 2).said
    assert "line 2: snp_0 has no allele T" in with_table(["snp_0,T,0.5", *lines[1:]], 2).said
    assert "from 0 to 1" in with_table(["snp_0,A,50", *lines[1:]], 2).said
    assert "another frequency" in with_table(["snp_0,A,0.01", *lines], 2).said
    assert "which allele" in with_table([f"snp_{k},{chip.alleles[k][1]},{p}" for k, p in enumerate(observed)]).said
    assert "between 0 and 1" in run(chip, frequencies=1, status=2).said


def test_a_map_names_and_places_digits(run, chip, tmp_path):
    lines = ["SNP_ID CHR POS", *(f"snp_{k} {'X' if k == 7 else 1} {MARKERS - k}" for k in range(MARKERS))]
    (tmp_path / "map").write_text("\n".join(lines))
    for write in (files.blupf90, files.table):
        result = run(write(tmp_path / "calls", chip), map="map")
        assert result.unused("marker")["snp_7"] == "not on an autosome" and (np.diff(result.stored.marker) < 0).all()
    (tmp_path / "map").write_text("\n".join(lines[:-1]))
    assert "has 399 markers" in run(files.blupf90(tmp_path / "calls", chip), map="map", status=2).said


def test_nothing_left(run, chip):
    assert "no marker is left" in run(replace(chip, calls=0 * chip.calls), status=2).said
    assert "autosome" in run(replace(chip, chromosomes=["X"] * MARKERS), status=2).said


def test_what_makes_it_stale(run, chip, tmp_path):
    path = files.bed(tmp_path / "calls", chip).with_suffix(".*")
    assert "genotypes: started" in run(path).said
    assert "genotypes: started" not in run(path, polygenic=0.5, level="none").said
    for suffix in (".bim", ".fam"):
        path.with_suffix(suffix).write_text(path.with_suffix(suffix).read_text() + "\n")
        assert "genotypes: started" in run(path).said


def test_threads_change_nothing(run, chip, monkeypatch):
    monkeypatch.setattr(call_counts, "SLAB_CALLS", 1)
    chip.calls[[20, 25]] = chip.calls[[25, 20]]
    outputs = []
    for count in (1, 3):
        folder = run(chip, flags=["--threads", count, "--force"]).folder / "genotypes"
        outputs.append([path.read_bytes() for path in sorted(folder.rglob("*.*")) if path.suffix != ".json"])
    assert outputs[0] == outputs[1]
