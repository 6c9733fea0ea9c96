"""What the preconditioner learns from the data themselves: closed parts, herds, months and parities."""

import numpy as np
import pyarrow.parquet as pq
import pytest

from rrtdm_cli.equations.packing.closed_parts import parts_of_nodes
from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.pedigree.families import arrange_families
from rrtdm_cli.pedigree.pedigree import Pedigree
from rrtdm_cli.results.job import Job
from rrtdm_cli.results.packed_records import load_datum
from tests.reference import results


def parts_of(sizes, group_of_part, imported_sires):
    """Each population breeds within itself, but for some calves of the first one's bulls."""
    generator, rows = np.random.default_rng(1), []
    for part, size in enumerate(sizes):
        first = len(rows)
        for number in range(size):
            earlier = np.arange(max(0, number - 150), number)
            pools = (earlier[earlier % 9 == 0], earlier[earlier % 9 > 0])
            rows.append([*(generator.choice(pool) + first if number > 9 else -1 for pool in pools), part])
        for number in generator.choice(np.arange(10, size), int(imported_sires * size) * bool(part), replace=False):
            rows[first + number][0] = 9 * generator.integers(sizes[0] // 9)
    sire, dam, part = np.array(rows, np.int32).T.copy()
    group = np.where(sire < 0, np.array(group_of_part, np.int32)[part], np.int32(-1))
    pedigree = Pedigree(sire, dam, group, group, np.full(len(part), 0.5), np.zeros(len(part), np.int32))
    families = arrange_families(pedigree, np.zeros(len(part), np.int32))
    return part, parts_of_nodes(families, families.node)[families.node]


@pytest.mark.parametrize(
    ("sizes", "groups", "imported"),
    [
        ((3000, 250, 12), (0, 1, 2), 0),
        ((3000, 1000, 500), (0, 0, 0), 0),
        ((3000, 1000), (-1, -1), 0),
        ((3000, 1000), (0, 1), 0.01),
    ],
)
def test_closed_parts_are_found_however_they_are_labelled(sizes, groups, imported):
    true, found = parts_of(sizes, groups, imported)
    assert np.mean(true != found) <= imported


def test_a_population_that_mixes_is_one_part():
    assert not parts_of((3000, 1000), (0, 0), 0.4)[1].any()


@pytest.fixture(scope="module")
def exported(rrtdm, tmp_path_factory):
    rrtdm("simulate", "--cows", 1200, folder := tmp_path_factory.mktemp("exported"))
    by, basis = "[parity, calving_year, season]", "{type: legendre, terms: 3}"
    curve = f"models.milk.effects.year={{type: fixed, by: {by}, basis: {basis}}}"
    changes = (curve, "export.blupf90=true", "reliability=false", "dyd=false")
    rrtdm("run", folder / "evaluation.yaml", *(word for change in changes for word in ("--set", change)))
    return folder / "evaluation.yaml"


def places(file):
    datum = load_datum(Job(load_config(file), file.parent / "results", "milk"))
    return datum.places["herd_test_day"], datum.records.cow_herd


@pytest.mark.parametrize("birth_years", [True, False])
def test_a_model_from_blupf90_gets_its_herds_months_and_parities_back(rrtdm, exported, tmp_path, birth_years):
    rrtdm("import-blupf90", exported.parent / "results/export/milk/blupf90/blupf90.par", tmp_path / "imported")
    file = tmp_path / "imported/evaluation.yaml"
    if not birth_years:
        pedigree = file.with_name("pedigree.parquet")
        pq.write_table(pq.read_table(pedigree, columns=["animal", "sire", "dam"]), pedigree)
    rrtdm("run", file, "--until", "solve")
    (true, _), (found, cow_herd) = places(exported), places(file)
    for name in ("herd", "parity"):
        table = np.zeros((getattr(true, name).max() + 1, getattr(found, name).max() + 1))
        np.add.at(table, (getattr(true, name), getattr(found, name)), 1)
        # These small herds take in heifers in batches, which never meet in a level and so are found apart.
        assert table.max(axis=0).sum() > 0.99 * len(true) and table.shape[1] <= 2 * table.shape[0]
    assert np.corrcoef(true.month, found.month)[0, 1] > 0.95
    assert cow_herd.max() == -1  # users are told of no herds that they did not name
    assert results.manifest(file, model="milk")["rounds"] <= 1.5 * results.manifest(exported, model="milk")["rounds"]
