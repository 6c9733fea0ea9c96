"""`simulate --genotyped`, from its files."""

import hashlib

import numpy as np
import pyarrow.compute as pc
import pytest

from rrtdm_cli.simulation.dairy import design
from rrtdm_cli.simulation.dairy.population import breed_with_loci
from rrtdm_cli.simulation.files import simulate
from rrtdm_cli.simulation.genome import loci
from rrtdm_cli.simulation.genome.gametes import unpack_sites
from rrtdm_cli.simulation.genome.genotyping import Genotyping
from tests.reference.ancestry import tabular_relationships
from tests.simulation.test_simulate import Simulated

COWS, GENOTYPED, MARKERS, SEED = 3000, 1501, 3000, 3


class WithChips(Simulated):
    def __init__(self, folder):
        super().__init__(folder)
        self.bim, self.fam = (np.loadtxt(folder / f"chips.{end}", str, ndmin=2) for end in ("bim", "fam"))
        self.genotyped = self.number(self.fam[:, 1].tolist())
        bed = np.fromfile(folder / "chips.bed", np.uint8)
        assert bed[:3].tolist() == [0x6C, 0x1B, 1]
        codes = bed[3:].reshape(len(self.bim), -(-len(self.fam) // 4), 1) >> np.arange(0, 8, 2, np.uint8) & 3
        self.counts = np.array([2, np.nan, 1, 0], np.float32)[codes.reshape(len(self.bim), -1)[:, : len(self.fam)].T]
        self.frequency = np.nanmean(self.counts, axis=0) / 2
        self.centred = np.nan_to_num(self.counts - 2 * self.frequency)


def made(folder, cows, genotyped, markers):
    simulate(folder, cows, SEED, genotyping=Genotyping(genotyped, markers))
    return WithChips(folder)


@pytest.fixture(scope="module")
def chips(tmp_path_factory):
    return made(tmp_path_factory.mktemp("chips"), COWS, GENOTYPED, MARKERS)


@pytest.fixture(scope="module")
def relationship(chips):
    return tabular_relationships(np.column_stack([chips.sire, chips.dam]), np.float32)


def test_recent_bulls_the_youngest_cows_and_calves_are_genotyped(chips):
    assert chips.config["genotypes"] == {"file": "chips.bed"}
    assert (len(set(chips.genotyped)), len(chips.bim)) == (GENOTYPED, MARKERS)
    assert chips.truth["animal"] == chips.pedigree["animal"]
    everyone, male = np.arange(len(chips.born)), chips.pedigree["sex"].to_numpy() == "M"
    genotyped, recorded = np.isin(everyone, chips.genotyped), np.isin(everyone, chips.number(chips.records["animal"]))
    np.testing.assert_array_equal(chips.fam[:, 4] == "1", male[chips.genotyped])
    np.testing.assert_array_equal(genotyped[male], chips.born[male] >= 2006)
    assert everyone[recorded & ~genotyped].max() < everyone[recorded & genotyped].min()
    calves = chips.born == 2024
    assert calves.sum() == 150 and genotyped[calves].all() and not recorded[calves].any()
    assert 0.3 < male[calves].mean() < 0.7
    assert np.isin(chips.sire[calves], chips.genotyped).mean() > 0.9
    assert np.isnan(chips.counts).mean() == pytest.approx(0.002, rel=0.05)


def test_no_animal_conflicts_with_a_parent(chips):
    for parent in (chips.sire[chips.genotyped], chips.dam[chips.genotyped]):
        both = np.isin(parent, chips.genotyped)
        assert both.sum() > 100
        assert np.nanmax(np.abs(chips.counts[both] - chips.counts[np.searchsorted(chips.genotyped, parent[both])])) == 1


def test_disequilibrium_and_frequencies_are_a_dairy_chips(tmp_path):
    dense = made(tmp_path, 3000, 300, 45_000)
    chromosome, position = dense.bim[:, 0].astype(int), dense.bim[:, 3].astype(int)
    assert np.unique(chromosome).tolist() == list(range(1, 30))
    assert np.all(np.diff(chromosome * 10**9 + position) > 0)
    minor = np.minimum(dense.frequency, 1 - dense.frequency)
    assert 0.22 < minor.mean() < 0.3 and np.mean(minor < 0.01) < 0.12
    z = dense.centred[:, minor > 0.01]
    z /= np.linalg.norm(z, axis=0)
    r2 = [np.mean(np.sum(z[:, apart:] * z[:, :-apart], axis=0) ** 2) for apart in (1, 5, 100, 3000)]
    assert 0.2 < r2[0] < 0.3 and r2[-1] < 0.03
    assert r2 == sorted(r2, reverse=True)


def test_genomic_relationships_scatter_about_the_pedigrees(chips, relationship):
    genomic = chips.centred @ chips.centred.T / np.sum(2 * chips.frequency * (1 - chips.frequency))
    pedigree = relationship[np.ix_(chips.genotyped, chips.genotyped)]
    # Observed frequencies make the genotyped their own base, with the heterozygosity that is left to them.
    mean = pedigree.mean()
    pedigree = (pedigree - pedigree.mean(axis=0) - pedigree.mean(axis=1)[:, None] + mean) / (1 - mean / 2)
    pairs = np.triu_indices(GENOTYPED, 1)
    assert np.corrcoef(pedigree[pairs], genomic[pairs])[0, 1] > 0.75
    assert np.polyfit(pedigree[pairs], genomic[pairs], 1)[0] == pytest.approx(1, abs=0.1)


def test_true_values_are_the_loci_of_the_chips_and_a_polygenic_fifth(chips, relationship):
    genome = loci.draw_genome(MARKERS, SEED)
    frequency = unpack_sites(genome.stock, MARKERS)[..., genome.loci].mean(axis=(0, 1))
    assert genome.effects.T * 2 * frequency * (1 - frequency) @ genome.effects == pytest.approx(0.8 * design.GENETIC)

    # What the calls leave of the true values, in the trios that are genotyped.
    rest = np.full((len(chips.born) + 1, 9), np.nan)
    rest[chips.genotyped] = chips.values[chips.genotyped] - chips.centred[:, genome.loci] @ genome.effects
    diagonal = np.append(relationship.diagonal(), 0)
    sampling = rest[:-1] - (rest[chips.sire] + rest[chips.dam]) / 2
    sampling /= np.sqrt(1 - (diagonal[chips.sire] + diagonal[chips.dam]) / 4)[:, None]
    white = np.linalg.solve(np.linalg.cholesky(design.GENETIC), sampling[~np.isnan(sampling[:, 0])].T)
    assert np.mean(white**2) == pytest.approx(0.2, rel=0.1)


def test_mendelian_sampling_has_about_the_models_covariance(chips, relationship):
    known = (chips.sire >= 0) & (chips.dam >= 0)
    sire, dam, diagonal = chips.sire[known], chips.dam[known], relationship.diagonal()
    sampling = chips.values[known] - (chips.values[sire] + chips.values[dam]) / 2
    sampling /= np.sqrt(1 - (diagonal[sire] + diagonal[dam]) / 4)[:, None]
    white = np.linalg.solve(np.linalg.cholesky(design.GENETIC), sampling.T)
    assert np.abs(white @ white.T / len(sire) - np.eye(9)).max() < 0.2
    assert np.mean(white**2) == pytest.approx(1, abs=0.07)


def test_selection_acts_on_the_loci_and_unknown_parents_keep_up(chips):
    assert 40 < np.polyfit(chips.born, chips.truth["milk_lactation"].to_numpy(), 1)[0] < 160
    first, recent = chips.values[:, 0] / design.GENETIC[0, 0] ** 0.5, (chips.born > 2014) & (chips.born < 2024)
    assert abs(first[recent & (chips.dam < 0)].mean() - first[recent].mean()) < 0.4
    assert first[recent].mean() > 1.5


@pytest.mark.parametrize("seed", range(12))
def test_the_smallest_population_has_parents_whose_loci_are_kept(seed):
    count = (10, 50)[seed % 2]
    population = breed_with_loci(50, seed, Genotyping(count, 100))
    births, born = population.chips.births, design.year_of(population.animals.birth)
    assert len(set(population.chips.genotyped)) == count
    animal, side = np.nonzero(births.parent_rows < len(births.row))
    age = born[births.animal[animal]] - born[births.animal[births.parent_rows[animal, side]]]
    assert 2 <= age.min() <= age.max() <= design.OLDEST_PARENT


def test_the_threads_do_not_change_the_files(tmp_path, rrtdm, monkeypatch):
    monkeypatch.setattr(loci, "_ANIMALS_A_PIECE", 8)
    files = []
    for threads in (1, 3):
        options = ["--genotyped", 99, "--markers", 2100, "--herd-sd", 0.8, 1.2, "--threads", threads]
        rrtdm("simulate", "--cows", 300, *options, tmp_path)
        files.append({path.name: path.read_bytes() for path in tmp_path.iterdir()})
    assert files[0] == files[1] and len(files[0]) == 8


def test_until_keeps_the_animals_and_calls_of_that_day(chips, tmp_path, rrtdm):
    options = ["--cows", COWS, "--genotyped", GENOTYPED, "--markers", MARKERS, "--seed", SEED]
    rrtdm("simulate", *options, "--until", "2021-06-30", tmp_path)
    then, day = WithChips(tmp_path), np.datetime64("2021-06-30").item()
    assert then.records == chips.records.filter(pc.field("test_date") <= day)
    assert then.pedigree == chips.pedigree.filter(pc.field("birth_date") <= day)
    assert then.truth == chips.truth[: len(then.pedigree)]
    kept = chips.genotyped < len(then.pedigree)
    np.testing.assert_array_equal(then.genotyped, chips.genotyped[kept])
    np.testing.assert_array_equal(then.counts, chips.counts[kept])


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ("--genotyped 301", "raise --cows"),
        ("--genotyped 9", "x>=10"),
        ("--genotyped 100 --markers 99", "100<=x<=200000"),
        ("--markers 500", "add --genotyped"),
        ("--genotyped 100 --kind growth", "--kind german only"),
        ("--genotyped 10 --markers 100 --until 2015-06-01", "a later day"),
    ],
)
def test_what_cannot_be_genotyped_is_refused(tmp_path, rrtdm, options, cure):
    assert cure in rrtdm("simulate", "--cows", 300, *options.split(), tmp_path, status=2).stderr
    assert not list(tmp_path.iterdir())


def test_without_genotypes_a_seed_keeps_its_population(tmp_path):
    """The published figures rest on these. The digest is of the contents, since Parquet names its writer's version."""
    simulate(tmp_path, 500, 1)
    plain = Simulated(tmp_path)
    contents = [(tmp_path / "evaluation.yaml").read_text(), plain.records.to_pydict(), plain.pedigree.to_pydict()]
    assert hashlib.sha256(repr(contents).encode()).hexdigest()[:16] == "7e143e477577198b"
    assert np.abs(plain.values).mean(dtype=float) == pytest.approx(1.1772049, rel=1e-6)
    assert len(list(tmp_path.iterdir())) == 4
