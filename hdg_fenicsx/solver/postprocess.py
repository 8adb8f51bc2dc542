"""Lift u_h to degree p + 1, cell by cell. Both ways keep the cell mean of u_h.

For all v of degree p + 1 and zero mean,

    gradient:  (grad u*, grad v)                     = -(C q_h, grad v)
    flux:      (C^-1 grad u*, grad v) - (m u*, v)    = (f, v) - <q_h.n + tau (u_h - û_h), v>

with C and m as in the HDG form. `flux` is the paper's. It is singular where k^2 is a Neumann
eigenvalue of the cell, which coarse meshes of high degree come close to; `gradient` never is.
"""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from hdg_fenicsx.domain import reference
from hdg_fenicsx.domain.points import Points, inverse
from hdg_fenicsx.errors import ResonanceError
from hdg_fenicsx.forms import affine
from hdg_fenicsx.forms.hdg_scheme import HDGScheme
from hdg_fenicsx.forms.loads import Excitation
from hdg_fenicsx.runtime.parallel import anywhere, collective, warn

KINDS = ("gradient", "flux")
# How much more the flux problem may magnify its data than it would at k = 0.
_MAGNIFICATION_WARNING, _MAGNIFICATION_LIMIT = 10.0, 1e6


@dataclass
class HDGFields:
    """What a solve leaves for post-processing. `skeleton` holds û in the scheme's numbering."""

    scheme: HDGScheme
    excitation: Excitation
    u: fem.Function
    q: fem.Function
    skeleton: np.ndarray

    def numerical_flux(self, points: Points) -> np.ndarray:
        """q_h.n + tau (u_h - û_h) at points on a facet."""
        scheme = self.scheme
        dofs = scheme.dofs[points.cells[:, None], scheme.facet_slots[points.facet]]
        jump = points.values(self.u) - self.skeleton[dofs] @ scheme.trace_basis(points).T
        tau = scheme.tau[points.cells, points.facet, None]
        return (points.values(self.q) * points.normal).sum(0) + tau * jump


def postprocess(fields: HDGFields, kind: str) -> fem.Function:
    """Compute u*. Collective."""
    model, domain = fields.scheme.model, fields.scheme.domain
    element = reference.lagrange(domain.cell_type, model.degree + 1)
    u_star = fem.Function(domain.space(element), name="u_star")
    dofs, magnification = u_star.function_space.dofmap.list, 0.0
    with collective(domain.comm):
        flux_load = _flux_load(fields, element) if kind == "flux" else None
        for points in domain.cell_points(model.matrix_degree, numbers_per_point=element.dim):
            medium, laplacian = model.medium(points), _laplacian(points, element)
            means = points.moments(np.ones((1, 1)), element)
            integral = (points.values(fields.u) * points.dx).sum(1)
            if flux_load is None:
                gradient = -(medium.compliance * points.values(fields.q)).sum(1)
                matrices, load = laplacian, points.gradient_moments(gradient, element)
            else:
                stiffness = _stiffness(points, element, inverse(medium.compliance))
                basis = reference.tabulate(element, points.local)
                matrices = stiffness - (basis.T * (medium.mass * points.dx)[:, None, :]) @ basis
                load = flux_load[points.cells]
                magnification = max(
                    magnification, _magnification(points, matrices, stiffness, means)
                )
            u_star.x.array[dofs[points.cells]] = _solve_with_mean(matrices, load, means, integral)
    if anywhere(domain.comm, magnification > _MAGNIFICATION_WARNING):
        warn(
            domain.comm,
            "The 'flux' post-processing is close to a resonance of its cell problem, so u* may be "
            "worse than u_h. Use 'gradient'.",
        )
    u_star.x.scatter_forward()
    return u_star


def _flux_load(fields: HDGFields, element: reference.Element) -> np.ndarray:
    domain = fields.scheme.domain
    load = np.zeros((domain.num_cells, element.dim), complex)
    fields.excitation.add_cell_load(load, element, slice(None))
    every_side = np.ones(domain.cell_facets.shape, bool)
    for points in domain.facet_points(fields.scheme.model.matrix_degree, every_side):
        load[points.cells] -= points.moments(fields.numerical_flux(points), element)
    return load


def _laplacian(points: Points, element: reference.Element) -> np.ndarray:
    if points.domain.straight[points.cells].all():
        return affine.lagrange_matrices(points, element, 1.0, 0.0)
    return _stiffness(points, element, np.eye(points.domain.dim)[:, :, None, None])


def _stiffness(points: Points, element: reference.Element, tensor: np.ndarray) -> np.ndarray:
    """(tensor grad u, grad v) on each cell."""
    tables = reference.tabulate_gradient(element, points.local)
    to_reference = points.inverse_jacobian
    metric = np.einsum("ai...,ij...,bj...->ab...", to_reference, tensor, to_reference) * points.dx
    fluxes = np.einsum("abcq,bqn->acqn", metric, tables)
    return (tables.mT[:, None] @ fluxes).sum(0)


def _zero_mean(matrices: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Restrict to the zero-mean functions phi_i - mean(phi_i) for i > 0."""
    shares = (means / means.sum(1, keepdims=True))[:, 1:]
    rows = matrices[:, 1:] - shares[:, :, None] * matrices.sum(1, keepdims=True)
    return rows[:, :, 1:] - rows.sum(2, keepdims=True) * shares[:, None, :]


def _solve_with_mean(
    matrices: np.ndarray, load: np.ndarray, means: np.ndarray, integral: np.ndarray
) -> np.ndarray:
    """Solve against zero-mean functions, for the function that has this integral."""
    volume = means.sum(1, keepdims=True)
    mean, shares = integral[:, None] / volume, (means / volume)[:, 1:]
    load = load - mean * matrices.sum(2)
    load = np.ascontiguousarray(load[:, 1:] - shares * load.sum(1, keepdims=True))
    matrices = _zero_mean(matrices, means)
    if np.iscomplexobj(matrices):
        rest = np.linalg.solve(matrices, load[:, :, None])[:, :, 0]
    else:  # the real and imaginary parts as two right-hand sides
        pairs = np.linalg.solve(matrices, load.view(float).reshape(*load.shape, 2))
        rest = pairs[:, :, 0] + 1j * pairs[:, :, 1]
    return np.pad(rest, ((0, 0), (1, 0))) + (mean - (rest * shares).sum(1, keepdims=True))


def _magnification(
    points: Points, matrices: np.ndarray, stiffness: np.ndarray, means: np.ndarray
) -> float:
    """About the largest lambda / |lambda - k^2| over the cells' Neumann eigenvalues lambda."""
    try:
        ratio = np.linalg.solve(_zero_mean(matrices, means), _zero_mean(stiffness, means))
        excess = ratio - np.eye(ratio.shape[1])
        values = 1 + np.sqrt(abs(np.einsum("cij,cji->c", excess, excess)))
    except np.linalg.LinAlgError:
        values = np.where(np.linalg.slogdet(_zero_mean(matrices, means)).sign == 0, np.inf, 0)
    if values.max() > _MAGNIFICATION_LIMIT:
        raise ResonanceError(
            "The 'flux' post-processing is singular in the cell at "
            f"{points.domain.describe_cell(points.cells[values.argmax()])}, where k^2 is a Neumann "
            "eigenvalue. Use 'gradient', or a finer mesh."
        )
    return values.max()
