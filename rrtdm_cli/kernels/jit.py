"""numba's options for every kernel.

Kernels release the GIL and are run side by side by `threads`. That compiles several times faster than numba's own
parallel loops, and leaves the order of every sum to us.
"""

import functools
import platform
from collections.abc import Callable
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
from llvmlite import ir
from numba.core import cgutils, codegen, types
from numba.core.runtime.nrt import rtsys
from numba.extending import intrinsic

from rrtdm_cli.kernels.cache import KernelFiles, cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

_folder = cache_folder()
numba.config.CACHE_DIR = str(_folder or "")
# Unrolled small blocks become vector code only with this. numba leaves it off for a fault in older LLVM.
numba.config.SLP_VECTORIZE = int(llvmlite.binding.llvm_version_info[0] >= 20)
if numba.config.SLP_VECTORIZE and platform.machine() == "x86_64" and numba.config.CPU_FEATURES is None:
    # Over the rows of a small block, these instructions take twice the time of plain loads.
    numba.config.CPU_FEATURES = f"{codegen.get_host_cpu_features()},+prefer-no-gather,+prefer-no-scatter"

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}, "no_cfunc_wrapper": True}


def _cached(dispatcher: Any) -> Any:
    if _folder is not None and not numba.config.DISABLE_JIT:
        dispatcher.enable_caching()
        dispatcher._cache._cache_file = KernelFiles(dispatcher._cache._cache_file)
        dispatcher._cache.load_overload = functools.partial(_load, dispatcher._cache)
    return dispatcher


def _load(cache: Any, signature: Any, context: Any) -> Any:
    """numba would first import all that it needs to compile, which takes longer than loading a stage's kernels."""
    rtsys.initialize(context)
    return cache._load_overload(signature, context)


def kernel(function: Function) -> Function:
    """Compile on first use, and cache."""
    return cast(Function, _cached(numba.njit(**_OPTIONS)(function)))


def hot_kernel(function: Function) -> Function:
    """A kernel that allocates nothing but `scratch`, and so needs no reference counts on its arrays."""
    return cast(Function, _cached(numba.njit(_nrt=False, **_OPTIONS)(function)))


def inline(function: Function) -> Function:
    """A helper that allocates nothing and is merged into its callers, where their constants unroll its loops.

    numba merges it, not LLVM, which would first shape its loops for unknown sizes and then leave them so.

    A cached kernel does not notice a change in another file, so it may call helpers from its own file and from
    `cache.SHARED_SOURCES` only, after which the cache's folder is named.
    """
    return cast(Function, numba.njit(inline="always", _nrt=False, **_OPTIONS)(function))


Sizes = tuple[int, ...]


def sized(factory: Callable[[Sizes], Callable[..., Any]]) -> Callable[[Sizes, bool], Callable[..., Any]]:
    """Turn a factory of hot kernels into `choose(sizes, large)`.

    The kernel takes `sizes` first and starts with `a, b = settle(known, sizes)`. For large data `known` holds the
    sizes, which makes the loops several times faster for a second or two of compiling. Small data share one kernel.
    """

    @functools.cache
    def compiled(known: Sizes) -> Callable[..., Any]:
        return hot_kernel(factory(known))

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
    data = builder.alloca(
        context.get_value_type(signature.return_type.dtype), size=functools.reduce(builder.mul, shape)
    )
    array = context.make_array(signature.return_type)(context, builder)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=item, meminfo=None)
    return array._getvalue()


def _scratch(_typing_context: Any, count: Any) -> Any:
    return types.float64[::1](types.intp), _stack_array


def _scratch_numbers(_typing_context: Any, count: Any) -> Any:
    return types.int64[::1](types.intp), _stack_array


def _scratch_matrix(_typing_context: Any, rows: Any, columns: Any) -> Any:
    return types.float64[:, ::1](types.intp, types.intp), _stack_array


# Uninitialised doubles on the stack; with constant sizes they can live in registers. Call these at the top of a
# kernel, never in a loop, and never with a size that grows with the data.
scratch: Callable[[int], Any] = intrinsic(_scratch)
scratch_numbers: Callable[[int], Any] = intrinsic(_scratch_numbers)  # whole ones
scratch_matrix: Callable[[int, int], Any] = intrinsic(_scratch_matrix)


def _shaped(_typing_context: Any, array: Any, row_shape: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        view.shape = cgutils.pack_array(
            builder, [builder.extract_value(view.shape, 0), *cgutils.unpack_tuple(builder, arguments[1])]
        )
        return view._getvalue()

    return array(array, numba.types.UniTuple(types.intp, array.ndim - 1)), generate


def ask_for(builder: Any, address: Any) -> None:
    """Emit the hint that this address will soon be read."""
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
    hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(hint, [builder.bitcast(address, cgutils.voidptr_t), *map(cgutils.int32_t, (0, 3, 1))])


def _prefetch(_typing_context: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        start = builder.bitcast(view.data, cgutils.voidptr_t)
        address = builder.gep(start, [builder.mul(arguments[1], builder.extract_value(view.strides, 0))])
        for offset in (0, 64):
            ask_for(builder, builder.gep(address, [cgutils.intp_t(offset)]))
        return context.get_dummy_value()

    return types.none(array, types.intp), generate


# The same array, with the shape of its rows stated: constant sizes then leave no multiplications in its indexing.
shaped: Callable[[Any, tuple[int, ...]], Any] = intrinsic(_shaped)
# Ask for the first 128 bytes from a row on. Any row number is safe.
prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)
