"""Static condensation: eliminate the interior unknowns of a batch of symmetric cell systems.

A cell's unknowns are its interior ones x, and those on the skeleton y, which it shares with its
neighbours. Eliminating x leaves the Schur complement:

    | A    B | |x|   |f|
    | B^T  D | |y| = |g|     becomes     (D - B^T A^-1 B) y = g - B^T A^-1 f.

Once y is known, the interior follows from x = A^-1 f - A^-1 B y.

The matrix may start with blocks of unknowns that are not coupled to each other, as the components
of HDG's flux are. Those are eliminated one block at a time, which skips the zeros between them.
"""

from typing import NamedTuple

import numpy as np

from hdg_fenicsx.linalg import matrix_sums
from hdg_fenicsx.linalg.blas import gemm
from hdg_fenicsx.linalg.dense_ldlt import Pivoting, copy, eliminate, squared_norm
from hdg_fenicsx.linalg.matrix_sums import Batch, MatrixSums, build_rows
from hdg_fenicsx.runtime.numba_jit import compiled_helper, compiled_loop

# The largest growth that `dense_ldlt` may accept in a panel, which then costs about two digits.
# A rule of thumb. It is low, since no later refinement can restore the digits lost inside a cell.
_MAX_GROWTH = 100.0


class Condensed(NamedTuple):
    """The result of static condensation. The first axis of each array runs over the cells.

    Attributes:
        schur: The upper triangle of D - B^T A^-1 B, packed row after row.
        extension: A^-1 B. Its negative extends values on the skeleton into the interior.
        responses: A^-1 f, with a column for each load f that was given.
        inverse_norm: An estimate of the norm of A^-1, from the inverses of the pivot blocks outside
            the definite part. It is NaN for a singular A.
    """

    schur: np.ndarray
    extension: np.ndarray
    responses: np.ndarray
    inverse_norm: np.ndarray


class _Scratch(NamedTuple):
    """Work space for `_condense`.

    Attributes:
        matrices: Three matrices with their loads: the front, its panels, and a spare one.
        wide_matrices: The same three for a front that starts with one uncoupled block.
        integers: Two rows, for the panels' bounds and for the row swaps.
    """

    matrices: np.ndarray
    wide_matrices: np.ndarray
    integers: np.ndarray


