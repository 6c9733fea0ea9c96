"""Interbull's files, read back by the columns of its specification."""

import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from rrtdm_cli.errors import InputError
from rrtdm_cli.exchange.fixed_width import Field, fixed_lines
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.publication import genetic_deviations
from tests.reference import results

KEYS = "breed: HOL, country: DEU, date: 2024-12-01, base: H20CB15"
TRAITS = "traits: {mil: {model: milk}, per: {model: milk, value: milk_persistency, merit: T-, heritability: 0.2}}"
ID = r"[A-Z]{6}[MF][A-Z0-9]{12}"
SHAPES = {
    "200": (139, rf"200 {ID} ({ID}|U{{19}}) ({ID}|U{{19}}) \d{{8}} \d\d \d{{8}} .{{30}} {ID} DEU"),
    "300": (85, rf"300 HOL DEU \w{{3}} {ID} 00 [YN] 00([ \d]{{7}}\d){{3}} [ \d]\d\.\d{{4}}[ \d-]{{6}}\.\d{{3}}"),
    "301": (46, r"301 HOL DEU \w{3} 20241201 0\.\d{6} H20CB15 (B\+|T-) Y"),
    "302": (57, rf"302 HOL DEU \w{{3}} {ID} 20\d\d [ \d]{{4}}\d [ \d-]{{5}}\.\d{{4}}"),
    "303": (90, rf"303 HOL DEU \w{{3}} {ID} \d{{4}} 00 [ \d]{{7}} [ \d-]{{5}}\.\d{{3}}( [ \d]{{4}}\d){{4}} 20\d\d"),
}


def export(rrtdm, file, more="", status=0):
    return rrtdm("run", file, "--set", f"export.interbull={{{KEYS}, {TRAITS}{more}}}", status=status).stderr


def lines(file, kind, trait=None):
    found = (file.parent / f"results/export/interbull/file{kind}").read_text(encoding="utf-8").splitlines()
    return [line for line in found if trait in (None, line[12:15])]


@pytest.fixture(scope="module")
def sent(rrtdm, tmp_path_factory):
    file = tmp_path_factory.mktemp("interbull") / "evaluation.yaml"
    rrtdm("simulate", "--cows", 1500, file.parent)
    export(rrtdm, file)
    return file


@pytest.mark.parametrize("kind", SHAPES)
def test_every_line_keeps_to_its_columns(sent, kind):
    length, shape = SHAPES[kind]
    assert {len(line) for line in lines(sent, kind)} == {length}
    assert all(re.fullmatch(shape, line) for line in lines(sent, kind))


def test_the_proofs_are_the_published_ones(sent):
    ebv, dyd = results.table(sent, "export/milk/ebv.parquet"), results.table(sent, "dyd/milk/bulls.parquet")
    assert {line[16:35] for line in lines(sent, 300)} == {
        a for a, row in ebv.items() if a[6] == "M" and row["daughters"]
    }
    for line in lines(sent, 300, "mil"):
        row = ebv[line[16:35]]
        assert (line[39] == "Y", int(line[43:51]), int(line[51:59])) == (
            row["official"],
            row["daughters"],
            row["herds"],
        )
        assert float(line[68:75]) == pytest.approx(100 * row["milk_lactation_rel"], abs=5.1e-5)
        assert float(line[75:]) == pytest.approx(row["milk_lactation"], abs=5.1e-4)
        if line[16:35] in dyd:
            assert int(line[59:67]) == round(dyd[line[16:35]]["milk_lactation_edc"])
    for line in lines(sent, 300, "per"):
        assert float(line[75:]) == pytest.approx(ebv[line[16:35]]["milk_persistency"] / 2, abs=5.1e-4)
    assert lines(sent, 301, "per")[0][25:33] == "0.200000"


