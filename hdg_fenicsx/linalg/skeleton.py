"""The distributed, symmetric system that is left on the skeleton after condensation."""

from petsc4py import PETSc

import numpy as np
from dolfinx.common import IndexMap

from hdg_fenicsx.runtime.parallel import count_before, sum_shared


class SkeletonSystem:
    """A PETSc matrix over the nodes that cells use and that no Dirichlet condition fixes.

    Vectors outside this class are NumPy arrays over all local dofs, ghosts included.

    Args:
        index_map: The parallel layout of the nodes.
        block_size: The dofs of each node.
        dofs: The local dofs of each owned cell, with those of one node side by side.
        fixed: Local dofs with given values. It is enough that one rank lists a shared one.
        patches: A label for each owned cell. The nodes inside a patch, and those between the same
            patches, become one block of the matrix, so that MUMPS orders a much smaller graph.
    """

    def __init__(
        self,
        index_map: IndexMap,
        block_size: int,
        dofs: np.ndarray,
        fixed: np.ndarray,
        patches: np.ndarray | None,
    ) -> None:
        self._index_map, self._block_size = index_map, block_size
        self.comm = comm = index_map.comm
        self._num_nodes = index_map.size_local + index_map.num_ghosts
        nodes = dofs[:, ::block_size] // block_size
        is_fixed = self._count(fixed // block_size) > 0
        num_cells = self._count(nodes)
        self._owned = np.flatnonzero(((num_cells > 0) & ~is_fixed)[: index_map.size_local])
        self.blocks: np.ndarray | None = None
        if patches is not None:
            keys = self._patch_keys(nodes, patches)[self._owned] / num_cells[self._owned]
            order = np.argsort(keys)
            self._owned = self._owned[order]
            self.blocks = block_size * np.diff(
                np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
            )
        self._ranges = np.cumsum([0, *comm.allgather(len(self._owned))])
        numbers = np.zeros(self._num_nodes, np.int64)
        numbers[self._owned] = 1 + self._ranges[comm.rank] + np.arange(len(self._owned))
        numbers = sum_shared(index_map, numbers) - 1
        # PETSc skips negative rows and columns, which is how fixed dofs drop out.
        self._rows = (numbers[:, None] * block_size + np.arange(block_size)).ravel()
        self._rows = self._rows.astype(PETSc.IntType)
        self._couplings: list[tuple[np.ndarray, np.ndarray]] = []
        self.size = int(self._ranges[-1]) * block_size

        sizes = (len(self._owned) * block_size, self.size)
        self.matrix = PETSc.Mat().createSBAIJ(
            (sizes, sizes), block_size, nnz=self._row_lengths(nodes, numbers), comm=comm
        )
        self.matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
        # Preallocation sets this only on ranks with rows, and assembly hangs if ranks differ.
        self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)

    def _patch_keys(self, nodes: np.ndarray, patches: np.ndarray) -> np.ndarray:
        """For each node, the sum over its cells of a number that tells their patches apart."""
        count = patches.max(initial=-1) + 1
        first = count_before(self.comm, count)
        # The random low bits keep different pairs of patches from having the same sum.
        weights = (first + np.arange(count)) * 2**16 + np.random.default_rng(0).integers(
            2**16, size=count
        )
        weights = np.repeat(weights[patches], nodes.shape[1])
        sums = np.bincount(nodes.ravel(), weights, self._num_nodes).astype(float)
        return sum_shared(self._index_map, sums)

    def _count(self, nodes: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        counts = np.bincount(nodes.ravel(), weights, minlength=self._num_nodes)
        return sum_shared(self._index_map, counts.astype(np.int32))

    def _row_lengths(self, nodes: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bound the blocks on and right of the diagonal, in the rank's own columns and beyond."""
        rows = numbers[nodes]
        later = np.argsort(np.argsort(-rows, axis=1), axis=1)
        beyond = np.zeros_like(later)
        owners = np.searchsorted(self._ranges, numbers, side="right")[nodes]
        split = np.flatnonzero((owners != owners[:, :1]).any(1))
        beyond[split] = (owners[split, None, :] > owners[split, :, None]).sum(2)
        inner = 1 + self._count(nodes, (later - beyond).ravel())[self._owned]
        outer = self._count(nodes, beyond.ravel())[self._owned]
        return (
            inner.clip(max=len(self._owned)).astype(PETSc.IntType),
            outer.clip(max=self._ranges[-1] - len(self._owned)).astype(PETSc.IntType),
        )

    def add(self, dofs: np.ndarray, matrices: np.ndarray) -> None:
        """Add symmetric matrices, each at its row of local `dofs`."""
        rows = self._rows[dofs]
        values = np.ascontiguousarray(matrices, complex).reshape(len(rows), -1)
        self.matrix.setValuesRCV(rows, rows, values, PETSc.InsertMode.ADD)
        if rows.min() < 0:
            touching = (rows < 0).any(1)
            self._couplings.append((dofs[touching], matrices[touching]))

    def zeros(self) -> np.ndarray:
        """A vector over the local dofs."""
        return np.zeros(self._num_nodes * self._block_size, complex)

    def fixed_values(self, parts: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """Merge (dofs, values) from all ranks into one vector, averaging where they overlap."""
        total = self.zeros()
        if not self.comm.allreduce(len(parts)):
            return total
        votes = np.zeros(len(total))
        for dofs, values in parts:
            np.add.at(total, dofs, values)
            np.add.at(votes, dofs, 1)
        return self._sum(total) / np.maximum(self._sum(votes), 1)

    def right_hand_side(self, load: np.ndarray, fixed_values: np.ndarray) -> np.ndarray:
        """This rank's rows of the right-hand side, from its cells' `load`, which is changed."""
        for dofs, matrices in self._couplings:
            np.subtract.at(load, dofs, (matrices @ fixed_values[dofs][:, :, None])[:, :, 0])
        return self._sum(load).reshape(-1, self._block_size)[self._owned].ravel()

    def expand(self, solution: np.ndarray, fixed_values: np.ndarray) -> np.ndarray:
        """All local dofs, from this rank's rows of the solution."""
        values = self.zeros()
        values.reshape(-1, self._block_size)[self._owned] = solution.reshape(-1, self._block_size)
        return self._sum(values) + fixed_values

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return sum_shared(self._index_map, values, self._block_size)

    def close(self) -> None:
        """Release the matrix. Collective."""
        self.matrix.destroy()
