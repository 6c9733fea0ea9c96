"""Notice that a file from `rrtdm init` still has the variances that it came with."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rrtdm_cli.model.schema.config import Config
from rrtdm_cli.simulation.dairy import design

_PRINTED = 1e-4  # the last digit that `init` writes


def placeholder_warnings(config: Config, names: Sequence[str]) -> Iterator[str]:
    """`names` picks models."""
    for name, model in config.models.items() if config.placeholder_variances else ():
        left = [
            f"covariances.{key}"
            for key, matrix in model.covariances.items()
            if _equal(matrix, design.GENETIC) or _equal(matrix, design.PERMANENT)
        ]
        variances = model.residual.variances
        by_parity = list(variances.values()) if isinstance(variances, dict) else [variances]
        left += ["residual"] * any(_equal(own, row) for own in by_parity for row in design.RESIDUAL_VARIANCES)
        if left and (not names or name in names):
            yield (
                f"{config.file}: models.{name}: the placeholders of `rrtdm init` are still in {' and '.join(left)}, "
                "so the values are not fit to publish; put in your own, such as `rrtdm estimate` finds, or set "
                "`placeholder_variances: false`"
            )


def _equal(given: Any, placeholder: np.ndarray) -> bool:
    try:
        numbers = np.array(given, float)
    except (TypeError, ValueError):  # a file's name, a triangle, or a matrix for each parity
        return False
    return numbers.shape == placeholder.shape and bool(np.allclose(numbers, placeholder, rtol=0, atol=_PRINTED))
