"""How deep a point is in the perfectly matched layer (PML), and which way is outwards.

This is where the layer's shapes differ. A depth is negative before the layer, or zero. A box has a
depth and a direction for each axis, and in its corners their shifts add up. The other shapes have
one of each.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.physical_groups import THE_REST
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.coordinate_frame import Coordinates
from hdg_fenicsx.geometry.quadrature_points import Points
from hdg_fenicsx.problem.pml.entrance import Entrance
from hdg_fenicsx.problem.pml.profile import Outline
from hdg_fenicsx.problem.pml.shapes import PML, CartesianPML, ConformalPML, RadialPML, group_keys
from hdg_fenicsx.runtime.parallel import collective, global_min, on_any_rank

# A depth within this share of the thickness is zero, apart from rounding.
ROUNDING = 1e-6
# A wall is the layer's far side if the cosine between its normal and the outward direction is above
# this. Otherwise it runs through the layer.
FAR_SIDE_COSINE = 0.5
# A cell lies wholly in the layer if it sticks out by less than this share of the thickness, as a
# curved cell may do that was meant to start with it. Its nodes of this degree are tested.
_OVERHANG, _TEST_DEGREE = 1e-4, 4


class Distance(ABC):
    """The depth into a layer on one mesh. Creating one is collective, and no method communicates.

    Attributes:
        outline: The layer's thickness and other lengths.
        reaches: Whether each cell reaches into the layer.
        is_inside: Whether each cell lies wholly in it.
        is_stacked: Whether the cells are stacked in columns that run straight through the layer.
    """

    outline: Outline
    reaches: np.ndarray
    is_inside: np.ndarray
    is_stacked = False

    @abstractmethod
    def at(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return the depths and the unit directions at points in the mesh's cells.

        Their shapes are (depths, cells, points) and (depths, dim, cells, points).
        """

    @abstractmethod
    def contains(self, x: np.ndarray, cell_reaches: np.ndarray) -> np.ndarray:
        """Return whether the points `x`, of shape (dim, ...), are in the layer.

        `cell_reaches` says for each of them whether the cell that it lies in reaches the layer.
        """


class _ByFormula(Distance):
    """A distance that is a formula of the coordinates, and so may cut through cells."""

    def __init__(self, domain: Domain, outline: Outline) -> None:
        self.outline = outline
        self.reaches, self.is_inside = np.zeros((2, domain.num_cells), bool)
        near = np.flatnonzero(self._depth(domain.centres) > -domain.diameters)
        num_vertices = reference.lagrange(domain.cell_type, 1).dim
        for nodes in nodes_in_batches(domain, _TEST_DEGREE, near):
            share = self._depth(nodes.x) / outline.thickness
            self.reaches[nodes.cells] = share[:, :num_vertices].max(1) > ROUNDING
            self.is_inside[nodes.cells] = share.min(1) > -_OVERHANG
        self.is_inside &= self.reaches

    @abstractmethod
    def _depth(self, x: np.ndarray) -> np.ndarray:
        """Return the largest depth of each of the points `x`, which have the shape (dim, ...)."""

    def contains(self, x: np.ndarray, cell_reaches: np.ndarray) -> np.ndarray:
        """Return whether the points `x`, of shape (dim, ...), have a depth above zero."""
        return self._depth(x) > ROUNDING * self.outline.thickness


