"""Henderson's equations, written out densely from the textbook. Nothing here comes from the package."""

import math

import numpy as np
from scipy.linalg import block_diag
from scipy.special import eval_legendre


def term_count(basis):
    return len(terms(basis, {"dim": 100, "age": 0, "hours": 0}))


def terms(basis, row, first=5, last=305):
    t, kind = row.get("dim"), basis and basis["type"]
    if kind is None:
        return [1.0]
    if kind == "legendre":
        half = 0.5 if basis.get("scaling") == "orthonormal" else 1
        x = 2 * (t - first) / (last - first) - 1
        return [math.sqrt(half * (2 * k + 1)) * eval_legendre(k, x) for k in range(basis["terms"])]
    if kind == "polynomial":
        return [(t / basis["scale"]) ** k for k in range(basis["terms"])]
    if kind == "wilmink":
        return [1, t, math.exp(-0.05 * t)]
    if kind == "ali_schaeffer":
        return [1, t / last, (t / last) ** 2, math.log(last / t), math.log(last / t) ** 2]
    if kind == "spline" and basis.get("degree") == 2:  # with two knots, Bernstein's polynomials
        u = (t - first) / (last - first)
        return [(1 - u) ** 2, 2 * u * (1 - u), u**2]
    if kind == "spline":
        return [np.interp(t, basis["knots"], hat) for hat in np.eye(len(basis["knots"]))]
    return [row[column] for column in basis["columns"]]


def relationships(pedigree, inbreeding=True):
    """The tabular method. Without inbreeding, each Mendelian variance is as if the parents had none."""
    index = {row["animal"]: i for i, row in enumerate(pedigree)}
    a = np.zeros((len(index), len(index)))
    for i, row in enumerate(pedigree):
        parents = [index[parent] for parent in (row["sire"], row["dam"]) if parent in index]
        a[i, :i] = a[:i, i] = a[parents, :i].sum(axis=0) / 2
        mendelian = 1 - sum(a[p, p] if inbreeding else 1 for p in parents) / 4
        a[i, i] = mendelian + a[np.ix_(parents, parents)].sum() / 4
    return a


def gene_shares(pedigree, groups):
    """Q: the share of each animal's genes that comes from each group."""
    shares = dict(zip(groups, np.eye(len(groups)), strict=True))
    for row in pedigree:
        shares[row["animal"]] = (
            sum(shares.get(parent, np.zeros(len(groups))) for parent in (row["sire"], row["dam"])) / 2
        )
    return np.array([shares[row["animal"]] for row in pedigree]).reshape(len(pedigree), len(groups))


