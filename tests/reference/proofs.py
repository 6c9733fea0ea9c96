"""Reliabilities and yield deviations, animal by animal from the papers' formulas, in the user's scale."""

import numpy as np

from tests.reference.mixed_model import relationships


def columns(dense, effect, level):
    return dense.columns[effect].get((level,), [])


def own_records(dense, animal):
    return np.array([row["animal"] == animal for row, _ in dense.observations])


def own_information(dense, animal):
    """Ψ, for a model with the effects `genetic` and `permanent`, whose first effect is the contemporary group."""
    group, own = next(iter(dense.effects)), own_records(dense, animal)
    z = dense.w[np.ix_(own, np.r_[columns(dense, "genetic", animal), columns(dense, "permanent", animal)].astype(int))]
    weighted = dense.r_inverse[np.ix_(own, own)] @ z
    b, size = z.T @ weighted, dense.size("genetic")
    if dense.effects[group]["type"] == "fixed":
        for places in dense.columns[group].values():
            link = dense.w[np.ix_(own, places)].T @ weighted
            b -= link.T @ np.linalg.pinv(dense.c[np.ix_(places, places)]) @ link
    if len(b) == size:
        return b
    permanent = b[size:, size:] + np.linalg.inv(dense.covariance(["permanent"]))
    return b[:size, :size] - b[:size, size:] @ np.linalg.solve(permanent, b[size:, :size])


def mendelian_variances(case):
    a = np.diag(relationships(case.pedigree))
    own = {
        row["animal"]: value if case.config["pedigree"].get("inbreeding", True) else 1
        for row, value in zip(case.pedigree, a, strict=True)
    }
    return {row["animal"]: 1 - (own.get(row["sire"], 0) + own.get(row["dam"], 0)) / 4 for row in case.pedigree}


def corrected_records(dense, animal):
    """Z′R⁻¹Z, Z′R⁻¹ε and her tests of each curve, on her records that have a contemporary."""
    group, places = (
        next((name for name, keys in dense.effects.items() if keys["type"] == "fixed"), None),
        columns(dense, "genetic", animal),
    )
    others = {dense.level(group, row) for row in dense.rows if row["animal"] != animal} if group else None
    used = own_records(dense, animal) & [
        others is None or dense.level(group, row) in others for row, _ in dense.observations
    ]
    z, tests = dense.w[np.ix_(used, places)], np.zeros(dense.shape("genetic")[:2])
    for (row, trait), counts in zip(dense.observations, used, strict=True):
        tests[trait, min(row["parity"], tests.shape[1]) - 1] += counts
    weighted = z.T @ dense.r_inverse[np.ix_(used, used)]
    return weighted @ z, weighted @ ((dense.y - dense.w @ dense.x)[used] + z @ dense.x[places]), tests


def daughter_deviation(dense, sire):
    """Formula 2: B, ξ, and the most tests that a daughter has of each curve."""
    size = dense.size("genetic")
    g_inverse, delta = np.linalg.inv(dense.covariance(dense.genetic)[:size, :size]), mendelian_variances(dense.case)
    b, xi, most = 0, 0, 0
    for row in dense.case.pedigree:
        if row["sire"] == sire:
            s, u, tests = corrected_records(dense, row["animal"])
            dam = (
                dense.x[columns(dense, "genetic", row["dam"])]
                if (row["dam"],) in dense.columns["genetic"]
                else np.zeros(len(s))
            )
            d = 1 / delta[row["animal"]]
            q = d * g_inverse @ np.linalg.inv(s + d * g_inverse)
            b, xi, most = b + q @ s / 4, xi + q @ (u - s @ dam / 2) / 2, np.maximum(most, tests)
    return b, xi, most
