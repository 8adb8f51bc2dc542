"""Static condensation, repeated on ever larger patches of one rank's cells.

Patches of real cells go first, in real arithmetic, and then those that reach a wall or a lossy
cell. What is left is one dense matrix, over the unknowns that the rank shares with others.
"""

import math
import mmap

import numpy as np

from hdg_fenicsx.linalg import substitution
from hdg_fenicsx.linalg.dissection import Dissection
from hdg_fenicsx.linalg.fronts import BLOCK, FIXED, Blocks, Work, condense_patches
from hdg_fenicsx.linalg.skeleton import Skeleton
from hdg_fenicsx.linalg.system import SkeletonSystem

# Room is reserved generously, since memory that is never touched is free. These are numbers in a
# piece of the factors, which is also what the loop makes without seeing Ctrl-C, and in a front.
_PIECE, _FIRST_FRONT = 2**24, 2**22
_SINGLE = {np.dtype(float): np.dtype(np.float32), np.dtype(complex): np.dtype(np.complex64)}


class Patches:
    """The factors of a rank's patches. Nothing here communicates.

    Args:
        skeleton: The unknowns.
        tree: The patches.
        single: Whether to keep the factors in single precision.
    """

    def __init__(self, skeleton: Skeleton, tree: Dissection, single: bool) -> None:
        self._tree, self._single, self._patch_of = tree, single, _assign(skeleton, tree)
        self._pieces: list[Blocks] = []
        self._stores: list[Blocks] = []
        self._room: tuple[np.ndarray, Blocks] | None = None
        self._longest = 0

    def factor(self, system: SkeletonSystem) -> tuple[np.ndarray, np.ndarray]:
        """Replace the factors. Return the unknowns that are left, and their upper triangle."""
        # A sweep writes over the last factors, since fresh memory takes long to touch.
        is_sweep, spare = bool(self._pieces), self._stores[::-1]
        self._pieces, self._stores = [], []
        tree, dofs = self._tree, system.skeleton.dofs
        is_complex = tree.containing(system.is_complex)
        in_complex = is_complex[tree.leaves]

        inputs = _uniform_blocks(
            tree.leaves[~in_complex], tree.order[~in_complex], dofs, system.real
        )
        left = self._condense(np.flatnonzero(~is_complex), inputs, spare)
        if in_complex.any():
            inputs = _join(system, tree.order[in_complex], tree.leaves[in_complex], left)
            del left
            left = self._condense(np.flatnonzero(is_complex), inputs, spare)
        self._room = self._room if is_sweep else None
        return left.dofs, left.values

    def _condense(self, patches: np.ndarray, inputs: Blocks, spare: list[Blocks]) -> Blocks:
        """Condense some patches, and return the Schur complements that none of them takes up."""
        dtype, count, size = inputs.values.dtype, len(self._patch_of), 0
        indices, places = np.empty((4, count + 1), np.int64), np.full(count, -1, np.int32)
        progress, parents = np.zeros(4, np.int64), self._tree.parents
        fronts, stack = self._room or (np.empty((3, _FIRST_FRONT), complex), _room(_FIRST_FRONT))
        piece = _PIECE // 8 if self._single else _PIECE  # it is there twice while it is rounded
        while progress[0] < len(patches):
            if size**2 > fronts.shape[1]:
                # In small pages, so that the lower triangles stay untouched.
                pages = mmap.mmap(-1, 3 * 3 * size**2 * 16, mmap.MAP_PRIVATE)
                fronts = np.frombuffer(pages, complex).reshape(3, -1)
            if (needed := stack.table[progress[2]]["end"] + size**2) > len(stack.values):
                stack = _moved(stack, progress[2], _room(3 * needed))
            self._room, self._longest = (fronts, stack), math.isqrt(2 * fronts.shape[1])
            store = spare.pop() if spare else _room(max(size**2, piece))
            work, progress[3] = Work(fronts.view(dtype), indices, places, progress), 0
            size = condense_patches(
                patches, parents, self._patch_of, inputs, _as(dtype, stack), _as(dtype, store), work
            )
            self._keep(store, _used(_as(dtype, store), progress[3]))
        return Blocks(*map(np.copy, _used(_as(dtype, stack), progress[2])))

    def _keep(self, store: Blocks, piece: Blocks) -> None:
        if self._single:
            piece = piece._replace(values=piece.values.astype(_SINGLE[piece.values.dtype]))
        else:
            self._stores.append(store)
        self._pieces.append(piece)

    def forward(self, x: np.ndarray) -> None:
        """Condense a load over the local unknowns onto those that are left, in place."""
        for piece in self._pieces:
            substitution.forward(piece, x, self._work(piece))

    def backward(self, x: np.ndarray) -> None:
        """Complete what `forward` made, once the unknowns that are left have their values."""
        for piece in reversed(self._pieces):
            substitution.backward(piece, x, self._work(piece))

    def _work(self, piece: Blocks) -> np.ndarray:
        return np.empty((2, self._longest), np.result_type(piece.values, float))


