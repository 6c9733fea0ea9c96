import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrtdm_cli.errors import InputError
from rrtdm_cli.reader import text
from rrtdm_cli.reader.genotypes import call_rows, text_lines
from rrtdm_cli.reader.genotypes.formats import reader_of
from rrtdm_cli.reader.genotypes.marker_maps import read_map
from tests.reference import chip_files as files
from tests.reference.chip_files import Chip, random_calls

QUICK = settings(max_examples=12, deadline=None, derandomize=True, database=None)


def read(path):
    """The file, and its calls."""
    chip = reader_of(path)(path, path.with_name("scratch"))
    rows, sample = chip.calls.take(np.arange(len(chip.markers))), np.arange(len(chip.ids))
    return chip, np.array([2, -1, 1, 0])[rows[:, sample // 4] >> 2 * (sample % 4) & 3].T


@pytest.mark.parametrize("write", files.WRITERS)
@QUICK
@given(seed=st.integers(0, 10**6), animals=st.integers(1, 23), markers=st.integers(2, 40))
def test_every_format_gives_its_calls(tmp_path_factory, write, seed, animals, markers):
    given = Chip.of(random_calls(seed, animals, markers))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(call_rows, "STRIP_BYTES", 40)
        patch.setattr(text_lines, "BLOCK_BYTES", 150)
        chip, calls = read(write(tmp_path_factory.mktemp("chip") / "calls", given))
    np.testing.assert_array_equal(calls, given.calls)
    assert (chip.other_ids or chip.ids).to_pylist() == given.ids
    assert chip.markers["marker"].to_pylist() == (given.names if chip.named else [str(k + 1) for k in range(markers)])
    if write in (files.bed, files.raw, files.vcf, files.bcf):
        assert chip.markers["allele"].to_pylist() == [pair[0] for pair in given.alleles]


@pytest.mark.parametrize("write", [files.bed, files.raw, files.vcf, files.bcf, files.blupf90, files.final_report])
@QUICK
@given(share=st.floats(0, 0.999))
def test_a_cut_file_is_refused_or_gives_only_right_calls(tmp_path_factory, write, share):
    given = Chip.of(random_calls(0, 6, 9))
    path = write(tmp_path_factory.mktemp("chip") / "calls", given)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    try:
        calls = read(path)[1]
    except InputError as error:
        assert path.name in str(error)
    else:
        np.testing.assert_array_equal(calls, given.calls[: len(calls), : calls.shape[1]])


def test_a_final_report_of_bases_in_any_order(tmp_path):
    given = Chip.of(random_calls(1, 30, 7))
    chip, calls = read(files.final_report(tmp_path / "calls", given, "Top"))
    rows, columns = map(given.ids.index, chip.other_ids.to_pylist()), chip.markers["marker"].to_pylist()
    expected = given.of_animals(list(rows)).of_markers([given.names.index(name) for name in columns])
    np.testing.assert_array_equal(calls, expected.calls)
    assert [row["allele"] + row["other_allele"] for row in chip.markers.to_pylist()] == expected.alleles


@pytest.mark.parametrize("write", [files.table, files.raw, files.parquet])
def test_tables_pass_the_limits_of_other_tables(tmp_path, monkeypatch, write):
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 1000)
    given = Chip.of(random_calls(2, 3, 2100))
    np.testing.assert_array_equal(read(write(tmp_path / "calls", given))[1], given.calls)


@pytest.mark.parametrize(
    ("write", "old", "new", "said"),
    [
        (files.blupf90, "2101", "2131", "line 2: 01a has the code '3' at marker 3"),
        (files.blupf90, "0120", "0x20", "line 1: 00a has the code 'x' at marker 2"),
        (files.blupf90, "0120", "x120", "line 1: 00a has the code 'x' at marker 1"),
        (files.blupf90, "2101", "21", "line 2: 01a has 2 calls"),
        (files.fimpute, "2404", "24-4", "line 3: 01a has the code '-'"),
        (files.table, "2,1,0,1", "2,1,0.7,1", "line 3: 01a has '0.7' for marker snp_2"),
        (files.table, "2,1,0,1", "2,-1,0,1", "has '-1' for marker snp_1"),
        (files.table, "2,1,0,1", "2,1", "line 3: has 3 cells"),
        (files.table, "01a", "2.76E+14", "a spreadsheet has turned into a number"),
        (files.table, "01a", "", "line 3: has no animal"),
        (files.table, "snp_2", "snp_1", "both named snp_1"),
        (files.table, "animal", "cow", "starts no known file of genotypes"),
        (files.raw, "snp_1_A", "snp_0_HET", "counts no allele"),
        (files.vcf, "1/1", "1/2", "01a has the call 1/2 at marker snp_0"),
        (files.vcf, "1/1", "1/x", "unknown code"),
        (files.vcf, "\t1/1\n", "\n", "cut short"),
        (files.vcf, "01a", "00a", "named twice"),
        (files.final_report, "A\tsnp_1\t01a", "Q\tsnp_1\t01a", "line 11: `Allele1 - AB` of snp_1 is 'Q'"),
        (files.final_report, "A\tsnp_1\t01a\t77_R1\tB\n", "", "77_R1 has no row for snp_1"),
        (files.final_report, "01a\t77_R1", "00a\t77_R0", "line 10: 77_R0 has a second, unlike call for snp_0"),
        (files.final_report, "Allele1 - AB", "X", "needs the columns"),
    ],
)
def test_a_fault_is_named(tmp_path, write, old, new, said):
    path = write(tmp_path / "calls", Chip.of(np.array([[0, 1, 2, 0], [2, 1, 0, 1], [1, 1, 2, 2]])))
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match="calls") as error:
        read(path)
    assert said in str(error.value)