def test_a_genomic_model_sends_its_conventional_proofs(rrtdm, tmp_path):
    file, plain = tmp_path / "evaluation.yaml", tmp_path / "plain/x"
    rrtdm("simulate", "--cows", 200, "--genotyped", 120, "--markers", 200, tmp_path)
    keys = [f"export.interbull={{{KEYS}, {TRAITS}}}", "solver.tolerance=1e-12", "reliability.method=adjusted"]
    keys = [word for key in (*keys, "models.milk.base={birth_year: 2016}") for word in ("--set", key)]
    assert rrtdm("run", file, *keys).stderr.count("evaluating without the genotypes") == 1
    rrtdm("run", file, *keys, "--output", plain.with_name("results"), "--set", "models.milk.genomic=false")
    for kind in SHAPES:
        ours, theirs = (" ".join(lines(one, kind)).split() for one in (file, plain))
        assert len(ours) == len(theirs) > 0
        assert all(a == b or ("." in a and abs(float(a) - float(b)) < 0.002) for a, b in zip(ours, theirs, strict=True))
    ebv = results.table(file, "export/milk/ebv.parquet")
    assert max(abs(float(line[75:]) - ebv[line[16:35]]["milk_lactation"]) for line in lines(file, 300, "mil")) > 10
    assert not [path for path in (tmp_path / "results/export/interbull").iterdir() if path.is_dir()]


def test_the_history_is_an_evaluation_of_the_earlier_records(sent, rrtdm, tmp_path):
    rrtdm("run", sent, "--output", tmp_path / "results", "--set", "records.keep.test_date={max: 2020-12-31}")
    now, then = (results.table(file, "export/milk/ebv.parquet") for file in (sent, tmp_path / "x"))
    shift = np.mean([now[a]["milk_lactation"] - row["milk_lactation"] for a, row in then.items() if row["records"]])
    for line in lines(sent, 303, "mil"):
        assert float(line[52:61]) == pytest.approx(then[line[16:35]]["milk_lactation"] + shift, abs=2)

    records = pq.read_table(sent.parent / "results/prep/records.parquet").filter(pc.field("parity") == 1).to_pylist()
    pedigree = results.table(sent, "peddys/pedigree.parquet")
    years = {row["animal"]: row["calving_year"] for row in records}
    added = Counter((pedigree[cow]["sire"], max(year, 2021)) for cow, year in years.items() if not then[cow]["records"])
    earlier = Counter(pedigree[cow]["sire"] for cow, row in then.items() if row["records"])
    written = {line[16:35]: [int(line[44:51]), *map(int, line[62:85].split())] for line in lines(sent, 303, "mil")}
    assert written == {
        bull: [n, *(added[bull, year] for year in range(2021, 2025))] for bull, n in earlier.items() if bull
    }


def test_the_yearly_deviations_average_to_the_bulls(sent):
    dyd, cells = results.table(sent, "dyd/milk/bulls.parquet"), {}
    for line in lines(sent, 302, "mil"):
        cells.setdefault(line[16:35], []).append((float(line[47:]), int(line[41:46])))
    pairs = [
        (np.average([one[0] for one in own], weights=[one[1] for one in own]), dyd[bull]["milk_lactation"])
        for bull, own in cells.items()
        if dyd[bull]["daughters"] >= 30 and dyd[bull]["milk_lactation"] is not None
    ]
    assert len(pairs) >= 5
    assert np.sqrt(np.mean(np.square(np.diff(pairs)))) < 0.25 * np.std(pairs)


def test_files_200_and_300_are_read(sent, rrtdm, tmp_path):
    pedigree, proofs = lines(sent, 200), lines(sent, 300)
    pedigree[0] = pedigree[0][:68] + "0000" + pedigree[0][72:85] + 'Löwe, "II"'.ljust(30) + pedigree[0][115:]
    (tmp_path / "file200").write_text("\n".join(pedigree), encoding="utf-8")
    (tmp_path / "file300").write_text("\n".join(proofs))
    rows = [f"{line[16:35]},{line[75:]},{line[59:67]}" for line in lines(sent, 300, "mil")]
    (tmp_path / "proofs.csv").write_text("\n".join(["animal,mil,mil_edc", *rows]))
    entry = "traits: [mil], genetic: 500000, heritabilities: [0.4]"
    file = tmp_path / "e.yaml"
    file.write_text(
        "pedigree: {file: file200}\n"
        f"deregress: {{a: {{proofs: file300, {entry}}}, b: {{proofs: proofs.csv, {entry}}}}}"
    )
    rrtdm("run", file)
    assert results.table(file, "deregress/a/proofs.parquet") == results.table(file, "deregress/b/proofs.parquet")
    read, original = (results.table(one, "peddys/pedigree.parquet") for one in (file, sent))
    assert len(read) == len(pedigree)
    for key in ("sire", "dam", "sex", "birth_year", "inbreeding"):
        assert [row[key] for row in read.values()] == pytest.approx([original[animal][key] for animal in read])
    assert (read[pedigree[0][4:23]]["birth_date"], read[pedigree[0][4:23]]["name"]) == (None, 'Löwe, "II"')

    (tmp_path / "file300").write_text("\n".join([*proofs, proofs[0]]))
    assert "has another proof of mil" in rrtdm("run", file, status=2).stderr
    (tmp_path / "file200").write_text("\n".join([*pedigree[:2], pedigree[2][1:]]), encoding="utf-8")
    assert "line 3: is not a record 200" in rrtdm("run", file, status=2).stderr


