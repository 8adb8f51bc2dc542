"""The geometry of a set of cells: their sizes, their Jacobians, and quadrature points in them.

Arrays have their components first, then the cell, then the point or node. For example, the
coordinates of the nodes have the shape (dim, cells, nodes). Work on all cells is done in batches,
which keeps the temporary arrays small.
"""

import copy
from collections.abc import Iterator
from typing import Self

import basix
import numpy as np

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.quadrature_points import Points, format_point, jacobians
from hdg_fenicsx.geometry.small_matrices import determinant, flat_matmul
from hdg_fenicsx.indexing import ENTRIES_PER_BATCH

# The three numbers below are rules of thumb. The first two leave a wide margin above rounding.
# A simplex is affine if its bulge is at most this fraction of its diameter.
_AFFINE_TOLERANCE = 1e-11
# A cell is degenerate if det J falls to this fraction of diameter^dim, or changes sign.
_DEGENERATE_TOLERANCE = 1e-12
# Even for large elements, a batch has this many cells to share Python's overhead.
_MIN_BATCH_CELLS = 8


class Cells:
    """Cells of one type, straight or curved. `compute_geometry` sets the arrays listed below.

    Args:
        element: The Lagrange element of the map from the reference cell.
        x: The coordinates of the nodes, one node in each row.
        cell_nodes: The node numbers of each cell, vertices first, of shape (cells, nodes).

    Attributes:
        is_revolved: Whether each 2D cell stands for the ring that it sweeps around the y axis.
        diameters: The largest distance between two vertices of each cell.
        volumes: The length, area or volume of each cell, or the volume of its ring if revolved.
        centres: The mean of each cell's nodes, of shape (dim, cells).
        bulges: How curved each cell is. This is the largest offset, along any axis, of a node from
            its place in the straight cell with the same vertices.
        is_affine: Whether each cell is a straight simplex, and so has a constant Jacobian.
        jacobians: dx_i / dX_j, of shape (dim, dim, cells). It is valid for affine cells only.
    """

    is_revolved = False

    def __init__(self, element: reference.Element, x: np.ndarray, cell_nodes: np.ndarray) -> None:
        self.coordinate_element, self._x, self.cell_nodes = element, x, cell_nodes
        self.cell_type: basix.CellType = element.cell_type
        self.dim: int = basix.geometry(self.cell_type).shape[1]
        self.num_cells = len(cell_nodes)
        self.are_simplices = reference.is_simplex(self.cell_type)

    def compute_geometry(self) -> None:
        """Compute the cells' sizes and Jacobians, and raise `InputError` for a degenerate one."""
        self.diameters, self.volumes = np.empty((2, self.num_cells))
        self.bulges = np.zeros(self.num_cells, np.float32)
        self.centres = np.empty((self.dim, self.num_cells))
        self.jacobians = np.empty((self.dim, self.dim, self.num_cells))
        self.is_affine = np.full(self.num_cells, self.are_simplices)
        reference_nodes = self.coordinate_element.basix_element.points
        linear_basis = reference.tabulate(reference.lagrange(self.cell_type, 1), reference_nodes)
        num_nodes, num_vertices = linear_basis.shape
        first, second = np.triu_indices(num_vertices, 1)  # all pairs of vertices
        # Test det J at interior points, since a curved cell's may vanish harmlessly at a corner.
        rule = reference.quadrature(self.cell_type, 2 * self.geometry_degree + 2)
        gradients = reference.tables(self.coordinate_element, rule.points)[1:]
        for cells in self.batches(num_nodes * self.dim**2):
            x = self.nodes(cells)
            if not (finite := np.isfinite(x).all((0, 2))).all():
                at = format_point(x[:, finite.argmin()].sum(1))
                raise InputError(f"The mesh has a node that is not finite, {at}. Mesh it again.")
            h = np.sqrt(((x[..., first] - x[..., second]) ** 2).sum(0).max(1))
            self.diameters[cells], self.centres[:, cells] = h, x.mean(2)
            if num_nodes > num_vertices:
                # Compare the nodes with where the straight cell on the same vertices has them.
                bulge = abs(x - flat_matmul(x[..., :num_vertices], linear_basis.T)).max((0, 2))
                self.is_affine[cells] &= bulge <= _AFFINE_TOLERANCE * h
                self.bulges[cells] = bulge
            # In affine cells, the Jacobian at one point serves for all.
            jacobian = jacobians(x, gradients[:, :1] if self.is_affine[cells].all() else gradients)
            self.jacobians[:, :, cells] = jacobian[..., 0]
            det = determinant(jacobian)
            self.volumes[cells] = (abs(det) * rule.weights).sum(1)
            if self.is_revolved:  # Pappus's theorem, with the centre standing for the centroid
                self.volumes[cells] *= 2 * np.pi * self.centres[0, cells]
            # Either orientation is fine, so the sign at the first point counts as positive.
            bad = (det * np.sign(det[:, :1])).min(1) <= _DEGENERATE_TOLERANCE * h**self.dim
            if bad.any():
                raise InputError(
                    f"The cell at {self.describe_cell(cells[bad.argmax()])} is degenerate: it has "
                    "no volume, or folds over itself. Mesh again; for curved cells, refine there, "
                    "as gmsh's Mesh.MeshSizeFromCurvature = 16 does."
                )

    def copy_with_nodes(self, x: np.ndarray) -> Self:
        """Return a shallow copy with other node coordinates. Call `compute_geometry` on it next."""
        other = copy.copy(self)
        other._x = x
        return other

    @property
    def geometry_degree(self) -> int:
        """The polynomial degree of the map from the reference cell."""
        return self.coordinate_element.degree

    def nodes(self, cells: np.ndarray) -> np.ndarray:
        """Return the cells' node coordinates, vertices first, with shape (dim, cells, nodes)."""
        x = np.take(self._x, self.cell_nodes[cells], axis=0)
        return x.transpose(2, 0, 1)[: self.dim].copy()

    def describe_cell(self, cell: int | np.integer) -> str:
        """Return the centre of a cell as text, for a message."""
        return format_point(self.centres[:, cell])

    def batches(
        self, numbers_per_cell: int, cells: np.ndarray | None = None
    ) -> Iterator[np.ndarray]:
        """Yield the cell numbers in batches that suit vectorised work.

        Args:
            numbers_per_cell: About how many array entries the caller needs for each cell.
            cells: The cells to split into batches, by default all.
        """
        if cells is None:
            cells = np.arange(self.num_cells, dtype=np.int32)
        size = max(_MIN_BATCH_CELLS, ENTRIES_PER_BATCH // numbers_per_cell)
        for start in range(0, len(cells), size):
            yield cells[start : start + size]

    def cell_points(
        self, degree: int, cells: np.ndarray | None = None, *, entries_per_point: int = 4
    ) -> Iterator[Points]:
        """Yield the quadrature points of the cells in batches, with affine cells in their own.

        Args:
            degree: The polynomial degree up to which the rule is exact.
            cells: The cells to cover, by default all.
            entries_per_point: About how many array entries the caller needs for each point.
        """
        rule = reference.quadrature(self.cell_type, degree)
        if cells is None:
            cells = np.arange(self.num_cells, dtype=np.int32)
        for subset in (cells[self.is_affine[cells]], cells[~self.is_affine[cells]]):
            for batch in self.batches(entries_per_point * len(rule.weights), subset):
                yield Points(self, batch, rule)

    def facet_points(self, degree: int, sides: np.ndarray) -> Iterator[Points]:
        """Yield quadrature points on facets, in batches that each have one local facet number.

        Args:
            degree: The polynomial degree up to which the rule is exact.
            sides: A mask of shape (cells, facets per cell) that selects (cell, local facet) pairs.
        """
        rule = reference.quadrature(reference.facet_type(self.cell_type), degree)
        for facet, is_selected in enumerate(sides.T):
            for cells in self.batches(4 * len(rule.weights), np.flatnonzero(is_selected)):
                yield Points(self, cells, rule, facet)
