"""Cell matrices for straight simplices in a uniform medium, without compiling anything.

On such a cell every term is a reference matrix times one number, so one matrix product yields a
whole batch. It is real whenever k, tau and the medium are. Tests hold it to the UFL forms.
"""

from functools import cache
from typing import NamedTuple

import basix
import numpy as np

from hdg_fenicsx.forms.hdg import trace_element
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.points import Points
from hdg_fenicsx.geometry.tensors import product


class HDGTables(NamedTuple):
    """Reference matrices over the unknowns z = (u, û).

    Attributes:
        weak_gradient: W, such that the first equation reads rho q = J^-T W z.
        terms: One matrix for each entry of the metric, the mass matrix, and one for each facet.
    """

    weak_gradient: np.ndarray
    terms: np.ndarray


@cache
def _integrals(element: reference.Element) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(phi_i, phi_j), (d_a phi_i, phi_j) and (d_a phi_i, d_b phi_j) on the reference cell."""
    points, weights = reference.quadrature(element.cell_type, 2 * element.degree)
    basis, gradient = (
        reference.tabulate(element, points),
        reference.tabulate_gradient(element, points),
    )
    weighted = gradient.mT * weights
    return (basis.T * weights) @ basis, weighted @ basis, weighted[:, None] @ gradient


@cache
def hdg_tables(cell: basix.CellType, degree: int) -> HDGTables:
    """Eliminate q from the HDG form on the reference cell."""
    element, traces = reference.lagrange(cell, degree), trace_element(cell, degree)
    mass, derivative, _ = _integrals(element)
    normals, n, m = reference.scaled_normals(cell), element.dim, traces.dim
    size = n + len(normals) * m

    points, weights = reference.quadrature(reference.facet_type(cell), 2 * degree)
    trace_basis = reference.tabulate(traces, points)
    moments = np.zeros((len(derivative), n, size))  # (u, div r) - <û, r.n>
    moments[:, :, :n] = derivative
    penalties = []  # <u - û, v - mu>
    for facet, normal in enumerate(normals):
        basis = reference.tabulate(element, reference.onto_facet(cell, facet, points))
        slots = slice(n + facet * m, n + (facet + 1) * m)
        moments[:, :, slots] = -np.multiply.outer(normal, (basis.T * weights) @ trace_basis)
        jump = np.zeros((len(weights), size))
        jump[:, :n], jump[:, slots] = basis, -trace_basis
        penalties.append((jump.T * weights) @ jump)

    weak_gradient = np.linalg.solve(mass, moments)
    stiffness = (moments.mT[:, None] @ weak_gradient).reshape(-1, size, size)
    terms = np.array([*stiffness, np.pad(mass, (0, size - n)), *penalties])
    return HDGTables(weak_gradient, terms)


def _metric(points: Points) -> np.ndarray:
    """|det J| J^-1 J^-T, as (entry, cell)."""
    inverse = points.inverse_jacobian[..., 0]
    metric = (inverse[:, None] * inverse[None]).sum(2) * points.volume_ratio[:, 0]
    return metric.reshape(-1, len(points.cells))


def _combine(factors: np.ndarray, terms: np.ndarray) -> np.ndarray:
    if not factors.imag.any():
        factors = np.ascontiguousarray(factors.real)
    return (factors.T @ terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])


def hdg_matrices(
    points: Points, degree: int, density: np.ndarray, mass: np.ndarray, tau: np.ndarray
) -> np.ndarray:
    """The HDG cell matrices over (u, û), with q eliminated."""
    areas = [np.linalg.norm(points.scaled_normal(f)[..., 0], axis=0) for f in range(tau.shape[1])]
    factors = [_metric(points) / density, [-mass * points.volume_ratio[:, 0]], tau.T * areas]
    return _combine(np.concatenate(factors), hdg_tables(points.shapes.cell_type, degree).terms)


def hdg_flux(tables: HDGTables, inverse_over_density: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The coefficients of q, as (axis, cell, function), from J^-1 / rho and z = (u, û)."""
    dim, n, size = tables.weak_gradient.shape
    gradient = product(z, tables.weak_gradient.reshape(-1, size).T).reshape(len(z), dim, n)
    return np.einsum("aic,can->icn", inverse_over_density, gradient)


def lagrange_matrices(
    points: Points,
    element: reference.Element,
    density: np.ndarray | float,
    mass: np.ndarray | float,
) -> np.ndarray:
    """The matrices of (grad u / density, grad v) - (mass u, v)."""
    mass_matrix, _, stiffness = _integrals(element)
    terms = np.concatenate([stiffness.reshape(-1, *mass_matrix.shape), [mass_matrix]])
    factors = [_metric(points) / density, [-mass * points.volume_ratio[:, 0]]]
    return _combine(np.concatenate(factors), terms)
