"""Eight animals at once. One animal's small blocks make poor vector code; eight animals' blocks, interleaved, fill it.

In a kernel, a value of this type is eight numbers with the arithmetic of one, and a plain number stands for eight equal
ones. LLVM gives it whatever vector instructions the processor has. Tables keep their rows: `rows` points at eight of
them, which `gather` turns into lanes, and `put` and `add_to` turn back.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typeconv import Conversion
from numba.core.types.containers import UniTuple
from numba.core.types.misc import CPointer
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

from rrtdm_cli.kernels.jit import ask_for

LANES = 8

_STORED = {types.float64: ir.DoubleType(), types.float32: ir.FloatType(), types.int8: ir.IntType(8)}
_LINE = 64  # bytes
_CHUNK = 4  # columns that are transposed together


class _Lanes(types.Type):
    def __init__(self, stored: Any) -> None:
        self.stored = stored
        super().__init__(f"lanes({stored})")

    def unify(self, _context: Any, other: Any) -> Any:
        return _result(self, other)

    def can_convert_from(self, _context: Any, other: Any) -> Any:
        return Conversion.safe if _result(self, other) else None


def _result(*operands: Any) -> Any:
    """The widest lanes among them; a plain number never widens them."""
    stored = [one.stored for one in operands if isinstance(one, _Lanes)]
    if stored and all(isinstance(one, _Lanes | types.Number) for one in operands):
        return _Lanes(types.float64 if types.float64 in stored else types.float32)
    return None


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(_STORED[kind.stored], LANES))


def _shuffled(builder: Any, one: Any, other: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(one, other, ir.Constant(ir.VectorType(cgutils.int32_t, len(places)), places))


def _converted(builder: Any, value: Any, source: Any, target: Any) -> Any:
    """Between two stored types. Bytes can only be read."""
    if source == target:
        return value
    convert = builder.sitofp if source == types.int8 else builder.fpext if target == types.float64 else builder.fptrunc
    return convert(value, ir.VectorType(_STORED[target], LANES))


@lower_cast(_Lanes, _Lanes)
def _from_lanes(_context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return _converted(builder, value, source.stored, target.stored)


@lower_cast(types.Number, _Lanes)
def _from_number(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    number = context.cast(builder, value, source, target.stored)
    first = builder.insert_element(context.get_constant_undef(target), number, cgutils.int32_t(0))
    return _shuffled(builder, first, first, [0] * LANES)


def _define(functions: tuple[Any, ...], generate: Callable[..., Any], unary: bool = False) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, strict=True)
        return generate(builder, *(context.cast(builder, *one, signature.return_type) for one in operands))

    for function in functions:
        type_callable(function)(lambda _: (lambda x: _result(x)) if unary else (lambda x, y: _result(x, y)))
        for kinds in [(_Lanes,)] if unary else [(_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)]:
            lower_builtin(function, *kinds)(lower)


def _square_root(builder: Any, value: Any) -> Any:
    name = f"llvm.sqrt.v{LANES}f{64 if value.type.element == ir.DoubleType() else 32}"
    return builder.call(
        cgutils.get_or_insert_function(builder.module, ir.FunctionType(value.type, [value.type]), name), [value]
    )


_define((operator.add, operator.iadd), ir.IRBuilder.fadd)
_define((operator.sub, operator.isub), ir.IRBuilder.fsub)
_define((operator.mul, operator.imul), ir.IRBuilder.fmul)
_define((operator.truediv,), ir.IRBuilder.fdiv)
_define((max,), lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), y, x))
_define((np.sqrt,), _square_root, unary=True)


def _array_of(stored: Any, dimensions: int) -> Any:
    return types.Array(_Lanes(stored), dimensions, "C", aligned=False)


def _new_array(context: Any, builder: Any, kind: Any, data: Any, shape: list[Any]) -> Any:
    strides = [cgutils.intp_t(LANES * kind.dtype.stored.bitwidth // 8)]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    data = builder.bitcast(data, array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


def _in_lanes(_typing_context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        shape = cgutils.unpack_tuple(builder, view.shape)[:-1] or [builder.udiv(view.nitems, cgutils.intp_t(LANES))]
        return _new_array(context, builder, signature.return_type, view.data, shape)

    return (_array_of(array.dtype, max(array.ndim - 1, 1))(array), generate) if array.layout == "C" else None


def _lane_scratch(_typing_context: Any, like: Any, shape: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, lengths = signature.return_type, cgutils.unpack_tuple(builder, arguments[1])
        data = builder.alloca(context.get_value_type(kind.dtype), size=functools.reduce(builder.mul, lengths))
        return _new_array(context, builder, kind, data, lengths)

    return _array_of(like.dtype, len(shape))(like, UniTuple(types.intp, len(shape))), generate


def _total(_typing_context: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        doubles = _converted(builder, arguments[0], value.stored, types.float64)
        return functools.reduce(
            builder.fadd, (builder.extract_element(doubles, cgutils.int32_t(i)) for i in range(LANES))
        )

    return (types.float64(value), generate) if isinstance(value, _Lanes) else None


# A contiguous array whose last axis has the lanes, or a flat one, as an array of lanes.
in_lanes: Callable[[Any], Any] = intrinsic(_in_lanes)
# Like `jit.scratch`, with a shape, and in the precision of an array.
lane_scratch: Callable[[Any, tuple[int, ...]], Any] = intrinsic(_lane_scratch)
# The sum of the lanes, in double precision.
total_of: Callable[[Any], float] = intrinsic(_total)


def _rows_of(table: Any) -> Any:
    return UniTuple(CPointer(table.dtype), LANES)


def _numbers(context: Any, builder: Any, kind: Any, index: Any) -> list[Any]:
    """Of a tuple, or of a contiguous array."""
    if isinstance(kind, types.Array):
        data = context.make_array(kind)(context, builder, index).data
        numbers = [builder.load(builder.gep(data, [cgutils.intp_t(lane)])) for lane in range(LANES)]
    else:
        numbers = cgutils.unpack_tuple(builder, index)
    return [context.cast(builder, number, kind.dtype, types.intp) for number in numbers]


def _addresses(context: Any, builder: Any, kind: Any, table: Any, numbers: list[Any]) -> list[Any]:
    view = context.make_array(kind)(context, builder, table)
    width = functools.reduce(builder.mul, cgutils.unpack_tuple(builder, view.shape)[1:], cgutils.intp_t(1))
    return [builder.gep(view.data, [builder.mul(number, width)]) for number in numbers]


def _rows(_typing_context: Any, table: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        numbers = _numbers(context, builder, index, arguments[1])
        return cgutils.pack_array(builder, _addresses(context, builder, table, arguments[0], numbers))

    return (_rows_of(table)(table, index), generate) if table.layout == "C" else None


def _rows_or(_typing_context: Any, table: Any, index: Any, others: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        numbers = _numbers(context, builder, index, arguments[1])
        exists = [builder.icmp_signed(">=", number, cgutils.intp_t(0)) for number in numbers]
        own = _addresses(context, builder, table, arguments[0], numbers)
        return cgutils.pack_array(
            builder, list(map(builder.select, exists, own, cgutils.unpack_tuple(builder, arguments[2])))
        )

    return (others(table, index, others), generate) if table.layout == "C" and others == _rows_of(table) else None


def _spare_rows(_typing_context: Any, table: Any, _width: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        row = builder.alloca(context.get_value_type(table.dtype), size=arguments[1])
        cgutils.memset(builder, row, builder.mul(arguments[1], cgutils.intp_t(table.dtype.bitwidth // 8)), 0)
        return cgutils.pack_array(builder, [row] * LANES)

    return _rows_of(table)(table, types.intp), generate


def _pick(_typing_context: Any, chosen: Any, _column: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        addresses = cgutils.unpack_tuple(builder, arguments[0])
        return cgutils.pack_array(builder, [builder.load(builder.gep(row, [arguments[1]])) for row in addresses])

    return UniTuple(chosen.dtype.dtype, LANES)(chosen, types.intp), generate


def _fetch_ahead(_typing_context: Any, chosen: Any, _column: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        for row in cgutils.unpack_tuple(builder, arguments[0]):
            ask_for(builder, builder.gep(row, [arguments[1]]))
        return context.get_dummy_value()

    return types.none(chosen, types.intp), generate


def _fetch_stretch(_typing_context: Any, table: Any, _first: Any, _count: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        start, length = _addresses(context, builder, table, arguments[0], [arguments[1]])[0], arguments[2]
        item = context.get_abi_sizeof(context.get_data_type(table.dtype))
        for factor in (
            *cgutils.unpack_tuple(builder, context.make_array(table)(context, builder, arguments[0]).shape)[1:],
            cgutils.intp_t(item),
        ):
            length = builder.mul(length, factor)
        with cgutils.for_range_slice(builder, cgutils.intp_t(0), length, cgutils.intp_t(_LINE)) as (offset, _):
            ask_for(builder, builder.gep(builder.bitcast(start, cgutils.voidptr_t), [offset]))
        return context.get_dummy_value()

    return types.none(table, types.intp, types.intp), generate


# Eight rows of a contiguous table. No number may be negative.
rows: Callable[[Any, Any], Any] = intrinsic(_rows)
# The same, with the lane of other rows wherever a number is negative.
rows_or: Callable[[Any, Any, Any], Any] = intrinsic(_rows_or)
# One row of zeros on the stack, for all lanes: to read, or else to take what is not wanted. Call it like `jit.scratch`.
spare_rows: Callable[[Any, int], Any] = intrinsic(_spare_rows)
# A column of some rows of whole numbers, for `rows`.
pick: Callable[[Any, int], Any] = intrinsic(_pick)
# Ask for a column of some rows. Any rows are safe.
fetch_ahead: Callable[[Any, int], None] = intrinsic(_fetch_ahead)
# Ask for some rows of a contiguous table, from a first. The processor does not foresee many streams at once.
fetch_stretch: Callable[[Any, int, int], None] = intrinsic(_fetch_stretch)


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Each half of four vectors, as a matrix of four by four."""
    a, b, c, d = vectors
    low, high = [0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]
    pairs = [(_shuffled(builder, a, b, places), _shuffled(builder, c, d, places)) for places in (low, high)]
    halves = ([0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15])
    return [_shuffled(builder, *pair, places) for pair in pairs for places in halves]


