"""The threads of the libraries for linear algebra."""

import os

_BLAS_THREADS = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "OMP_NUM_THREADS",
)


def hold_blas_to_one_thread() -> None:
    """A threaded BLAS sums in an order that depends on its threads. Call this before numpy is imported."""
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))


def blas_is_held() -> bool:
    return all(os.environ.get(name) == "1" for name in _BLAS_THREADS)
