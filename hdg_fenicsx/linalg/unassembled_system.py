"""The symmetric system on the skeleton, kept as one small matrix per cell and never assembled.

Each cell's matrix is its Schur complement from static condensation, plus any boundary terms. It is
stored as a packed triangle: the entries of its upper triangle, row after row. A slot is a position
in a cell's list of unknowns, and so a row or column of its matrix.
"""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from hdg_fenicsx.indexing import in_batches
from hdg_fenicsx.linalg.blas import gemm
from hdg_fenicsx.linalg.dense_ldlt import copy
from hdg_fenicsx.linalg.skeleton import Skeleton
from hdg_fenicsx.runtime.numba_jit import compiled_loop

# Each batch is some cells, and their packed triangles in an array of shape (cells, entries).
type Batches = Iterator[tuple[np.ndarray, np.ndarray]]


def unpack_symmetric(triangles: np.ndarray) -> np.ndarray:
    """Return full symmetric matrices, of shape (cells, size, size), from packed triangles."""
    size = math.isqrt(2 * triangles.shape[1])
    matrices, start = np.empty((len(triangles), size, size), triangles.dtype), 0
    for i in range(size):
        matrices[:, i, i:] = matrices[:, i:, i] = triangles[:, start : start + size - i]
        start += size - i
    return matrices