def _read_columns(builder: Any, cells: list[Any], width: int) -> list[Any]:
    if width > 1:
        chunks = [builder.load(cell, align=1) for cell in cells]
        return _transposed(
            builder, [_shuffled(builder, chunks[i], chunks[i + _CHUNK], list(range(LANES))) for i in range(_CHUNK)]
        )
    numbers = [builder.load(cell) for cell in cells]
    column = ir.Constant(ir.VectorType(numbers[0].type, LANES), None)
    for lane, number in enumerate(numbers):
        column = builder.insert_element(column, number, cgutils.int32_t(lane))
    return [column]


def _write_columns(builder: Any, cells: list[Any], columns: list[Any], adding: bool) -> None:
    turned = _transposed(builder, columns) if len(columns) > 1 else None
    for lane in reversed(range(LANES)):
        if turned:
            half, vector = lane - lane % _CHUNK, turned[lane % _CHUNK]
            value = _shuffled(builder, vector, vector, list(range(half, half + _CHUNK)))
        else:
            value = builder.extract_element(columns[0], cgutils.int32_t(lane))
        builder.store(
            builder.fadd(builder.load(cells[lane], align=1), value) if adding else value, cells[lane], align=1
        )


def _mover(reading: bool, adding: bool) -> Callable[[Any, int, Any], None]:
    def move(_typing_context: Any, chosen: Any, _count: Any, values: Any) -> Any:
        of_table, of_values = chosen.dtype.dtype, values.dtype.stored

        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            addresses, count = cgutils.unpack_tuple(builder, arguments[0]), arguments[1]
            data = context.make_array(values)(context, builder, arguments[2]).data
            in_chunks = builder.and_(count, cgutils.intp_t(-_CHUNK))
            for first, last, width in ((cgutils.intp_t(0), in_chunks, _CHUNK), (in_chunks, count, 1)):
                kind = ir.VectorType(_STORED[of_table], width) if width > 1 else _STORED[of_table]
                with cgutils.for_range_slice(builder, first, last, cgutils.intp_t(width)) as (column, _):
                    cells = [builder.bitcast(builder.gep(row, [column]), kind.as_pointer()) for row in addresses]
                    places = [builder.gep(data, [builder.add(column, cgutils.intp_t(j))]) for j in range(width)]
                    if not reading:
                        found = [_converted(builder, builder.load(one, align=1), of_values, of_table) for one in places]
                        _write_columns(builder, cells, found, adding)
                        continue
                    for place, value in zip(places, _read_columns(builder, cells, width), strict=True):
                        value = _converted(builder, value, of_table, of_values)
                        builder.store(
                            builder.fadd(builder.load(place, align=1), value) if adding else value, place, align=1
                        )
            return context.get_dummy_value()

        return (types.none(chosen, types.intp, values), generate) if values.layout == "C" else None

    moving: Callable[[Any, int, Any], None] = intrinsic(move)
    return moving


# Each takes eight rows, a number of their first columns, and a vector of lanes. A row may be there twice: it then gets
# both additions, or the values of its first lane.
gather, gather_and_add = _mover(reading=True, adding=False), _mover(reading=True, adding=True)
put, add_to = _mover(reading=False, adding=False), _mover(reading=False, adding=True)
