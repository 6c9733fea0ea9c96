"""Small evaluations whose records are drawn from their own model, so that the true covariances are known."""

import copy

import numpy as np

from tests.reference.likelihood import matrices_of
from tests.reference.mixed_model import terms
from tests.reference.random_models import Case

LINE = {"type": "legendre", "terms": 2}

MODELS = {
    "one trait": {
        "traits": ["milk"],
        "effects": {
            "herd": {"type": "fixed", "by": ["herd"]},
            "genetic": {"type": "genetic", "by": ["animal"]},
            "permanent": {"type": "random", "by": ["animal"]},
        },
        "covariances": {"genetic": 4.0, "permanent": 3.0},
        "residual": 5.0,
    },
    "two traits": {
        "traits": ["milk", "fat"],
        "effects": {"herd": {"type": "fixed", "by": ["herd"]}, "genetic": {"type": "genetic", "by": ["animal"]}},
        "covariances": {"genetic": [[4.0, 0.2], [0.2, 0.05]]},
        "residual": [[5.0, 0.3], [0.3, 0.06]],
        "weights": {"fat": "weight"},
    },
    "curves": {
        "traits": ["milk"],
        "effects": {
            "herd": {"type": "fixed", "by": ["herd"]},
            "curve": {"type": "fixed", "basis": LINE},
            "genetic": {"type": "genetic", "by": ["animal"], "basis": LINE},
            "permanent": {"type": "random", "by": ["animal"], "basis": LINE},
        },
        "covariances": {"genetic": [[4.0, 0.5], [0.5, 1.5]], "permanent": [[3.0, -0.4], [-0.4, 1.2]]},
        "residual": {"breaks": [5, 120], "variances": [5.0, 3.0]},
    },
}


def scaled(source, factor):
    if isinstance(source, dict):
        return {key: part if key == "breaks" else scaled(part, factor) for key, part in source.items()}
    return (np.array(source) * factor).tolist()


def known_case(name, seed, cows, tests=3, wrong_by=3.0):
    """The case, with its genetic start too large and the others too small; and the true matrices by label."""
    rng, model = np.random.default_rng(seed), copy.deepcopy(MODELS[name])
    truth, traits, basis = matrices_of(model), model["traits"], model["effects"]["genetic"].get("basis")

    roots = {label: np.linalg.cholesky(matrix) for label, matrix in truth.items()}

    def draw(label):
        return roots[label] @ rng.normal(size=len(truth[label])) if label in truth else 0.0

    # Three generations of cows. Each has new, unrelated sires, so nobody is inbred.
    pedigree, records, values, dams = [], [], {}, []
    for generation in range(3):
        sires = [f"S{generation}-{number}" for number in range(max(2, cows // 30))]
        pedigree += [{"animal": sire, "sire": None, "dam": None} for sire in sires]
        values |= {sire: draw("genetic") for sire in sires}
        born = [f"C{generation}-{number}" for number in range(cows // 3)]
        for cow in born:
            parents = [sires[rng.integers(len(sires))], *([dams[rng.integers(len(dams))]] if dams else [])]
            pedigree.append({"animal": cow, "sire": parents[0], "dam": parents[1] if dams else None})
            values[cow] = (
                sum(values[parent] for parent in parents) / 2 + draw("genetic") * (1 - len(parents) / 4) ** 0.5
            )
            own, herd = np.reshape(values[cow] + draw("permanent"), (len(traits), -1)), rng.integers(2 + cows // 50)
            for day in rng.choice(np.arange(5, 306), tests, replace=False).tolist():
                row = {"animal": cow, "herd": f"H{herd}", "dim": day, "weight": (1.0, 0.5)[rng.integers(2)]}
                residual = draw("residual") + draw(f"residual.{1 + (day >= 120)}")
                residual /= np.sqrt([row["weight"] if trait in model.get("weights", {}) else 1 for trait in traits])
                yields = 20 + herd % 7 + own @ terms(basis, row) + residual
                missing = rng.integers(6) if len(traits) > 1 else -1
                records.append(
                    row | {trait: None if t == missing else float(yields[t]) for t, trait in enumerate(traits)}
                )
        dams = born

    factors = {key: wrong_by if key == "genetic" else 1 / wrong_by for key in model["covariances"]}
    model["covariances"] = {key: scaled(source, factors[key]) for key, source in model["covariances"].items()}
    model["residual"] = scaled(model["residual"], 1 / wrong_by)
    config = {
        "records": {"file": "records.csv"},
        "pedigree": {"file": "pedigree.csv"},
        "time": {"column": "dim", "range": [5, 305]},
        "models": {"m": model},
    }
    return Case(config, records, pedigree), truth
