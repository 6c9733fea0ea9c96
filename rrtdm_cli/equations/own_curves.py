"""Take each cow's own curves from her records."""

import numpy as np

from rrtdm_cli.equations.operator import Equations, flat_loading
from rrtdm_cli.equations.packed import Walk
from rrtdm_cli.kernels import threads
from rrtdm_cli.kernels.jit import hot_kernel


def subtract_absorbed(equations: Equations, absorbed: np.ndarray, out: np.ndarray) -> None:
    """out = y − Zp, for p as (cows, absorbed unknowns)."""
    records, sizes = equations.datum.records, equations.design.sizes
    loading = flat_loading(equations.absorbed_loading)

    def of_part(part: int) -> None:
        first, last = records.cows_of(part)
        curves = (absorbed[first:last] @ loading.T).reshape(last - first, sizes.own_parities, sizes.traits, -1)
        _subtract(first, records.walk, equations.design.basis, curves, records.values, out)

    threads.each(of_part, records.parts)


@hot_kernel
def _subtract(
    first_cow: int, walk: Walk, basis: np.ndarray, curves: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    cows, parities, traits, terms = curves.shape
    for cow in range(cows):
        for run in range(walk.cow_run[first_cow + cow], walk.cow_run[first_cow + cow + 1]):
            curve = curves[cow, min(int(walk.run_parity[run]), parities - 1)]
            for record in range(walk.run_record[run], walk.run_record[run + 1]):
                for t in range(traits):
                    total = values[record, t]
                    for b in range(terms):
                        total -= basis[walk.cell[record, 0], b] * curve[t, b]
                    out[record, t] = total
