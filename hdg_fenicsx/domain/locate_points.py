"""Find the cells that contain given points, and evaluate functions at those points.

This serves probes, point sources and the pixels of pictures. Every rank is given all the points, as
an array of shape (points, dim), and searches its own cells for them. Curved cells are searched in
their true shape.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from hdg_fenicsx.domain.cellwise_functions import cell_coefficients
from hdg_fenicsx.domain.collisions import Collisions, confirm_candidates, find_candidates
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.geometry_cache import cached_per_geometry
from hdg_fenicsx.domain.snap_to_boundary import snap_to_boundary
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.quadrature_points import format_point
from hdg_fenicsx.geometry.reference import Element
from hdg_fenicsx.indexing import in_batches
from hdg_fenicsx.runtime.parallel import collective

# A point within this distance of a facet, in reference coordinates, is on it. That allows for
# rounding.
ON_FACET_TOLERANCE = 1e-9
# How many sets of located points a domain keeps. A rule of thumb, trading memory against searches.
_MAX_CACHED_SETS = 8


@dataclass
class LocatedPoints:
    """Pairs of a point and an owned cell that contains it.

    A point on a facet or at a vertex pairs with every cell around it, on whichever rank. Values
    are averaged over those cells, which makes them independent of the partition.

    Attributes:
        comm: The ranks that share the mesh.
        point: The index of the point, for each of this rank's pairs.
        cell: The index of the cell, for each of this rank's pairs.
        reference: The point's reference coordinates in that cell, of shape (pairs, dim).
        count: For each point, the number of its pairs on all ranks. It is 0 outside the mesh.
    """

    comm: MPI.Comm
    point: np.ndarray
    cell: np.ndarray
    reference: np.ndarray
    count: np.ndarray

    def only(self, chosen: np.ndarray) -> "LocatedPoints":
        """Return the pairs of the points in a mask. The other points then count as outside."""
        pairs = (array[chosen[self.point]] for array in (self.point, self.cell, self.reference))
        point, cell, coordinates = pairs
        return LocatedPoints(self.comm, point, cell, coordinates, self.count * chosen)

    def touches(self, cells: np.ndarray) -> np.ndarray:
        """Return whether each point is in a cell of a mask, on any rank. Collective."""
        inside = self.point[cells[self.cell]]
        return self.comm.allreduce(np.bincount(inside, minlength=len(self.count))) > 0

    def evaluate(self, function: fem.Function) -> np.ndarray:
        """Return a scalar function's values at the points, or NaN outside the mesh. Collective.

        Every rank gets all the values.
        """
        return self.evaluate_cellwise(function.ufl_element(), partial(cell_coefficients, function))

    def evaluate_cellwise(
        self, element: Element, coefficients: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Evaluate a scalar field that is given cell by cell, and not as a `Function`. Collective.

        Args:
            element: The element whose basis the field is expanded in.
            coefficients: A function from an array of cells to the field's coefficients in them, of
                shape (cells, dofs per cell).

        Returns:
            The value at each point, or NaN outside the mesh. Every rank gets all the values.
        """
        total = np.zeros(len(self.count), complex)
        with collective(self.comm):
            for pairs in in_batches(len(self.cell), element.dim):
                basis = reference.tabulate(element, self.reference[pairs])
                values = (coefficients(self.cell[pairs]) * basis).sum(1)
                np.add.at(total, self.point[pairs], values)
        total = self.comm.allreduce(total)
        return np.where(self.count > 0, total / np.maximum(self.count, 1), np.nan)


def as_points(domain: Domain, points: npt.ArrayLike, what: str) -> np.ndarray:
    """Check a user's point or points, and return them with shape (points, dim). Collective.

    Args:
        domain: The mesh whose coordinates the result is in.
        points: One point or a row for each, the same on every rank. A point has either the mesh's
            `dim` coordinates, or those of the 3D space in which its file places the mesh.
        what: The noun by which error messages call a point, such as "probe".
    """
    with collective(domain.comm):
        x = _as_array(domain, points, what)
    x_on_root = domain.comm.bcast(x)
    with collective(domain.comm):
        if not np.array_equal(x, x_on_root):
            raise InputError(f"Every rank must pass the same {what}s.")
    return x


