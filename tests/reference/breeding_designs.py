"""Seeded populations in which relatives are compared with each other, which is what approximate reliabilities miss."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, cholesky, lapack

from tests.reference.mixed_model import relationships
from tests.reference.random_models import Case


@dataclass(frozen=True)
class Scheme:
    """Herds that breed their own dams. Each year's young of a herd are a contemporary group."""

    herds: int = 20
    dams: int = 12  # a herd and year
    years: int = 6
    litter: int = 1
    replaced: float = 0.3  # of the dams, each year
    sires: int = 12  # in use at a time, in all herds or with `own_sires` in each
    service: int = 2  # years that a sire is used
    own_sires: bool = False
    bred_sires: float = 0.0  # the share that are bred where they serve; the others are unrelated
    bought_sires: float = 0.0  # the share that are bred in any herd
    records: int = 1  # an animal, in as many years
    litters_a_group: int | None = None  # splits a herd's year
    effects: tuple[str, ...] = ()  # of "maternal", "litter", "herd_sire" and "sire_model"
    heritability: float = 0.3


DESIGNS = {
    "artificial insemination": Scheme(),
    "tiny herds": Scheme(herds=150, dams=2),
    "each litter a group": Scheme(herds=10, dams=4, years=3, litter=12, replaced=1, litters_a_group=1),
    "two litters a group": Scheme(herds=10, dams=4, years=4, litter=10, replaced=1, litters_a_group=2),
    "pair matings": Scheme(herds=1, dams=30, years=4, litter=12, replaced=1, sires=30, service=1, bred_sires=1),
    "embryo transfer": Scheme(herds=8, dams=4, litter=8, replaced=0.5, sires=8, bought_sires=0.7, records=3),
    "maternal, dams of eight": Scheme(herds=8, dams=24, years=8, replaced=0, effects=("maternal",)),
    "maternal, own heifers": Scheme(herds=8, dams=24, years=8, replaced=0.2, effects=("maternal",)),
    "inbred herd": Scheme(herds=1, dams=40, years=40, replaced=1, sires=4, service=1, bred_sires=1, records=3),
    "inbred breed": Scheme(herds=6, dams=10, years=30, replaced=0.5, sires=3, service=1, bred_sires=1),
    "natural service, one bull": Scheme(herds=12, dams=20, sires=1, own_sires=True, records=3),
    "natural service, two bulls": Scheme(herds=8, dams=30, sires=2, service=3, own_sires=True),
    "natural service, traded bulls": Scheme(herds=8, dams=30, sires=3, own_sires=True, bought_sires=0.8),
    "natural service, maternal": Scheme(herds=6, dams=30, years=8, sires=2, own_sires=True, effects=("maternal",)),
    "closed herds": Scheme(herds=5, dams=16, years=20, replaced=0.5, sires=2, service=1, own_sires=True, bred_sires=1),
    "litter effect": Scheme(herds=4, dams=12, years=4, litter=8, replaced=0.5, effects=("litter",)),
    "herd by sire effect": Scheme(herds=4, dams=60, sires=4, own_sires=True, effects=("herd_sire",)),
    "sire model": Scheme(herds=20, dams=30, sires=3, own_sires=True, effects=("sire_model",)),
    "natural service, 100 herds": Scheme(herds=100, dams=20, sires=1, own_sires=True, records=3),
}
# By the name of the doubt that each should raise.
BEYOND_ADJUSTED = {
    "closed_herds": replace(DESIGNS["closed herds"], herds=60),
    "few_families": Scheme(
        herds=12,
        dams=40,
        litter=2,
        replaced=0,
        sires=2,
        service=1,
        own_sires=True,
        records=3,
        litters_a_group=3,
        heritability=0.5,
    ),
}


