"""What boundary conditions add to the matrix, and which unknowns they fix."""

from collections.abc import Iterator

import numpy as np

from hdg_fenicsx.forms.scheme import Scheme
from hdg_fenicsx.geometry.points import Points
from hdg_fenicsx.problem.boundary import Dirichlet, Impedance


def facet_dofs(scheme: Scheme, points: Points) -> np.ndarray:
    """The skeleton unknowns on the points' facet of each cell."""
    return scheme.dofs[points.cells[:, None], scheme.facet_slots[points.facet]]


def facet_matrices(scheme: Scheme, points: Points, weight: np.ndarray | float = 1.0) -> np.ndarray:
    """<weight û, mu> on the points' facet of each cell."""
    basis = scheme.trace_basis(points)
    return (basis.T * (weight * points.dx)[:, None, :]) @ basis


def impedance_matrices(scheme: Scheme) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The form's impedance term, batch by batch: cells, slots on the skeleton, and matrices."""
    model = scheme.model
    for wall in model.walls:
        if isinstance(wall.condition, Impedance):
            for points in wall.points(model.wall_degree):
                weight = scheme.integrands.wall * wall.admittance(points, model.medium(points))
                slots = scheme.facet_slots[points.facet]
                yield points.cells, slots, facet_matrices(scheme, points, weight)


def fixed_dofs(scheme: Scheme) -> np.ndarray:
    """The skeleton unknowns on this rank's Dirichlet facets."""
    walls = [wall for wall in scheme.model.walls if isinstance(wall.condition, Dirichlet)]
    dofs = [facet_dofs(scheme, points).ravel() for wall in walls for points in wall.points(0)]
    return np.concatenate([np.zeros(0, int), *dofs])