def _as_array(domain: Domain, points: npt.ArrayLike, what: str) -> np.ndarray:
    """Convert and check this rank's points for `as_points`, without communicating."""
    dim, frame = domain.dim, domain.frame
    expected = f"Each {what} needs {dim} real coordinates, as a row of an (N, {dim}) array"
    try:
        x = np.asarray(points).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{expected}.") from None
    if x.size == 0:
        return np.zeros((0, dim))
    if x.ndim < 2:  # a flat list is many points in 1D, and otherwise one point
        x = x.reshape((-1, 1) if dim == 1 else (1, -1))
    if x.ndim != 2 or not dim <= x.shape[1] <= 3:
        raise InputError(f"{expected}, but the shape is {np.shape(points)}.")
    # A point with more than `dim` coordinates is in the 3D space of the mesh's file. It must give
    # all the axes along which the mesh extends, and match the mesh's position on the others.
    axes = list(frame.axes if x.shape[1] > dim else range(dim))
    dropped = [axis for axis in range(x.shape[1]) if axis not in axes]
    in_plane = np.isclose(x[:, dropped], np.take(frame.origin, dropped)).all(1)
    is_valid = in_plane & np.isfinite(x).all(1) & (max(axes) < x.shape[1])
    if not is_valid.all():
        plane = "".join(f", at {'xyz'[axis]} = {frame.origin[axis]:g}" for axis in frame.dropped)
        at = format_point(x[is_valid.argmin()])
        raise InputError(f"The {what} {at} is outside the {dim}D mesh{plane}.")
    return x[:, axes]


def locate_inside(domain: Domain, x: np.ndarray, what: str) -> LocatedPoints:
    """Locate the points `x`, and raise `InputError` if one is outside the mesh. Collective.

    `what` is the noun by which the error calls a point.
    """
    located = locate_or_snap(domain, x)
    refuse_outside(domain, x[located.count == 0], what)
    return located


def refuse_outside(domain: Domain, x: np.ndarray, what: str, reason: str = "") -> None:
    """Raise `InputError` if `x` holds any points, and say that they are outside. Collective.

    A `reason` is added to the message, and has a leading space.
    """
    if len(x):
        lower, upper = map(format_point, domain.bounds)
        more = f", and so are {len(x) - 1} more" if len(x) > 1 else ""
        raise InputError(
            f"The {what} {format_point(x[0])} is outside the mesh{more}.{reason} The mesh spans "
            f"{lower} to {upper}; at a sharp bend of a wall, move it slightly into the fluid."
            f"{domain.provenance.left_out_hint}"
        )


def locate_or_snap(domain: Domain, x: np.ndarray) -> LocatedPoints:
    """Locate the points `x`, some of which may be outside the mesh. Collective.

    A point on a curved boundary is accepted even if the facets just miss it. The last few results
    are cached, since each frequency of a sweep and each new source asks for the same probes.
    """
    domain.update_geometry()
    cache, key = _recently_located(domain), x.tobytes()
    # Taking an entry out and putting it back makes it the newest.
    cache[key] = located = cache.pop(key, None) or _search(domain, x)
    if len(cache) > _MAX_CACHED_SETS:
        del cache[next(iter(cache))]
    return located


@cached_per_geometry
def _recently_located(domain: Domain) -> dict[bytes, LocatedPoints]:
    """Return the domain's last results of `locate_or_snap` by their points, oldest first."""
    return {}


def _search(domain: Domain, x: np.ndarray) -> LocatedPoints:
    """Locate points, and snap those just outside the mesh to its boundary. Collective."""
    located = locate(domain, x)
    if (outside := np.flatnonzero(located.count == 0)).size:
        point, cell, X = snap_to_boundary(domain, x[outside])
        point, cell = np.r_[located.point, outside[point]], np.r_[located.cell, cell]
        located = _count_pairs(domain, x, Collisions(point, cell, np.r_[located.reference, X]))
    return located


def locate(domain: Domain, x: np.ndarray) -> LocatedPoints:
    """Find the cells that contain the points `x`, some of which may be outside. Collective.

    `x` has the shape (points, dim), and is the same on every rank.
    """
    domain.update_geometry()
    point, cell = find_candidates(domain.search_trees, x)
    return _count_pairs(domain, x, confirm_candidates(domain, x, point, cell, ON_FACET_TOLERANCE))


def _count_pairs(domain: Domain, x: np.ndarray, pairs: Collisions) -> LocatedPoints:
    """Return this rank's pairs, with the count of each point's pairs on all ranks. Collective."""
    count = domain.comm.allreduce(np.bincount(pairs.point, minlength=len(x)))
    return LocatedPoints(domain.comm, *pairs, count)
