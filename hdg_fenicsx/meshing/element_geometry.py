"""Interpret an element's nodes as an isoparametric map from the reference cell.

The map is x(X) = sum_i N_i(X) x_i, with the nodes x_i and the shape functions N_i. Formats list the
nodes in different orders, so a node is identified by its position X in the reference cell.

An element is complete if it has all nodes of the Lagrange element of its degree. The only
incomplete ones that can be read are the quadratic serendipity elements, whose nodes are on their
vertices and edges alone.
"""

from functools import cache

import basix
import numpy as np
from basix import CellType

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.meshing.raw_mesh import CORNERS, Block, reference_nodes

_MAX_FILE_ORDER = 10  # the highest order that gmsh writes
# VTK's node order for the quadratic cells that DOLFINx has no permutation for. Each word lists the
# vertices that a node lies between. A serendipity element has only the nodes on edges.
_VTK_QUADRATIC = {
    CellType.quadrilateral: "01 12 23 30",
    CellType.pyramid: "01 12 23 30 04 14 24 34 0123",
    CellType.prism: "01 12 20 34 45 53 03 14 25 0143 1254 2035",
    CellType.hexahedron: "01 12 23 30 45 56 67 74 04 15 26 37",
}


@cache
def lagrange(cell_type: CellType, degree: int) -> basix.finite_element.FiniteElement:
    """Return the Lagrange element with equally spaced nodes, which describes a mesh's geometry."""
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, cell_type, degree, variant)


def basis(cell_type: CellType, degree: int, points: np.ndarray) -> np.ndarray:
    """Return the equispaced Lagrange basis at reference points, with shape (points, functions)."""
    return lagrange(cell_type, degree).tabulate(0, np.ascontiguousarray(points))[0, :, :, 0]


class BlockGeometry:
    """The degree and shape functions of a block of elements, deduced from their number of nodes.

    Attributes:
        cell_type: The shape of the elements.
        nodes: The node indices in the file's order, with shape (elements, nodes).
        degree: The polynomial degree of the map from the reference cell.
        is_complete: False for a serendipity element.
        points: The position of each node in the reference cell, with shape (nodes, dimension).
        vertices: The vertex indices in Basix's order, with shape (elements, vertices).
    """

    def __init__(self, block: Block) -> None:
        self.cell_type, self.nodes = block.cell_type, block.nodes
        cell, num_nodes = block.cell_type, block.nodes.shape[1]
        degrees = range(1, _MAX_FILE_ORDER + 1)
        degree_by_num_nodes = {_num_lagrange_nodes(cell, degree): degree for degree in degrees}
        self.is_complete = num_nodes in degree_by_num_nodes
        self.degree = degree_by_num_nodes.get(num_nodes, 2)
        vertices, edges, *_ = basix.topology(cell)
        if not self.is_complete and num_nodes != len(vertices) + len(edges):
            raise InputError(
                f"{cell.name.capitalize()} cells of {num_nodes} nodes are incomplete: they "
                "lack interior nodes, which can be filled in only at order 2. Mesh again with "
                "order 2, or with Mesh.SecondOrderIncomplete = 0."
            )
        self.points = self._vtk_points() if block.points is None else block.points
        self.vertices = block_vertices(block)

    def _vtk_points(self) -> np.ndarray:
        """Return the position of each node in the reference cell, for VTK's node order."""
        cell, num_nodes = self.cell_type, self.nodes.shape[1]
        if self.degree == 1:
            return CORNERS[cell]
        if self.is_complete and cell not in (CellType.prism, CellType.pyramid):
            import dolfinx  # late, since child processes use this module and cannot load it

            permutation = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(cell.name), num_nodes)
            return lagrange(cell, self.degree).points[np.argsort(permutation)]
        if self.degree > 2:
            raise InputError(f"A {cell.name} of order {self.degree} can be read only from gmsh.")
        return reference_nodes(cell, _VTK_QUADRATIC[cell])[:num_nodes]

    def nodes_in_basix_order(self) -> np.ndarray:
        """Return `nodes` with its columns in Basix's order. The elements must be complete."""
        return self.nodes[:, _nearest(lagrange(self.cell_type, self.degree).points, self.points)]

    def shape_functions(self, points: np.ndarray) -> np.ndarray:
        """Return the shape functions at reference points, with shape (points, nodes)."""
        values = basis(self.cell_type, self.degree, points)
        if self.is_complete:  # change to the basis that is nodal at the file's own nodes
            return values @ np.linalg.inv(basis(self.cell_type, self.degree, self.points))
        return values @ self._serendipity_to_lagrange()

    def _serendipity_to_lagrange(self) -> np.ndarray:
        """Return the matrix that gives all quadratic Lagrange nodes from the serendipity nodes.

        The missing nodes are the centres of quadrilaterals and hexahedra, where the serendipity map
        has the values:

            quadrilateral:  (sum of edge nodes) / 2 - (sum of vertices) / 4
            hexahedron:     (sum of edge nodes) / 4 - (sum of vertices) / 4
        """
        complete, (num_given, cell_dim) = lagrange(self.cell_type, 2), self.points.shape
        # Row i selects the given node at Lagrange node i. The rows of centres are replaced below.
        selection = np.eye(num_given)[_nearest(complete.points, self.points)]
        matrix, num_vertices = selection.copy(), len(CORNERS[self.cell_type])
        for dim in range(2, cell_dim + 1):
            entities = complete.entity_dofs[dim], complete.entity_closure_dofs[dim]
            for centre, closure in zip(*entities, strict=True):
                given = [i for i in closure if i < num_given]  # vertices and edges come first
                weights = [-1 / 4 if i < num_vertices else 1 / 2 ** (dim - 1) for i in given]
                matrix[centre] = weights @ selection[given]
        return matrix


def block_vertices(block: Block) -> np.ndarray:
    """Return the vertex indices of a block in Basix's order, with shape (elements, vertices)."""
    if block.cell_type == CellType.point:
        return block.nodes
    return block.nodes[:, _nearest(basix.geometry(block.cell_type), CORNERS[block.cell_type])]


def _num_lagrange_nodes(cell_type: CellType, p: int) -> int:
    """Return the number of nodes of a complete element of degree p."""
    if cell_type == CellType.pyramid:  # whose Lagrange space is smaller than its polynomial set
        return (p + 1) * (p + 2) * (2 * p + 3) // 6
    return basix.polynomials.dim(basix.PolynomialType.legendre, cell_type, p)


def _nearest(targets: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return, for each row of `targets`, the index of the nearest row of `points`."""
    return abs(targets[:, None] - points).sum(2).argmin(1)
