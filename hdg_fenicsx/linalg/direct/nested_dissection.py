"""Geometric nested dissection: halve the cells again and again, cutting as few facets as possible.

The result is a binary tree whose vertices, called patches, are sets of cells. The facets between a
patch's two halves are its separator. Eliminating each separator after both halves keeps the
factors sparse: George, "Nested dissection of a regular finite element mesh", SIAM J. Numer. Anal.
10 (1973).

No graph partitioner is needed. To halve a patch:

1. Try a fixed set of planes through the mean of its cells' centres.
2. Take the plane with the best ratio of balance to the size of the cut.
3. Smooth the cut, by moving each cell to the half that holds most of its neighbours.
"""

import itertools
from typing import NamedTuple

import numpy as np

from hdg_fenicsx.runtime.numba_jit import compiled_helper, compiled_loop

# The normals of the planes to try, by dimension: every 15 degrees in 2D, and in 3D the 13 axes and
# diagonals of a cube. Their number is a rule of thumb: more find better cuts, but take longer.
_ANGLES = np.arange(12) * np.pi / 12
_NORMALS = {
    1: np.ones((1, 1)),
    2: np.c_[np.cos(_ANGLES), np.sin(_ANGLES)],
    3: np.array(list(itertools.product((1.0, 0.0, -1.0), repeat=3))[:13]),
}
# For each round of smoothing, the half whose cells also move when they have equally many neighbours
# in both, or -1 for neither. In 3D such moves save a fifth of the factorisation's operations.
_TIE_MOVES = 0, 0, 1, -1
# No cell moves on a tie in a patch of up to this many cells. A rule of thumb: in a small patch, a
# few moves upset the balance.
_SMALL_PATCH = 16


class FactorisationSize(NamedTuple):
    """What one rank's factorisation takes.

    Attributes:
        multiplications: Their number.
        entries: The number of entries in the multifrontal factors.
        largest_front: The most unknowns in a frontal matrix.
        remainder: The number of unknowns in the dense matrix that is left for MUMPS.
    """

    multiplications: float = 0.0
    entries: float = 0.0
    largest_front: int = 0
    remainder: int = 0


class Dissection(NamedTuple):
    """A binary tree of patches, numbered so that each comes after its two halves.

    Attributes:
        order: The cells, in an order in which each patch is a contiguous range.
        starts: For each patch, where its range starts in `order`.
        parents: For each patch, the patch that it is half of. The root is the last patch, and its
            entry is the number of patches.
        leaves: For each position in `order`, the smallest patch that holds the cell there.
    """

    order: np.ndarray
    starts: np.ndarray
    parents: np.ndarray
    leaves: np.ndarray

    def smallest_patches(self, entities: np.ndarray, count: int) -> np.ndarray:
        """Return, for each of `count` entities, the smallest patch that holds all its cells.

        Args:
            entities: The entities of each cell, such as its facets, as an array with a row for
                each cell.
            count: The number of entities, which are numbered from zero.
        """
        # Find the first and the last position in `order` of a cell with each entity.
        positions = np.repeat(np.arange(len(entities), dtype=np.int32), entities.shape[1])
        in_order = np.take(entities, self.order, axis=0).ravel()
        first, last = np.full(count, len(entities), np.int32), np.zeros(count, np.int32)
        np.minimum.at(first, in_order, positions)
        np.maximum.at(last, in_order, positions)
        # Climb from the last cell's leaf until the patch reaches back to the first cell.
        patches = self.leaves[last]
        climbing = np.flatnonzero(self.starts[patches] > first)
        while len(climbing):
            patches[climbing] = self.parents[patches[climbing]]
            climbing = climbing[self.starts[patches[climbing]] > first[climbing]]
        return patches

    def count_work(self, cell_facets: np.ndarray, is_exterior: np.ndarray) -> FactorisationSize:
        """Return the size of a factorisation with one unknown on each facet.

        A patch that eliminates e unknowns and keeps b on its border takes ((b + e)^3 - b^3) / 6
        multiplications, and stores e (b + e / 2) entries. Facets on the domain's boundary are taken
        to cost no multiplications. Those shared with other ranks are eliminated last, as one dense
        matrix.

        Args:
            cell_facets: The facets of each cell, as an array of shape (cells, facets of a cell).
            is_exterior: For each facet, whether it is on the domain's boundary.
        """
        num_cells = np.bincount(cell_facets.ravel(), minlength=len(is_exterior))  # of each facet
        patch_of, count = self.smallest_patches(cell_facets, len(num_cells)), len(self.parents)
        eliminated = np.bincount(patch_of[num_cells == 2], minlength=count).tolist()
        exterior = np.bincount(patch_of[is_exterior & (num_cells == 1)], minlength=count).tolist()
        # The sides (facets counted once per cell) that enter each patch: all those of its cells
        # for a leaf, and otherwise the borders of its halves.
        sides = (cell_facets.shape[1] * np.bincount(self.leaves, minlength=count + 1)).tolist()
        cubes, entries, largest = 0.0, 0.0, 0
        for patch, parent in enumerate(self.parents.tolist()):
            border = sides[patch] - 2 * eliminated[patch] - exterior[patch]
            cubes += (border + eliminated[patch]) ** 3 - border**3
            pivots = eliminated[patch] + exterior[patch]
            entries += pivots * (border + pivots / 2)
            largest = max(largest, border + pivots)
            sides[parent] += border
        shared = sides[-1]
        return FactorisationSize(
            (cubes + shared**3) / 6, entries, largest, shared or eliminated[-1]
        )

    def patches_containing(self, cell_mask: np.ndarray) -> np.ndarray:
        """Return a mask of the patches that hold at least one cell of `cell_mask`."""
        is_marked = np.zeros(len(self.parents) + 1, bool)
        is_marked[-1] = True  # the root's parent, at which the climb stops
        patches = self.leaves[cell_mask[self.order]]
        while len(patches):
            is_marked[patches] = True
            patches = np.unique(self.parents[patches])
            patches = patches[~is_marked[patches]]
        return is_marked[:-1]


