"""Predict how much the cells of a perfectly matched layer (PML) reflect, from a model in 1D.

The model is the wave of a monopole. With r the complex radius and m the number of dimensions in
which the wave spreads, it solves

    (r^m u')' + k^2 r^m u = 0

by finite elements across the layer, with as many cells as the layer has, and with the same profile.
That gives the impedance -u' / u at the layer's start, which is compared with that of free space.
"""

import math

import basix
import numpy as np

from hdg_fenicsx.geometry import reference
from hdg_fenicsx.problem.pml.profile import Outline, Profile

# More cells than this are modelled by this many, which errs towards a larger reflection.
_MAX_CELLS = 100


def modelled_reflection(
    outline: Outline, profile: Profile, k: complex, cells: float, degree: int, is_affine: bool
) -> float:
    """Return the share of a monopole's wave that the layer sends back.

    Args:
        outline: The layer's shape.
        profile: Its complex shift.
        k: The wave number.
        cells: The number of cells across it. A fraction interpolates between whole numbers.
        degree: The degree of the finite elements.
        is_affine: Whether the shift is linear in each cell.
    """
    fewer = int(np.clip(cells, 1, _MAX_CELLS))
    share, logarithm = np.clip(cells - fewer, 0, 1), 0.0
    exact = _free_impedance(outline.spreading, k, outline.radius + profile.start)
    for count, weight in ((fewer, 1 - share), (fewer + 1, share)):
        if weight:
            impedance = _layer_impedance(outline, profile, k, count, degree, is_affine)
            logarithm += weight * math.log(abs(impedance / exact - 1) / 2 + 1e-300)
    return math.exp(logarithm)


def _free_impedance(spreading: int, k: complex, r: float) -> complex:
    """Return -u' / u for an outgoing plane, cylindrical or spherical wave at the radius r."""
    if spreading != 1:
        return 1j * k + spreading / (2 * r)
    from scipy.special import hankel2  # slow to import

    return k * hankel2(1, k * r) / hankel2(0, k * r)


def _layer_impedance(
    outline: Outline, profile: Profile, k: complex, cells: int, degree: int, is_affine: bool
) -> complex:
    """Return -u' / u at the start of a layer of equal cells, which has a hard wall behind it."""
    interval = basix.CellType.interval
    points, weights = reference.quadrature(interval, 2 * degree + 4)
    values, slopes = reference.tables(reference.lagrange(interval, degree), points)
    geometry = reference.lagrange(interval, 1 if is_affine else degree + 2)
    # The depths of the geometry's nodes, with shape (cells, nodes), and then r and dr/dX.
    shares = (np.arange(cells)[:, None] + reference.nodes(geometry)[:, 0]) / cells
    depths = profile.start + shares * (profile.end - profile.start)
    r, jacobian = (outline.radius + depths + profile(depths)) @ reference.tables(
        geometry, points
    ).mT
    area = weights * (r / (outline.radius + profile.start)) ** outline.spreading
    matrices = (slopes.T * (area / jacobian)[:, None]) @ slopes
    matrices -= k**2 * (values.T * (area * jacobian)[:, None]) @ values
    # Work from the far side inwards. Basix puts a cell's near and far vertex first.
    impedance = 0j
    for matrix in matrices[::-1]:
        matrix[1, 1] += impedance
        impedance = matrix[0, 0] - matrix[0, 1:] @ np.linalg.solve(matrix[1:, 1:], matrix[1:, 0])
    return impedance