def test_ids_are_built_or_given_and_never_cut(evaluated, rrtdm):
    def rewrite(name, change):
        pq.write_table(change(pq.read_table(evaluated.parent / name)), evaluated.parent / name)

    def national(table):
        for name in {"animal", "sire", "dam"} & set(table.column_names):
            numbers = pc.replace_substring_regex(table[name], "^HOLSIM.0*", "DE")
            table = table.set_column(table.column_names.index(name), name, numbers)
        return table

    original = pq.read_table(evaluated.parent / "pedigree.parquet")["animal"]
    rewrite("records.parquet", national)
    rewrite("pedigree.parquet", lambda table: national(table).append_column("world", original))
    only = ", files: [200, 300]"
    assert "twelve capitals or digits" in export(rrtdm, evaluated, only, status=2)
    assert not (evaluated.parent / "results/export/interbull").exists()
    export(rrtdm, evaluated, f"{only}, national_prefix: DE, columns: {{id: world}}")
    for line in lines(evaluated, 200):
        assert line[4:23] in original.to_pylist()
        assert line[116:135] == line[4:23].replace("SIM", "DEU")
    assert "does not fit the field's 10 columns" in export(
        rrtdm, evaluated, f"{only}, national_prefix: DE, decimals: 8", 2
    )


def test_numbers_are_spelled_as_fortran_does():
    values = np.array([0, -0.0004, -0.5, 0.9996, 12.3456, -99.9994, 999.9994])
    layout, names = {"x": Field(3, 7, 3)}, pa.array(list("abcdefg"))
    spelled = fixed_lines(layout, {"x": values}, names, "here").to_pylist()
    assert spelled == [f"  {round(value, 3) + 0:7.3f}" for value in values]
    for unfit in (999.9996, -100, np.nan):
        with pytest.raises(InputError, match="`x` of g is"):
            fixed_lines(layout, {"x": np.append(values[:-1], unfit)}, names, "here")
    with pytest.raises(InputError, match="does not fit"):
        fixed_lines({"x": Field(1, 4)}, {"x": "Löwe"}, names, "here", in_bytes=True)


@pytest.mark.parametrize(("code", "value"), [("mil", "milk_lactation"), ("per", "milk_persistency")])
def test_method_two_is_what_a_reader_of_file_302_finds(sent, rrtdm, code, value):
    keys = ["--set", f"export.interbull={{{KEYS}, {TRAITS}}}"]
    rrtdm("validate", sent, *keys, "--set", f"validation={{values: [{value}], daughters: 1, herds: 1, least_bulls: 5}}")
    (ours,) = (test for test in results.manifest(sent, "validate", "milk")["tests"] if test["test"] == "II")
    found = lines(sent, 302, code)
    year, daughters, deviation = np.array([[line[36:40], line[41:46], line[47:]] for line in found], float).T
    bull = np.unique([line[16:35] for line in found], return_inverse=True)[1]
    design = np.column_stack([year - year.mean(), np.eye(bull.max() + 1)[bull]]) * np.sqrt(daughters)[:, None]
    slope = np.linalg.lstsq(design, deviation * np.sqrt(daughters))[0][0]
    (sd,) = genetic_deviations(Job(load_config(sent), sent.parent / "results", "milk"), [value])
    assert ours["statistic"] == pytest.approx(slope / sd, rel=1e-4)
