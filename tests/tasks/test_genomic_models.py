"""What is made from a solution, for a genomic model: against dense equations, or a run without the genotypes."""

import json

import numpy as np
import pytest

from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.proofs.expressions import published_values
from rrtdm_cli.results.job import Job
from rrtdm_cli.stages.conventional_evaluation import conventional_job
from tests.exchange.test_blupf90 import imported
from tests.proofs.test_yield_deviations import coefficients, estimable_solution
from tests.reference import blupf90, proofs, results
from tests.reference.genotyped_cases import GenotypedModel, write_genotyped
from tests.reference.german_case import german_case
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import random_case
from tests.tasks import test_update
from tests.tasks.test_explain import SOURCES

CHOSEN = [f"A{number}" for number in range(39, -1, -1) if number % 4 != 1]  # not in the pedigree's order
PLAIN = ("--set", "models.m.genomic=false")


def explained(rrtdm, file, animal, *options):
    return json.loads(rrtdm("explain", file, animal, "--json", *options).stdout)["models"]["m"]


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_the_genomic_part_is_what_h_adds_to_the_animals_row(rrtdm, tmp_path, seed):
    case = random_case(seed)
    case.config |= {"solver": {"tolerance": 1e-12}, "reliability": False}
    case.pedigree.append({"animal": "calf", "sire": "A0", "dam": "A1", "birth_year": 2010})
    case.model.update({"base": {"birth_year": 2004}} if seed % 2 else {})
    keys = {"polygenic": [0.2, 0.05][seed % 2], "level": ["estimated", "none"][seed % 3 == 0]}
    file, calls = write_genotyped(case, tmp_path, [*CHOSEN, "calf"], **keys)
    rrtdm("run", file)
    dense, published = GenotypedModel(case, calls), published_values(load_config(file).structure("m"))
    ebv, g_inverse = results.table(file, "export/m/ebv.parquet"), np.linalg.inv(dense.covariance(dense.genetic))
    by_markers = dict(zip(calls, dense.by_markers @ np.linalg.solve(dense.blended, dense.values(calls)), strict=True))
    for animal in ("A0", "A1", "A2", "calf"):
        node, z = dense.nodes.index(animal), dense.w[:, dense.genetic_places(animal)]
        diagonal = z.T @ dense.r_inverse @ z + dense.pedigree_inverse[node, node] * g_inverse
        genomic = np.linalg.solve(diagonal, -g_inverse @ (dense.added[node] @ dense.values(dense.nodes)))
        found = explained(rrtdm, file, animal)
        assert found["genotyped"] == (animal in calls) == genomic.any()
        for weights, (name, one) in zip(published.weights, found["values"].items(), strict=True):
            close = {"abs": 1e-6 * np.abs(weights).sum()}
            assert one["value"] == pytest.approx(ebv[animal][name])
            assert sum(one[source] for source in (*SOURCES, "genomic")) == pytest.approx(one["value"], abs=1e-10)
            assert (one["genomic"], one["solver_remainder"]) == pytest.approx((weights @ genomic, 0), **close)
            if animal in calls:
                polygenic = weights @ (dense.values([animal])[0] - by_markers[animal])
                assert one["markers_alone"] == pytest.approx(one["value"] - polygenic, **close)
            else:
                assert (one["genomic"], one["markers_alone"]) == (0, None)
            if animal == "calf":
                average = (ebv["A0"][name] + ebv["A1"][name]) / 2
                assert (one["parent_average"], one["genomic"]) == pytest.approx(
                    (average, one["value"] - average), **close
                )


def test_explain_speaks_of_genotypes_only_where_they_count(rrtdm, tmp_path):
    case = german_case(0)
    case.config["reliability"] = False
    rrtdm("run", file := write_genotyped(case, tmp_path, CHOSEN)[0])
    own, other = (rrtdm("explain", file, animal).stdout for animal in ("A0", "A1"))
    assert "+ genomic" in own and "markers alone" in own
    assert "not genotyped" in other and "+ genomic" not in other
    rrtdm("run", file, *PLAIN)
    assert "geno" not in rrtdm("explain", file, "A0", *PLAIN).stdout + json.dumps(explained(rrtdm, file, "A0", *PLAIN))


def test_yield_deviations_take_the_genomic_solutions(rrtdm, tmp_path):
    case = german_case(3, tolerance=1e-13)
    file, calls = write_genotyped(case, tmp_path, CHOSEN)
    rrtdm("run", file)
    dense, plain, differences = GenotypedModel(case, calls), DenseModel(case), []
    for bull, row in results.table(file, "dyd/m/bulls.parquet").items():
        enough, wanted = estimable_solution(dense, *proofs.daughter_deviation(dense, bull))
        np.testing.assert_allclose(coefficients(row, dense, 3)[enough], wanted, rtol=1e-4, atol=1e-6)
        differences += list(wanted - estimable_solution(plain, *proofs.daughter_deviation(plain, bull))[1])
    assert np.abs(differences).max() > 0.01
    for cow, row in results.table(file, "dyd/m/cows.parquet").items():
        s, u, _ = proofs.corrected_records(dense, cow)
        if not np.isnan(found := coefficients(row, dense, 2)).any():
            np.testing.assert_allclose(s @ found, u, atol=1e-6 * np.abs(s).max())


