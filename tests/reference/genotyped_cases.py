"""Small evaluations with genotypes that follow their pedigree, and their equations with H⁻¹ written out."""

import numpy as np

from tests.reference.mixed_model import DenseModel


def write_genotyped(case, folder, chosen, markers=45, **keys):
    """Gives the `chosen` animals genotypes, with a few missing calls. Returns the file, and the calls by animal."""
    rng, genes = np.random.default_rng(len(chosen)), {}
    for row in case.pedigree:
        parents = (genes.get(row[side], rng.integers(2, size=(2, markers))) for side in ("sire", "dam"))
        genes[row["animal"]] = np.array([own[rng.integers(2, size=markers), np.arange(markers)] for own in parents])
    calls = {animal: np.where(rng.random(markers) < 0.01, 5, genes[animal].sum(axis=0)) for animal in chosen}
    case.config["genotypes"] = {"file": "chips.txt", "keep": {"minor_frequency": 0, "marker_call_rate": 0}} | keys
    file = case.write(folder)
    (folder / "chips.txt").write_text("".join(f"{a:8} {''.join(map(str, own))}\n" for a, own in calls.items()))
    return file, calls


class GenotypedModel(DenseModel):
    """For observed frequencies, and a level that is estimated or none. `added` is H⁻¹ − A⁻¹, by `nodes`."""

    def __init__(self, case, calls):
        self.calls = calls
        super().__init__(case)

    def _levels(self, names, groups):
        levels, inverse = super()._levels(names, groups)
        if names[0] not in self.genetic:
            return levels, inverse
        keys, counts = self.case.config["genotypes"], np.ma.masked_equal(list(self.calls.values()), 5)
        counts = counts[:, counts.max(axis=0) > counts.min(axis=0)]
        p, w = counts.mean(axis=0) / 2, keys.get("polygenic", 0.2)
        z = (counts - 2 * p).filled(0)
        self.nodes = [name for (name,) in levels]
        block = np.ix_(*[[self.nodes.index(animal) for animal in self.calls]] * 2)
        a_gg = np.linalg.inv(inverse)[block]
        self.by_markers = (1 - w) * z @ z.T / np.sum(2 * p * (1 - p)) + (keys.get("level") != "none")
        self.blended, self.added = self.by_markers + w * a_gg, np.zeros_like(inverse)
        self.added[block] = np.linalg.inv(self.blended) - np.linalg.inv(a_gg)
        self.pedigree_inverse = inverse
        return levels, inverse + self.added

    def values(self, animals):
        return np.array([self.x[self.genetic_places(animal)] for animal in animals])
