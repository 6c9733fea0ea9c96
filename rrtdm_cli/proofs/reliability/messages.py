"""The messages between relatives in one stretch of the pedigree, for eight rows at a time."""

import math
from typing import Any, NamedTuple

import numpy as np

from rrtdm_cli.kernels.blocks import triangle
from rrtdm_cli.kernels.jit import hot_kernel, inline, prefetch, scratch_matrix, scratch_numbers, shaped
from rrtdm_cli.kernels.lanes import (
    LANES,
    add_to,
    gather,
    gather_and_add,
    in_lanes,
    lane_scratch,
    pick,
    put,
    rows,
    rows_or,
    spare_rows,
    total_of,
)
from rrtdm_cli.proofs.reliability.full_sibs import FAMILY, NO_VARIANCE, SIB, Links
from rrtdm_cli.proofs.reliability.message_order import Stretch

_NEGLIGIBLE_SHARE = 1e-3
_FROM_FAMILY, _TRANSPOSED = 2, 3  # places among `transmissions`
_WHOLE, _SYMMETRIC = np.False_, np.True_  # numba would compile a function anew for each of Python's own


class Maps(NamedTuple):
    """Of an animal's unknowns."""

    genetic: int  # where these end
    own: int  # and where its lasting ones do
    transmissions: np.ndarray  # (6, unknowns, unknowns): T from a sire, a dam and a family, and then each T′
    confounded: np.ndarray  # Q


class _Form(NamedTuple):
    """What the helpers are compiled for. They are called and not merged, so each is compiled once for all its uses."""

    like: np.ndarray  # in precision
    known: tuple[int, ...]  # from `known_size`


class Held(NamedTuple):
    """A stretch's triangles."""

    information: np.ndarray
    messages: np.ndarray  # (2 × rows, triangle): to each row's sire, and to its dam


def known_size(size: int, large: bool) -> tuple[int, ...]:
    """The kernels' first argument. numba compiles for a tuple's length; small data share the form of an empty one."""
    return (0,) * size if large else ()


