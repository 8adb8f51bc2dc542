"""A system too large to store, whose cells' matrices are computed whenever they are needed.

A matrix is handled as a packed triangle: the entries of its upper triangle, row after row.
"""

from collections.abc import Callable

import numpy as np

from hdg_fenicsx.linalg.skeleton import Skeleton
from hdg_fenicsx.linalg.unassembled_system import Batches, add_products, pack_blocks


class MatrixFreeSystem:
    """An `UnassembledSystem` that stores only the blocks added to it, such as boundary terms.

    Args:
        skeleton: The layout of the unknowns.
        compute: Takes a mask over the cells, and yields the cells in it batch by batch, each batch
            in rising order and with its packed triangles.
    """

    def __init__(self, skeleton: Skeleton, compute: Callable[[np.ndarray], Batches]) -> None:
        self._dofs, self._compute = skeleton.dofs, compute
        # For each call of `add`: the cells, the positions in their packed triangles, the values.
        self._blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._has_block = np.zeros(len(self._dofs), bool)

    def add(self, cells: np.ndarray, slots: np.ndarray, matrices: np.ndarray) -> None:
        """Add a symmetric block to the rows and columns `slots` of each given cell's matrix.

        The cells must be in rising order.
        """
        self._blocks.append((cells, *pack_blocks(self._dofs.shape[1], slots, matrices)))
        self._has_block[cells] = True

    def batches(self, mask: np.ndarray | bool = True) -> Batches:
        """Yield the cells in a mask, or by default all cells, with their packed triangles.

        Cells with an added block come in batches of their own, so that the others can stay real.
        """
        for cells, triangles in self._compute(np.broadcast_to(mask, self._has_block.shape)):
            if not (has_block := self._has_block[cells]).all():
                yield cells[~has_block], triangles[~has_block] if has_block.any() else triangles
            if has_block.any():
                yield cells[has_block], self._with_blocks(cells[has_block], triangles[has_block])

    def _with_blocks(self, cells: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        """Return the cells' packed triangles plus the blocks that have been added to them."""
        triangles = triangles.astype(complex, copy=False)
        for owners, entries, values in self._blocks:
            if owners[0] <= cells[-1] and cells[0] <= owners[-1]:  # the two ranges overlap
                _, in_cells, in_owners = np.intersect1d(cells, owners, True, return_indices=True)
                triangles[in_cells[:, None], entries] += values[in_owners]
        return triangles

    def subtract_product(self, x: np.ndarray, result: np.ndarray) -> None:
        """Subtract each cell's matrix times `x` from `result`. Both are vectors or blocks.

        Cells on which `x` is zero are not computed.
        """
        is_nonzero = np.atleast_2d(x.T).any(0)
        for cells, triangles in self.batches(is_nonzero[self._dofs].any(1)):
            add_products(-1, triangles.real, self._dofs[cells], x, result)
            if np.iscomplexobj(triangles):
                add_products(-1j, triangles.imag, self._dofs[cells], x, result)
