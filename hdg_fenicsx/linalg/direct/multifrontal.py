"""A multifrontal LDL^T factorisation of the part of the system that belongs to one rank alone.

It is static condensation, repeated on ever larger patches. A patch is a set of cells in the tree of
a nested dissection. Each unknown is eliminated in the smallest patch that holds all its cells, and
each patch hands its Schur complement, the contribution block, to its parent. See Duff and Reid,
"The multifrontal solution of indefinite sparse symmetric linear equations", ACM Trans. Math.
Software 9 (1983), and Liu, "The multifrontal method for sparse matrix solution", SIAM Review 34
(1992). The loop itself is in `frontal_kernel`.

Patches whose cells all have real matrices go first, in the much cheaper real arithmetic. Patches
with a complex cell, as at an absorbing wall or in a lossy medium, follow. What is left is one dense
matrix for MUMPS, over the unknowns that other ranks share or that a term of low rank couples.
"""

from collections.abc import Callable

import numpy as np

from hdg_fenicsx.errors import SolveError
from hdg_fenicsx.indexing import in_batches
from hdg_fenicsx.linalg.direct import frontal_kernel as kernel
from hdg_fenicsx.linalg.direct import triangular_solve
from hdg_fenicsx.linalg.direct.buffers import Buffers, first_blocks, view_as
from hdg_fenicsx.linalg.direct.frontal_kernel import Blocks
from hdg_fenicsx.linalg.direct.nested_dissection import Dissection
from hdg_fenicsx.linalg.skeleton import Skeleton
from hdg_fenicsx.linalg.unassembled_system import StoredSystem

_SINGLE = {np.dtype(float): np.dtype(np.float32), np.dtype(complex): np.dtype(np.complex64)}


class Multifrontal:
    """The multifrontal factors of one rank. No method communicates.

    Args:
        skeleton: The layout of the unknowns.
        tree: The nested dissection of the rank's cells.
        single: Whether to store the factors in single precision. They are computed in double.
    """

    def __init__(self, skeleton: Skeleton, tree: Dissection, single: bool) -> None:
        self._tree, self._single, self._patch_of = tree, single, _assign_patches(skeleton, tree)
        self._factors: list[Blocks] = []  # the panels in order of elimination, a store at a time
        self._buffers: Buffers | None = None
        self._max_front = 0  # the most unknowns in any panel

    def factor(self, system: StoredSystem) -> tuple[np.ndarray, np.ndarray]:
        """Factor the system, replacing any earlier factors.

        Returns:
            The local unknowns that are not eliminated, and the upper triangle of their Schur
            complement, packed row after row.
        """
        is_repeat, self._factors = bool(self._factors), []
        try:
            buffers = self._buffers or Buffers(system.real.size)
            buffers.recycle_stores()
            remainder = self._factor_real_then_complex(system, buffers)
        except (MemoryError, OSError) as error:
            raise SolveError(
                f"The factorisation ran out of memory: {error}. Use the low-memory mode, a higher "
                "degree on a coarser mesh, or more machines, and check `ulimit -v`."
            ) from error
        # A second factorisation suggests a frequency sweep. Only then are the buffers kept.
        self._buffers = buffers if is_repeat else None
        return remainder.dofs, remainder.values

    def _factor_real_then_complex(self, system: StoredSystem, buffers: Buffers) -> Blocks:
        """Factor all patches, and return the root's contribution block."""
        cells, leaves = self._tree.order, self._tree.leaves
        is_complex = self._tree.patches_containing(system.is_complex)
        in_real = ~is_complex[leaves]  # which of `cells` are in a real leaf
        inputs = _as_blocks(leaves[in_real], cells[in_real], system.skeleton.dofs, system.real)
        blocks = self._factor_patches(np.flatnonzero(~is_complex), inputs, buffers)
        if not in_real.all():
            blocks = _to_complex(system, cells[~in_real], leaves[~in_real], blocks)
            blocks = self._factor_patches(np.flatnonzero(is_complex), blocks, buffers)
        return blocks

    def _factor_patches(self, patches: np.ndarray, inputs: Blocks, buffers: Buffers) -> Blocks:
        """Factor some patches, and return the contribution blocks whose parents are not among them.

        The kernel is called again and again, with more memory each time that it runs out.
        """
        dtype, num_dofs, parents = inputs.values.dtype, len(self._patch_of), self._tree.parents
        indices, row_of = np.empty((4, num_dofs + 1), np.int64), np.full(num_dofs, -1, np.int32)
        progress, store = np.zeros(1, kernel.PROGRESS), buffers.new_store(0, 0, not self._single)
        while True:
            # The views are not kept in variables, so that an outgrown buffer is freed at once.
            status = kernel.factor_patches(
                patches,
                parents,
                self._patch_of,
                inputs,
                view_as(buffers.stack, dtype),
                view_as(store, dtype),
                kernel.Work(buffers.front.view(dtype), indices, row_of, progress),
            )
            _, _, stacked, panels, front_size, needed = progress[0].item()
            needed *= dtype.itemsize // 8  # in doubles
            if status == kernel.FRONT_FULL:
                buffers.grow_front(needed)
            elif status == kernel.STACK_FULL:
                buffers.grow_stack(dtype, stacked, front_size, needed)
            else:
                self._keep_panels(first_blocks(store, dtype, panels))
                if status == kernel.DONE:
                    return Blocks(*map(np.copy, first_blocks(buffers.stack, dtype, stacked)))
                store = buffers.new_store(front_size, needed, not self._single)
                progress["panels"] = 0

    def _keep_panels(self, panels: Blocks) -> None:
        """Append the panels of one store to the factors."""
        if self._single:
            panels = panels._replace(values=panels.values.astype(_SINGLE[panels.values.dtype]))
        self._factors.append(panels)
        widths = panels.table["dof_stop"] - panels.table["dof_start"]
        self._max_front = max(self._max_front, widths.max(initial=0))

    def forward(self, x: np.ndarray) -> None:
        """Run the forward substitution in place, on a block of loads over the local unknowns.

        The entries of the unknowns that were not eliminated become their condensed load.
        """
        for panels in self._factors:
            self._substitute(triangular_solve.forward, triangular_solve.forward_block, panels, x)

    def backward(self, x: np.ndarray) -> None:
        """Run the backward substitution in place, which gives the eliminated unknowns' values.

        `x` is the result of `forward`, with the solution written into all other unknowns.
        """
        for panels in reversed(self._factors):
            self._substitute(triangular_solve.backward, triangular_solve.backward_block, panels, x)

    def _substitute(
        self, for_vector: Callable, for_block: Callable, panels: Blocks, x: np.ndarray
    ) -> None:
        """Run the loop that suits the block `x`. Factors in single precision take one column."""
        dtype = np.result_type(panels.values, float)
        if x.shape[1] == 1:  # GEMM would copy each panel first, which takes as long as using it
            for_vector(panels, x.ravel(), np.empty((2, self._max_front), dtype))
        else:
            x = x.view(dtype)
            for_block(panels, x, np.empty((2, self._max_front, x.shape[1]), dtype))