def bred_case(scheme: Scheme, seed: int = 1) -> Case:
    """The yields are mere noise, as reliabilities do not depend on them."""
    rng, pedigree, records = np.random.default_rng(seed), [], []

    def born(sire=None, dam=None):
        pedigree.append({"animal": f"A{len(pedigree)}", "sire": sire, "dam": dam})
        return pedigree[-1]["animal"]

    def take(animals):
        return animals.pop(rng.integers(len(animals))) if animals else born()

    def new_sire(stud, young):
        draw = rng.random()
        if draw >= scheme.bred_sires + scheme.bought_sires:
            return born()
        return take(young[stud if scheme.own_sires and draw < scheme.bred_sires else rng.integers(scheme.herds)])

    grandsires = [born() for _ in range(scheme.sires * (not scheme.own_sires and not scheme.bred_sires))] or [None]
    dams = [[born(rng.choice(grandsires)) for _ in range(scheme.dams)] for _ in range(scheme.herds)]
    sires = [[born() for _ in range(scheme.sires)] for _ in range(scheme.herds if scheme.own_sires else 1)]
    for year in range(scheme.years):
        young = defaultdict(list)
        for herd in range(scheme.herds):
            for number, dam in enumerate(dams[herd]):
                sire = str(rng.choice(sires[herd % len(sires)]))
                pen = number // scheme.litters_a_group if scheme.litters_a_group else 0
                for _ in range(scheme.litter):
                    young[herd].append(born(sire, dam))
                    row = {"animal": young[herd][-1], "herd": herd, "pen": pen, "born": year, "bull": sire}
                    records += [row | {"year": year + age, "y": rng.normal()} for age in range(scheme.records)]
        for stud, team in enumerate(sires):
            team[:] = [new_sire(stud, young) if (year + n + 1) % scheme.service == 0 else s for n, s in enumerate(team)]
        for herd, own in enumerate(dams):
            kept = [dam for dam in own if rng.random() >= scheme.replaced]
            own[:] = kept + [take(young[herd]) for _ in range(scheme.dams - len(kept))]
    config = {"version": 1, "records": {"file": "records.csv"}, "pedigree": {"file": "pedigree.csv"}}
    return Case(config | {"models": {"m": _model(scheme)}, "dyd": False}, records, _as_text(pedigree))


def _as_text(pedigree):
    return [{key: name and str(name) for key, name in row.items()} for row in pedigree]


def _model(scheme):
    genetic = 10 * scheme.heritability
    effects = {
        "group": {"type": "fixed", "by": ["herd", "year", "pen"]},
        "genetic": {"type": "genetic", "by": ["animal"]},
    }
    covariances = {"genetic": genetic}
    if "maternal" in scheme.effects:
        effects |= {"maternal": {"type": "genetic", "by": ["dam"]}, "nursing": {"type": "random", "by": ["dam"]}}
        covariances = {"genetic+maternal": [[genetic, -0.7], [-0.7, 2]], "nursing": 1.5}
    random = {"litter": ["dam", "born"], "herd_sire": ["herd", "bull"], "permanent": ["animal"]}
    for name in sorted(random.keys() & {*scheme.effects, *["permanent"] * (scheme.records > 1)}):
        effects[name], covariances[name] = {"type": "random", "by": random[name]}, 1.5
    if "sire_model" in scheme.effects:
        effects["genetic"]["by"], covariances["genetic"] = ["sire"], genetic / 4
    return {"traits": ["y"], "effects": effects, "covariances": covariances, "residual": 8.5 - genetic}


def inverse_reliabilities(case: Case) -> np.ndarray:
    """(animals by name, genetic effects) for a `bred_case`, from the dense inverse of Henderson's equations."""
    model, index = case.model, {row["animal"]: number for number, row in enumerate(case.pedigree)}
    rows = [case.pedigree[index[row["animal"]]] | row for row in case.records]
    columns, priors = [], []
    for key, covariance in [*model["covariances"].items(), *[("group", np.inf)] * ("group" in model["effects"])]:
        for name in key.split("+"):
            keys = model["effects"][name]
            cells = [tuple(row[column] for column in keys["by"]) for row in rows]
            is_genetic = keys["type"] == "genetic"
            levels = [(animal,) for animal in index] if is_genetic else dict.fromkeys(cells)
            number = {level: place for place, level in enumerate(levels)}
            columns.append(sparse.eye_array(len(number), format="csr")[[number[cell] for cell in cells]])
        among = np.linalg.inv(relationships(case.pedigree)) if is_genetic else np.eye(len(number))
        priors.append(np.kron(np.linalg.inv(np.atleast_2d(covariance)), among))
    design, variances = sparse.hstack(columns), np.diag(np.atleast_2d(next(iter(model["covariances"].values()))))
    root = lapack.dtrtri(cholesky((design.T @ design).toarray() / model["residual"] + block_diag(*priors)))[0]
    errors = np.square(root[: len(variances) * len(index)]).sum(axis=1).reshape(len(variances), -1).T
    return np.maximum(1 - errors / variances, 0)[np.argsort(list(index))]