def dissect(centres: np.ndarray, cell_facets: np.ndarray, leaf_size: int) -> Dissection:
    """Return the tree made by halving the cells until no patch has more than `leaf_size`.

    Args:
        centres: The cells' centres, as an array of shape (dim, cells).
        cell_facets: The facets of each cell, as an array of shape (cells, facets of a cell).
        leaf_size: The most cells in a patch that is not halved.
    """
    dim, num_cells = len(centres), len(cell_facets)
    cells = np.arange(num_cells, dtype=np.int32)
    # Sum cell + 1 over the cells of each facet. Taking one cell's term away leaves the other's, or
    # zero if there is no other. A cell then stands in as its own neighbour.
    sums = np.bincount(cell_facets.ravel(), np.repeat(cells + 1.0, cell_facets.shape[1]))
    neighbours = sums.astype(np.int32)[cell_facets] - cells[:, None] - 2
    neighbours = np.where(neighbours < 0, cells[:, None], neighbours)

    x, normals = np.zeros((num_cells, 3)), np.zeros((len(_NORMALS[dim]), 3))
    x[:, :dim], normals[:, :dim] = centres.T, _NORMALS[dim]
    tree, stack = np.empty((2, 2 * num_cells + 1, 3), np.int32)
    work, tallies = np.zeros((3, num_cells), np.int32), np.empty((2, len(normals)), np.int64)
    count = _dissect(x, neighbours, normals, leaf_size, cells, tree, stack, work, tallies)

    # The loop lists parents first. Reverse that, so that each patch comes after its halves.
    starts, stops, parents = tree[:count][::-1].T
    is_leaf = stops - starts <= leaf_size
    leaves = np.repeat(np.flatnonzero(is_leaf).astype(np.int32), (stops - starts)[is_leaf])
    return Dissection(cells, starts.copy(), count - 1 - parents, leaves)


