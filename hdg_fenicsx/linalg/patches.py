"""Static condensation, repeated on ever larger patches of one rank's cells.

Patches of real cells go first, in real arithmetic, and then those that reach a wall or a lossy
cell. What is left is one dense matrix, over the unknowns that the rank shares with others.
"""

import math

import numpy as np
import numpy.typing as npt

from hdg_fenicsx.linalg import substitution
from hdg_fenicsx.linalg.dissection import Dissection
from hdg_fenicsx.linalg.fronts import BLOCK, FIXED, Blocks, Work, condense_patches
from hdg_fenicsx.linalg.skeleton import Skeleton
from hdg_fenicsx.linalg.system import SkeletonSystem

# Room is reserved generously, since memory that is never touched is free. These are numbers in a
# piece of the factors, which is also what the loop makes without seeing Ctrl-C, and in a front.
_PIECE, _FIRST_FRONT = 2**25, 2**22
_SINGLE = {np.dtype(float): np.dtype(np.float32), np.dtype(complex): np.dtype(np.complex64)}


def assign_patches(skeleton: Skeleton, tree: Dissection) -> np.ndarray:
    """The patch that eliminates each unknown. A lone rank leaves its last cut, as others must."""
    size, beyond = skeleton.block_size, len(tree.parents)
    patches = tree.smallest_patches(skeleton.nodes, len(skeleton.is_shared))
    patches[skeleton.is_shared] = beyond
    if skeleton.comm.size == 1:
        patches[patches == beyond - 1] = beyond
    patches = np.repeat(patches, size)
    patches[skeleton.fixed] = FIXED
    return patches


class Patches:
    """The factors of a rank's patches. Nothing here communicates.

    Args:
        system: The cells' Schur complements.
        tree: The patches.
        patch_of: What `assign_patches` returns.
        single: Whether to keep the factors in single precision.
    """

    def __init__(
        self, system: SkeletonSystem, tree: Dissection, patch_of: np.ndarray, single: bool
    ) -> None:
        self._tree, self._patch_of, self._single = tree, patch_of, single
        self._pieces: list[Blocks] = []
        self._numbers, self._stack = (
            np.empty((3, _FIRST_FRONT), complex),
            _room(2 * _FIRST_FRONT, complex),
        )
        dofs, is_complex = system.skeleton.dofs, tree.containing(system.is_complex)
        in_complex = is_complex[tree.leaves]

        cells = tree.order[~in_complex]
        inputs = _uniform_blocks(tree.leaves[~in_complex], cells, dofs, system.real)
        left = self._condense(np.flatnonzero(~is_complex), inputs)
        if len(cells := tree.order[in_complex]):
            labels, rows = tree.leaves[in_complex], np.arange(len(cells))
            inputs = _join(_uniform_blocks(labels, rows, dofs[cells], system.rows(cells)), left)
            left = self._condense(np.flatnonzero(is_complex), inputs)
        self._longest = math.isqrt(2 * self._numbers.shape[1])
        del self._numbers, self._stack
        self._rest = [left.dofs, left.values]

    def take_rest(self) -> tuple[np.ndarray, np.ndarray]:
        """Hand over the unknowns that are left, and the upper triangle of their matrix."""
        return self._rest.pop(0), self._rest.pop()

    def _condense(self, patches: np.ndarray, inputs: Blocks) -> Blocks:
        """Condense some patches, and return the Schur complements that none of them takes up."""
        dtype, count, size = inputs.values.dtype, len(self._patch_of), 0
        indices, places = np.empty((4, count + 1), np.int64), np.full(count, -1, np.int32)
        progress, parents = np.zeros(4, np.int64), self._tree.parents
        stack = self._stack._replace(values=self._stack.values.view(dtype))
        while progress[0] < len(patches):
            if size**2 > self._numbers.shape[1]:
                self._numbers = np.empty((3, 3 * size**2), complex)
            if (needed := stack.table[progress[2]]["end"] + size**2) > len(stack.values):
                stack = _moved(stack, progress[2], _room(3 * needed, dtype))
            store = _room(max(size**2, _PIECE // 8 if self._single else _PIECE), dtype)
            work, progress[3] = Work(self._numbers.view(dtype), indices, places, progress), 0
            size = condense_patches(patches, parents, self._patch_of, inputs, stack, store, work)
            piece = _used(store, progress[3])
            if self._single:
                piece = piece._replace(values=piece.values.astype(_SINGLE[dtype]))
            self._pieces.append(piece)
        return Blocks(*map(np.copy, _used(stack, progress[2])))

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


def _join(first: Blocks, second: Blocks) -> Blocks:
    """The blocks of both, sorted by label."""
    table = np.concatenate([first.table, second.table])
    later = table[len(first.table) :]
    for name in ("start", "stop"):
        later[name] += len(first.dofs)
    for name in ("first", "end"):
        later[name] += len(first.values)
    return Blocks(
        table[np.argsort(table["label"], kind="stable")],
        np.concatenate([first.dofs, second.dofs]),
        np.concatenate([first.values, second.values]),
    )


def _room(values: int, dtype: npt.DTypeLike) -> Blocks:
    """Room for blocks, after an empty one."""
    table = np.empty(values // 16 + 1, BLOCK)
    table[0] = 0
    return Blocks(table, np.empty(values // 2, np.int32), np.empty(values, dtype))


def _used(blocks: Blocks, count: int) -> Blocks:
    last = blocks.table[count]
    return Blocks(
        blocks.table[1 : count + 1], blocks.dofs[: last["stop"]], blocks.values[: last["end"]]
    )


def _moved(blocks: Blocks, count: int, room: Blocks) -> Blocks:
    for used, target in zip(_used(blocks, count), (room.table[1:], *room[1:]), strict=True):
        target[: len(used)] = used
    return room
