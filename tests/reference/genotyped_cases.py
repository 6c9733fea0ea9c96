"""Small evaluations with genotypes that follow their pedigree, and their equations with H⁻¹ written out."""

import numpy as np

from rrtdm_cli.model.parameter_file.loading import load_config
from rrtdm_cli.results.job import Job
from tests.reference.mixed_model import DenseModel
from tests.reference.random_models import random_case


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
    """For observed frequencies. `added` is H⁻¹ − A⁻¹, by `nodes`."""

    def __init__(self, case, calls, with_groups=True):
        """An estimated level goes with the groups."""
        self.calls, self.with_level = calls, with_groups
        super().__init__(case, with_groups)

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
        g, level = z @ z.T / np.sum(2 * p * (1 - p)), keys.get("level", "estimated")
        if level == "tuned":
            means = [[1, np.diag(g).mean()], [1, g.mean()]]
            shift, scale = np.linalg.solve(means, [np.diag(a_gg).mean(), a_gg.mean()])
            g = shift + scale * g
        self.by_markers = (1 - w) * g + (level == "estimated" and self.with_level)
        self.blended, self.added = self.by_markers + w * a_gg, np.zeros_like(inverse)
        self.added[block] = np.linalg.inv(self.blended) - np.linalg.inv(a_gg)
        self.pedigree_inverse = inverse
        return levels, inverse + self.added

    def values(self, animals):
        return np.array([self.x[self.genetic_places(animal)] for animal in animals])


def genotyped_case(seed, folder, share=0.5, animals=40, effects=None, **keys):
    """A random model, or one with these plain `effects`, and genotypes for a share of its animals."""
    case, rng = random_case(seed, animals), np.random.default_rng(seed)
    if effects:
        traits = case.model["traits"][:1]
        case.config["models"]["m"] = {
            "traits": traits,
            "effects": effects,
            "covariances": {"genetic": 2},
            "residual": 3,
        }
    chosen = rng.permutation([row["animal"] for row in case.pedigree])[: round(share * len(case.pedigree))]
    return case, *write_genotyped(case, folder, chosen.tolist(), **keys)


def job_of(file):
    return Job(load_config(file), file.parent / "results", "m")
