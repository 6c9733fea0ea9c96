"""numba's options for every kernel.

Kernels release the GIL and are run side by side by `threads`. That compiles several times faster than numba's own
parallel loops, and leaves the order of every sum to us.
"""

import functools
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


Sizes = tuple[int, ...]


def sized(factory: Callable[[Sizes], Callable[..., Any]]) -> Callable[[Sizes, bool], Callable[..., Any]]:
    """Turn a factory of hot kernels into `choose(sizes, large)`.

    The kernel takes `sizes` first and starts with `a, b = settle(known, sizes)`. For large data `known` holds the
    sizes, which makes the loops several times faster for a second or two of compiling. Small data share one kernel.
    """

    @functools.cache
    def compiled(known: Sizes) -> Callable[..., Any]:
        function = factory(known)
        # Cache files of their own: runs that compile other sizes at the same time would mix up shared ones.
        function.__qualname__ += "".join(f"_{size}" for size in known if size >= 0)
        return hot_kernel(function)

    def choose(sizes: Sizes, large: bool) -> Callable[..., Any]:
        sizes = tuple(int(size) for size in sizes)
        return functools.partial(compiled(sizes if large else (-1,) * len(sizes)), sizes)

    return choose


@inline
def settle(known: Sizes, sizes: Sizes) -> Sizes:
    return known if known[0] >= 0 else sizes


def _stack_array(context: Any, builder: Any, signature: Any, shape: list[Any]) -> Any:
    item = context.get_constant(types.intp, 8)
    strides = [item] if len(shape) == 1 else [builder.mul(shape[1], item), item]
    data = builder.alloca(context.get_value_type(types.float64), size=functools.reduce(builder.mul, shape))
    array = context.make_array(signature.return_type)(context, builder)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=item, meminfo=None)
    return array._getvalue()


def _scratch(_typing_context: Any, count: Any) -> Any:
    return types.float64[::1](types.intp), _stack_array


def _scratch_matrix(_typing_context: Any, rows: Any, columns: Any) -> Any:
    return types.float64[:, ::1](types.intp, types.intp), _stack_array


# Uninitialised doubles on the stack; with constant sizes they can live in registers. Call these at the top of a
# kernel, never in a loop, and never with a size that grows with the data.
scratch: Callable[[int], Any] = intrinsic(_scratch)
scratch_matrix: Callable[[int, int], Any] = intrinsic(_scratch_matrix)
