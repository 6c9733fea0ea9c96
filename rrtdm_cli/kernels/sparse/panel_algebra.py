"""Dense algebra on the panels of a sparse factor C = LL′. Their products go to BLAS.

A factor's panel holds L₁₁⁻¹ in its square and L₂₁ below it. An unknown that is left out has zeros throughout.
"""

import numpy as np

from rrtdm_cli.kernels.jit import hot_kernel, inline, kernel
from rrtdm_cli.kernels.sparse.elimination import Panels

_NARROW = 3  # columns


@kernel
def _panel(panels: Panels, values: np.ndarray, panel: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its square, what lies below that, and the rows of the latter."""
    width = panels.first[panel + 1] - panels.first[panel]
    rows = panels.rows[panels.row_start[panel] : panels.row_start[panel + 1]]
    block = values[panels.value_start[panel] : panels.value_start[panel + 1]].reshape(len(rows), width)
    return block[:width], block[width:], rows[width:]


@inline
def _find(rows: np.ndarray, low: int, high: int, row: int) -> int:
    """Where `row` is, or would be, among rows[low:high]."""
    if low < high and rows[low] == row:
        return low
    while low < high:
        middle = (low + high) >> 1
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def _row_offsets(panels: Panels, rows: np.ndarray, offsets: np.ndarray) -> int:
    """How many of `rows` are columns of the first one's panel. There, entry (i, j) is at offsets[i] + rows[j]."""
    panel = panels.of_column[rows[0]]
    first, last, top = panels.first[panel], panels.first[panel + 1], panels.row_start[panel]
    at, count = top - 1, 0
    for i in range(len(rows)):
        at = _find(panels.rows, at + 1, panels.row_start[panel + 1], rows[i])
        offsets[i] = panels.value_start[panel] + (at - top) * (last - first) - first
        count += rows[i] < last
    return count


@inline
def _locate(panels: Panels, one: int, other: int) -> tuple[int, int, int]:
    """Where an entry is, or -1 if it is outside the pattern, and the steps to the next `one` and the next `other`."""
    row, column = max(one, other), min(one, other)
    panel = panels.of_column[column]
    top, bottom = panels.row_start[panel], panels.row_start[panel + 1]
    width = panels.first[panel + 1] - panels.first[panel]
    at = _find(panels.rows, top, bottom, row)
    if at == bottom or panels.rows[at] != row:
        return -1, 0, 0
    where = panels.value_start[panel] + (at - top) * width + column - panels.first[panel]
    return (where, width, 1) if one >= other else (where, 1, width)


@kernel
def scatter(
    panels: Panels,
    starts: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    place: np.ndarray,
    scale: np.ndarray,
    values: np.ndarray,
) -> int:
    """Put the scaled lower triangle of a compressed matrix into panels. Counts the entries that have no place."""
    strays = 0
    for j in range(len(place)):
        for entry in range(starts[j], starts[j + 1]):
            i = indices[entry]
            if place[i] >= place[j] and data[entry] != 0:
                where = _locate(panels, place[i], place[j])[0]
                if where < 0:
                    strays += 1
                else:
                    values[where] = data[entry] * scale[i] * scale[j]
    return strays


@kernel
def _leave_out_dependent(square: np.ndarray, least_pivot: float, kept: np.ndarray) -> None:
    """Keep the largest pivot again and again, as a small one taken early would blur which of the rest are 0."""
    width = len(square)
    work = np.empty((width, width))
    for i in range(width):
        kept[i] = False
        for j in range(i + 1):
            work[i, j] = work[j, i] = square[i, j]
    for _ in range(width):
        best, pivot = -1, least_pivot
        for i in range(width):
            if not kept[i] and work[i, i] > pivot:
                best, pivot = i, work[i, i]
        if best < 0:
            return
        kept[best] = True
        for i in range(width):
            if not kept[i]:
                factor = work[i, best] / pivot
                for j in range(width):
                    work[i, j] -= factor * work[best, j]


@kernel
def _invert_triangle(square: np.ndarray, kept: np.ndarray) -> None:
    row = np.empty(len(square))
    for i in range(len(square)):
        for j in range(len(square)):
            row[j] = 1.0 if j == i else 0.0
        for m in range(i):
            factor = square[i, m]
            for j in range(m + 1):
                row[j] -= factor * square[m, j]
        reciprocal = 1 / square[i, i] if kept[i] else 0.0
        for j in range(len(square)):
            square[i, j] = row[j] * reciprocal


@kernel
def invert_squares(panels: Panels, values: np.ndarray, kept: np.ndarray) -> None:
    """Turn a plain L into a factor's panels."""
    for panel in range(len(panels.first) - 1):
        _invert_triangle(_panel(panels, values, panel)[0], kept[panels.first[panel] :])


@kernel
def factorise(panels: Panels, values: np.ndarray, kept: np.ndarray, least_pivot: float) -> bool:
    """In place; false if a pivot is not positive. With a `least_pivot` above 0, it decides `kept` as it goes."""
    offsets = np.empty(len(kept), np.int64)
    for panel in range(len(panels.first) - 1):
        square, below, rows = _panel(panels, values, panel)
        own = kept[panels.first[panel] :]
        if least_pivot > 0:
            _leave_out_dependent(square, least_pivot, own)
        for i in range(len(square)):
            for j in range(i + 1):
                total = square[i, j]
                for m in range(j):
                    total -= square[i, m] * square[j, m]
                if not (own[i] and own[j]):
                    square[i, j] = 0.0
                elif j < i:
                    square[i, j] = total / square[j, j]
                elif total > 0:
                    square[i, i] = np.sqrt(total)
                else:
                    return False
        _invert_triangle(square, own)
        if len(rows):
            np.dot(below.copy(), square.T, below)
        top = 0
        while top < len(rows):
            count = _row_offsets(panels, rows[top:], offsets)
            update, columns = np.dot(below[top:], below[top : top + count].T), rows[top:]
            for i in range(len(update)):
                for j in range(count):
                    values[np.uint64(offsets[i] + columns[j])] -= update[i, j]
            top += count
    return True


@hot_kernel
def _forward_narrow(panels: Panels, values: np.ndarray, panel: int, x: np.ndarray) -> int:
    """From this panel on, as long as they are too narrow to be worth a call of BLAS. Returns the next."""
    while panel < len(panels.first) - 1:
        width = panels.first[panel + 1] - panels.first[panel]
        if width > _NARROW:
            break
        first, top, start = panels.first[panel], panels.row_start[panel], panels.value_start[panel]
        for i in range(width - 1, -1, -1):
            target, value = x[np.uint64(first + i)], values[np.uint64(start + i * width + i)]
            for j in range(len(target)):
                target[j] *= value
            for k in range(i):
                _add_row(values[np.uint64(start + i * width + k)], x[np.uint64(first + k)], target)
        for i in range(width, panels.row_start[panel + 1] - top):
            target = x[np.uint32(panels.rows[np.uint64(top + i)])]
            for k in range(width):
                _add_row(-values[np.uint64(start + i * width + k)], x[np.uint64(first + k)], target)
        panel += 1
    return panel


@hot_kernel
def _backward_narrow(panels: Panels, values: np.ndarray, panel: int, x: np.ndarray) -> int:
    while panel >= 0:
        width = panels.first[panel + 1] - panels.first[panel]
        if width > _NARROW:
            break
        first, top, start = panels.first[panel], panels.row_start[panel], panels.value_start[panel]
        for i in range(width, panels.row_start[panel + 1] - top):
            source = x[np.uint32(panels.rows[np.uint64(top + i)])]
            for k in range(width):
                _add_row(-values[np.uint64(start + i * width + k)], source, x[np.uint64(first + k)])
        for k in range(width):
            target, value = x[np.uint64(first + k)], values[np.uint64(start + k * width + k)]
            for j in range(len(target)):
                target[j] *= value
            for i in range(k + 1, width):
                _add_row(values[np.uint64(start + i * width + k)], x[np.uint64(first + i)], target)
        panel -= 1
    return panel


@inline
def _add_row(factor: float, source: np.ndarray, target: np.ndarray) -> None:
    for j in range(len(target)):
        target[j] += factor * source[j]


@kernel
def solve_in_place(panels: Panels, values: np.ndarray, x: np.ndarray) -> None:
    """`x` is (unknowns, right-hand sides)."""
    panel = _forward_narrow(panels, values, 0, x)
    while panel < len(panels.first) - 1:
        square, below, rows = _panel(panels, values, panel)
        own = x[panels.first[panel] : panels.first[panel + 1]]
        np.dot(square, own.copy(), own)
        if len(rows):
            update = np.dot(below, own)
            for i in range(len(rows)):
                for j in range(x.shape[1]):
                    x[rows[i], j] -= update[i, j]
        panel = _forward_narrow(panels, values, panel + 1, x)
    panel = _backward_narrow(panels, values, len(panels.first) - 2, x)
    while panel >= 0:
        square, below, rows = _panel(panels, values, panel)
        own = x[panels.first[panel] : panels.first[panel + 1]]
        if len(rows):
            later = np.empty((len(rows), x.shape[1]))
            for i in range(len(rows)):
                for j in range(x.shape[1]):
                    later[i, j] = x[rows[i], j]
            _subtract(own, np.dot(below.T, later))
        np.dot(square.T, own.copy(), own)
        panel = _backward_narrow(panels, values, panel - 1, x)


@kernel
def _subtract(target: np.ndarray, amount: np.ndarray) -> None:
    for i in range(len(target)):
        for j in range(target.shape[1]):
            target[i, j] -= amount[i, j]


@kernel
def invert_in_place(panels: Panels, values: np.ndarray) -> None:
    """Takahashi's recurrence for S = C⁻¹: with Y = L₂₁L₁₁⁻¹, S₂₁ = −S₂₂Y and S₁₁ = (L₁₁L₁₁′)⁻¹ − Y′S₂₁."""
    offsets = np.empty(len(panels.of_column), np.int64)
    for panel in range(len(panels.first) - 2, -1, -1):
        square, below, rows = _panel(panels, values, panel)
        inverse = np.dot(square.T, square)
        if len(rows):
            y = np.dot(below, square)
            below.fill(0.0)
            top = 0
            while top < len(rows):
                count = _row_offsets(panels, rows[top:], offsets)
                known, columns = np.empty((len(rows) - top, count)), rows[top:]
                for i in range(len(known)):
                    for j in range(count):
                        known[i, j] = values[np.uint64(offsets[i] + columns[j])]
                _subtract(below[top:], np.dot(known, y[top : top + count]))
                if count < len(known):
                    _subtract(below[top : top + count], np.dot(known[count:].T, y[top + count :]))
                top += count
            _subtract(inverse, np.dot(y.T, below))
        for i in range(len(square)):
            for j in range(len(square)):
                square[i, j] = (inverse[i, j] + inverse[j, i]) / 2


@kernel
def gather_blocks(panels: Panels, values: np.ndarray, rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> bool:
    """The blocks that start at `rows` and `columns`, each within a pair of levels; false if one is not stored."""
    for block in range(len(out)):
        where, down, across = _locate(panels, rows[block], columns[block])
        if where < 0:
            return False
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                out[block, i, j] = values[where + i * down + j * across]
    return True


@kernel
def row_forms(
    panels: Panels,
    values: np.ndarray,
    place: np.ndarray,
    level: np.ndarray,
    left: tuple[np.ndarray, np.ndarray, np.ndarray],
    right: tuple[np.ndarray, np.ndarray, np.ndarray],
    out: np.ndarray,
) -> bool:
    """out = diag(left · S · right′) for compressed rows, with one search a pair of levels; false if one fails."""
    (left_start, left_column, left_value), (right_start, right_column, right_value) = left, right
    for row in range(len(out)):
        total, a = 0.0, left_start[row]
        while a < left_start[row + 1]:
            a_end = _level_end(level, left_column, a, left_start[row + 1])
            b = right_start[row]
            while b < right_start[row + 1]:
                b_end = _level_end(level, right_column, b, right_start[row + 1])
                where, down, across = _locate(panels, place[left_column[a]], place[right_column[b]])
                if where < 0:
                    return False
                for i in range(a, a_end):
                    line = where + (left_column[i] - left_column[a]) * down - right_column[b] * across
                    for j in range(b, b_end):
                        total += left_value[i] * right_value[j] * values[line + right_column[j] * across]
                b = b_end
            a = a_end
        out[row] = total
    return True


@inline
def _level_end(level: np.ndarray, columns: np.ndarray, start: int, stop: int) -> int:
    end = start + 1
    while end < stop and level[columns[end]] == level[columns[start]]:
        end += 1
    return end