@compiled_loop
def _dissect(
    x: np.ndarray,
    neighbours: np.ndarray,
    normals: np.ndarray,
    leaf_size: int,
    order: np.ndarray,
    tree: np.ndarray,
    stack: np.ndarray,
    work: np.ndarray,
    tallies: np.ndarray,
) -> int:
    """Build the tree depth first, and return the number of patches.

    `order` is permuted in place. Each patch gets a row (start, stop, parent) in `tree`, parents
    first, and `stack` holds such rows for the patches still to visit. `work` is scratch space for
    three integers per cell, and `tallies` for two per plane.
    """
    patch_of, halves, spare = work[0], work[1], work[2]
    stack[0, 0], stack[0, 1], stack[0, 2] = 0, len(order), -1
    patch, top = 0, 1
    while top:
        top -= 1
        start, stop, parent = stack[top, 0], stack[top, 1], stack[top, 2]
        tree[patch, 0], tree[patch, 1], tree[patch, 2] = start, stop, parent
        if stop - start > leaf_size:
            cells = order[start:stop]
            for cell in cells:
                patch_of[cell] = patch
            _mark_halves(x, normals, cells, halves)
            plane = _best_plane(neighbours, cells, patch_of, halves, tallies)
            middle = start + _split(neighbours, cells, patch_of, halves, 1 << plane, spare)
            # Push both halves. The first reuses the row just popped, which has the right start.
            stack[top, 1], stack[top, 2] = middle, patch
            top += 1
            stack[top, 0], stack[top, 1], stack[top, 2] = middle, stop, patch
            top += 1
        patch += 1
    return patch


@compiled_helper
def _mark_halves(x: np.ndarray, normals: np.ndarray, cells: np.ndarray, halves: np.ndarray) -> None:
    """Set bit i of halves[cell] to the half, 0 or 1, in which plane i puts the cell's centre x."""
    x0 = y0 = z0 = 0.0
    for cell in cells:
        x0, y0, z0 = x0 + x[cell, 0], y0 + x[cell, 1], z0 + x[cell, 2]
    x0, y0, z0 = x0 / len(cells), y0 / len(cells), z0 / len(cells)
    for cell in cells:
        dx, dy, dz, bits = x[cell, 0] - x0, x[cell, 1] - y0, x[cell, 2] - z0, 0
        for i in range(len(normals)):
            bits |= (dx * normals[i, 0] + dy * normals[i, 1] + dz * normals[i, 2] > 0) << i
        halves[cell] = bits


@compiled_helper
def _best_plane(
    neighbours: np.ndarray,
    cells: np.ndarray,
    patch_of: np.ndarray,
    halves: np.ndarray,
    tallies: np.ndarray,
) -> int:
    """Return the plane with the largest product of its halves' sizes per cell along its cut."""
    on_cut, in_second = tallies[0], tallies[1]
    for plane in range(len(on_cut)):
        on_cut[plane] = in_second[plane] = 0
    for cell in cells:
        separating = 0  # a bit for each plane that parts this cell from a neighbour in the patch
        for other in neighbours[cell]:
            separating |= (halves[other] ^ halves[cell]) * (patch_of[other] == patch_of[cell])
        # Count cells and not facets, since smoothing will move a cell with many facets on the cut.
        for plane in range(len(on_cut)):
            on_cut[plane] += separating >> plane & 1
            in_second[plane] += halves[cell] >> plane & 1
    best, best_merit = 0, 0.0
    for plane in range(len(on_cut)):
        merit = in_second[plane] * (len(cells) - in_second[plane]) / (on_cut[plane] + 1)
        if merit > best_merit:
            best, best_merit = plane, merit
    return best


@compiled_helper
def _split(
    neighbours: np.ndarray,
    cells: np.ndarray,
    patch_of: np.ndarray,
    halves: np.ndarray,
    bit: int,
    spare: np.ndarray,
) -> int:
    """Smooth the cut given by `bit`, sort `cells` by half, and return the size of the first half.

    If one half is empty, the list of cells is simply cut in the middle.
    """
    # Ties are common only if cells have an even number of facets.
    can_tie = neighbours.shape[1] % 2 == 0 and len(cells) > _SMALL_PATCH
    for tie_half in _TIE_MOVES:
        moved = 0
        for cell in cells:
            gain = 0  # how many fewer facets are cut if this cell changes halves
            for other in neighbours[cell]:
                if other != cell and patch_of[other] == patch_of[cell]:
                    gain += 1 if (halves[other] ^ halves[cell]) & bit else -1
            if gain > 0 or (gain == 0 and can_tie and (halves[cell] & bit > 0) == tie_half):
                halves[cell] ^= bit
                moved += 1
        if not moved:
            break
    num_first = num_second = 0
    for cell in cells:
        if halves[cell] & bit:
            spare[num_second] = cell
            num_second += 1
        else:
            cells[num_first] = cell
            num_first += 1
    for i in range(num_second):
        cells[num_first + i] = spare[i]
    return num_first if num_first and num_second else len(cells) // 2
