"""Continuous Lagrange elements, for comparison, with their cell interiors condensed too."""

from functools import partial

import numpy as np
from dolfinx import fem
from ufl import TestFunction, TrialFunction, grad, inner

from hdg_fenicsx.forms import affine
from hdg_fenicsx.forms.assembled import Block, LooseMesh
from hdg_fenicsx.forms.scheme import Flux, Kernel, Scheme
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.points import Points
from hdg_fenicsx.geometry.tensors import inverse
from hdg_fenicsx.problem.model import Model


class FEMScheme(Scheme):
    """(C^-1 grad u, grad v) - (m u, v) + <Y u, v> = (f, v) + <g, v>."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        domain = self.domain
        self.element = reference.lagrange(domain.cell_type, self.degree, broken=False)
        # Basix numbers the interior functions last.
        self.num_interior = len(self.element.entity_dofs[domain.dim][0])
        shared = self.element.dim - self.num_interior
        self._order = np.roll(np.arange(self.element.dim), self.num_interior)
        self.cell_slots = np.argsort(self._order)
        self.facet_slots = np.array(self.element.entity_closure_dofs[domain.dim - 1])
        dofmap = domain.space(self.element).dofmap
        self.index_map, self.block_size = dofmap.index_map, 1
        self.skeleton_size = (
            self.index_map.size_global - domain.num_global_cells * self.num_interior
        )
        self.dofs = dofmap.list[: domain.num_cells, :shared]
        self._split_at_screens()
        # Only a broken space, with the same basis, can hold a u that jumps across a screen.
        self.u_element = reference.lagrange(domain.cell_type, self.degree, broken=model.has_screens)

    def affine_kernel(
        self, points: Points, density: np.ndarray, mass: np.ndarray
    ) -> tuple[np.ndarray, Flux]:
        """The matrices of straight simplices with constant coefficients."""
        matrices = affine.lagrange_matrices(points, self.element, density, mass)
        matrices = np.roll(matrices, self.num_interior, axis=(1, 2))
        nodes = self.element.basix_element.points
        rule = reference.Rule(nodes, np.ones(len(nodes)))
        return matrices, partial(self._nodal_flux, points.cells, rule, density[:, None])

    def general_kernel(self, size: int) -> Kernel:
        """Compile the UFL form, for batches of up to `size` cells of any kind."""
        loose = LooseMesh(self.model, size)
        space = fem.functionspace(loose.mesh, self.element)
        u, v = TrialFunction(space), TestFunction(space)
        form = (inner(loose.tensor * grad(u), grad(v)) - inner(loose.mass * u, v)) * loose.dx
        dofs = space.dofmap.list[:, self._order]
        block = Block(form, dofs, dofs)

        def kernel(cells: np.ndarray) -> tuple[np.ndarray, Flux]:
            medium = self.model.medium(loose.load(cells))
            loose.set_medium(inverse(medium.compliance), medium.mass)
            return block.assemble()[: len(cells)], partial(self._projected_flux, cells)

        return kernel

    def _nodal_flux(
        self, cells: np.ndarray, nodes: reference.Rule, density: np.ndarray, z: np.ndarray
    ) -> np.ndarray:
        points = Points(self.domain, cells, nodes)
        return -points.gradient(self.element, z[:, self.cell_slots]) / density

    def _projected_flux(self, cells: np.ndarray, z: np.ndarray) -> np.ndarray:
        rule = reference.quadrature(self.domain.cell_type, self.model.matrix_degree)
        points = Points(self.domain, cells, rule)
        gradient = points.gradient(self.element, z[:, self.cell_slots])
        flux = -(inverse(self.model.medium(points).compliance) * gradient).sum(1)
        return flux @ reference.projector(self.element, rule)

    def trace_basis(self, points: Points) -> np.ndarray:
        """The functions that do not vanish on a facet, at points on it."""
        return reference.tabulate(self.element, points.local)[:, self.facet_slots[points.facet]]

    def trace_function(self, skeleton: np.ndarray) -> None:
        """Continuous elements have no separate trace."""
