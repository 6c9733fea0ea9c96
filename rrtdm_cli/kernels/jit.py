"""numba's options for every kernel.

Kernels release the GIL and are run side by side by `threads`. That compiles several times faster than numba's own
parallel loops, and leaves the order of every sum to us.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import types
from numba.extending import intrinsic

from rrtdm_cli.kernels.cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

_folder = cache_folder()
numba.config.CACHE_DIR = str(_folder or "")

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first use, and cache."""
    return cast(Function, numba.njit(cache=_folder is not None, **_OPTIONS)(function))


def hot_kernel(function: Function) -> Function:
    """A kernel that allocates nothing but `scratch`, and so needs no reference counts on its arrays."""
    return cast(Function, numba.njit(cache=_folder is not None, _nrt=False, **_OPTIONS)(function))


def inline(function: Function) -> Function:
    """A helper that allocates nothing and is merged into its callers, where their constants unroll its loops.

    A cached kernel does not notice a change in another file, so it may call helpers from its own file and from
    this package only. The cache's folder is named after this package's source.
    """
    return cast(Function, numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function))


@intrinsic
def _stack_doubles(_typing_context: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.alloca(context.get_value_type(types.float64), size=arguments[0])

    return types.CPointer(types.float64)(types.intp), generate


@numba.njit(inline="always")
def scratch(count: int) -> Any:
    """Uninitialised doubles on the stack; with a constant count they live in registers.

    Call it at the top of a kernel, never in a loop, and for vectors only: a thread's stack is small.
    """
    return numba.carray(_stack_doubles(count), count)
