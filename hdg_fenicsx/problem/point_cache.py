"""Keep the quadrature points on walls, for solves with many right-hand sides.

Each right-hand side needs the same points, whose geometry costs more than the integrals do.
"""

from collections.abc import Iterator

import numpy as np

from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.geometry.quadrature_points import Points

_MAX_SETS = 16  # a rule of thumb, trading memory against time


class FacetPointCache:
    """A stand-in for `Domain.facet_points` that keeps what it is asked for twice.

    So a single solve keeps nothing. The domain's nodes must stay in place.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self._sets: dict[tuple[int, bytes], list[Points] | None] = {}

    def __call__(self, degree: int, sides: np.ndarray) -> Iterator[Points]:
        """Return batches of points on the sides in a mask, for a rule exact up to `degree`."""
        key, fresh = (
            (degree, np.packbits(sides).tobytes()),
            self._domain.facet_points(degree, sides),
        )
        if key not in self._sets:
            if len(self._sets) < _MAX_SETS:
                self._sets[key] = None
            return fresh
        self._sets[key] = batches = self._sets[key] or list(map(_without_jacobians, fresh))
        return iter(batches)


def _without_jacobians(points: Points) -> Points:
    """Return points on facets that hold their positions, normals and weights, and nothing else."""
    lean = Points(points.geometry, points.cells, points.rule, points.facet)
    lean.x, lean.normal, lean.dx = points.x, points.normal, points.dx
    return lean
