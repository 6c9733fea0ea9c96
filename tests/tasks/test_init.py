import pyarrow.csv
import pyarrow.parquet as pq

from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.model.schema.genotypes import GenotypeSource


def test_the_plain_file_has_sound_matrices_and_is_not_overwritten(tmp_path, rrtdm):
    file = tmp_path / "new/evaluation.yaml"
    assert "placeholders" in rrtdm("init", file).stderr
    rrtdm("params", file)
    assert "exists" in rrtdm("init", file, status=2).stderr


def test_it_runs_on_the_columns_that_it_recognised(evaluated, tmp_path, rrtdm):
    theirs = {"animal": "Cow ID", "herd": "FARM", "test_date": "ctrl_date", "milk": "Milk_kg"}
    records, file = tmp_path / "tests, #1: all.csv", tmp_path / "new/evaluation.yaml"
    pyarrow.csv.write_csv(pq.read_table(evaluated.parent / "records.parquet").rename_columns(theirs), records)
    rrtdm("init", file, "--records", records, "--pedigree", evaluated.parent / "pedigree.parquet")
    assert load_config(file).records.columns.keys() == theirs.keys()
    rrtdm("run", file)
    assert (file.parent / "results/export/milk/ebv.csv").exists()


def test_it_says_what_it_did_not_recognise(tmp_path, rrtdm):
    (tmp_path / "r.csv").write_text("cow;herd;parity;calved;when;milk\nA;1;1;2020-01-01;2020-02-01;30\n")
    said = rrtdm("init", tmp_path / "e.yaml", "--records", tmp_path / "r.csv").stderr
    assert "no column was recognised as test_date;" in said
    assert "# Still to be named: test_date." in (tmp_path / "e.yaml").read_text()


def test_with_genotypes(tmp_path, rrtdm):
    (tmp_path / "calls, 1.txt").write_text("A 0125\n")
    (tmp_path / "r.csv").write_text("cow,milk\nA,1\n")
    file = tmp_path / "new/e.yaml"
    assert "no known file of genotypes" in rrtdm("init", file, "--genotypes", tmp_path / "r.csv", status=2).stderr
    rrtdm("init", file, "--genotypes", tmp_path / "calls, 1.txt")
    assert load_config(file).genotypes == GenotypeSource(file=["../calls, 1.txt"])
