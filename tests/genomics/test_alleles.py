import pyarrow as pa
import pytest

from rrtdm_cli.genomics.checks.alleles import match_markers


def markers(pair):
    allele, other = ([None if letter == "0" else letter, "A"] for letter in pair)
    return pa.table({"marker": ["m", "n"], "allele": allele, "other_allele": [other[0], "G"]})


@pytest.mark.parametrize(
    ("ours", "theirs", "found"),
    [
        ("AG", "AG", "AG"),
        ("AG", "GA", "AG swapped"),
        ("AG", "TC", "AG other_strand"),
        ("AG", "CT", "AG swapped other_strand"),
        ("AT", "TA", "AT swapped ambiguous"),
        ("AG", "0A", "AG swapped"),
        ("AG", "G0", "AG swapped"),
        ("AT", "0A", "AT swapped ambiguous"),
        ("0C", "CT", "TC swapped"),
        ("0C", "0T", "TC swapped ambiguous"),
        ("G0", "A0", "GA swapped ambiguous"),
        ("AG", "AC", None),
        ("AG", "00", None),
    ],
)
def test_alleles_are_matched_by_name(ours, theirs, found):
    match = match_markers(markers(ours), markers(theirs))
    row = match.reference.to_pylist()[0]
    words = [name for name in ("swapped", "other_strand", "ambiguous") if getattr(match, name)[0]]
    assert (" ".join([row["allele"] + row["other_allele"], *words]) if match.row[0] == 0 else None) == found
