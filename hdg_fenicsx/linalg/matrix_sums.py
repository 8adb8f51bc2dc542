"""Build symmetric cell matrices from sums of terms, one cell at a time.

Storing all cells' matrices would cost memory and bandwidth. So they are given as sums over tables
that the cells share, and each is built just before it is condensed, while it fits the CPU's cache.
Each term adds to one block of the matrix, whose top left corner is at (row, column). It is either

    a combination   sum over t of factors[cell, t] stack[t], for a stack of reference matrices
    a product       left^T diag(weights[cell]) right, which is a quadrature over points

Only the factors and the weights may be complex, so every matrix product is real.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from hdg_fenicsx.linalg.blas import gemm
from hdg_fenicsx.runtime.numba_jit import compiled_helper

# A batch has as many cells as keep its combinations within this many numbers (512 kB), but at least
# the minimum. Rules of thumb: they trade the size of the cache against Python's overhead.
_CACHE_NUMBERS, _MIN_BATCH = 2**16, 8
# A product on the diagonal is built in strips of this many rows, to skip most of its lower half.
# A rule of thumb: narrower strips skip more, but make GEMM less efficient.
_STRIP_ROWS = 32

# A term is described to the compiled code by a record with these fields:
#   row, column, height, width  The block that it adds to.
#   start                       Where its data starts in `Batch.values`, or in a row of `weights`.
#   part                        For a combination, 0 for the real part and 1 for the imaginary.
#   points, left, right         For a product, its number of points and its offsets in `tables`.
_FIELDS = "row", "column", "height", "width", "start", "part", "points", "left", "right"
_TERM = np.dtype([(name, np.int64) for name in _FIELDS])


class MatrixSums(Protocol):
    """The upper triangles of `count` matrices with `size` rows each, given as sums of terms.

    Attributes:
        combinations: Each is (row, column, factors, stack), with arrays of shape (cells, t) and
            (t, height, width). If `stack` is None, `factors` holds each cell's block itself.
        products: Each is (row, column, weights, left, right), with arrays of shape
            (cells, points), (points, height) and (points, width).
        uncoupled: The number and the size of leading diagonal blocks that are not coupled to each
            other, cannot be singular and have no load. It is (0, 0) if there are none.
    """

    count: int
    size: int
    dtype: np.dtype
    uncoupled: tuple[int, int]
    combinations: Sequence[tuple[int, int, np.ndarray, np.ndarray | None]]
    products: Sequence[tuple[int, int, np.ndarray, np.ndarray, np.ndarray]]


class ExplicitMatrices:
    """An array of shape (cells, size, size), presented as `MatrixSums` with a single term."""

    combinations: Sequence[tuple[int, int, np.ndarray, np.ndarray | None]]
    products: Sequence[tuple[int, int, np.ndarray, np.ndarray, np.ndarray]] = ()
    uncoupled = 0, 0

    def __init__(self, matrices: np.ndarray) -> None:
        self.count, self.size, self.dtype = len(matrices), matrices.shape[1], matrices.dtype
        self.combinations = [(0, 0, matrices, None)]


class Batch(NamedTuple):
    """The terms of a few cells, packed into plain arrays for compiled code.

    Attributes:
        combinations: A `_TERM` record for each real or imaginary part of a combination.
        values: The evaluated blocks of these, term after term and within a term cell after cell.
        products: A `_TERM` record for each product.
        weights: The products' weights side by side, as an array of shape (cells, all points).
        tables: The products' left and right matrices, flattened and joined.
        scaled: Scratch space for diag(weights) right.
    """

    combinations: np.ndarray
    values: np.ndarray
    products: np.ndarray
    weights: np.ndarray
    tables: np.ndarray
    scaled: np.ndarray


def packed_batches(sums: MatrixSums) -> Iterator[tuple[slice, Batch]]:
    """Yield a few cells at a time, with their packed terms. Each batch overwrites the last."""
    parts, records, entries_per_cell = [], [], 0
    for row, column, factors, stack in sums.combinations:
        height, width = (factors if stack is None else stack).shape[1:]
        for part, real_factors in enumerate((factors.real, factors.imag)):
            if real_factors.any():
                parts.append((np.ascontiguousarray(real_factors), stack, entries_per_cell))
                records.append((row, column, height, width, entries_per_cell, part, 0, 0, 0))
                entries_per_cell += height * width
    batch_size = min(sums.count, max(_MIN_BATCH, _CACHE_NUMBERS // max(entries_per_cell, 1)))
    combinations, values = np.array(records, _TERM), np.empty(batch_size * entries_per_cell)
    combinations["start"] *= batch_size
    products, weights, tables, scaled = _pack_products(sums)

    for start in range(0, sums.count, batch_size):
        cells = slice(start, min(start + batch_size, sums.count))
        for real_factors, stack, offset in parts:
            factors, buffer = real_factors[cells], values[offset * batch_size :]
            if stack is None:
                buffer[: factors.size] = factors.ravel()
            else:  # one matrix product evaluates the combination for all cells of the batch
                target = buffer[: len(factors) * stack[0].size].reshape(len(factors), -1)
                np.matmul(factors, stack.reshape(len(stack), -1), out=target)
        yield cells, Batch(combinations, values, products, weights[cells], tables, scaled)


def _pack_products(sums: MatrixSums) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the `products`, `weights`, `tables` and `scaled` of a `Batch` of all the cells."""
    # A table that several products use is stored once.
    tables = {id(table): table for product in sums.products for table in product[3:]}
    offset = dict(zip(tables, np.cumsum([0, *(t.size for t in tables.values())]), strict=False))
    records, weights, start = [], [np.empty((sums.count, 0))], 0
    # Sorting puts products with the same block and the same left table next to each other.
    for row, column, weight, left, right in sorted(sums.products, key=lambda p: (*p[:2], id(p[3]))):
        block = row, column, left.shape[1], right.shape[1]
        records.append((*block, start, 0, len(left), offset[id(left)], offset[id(right)]))
        weights.append(weight)
        start += len(left)
    all_weights = np.ascontiguousarray(np.concatenate(weights, axis=1, dtype=sums.dtype))
    all_tables = np.concatenate([np.empty(0), *(table.ravel() for table in tables.values())])
    scaled = np.empty(max((table.size for table in tables.values()), default=0), sums.dtype)
    return np.array(records, _TERM), all_weights, all_tables, scaled


