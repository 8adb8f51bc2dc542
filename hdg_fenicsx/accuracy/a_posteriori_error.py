"""Estimate the error of a solve from its difference to a solve of one degree less.

Let u_H and u_L be the post-processed fields u* of the higher and the lower solve. As in any
hierarchical estimator, d = u_H - u_L is about the error of u_L. The error of u_H is eta times that,
where eta is usually well below 1. (So 1 / eta is the effectivity index of d for u_H.) It is
estimated from how fast the expansion of u_H in orthogonal polynomials decays, by formulas that are
this project's own.

All norms leave out the cells next to point sources, and the L2 norm |.| leaves out the PML too.

1. In each cell K, with m the degree of u_H and P_j the L2 projection on to degree j, take the last
   two terms of the expansion, and measure them in L2 and in a scaled norm that stands for energy:

       t = u_H - P_(m-1) u_H,    s = P_(m-1) u_H - P_(m-2) u_H,    E(v) = sum_K |v|_K^2 / h_K^2.

   The contribution of K to E(t) is its error indicator.

2. Estimate two convergence rates, each the factor by which one more degree multiplies an error.
   The local error is that of approximation within the cells. The pollution error spreads through
   the domain, as the phase error does, and is of the second order in the energy norm:

       r_local = |t| / |s|,    r_pollution = E(t) / E(s).

3. Split d into the two kinds. The local share of |d|^2 is theta = min(2 |t|^2 / |d|^2, 1). The
   local errors of two degrees are orthogonal, so that of u_H is r times their difference. Their
   pollution errors have the same shape, so that of u_H is r / (1 - r) times their difference:

       eta^2 = theta r_local^2 + (1 - theta) (r_pollution / (1 - r_pollution))^2.

4. A singular corner sends an error through the whole domain too, but one that converges slowly. The
   rate r_K of a cell at such a corner is known a priori (`corner_singularities.py`). If the corners
   caused all of d, eta would be the mean of r_K / (1 - r_K), weighted by the error indicators. How
   much they do cause is judged by E_c, the part of E(t) in their cells:

       eta_c = min(2 sqrt(E_c / E(t)), 1) mean(r_K / (1 - r_K)).

   Away from the corner that error is smooth, so it can be only the part of d that is not local:

       eta = max(eta, eta_c sqrt(max(1 - 4 theta, 0.02))).

5. The relative error of the field is eta |d| / |u_H|. That of an output, such as the vector
   of probe values or an echo (`outputs.py`), is max(eta, eta_c) times its relative difference.
   The estimate is the largest of these.
"""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import basix
import numpy as np
from dolfinx import fem

from hdg_fenicsx.accuracy.outputs import Reading
from hdg_fenicsx.accuracy.refinement_zones import RefinementZones
from hdg_fenicsx.domain.cellwise_functions import cell_coefficients
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.geometry import reference

# These constants are rules of thumb.
# Rates from only two terms are noisy, so they are clipped. This also bounds r / (1 - r).
_RATE_BOUNDS = 0.12, 0.7
# A cell is left out if its centre is within this times h of a point source, where h is the size
# that the cells at the source are refined to.
_SOURCE_EXCLUSION = 1.2
# Step 3: the square of the local part of d, over |t|^2.
_LOCAL_FACTOR = 2
# Step 4: corners cause more of the difference than their share of the energy suggests.
_CORNER_FACTOR = 2
# Step 4: how fast the corners' share of |d|^2 falls as theta grows, and the least that it can be.
_CORNER_SHARE_SLOPE, _MIN_CORNER_SHARE = 4, 0.02


class Snapshot(NamedTuple):
    """The parts of a solution that `compare` needs, so that the rest can be freed.

    Attributes:
        domain: The mesh that was solved on.
        field: The post-processed field u*.
        readings: The values of the outputs, by name.
        pml_reflection: The estimated relative error from waves that the PML sends back.
    """

    domain: Domain
    field: fem.Function
    readings: dict[str, Reading]
    pml_reflection: float


class Comparison(NamedTuple):
    """How much two solves differ, and what that says about the error of the higher one.

    Attributes:
        difference: The largest relative difference: of the field in L2, or of an output.
        error_ratio: The estimated error of the higher solve, divided by `difference`.
        convergence_rate: The factor by which one more degree multiplies the error.
        indicators: The error indicator of each of this rank's cells.
        worst_output: The name of the output that has this difference, or "" if the field has.
    """

    difference: float
    error_ratio: float
    convergence_rate: float
    indicators: np.ndarray
    worst_output: str = ""


