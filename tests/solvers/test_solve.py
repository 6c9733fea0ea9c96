"""The promises of `solve`, from the command line."""

import json
import os
import signal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml

from rrtdm_cli.errors import InputError
from rrtdm_cli.kernels import threads
from rrtdm_cli.machine.memory import require_memory
from rrtdm_cli.stages.solving.round_checkpoints import Checkpoints
from tests.reference import results
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import random_case

_BY = "models.milk.effects.herd_test_day.by=%s"


def outputs(file, stage="solve", model="m"):
    return results.manifest(file, stage, model)["outputs"]


def write_model(folder, records, pedigree, model, **keys):
    folder.mkdir(exist_ok=True)
    pq.write_table(pa.table(records), folder / "records.parquet")
    pq.write_table(pa.table(pedigree), folder / "pedigree.parquet")
    files = {"records": {"file": "records.parquet"}, "pedigree": {"file": "pedigree.parquet", **keys}}
    (folder / "evaluation.yaml").write_text(yaml.safe_dump(files | {"models": {"m": model}}, sort_keys=False))
    return folder / "evaluation.yaml"


def column(file, path, name):
    return pq.read_table(file.parent / "results" / path)[name].to_numpy()


def test_results_are_identical_for_any_number_of_threads(rrtdm, tmp_path, monkeypatch):
    monkeypatch.setattr(threads, "part_count", lambda length, least: 8)
    monkeypatch.setattr(
        threads, "spans", lambda length, size=0, spans=threads.spans: spans(length, max(length // 3, 1))
    )
    rrtdm("simulate", "--cows", 400, tmp_path)
    found = []
    for count in (1, 3):
        rrtdm("run", tmp_path / "evaluation.yaml", "--threads", count, "--force")
        found.append(
            [
                outputs(tmp_path / "evaluation.yaml", stage, "milk")
                for stage in ("solve", "reliability", "dyd", "export")
            ]
        )
    assert found[0] == found[1]


def test_the_order_of_the_rows_does_not_matter(rrtdm, tmp_path):
    dense, shuffled = DenseModel(random_case(3)), random_case(3)
    for rows in (shuffled.records, shuffled.pedigree):
        np.random.default_rng(1).shuffle(rows)
    rrtdm("run", file := shuffled.write(tmp_path), "--until", "solve")
    assert results.worst_genetic_error(dense, results.solution(file, dense)) < 0.001


def test_no_convergence_publishes_nothing_and_keeps_earlier_results(rrtdm, tmp_path):
    file = random_case(4).write(tmp_path)
    assert "not converged after 3 rounds" in rrtdm("run", file, "--set", "solver.max_rounds=3", status=3).stderr
    assert not (tmp_path / "results/solve/m").exists() and not (tmp_path / "results/export/m").exists()
    rrtdm("run", file)
    before = outputs(file)
    rrtdm("run", file, "--set", "solver.tolerance=1e-30", "--set", "solver.max_rounds=300", status=3)
    assert outputs(file) == before


def test_no_convergence_names_a_fixed_effect_with_too_few_records(rrtdm, evaluated):
    options = ["--set", "solver.max_rounds=2"]
    assert "records a level" not in rrtdm("run", evaluated, *options, "--set", _BY % "[herd]", status=3).stderr
    said = rrtdm("run", evaluated, *options, "--set", _BY % "[animal, test_date]", status=3).stderr
    assert "widen the classes of `herd_test_day`, which has only 1.0 records a level" in said


@pytest.mark.parametrize("damaged", [False, True])
def test_sigterm_leaves_a_checkpoint_that_gives_the_same_bytes(rrtdm, tmp_path, monkeypatch, damaged):
    whole, stopped = (random_case(6).write(tmp_path / name) for name in ("whole", "stopped"))
    rrtdm("run", whole, "--until", "solve")

    def offer(self, state, offer=Checkpoints.offer):
        if len(state.history) == 5:
            os.kill(os.getpid(), signal.SIGTERM)
        offer(self, state)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "offer", offer)
        rrtdm("run", stopped, "--until", "solve", status=143)
    if damaged:
        (checkpoint,) = stopped.parent.rglob("iteration.npz")
        checkpoint.write_bytes(checkpoint.read_bytes()[:500] + b"damage" + checkpoint.read_bytes()[506:])
    said = rrtdm("run", stopped, "--until", "solve").stderr
    assert ("is damaged" if damaged else "going on from the checkpoint of round 5") in said
    assert outputs(stopped) == outputs(whole)


@pytest.mark.parametrize("seed", [1, 5, 9])
def test_a_start_survives_renumbering_and_new_levels(rrtdm, tmp_path, seed):
    case, earlier = random_case(seed), random_case(seed)
    earlier.pedigree = earlier.pedigree[-3::-1]
    earlier.records = [
        row
        for row in earlier.records[::-1]
        if row["animal"] not in ("A38", "A39") and (row["herd"], row["day"]) != ("H0", 0)
    ]
    rrtdm("run", earlier.write(tmp_path / "earlier"), "--until", "solve")
    rrtdm("run", cold := case.write(tmp_path / "cold"), "--until", "solve")
    dense, file = DenseModel(case), case.write(tmp_path / "warm")
    for start in ("earlier", "cold"):
        rrtdm("run", file, "--until", "solve", "--set", f"solver.start=../{start}/results")
        assert results.worst_genetic_error(dense, results.solution(file, dense)) < 0.001
    assert results.manifest(file)["rounds"] <= 3 < results.manifest(cold)["rounds"]
    assert "solver.start" in rrtdm("run", file, "--set", "solver.start=nowhere", status=2).stderr


@pytest.mark.parametrize("with_manifest", [True, False])
def test_a_start_that_is_nearly_right_keeps_the_promise(rrtdm, tmp_path, monkeypatch, with_manifest):
    """Its error lies in flat directions, which the first few rounds do not meet."""
    monkeypatch.setattr("rrtdm_cli.solvers.stopping._FEW_EQUATIONS", 0)  # as for a large population
    rrtdm("simulate", "--cows", 500, tmp_path)
    file, exact, loose = tmp_path / "evaluation.yaml", tmp_path / "exact", tmp_path / "loose"

    def errors(output):
        tables = (pq.read_table(one / "solve/milk/genetic.parquet") for one in (output, exact))
        found, wanted = (np.column_stack(table.columns[1:]) for table in tables)
        matrices = json.loads((exact / "params/milk/matrices.json").read_text())
        return np.linalg.norm((found - wanted) @ np.linalg.inv(matrices["factors"]["genetic"]).T, axis=1)

    for output, tolerance in ((exact, 1e-12), (loose, 3e-6)):
        rrtdm("run", file, "--until", "solve", "--output", output, "--set", f"solver.tolerance={tolerance}")
    if not with_manifest:
        (loose / "solve/milk/manifest.json").unlink()
    rrtdm("run", file, "--until", "solve", "--set", "solver.start=loose")
    assert errors(tmp_path / "results").max() < 0.001 < errors(loose).max()


def test_breeds_that_do_not_mix_keep_the_promise(rrtdm, tmp_path):
    """Each breed's level is held by one group's prior against 30,000 records, so a residual hardly shows it."""
    generator, cows, sires = np.random.default_rng(1), 60_000, 200
    breed = np.arange(cows + sires) % 2
    sire = generator.integers(sires // 2, size=len(breed)) * 2 + breed
    animal, group = np.char.add("A", np.arange(len(breed)).astype(str)), np.array(["H", "J"])[breed]
    pedigree = {"animal": animal, "sire": np.where(np.arange(len(breed)) < sires, group, animal[sire]), "dam": group}
    herd = generator.integers(1500, size=len(breed)) * 2 + breed
    y = (
        generator.normal(size=3000)[herd]
        + generator.normal(size=sires)[sire] / 2
        + generator.normal(size=len(breed))
        + 9 * breed
    )
    effects = {"herd": {"type": "fixed", "by": "herd"}, "genetic": {"type": "genetic"}}
    model = {"traits": ["y"], "effects": effects, "covariances": {"genetic": 1}, "residual": 1}
    records = {"animal": animal[sires:], "herd": herd[sires:], "y": y[sires:]}
    file = write_model(tmp_path, records, pedigree, model, groups={"named": ["H", "J"]})
    rrtdm("run", file, "--until", "solve")
    # The herds take up each breed's level whole, so its group stays at its prior mean.
    assert np.abs(column(file, "solve/m/groups/genetic.parquet", "y")).max() < 0.001


def test_many_levels_and_a_huge_one(rrtdm, tmp_path):
    generator, count = np.random.default_rng(2), 103_000
    level, cow = np.minimum(np.arange(count), 70_000), generator.integers(20, size=count)
    y = generator.normal(size=20)[cow] + generator.normal(size=count) + level % 7
    effects = {"level": {"type": "fixed", "by": "level"}, "genetic": {"type": "genetic"}}
    model = {"traits": ["y"], "effects": effects, "covariances": {"genetic": 1}, "residual": 1}
    pedigree = {"animal": np.arange(1, 21), "sire": [0] * 20, "dam": [0] * 20}
    rrtdm("run", file := write_model(tmp_path, {"animal": cow + 1, "level": level, "y": y}, pedigree, model))
    z = np.eye(20)[cow[70_000:]]  # only the huge level compares cows
    z -= z.mean(axis=0)
    wanted = np.linalg.solve(z.T @ z + np.eye(20), z.T @ y[70_000:])
    np.testing.assert_allclose(column(file, "export/m/ebv.parquet", "y"), wanted, atol=0.001)


def test_a_model_without_genes_is_least_squares(rrtdm, tmp_path):
    model = {"traits": ["y"], "effects": {"pen": {"type": "fixed", "by": "pen"}}, "residual": 1}
    records = {"animal": [1, 2, 3, 4], "pen": ["a", "a", "b", None], "y": [1.0, 2.0, 7.0, 99.0]}
    file = write_model(tmp_path, records, {"animal": [1], "sire": [0], "dam": [0]}, model)
    assert "1 with no pen" in rrtdm("run", file).stderr
    np.testing.assert_allclose(column(file, "solve/m/pen.parquet", "y"), [1.5, 7])


@pytest.mark.parametrize(
    ("empty", "keys", "warns"), [(1, {}, False), (2, {}, True), (2, {"max_left_out_share": 0.3}, False)]
)
def test_many_records_lost_to_empty_cells_are_warned_of(rrtdm, tmp_path, empty, keys, warns):
    """The ten records without the trait count on neither side."""
    slope = {"type": "fixed", "basis": {"type": "columns", "columns": ["age"]}}
    model = {"traits": ["y"], "effects": {"pen": {"type": "fixed", "by": "pen"}, "slope": slope}, "residual": 1}
    records = {"animal": np.arange(1, 31), "y": [*np.arange(20.0), *[None] * 10]}
    records |= {
        "pen": [None] * empty + ["a"] * (20 - empty) + [None] * 10,
        "age": [1.0, 2.0, None] + [3.0, 4.0, 1.0] * 9,
    }
    file = write_model(tmp_path, records, {"animal": np.arange(1, 31), "sire": [0] * 30, "dam": [0] * 30}, model | keys)
    said = rrtdm("run", file, "--until", "datum", "--quiet").stderr
    for words in ("datum m: 3 of the 20 records with y", "2 have no `pen`, 1 have no `age`", "m.max_left_out_share"):
        assert (words in said) == warns


@pytest.mark.parametrize(
    ("line", "folder", "name", "in_use"),
    [
        ("0::/job/step", "job", "memory.max", "anon"),
        ("4:memory:/job", "memory/job", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_memory_is_refused_with_both_figures(tmp_path, line, folder, name, in_use):
    files = {"proc/meminfo": "MemAvailable: 8000000 kB", "proc/self/cgroup": line}
    files |= {
        f"sys/fs/cgroup/{folder}/{name}": "3000000000",
        f"sys/fs/cgroup/{folder}/memory.stat": f"{in_use} 1000000000",
    }
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    require_memory(1_900_000_000, "milk", "cure", tmp_path)
    with pytest.raises(InputError, match=r"needs about 2\.5 GB of memory, and its control group has 2\.0 GB"):
        require_memory(2_500_000_000, "milk", "cure", tmp_path)


def test_solve_refuses_before_it_allocates(rrtdm, evaluated, monkeypatch):
    monkeypatch.setattr("rrtdm_cli.machine.memory._limits", lambda root: [(10**6, "the machine")])
    assert "the machine has 1 MB free" in rrtdm("solve", evaluated, "--force", status=2).stderr
    assert results.manifest(evaluated, model="milk")["converged"]


def test_values_that_fixed_groups_leave_open_are_counted(rrtdm, tmp_path):
    case = random_case(51, groups="fixed")
    assert "arbitrary" not in rrtdm("run", case.write(tmp_path), "--until", "solve").stderr
    case.config["pedigree"]["groups"]["named"].append("G3")
    case.pedigree += [
        {"animal": "import", "sire": "G3", "dam": "G3"},
        {"animal": "calf", "sire": "import", "dam": "A1"},
    ]
    assert "of 2 animals are arbitrary" in rrtdm("run", case.write(tmp_path), "--until", "solve").stderr


def test_nearly_dependent_covariates_are_refused(rrtdm, tmp_path):
    year = 2000.0 + np.arange(12) % 4
    basis = {"type": "columns", "columns": ["born", "square"]}
    effects = {"mean": {"type": "fixed"}, "trend": {"type": "fixed", "basis": basis}}
    model, pedigree = {"traits": ["y"], "effects": effects, "residual": 1}, {"animal": [1], "sire": [0], "dam": [0]}
    for centre, status in ((0, 2), (2000, 0)):
        records = {
            "animal": np.arange(1, 13),
            "born": year - centre,
            "square": (year - centre) ** 2,
            "y": (year - 2000) ** 2,
        }
        said = rrtdm("run", file := write_model(tmp_path, records, pedigree, model), status=status).stderr
        assert ("centre the covariates" in said) == bool(status)
    assert column(file, "solve/m/trend.parquet", "y_c1") == pytest.approx([1], abs=1e-3)


def test_tables_of_many_pieces_hold_the_same(rrtdm, evaluated, monkeypatch):
    def tables():
        return {
            path: pq.read_table(path) for stage in ("solve", "export") for path in (output / stage).rglob("*.parquet")
        }

    output = evaluated.parent / "results"
    whole = tables()
    monkeypatch.setattr("rrtdm_cli.storage.results.ROWS_A_PIECE", 16)
    rrtdm("run", evaluated, "--force")
    assert pq.read_metadata(output / "solve/milk/permanent.parquet").num_row_groups > 5
    for path, table in tables().items():
        assert table.schema == whole[path].schema
        for found, expected in zip(table.to_pydict().values(), whole[path].to_pydict().values(), strict=True):
            assert found == (pytest.approx(expected, rel=1e-9) if isinstance(expected[0], float) else expected)
