import pyarrow.parquet as pq
import pytest

from rrtdm_cli.model.parameter_file.loading import load_config
from tests.exchange.test_blupf90 import renumf90_file

DEFAULTS = {"polygenic": 0.05, "level": "tuned", "frequencies": "observed", "minor_frequency": 0.05, "conflicts": 0.01}


def imported(rrtdm, folder, options="", status=0):
    """Animal 7 has genotypes, but no record and no progeny."""
    (folder / "snps").write_text("3 0121\n5 1111\n7 2101\n")
    parameters = renumf90_file(folder, animal="SNP_FILE\nsnps\nPED_DEPTH\n2\n", end=options)
    return rrtdm("import-blupf90", parameters, folder / "ours", status=status).stderr


def used_animals(rrtdm, folder):
    rrtdm("run", folder / "ours/evaluation.yaml", "--until", "genotypes")
    table = pq.read_table(folder / "ours/results/genotypes/animals.parquet")
    return table["animal"].filter(table["used"]).to_pylist()


def test_the_genotyped_stay_in_a_pruned_pedigree(rrtdm, tmp_path):
    imported(rrtdm, tmp_path)
    assert used_animals(rrtdm, tmp_path) == ["3", "5", "7"]
    assert "6" in pq.read_table(tmp_path / "ours/pedigree.parquet")["animal"].to_pylist()


@pytest.mark.parametrize(
    ("options", "keys"),
    [
        ("saveG;TauOmega 1.0 1.0", {}),
        ("AlphaBeta 0.8 0.2;tunedG 0;minfreq 0.02", {"polygenic": 0.2, "level": "none", "minor_frequency": 0.02}),
        ("whichfreq 1;exclusion_threshold 2", {"frequencies": "0.5", "conflicts": 0.02}),
        ("verify_parentage 0;callrateAnim 0.5", {"conflicts": 1, "animal_call_rate": 0.5}),
        ("no_quality_control", {"conflicts": 1, "minor_frequency": 0, "marker_call_rate": 0}),
        ("map_file map", {"map": "../map"}),
    ],
)
def test_options_become_keys(rrtdm, tmp_path, options, keys):
    imported(rrtdm, tmp_path, "".join(f"OPTION {option}\n" for option in options.split(";")))
    found = load_config(tmp_path / "ours/evaluation.yaml").genotypes.model_dump()
    assert (DEFAULTS | keys).items() <= (found | found["keep"]).items()


def test_other_options_are_refused_by_name(rrtdm, tmp_path):
    options = ["AlphaBeta 0.9 0.05", "TauOmega 1 0.7", "tunedG 4", "whichfreq 0", "minfreq x", "hwe", "apy", "sex_chr"]
    said = imported(rrtdm, tmp_path, "".join(f"OPTION {option}\n" for option in options), status=2)
    assert "8 problems" in said and all(f"`{option}` cannot be carried over" in said for option in options)
    assert "whichfreqScale" in imported(rrtdm, tmp_path, "OPTION whichfreq 1\nOPTION tunedG 0\n", status=2)


@pytest.mark.parametrize(("rest", "animals"), [("", ["3", "1"]), (" 0 0 0 0 0 0 {}", ["1", "x"])])
def test_renumbered_animals_are_found_through_the_cross_reference(rrtdm, tmp_path, rest, animals):
    (tmp_path / "dat").write_text("1 1 20\n2 1 25\n3 1 22\n")
    (tmp_path / "ped").write_text("".join(f"{k} 0 0{rest.format(name)}\n" for k, name in enumerate("xy1", 1)))
    (tmp_path / "snps").write_text("1 0121\nx 2101\n")
    (path := tmp_path / "renf90.par").write_text(
        "DATAFILE\ndat\nNUMBER_OF_TRAITS\n1\nNUMBER_OF_EFFECTS\n2\nOBSERVATION(S)\n3\nEFFECTS:\n2 1 cross\n1 3 cross\n"
        "RANDOM_RESIDUAL VALUES\n1\nRANDOM_GROUP\n2\nRANDOM_TYPE\nadd_animal\nFILE\nped\n(CO)VARIANCES\n1\n"
        "OPTION SNP_file snps\n"
    )
    assert "snps_XrefID: no such file" in rrtdm("import-blupf90", path, tmp_path / "ours", status=2).stderr
    (tmp_path / "snps_XrefID").write_text("1 x\n3 1\n")
    assert "has another ID there" in rrtdm("import-blupf90", path, tmp_path / "ours", status=2).stderr
    (tmp_path / "snps_XrefID").write_text("3 1\n1 x\n")
    assert "inbreeding is left out" in rrtdm("import-blupf90", path, tmp_path / "ours").stderr
    assert used_animals(rrtdm, tmp_path) == animals
