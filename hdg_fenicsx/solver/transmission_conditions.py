"""Choose the impedances T with which the iterative solver passes data from cell to cell.

Neighbouring cells exchange Robin data, which combine the flux through their facet with T times the
trace. T affects only the speed of convergence, which is best if T imitates the space beyond the
facet. So T is chosen for each eigenmode of the facet's Laplacian, whose eigenvalue is mu^2.

A wave that meets the facet head-on has the impedance i k / rho. A mode that is too short to
propagate has mu / rho. One sum serves both:

    T = (i k s + a (mu + b mu_1) s^c) / rho

The term in mu_1, the lowest mu above zero, keeps T from vanishing at low frequencies. The factor s
is 1 outside the PML. Inside it, s says how the complex stretch scales a flux through the facet.
Cells there are not passive, and in a strong layer the iteration diverges if s^c is replaced by s or
by |s|. The formula is this project's own.
"""

from functools import cache

import numpy as np
import scipy.linalg

from hdg_fenicsx.forms.hdg_scheme import HDGScheme
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.small_matrices import adjugate
from hdg_fenicsx.linalg.iterative.gauss_seidel import Impedances
from hdg_fenicsx.linalg.skeleton import Skeleton
from hdg_fenicsx.runtime.parallel import collective, sum_shared

# The constants a, b and c of the formula, which are fitted to counts of the iteration's passes.
_EVANESCENT_WEIGHT, _LOWEST_MODE_WEIGHT, _STRETCH_EXPONENT = 0.5, 0.15, 1 / 3
# The metric tensor that makes the reference triangle an equilateral one of area 1.
_EQUILATERAL_METRIC = np.array([[2.0, 1.0], [1.0, 2.0]]) * 2 / np.sqrt(3)


def transmission_impedances(scheme: HDGScheme, skeleton: Skeleton) -> Impedances:
    """Return the facets' modes, and T times the area for each facet and mode. Collective.

    The two cells at a facet may have different media, so the geometric mean of their T is taken.
    """
    domain, index_map, nodes = scheme.domain, skeleton.index_map, skeleton.nodes
    modes, unit_mu = _facet_modes(scheme.trace_element)
    # Sums of log(T area), with shape (nodes, modes). A node of HDG's skeleton is a facet.
    logs = skeleton.zeros().reshape(-1, len(unit_mu))
    with collective(domain.comm):
        for points in domain.facet_points(2, np.ones(nodes.shape, bool)):
            medium, cells = scheme.model.medium, points.cells
            k, density = medium.wave_number[cells, None], medium.density[cells, None]
            stretched_area = area = points.dx.sum(1, keepdims=True)
            if (stretch := medium.layer.stretch(points)) is not None:
                # s is the mean over the facet of n . adj(J) n, with J the stretch's Jacobian.
                scale = (points.normal[:, None] * adjugate(stretch) * points.normal).sum((0, 1))
                stretched_area = (scale * points.dx).sum(1, keepdims=True)
            s = stretched_area / area
            mu = unit_mu / area ** (1 / max(domain.dim - 1, 1))  # divided by the facet's width
            values = area * (1j * k * s + _EVANESCENT_WEIGHT * mu * s**_STRETCH_EXPONENT) / density
            np.add.at(logs, nodes[cells, points.facet], np.log(values))
    num_sides = sum_shared(index_map, np.bincount(nodes.ravel(), minlength=len(logs)))
    logs = sum_shared(index_map, logs.ravel(), len(unit_mu)).reshape(logs.shape)
    return Impedances(modes, np.exp(logs / np.maximum(num_sides, 1)[:, None]))


@cache
def _facet_modes(element: reference.Element) -> tuple[np.ndarray, np.ndarray]:
    """Solve the Laplacian's Neumann eigenproblem in `element`, on a regular facet of area 1.

    Returns:
        A matrix whose columns are the orthonormal modes' coefficients, and mu + b mu_1 for each.
    """
    if element.dim == 1:  # in 1D a facet is a point
        return np.ones((1, 1)), np.zeros(1)
    points, weights = reference.quadrature(element.cell_type, 2 * element.degree)
    # With the roots of the weights in the tables, a product of two tables is an integral.
    tables = reference.tables(element, points) * np.sqrt(weights / weights.sum())[:, None]
    values, gradients = tables[0], tables[1:]
    is_triangle = len(gradients) == 2 and reference.is_simplex(element.cell_type)
    metric = _EQUILATERAL_METRIC if is_triangle else np.eye(len(gradients))
    laplacian = np.einsum("ab,api,bpj->ij", np.linalg.inv(metric), gradients, gradients)
    eigenvalues, modes = scipy.linalg.eigh(laplacian, values.T @ values)
    mu = np.sqrt(eigenvalues.clip(0))
    return modes, mu + _LOWEST_MODE_WEIGHT * mu[1]
