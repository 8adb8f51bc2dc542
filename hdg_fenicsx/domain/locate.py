"""Find the cells that contain given points, curved cells included."""

from dataclasses import dataclass

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem, geometry

from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.functions import cell_coefficients
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.points import format_point
from hdg_fenicsx.geometry.tensors import determinant, inverse
from hdg_fenicsx.runtime.parallel import collective

_ON_FACET = 1e-9  # in reference coordinates
_NEWTON_STEPS = 20


@dataclass
class Located:
    """Pairs of a point and an owned cell that contains it.

    A point on a facet or a vertex pairs with every cell around it, on whichever rank, and `count`
    says with how many. Averaging over those makes results independent of the partition.
    """

    domain: Domain
    point: np.ndarray
    cell: np.ndarray
    reference: np.ndarray
    count: np.ndarray

    def evaluate(self, function: fem.Function) -> np.ndarray:
        """A scalar function at the points, the same on every rank, and NaN outside the mesh."""
        element = function.ufl_element()
        total = np.zeros(len(self.count), complex)
        for pairs in self.domain.batches(element.dim, np.arange(len(self.cell))):
            basis = reference.tabulate(element, self.reference[pairs])
            values = (cell_coefficients(function, self.cell[pairs]) * basis).sum(1)
            np.add.at(total, self.point[pairs], values)
        total = self.domain.comm.allreduce(total)
        return np.where(self.count > 0, total / np.maximum(self.count, 1), np.nan)


def as_points(domain: Domain, points: npt.ArrayLike, what: str) -> np.ndarray:
    """Return an (N, dim) array from one point or many, which must be the same on every rank."""
    with collective(domain.comm):
        x = _as_array(domain, points, what)
    first = domain.comm.bcast(x)
    with collective(domain.comm):
        if not np.array_equal(x, first):
            raise InputError(f"Every rank must pass the same {what}s.")
    return x


def _as_array(domain: Domain, points: npt.ArrayLike, what: str) -> np.ndarray:
    dim = domain.dim
    expected = f"Each {what} needs {dim} real coordinates, as a row of an (N, {dim}) array"
    try:
        x = np.asarray(points).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{expected}.") from None
    if x.size == 0:
        return np.zeros((0, dim))
    if x.ndim < 2:
        x = x.reshape((-1, 1) if dim == 1 else (1, -1))
    if x.ndim != 2 or not dim <= x.shape[1] <= 3:
        raise InputError(f"{expected}, but the shape is {np.shape(points)}.")
    off = ~np.isfinite(x).all(1) | ~np.isclose(x[:, dim:], domain.origin[dim : x.shape[1]]).all(1)
    if off.any():
        raise InputError(f"The {what} {format_point(x[off.argmax()])} is outside the {dim}D mesh.")
    return x[:, :dim]


def locate_inside(domain: Domain, x: np.ndarray, what: str) -> Located:
    """Locate points that must all lie in the mesh."""
    located = locate(domain, x)
    if (outside := np.flatnonzero(located.count == 0)).size:
        lower, upper = map(format_point, domain.bounds)
        more = f", and so are {outside.size - 1} more" if outside.size > 1 else ""
        raise InputError(
            f"The {what} {format_point(x[outside[0]])} is outside the mesh{more}. The mesh spans "
            f"{lower} to {upper}; near a curved wall, move the point slightly inwards."
        )
    return located


def locate(domain: Domain, x: np.ndarray) -> Located:
    """Locate the points of an (N, dim) array, which is the same on every rank."""
    domain.follow_nodes()
    point, cell = _candidates(domain, x)
    where = np.empty((len(point), domain.dim))
    for pairs in domain.batches(domain.coordinate_element.dim, np.arange(len(point))):
        where[pairs] = _pull_back(domain, cell[pairs], x[point[pairs]])
    beyond = where.sum(1) if reference.is_simplex(domain.cell_type) else where.max(1)
    inside = (where.min(1) >= -_ON_FACET) & (beyond <= 1 + _ON_FACET)
    count = domain.comm.allreduce(np.bincount(point[inside], minlength=len(x)))
    return Located(domain, point[inside], cell[inside], where[inside], count)


def _candidates(domain: Domain, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a point and a cell whose bounding box holds it."""
    padded = np.zeros((len(x), 3))
    padded[:, : domain.dim] = x
    points, cells = [np.zeros(0, int)], [np.zeros(0, np.int32)]
    for tree in domain.search_trees:
        found = geometry.compute_collisions_points(tree, padded)
        points.append(np.repeat(np.arange(len(x)), np.diff(found.offsets)))
        cells.append(found.array)
    return np.concatenate(points), np.concatenate(cells)


def _pull_back(domain: Domain, cells: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Reference coordinates by Newton's method, or NaN where it finds none near the cell."""
    element, nodes = domain.coordinate_element, domain.nodes(cells)
    target, nodes = x.T - nodes[:, :, 0], nodes - nodes[:, :, :1]
    where = np.tile(basix.geometry(domain.cell_type).mean(0), (len(cells), 1))
    active = np.arange(len(cells))
    for _ in range(_NEWTON_STEPS):
        local, guess = nodes[:, active], where[active]
        miss = target[:, active] - (local * reference.tabulate(element, guess)).sum(2)
        jacobian = np.einsum("icn,jcn->ijc", local, reference.tabulate_gradient(element, guess))
        jacobian[:, :, determinant(jacobian) == 0] = np.nan
        step = (inverse(jacobian) * miss).sum(1).T
        where[active] = np.clip(guess + step, -1, 2)
        active = active[~domain.straight[cells[active]] & (abs(step).max(1) > 1e-12)]
        if not active.size:
            break
    where[active] = np.nan
    return where
