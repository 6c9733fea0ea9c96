"""Seeded small evaluations that between them use the whole model language."""

import csv
from dataclasses import dataclass

import numpy as np
import yaml

from tests.reference.mixed_model import term_count

BASES = [
    None,
    {"type": "legendre", "terms": 2},
    {"type": "legendre", "terms": 3, "scaling": "orthonormal"},
    {"type": "polynomial", "terms": 2, "scale": 100},
    {"type": "wilmink"},
    {"type": "spline", "knots": [5, 90, 305]},
    {"type": "spline", "knots": [5, 305], "degree": 2},
    {"type": "columns", "columns": ["age"]},
]


@dataclass
class Case:
    """One model, `m`, with plain rows and numbers. An empty cell is None."""

    config: dict
    records: list[dict]
    pedigree: list[dict]  # parents first

    @property
    def model(self):
        return self.config["models"]["m"]

    def write(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name, rows in (("records", self.records), ("pedigree", self.pedigree)):
            with (folder / f"{name}.csv").open("w", newline="") as file:
                writer = csv.DictWriter(file, list(rows[0]))
                writer.writeheader()
                writer.writerows(rows)
        (folder / "evaluation.yaml").write_text(yaml.safe_dump(self.config, sort_keys=False))
        return folder / "evaluation.yaml"


def covariance(rng, scales):
    size = len(scales)
    factor = rng.normal(size=(size, size + 2))
    matrix = (factor @ factor.T / (size + 2) + 0.1 * np.eye(size)) * np.outer(scales, scales)
    return ((matrix + matrix.T) / 2).tolist()


def random_pedigree(rng, animals, groups=()):
    """Few sires, and any earlier female as dam, so that it is inbred."""
    rows, males, females = [], [], []
    for number in range(animals):
        parents = [
            str(rng.choice(pool)) if pool and rng.random() < 0.8 else str(rng.choice(groups)) if groups else None
            for pool in (males, females)
        ]
        rows.append(
            {"animal": f"A{number}", "sire": parents[0], "dam": parents[1], "birth_year": 2000 + number * 9 // animals}
        )
        (males if number % 6 == 0 else females).append(f"A{number}")
    return rows


def random_records(rng, pedigree, traits, parities, herds):
    rows = []
    for number, animal in enumerate(pedigree):
        if number % 6 == 0 or rng.random() < 0.2:
            continue
        herd, merit = rng.integers(herds), rng.normal(size=len(traits))
        for parity in range(1, parities + 1):
            herd = rng.integers(herds) if rng.random() < 0.1 else herd
            lactation = {"animal": animal["animal"], "herd": f"H{herd}", "parity": parity, "season": rng.integers(2)}
            lactation["age"] = round(rng.normal(), 2)
            for day in sorted(rng.choice(np.arange(5, 306), rng.integers(0 if parity > 1 else 1, 6), replace=False)):
                row = lactation | {"dim": day, "day": rng.integers(3), "pen": rng.choice([None, "x", "y", "z"])}
                values = 20 + herd + 2 * merit + 2 * rng.normal(size=len(traits))
                row |= {
                    trait: round(value, 3) if rng.random() < 0.85 else None
                    for trait, value in zip(traits, values, strict=True)
                }
                rows.append({key: getattr(cell, "item", lambda cell=cell: cell)() for key, cell in row.items()})
                rows[-1]["weight"] = float(rng.choice([1, 0.9, 0.5]))
    return rows


def hard_case(seed, animals=150):
    """Legitimate models with flat directions, of which the seed mixes several. Nothing is named `herd` in half."""
    rng = np.random.default_rng([seed, 1])

    def maybe(chance=0.5):
        return bool(rng.random() < chance)

    shares = [[1.0], [0.8, 0.2], [0.5, 0.3, 0.15, 0.05], [0.1] * 10][rng.integers(4)]
    own_groups, imports, weight_spread = maybe(0.7), maybe(0.3), 3 * maybe(0.3)
    herd, day = ("herd", "test_year") if maybe() else ("farm", "visit")
    short_span = rng.choice([0, 25, 50])
    pedigree, records, names = [], [], []
    for part, share in enumerate(shares):
        groups = [f"G{part if own_groups else 0}"]
        males, females, level = [], [], 20 + 5 * rng.normal()
        for number in range(count := max(6, round(share * animals))):
            name = f"P{part}A{number}"
            sire, dam = (str(rng.choice(pool[-8:] or groups)) for pool in (males, females))
            sire = "P0A0" if imports and part and number == count // 2 else sire
            year = number * 6 // count
            pedigree.append({"animal": name, "sire": sire, "dam": dam, "birth_year": 2000 + year})
            (females if number % 6 else males).append(name)
            if number % 6:
                late = short_span and part == 0 and year == 0
                cow = {
                    "animal": name,
                    herd: f"H{part}.{rng.integers(1 + count // 50)}",
                    "period": 9 if late else year // 3,
                }
                weight, own, first = float(np.exp(weight_spread * rng.normal())), 2 * rng.normal(), rng.integers(3)
                for test in range(rng.integers(3, 8)):
                    dim = 305 - int(rng.integers(short_span)) if late else int(5 + 40 * test + rng.integers(40))
                    milk = round(level + own - dim / 50 + 2 * rng.normal(), 2)
                    records.append(
                        cow | {day: int(2000 + 4 * year + first + test), "dim": dim, "weight": weight, "milk": milk}
                    )
        names += groups

    basis, heritable = {"type": "legendre", "terms": 2}, maybe(0.3)
    effects = {
        "test_day": {"type": "fixed", "by": [herd, day]},
        "curve": {"type": "fixed", "by": ["period"], "basis": {"type": "ali_schaeffer"}},
        "permanent": {"type": "random", "by": ["animal"], "basis": basis},
        "genetic": {"type": "genetic", "by": ["animal"], "basis": basis},
    }
    if maybe(0.3):
        effects["herd_curve"] = {"type": "fixed", "by": [herd], "basis": {"type": "legendre", "terms": 4}}
    scales = {"permanent": 0.2 if heritable else 2, "genetic": 10 if heritable else 2}
    covariances = {name: covariance(rng, [scale, scale / 2]) for name, scale in scales.items()}
    model = {"traits": ["milk"], "effects": effects, "covariances": covariances, "residual": 4.0}
    groups = {"named": sorted(set(names)), "variance": float(10.0 ** rng.integers(5))}
    config = {
        "records": {"file": "records.csv"},
        "pedigree": {"file": "pedigree.csv", "groups": groups},
        "time": {"column": "dim", "range": [5, 305]},
        "models": {"m": model | {"weights": {"milk": "weight"}}},
    }
    return Case(config, records, pedigree)


def random_case(seed, animals=40, herds=3, groups=None):
    """`groups` is False, "random" or "fixed"; by default the seed chooses one of the first two."""
    rng = np.random.default_rng(seed)

    def maybe(chance=0.5):
        return bool(rng.random() < chance)

    def effect(kind, by, bases=BASES):
        keys = {"type": kind, "by": by, "per_parity": parities > 1 and maybe(0.4)}
        return keys | ({"basis": dict(basis)} if (basis := bases[rng.integers(len(bases))]) else {})

    traits, parities = ["milk", "fat"][: rng.integers(1, 3)], int(rng.integers(1, 4))
    groups = ("random" if maybe() else False) if groups is None else groups
    pedigree = random_pedigree(rng, animals, ["G1", "G2"] if groups else ())
    effects = {"test_day": effect("fixed" if maybe(0.8) else "random", ["herd", "day"], [None])}
    effects["curve"] = effect("fixed", [["season"], []][maybe()], [*BASES, {"type": "ali_schaeffer"}])
    effects["genetic"] = effect("genetic", ["animal"])
    optional = {
        "permanent": ("random", ["animal"], 0.7),
        "wear": ("random", ["animal"], 0.2),
        "herd_curve": ("random", ["herd", "season"], 0.3),
        "pen": ("random", ["pen"], 0.3),
        "maternal": ("genetic", ["dam"], 0.35),
        "dam_environment": ("random", ["dam"], 0.3),
    }
    effects |= {name: effect(kind, by) for name, (kind, by, chance) in optional.items() if maybe(chance)}

    def scales(name):
        keys = effects[name]
        terms = [1, 0.01, 1] if keys.get("basis") == {"type": "wilmink"} else [1] * term_count(keys.get("basis"))
        return terms * len(traits) * (parities if keys["per_parity"] else 1)

    sets = {name: [name] for name, keys in effects.items() if keys["type"] != "fixed"}
    for first, second in (("genetic", "maternal"), ("permanent", "wear"), ("permanent", "dam_environment")):
        if sets.get(first) == [first] and second in sets and maybe(0.7):
            sets[first] += sets.pop(second)
    covariances = {"+".join(names): covariance(rng, np.concatenate([*map(scales, names)])) for names in sets.values()}

    def stages():
        return [covariance(rng, [2] * len(traits)) for _ in range(2)]

    residual = covariance(rng, [2] * len(traits))
    if maybe():
        by_parity = parities > 1 and maybe()
        residual = {
            "breaks": [30, 120],
            "variances": {p + 1: stages() for p in range(parities)} if by_parity else stages(),
        }
    model = {"traits": traits, "effects": effects, "covariances": covariances, "residual": residual}
    if maybe():
        model["weights"] = {traits[-1]: "weight"}
    if effects["genetic"].get("basis", {"type": "columns"})["type"] != "columns":
        model["expressions"] = {"total": {"sum": [5, 305]}, "slope": {"difference": [280, 60]}}
    config = {
        "records": {"file": "records.csv"},
        "pedigree": {"file": "pedigree.csv", "inbreeding": maybe(0.8)},
        "time": {"column": "dim", "range": [5, 305]},
        "parities": parities,
        "models": {"m": model},
    }
    if groups:
        config["pedigree"]["groups"] = {"named": ["G1", "G2"], "variance": "fixed" if groups == "fixed" else 2.0}
    return Case(config, random_records(rng, pedigree, traits, parities, herds), pedigree)


def partial_case(seed, animals=40):
    """The first `random_case` of two traits from 1000 × seed on, with some of its effects for one trait only.

    It gains a laboratory and a covariate for fat alone, which are empty on some rows with fat and some without.
    """
    case = next(one for n in range(1000) if len((one := random_case(1000 * seed + n, animals)).model["traits"]) > 1)
    rng, model = np.random.default_rng([seed, 2]), case.model
    effects = model["effects"]
    for name, keys in effects.items():
        if rng.random() < (0.3 if name in ("test_day", "curve", "genetic") else 0.7):
            keys["traits"] = [str(rng.choice(model["traits"]))]
    for key, matrix in model["covariances"].items():
        own = [
            trait in keys.get("traits", [trait])
            for keys in map(effects.get, key.split("+"))
            for trait in model["traits"]
            for _ in range(term_count(keys.get("basis")) * (case.config["parities"] if keys["per_parity"] else 1))
        ]
        model["covariances"][key] = np.array(matrix)[np.ix_(own, own)].tolist()
    effects["recorder"] = {"type": "fixed", "by": ["laboratory"], "traits": ["fat"]}
    effects["storage"] = {"type": "fixed", "basis": {"type": "columns", "columns": ["hours"]}, "traits": ["fat"]}
    for row in case.records:
        row["laboratory"] = [None, "north", "south" if row["fat"] else "unused"][rng.choice(3, p=[0.04, 0.48, 0.48])]
        row["hours"] = None if rng.random() < 0.03 else round(rng.normal(), 2)
    model["max_left_out_share"] = 0.2
    return case
