"""The HDG method as a scheme: u is interior, û is the skeleton, and q is eliminated first."""

from functools import partial

import basix
import numpy as np
import ufl
from dolfinx import fem

from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.forms import affine, hdg
from hdg_fenicsx.forms.assembled import Block, LooseMesh, set_values
from hdg_fenicsx.forms.scheme import Flux, Kernel, Scheme
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.points import Points
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.runtime.parallel import sum_shared


class HDGScheme(Scheme):
    """The HDG method with the penalty `tau`, which is indexed (cell, local facet)."""

    def __init__(self, model: Model, tau: np.ndarray) -> None:
        super().__init__(model)
        self.tau = tau
        self.element = self.u_element = reference.lagrange(self.domain.cell_type, self.degree)
        self.trace_element = hdg.trace_element(self.domain.cell_type, self.degree)
        self.num_interior = self.element.dim
        self.cell_slots = np.arange(self.num_interior)
        self.index_map, self.block_size = self.domain.facet_map, self.trace_element.dim
        self.facet_slots = np.arange(tau.shape[1] * self.block_size).reshape(tau.shape[1], -1)
        self.skeleton_size = self.index_map.size_global * self.block_size
        self.dofs = trace_dofs(self.domain, self.trace_element)
        self._split_at_screens()

    def affine_kernel(
        self, points: Points, density: np.ndarray, mass: np.ndarray
    ) -> tuple[np.ndarray, Flux]:
        """The matrices of straight simplices with constant coefficients."""
        matrices = affine.hdg_matrices(points, self.degree, density, mass, self.tau[points.cells])
        tables = affine.hdg_tables(self.domain.cell_type, self.degree)
        return matrices, partial(affine.hdg_flux, tables, points.inverse_jacobian[..., 0] / density)

    def general_kernel(self, size: int) -> Kernel:
        """Compile the UFL form, for batches of up to `size` cells of any kind."""
        loose = LooseMesh(self.model, size)
        mesh, dim = loose.mesh, self.domain.dim
        space, traces = hdg.cell_space(mesh, self.degree), hdg.trace_space(mesh, self.degree)
        tau = hdg.penalty_function(mesh)
        form = hdg.HDGForm(space, traces.space)
        blocks = ufl.extract_blocks(
            form.cell_terms(loose.tensor, loose.mass, tau, loose.dx, loose.ds)
        )

        facet_dofs = traces.dofs_by_facet()
        dofs = space.dofmap.list, facet_dofs[trace_dofs(Domain(mesh), self.trace_element)]
        upper = [
            Block(blocks[i][j], dofs[i], dofs[j], [traces.entity_map])
            for i, j in ((0, 0), (0, 1), (1, 1))
        ]

        def kernel(cells: np.ndarray) -> tuple[np.ndarray, Flux]:
            points = loose.load(cells)
            medium = self.model.medium(points)
            loose.set_medium(medium.compliance, medium.mass)
            set_values(tau, tau.function_space.dofmap.list, self.tau[points.cells].T[:, :, None])
            cell, coupling, trace = (block.assemble()[: len(cells)] for block in upper)
            full = np.block([[cell, coupling], [coupling.mT, trace]])
            n = dim * self.element.dim
            to_flux = -np.linalg.solve(full[:, :n, :n], full[:, :n, n:])
            return full[:, n:, n:] + full[:, n:, :n] @ to_flux, partial(_flux, to_flux, dim)

        return kernel

    def trace_basis(self, points: Points) -> np.ndarray:
        """The basis of û at points on a facet, as (point, function)."""
        return reference.tabulate(self.trace_element, points.rule.points)

    def trace_function(self, skeleton: np.ndarray) -> fem.Function:
        """û on the facet submesh. On a screen it is the mean of the two sides."""
        if self.model.has_screens:
            skeleton = self._mean_over_sides(skeleton)
        traces = hdg.trace_space(self.domain.mesh, self.degree)
        u_hat = fem.Function(traces.space, name="u_hat")
        u_hat.x.array[traces.dofs_by_facet()] = skeleton
        return u_hat

    def _mean_over_sides(self, skeleton: np.ndarray) -> np.ndarray:
        domain, size = self.domain, self.block_size
        total = np.zeros(len(domain.is_exterior) * size, complex)
        np.add.at(total, trace_dofs(domain, self.trace_element), skeleton[self.dofs])
        return sum_shared(domain.facet_map, total, size) / np.repeat(2 - domain.is_exterior, size)


def _flux(to_flux: np.ndarray, dim: int, z: np.ndarray) -> np.ndarray:
    return np.moveaxis((to_flux @ z[:, :, None]).reshape(len(z), -1, dim), -1, 0)


def trace_dofs(domain: Domain, element: reference.Element) -> np.ndarray:
    """Number û so that the two cells of a facet agree, whichever way each one sees it.

    Kernels use the facet as their cell orients it, and the unknowns follow the facet's own vertex
    order, which DOLFINx makes the same on all ranks. The nodes of the element are symmetric, so
    the two differ by a permutation.
    """
    if domain.dim == 1:
        return domain.cell_facets
    topology, corners = domain.mesh.topology, reference.facet_vertices(domain.cell_type)
    count = corners.shape[1]
    vertices = topology.connectivity(domain.dim, 0).array
    seen = vertices.reshape(-1, len(basix.geometry(domain.cell_type)))[: domain.num_cells, corners]
    own = topology.connectivity(domain.dim - 1, 0).array.reshape(-1, count)
    own = np.take(own, domain.cell_facets, axis=0)
    # Digit i says where the i-th vertex that the cell sees comes in the facet's own order.
    codes = np.zeros(domain.cell_facets.shape, np.int32)
    for i, j in np.ndindex(count, count):
        codes += (seen[..., i] == own[..., j]) * np.int32(j * count**i)

    nodes = element.basix_element.points
    blend = reference.tabulate(reference.lagrange(element.cell_type, 1), nodes)
    permutations = np.zeros((count**count, element.dim), np.int32)
    for code in np.flatnonzero(np.bincount(codes.ravel())):
        moved = blend @ basix.geometry(element.cell_type)[code // count ** np.arange(count) % count]
        permutations[code] = abs(moved[:, None] - nodes).sum(2).argmin(1)
    dofs = domain.cell_facets[:, :, None] * element.dim + np.take(permutations, codes, axis=0)
    return dofs.reshape(domain.num_cells, len(corners) * element.dim)
