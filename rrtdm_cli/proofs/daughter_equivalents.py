"""Information counted in daughters.

One effective daughter is a cow with standard records, an unknown dam and countless herd mates. If her own reliability
is h², a bull with n of them has the reliability n / (n + λ), where λ = (4 − h²) / h².
"""

import numpy as np

from rrtdm_cli.model.bases import effect_values
from rrtdm_cli.model.covariances import Covariances, residual_stage
from rrtdm_cli.model.structure import Structure
from rrtdm_cli.proofs.expressions import Published

_TESTS = 10


def heritabilities(structure: Structure, covariances: Covariances, published: Published) -> np.ndarray:
    """Of each published value: its reliability from one record, or ten evenly spaced ones for a curve, in each parity
    and trait that it weighs. Covariates count as 1."""
    model = structure.model
    tests = _TESTS if any(model.effects[name].is_curve for name in structure.genetic) else 1
    first, last = structure.time_range or (0, 0)
    times = first + (last - first) * (np.arange(tests) + 0.5) / tests
    shape = (structure.traits, structure.parities, tests)

    def on_records(effect: str, loading: np.ndarray) -> np.ndarray:
        terms = effect_values(structure, effect, times, np.ones((tests, len(model.covariates))))
        curves = np.einsum("dk,tpku->tpdu", terms, loading.reshape(*structure.shape(effect), -1))
        return np.broadcast_to(curves, (*shape, loading.shape[1])).reshape(-1, loading.shape[1])

    random = tuple(model.effects_of("random", "genetic"))
    loadings = covariances.loadings(structure, random)
    by_level: dict[tuple[str, ...], np.ndarray] = {}
    for name in random:
        if name != model.contemporary_effect:
            by = tuple(model.effects[name].by)
            by_level[by] = by_level.get(by, 0) + on_records(name, loadings[name])
    residual = covariances.residual[:, residual_stage(model.residual.breaks, times)]
    residual = np.broadcast_to(residual, (structure.parities, *residual.shape[1:]))
    variance = np.einsum("pdts,pq,de->tpdsqe", residual, np.eye(shape[1]), np.eye(tests)).reshape(np.prod(shape), -1)
    variance = variance + sum(part @ part.T for part in by_level.values())

    functions = published.weights @ np.vstack([loadings[name] for name in structure.genetic])
    starts = dict(zip(structure.genetic, np.cumsum([0, *map(structure.size, structure.genetic)]), strict=False))
    found = []
    for function, weights, effect in zip(functions, published.weights, published.effects, strict=True):
        weighed = weights[starts[effect] :][: structure.size(effect)].reshape(structure.shape(effect)).any(axis=2)
        recorded = np.zeros(shape, bool)
        recorded[:, : weighed.shape[1]] = weighed[:, :, None]
        link = (by_level[tuple(model.effects[effect].by)] @ function)[recorded.ravel()]
        explained = link @ np.linalg.solve(variance[np.ix_(recorded.ravel(), recorded.ravel())], link)
        found.append(explained / max(function @ function, 1e-300))
    return np.clip(found, 1e-300, 1)


def daughter_contributions(unknown: np.ndarray, heritability: np.ndarray) -> np.ndarray:
    """From the share of the variance that is left `unknown`, which is 1 − reliability."""
    return np.maximum(1 / np.maximum(unknown, 1e-12) - 1, 0) * ((4 - heritability) / heritability)


def information_of_daughters(daughters: np.ndarray, heritability: float) -> np.ndarray:
    """n / λ: the precision with which they measure a value whose genetic variance is 1."""
    return daughters * heritability / (4 - heritability)
