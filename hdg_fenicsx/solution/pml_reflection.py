"""Estimate how much the PML reflects: from its far side, and from cells that are too coarse.

The near side of the layer faces the physical domain, and the far side is the wall behind it. A wave
that reaches the far side weaker by exp(-y) returns to the near side weaker by exp(-2y). The layer
shifts the coordinate x to x - i s. With s its value at the far side, and whatever the wall's
condition is, the field at the near side is about

    |u| cosh(y) + |du/ds| s sinh(y) / y

in terms of u and its derivative at the far side. Comparing this with the computed field gives y.
The reflection counts for less if the field at the near side is itself faint beside that in the
domain, as an evanescent one is.

What the cells reflect is predicted by `problem/pml/radial_model.py`. The wave for that is a
monopole's, or a slow one if the field at the near side is that of a grazing wave or of a mode near
its cut-on.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from hdg_fenicsx.domain.cellwise_functions import values_at
from hdg_fenicsx.geometry.quadrature_points import Points
from hdg_fenicsx.runtime.parallel import collective, global_max
from hdg_fenicsx.solution.fields import DiscreteFields
from hdg_fenicsx.solution.solution import Solution

# Larger reflections than these get a warning: from the far side, and from the cells. The estimates
# are good to a factor of about 3.
_FAR_SIDE_LIMIT, _CELLS_LIMIT = 4e-3, 1e-2
# A field counts as one wave if the squared correlation of u and du/dn is above this.
_MIN_COHERENCE = 0.5
_FAR_SIDE = (
    "waves reach its far side and come back, with about {:.1%} of the field, and more where that "
    "is faint. Make the layer thicker or its cells smaller, which lets it grow stronger, raise its "
    "strength, or ask for an accuracy. End a duct with a port."
)
_CELLS = (
    "it has too few cells across it for these waves, and sends back about {:.1%} of the field. "
    "Make its cells smaller, raise the degree, or ask for an accuracy. A layer that is grown on "
    "a boundary, by ConformalPML(boundary=...), gets as many cells as it needs."
)


class Reflection(NamedTuple):
    """The relative errors that the PML causes, by its finite strength and by its cells."""

    far_side: float = 0.0
    cells: float = 0.0

    @property
    def failure(self) -> tuple[float, str] | None:
        """The error and its cause in words, if it is large enough for a warning."""
        if self.far_side > _FAR_SIDE_LIMIT and self.far_side > self.cells / 3:
            return self.far_side, _FAR_SIDE.format(min(self.far_side, 1))
        return (
            (self.cells, _CELLS.format(min(self.cells, 1))) if self.cells > _CELLS_LIMIT else None
        )


def reflecting_pml(solution: Solution) -> Iterator[str]:
    """Yield a warning if too much of the field comes back from the PML. Collective."""
    if failure := pml_reflection(solution).failure:
        yield describe(failure[1])


def describe(cause: str, where: str = "") -> str:
    """Return the warning for the cause of a `failure`. `where` may name a sweep's steps."""
    return f"The PML fails{where}: {cause}"


def pml_reflection(solution: Solution) -> Reflection:
    """Estimate the relative errors that the PML causes, which are 0 without one. Collective."""
    fields = solution.fields  # without any incident wave
    model, domain = fields.model, fields.model.domain
    if model.problem.pml is None:
        return Reflection()
    in_pml = model.layer.cells
    # Masks of the (cell, local facet) pairs at the near side, and on the walls of the layer.
    is_near = ~in_pml[:, None] & (domain.neighbour_values(in_pml) > 0)
    on_wall = domain.exterior_sides & in_pml[:, None]

    def whole(points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return u and the quadrature weights."""
        return values_at(fields.u, points), points.dx

    def far_value(points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return the trace of u, and weights that are zero on all walls but the far side."""
        return fields.trace(points), points.dx * model.layer.is_far_side(points)

    def far_slope(points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return du/ds up to its sign, and weights that are zero on all walls but the far side.

        q is noisy where the stretch is steep, so the flux is taken from the wall's condition. Only
        a Dirichlet wall needs q.
        """
        medium, (trace, weights) = model.medium(points), far_value(points)
        flux = (values_at(fields.q, points) * points.normal).sum(0)
        for wall in (wall for wall in model.walls if not wall.is_dirichlet):
            if (own := wall.sides[points.cells, points.facet]).any():
                some = points.subset(own)
                flux[own] = wall.admittance(some, model.medium(some)) * trace[own]
        return flux * medium.density / medium.area_stretch(points), weights

    # The RMS of u at the near side and in the domain, and of u and du/ds at the far side.
    near, inside, value, slope = (
        math.sqrt(_mean_square(domain.comm, map(measure, batches)))
        for measure, batches in (
            (whole, domain.facet_points(model.degree, is_near)),
            (whole, domain.cell_points(0, np.flatnonzero(~in_pml))),
            (far_value, domain.facet_points(model.degree, on_wall)),
            (far_slope, domain.facet_points(model.degree, on_wall)),
        )
    )
    if not near:
        return Reflection()
    total = model.layer.profile.total
    # Solve for y by interpolating in a table. No wave decays by more than y = k s, even if it seems
    # to because it has a node at the far side. Beyond y = 20 the reflection is below rounding.
    most = total * global_max(domain.comm, abs(model.medium.wave_number))
    y = np.linspace(1e-3, 1, 2000) * min(most, 20)
    expected = value * np.cosh(y) + slope * total * np.sinh(y) / y
    share = near / max(near, inside)
    far_side = math.exp(-2 * np.interp(near, expected, y))
    cells = model.layer.expected_reflection(_wave_number_across(fields, is_near))
    return Reflection(share * far_side, share * cells)


def _wave_number_across(fields: DiscreteFields, sides: np.ndarray) -> complex | None:
    """Return the mean wave number of the field along the normals of the sides. Collective.

    It is i (du/dn, u) / (u, u). Return None if waves of different kinds make that meaningless.
    """
    model, sums = fields.model, np.zeros(3, complex)
    with collective(model.domain.comm):
        for points in model.domain.facet_points(2 * model.degree, sides):
            u, q = values_at(fields.u, points), values_at(fields.q, points)
            # The sides may be ragged, so take the layer's own direction where it has one.
            outwards = model.layer.outwards(points)
            outwards = np.where(outwards.any(0), outwards, points.normal)
            slope = -model.medium(points).density * (q * outwards).sum(0)
            sums += [
                (v * points.dx).sum() for v in (abs(u) ** 2, slope * u.conj(), abs(slope) ** 2)
            ]
    squares, products, slope_squares = model.domain.comm.allreduce(sums)
    if not abs(products) ** 2 > _MIN_COHERENCE * abs(squares * slope_squares):
        return None
    across = 1j * products / squares
    return complex(abs(across.real), -abs(across.imag))  # which leaves the domain, or decays


def _mean_square(comm: MPI.Comm, samples: Iterable[tuple[np.ndarray, np.ndarray]]) -> float:
    """Return the weighted mean of |values|^2 over all ranks' (values, weights). Collective."""
    sums = np.zeros(2)
    with collective(comm):
        for values, weights in samples:
            sums += (abs(values) ** 2 * weights).sum(), weights.sum()
    total, measure = comm.allreduce(sums)
    return total / measure if measure else 0.0
