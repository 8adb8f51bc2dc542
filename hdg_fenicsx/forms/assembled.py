"""Cell matrices straight from the UFL forms, for any geometry and medium.

DOLFINx only assembles global matrices. On a mesh of cells that do not touch, the global matrix is
the list of cell matrices, so each batch is copied onto such a loose mesh and assembled there.
"""

from mpi4py import MPI

import basix.ufl
import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem

from hdg_fenicsx.domain.distribute import serial_mesh
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.points import Points
from hdg_fenicsx.meshing.arrays import MeshArrays
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.runtime.jit import compile_form


def quadrature_function(
    mesh: dolfinx.mesh.Mesh, degree: int, shape: tuple[int, ...] = ()
) -> fem.Function:
    """A function given by its values at the quadrature points of this degree."""
    cell = mesh.basix_cell()
    points, weights = reference.quadrature(cell, degree)
    element = basix.ufl.quadrature_element(cell, shape, points=points, weights=weights)
    return fem.Function(fem.functionspace(mesh, element))


def set_values(function: fem.Function, dofs: np.ndarray, values: np.ndarray) -> None:
    """Store values, indexed (components..., cell, point), at the (cell, point) `dofs`."""
    values = np.broadcast_to(values, (*function.ufl_shape, *dofs.shape)).reshape(-1, *dofs.shape)
    function.x.array.reshape(-1, len(values))[dofs] = np.moveaxis(values, 0, -1)


class LooseMesh:
    """Room for `size` cells of a model that share nothing, on this rank alone."""

    def __init__(self, model: Model, size: int) -> None:
        domain, degree = model.domain, model.matrix_degree
        self.model, self.size = model, size
        shape = MeshArrays(domain.cell_type, domain.geometry_degree, np.empty(0), np.empty(0))
        nodes = domain.coordinate_element.basix_element.points
        shape.x = np.tile(nodes, (size, 1))
        shape.cells = np.arange(len(shape.x)).reshape(size, -1)
        self.mesh = serial_mesh(shape)
        self.rule = reference.quadrature(domain.cell_type, degree)
        self.dx = ufl.dx(self.mesh, degree=degree)
        self.ds = ufl.ds(self.mesh, degree=degree)
        self.tensor = quadrature_function(self.mesh, degree, (domain.dim, domain.dim))
        self.mass = quadrature_function(self.mesh, degree)
        # A user's mesh may place its higher-order nodes differently from ours.
        own_nodes = self.mesh.ufl_domain().ufl_coordinate_element().basix_element.points
        self._to_own_nodes = reference.tabulate(domain.coordinate_element, own_nodes).T

    def load(self, cells: np.ndarray) -> Points:
        """Take the shape of `cells`, repeated to fill the room, and return their points."""
        domain, geometry = self.model.domain, self.mesh.geometry
        cells = np.resize(cells, self.size)
        nodes = domain.nodes(cells)
        nodes = (nodes - nodes[:, :, :1]) @ self._to_own_nodes
        geometry.x[geometry.dofmaps[0], : domain.dim] = np.moveaxis(nodes, 0, -1)
        return Points(domain, cells, self.rule)

    def set_medium(self, tensor: np.ndarray, mass: np.ndarray) -> None:
        """Store the coefficients at the points."""
        for function, values in ((self.tensor, tensor), (self.mass, mass)):
            set_values(function, function.function_space.dofmap.list, values)


class Block:
    """A bilinear form on a loose mesh, whose cell matrices have the dofs `rows` and `columns`."""

    def __init__(
        self,
        form: ufl.Form,
        rows: np.ndarray,
        columns: np.ndarray,
        entity_maps: list[dolfinx.mesh.EntityMap] | None = None,
    ) -> None:
        self._form = compile_form(form, MPI.COMM_SELF, entity_maps=entity_maps)
        self._matrix = matrix = fem.create_matrix(self._form)
        width = matrix.index_map(1).size_local
        stored = np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr)) * width
        stored += matrix.indices
        wanted = rows[:, :, None].astype(np.int64) * width + columns[:, None, :]
        self._positions = np.searchsorted(stored, wanted).clip(max=len(stored) - 1)
        self._is_stored = stored[self._positions] == wanted

    def assemble(self) -> np.ndarray:
        """The matrices of the cells now loaded, as (cell, row, column)."""
        self._matrix.data[:] = 0
        fem.assemble_matrix(self._matrix, self._form)
        return self._matrix.data[self._positions] * self._is_stored