class DenseModel:
    """`columns[effect][level]` are the places of that level's coefficients; a level is a tuple of texts."""

    def __init__(self, case, with_groups=True):
        self.case, self.model = case, case.model
        self.traits, self.effects = self.model["traits"], self.model["effects"]
        groups = case.config["pedigree"].get("groups") if with_groups else None
        parents = {row[side] for row in case.pedigree for side in ("sire", "dam")}
        self.groups = [name for name in groups["named"] if name in parents] if groups else []
        self.animals = [row["animal"] for row in case.pedigree]
        dams = {row["animal"]: row["dam"] if row["dam"] in self.animals else None for row in case.pedigree}
        rows = (self._usable({"dam": dams[row["animal"]]} | row) for row in case.records)
        self.rows = [row for row in rows if any(row[trait] is not None for trait in self.traits)]

        self.columns, priors = {}, []
        sets = [([name], None) for name, keys in self.effects.items() if keys["type"] == "fixed"]
        sets += [(key.split("+"), np.atleast_2d(matrix)) for key, matrix in self.model["covariances"].items()]
        for names, covariance in sets:
            levels, among_levels = self._levels(names, groups)
            start, sizes = sum(map(len, priors)), [self.size(name) for name in names]
            places = start + np.arange(len(levels) * sum(sizes)).reshape(len(levels), sum(sizes))
            for name, own in zip(names, np.split(places, np.cumsum(sizes)[:-1], axis=1), strict=True):
                self.columns[name] = dict(zip(levels, own, strict=True))
            precision = np.zeros((sum(sizes),) * 2) if covariance is None else np.linalg.inv(covariance)
            priors.append(np.kron(among_levels, precision))
        self.prior = block_diag(*priors)

        self.observations = [
            (row, t) for row in self.rows for t, trait in enumerate(self.traits) if row[trait] is not None
        ]
        self.y = np.array([row[self.traits[t]] for row, t in self.observations])
        self.w = np.zeros((len(self.y), len(self.prior)))
        for line, (row, t) in zip(self.w, self.observations, strict=True):
            for name in self.effects:
                if self.traits[t] in self.traits_of(name) and (level := self.level(name, row)) is not None:
                    line[self.columns[name][level]] += self.design(name, row, t)
        self.r_inverse = block_diag(*(np.linalg.inv(self.residual(row)) for row in self.rows))
        self.c = self.w.T @ self.r_inverse @ self.w + self.prior
        self.b = self.w.T @ self.r_inverse @ self.y
        scale = np.sqrt(np.where(np.diag(self.c) > 0, np.diag(self.c), 1))
        self.c_inverse = np.linalg.pinv(self.c / np.outer(scale, scale), 1e-13, hermitian=True) / np.outer(scale, scale)
        self.x = self.c_inverse @ self.b
        self.x += self.c_inverse @ (self.b - self.c @ self.x)

    def _usable(self, row):
        for name, keys in self.effects.items():
            needed = keys.get("by", []) * (keys["type"] == "fixed") + keys.get("basis", {}).get("columns", [])
            if any(row[column] is None for column in needed):
                row = row | dict.fromkeys(self.traits_of(name))
        return row

    def traits_of(self, name):
        return self.effects[name].get("traits", self.traits)

    def shape(self, name):
        keys = self.effects[name]
        return (
            len(self.traits_of(name)),
            self.case.config["parities"] if keys.get("per_parity") else 1,
            term_count(keys.get("basis")),
        )

    def size(self, name):
        return math.prod(self.shape(name))

    def level(self, name, row):
        cells = [row[column] for column in self.effects[name].get("by", [])]
        return None if None in cells else tuple(map(str, cells))

    def design(self, name, row, trait):
        line, trait = np.zeros(self.shape(name)), self.traits_of(name).index(self.traits[trait])
        line[trait, row["parity"] - 1 if self.effects[name].get("per_parity") else 0] = terms(
            self.effects[name].get("basis"), row
        )
        return line.ravel()

    def residual(self, row):
        source = self.model["residual"]
        if isinstance(source, dict):
            stages = (
                source["variances"][row["parity"]] if isinstance(source["variances"], dict) else source["variances"]
            )
            source = stages[max(0, sum(row["dim"] >= start for start in source["breaks"]) - 1)]
        weights = self.model.get("weights", {})
        root = np.sqrt([row[weights[trait]] if trait in weights else 1 for trait in self.traits])
        present = [t for t, trait in enumerate(self.traits) if row[trait] is not None]
        return (np.atleast_2d(source) / np.outer(root, root))[np.ix_(present, present)]

    @property
    def genetic(self):
        return [name for name, keys in self.effects.items() if keys["type"] == "genetic"]

    def genetic_places(self, animal):
        return np.concatenate([self.columns[name][animal,] for name in self.genetic])

    def covariance(self, names):
        """Among the coefficients of these effects, for one level."""
        offsets = dict(zip(names, np.cumsum([0, *map(self.size, names)]), strict=False))
        out = np.zeros((sum(map(self.size, names)),) * 2)
        for key, matrix in self.model["covariances"].items():
            if key.split("+")[0] in names:
                places = np.concatenate([offsets[name] + np.arange(self.size(name)) for name in key.split("+")])
                out[np.ix_(places, places)] = matrix
        return out

    def _levels(self, names, groups):
        if self.effects[names[0]]["type"] != "genetic":
            # Every recorded animal has a level of the effects that are hers alone.
            own = all(
                self.effects[name]["type"] == "random" and self.effects[name]["by"] == ["animal"] for name in names
            )
            pairs = ((name, row) for name in names for row in self.rows)
            used = [(name, row) for name, row in pairs if own or any(row[t] is not None for t in self.traits_of(name))]
            levels = sorted({self.level(name, row) for name, row in used} - {None})
            return levels, np.eye(len(levels))
        # a − Qg has the variance A, and the groups their own.
        a = relationships(self.case.pedigree, self.case.config["pedigree"].get("inbreeding", True))
        deviation = np.hstack([np.eye(len(a)), -gene_shares(self.case.pedigree, self.groups)])
        precision = deviation.T @ np.linalg.inv(a) @ deviation
        if self.groups and groups["variance"] != "fixed":
            precision[len(a) :, len(a) :] += np.eye(len(self.groups)) / groups["variance"]
        return [(name,) for name in self.animals + self.groups], precision