@compiled_helper
def build_rows(sums: Batch, cell: int, top: int, end: int, gap: int, matrix: np.ndarray) -> None:
    """Write the rows `top` to `end` of a cell's upper triangle into the first rows of `matrix`.

    The columns before `top` are left out, and so are the `gap` columns after `end`, which must be
    zero in these rows. Any extra columns of `matrix` are set to zero.
    """
    for i in range(end - top):
        matrix[i, i:].fill(0)
    # View a complex matrix as a real one of twice the width. `parts` is then 2, and otherwise 1.
    real, parts = matrix.view(np.float64), matrix.itemsize // 8
    for block in sums.combinations:
        if not top <= block.row < end:
            continue
        first_row, first_column = block.row - top, block.column - top - gap * (block.column >= end)
        for i in range(block.height):
            # In a block on the diagonal, skip the i entries that lie below it.
            skip, at = i * (block.row == block.column), (cell * block.height + i) * block.width
            source = sums.values[block.start + at + skip : block.start + at + block.width]
            target = real[first_row + i, parts * (first_column + skip) + block.part :]
            for j in range(len(source)):
                target[parts * j] += source[j]

    # Products with the same block and the same left table form a group. Their diag(weights) right
    # are summed in `scaled`, and one multiplication by left^T then serves the whole group.
    new_group = True
    for index, term in enumerate(sums.products):
        if not top <= term.row < end:
            continue
        first_row, first_column = term.row - top, term.column - top - gap * (term.column >= end)
        points, height, width = term.points, term.height, term.width
        scaled = sums.scaled[: points * width].reshape(points, width)
        for point in range(points):
            row, weight = scaled[point], sums.weights[cell, term.start + point]
            right = sums.tables[term.right + point * width :]
            if new_group:
                row.fill(0)
            for j in range(width):
                row[j] += weight * right[j]
        after = sums.products[min(index + 1, len(sums.products) - 1)]
        is_same = after.row == term.row and after.column == term.column and after.left == term.left
        new_group = index + 1 == len(sums.products) or not is_same
        if new_group:  # this term was the last of its group
            left = sums.tables[term.left : term.left + points * height].reshape(points, height)
            strip = _STRIP_ROWS if term.row == term.column else height
            for skip in range(0, height, strip):
                rows = real[first_row + skip : first_row + min(skip + strip, height)]
                result = rows[:, parts * (first_column + skip) : parts * (first_column + width)]
                real_scaled = scaled.view(np.float64)[:, parts * skip :]
                gemm(1.0, left[:, skip : skip + strip], True, real_scaled, 1.0, result)
