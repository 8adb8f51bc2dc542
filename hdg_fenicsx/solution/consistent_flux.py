"""Recover FEM's flux through facets from the residual of the cells on one side of them.

The gradient of u_h is a whole order less accurate than u_h. But testing the equations of some cells
with a basis function v on their boundary leaves just the flux through that boundary:

    <q.n, v> = (f, v) + (q, grad v) + (m u, v) - <Y u - data, v> on their other walls.

Integrals of this *consistent* flux converge twice as fast as the gradient (Hughes, Engel, Mazzei
and Larson, "The continuous Galerkin method is locally conservative", J. Comput. Phys. 163, 2000).
A node's moment is split among the facets that meet there, so that no global system is solved. Each
facet gets the moment of its own -grad(u_h).n / rho, and a share by area of what is then missing.
"""

from collections.abc import Callable

import numpy as np

from hdg_fenicsx.domain.cellwise_functions import cell_coefficients, values_at
from hdg_fenicsx.forms.boundary_terms import dofs_on, facet_dofs, facet_matrices
from hdg_fenicsx.geometry.quadrature_points import Points
from hdg_fenicsx.geometry.small_matrices import inverse
from hdg_fenicsx.indexing import as_mask
from hdg_fenicsx.runtime.parallel import collective, sum_shared
from hdg_fenicsx.solution.fields import DiscreteFields


def consistent_flux(
    fields: DiscreteFields, cells: np.ndarray, sides: np.ndarray
) -> Callable[[Points], np.ndarray]:
    """Return a function that gives the outward flux q.n at points on the `sides`. Collective.

    Args:
        fields: A solution by FEM.
        cells: A mask of cells, in which no medium scatters an incident wave.
        sides: The mask of all their sides that face another cell, a Dirichlet wall or a port.
    """
    scheme, domain, size = fields.scheme, fields.model.domain, len(fields.skeleton)
    index_map, degree = scheme.numbering.index_map, fields.model.matrix_degree
    is_on_sides = sum_shared(index_map, as_mask(dofs_on(scheme, sides), size).astype(np.int32)) > 0
    row_of_side = np.cumsum(sides).reshape(sides.shape) - 1
    moments = np.zeros((sides.sum(), scheme.local_facet_dofs.shape[1]), complex)
    areas = np.zeros(size)  # of the facets around each node
    with collective(domain.comm):
        missing = _residual(fields, cells & is_on_sides[scheme.dofs].any(1), sides)
        for points in domain.facet_points(degree, sides):
            rows, dofs = row_of_side[points.cells, points.facet], facet_dofs(scheme, points)
            flux = (gradient_flux(fields, points) * points.normal).sum(0)
            moments[rows] = (flux * points.dx) @ scheme.trace_basis(points)
            np.subtract.at(missing, dofs, moments[rows])
            np.add.at(areas, dofs, points.dx.sum(1, keepdims=True))
    missing, areas = sum_shared(index_map, missing), sum_shared(index_map, areas)
    coefficients = np.empty_like(moments)
    for points in domain.facet_points(degree, sides):
        rows, dofs = row_of_side[points.cells, points.facet], facet_dofs(scheme, points)
        load = moments[rows] + missing[dofs] * points.dx.sum(1, keepdims=True) / areas[dofs]
        mass = facet_matrices(scheme, points)
        coefficients[rows] = np.linalg.solve(mass, load[:, :, None])[:, :, 0]
    return lambda at: coefficients[row_of_side[at.cells, at.facet]] @ scheme.trace_basis(at).T


def _residual(fields: DiscreteFields, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return this rank's part of <q.n, v> for each skeleton unknown, from the cells in a mask."""
    scheme, model, excitation = fields.scheme, fields.model, fields.excitation
    residual = np.zeros(len(fields.skeleton), complex)

    def add(some: np.ndarray, moments: np.ndarray) -> None:
        """Add the moments of those cells that are in the mask. Interior dofs come last."""
        np.add.at(
            residual, scheme.dofs[some], (moments * cells[some, None])[:, : scheme.dofs.shape[1]]
        )

    for some, moments in excitation.source_moments(scheme.element):
        add(some, moments)
    for points in model.domain.cell_points(model.matrix_degree, np.flatnonzero(cells)):
        mass_term = model.medium(points).mass * values_at(fields.u, points)
        flux_term = points.gradient_moments(gradient_flux(fields, points), scheme.element)
        add(points.cells, points.moments(mass_term, scheme.element) + flux_term)
    for wall in model.walls:
        parts = excitation.known_field.by_degree(
            model.wall_degree, wall.sides & cells[:, None] & ~sides
        )
        for points in (p for part in parts for p in model.domain.facet_points(*part)):
            flux = wall.admittance(points, model.medium(points)) * fields.trace(points)
            flux = flux - excitation.wall_data(wall, points)
            add(points.cells, -points.moments(flux, scheme.element))
    return residual


def gradient_flux(fields: DiscreteFields, points: Points) -> np.ndarray:
    """Return -C^-1 grad(u_h) at the points, where C is the compliance."""
    gradient = points.gradient(fields.u.ufl_element(), cell_coefficients(fields.u, points.cells))
    return -(inverse(fields.model.medium(points).compliance) * gradient).sum(1)
