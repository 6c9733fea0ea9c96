"""A small evaluation with the German model's effects."""

import numpy as np

from tests.reference.random_models import covariance, random_case, random_records

QUADRATIC = {"type": "legendre", "terms": 3}


def german_case(seed, parities=2, **solver):
    case, rng = random_case(seed, groups="random"), np.random.default_rng(seed)
    case.records = random_records(rng, case.pedigree, ["milk"], parities, 3)
    case.config |= {"parities": parities, "solver": solver}
    case.config["models"]["m"] = {
        "traits": ["milk"],
        "effects": {
            "test_day": {"type": "fixed", "by": ["herd", "day"]},
            "curve": {"type": "fixed", "by": ["season"], "basis": QUADRATIC},
            "permanent": {"type": "random", "by": ["animal"], "per_parity": True, "basis": QUADRATIC},
            "genetic": {"type": "genetic", "by": ["animal"], "per_parity": True, "basis": QUADRATIC},
        },
        "covariances": {name: covariance(rng, [1] * 3 * parities) for name in ("permanent", "genetic")},
        "residual": 4,
    }
    return case
