"""Estimate how much of an outgoing wave an open impedance boundary reflects.

The condition du/dn + i k u = 0 is exact only for a plane wave that meets a flat boundary head-on.
A wave that leaves at the angle theta, through a boundary of mean curvature H, has

    du/dn = -(i k cos(theta) + H) u

to first order in H / k (Bayliss, Gunzburger and Turkel, SIAM J. Appl. Math. 42, 1982). H is 1 / R
on a sphere and 1 / (2 R) on a circle. The condition therefore reflects the share

    |i k (1 - cos(theta)) - H| / |i k (1 + cos(theta)) - H|.

Here sin(theta) is taken from the computed field, as its gradient along the boundary over k u. Both
that and H are means over the boundary, weighted by |u|^2. The estimate is good to a factor of 2.

An echo can be far more wrong than that share, R. A body scatters most strongly forwards. The
boundary sends the share R of that lobe back, and the body scatters it forwards again, which is now
the direction of the echo. For an incident amplitude A, reciprocity gives the change of the far-
field pattern straight back as c / A times the boundary integral of u (du/dn + i k u). Here u is the
true scattered field, and c is the far-field amplitude of the Green's function. With cos(theta) to
second order, and the computed field in place of the true one, the change is

    c / A * the integral of (i / 2k) grad_t(u) . grad_t(u) - H u^2,

where grad_t is the gradient along the boundary. No factor is conjugated, so waves can cancel.
"""

import cmath
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdg_fenicsx.domain.cellwise_functions import values_at
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.quadrature_points import Points
from hdg_fenicsx.runtime.parallel import collective, on_any_rank, sum_shared
from hdg_fenicsx.solution.far_field import greens_amplitude
from hdg_fenicsx.solution.fields import DiscreteFields

_MAX_REFLECTION = 0.04  # without an accuracy; it is a third of a decibel
_REMEDY = (
    "An impedance condition only approximates free space, and neither a finer mesh nor the "
    "estimated error takes that into account. Let a PML grow on it, with "
    "ConformalPML(boundary=...) or a case's [pml] boundary, "
    "or move it further out."
)


class Reflection(NamedTuple):
    """What the open boundary sends back.

    Attributes:
        share: The share of the outgoing amplitude that it reflects.
        false_echo: The size of the change that this makes to the far-field pattern straight
            back. It is 0 without an incident wave.
    """

    share: float = 0.0
    false_echo: float = 0.0


def reflecting_open_boundary(fields: DiscreteFields, accuracy: float | None) -> Iterator[str]:
    """Yield a warning if the open boundary reflects more than the accuracy, or 4%. Collective."""
    if (reflection := open_boundary_reflection(fields).share) > (accuracy or _MAX_REFLECTION):
        beside = f", which is more than the accuracy of {100 * accuracy:g}%" if accuracy else ""
        yield (
            f"The open boundary reflects about {100 * reflection:.2g}% of the outgoing wave at k = "
            f"{fields.model.problem.k:.4g}{beside}. {_REMEDY}"
        )


def echo_spoilt_by_open_boundary(
    fields: DiscreteFields, accuracy: float | None, echo: complex
) -> Iterator[str]:
    """Yield a warning if the echo is wrong by more than the accuracy, or 4%. Collective.

    There is none if the warning about the reflection itself already gives about the right size.

    Args:
        fields: The scattered field of an incident wave.
        accuracy: The relative error that was asked for, if any.
        echo: The far-field pattern straight back.
    """
    share, false_echo = open_boundary_reflection(fields)
    limit = accuracy or _MAX_REFLECTION
    if false_echo > abs(echo) * (2 * share if share > limit else limit):
        size = "wholly" if false_echo > abs(echo) / 2 else f"about {false_echo / abs(echo):.1%}"
        yield (
            f"The echo at k = {fields.model.problem.k:.4g} is {size} wrong. The open boundary "
            f"sends back about {100 * share:.2g}% of the wave that is scattered forwards. "
            f"{_REMEDY}"
        )


def open_boundary_reflection(fields: DiscreteFields) -> Reflection:
    """Estimate what the open boundary sends back. Collective.

    Boundaries behind a PML do not count, nor do those whose data g says what lies beyond them.
    """
    model, domain, medium = fields.model, fields.model.domain, fields.model.medium
    walls = [wall for wall in model.walls if wall.is_open and wall.g.is_zero]
    sides = model.sides_of(walls) & ~model.layer.cells[:, None]
    if domain.dim == 1 or not on_any_rank(domain.comm, sides.any()) or fields.is_silent():
        return Reflection()
    fields.in_cells()  # which is collective the first time
    normals = _vertex_normals(domain, sides)
    integrals = np.zeros(3)  # of |u|^2 times 1, sin^2(theta) and H / k
    false_echo = 0j
    with collective(domain.comm):
        for points in domain.facet_points(2 * model.degree, sides):
            k, rho = (
                abs(values[points.cells, None]) for values in (medium.wave_number, medium.density)
            )
            u, q = fields.trace(points), values_at(fields.q, points)
            grad_t = -rho * (q - (q * points.normal).sum(0) * points.normal)
            h = _mean_curvature(domain, normals, points)
            integrands = abs(u) ** 2, (abs(grad_t) ** 2).sum(0) / k**2, abs(u) ** 2 * h / k
            integrals += [(values * points.dx).sum() for values in integrands]
            c = greens_amplitude(domain, k)
            false_echo += (c * (0.5j / k * (grad_t**2).sum(0) - h * u**2) * points.dx).sum()
    total, slope, curvature = domain.comm.allreduce(integrals)
    if not total:
        return Reflection()
    cosine = cmath.sqrt(1 - slope / total).conjugate()  # a wave with sin(theta) > 1 decays outwards
    curvature /= total
    share = min(abs((1j * (1 - cosine) - curvature) / (1j * (1 + cosine) - curvature)), 1)
    if (incident := fields.excitation.incident) is None:
        return Reflection(share)
    return Reflection(share, abs(domain.comm.allreduce(false_echo) / incident.waves[0].amplitude))


def _vertex_normals(domain: Domain, sides: np.ndarray) -> np.ndarray:
    """Return the mean unit normal of `sides` at each node, of shape (nodes, dim). Collective."""
    sums = np.zeros((len(domain.mesh.geometry.x), domain.dim))
    for points in domain.facet_points(0, sides):
        corners = reference.facet_vertices(domain.cell_type)[points.facet]
        np.add.at(sums, domain.cell_nodes[points.cells][:, corners], points.normal.T.swapaxes(0, 1))
    sums = sum_shared(domain.mesh.geometry.index_map(), sums.ravel(), domain.dim).reshape(
        sums.shape
    )
    return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-300)


def _mean_curvature(domain: Domain, vertex_normals: np.ndarray, points: Points) -> np.ndarray:
    """Return H at points on facets, as half the surface divergence of the interpolated normal.

    Unlike the curvature of the facets themselves, this also sees the turns between them.
    """
    linear, n = reference.lagrange(domain.cell_type, 1), points.normal
    at_vertices = vertex_normals[domain.cell_nodes[points.cells, : linear.dim]]
    gradient = np.array([points.gradient(linear, component) for component in at_vertices.T.mT])
    divergence = np.trace(gradient) - (n[:, None] * gradient * n).sum((0, 1))
    if domain.is_revolved:
        divergence = divergence + n[0] / points.x[0]
    return divergence / 2
