"""The reliability of a sum of parts that were evaluated apart.

With G the parts' genetic covariance and r² their reliabilities, var(ûᵢ) = r²ᵢGᵢᵢ, cov(ûᵢ, uⱼ) = r²ᵢGᵢⱼ and
cov(ûᵢ, ûⱼ) = r²ᵢr²ⱼGᵢⱼ. The last holds if the parts' errors are independent.
"""

import numpy as np


def index_reliabilities(reliabilities: np.ndarray, genetic: np.ndarray) -> np.ndarray:
    """The squared correlation of Σû with Σu. `reliabilities` is (parts, animals); `genetic` includes the weights."""
    covariance = genetic.sum(axis=1) @ reliabilities
    variance = np.sum(reliabilities * (genetic @ reliabilities), axis=0)
    variance += np.diag(genetic) @ (reliabilities * (1 - reliabilities))
    squared = np.divide(covariance**2, variance * genetic.sum(), out=np.zeros_like(variance), where=variance > 0)
    return np.minimum(squared, 1)
