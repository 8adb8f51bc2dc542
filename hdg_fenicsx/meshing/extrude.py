"""Extrude facets of a mesh's boundary into stacked layers of cells, of the mesh's own type.

The facets are the *base*. Each of their vertices gets a column of new vertices above it, numbered
by their *level*, with level 0 on the base. A quadrilateral or hexahedron fills the space between
two levels. For simplices that space is a prism, which is split by the order of its vertex numbers,
so that neighbours agree on their common faces.
"""

from typing import NamedTuple

import basix
import numpy as np

from hdg_fenicsx.geometry import reference
from hdg_fenicsx.indexing import find_rows
from hdg_fenicsx.meshing.element_geometry import basis, lagrange
from hdg_fenicsx.meshing.mesh_arrays import fingerprints

_MIN_VOLUME = 0.1  # of a new cell, over that of one in an upright column. It is a rule of thumb.


class Columns(NamedTuple):
    """Where to extrude.

    Attributes:
        facets: The vertex numbers of the base's facets in Basix's order, one facet in each row.
        vertices: The sorted numbers of those vertices.
        steps: For each of `vertices`, the vector from one level to the next.
        layers: The number of layers of cells.
        stays_curved: Whether curved edges are carried through all layers. Otherwise only the cells
            on the base are curved, which is cheaper but would flatten a curved wall beside them.
    """

    facets: np.ndarray
    vertices: np.ndarray
    steps: np.ndarray
    layers: int
    stays_curved: bool


def would_fold(columns: Columns, x: np.ndarray) -> np.ndarray:
    """Return whether a tetrahedron above each facet would be turned inside out, or nearly flat.

    `x` has the coordinates of `columns.vertices`. Only columns on triangles twist enough for that.
    """
    if columns.facets.shape[1] != 3:
        return np.zeros(len(columns.facets), bool)
    rows = np.searchsorted(columns.vertices, np.sort(columns.facets))
    feet, steps, volumes = x[rows], columns.steps[rows], []
    for level in range(columns.layers):
        for rising in range(3):  # the prism's tetrahedra lift one vertex after another
            a, b, c = (feet + (level + (np.arange(3) < rising))[:, None] * steps).swapaxes(0, 1)
            volumes.append((np.cross(b - a, c - a) * steps[:, rising]).sum(1))
    upright = np.cross(feet[:, 1] - feet[:, 0], feet[:, 2] - feet[:, 0]) * steps.mean(1)
    return (np.array(volumes) / upright.sum(1)).min(0) < _MIN_VOLUME