def pack_blocks(size: int, slots: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pack symmetric blocks that belong in the rows and columns `slots` of matrices of this size.

    Returns:
        The positions of a block's entries in the packed triangle of the whole matrix, and the
        blocks' values there, as an array of shape (blocks, positions).
    """
    position = unpack_symmetric(np.arange(size * (size + 1) // 2)[None])[0]
    rows, columns = np.triu_indices(len(slots))
    return position[slots[rows], slots[columns]], blocks[:, rows, columns]


class UnassembledSystem(Protocol):
    """The matrices of this rank's cells, stored or computed on demand. No method communicates."""

    def add(self, cells: np.ndarray, slots: np.ndarray, matrices: np.ndarray) -> None:
        """Add a symmetric block to the rows and columns `slots` of each given cell's matrix."""

    def batches(self) -> Batches:
        """Yield all cells with their packed triangles, a few at a time."""

    def subtract_product(self, x: np.ndarray, result: np.ndarray) -> None:
        """Subtract each cell's matrix times `x` from `result`. Both are vectors or blocks."""


class StoredSystem:
    """An `UnassembledSystem` that stores every cell's matrix.

    Most cells' matrices are real, so imaginary parts are kept apart, for the cells that have one.

    Attributes:
        real: The real parts of the packed triangles, as an array of shape (cells, entries).
    """

    def __init__(self, skeleton: Skeleton) -> None:
        self.skeleton = skeleton
        num_cells, size = skeleton.dofs.shape
        # `_imag` is filled from its first row on. Rows that are never written take up no memory.
        self.real, self._imag = (np.zeros((num_cells, size * (size + 1) // 2)) for _ in range(2))
        self._imag_row = np.full(num_cells, -1, np.int32)  # each cell's row in `_imag`, if any
        self._imag_cells = np.zeros(0, np.int32)  # the cell of each row that is in use

    @property
    def is_complex(self) -> np.ndarray:
        """For each cell, whether its matrix is complex."""
        return self._imag_row >= 0

    def set(self, cells: np.ndarray, triangles: np.ndarray) -> None:
        """Store the packed triangles of some cells."""
        self.real[cells] = triangles.real
        if np.iscomplexobj(triangles):
            self._imag[self._reserve_imag_rows(cells)] = triangles.imag

    def add(self, cells: np.ndarray, slots: np.ndarray, matrices: np.ndarray) -> None:
        """Add a symmetric block to the rows and columns `slots` of each given cell's matrix."""
        entries, values = pack_blocks(self.skeleton.dofs.shape[1], slots, matrices)
        self.real[cells[:, None], entries] += values.real
        if values.imag.any():
            self._imag[self._reserve_imag_rows(cells)[:, None], entries] += values.imag

    def _reserve_imag_rows(self, cells: np.ndarray) -> np.ndarray:
        """Return the cells' rows in `_imag`, giving the next free rows to cells that have none."""
        new = cells[self._imag_row[cells] < 0]
        self._imag_row[new] = len(self._imag_cells) + np.arange(len(new))
        self._imag_cells = np.concatenate([self._imag_cells, new], dtype=np.int32)
        return self._imag_row[cells]

    def triangles(self, cells: np.ndarray) -> np.ndarray:
        """Return the packed triangles of some cells, as a complex array."""
        values, rows = self.real[cells].astype(complex), self._imag_row[cells]
        values.imag[rows >= 0] = self._imag[rows[rows >= 0]]
        return values

    def batches(self) -> Batches:
        """Yield all cells with their packed triangles: first the real ones, then the complex."""
        for is_complex in (False, True):
            group = np.flatnonzero(self.is_complex == is_complex)
            for cells in (group[batch] for batch in in_batches(len(group), self.real.shape[1])):
                yield cells, self.triangles(cells) if is_complex else self.real[cells]

    def subtract_product(self, x: np.ndarray, result: np.ndarray) -> None:
        """Subtract each cell's matrix times `x` from `result`. Both are vectors or blocks."""
        add_products(-1, self.real, self.skeleton.dofs, x, result)
        add_products(-1j, self._imag, self.skeleton.dofs[self._imag_cells], x, result)


def add_products(
    a: complex, triangles: np.ndarray, dofs: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    """Compute y[dofs[cell]] += a M x[dofs[cell]] for each cell, with M its real symmetric matrix.

    The matrices are given as packed `triangles`. `x` and `y` are complex vectors or blocks.
    """
    triangles, size = np.ascontiguousarray(triangles), dofs.shape[1]
    if x.size == len(x):
        _add_products(complex(a), triangles, dofs, x.ravel(), y.ravel(), np.empty((4, size)))
    else:
        x, y = x.view(float), y.view(float)
        scratch = np.empty((size, size)), np.empty((2, size, x.shape[1]))
        _add_block_products(complex(a), triangles, dofs, x, y, *scratch)


@compiled_loop
def _add_products(
    a: complex, packed: np.ndarray, dofs: np.ndarray, x: np.ndarray, y: np.ndarray, work: np.ndarray
) -> None:
    """Run the loop of `add_products`, in real arithmetic and reading each matrix entry once.

    Rows 0 and 1 of `work` hold the real and imaginary parts of the cell's x. Rows 2 and 3 sum up
    the product with the lower triangle, whose column i is row i of the upper one.
    """
    size = dofs.shape[1]
    for cell in range(len(dofs)):
        for i in range(size):
            value = x[dofs[cell, i]]
            work[0, i], work[1, i], work[2, i], work[3, i] = value.real, value.imag, 0, 0
        offset = 0
        for i in range(size):
            row, real, imag = packed[cell, offset : offset + size - i], work[0, i:], work[1, i:]
            lower_real, lower_imag = work[2, i:], work[3, i:]
            xi_real, xi_imag = real[0], imag[0]
            sum_real = lower_real[0] + row[0] * xi_real
            sum_imag = lower_imag[0] + row[0] * xi_imag
            for j in range(1, len(row)):
                sum_real += row[j] * real[j]
                sum_imag += row[j] * imag[j]
                lower_real[j] += row[j] * xi_real
                lower_imag[j] += row[j] * xi_imag
            y[dofs[cell, i]] += a * complex(sum_real, sum_imag)
            offset += len(row)


@compiled_loop
def _add_block_products(
    a: complex,
    packed: np.ndarray,
    dofs: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    matrix: np.ndarray,
    work: np.ndarray,
) -> None:
    """Run the loop of `add_products` for blocks, by unpacking each cell's `matrix` for GEMM.

    `x` and `y` are viewed as real, so that they have two columns for each vector. `work` holds the
    cell's rows of x, and their product with the matrix.
    """
    size, cell_x, product = dofs.shape[1], work[0], work[1]
    for cell in range(len(dofs)):
        offset = 0
        for i in range(size):
            copy(x[dofs[cell, i]], cell_x[i])
            offset += copy(packed[cell, offset : offset + size - i], matrix[i, i:])
            for j in range(i):
                matrix[i, j] = matrix[j, i]
        gemm(1.0, matrix, False, cell_x, 0.0, product)
        for i in range(size):
            target, row = y[dofs[cell, i]], product[i]
            for j in range(len(row) // 2):
                target[2 * j] += a.real * row[2 * j] - a.imag * row[2 * j + 1]
                target[2 * j + 1] += a.real * row[2 * j + 1] + a.imag * row[2 * j]
