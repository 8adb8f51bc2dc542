"""The parallel layout of the skeleton: the unknowns that are left after static condensation.

A node is one index of a DOLFINx `IndexMap`, and stands for a block of `block_size` unknowns. For
HDG it is the trace on one facet. Unknown i of a node has the number node * block_size + i.

A local vector holds the unknowns that this rank owns, followed by its ghosts. The solvers keep
local vectors in one of two states:

- Assembled, for loads and residuals: each owned entry is the sum of all ranks' contributions, and
  the ghost entries are zero. `scatter_reverse` makes a vector so.
- Ghost-updated, for solutions: each ghost entry equals its owner's. `scatter_forward` makes it so.

A block of local vectors is an array of shape (local unknowns, vectors), with each row contiguous.
"""

from functools import cached_property

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap

from hdg_fenicsx.runtime.parallel import sum_shared


class Skeleton:
    """The layout of the unknowns over cells and ranks. All methods but `zeros` are collective.

    Args:
        index_map: The parallel layout of the nodes.
        block_size: The number of unknowns in a node.
        dofs: The local unknowns of each owned cell, as an array of shape (cells, unknowns). Those
            of one node are adjacent, in any order.
        fixed: The local unknowns that have Dirichlet values. If several ranks share one, it is
            enough that one of them lists it.
        coupled: The local unknowns that a `LowRankTerm` may couple. Again one rank is enough.

    Attributes:
        nodes: The nodes of each owned cell, as an array of shape (cells, nodes of a cell).
        num_owned: The number of unknowns that this rank owns.
        num_local: The length of a local vector.
        is_shared: For each local node, whether it is a ghost or another rank's cell uses it.
        is_coupled: For each local node, whether it has coupled unknowns.
        fixed: All local unknowns that have Dirichlet values, whichever rank listed them.
        size: The number of unknowns on all ranks that some cell uses and that are not fixed.
    """

    def __init__(
        self,
        index_map: IndexMap,
        block_size: int,
        dofs: np.ndarray,
        fixed: np.ndarray,
        coupled: np.ndarray,
    ) -> None:
        self.index_map, self.block_size, self.comm = index_map, block_size, index_map.comm
        self.dofs = np.require(dofs, np.int32, ["C", "W"])
        self.nodes = self.dofs[:, ::block_size] // block_size
        owned_nodes, local_nodes = index_map.size_local, index_map.size_local + index_map.num_ghosts
        self.num_owned, self.num_local = owned_nodes * block_size, local_nodes * block_size
        self._buffer = None  # for the exchange of ghost values
        if self.comm.size > 1:
            self._buffer = la.vector(index_map, block_size, dtype=np.complex128)

        # Flag the nodes on this rank, and then sum the flags over all ranks that have each node.
        is_used, is_fixed, is_coupled = np.zeros((3, local_nodes), np.int32)
        is_used[self.nodes] = is_fixed[fixed // block_size] = is_coupled[coupled // block_size] = 1
        self.is_coupled = sum_shared(index_map, is_coupled) > 0
        ranks_using, is_fixed = sum_shared(index_map, is_used), sum_shared(index_map, is_fixed) > 0
        self.is_shared = ranks_using > is_used
        self.is_shared[owned_nodes:] = True
        self.fixed = np.flatnonzero(np.repeat(is_fixed, block_size))
        free_nodes = np.count_nonzero(((ranks_using > 0) & ~is_fixed)[:owned_nodes])
        self.size = self.comm.allreduce(int(free_nodes)) * block_size

    def zeros(self, *columns: int) -> np.ndarray:
        """Return a complex local vector of zeros, or a block with this many of them."""
        return np.zeros((self.num_local, *columns), complex)

    def scatter_reverse(self, local: np.ndarray) -> None:
        """Add the ghost entries to their owners', then zero the ghosts and the fixed unknowns.

        `local` is a vector or a block of them.
        """
        if (buffer := self._buffer) is not None:
            ghosts, shared = slice(self.num_owned, None), self._ghosted_elsewhere
            for vector in np.atleast_2d(local.T):
                buffer.array[ghosts], buffer.array[shared] = vector[ghosts], vector[shared]
                buffer.scatter_reverse(la.InsertMode.add)
                vector[ghosts], vector[shared] = 0, buffer.array[shared]
        local[self.fixed] = 0

    def scatter_forward(self, local: np.ndarray) -> None:
        """Overwrite the ghost entries of a vector, or of a block, with their owners' values."""
        if (buffer := self._buffer) is not None:
            for vector in np.atleast_2d(local.T):
                buffer.array[self._ghosted_elsewhere] = vector[self._ghosted_elsewhere]
                buffer.scatter_forward()
                vector[self.num_owned :] = buffer.array[self.num_owned :]

    @cached_property
    def _ghosted_elsewhere(self) -> np.ndarray:
        """The owned unknowns that are ghosts on other ranks. A scatter need copy no others."""
        is_ghost = np.arange(len(self.is_shared)) >= self.index_map.size_local
        is_sent = (sum_shared(self.index_map, is_ghost.astype(np.int32)) > 0) & ~is_ghost
        return np.flatnonzero(np.repeat(is_sent, self.block_size))

    def norms(self, block: np.ndarray) -> np.ndarray:
        """Return the Euclidean norm of each vector of a block, over all ranks' owned entries."""
        owned = block[: self.num_owned]
        if block.shape[1] == 1:  # for which einsum is slow
            squares = np.array([np.vdot(owned, owned).real])
        else:
            parts = owned.view(float)
            squares = np.einsum("ij,ij->j", parts, parts).reshape(-1, 2).sum(1)
        return np.sqrt(self.comm.allreduce(squares))

    def merge(self, parts: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """Return a ghost-updated vector made from all ranks' pairs of (local unknowns, values).

        An unknown that is listed several times gets the mean, and one that is not listed gets zero.
        """
        total = self.zeros()
        if not self.comm.allreduce(len(parts)):
            return total
        counts = np.zeros(len(total))
        for dofs, values in parts:
            np.add.at(total, dofs, values)
            np.add.at(counts, dofs, 1)
        total, counts = (sum_shared(self.index_map, v, self.block_size) for v in (total, counts))
        return total / np.maximum(counts, 1)