def _assign_patches(skeleton: Skeleton, tree: Dissection) -> np.ndarray:
    """Return, for each local unknown, the patch that eliminates it.

    An unknown that is left for MUMPS gets the number after the root's, and one with a Dirichlet
    value gets `FIXED`.
    """
    root = len(tree.parents) - 1
    patches = tree.smallest_patches(skeleton.nodes, len(skeleton.is_shared))
    patches[skeleton.is_shared | skeleton.is_coupled] = root + 1
    if skeleton.comm.size == 1 and not skeleton.is_coupled.any():
        patches[patches == root] = root + 1  # with nothing else left, MUMPS gets the top separator
    patches = np.repeat(patches, skeleton.block_size)
    patches[skeleton.fixed] = kernel.FIXED
    return patches


def _as_blocks(labels: np.ndarray, rows: np.ndarray, dofs: np.ndarray, data: np.ndarray) -> Blocks:
    """Return `Blocks` that refer to some `rows` of two arrays, without copying these.

    Each row of `dofs` lists a cell's unknowns, and the same row of `data` is its packed triangle.
    """
    table, rows = np.empty(len(rows), kernel.BLOCK), rows.astype(np.int64)
    table["label"] = labels
    table["dof_start"], table["dof_stop"] = rows * dofs.shape[1], (rows + 1) * dofs.shape[1]
    table["start"], table["stop"] = rows * data.shape[1], (rows + 1) * data.shape[1]
    return Blocks(table, dofs.ravel(), data.ravel())


def _to_complex(
    system: StoredSystem, cells: np.ndarray, leaves: np.ndarray, real: Blocks
) -> Blocks:
    """Return the inputs of the complex patches, as complex blocks that are sorted by patch.

    They are the matrices of the `cells`, which are in the given `leaves`, and the contribution
    blocks that the `real` patches have left.
    """
    dofs, length = system.skeleton.dofs[cells], len(cells) * system.real.shape[1]
    values = np.empty(length + len(real.values), complex)
    values[length:], triangles = real.values, values[:length].reshape(len(cells), -1)
    for batch in in_batches(*triangles.shape):
        triangles[batch] = system.triangles(cells[batch])
    # The contribution blocks follow the cells' in both flat arrays, so their offsets move.
    moved = real.table.copy()
    for field in ("start", "stop"):
        moved[field] += length
        moved[f"dof_{field}"] += dofs.size
    table = np.append(_as_blocks(leaves, np.arange(len(cells)), dofs, triangles).table, moved)
    return Blocks(table[np.argsort(table["label"])], np.append(dofs, real.dofs), values)
