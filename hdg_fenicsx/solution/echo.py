"""How much comes back from the PML, judged by the field that is left at its far side.

A wave that reaches the far side weaker by r returns weaker by r^2. So the echo is about the ratio
of the mean squares at the layer's two sides. It counts for less if the field at the near side is
itself faint beside that in the domain, as an evanescent one is.
"""

import math
from collections.abc import Iterable

from mpi4py import MPI

import numpy as np

from hdg_fenicsx.domain.functions import values_at
from hdg_fenicsx.geometry.points import Points
from hdg_fenicsx.problem.advice import warn_once
from hdg_fenicsx.problem.pml import faces_outwards
from hdg_fenicsx.runtime.parallel import collective
from hdg_fenicsx.solution.solution import Solution

LIMIT = 4e-3  # so that an error under 0.1% gets no warning


def warn_of_echo(solution: Solution) -> Solution:
    """Return the solution, after a warning if its layer has failed. Collective."""
    if (size := echo(solution)) > LIMIT:
        warn_once(solution.problem, "echo", describe(size))
    return solution


def describe(size: float, where: str = "") -> str:
    """The warning for an echo of this size."""
    return (
        f"The PML fails{where}: waves reach its far side and come back, with {min(size, 1):.1%} of "
        "the field or more. Grazing waves and modes near their cut-on do so. Make the layer "
        "thicker or its cells smaller, which lets it grow stronger, or raise its strength."
    )


def echo(solution: Solution) -> float:
    """The relative error from the layer's finite strength, to a factor of about 3. Collective."""
    fields = solution._fields  # which are scattered ones
    model, domain = fields.scheme.model, fields.scheme.domain
    if model.problem.pml is None:
        return 0.0
    in_pml = model.medium.in_pml
    is_near = ~in_pml[:, None] & (domain.across(in_pml) > 0)
    is_soft, on_wall = model.is_dirichlet, domain.wall_sides & in_pml[:, None]

    def whole(points: Points) -> tuple[np.ndarray, np.ndarray]:
        return values_at(fields.u, points), points.dx

    def arriving(points: Points) -> tuple[np.ndarray, np.ndarray]:
        """A hard wall doubles u, and a soft one the flux."""
        medium, pml = model.medium(points), model.problem.pml
        assert pml is not None
        flux = (values_at(fields.q, points) * points.normal).sum(0) / medium.area_stretch(points)
        # The wave number across the layer is at most k, and about 3 / s for an echo near the limit.
        across = np.minimum(abs(medium.wave_number), 3 / model.medium.profile.total)
        from_flux = flux * medium.density / across
        u = np.where(is_soft[points.cells, points.facet, None], from_flux, whole(points)[0])
        return u / 2, points.dx * faces_outwards(pml, points.x, points.normal)

    near = _mean_square(domain.comm, map(whole, domain.facet_points(model.degree, is_near)))
    far = _mean_square(domain.comm, map(arriving, domain.facet_points(model.degree, on_wall)))
    inside = _mean_square(domain.comm, map(whole, domain.cell_points(0, np.flatnonzero(~in_pml))))
    return far / math.sqrt(near) / math.sqrt(max(near, inside)) if near else 0.0


def _mean_square(comm: MPI.Comm, samples: Iterable[tuple[np.ndarray, np.ndarray]]) -> float:
    """Over all ranks' batches of values and weights."""
    sums = np.zeros(2)
    with collective(comm):
        for values, weights in samples:
            sums += (abs(values) ** 2 * weights).sum(), weights.sum()
    total, measure = comm.allreduce(sums)
    return total / measure if measure else 0.0
