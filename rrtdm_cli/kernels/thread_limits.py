"""Set the threads of rrtdm's kernels, of Arrow and of BLAS together, for a while."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import pyarrow as pa

from rrtdm_cli.kernels.threads import set_threads, thread_count
from rrtdm_cli.machine.blas import blas_is_held


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """None means one for each core. BLAS is held to one, since its sums depend on its threads."""
    ours, arrows = thread_count(), pa.cpu_count()
    with ExitStack() as stack:
        if not blas_is_held():
            import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)
            from threadpoolctl import threadpool_limits

            with suppress(ImportError):
                import cvxopt.cholmod  # noqa: F401  (it brings a BLAS of its own)

            stack.enter_context(threadpool_limits(1))
        stack.callback(pa.set_cpu_count, arrows)
        stack.callback(set_threads, ours)
        set_threads(count)
        pa.set_cpu_count(thread_count())
        yield