def condense(
    cells: MatrixSums | np.ndarray, count: int, definite: int = 0, loads: np.ndarray | None = None
) -> Condensed:
    """Eliminate the first `count` unknowns of each cell.

    Any `uncoupled` blocks of the matrices go first. They count towards neither `count` nor the
    result, which is that of the matrices with those blocks eliminated.

    Args:
        cells: The cells' real or complex matrices, as sums of terms or as an array of shape
            (cells, size, size). Only their upper triangles are read.
        count: The size of A.
        definite: The size of a leading block of A that cannot be singular and has no load, such
            as the mass matrix of HDG's flux.
        loads: The loads f on the other rows of A, as an array of shape (cells, count - definite,
            loads). They must be real if the matrices are: see `as_columns`.
    """
    sums = matrix_sums.ExplicitMatrices(cells) if isinstance(cells, np.ndarray) else cells
    num_blocks, block_size = sums.uncoupled
    num_cells, size, dtype = sums.count, sums.size - num_blocks * block_size, sums.dtype
    if loads is None:
        loads = np.empty((num_cells, count - definite, 0))
    remaining, num_loads = size - count, loads.shape[2]
    result = Condensed(
        schur=np.empty((num_cells, remaining * (remaining + 1) // 2), dtype),
        extension=np.empty((num_cells, count, remaining), dtype),
        responses=np.empty((num_cells, count, num_loads), dtype),
        inverse_norm=np.empty(num_cells),
    )
    plan = Pivoting(count, definite, _MAX_GROWTH, may_delay=False)
    wide = size + block_size  # the size of the front in which one uncoupled block is eliminated
    scratch = _Scratch(
        np.zeros((3, size, size + num_loads), dtype),
        np.zeros((3, wide, wide) if num_blocks else (3, 0, 0), dtype),
        np.empty((2, wide + 1), np.int64),
    )
    for part, batch in matrix_sums.packed_batches(sums):
        f, out = np.require(loads[part], dtype, ["C", "W"]), Condensed(*(a[part] for a in result))
        _condense(batch, f, plan, num_blocks, scratch, out)
    return result


@compiled_loop
def _condense(
    sums: Batch, f: np.ndarray, plan: Pivoting, num_blocks: int, scratch: _Scratch, out: Condensed
) -> None:
    """Build and condense each cell of a batch, with the loads `f`, and write the results to `out`.

    The matrices start with `num_blocks` uncoupled blocks.
    """
    work, iwork = scratch.matrices, scratch.integers
    front, panels, bounds = work[0], work[1], iwork[0]
    size, count = len(front), plan.unknowns
    first = num_blocks * (len(scratch.wide_matrices[0]) - size)  # the row after those blocks
    for cell in range(len(f)):
        build_rows(sums, cell, first, first + size, 0, front)
        if num_blocks:
            _eliminate_uncoupled_blocks(sums, cell, num_blocks, scratch)
        for i in range(plan.definite, count):  # the loads are extra columns
            copy(f[cell, i - plan.definite], front[i, size:])
        num_panels = eliminate(front, panels, work[2], bounds, iwork[1], plan)

        # Back-substitution, which leaves A^-1 B and A^-1 f in the columns from `count` on.
        inverse_norm = 0.0
        for panel in range(num_panels - 1, -1, -1):
            top, end = bounds[panel], bounds[panel + 1]
            if top >= plan.definite:
                inverse_norm += squared_norm(panels, top, end, top, end)
            if end < count < front.shape[1]:
                later, rows = panels[end:count, count:], panels[top:end, count:]
                gemm(-1.0, panels[top:end, end:count], False, later, 1.0, rows)
        out.inverse_norm[cell] = np.sqrt(inverse_norm)
        for i in range(count):
            copy(panels[i, count:size], out.extension[cell, i])
            copy(panels[i, size:], out.responses[cell, i])
        stored = 0
        for i in range(count, size):
            stored += copy(front[i, i:size], out.schur[cell, stored:])


@compiled_helper
def _eliminate_uncoupled_blocks(sums: Batch, cell: int, num_blocks: int, scratch: _Scratch) -> None:
    """Add to the front what eliminating a cell's uncoupled blocks leaves in the other rows."""
    front, work, iwork = scratch.matrices[0], scratch.wide_matrices, scratch.integers
    wide, size = work[0], len(front)
    block = len(wide) - size
    for i in range(block, block + size):
        wide[i, i:].fill(0)
    # Each block in turn takes the first rows of the wide front. The rows below gather the results.
    for index in range(num_blocks):
        later_blocks = (num_blocks - 1 - index) * block
        build_rows(sums, cell, index * block, (index + 1) * block, later_blocks, wide)
        plan = Pivoting(block, block, _MAX_GROWTH, False)
        eliminate(wide, work[1], work[2], iwork[0], iwork[1], plan)
    for i in range(size):
        source, target = wide[block + i, block + i :], front[i, i:]
        for j in range(size - i):
            target[j] += source[j]


def batched_product(matrices: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Multiply each matrix by its complex columns, without a complex copy of real matrices."""
    return (matrices @ as_columns(blocks, matrices.dtype)).view(complex)


def as_columns(vectors: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return complex vectors of shape (cells, n) or (cells, n, m) as columns of the type `dtype`.

    The result has the shape (cells, n, m) if that type is complex. If it is real, the shape is
    (cells, n, 2 m), with the real and the imaginary part of each vector as two columns.
    """
    return np.atleast_3d(np.ascontiguousarray(vectors, complex)).view(dtype)


def from_columns(columns: np.ndarray) -> np.ndarray:
    """Return the complex vectors of shape (cells, n) that `as_columns` has made columns of."""
    return np.ascontiguousarray(columns).view(complex)[:, :, 0]
