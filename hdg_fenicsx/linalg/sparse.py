"""The PETSc matrix of what condensation leaves: a sum of dense blocks, all of a size on a rank."""

from petsc4py import PETSc

import numpy as np

from hdg_fenicsx.linalg.skeleton import Skeleton
from hdg_fenicsx.runtime.parallel import sum_shared


class SparseMatrix:
    """A symmetric matrix over the unknowns that the blocks use and that are not fixed. Collective.

    Args:
        skeleton: The layout of all unknowns.
        dofs: The local unknowns of each block.
        block_size: The skeleton's, if the blocks list whole nodes, or else 1.

    Attributes:
        owned: The local unknowns of this rank's rows.
    """

    def __init__(self, skeleton: Skeleton, dofs: np.ndarray, block_size: int) -> None:
        self._skeleton, self.dofs, comm = skeleton, dofs, skeleton.comm
        is_used = np.zeros(skeleton.num_local, np.int32)
        is_used[dofs], is_used[skeleton.fixed] = 1, 0
        self.owned = np.flatnonzero(self._sum(is_used)[: skeleton.num_owned])
        self._ranges = np.cumsum([0, *comm.allgather(len(self.owned))])
        numbers = np.zeros(skeleton.num_local, np.int64)
        numbers[self.owned] = 1 + self._ranges[comm.rank] + np.arange(len(self.owned))
        # PETSc skips negative rows and columns, which is how fixed unknowns drop out.
        self._rows = (self._sum(numbers) - 1)[dofs].astype(PETSc.IntType)

        sizes, lengths = (len(self.owned), int(self._ranges[-1])), self._row_lengths(block_size)
        self.matrix = PETSc.Mat().createSBAIJ((sizes, sizes), block_size, nnz=lengths, comm=comm)
        self.matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        # Preallocation sets this only on ranks with rows, and assembly hangs if ranks differ.
        self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return sum_shared(self._skeleton.index_map, values, self._skeleton.block_size)

    def _row_lengths(self, block_size: int) -> tuple[np.ndarray, np.ndarray]:
        """Bound the nodes on and right of the diagonal, in the rank's own columns and beyond.

        With a block's nodes sorted by row, those of one rank are a run. Each node has the rest of
        its run in its own columns, and all later runs beyond.
        """
        nodes = self.dofs[:, ::block_size]
        order = np.argsort(self._rows[:, ::block_size], axis=1)
        nodes, rows = (
            np.take_along_axis(a, order, 1) for a in (nodes, self._rows[:, ::block_size])
        )
        ranks, later = np.searchsorted(self._ranges, rows, "right"), np.arange(rows.shape[1])[::-1]
        ends_run = np.diff(ranks, append=-1) != 0
        beyond = np.maximum.accumulate((later * ends_run)[:, ::-1], axis=1)[:, ::-1]

        first = nodes - nodes % block_size
        inner, outer = (
            self._sum(np.bincount(first.ravel(), counts.ravel(), self._skeleton.num_local) + 0.0)
            for counts in (later - beyond, beyond)
        )
        own, others = len(self.owned), self._ranges[-1] - len(self.owned)
        return (
            (1 + inner[self.owned[::block_size]]).clip(max=own // block_size).astype(PETSc.IntType),
            outer[self.owned[::block_size]].clip(max=others // block_size).astype(PETSc.IntType),
        )

    def add(self, blocks: slice, matrices: np.ndarray) -> None:
        """Add the symmetric matrices of some blocks."""
        if (rows := self._rows[blocks]).size:
            values = np.ascontiguousarray(matrices, complex).reshape(len(rows), -1)
            self.matrix.setValuesRCV(rows, rows, values, PETSc.InsertMode.ADD)

    def close(self) -> None:
        """Release the matrix."""
        self.matrix.destroy()