def _assign(skeleton: Skeleton, tree: Dissection) -> np.ndarray:
    """The patch that eliminates each unknown. A lone rank leaves its last cut, as others must."""
    beyond = len(tree.parents)
    patches = tree.smallest_patches(skeleton.nodes, len(skeleton.is_shared))
    patches[skeleton.is_shared] = beyond
    if skeleton.comm.size == 1:
        patches[patches == beyond - 1] = beyond
    patches = np.repeat(patches, skeleton.block_size)
    patches[skeleton.fixed] = FIXED
    return patches


def _uniform_blocks(
    labels: np.ndarray, rows: np.ndarray, dofs: np.ndarray, values: np.ndarray
) -> Blocks:
    """Some rows of two arrays as blocks, without a copy."""
    table, size, length = np.empty(len(rows), BLOCK), dofs.shape[1], values.shape[1]
    table["label"], table["start"], table["first"] = labels, rows, rows
    table["start"] *= size
    table["first"] *= length
    table["stop"], table["end"] = table["start"] + size, table["first"] + length
    return Blocks(table, dofs.ravel(), values.ravel())


def _join(system: SkeletonSystem, cells: np.ndarray, labels: np.ndarray, real: Blocks) -> Blocks:
    """The matrices of some cells and some real blocks, all as complex blocks, sorted by label."""
    dofs, length = system.skeleton.dofs[cells], len(cells) * system.real.shape[1]
    values = np.empty(length + len(real.values), complex)
    values[length:], rows = real.values, values[:length].reshape(len(cells), -1)
    for start in range(0, len(cells), 256):
        rows[start : start + 256] = system.rows(cells[start : start + 256])
    later = real.table.copy()
    for name in ("start", "stop"):
        later[name] += dofs.size
    for name in ("first", "end"):
        later[name] += length
    table = np.concatenate(
        [_uniform_blocks(labels, np.arange(len(cells)), dofs, rows).table, later]
    )
    return Blocks(table[np.argsort(table["label"])], np.append(dofs, real.dofs), values)


def _room(values: int) -> Blocks:
    """Room for blocks of this many complex values, after an empty one."""
    table = np.empty(values // 8 + 1, BLOCK)
    table[0] = 0
    return Blocks(table, np.empty(values, np.int32), np.empty(values, complex))


def _as(dtype: np.dtype, blocks: Blocks) -> Blocks:
    return blocks._replace(values=blocks.values.view(dtype))


def _used(blocks: Blocks, count: int) -> Blocks:
    last = blocks.table[count]
    return Blocks(
        blocks.table[1 : count + 1], blocks.dofs[: last["stop"]], blocks.values[: last["end"]]
    )


def _moved(blocks: Blocks, count: int, room: Blocks) -> Blocks:
    for used, target in zip(_used(blocks, count), (room.table[1:], *room[1:]), strict=True):
        target[: len(used)] = used
    return room
