"""Static condensation of a batch of symmetric cell systems.

| A    B | |interior|   |f|
| B^T  D | |skeleton| = |g|     becomes     (D - B^T A^-1 B) skeleton = g - B^T A^-1 f
"""

from dataclasses import dataclass

import numpy as np


@dataclass
class Elimination:
    """A^-1 and A^-1 B for each cell: what it takes to condense a load and to recover."""

    inverse: np.ndarray
    extension: np.ndarray

    def condense_load(self, load: np.ndarray) -> np.ndarray:
        """The load on each cell's skeleton unknowns."""
        interior, skeleton = np.split(load, [self.inverse.shape[1]], axis=1)
        return skeleton - _apply(self.extension.mT, interior) if interior.any() else skeleton

    def recover(self, load: np.ndarray, skeleton: np.ndarray) -> np.ndarray:
        """All unknowns of each cell, given those on the skeleton."""
        interior = -_apply(self.extension, skeleton)
        if (interior_load := load[:, : self.inverse.shape[1]]).any():
            interior += _apply(self.inverse, interior_load)
        return np.concatenate([interior, skeleton], axis=1)

    def sensitivity(self) -> np.ndarray:
        """The largest entry of each A^-1, which is infinite for a singular A."""
        return abs(self.inverse).reshape(len(self.inverse), -1).max(1, initial=0.0)


def condense(matrices: np.ndarray, num_interior: int) -> tuple[np.ndarray, Elimination]:
    """Eliminate the first `num_interior` unknowns, and return the Schur complements too."""
    n = num_interior
    identity = np.broadcast_to(np.eye(n), (len(matrices), n, n))
    # Solved for, since multiplying B by the inverse would lose digits on thin or tiny cells.
    both = solve_or_infinity(
        matrices[:, :n, :n], np.concatenate([identity, matrices[:, :n, n:]], axis=2)
    )
    inverse, extension = both[:, :, :n], both[:, :, n:]
    with np.errstate(invalid="ignore"):  # the caller reports singular cells
        schur = matrices[:, n:, n:] - matrices[:, n:, :n] @ extension
    return schur, Elimination(inverse, extension)


def solve_or_infinity(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve a batch of systems, and give the singular ones infinite solutions."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(matrices).sign != 0
        solution = np.full_like(right, np.inf)
        solution[regular] = np.linalg.solve(matrices[regular], right[regular])
        return solution


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each matrix times its complex vector, without making a complex copy of real matrices."""
    if np.iscomplexobj(matrices):
        return (matrices @ vectors[:, :, None])[:, :, 0]
    pairs = np.ascontiguousarray(vectors).view(float).reshape(*vectors.shape, 2)
    return (matrices @ pairs).view(complex)[:, :, 0]