class _FromBall(_ByFormula):
    """The distance from the ball of a `RadialPML`."""

    def __init__(self, pml: RadialPML, domain: Domain) -> None:
        self._centre = _as_point("center", pml.center or (0.0,) * domain.dim, domain)
        spreading = domain.dim - 1 + domain.is_revolved
        super().__init__(domain, Outline(pml.thickness, pml.radius, 0.0, spreading))

    def _depth(self, x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(x.T - self._centre, axis=-1).T - self.outline.radius

    def at(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return the depths, and the directions away from the centre."""
        depth, offset = self._depth(points.x), points.x - self._centre[:, None, None]
        return depth[None], (offset / (self.outline.radius + np.maximum(depth, 0)))[None]


class _FromBox(_ByFormula):
    """The distances along each axis from the box of a `CartesianPML`."""

    def __init__(self, pml: CartesianPML, domain: Domain) -> None:
        lower, upper = (_as_point("corners", corner, domain) for corner in (pml.lower, pml.upper))
        self._lower, self._upper = lower, upper
        # The box may stick out of the mesh, on the sides that have no layer.
        lengths = np.minimum(upper, domain.bounds[1]) - np.maximum(lower, domain.bounds[0])
        axes = np.flatnonzero(self._depths(domain.bounds.T).max(1) > pml.thickness / 2)
        flat_length = max((np.delete(lengths, axis).max(initial=0) for axis in axes), default=0.0)
        radius = max(lengths.min() / 2, ROUNDING * pml.thickness)
        spreading = max(len(axes) - 1, 0) + (domain.is_revolved and 0 in axes)
        super().__init__(domain, Outline(pml.thickness, radius, flat_length, spreading))

    def _depths(self, x: np.ndarray) -> np.ndarray:
        """Return the depth along each axis, in an array of the same shape as `x`."""
        return np.maximum(self._lower - x.T, x.T - self._upper).T

    def _depth(self, x: np.ndarray) -> np.ndarray:
        return self._depths(x).max(0)

    def at(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return the depth along each axis, and that axis with the sign that leads outwards."""
        signs = np.sign(points.x - (self._lower + self._upper)[:, None, None] / 2)
        return self._depths(points.x), np.eye(len(signs))[:, :, None, None] * signs


class _FromEntrance(Distance):
    """The distance of a `ConformalPML` from its entrance, the surface where it starts.

    Each vertex has an offset: the vector that leads to it from the entrance. Depths and directions
    within a cell are interpolated from those.
    """

    def __init__(self, pml: ConformalPML, domain: Domain) -> None:
        self._domain, self._linear = domain, reference.lagrange(domain.cell_type, 1)
        if pml.region is None and (grown := domain.grown_layer) is not None:
            self.reaches, self._offsets, self.is_stacked = grown.cells, grown.offsets, True
        else:
            self.reaches = _region_cells(pml, domain)
        self.is_inside = cells = self.reaches
        sides = ~cells[:, None] & (domain.neighbour_values(cells) > 0)
        if not on_any_rank(domain.comm, sides.any()):
            raise InputError(f"{pml} has no other cells next to it. It must surround the fluid.")
        entrance = Entrance(domain, sides)
        if not self.is_stacked:
            entrance.require_convex(f"The inner side of {pml}")
            self._offsets = entrance.offsets(cells)
        self.outline = entrance.outline(pml.thickness or self._least_thickness(pml))

    def _least_thickness(self, pml: ConformalPML) -> float:
        """Return the smallest depth of the walls that close the layer off. Collective."""
        domain, depths = self._domain, [np.zeros(0)]
        for centres in domain.facet_points(0, domain.exterior_sides & self.reaches[:, None]):
            (depth,), (direction,) = self.at(centres)
            depths.append(depth[(direction * centres.normal).sum(0) > FAR_SIDE_COSINE])
        if (least := global_min(domain.comm, np.concatenate(depths))) == np.inf:
            raise InputError(f"{pml} has no far side. It must reach the edge of the mesh.")
        return least

    def at(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return the interpolated length of the vertices' offsets, and their direction."""
        offsets = self._offsets[self._domain.cell_nodes[points.cells, : self._linear.dim]]
        basis = points.tables(self._linear)[0]
        depth = np.linalg.norm(offsets, axis=2) @ basis.T
        direction = np.moveaxis(basis @ offsets, 2, 0)
        return depth[None], (direction / (np.linalg.norm(direction, axis=0) + 1e-300))[None]

    def contains(self, x: np.ndarray, cell_reaches: np.ndarray) -> np.ndarray:
        """Return whether the points `x`, of shape (dim, ...), lie in the layer's cells."""
        return np.broadcast_to(cell_reaches, x.shape[1:])


def distance_for(pml: PML, domain: Domain) -> Distance:
    """Return the depth into a layer. One on a boundary must already be grown. Collective."""
    _ = domain.bounds  # its first use communicates, so it must come before any error
    if isinstance(pml, RadialPML):
        return _FromBall(pml, domain)
    return _FromBox(pml, domain) if isinstance(pml, CartesianPML) else _FromEntrance(pml, domain)


def nodes_in_batches(domain: Domain, degree: int, cells: np.ndarray) -> Iterator[Points]:
    """Yield the nodes of the Lagrange element of a degree in the cells, with the vertices first."""
    rule = reference.evaluation_rule(reference.nodes(reference.lagrange(domain.cell_type, degree)))
    for batch in domain.batches(8 * len(rule.weights), cells):
        yield Points(domain, batch, rule)


def _region_cells(pml: ConformalPML, domain: Domain) -> np.ndarray:
    """Return a mask of the cells in the layer's regions. Collective."""
    if THE_REST in (keys := group_keys(pml)):
        raise InputError(f"The PML's region needs a name or a number, and not {THE_REST!r}.")
    with collective(domain.comm):
        return np.any([domain.regions.mask(key) for key in keys], axis=0)


def _as_point(name: str, point: Coordinates, domain: Domain) -> np.ndarray:
    """Return a point of the PML as an array, or raise `InputError` if its dimension is wrong."""
    if len(point) != domain.dim:
        raise InputError(f"The mesh is {domain.dim}D, but the PML's {name} has {len(point)} axes.")
    return np.array(point)