def empty_room(size: int, dtype: Any) -> np.ndarray:
    """For the blocks of `send` or `receive`, which in a wide model are too much for the stack. Aligned for vectors."""
    shape = (8, size, size, LANES)
    numbers = np.empty(math.prod(shape) + 16, dtype)
    return numbers[-numbers.ctypes.data % 64 // numbers.itemsize :][: math.prod(shape)].reshape(shape)


@hot_kernel
def send(
    known: tuple[int, ...],
    stretch: Stretch,
    links: Links,
    maps: Maps,
    lost: np.ndarray,
    ahead: bool,
    held: Held,
    core: np.ndarray,
    daughters: np.ndarray,
    copies: np.ndarray,
    first_copy: int,
    room: np.ndarray,
) -> None:
    """Youngest first. With S = (Ψ⁻¹ + δI)⁻¹ and the mate's precision P, the message is ¼(S − ¼S(P + ¼S)⁻¹S).

    No large terms cancel in that, so it is worked out in the precision of `held`.
    `ahead`, only sires get a message, and the families on the way to them. A mate outside the stretch knows what its
    own records in `core` say; a sire also knows what his `daughters` sent ahead, less this one's message. If the part
    τ of a message is `lost`, it tells only of (I − (1 − √(1 − τ))Q) times the parent's curves.
    What has an outlet goes to `copies`, if there are any.
    """
    first, size, (information, messages) = stretch.first, len(known) or len(maps.confounded), held
    form, confounded = _Form(core, known), shaped(maps.confounded, (size,))
    entries, maternal, blocks = triangle(size), size > maps.genetic, shaped(in_lanes(room), (size, size))
    s, message, link, pivots, outer, work = blocks[0], blocks[1], blocks[2], blocks[3], blocks[4], blocks[5]
    packed, sent, d = lane_scratch(core, (entries,)), lane_scratch(core, (2, entries)), lane_scratch(core, (size,))
    zeros, unwanted = spare_rows(core, entries), spare_rows(core, entries)
    no_daughters, no_copy = spare_rows(daughters, entries), spare_rows(copies, entries)
    near, far, other = scratch_numbers(LANES), scratch_numbers(LANES), scratch_numbers(LANES)
    of_mate, of_parent = scratch_numbers(LANES), scratch_numbers(LANES)
    numbers, by_lane = scratch_matrix(4, LANES), lane_scratch(core, (4,))
    for batch in range(len(stretch.batches) - 1, -1, -1):
        places, coming = stretch.batches[batch], stretch.batches[max(batch - 1, 0)]
        sires = pick(rows(links.parents[first:], coming), 0)
        if not ahead:
            _fetch(core, sires, 1, 0)
            _fetch(daughters, sires, 1, 0)
        if len(copies):
            _fetch(copies, pick(rows(links.outlets[first:], coming), 0), 1, first_copy)
        gather(rows(information, places), entries, packed)
        if ahead and first < len(daughters):
            for lane in range(LANES):
                far[lane] = places[lane] if links.kind[places[lane]] == FAMILY else -1
            gather_and_add(rows_or(daughters, far, no_daughters), entries, packed)
        _unpack(form, packed, work)
        informed = _informed(work)
        _sampling_variances(links, maps, first, places, d)
        for i in range(size):
            d[i] = 1.0 / d[i]
            for j in range(i + 1):
                pivots[i, j] = work[i, j]
            pivots[i, i] += d[i]
        _invert(form, pivots)
        for i in range(size):
            for j in range(size):
                pivots[i, j] *= d[i]
        _times_transposed(form, pivots, work, _SYMMETRIC, s)

        for turn in range(1 if ahead else 2):
            has_lost = False
            for lane in range(LANES):
                row = first + places[lane]
                is_sib = links.kind[row] == SIB
                side = int(is_sib) if ahead else 1 - turn
                mate, sends = links.parents[row, 1 - side], links.parents[row, side] >= 0
                near[lane], far[lane], other[lane] = mate - first, mate, 2 * places[lane]
                of_mate[lane], of_parent[lane] = (
                    _TRANSPOSED + 1 - side,
                    _TRANSPOSED + (_FROM_FAMILY if is_sib else side),
                )
                numbers[0, lane] = sends and (lane == 0 or places[lane] != places[0])
                numbers[1, lane], numbers[2, lane] = mate >= 0, 1.0 if is_sib or maternal else 0.25
                numbers[3, lane] = lost[row, side] if sends and lost[row, side] > _NEGLIGIBLE_SHARE else 0.0
                has_lost |= numbers[3, lane] > 0
            for j in range(4):
                by_lane[j] = in_lanes(numbers)[j]
            active, has_mate, square, part_lost = by_lane[0] * informed, by_lane[1], by_lane[2], by_lane[3]

            gather(rows_or(information, near, rows_or(core, far, zeros)), entries, packed)
            if not ahead and turn == 0 and first > 0:
                gather_and_add(rows_or(daughters, far, no_daughters), entries, packed)
                gather(rows(messages, other), entries, sent[0])
                for j in range(entries):
                    packed[j] -= has_mate * sent[0, j]
            if maternal:
                _read_maps(maps, of_mate, outer)
                _times_transposed(form, s, outer, _WHOLE, link)
                _times_transposed(form, outer, s, _WHOLE, work)
                _times_transposed(form, work, outer, _SYMMETRIC, pivots)
            for i in range(size):
                for j in range(i + 1):
                    pivots[i, j] = packed[triangle(i) + j] + (pivots[i, j] if maternal else 0.25 * s[i, j])
                pivots[i, i] += 1.0
                for j in range(size):
                    link[i, j] = has_mate * (link[i, j] if maternal else 0.5 * s[i, j])
            _divide_by_root(form, link, pivots)
            _times_transposed(form, link, link, _SYMMETRIC, message)
            for i in range(size):
                for j in range(size):
                    message[i, j] = s[i, j] - message[i, j]

            if maternal:
                _read_maps(maps, of_parent, outer)
                _sandwich(form, outer, message, work)
            if has_lost:
                hidden = np.sqrt(1.0 - part_lost) - 1.0
                for i in range(size):
                    for j in range(size):
                        link[i, j] = hidden * confounded[j, i]
                    link[i, i] += 1.0
                _sandwich(form, link, message, work)
            _pack(form, message, active * square, sent[turn])

        # Only now, since each message allows for the mate as it was without this progeny.
        for turn in range(1 if ahead else 2):
            any_near = any_far = False
            for lane in range(LANES):
                row = first + places[lane]
                side = int(links.kind[row] == SIB) if ahead else 1 - turn
                outlet, other[lane] = links.outlets[row, side], 2 * places[lane] + side
                near[lane], far[lane] = links.parents[row, side] - first if outlet < 0 else -1, outlet - first_copy
                any_near, any_far = any_near or near[lane] >= 0, any_far or outlet >= 0
            put(rows(messages, other), entries, sent[turn])
            if any_near:
                add_to(rows_or(information, near, unwanted), entries, sent[turn])
            if any_far and len(copies):
                add_to(rows_or(copies, far, no_copy), entries, sent[turn])


@hot_kernel
def receive(
    known: tuple[int, ...],
    stretch: Stretch,
    links: Links,
    maps: Maps,
    shared: np.ndarray,
    inbreeding: np.ndarray,
    held: Held,
    core: Held,
    forms: np.ndarray,
    out: np.ndarray,
    room: np.ndarray,
) -> None:
    """Oldest first. Leaves each row's total in `information`, the error that the total's inverse lacks in place of
    the message to its sire, and the `forms` of its error in `out`.

    Ψ tells not of the animal u but of o = u − Σ τQ · ½ parent, since its mates have that much of each parent's
    error too. With U = ¼V for each parent, A = var(u) = δI + ΣU, X = cov(o, u) = A − QΣτU and O = var(o), the error
    is A − X′O⁻¹X + X′O⁻¹(O⁻¹ + Ψ)⁻¹O⁻¹X. Related parents' errors are correlated, by their relationship 2F times
    what is unknown of each. O can be all but 0, so this needs double precision.
    """
    first, size, (information, messages) = stretch.first, len(known) or len(maps.confounded), held
    form = _Form(forms, known)
    entries, genetic, blocks = triangle(size), maps.genetic, shaped(in_lanes(room), (size, size))
    error, prior, work, total = blocks[0], blocks[1], blocks[2], blocks[3]
    once, twice, link, q = blocks[4], blocks[5], blocks[6], blocks[7]
    packed, more, zeros = (
        lane_scratch(forms, (entries,)),
        lane_scratch(forms, (entries,)),
        spare_rows(information, entries),
    )
    near, far, other = scratch_numbers(LANES), scratch_numbers(LANES), scratch_numbers(LANES)
    relation, numbers, found = scratch_numbers(LANES), scratch_matrix(5, LANES), lane_scratch(forms, (len(forms),))
    for i in range(size):
        for j in range(size):
            q[i, j] = maps.confounded[i, j]
    for batch in range(len(stretch.batches)):
        places, by_lane = stretch.batches[batch], in_lanes(numbers)
        sires = pick(rows(links.parents[first:], stretch.batches[min(batch + 1, len(stretch.batches) - 1)]), 0)
        _fetch(core.information, sires, 1, 0)
        _fetch(core.messages, sires, 2, 0)
        for i in range(size):
            for j in range(size):
                prior[i, j] = once[i, j] = twice[i, j] = 0.0
        unknown_in_sire = prior[0, 0]
        for side in range(2):
            for lane in range(LANES):
                row = first + places[lane]
                parent, is_sib = links.parents[row, side], links.kind[row] == SIB
                near[lane], far[lane], other[lane] = parent - first, parent, 2 * places[lane] + side
                relation[lane] = _FROM_FAMILY if is_sib else side
                numbers[0, lane], numbers[1, lane], numbers[2, lane] = parent >= 0, shared[row, side], inbreeding[row]
                numbers[3, lane] = 1.0 if is_sib or size > genetic else 0.25
                numbers[4, lane] = abs(shared[row, 0]) + abs(shared[row, 1]) > _NEGLIGIBLE_SHARE
            is_known, share, inbred, square = by_lane[0], by_lane[1], by_lane[2], by_lane[3]
            if total_of(is_known) == 0:
                continue
            gather(rows_or(information, near, rows_or(core.information, far, zeros)), entries, packed)
            gather(rows(messages, other), entries, more)
            for j in range(entries):
                packed[j] -= more[j]
            _unpack(form, packed, error)
            _add_diagonal(error, 1.0 - is_known)
            _invert(form, error)
            for lane in range(LANES):
                near[lane], far[lane] = 2 * near[lane], 2 * far[lane]
            gather(rows_or(messages, near, rows_or(core.messages, far, zeros)), entries, packed)
            _unpack(form, packed, work)
            _mix(form, error, is_known, work, is_known)
            if side == 0:
                unknown_in_sire = _trace(error, genetic) / genetic
            else:
                related = inbred * (0.0 - max(0.0 - unknown_in_sire, -1.0))  # lanes have no `min`
                for i in range(genetic):
                    for j in range(genetic):
                        prior[i, j] += related * error[i, j]
            if size > genetic:
                _read_maps(maps, relation, link)
                _sandwich(form, link, error, work)
            for i in range(size):
                for j in range(size):
                    part = square * error[i, j]
                    prior[i, j] += part
                    once[i, j] += share * part
                    twice[i, j] += share * share * part
        _sampling_variances(links, maps, first, places, work[0])
        for j in range(size):
            prior[j, j] += work[0, j]

        gather(rows(information, places), entries, packed)
        _unpack(form, packed, error)
        shares = by_lane[4] * _informed(error)
        if total_of(shares) > 0:
            _times_transposed(form, once, q, _WHOLE, link)
            _sandwich(form, q, twice, work)
            for i in range(size):
                for j in range(i + 1):
                    total[i, j] = prior[i, j] + shares * (twice[i, j] - link[i, j] - link[j, i])
        else:
            for i in range(size):
                for j in range(i + 1):
                    total[i, j] = prior[i, j]
        _invert(form, total)
        one = 1.0 + 0.0 * shares
        _mix(form, error, one, total, one)
        _pack(form, error, one, packed)
        put(rows(information, places), entries, packed)
        _invert(form, error)
        _pack(form, error, one, packed)
        if total_of(shares) > 0:
            _mix(form, link, 0.0 - shares, prior, one)  # X′
            _times_transposed(form, link, total, _WHOLE, once)
            _times_transposed(form, once, error, _WHOLE, twice)
            _mix(form, twice, one, link, 0.0 - one)
            _times_transposed(form, once, twice, _SYMMETRIC, work)
            _mix(form, work, one, prior, one)
            _mix(form, work, one, error, 0.0 - one)
        else:
            _unpack(form, packed, work)
        _pack(form, work, shares, more)
        for lane in range(LANES):
            other[lane] = 2 * places[lane]
        put(rows(messages, other), entries, more)
        for j in range(entries):
            packed[j] += more[j]
        _evaluate(forms, packed, found)
        put(rows(out, places), len(forms), found)


@hot_kernel
def unknown_beside_prior(
    known: tuple[int, ...], information: np.ndarray, size: int, forms: np.ndarray, out: np.ndarray
) -> None:
    """The `forms` of (Ψ + I)⁻¹; exactly 1 without information."""
    entries, places, form = triangle(size), scratch_numbers(LANES), _Form(forms, known)
    matrix, packed = lane_scratch(forms, (size, size)), lane_scratch(forms, (entries,))
    found = lane_scratch(forms, (len(forms),))
    for first in range(0, len(information), LANES):
        for lane in range(LANES):
            places[lane] = min(first + lane, len(information) - 1)
        gather(rows(information, places), entries, packed)
        _unpack(form, packed, matrix)
        informed = _informed(matrix)
        _add_diagonal(matrix, 1.0)
        _invert(form, matrix)
        _pack(form, matrix, informed, packed)
        _evaluate(forms, packed, found)
        for number in range(len(forms)):
            found[number] += 1.0 - informed
        put(rows(out, places), len(forms), found)


def triangle_forms(functions: np.ndarray) -> np.ndarray:
    """(functions, triangle): what gives k′Mk from the triangle of M."""
    row, column = np.tril_indices(functions.shape[1])
    return np.ascontiguousarray(functions[:, row] * functions[:, column] * np.where(row == column, 1.0, 2.0))


@inline
def _fetch(table: np.ndarray, numbers: tuple[int, ...], step: int, first: int) -> None:
    """Ask for the rows `step` × `numbers` − `first`. A nation's sires do not fit the cache."""
    for number in numbers:
        for column in range(0, table.shape[1], 128 // table.itemsize):
            prefetch(table[:, column:], step * number - first)


@inline
def _settled(form: _Form, matrix: np.ndarray) -> tuple[int, np.ndarray]:
    size = len(form.known) or len(matrix)
    return size, shaped(matrix, (size,))


@hot_kernel
def _evaluate(forms: np.ndarray, packed: np.ndarray, out: np.ndarray) -> None:
    for number in range(len(forms)):
        total = 0.0
        for j in range(len(packed)):
            total += forms[number, j] * packed[j]
        out[number] = total


@hot_kernel
def _unpack(form: _Form, packed: np.ndarray, out: np.ndarray) -> None:
    size, matrix = _settled(form, out)
    for i in range(size):
        for j in range(i + 1):
            matrix[i, j] = matrix[j, i] = packed[np.uint64(triangle(i) + j)]


@hot_kernel
def _pack(form: _Form, whole: np.ndarray, factor: float, packed: np.ndarray) -> None:
    size, matrix = _settled(form, whole)
    for i in range(size):
        for j in range(i + 1):
            packed[np.uint64(triangle(i) + j)] = factor * matrix[i, j]


@hot_kernel
def _mix(form: _Form, matrix: np.ndarray, factor: float, other: np.ndarray, of_other: float) -> None:
    (size, matrix), (_, other) = _settled(form, matrix), _settled(form, other)
    for i in range(size):
        for j in range(size):
            matrix[i, j] = factor * matrix[i, j] + of_other * other[i, j]


@hot_kernel
def _invert(form: _Form, definite: np.ndarray) -> None:
    """In place, from its lower triangle, by sweeps. Those leave the inverse negated."""
    size, matrix = _settled(form, definite)
    column = lane_scratch(form.like, (size,))
    for m in range(size):
        reciprocal = 1.0 / matrix[m, m]
        for j in range(size):
            column[j] = matrix[max(m, j), min(m, j)]
        for i in range(size):
            factor = column[i] * reciprocal
            for j in range(i + 1):
                matrix[i, j] -= factor * column[j]
        for j in range(size):
            matrix[max(m, j), min(m, j)] = column[j] * reciprocal
        matrix[m, m] = 0.0 - reciprocal
    for i in range(size):
        for j in range(i + 1):
            matrix[i, j] = matrix[j, i] = 0.0 - matrix[i, j]


@hot_kernel
def _times_transposed(form: _Form, a: np.ndarray, b: np.ndarray, is_symmetric: np.bool_, out: np.ndarray) -> None:
    """out = AB′."""
    size, a = _settled(form, a)
    b, out, row = shaped(b, (size,)), shaped(out, (size,)), lane_scratch(form.like, (size,))
    for i in range(size):
        for inner in range(size):
            row[inner] = a[i, inner]
        for j in range(i + 1 if is_symmetric else size):
            total = 0.0
            for inner in range(size):
                total += row[inner] * b[j, inner]
            out[i, j] = total
    for i in range(size if is_symmetric else 0):
        for j in range(i):
            out[j, i] = out[i, j]


@hot_kernel
def _sandwich(form: _Form, outer: np.ndarray, matrix: np.ndarray, work: np.ndarray) -> None:
    """matrix = outer · matrix · outer′."""
    _times_transposed(form, outer, matrix, _WHOLE, work)
    _times_transposed(form, work, outer, _SYMMETRIC, matrix)


@hot_kernel
def _divide_by_root(form: _Form, matrix: np.ndarray, pivots: np.ndarray) -> None:
    """matrix · L′⁻¹, where LL′ is the lower triangle of `pivots`, which is at least I and is overwritten."""
    size, matrix = _settled(form, matrix)
    pivots = shaped(pivots, (size,))
    for j in range(size):
        for row in range(j, size):
            total = pivots[row, j]
            for inner in range(j):
                total -= pivots[row, inner] * pivots[j, inner]
            pivots[row, j] = 1.0 / np.sqrt(max(total, 0.5)) if row == j else total * pivots[j, j]
    for j in range(size):
        for first in range(0, size, 3):
            i, k, m = np.uint64(first), np.uint64(min(first + 1, size - 1)), np.uint64(min(first + 2, size - 1))
            one, two, three = matrix[i, j], matrix[k, j], matrix[m, j]
            for inner in range(j):
                one -= matrix[i, inner] * pivots[j, inner]
                two -= matrix[k, inner] * pivots[j, inner]
                three -= matrix[m, inner] * pivots[j, inner]
            matrix[i, j], matrix[k, j], matrix[m, j] = one * pivots[j, j], two * pivots[j, j], three * pivots[j, j]


@inline
def _read_maps(maps: Maps, relation: np.ndarray, out: np.ndarray) -> None:
    gather(rows(maps.transmissions, relation), out.size, out)


@hot_kernel
def _sampling_variances(links: Links, maps: Maps, first: int, places: np.ndarray, out: np.ndarray) -> None:
    """Of each unknown: what is left given both parents."""
    numbers = scratch_matrix(3, LANES)
    for lane in range(LANES):
        row = first + places[lane]
        numbers[0, lane], numbers[1, lane] = links.mendelian[row], 1.0
        numbers[2, lane] = 1.0 if links.parents[row, 1] < 0 else NO_VARIANCE
    for j in range(len(out)):
        out[j] = in_lanes(numbers)[0 if j < maps.genetic else 1 if j < maps.own else 2]


@inline
def _add_diagonal(matrix: np.ndarray, value: float) -> None:
    for j in range(len(matrix)):
        matrix[j, j] += value


@inline
def _informed(matrix: np.ndarray) -> float:
    """1 in the lanes that have a positive trace, and 0 in the others."""
    trace = max(_trace(matrix, len(matrix)), 0.0)
    return trace / max(trace, 1e-30)


@hot_kernel
def _trace(matrix: np.ndarray, size: int) -> float:
    total = 0.0
    for j in range(size):
        total += matrix[j, j]
    return total