@pytest.mark.parametrize(
    ("suffix", "said"), [(".bim", "cut short or from another export"), (".fam", "more than the 6 lines of calls.fam")]
)
def test_plinks_lists_must_fit_its_calls(tmp_path, suffix, said):
    path = files.bed(tmp_path / "calls", Chip.of(random_calls(0, 7, 20)))
    listing = path.with_suffix(suffix)
    listing.write_text(listing.read_text().partition("\n")[2])
    with pytest.raises(InputError, match=said):
        read(path)
    with pytest.raises(InputError, match=r"name calls\.bed"):
        read(listing)
    listing.unlink()
    with pytest.raises(InputError, match="no such file"):
        read(path)


def test_a_report_that_ends_between_samples_warns(tmp_path, caplog):
    path = files.final_report(tmp_path / "calls", Chip.of(random_calls(0, 3, 4)))
    path.write_text("".join(path.read_text().splitlines(True)[:-4]))
    read(path)
    assert "2 of the 3 samples" in caplog.text


def test_a_numbered_map_is_put_in_the_order_of_the_calls(tmp_path):
    (tmp_path / "map").write_text("2 30 5\n1 1 10\n")
    assert read_map(tmp_path / "map")["chromosome"].to_pylist() == ["1", "30"]


def test_vcf_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cyvcf2", None)
    with pytest.raises(InputError, match=r"rrtdm\[vcf\]"):
        read(files.vcf(tmp_path / "calls", Chip.of(random_calls(0, 2, 2))))


@pytest.mark.parametrize(
    ("name", "lines"),
    [
        ("map", "POS SNP_ID CHR\n10 a1 1\n1e+05 b2 X\n"),
        ("map", "a1 1 10\nb2 X 100000\n"),
        ("chip.map", "1\ta1\t0\t10\nX\tb2\t0\t100000\n"),
        ("info", "SNPID Chr BPPos chip_1\nb2 X 100000 2\nc3 2 5 0\na1 1 10 1\n"),
    ],
)
def test_maps(tmp_path, name, lines):
    (tmp_path / name).write_text(lines)
    assert [tuple(row.values())[:3] for row in read_map(tmp_path / name).to_pylist()] == [
        ("a1", "1", 10),
        ("b2", "X", 100000),
    ]