def compare(
    lower: Snapshot, higher: Snapshot, in_pml: np.ndarray, zones: RefinementZones, rates: np.ndarray
) -> Comparison:
    """Compare two solves, one degree apart, by the steps in the module's docstring. Collective.

    Args:
        lower: The solve at the lower degree.
        higher: The solve at the higher degree. It has the same cells, but curved ones may have
            slightly different nodes.
        in_pml: A mask of the cells in the PML.
        zones: The refinement zones at the point sources.
        rates: For each cell, the rate r_K of its singular corner, or 0 if it has none.
    """
    domain, comm = higher.domain, higher.domain.comm
    # Step 1. The first four sums are the squares of |d|, |u_H|, |t| and |s|.
    mean_squares = _cell_mean_squares(lower, higher)
    distances, sizes = zones.nearest(domain.centres.T)
    # A layer that is grown is not refined at a source that lies in it.
    sizes = np.maximum(sizes, (domain.diameters * in_pml)[:, None])
    weights = domain.volumes * (distances > _SOURCE_EXCLUSION * sizes).all(1)
    d2, u2, t2, s2 = comm.allreduce(mean_squares @ (weights * ~in_pml))
    cell_energies = mean_squares[2:] * weights / domain.diameters**2
    energy_t, energy_s = comm.allreduce(cell_energies.sum(1))
    indicators = cell_energies[0]

    # Steps 2 and 3.
    r_local = float(np.clip(math.sqrt(t2 / max(s2, 1e-300)), *_RATE_BOUNDS))
    r_pollution = float(np.clip(energy_t / max(energy_s, 1e-300), *_RATE_BOUNDS))
    theta = min(_LOCAL_FACTOR * t2 / max(d2, 1e-300), 1)
    eta = math.sqrt(theta * r_local**2 + (1 - theta) * (r_pollution / (1 - r_pollution)) ** 2)

    # Step 4.
    eta_c = 0.0
    if energy_c := comm.allreduce(indicators @ (rates > 0)):
        weighted_sum = comm.allreduce(indicators @ (rates / (1 - rates)))
        eta_c = min(_CORNER_FACTOR * math.sqrt(energy_c / energy_t), 1) * weighted_sum / energy_c
    eta = max(eta, eta_c * math.sqrt(max(1 - _CORNER_SHARE_SLOPE * theta, _MIN_CORNER_SHARE)))

    # Step 5.
    in_field = math.sqrt(d2 / max(u2, 1e-300))
    shared = [name for name in higher.readings if name in lower.readings]
    differences = [
        (higher.readings[name].difference(lower.readings[name]), name) for name in shared
    ]
    in_outputs, worst = max(differences, default=(0.0, ""))
    difference = max(in_field, in_outputs)
    ratio = max(eta * in_field, max(eta, eta_c) * in_outputs) / max(difference, 1e-300)
    rate = max(r_local, r_pollution)
    return Comparison(difference, ratio, rate, indicators, worst if in_outputs > in_field else "")


def _cell_mean_squares(lower: Snapshot, higher: Snapshot) -> np.ndarray:
    """Return the mean squares of d, u_H, t and s in each cell, as an array of shape (4, cells)."""
    domain, element = higher.domain, higher.field.ufl_element()
    whole, last_term, previous_term = _rms_matrices(element)
    raise_degree = reference.tabulate(lower.field.ufl_element(), reference.nodes(element)).T
    mean_squares = np.empty((4, domain.num_cells))
    for cells in domain.batches(4 * element.dim):
        u = cell_coefficients(higher.field, cells)
        d = u - cell_coefficients(lower.field, cells) @ raise_degree
        if lower.domain is not domain:
            # In a curved cell, the two meshes map a reference point to slightly different places.
            # Take out of d what is only due to that, which is grad u . (x_H - x_L).
            curved = cells[~(domain.is_affine[cells] & lower.domain.is_affine[cells])]
            for points in domain.cell_points(2 * element.degree, curved):
                rows = np.searchsorted(cells, points.cells)
                offset = points.x - replace(points, geometry=lower.domain).x
                correction = (points.gradient(element, u[rows]) * offset).sum(0)
                d[rows] -= correction @ reference.projector(element, points.rule)
        parts = (d @ whole, u @ whole, u @ last_term, u @ previous_term)
        mean_squares[:, cells] = [(abs(part) ** 2).sum(1) for part in parts]
    return mean_squares


@cache
def _rms_matrices(element: reference.Element) -> list[np.ndarray]:
    """Return three matrices that measure a polynomial u and its last two terms, t and s.

    If c is the row of u's coefficients, the Euclidean norms of c @ matrix are the rms values of u,
    t and s on the reference cell.
    """
    kind = basix.QuadratureType.gauss_jacobi  # whose weights are positive
    rule = reference.Rule(*basix.make_quadrature(element.cell_type, 2 * element.degree, kind))
    # With values scaled by these, the mean of a product over the cell is a dot product.
    sqrt_weights = np.sqrt(rule.weights / rule.weights.sum())[:, None]
    values = reference.tabulate(element, rule.points) * sqrt_weights

    def projected(degree: int) -> np.ndarray:
        """Return the scaled values of the basis functions' projections on to a lower degree."""
        if degree < 0:
            return 0 * values
        basis = reference.tabulate(reference.lagrange(element.cell_type, degree), rule.points)
        orthonormal = np.linalg.qr(basis * sqrt_weights).Q
        return orthonormal @ (orthonormal.T @ values)

    one_lower, two_lower = projected(element.degree - 1), projected(element.degree - 2)
    parts = values, values - one_lower, one_lower - two_lower
    # The R of a QR factorisation gives the same norms as the tall matrix itself.
    return [np.linalg.qr(part, "r").T for part in parts]