class Extrusion:
    """A whole mesh on one rank, with new cells after its own.

    Args:
        element: The coordinate element of the original cells.
        cells: Their vertex numbers, with shape (cells, vertices).
        nodes: Their coordinates, with shape (cells, nodes per cell, axes). There may be several
            sets of coordinates side by side along the last axis, which are all extruded alike.
        columns: Where to extrude.

    Attributes:
        x: The coordinates of all nodes, with shape (nodes, axes).
        cells: The node indices of each cell.
        parents: For each cell, the original one that it is or that it stands on.
        offsets: The vector from the base to each vertex above it, and zero for all other nodes.
    """

    def __init__(
        self, element: reference.Element, cells: np.ndarray, nodes: np.ndarray, columns: Columns
    ) -> None:
        self._columns, self._first_new = columns, cells.max() + 1
        self._cell_type = cell_type = element.cell_type
        below = cells[:, reference.facet_vertices(cell_type)]
        below = find_rows(columns.facets, below.reshape(-1, below.shape[2])) // below.shape[1]
        feet, levels, facet = self._stack(columns.facets)
        self.parents = np.r_[np.arange(len(cells)), below[facet]]

        points = lagrange(cell_type, element.degree).points
        weights = basis(cell_type, 1, points)  # of each node on the cell's vertices
        # The foot of each new vertex is a corner of the cell that it stands on.
        corners = (feet[:, :, None] == cells[below[facet], None]).argmax(2)
        offsets = levels[:, :, None] * columns.steps[np.searchsorted(columns.vertices, feet)]
        new_nodes = weights @ np.tile(offsets, nodes.shape[2] // offsets.shape[2])
        is_curved = (levels == 0) | columns.stays_curved
        new_nodes += _place_on_base(element, nodes[below[facet]], corners, weights, is_curved)
        nodes = np.r_[reference.tabulate(element, points) @ nodes, new_nodes]

        # Two cells share a node if it has the same weights on the same vertices.
        vertices = np.r_[cells, self._number(feet, levels)]
        keys = fingerprints(vertices) @ np.rint(weights.T * element.degree**3).astype(np.uint64)
        _, first, cell_nodes = np.unique(keys, return_index=True, return_inverse=True)
        self.x, self.cells = nodes.reshape(keys.size, -1)[first], cell_nodes.reshape(keys.shape)
        self._node_of_vertex = np.zeros(vertices.max() + 1, np.int64)
        self._node_of_vertex[vertices] = self.cells[:, : vertices.shape[1]]
        self.offsets = np.zeros((len(self.x), offsets.shape[2]))
        self.offsets[self._node_of_vertex[vertices[len(cells) :]]] = offsets

    def carry_over(self, facets: np.ndarray) -> np.ndarray:
        """Return the node indices of the facets that a group of the original mesh has now.

        Its facets on the base move to the top. Where it ends at the base, it goes on upwards.
        """
        base, facet_type = self._columns.facets, reference.facet_type(self._cell_type)
        is_base = find_rows(facets, base) >= 0
        parts = [facets[~is_base], self._number(facets[is_base], np.array(self._columns.layers))]
        if facet_type != basix.CellType.point:
            local = reference.facet_vertices(facet_type)
            ridges, base_ridges = (
                f[:, local].reshape(-1, local.shape[1]) for f in (parts[0], base)
            )
            parts.append(
                self._number(*self._stack(ridges[find_rows(ridges, base_ridges) >= 0])[:2])
            )
        return self._node_of_vertex[np.concatenate(parts)]

    def _stack(self, entities: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the entities of one more dimension that fill the columns above facets or ridges.

        Returns:
            For each of their vertices, the vertex of the base that it is above, and its level.
            Then, for each new entity, the row of `entities` that it stands on.
        """
        size, count = entities.shape[1], self._columns.layers
        if reference.is_simplex(self._cell_type):
            # Simplex i has the prism's first i + 1 vertices at the top, and the rest at the bottom.
            entities = np.sort(entities)
            local = np.array([[*range(i + 1), *range(i, size)] for i in range(size)])
            is_top = np.tri(size, size + 1, dtype=int)
        else:
            local, is_top = np.tile(np.arange(size), (1, 2)), np.repeat([[0, 1]], size, axis=1)
        feet = np.tile(entities[:, local], (1, count, 1))
        levels = np.concatenate([is_top + layer for layer in range(count)])
        rows = np.repeat(np.arange(len(entities)), len(levels))
        return feet.reshape(-1, local.shape[1]), np.tile(levels, (len(entities), 1)), rows

    def _number(self, feet: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return the numbers of the vertices at these levels above these vertices of the base."""
        vertices = self._columns.vertices
        above = self._first_new + (levels - 1) * len(vertices) + np.searchsorted(vertices, feet)
        return np.where(levels > 0, above, feet)


def _place_on_base(
    element: reference.Element,
    parents: np.ndarray,
    corners: np.ndarray,
    weights: np.ndarray,
    is_curved: np.ndarray,
) -> np.ndarray:
    """Return the nodes that new cells would have if all levels were on the base.

    A node is the weighted mean of its cell's vertices, plus a share of the base's bulge. That share
    is the square of its weight on the vertices in `is_curved`, which keeps the cell's map smooth
    (Lenoir, SIAM J. Numer. Anal. 23, 1986, has the general construction).

    Args:
        element: The coordinate element of the original cells.
        parents: The nodes of the cell that each new one stands on, as shape (cells, nodes, axes).
        corners: The parent's local vertex below each vertex, of shape (cells, vertices).
        weights: The weights of the new cells' nodes, of shape (nodes, vertices).
        is_curved: Which vertices span edges that follow the base, of shape (cells, vertices).
    """
    feet = np.take_along_axis(parents, corners[:, :, None], 1)
    x, cells = weights @ feet, np.flatnonzero(is_curved.sum(1) > 1)
    if element.degree > 1 and len(cells):
        on_base = weights * is_curved[cells, None]  # (cells, nodes, vertices)
        share = on_base.sum(2, keepdims=True)
        on_base /= np.maximum(share, 1e-9)
        points = on_base @ basix.geometry(element.cell_type)[corners[cells]]
        shapes = reference.tabulate(element, points.reshape(-1, points.shape[2]))
        curved = shapes.reshape(*points.shape[:2], -1) @ parents[cells]
        x[cells] += share**2 * (curved - on_base @ feet[cells])
    return x