def test_deregressed_proofs_are_those_without_the_genotypes(rrtdm, tmp_path):
    case = german_case(1, tolerance=1e-12)
    case.config["deregress"], case.model["base"] = {"m": {}}, {"birth_year": 2004}
    file, plain = write_genotyped(case, tmp_path, CHOSEN)[0], tmp_path / "plain/x"
    rrtdm("run", file)
    rrtdm("run", file, "--output", plain.with_name("results"), *PLAIN)
    ours, theirs = (results.table(one, "deregress/m/proofs.parquet") for one in (file, plain))
    assert list(ours) == list(theirs) != []
    for bull, row in ours.items():
        assert row == pytest.approx(theirs[bull], abs=1e-6)
    assert [results.manifest(one, "deregress").get("without_genotypes") for one in (file, plain)] == [True, None]
    assert not [path for path in (tmp_path / "results/deregress/m").iterdir() if path.is_dir()]


def test_the_solve_without_genotypes_keeps_the_promise(rrtdm, tmp_path):
    case = german_case(2, verify=False)  # as at national size, where no witness guards the stop
    file, dense = write_genotyped(case, tmp_path, CHOSEN)[0], DenseModel(case)
    rrtdm("run", file, "--until", "solve")
    assert results.worst_genetic_error(dense, results.solution(file, dense)) > 0.1
    with conventional_job(Job(load_config(file), tmp_path / "results", "m"), tmp_path, tmp_path / "saved") as job:
        (tmp_path / "plain/results/solve").mkdir(parents=True)
        job.folder("solve").rename(tmp_path / "plain/results/solve/m")
    assert results.worst_genetic_error(dense, results.solution(tmp_path / "plain/x", dense)) < 1e-3


def test_an_update_holds_the_genomic_solutions(rrtdm, tmp_path):
    case = german_case(7, tolerance=1e-12)
    case.config["reliability"] = False
    file, calls = write_genotyped(case, tmp_path, CHOSEN)
    rrtdm("run", file)
    # A record that only replaces itself must give the evaluation back.
    keys = [(row["animal"], row["parity"], row["dim"]) for row in case.records]
    same = [row for row, key in zip(case.records, keys, strict=True) if row["milk"] and keys.count(key) == 1][:1]
    rrtdm("update", file, test_update.write_rows(tmp_path / "new.csv", same))
    dense = GenotypedModel(case, calls)
    for name in ("genetic", "permanent"):
        found = test_update.coefficients(tmp_path, dense, name)
        assert found
        for level, values in found.items():
            np.testing.assert_allclose(values, dense.x[dense.columns[name][level]], atol=1e-5)


def test_curves_and_starting_values_need_no_genotypes(rrtdm, tmp_path):
    file = write_genotyped(random_case(0, animals=60), tmp_path, CHOSEN)[0]
    for command in (("covfun", "start", file, "--stages", 5), ("curves", file, "--min-records", 4)):
        assert rrtdm(*command).stdout == rrtdm(*command, *PLAIN).stdout != ""
    assert not (tmp_path / "results/genotypes").exists()


def for_blupf90(folder, change=None, **keys):
    case = german_case(4, 1, tolerance=1e-12)
    case.pedigree = [
        row | {side: None for side in ("sire", "dam") if row[side] in ("G1", "G2")} for row in case.pedigree
    ]
    case.config |= {"pedigree": {"file": "pedigree.csv"}, "reliability": False, "export": {"blupf90": True}}
    if change:
        change(case)
    return write_genotyped(case, folder, CHOSEN, **keys)[0]


@pytest.mark.parametrize(
    "keys", [{"level": "tuned"}, {"level": "none", "frequencies": 0.5}, {"level": "none", "frequencies": 0.3}], ids=str
)
def test_blupf90s_files_restate_the_genomic_model(rrtdm, tmp_path, monkeypatch, keys):
    monkeypatch.setattr("rrtdm_cli.stages.exporting.blupf90_markers._CALLS_AT_ONCE", 500)
    rrtdm("run", for_blupf90(tmp_path, polygenic=0.1, **keys))
    folder = tmp_path / "results/export/m/blupf90"
    dense, random = blupf90.solve(folder / "blupf90.par")
    lines = (folder / "solutions").read_text().splitlines()[1:]
    written = {(int(line[4:8]), int(line[8:18]), int(line[:4])): float(line[18:38]) for line in lines}
    ours, theirs = (np.array([found[key] for key in dense if key[0] in random]) for found in (written, dense))
    np.testing.assert_allclose(ours, theirs, atol=1e-3 * np.abs(theirs).max())
    assert len({line.rindex(" ") for line in (folder / "genotypes.txt").read_text().splitlines()}) == 1


def with_maternal_effect(case):
    case.model["effects"]["maternal"], case.model["covariances"]["maternal"] = {"type": "genetic", "by": ["dam"]}, 1


@pytest.mark.parametrize(
    ("level", "change", "named"),
    [
        ("estimated", None, "genotypes.level: estimated"),
        ("none", lambda case: case.config["pedigree"].update(groups={"years": [2000]}), "pedigree.groups"),
        ("none", lambda case: case.config["pedigree"].update(inbreeding=False), "pedigree.inbreeding"),
        ("none", with_maternal_effect, "one group of animal effects"),
    ],
)
def test_what_blupf90_would_relate_otherwise_is_refused(rrtdm, tmp_path, level, change, named):
    assert named in rrtdm("run", for_blupf90(tmp_path, change, level=level), status=2).stderr
    assert not (tmp_path / "results/export/m").exists()


def test_export_and_import_return_the_genomic_values(rrtdm, tmp_path):
    rrtdm("run", file := for_blupf90(tmp_path, level="tuned"))
    back = imported(rrtdm, tmp_path / "results/export/m/blupf90/blupf90.par", tmp_path / "back")
    tables = [results.table(one, "export/m/ebv.parquet") for one in (file, back)]
    for name in (list(tables[0]["A0"])[1], "genotyped"):
        np.testing.assert_allclose(*([table[animal][name] for animal in tables[0]] for table in tables), atol=1e-6)
