"""The simulated files, checked against their own parameter file."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
import yaml
from scipy import sparse
from scipy.sparse.linalg import lsqr

from rrtdm_cli.simulation.dairy import design, records
from rrtdm_cli.simulation.files import simulate
from tests.reference.ancestry import tabular_relationships

COWS = 3000


class Simulated:
    def __init__(self, folder):
        self.config = yaml.safe_load((folder / "evaluation.yaml").read_text())
        self.model = self.config["models"]["milk"]
        self.records, self.pedigree, self.truth = (
            pq.read_table(folder / f"{name}.parquet") for name in ("records", "pedigree", "truth")
        )
        self.values = np.column_stack([self.truth[f"milk_p{p}_c{k}"] for p in (1, 2, 3) for k in range(3)])
        self.sire, self.dam = (self.number(self.pedigree[parent]) for parent in ("sire", "dam"))
        self.born = pc.year(self.pedigree["birth_date"]).to_numpy()

    def number(self, ids):
        return pc.index_in(ids, self.pedigree["animal"]).fill_null(-1).to_numpy()

    def distinct(self, *columns):
        return len(self.records.group_by(list(columns)).aggregate([]))


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    with pytest.MonkeyPatch.context() as patch:
        # Weights far from 1, and all classes of curves, so that a slip in either would show.
        patch.setattr(design, "SCHEME_WEIGHTS", {"monthly": 1.0, "am": 0.5, "pm": 0.2})
        patch.setattr(design, "COWS_FOR_ALL_CLASSES", COWS)
        simulate(folder, COWS, 7)
    return Simulated(folder)


def legendre(dim):
    x = (dim - 155) / 150
    return np.column_stack([np.ones(len(x)), 3**0.5 * x, 5**0.5 * (1.5 * x**2 - 0.5)])


@pytest.mark.parametrize(("cows", "tolerance"), [(300, 0.12), (1000, 0.06), (40_000, 0.03)])
def test_the_ratios_are_those_of_lius_table_1(tmp_path, cows, tolerance):
    simulate(tmp_path, cows, 1)
    made = Simulated(tmp_path)
    assert made.distinct("animal") == cows
    assert made.distinct("animal", "test_date") == len(made.records)
    counts = [len(made.records), made.distinct("animal", "parity"), made.distinct("herd", "test_date", "parity")]
    assert np.array([*counts, len(made.pedigree)]) / cows == pytest.approx([16.37, 2.005, 1.405, 1.517], rel=tolerance)


def test_the_pedigree_is_sound(simulated):
    ids, sex = simulated.pedigree["animal"], simulated.pedigree["sex"].to_numpy()
    assert len(ids.unique()) == len(ids)
    assert pc.utf8_length(ids).unique().to_pylist() == [19]
    assert simulated.truth["animal"] == ids
    assert simulated.number(simulated.records["animal"]).min() >= 0
    for column, parent, wanted in (("sire", simulated.sire, "M"), ("dam", simulated.dam, "F")):
        known = parent >= 0
        assert 0 < np.sum(~known) == simulated.pedigree[column].null_count
        assert set(sex[parent[known]]) == {wanted}
        assert (simulated.born[known] - simulated.born[parent[known]]).min() >= 2


def test_it_looks_like_a_breeding_population(simulated):
    daughters = np.bincount(simulated.sire[simulated.sire >= 0])
    assert daughters.max() > 5 * np.median(daughters[daughters > 0])
    assert 0 < simulated.distinct("animal", "herd") - COWS < 0.05 * COWS
    assert 40 < np.polyfit(simulated.born, simulated.truth["milk_lactation"].to_numpy(), 1)[0] < 160


def test_the_true_lactation_is_the_summed_curve(simulated):
    by_parity = simulated.values.reshape(-1, 3, 3) @ legendre(np.arange(5, 306)).sum(axis=0)
    assert simulated.truth["milk_lactation"].to_numpy() == pytest.approx(by_parity.mean(axis=1))


def test_mendelian_sampling_follows_g_and_the_parents_inbreeding(simulated):
    relationship = tabular_relationships(np.column_stack([simulated.sire, simulated.dam]), np.float32)
    known = (simulated.sire >= 0) & (simulated.dam >= 0)
    sire, dam, diagonal = simulated.sire[known], simulated.dam[known], relationship.diagonal()
    sampling = simulated.values[known] - (simulated.values[sire] + simulated.values[dam]) / 2
    sampling /= np.sqrt(1 - (diagonal[sire] + diagonal[dam]) / 4)[:, None]
    white = np.linalg.solve(np.linalg.cholesky(simulated.model["covariances"]["genetic"]), sampling.T)
    assert np.abs(white @ white.T / len(sire) - np.eye(9)).max() < 5 * np.sqrt(2 / len(sire))
    assert np.mean(white**2) == pytest.approx(1, abs=3 * np.sqrt(2 / white.size))


def test_records_less_true_values_leave_the_fixed_effects_p_and_the_residual(simulated):
    table, derive, residual = simulated.records, simulated.config["records"]["derive"], simulated.model["residual"]
    column = {name: table[name].to_numpy() for name in table.column_names}
    column |= {"calving_month": pc.month(table["calving_date"]), "calving_year": pc.year(table["calving_date"])}
    for name in ("season", "period", "interval_class"):
        column[name] = np.searchsorted(derive[name]["breaks"], column[derive[name]["classes"]], side="right")
    dim, parity = (column["test_date"] - column["calving_date"]).astype(int), column["parity"] - 1
    assert (dim.min(), dim.max()) == (5, 305)

    def levels(effect):
        keys = np.column_stack([column[by].astype(int) for by in simulated.model["effects"][effect]["by"]])
        level = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        return sparse.csr_array((np.ones(len(dim)), (np.arange(len(dim)), level)))

    terms, animal = legendre(dim), simulated.number(table["animal"])
    z = (np.eye(3)[parity][:, :, None] * terms[:, None, :]).reshape(-1, 9)
    variance = np.array(list(residual["variances"].values()))[parity, np.digitize(dim, residual["breaks"]) - 1]
    variance /= [derive["milk_weight"]["values"][scheme] for scheme in column["scheme"]]
    permanent = np.array(simulated.model["covariances"]["permanent"])
    cows = np.split(np.arange(len(dim)), np.flatnonzero(np.diff(animal)) + 1)
    factors = [np.linalg.cholesky(z[rows] @ permanent @ z[rows].T + np.diag(variance[rows])) for rows in cows]
    whiten = sparse.block_diag([np.tril(np.linalg.inv(factor)) for factor in factors], "csr")

    x = whiten @ sparse.hstack([levels("herd_test_day"), *(levels("curve") * terms[:, [k]] for k in range(3))], "csr")
    x = x @ sparse.diags(1 / sparse.linalg.norm(x, axis=0))
    y = whiten @ (column["milk"] - np.sum(z * simulated.values[animal], axis=1))
    freedom = x.shape[0] - x.shape[1]
    assert lsqr(x, y, atol=1e-4, btol=0)[3] ** 2 / freedom == pytest.approx(1, abs=3.5 * np.sqrt(2 / freedom))


def test_the_seed_decides_and_the_threads_do_not(tmp_path, rrtdm, monkeypatch):
    monkeypatch.setattr(records, "_COWS_A_BLOCK", 64)
    made = []
    for seed, threads in ((1, 1), (1, 3), (2, 3)):
        rrtdm("simulate", "--cows", 300, "--seed", seed, "--threads", threads, tmp_path)
        made.append({path.name: path.read_bytes() for path in tmp_path.iterdir()})
    assert made[0] == made[1]
    assert made[0]["records.parquet"] != made[2]["records.parquet"]


def test_until_gives_the_same_population_earlier(tmp_path, rrtdm):
    rrtdm("simulate", "--cows", 2000, tmp_path / "now")
    rrtdm("simulate", "--cows", 2000, "--until", "2024-06-30", tmp_path / "then")
    now, then = Simulated(tmp_path / "now"), Simulated(tmp_path / "then")
    assert then.records == now.records.filter(pc.field("test_date") <= pa.scalar(np.datetime64("2024-06-30").item()))
    assert len(then.records) / len(now.records) == pytest.approx(0.95, abs=0.01)
    assert len(then.pedigree) < len(now.pedigree)
    assert (then.pedigree, then.truth) == (now.pedigree[: len(then.truth)], now.truth[: len(then.truth)])
    assert then.number(then.records["animal"]).min() >= 0


def test_real_data_are_not_overwritten(tmp_path, rrtdm):
    (tmp_path / "records.parquet").write_text("mine")
    assert "not from a simulation" in rrtdm("simulate", tmp_path, status=2).stderr
    assert (tmp_path / "records.parquet").read_text() == "mine"
