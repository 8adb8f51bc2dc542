"""Gather on rank 0 the regions, boundaries, sources and probes that a picture shows.

A boundary is a named set of facets, and a wall is a set of facets on which a boundary condition
holds. A boundary inside the domain need not be a wall. The plan is the flat view of the domain,
which in 3D shows a horizontal slice. `set_up_picture.py` does the drawing.
"""

from collections.abc import Iterator
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.physical_groups import THE_REST
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.coordinate_frame import Coordinates
from hdg_fenicsx.geometry.quadrature_points import Points
from hdg_fenicsx.indexing import as_mask
from hdg_fenicsx.meshing.bodies.shape import GROUND_NAME
from hdg_fenicsx.output.body_faces import Face, view_faces
from hdg_fenicsx.output.pixel_grid import pixel_grid
from hdg_fenicsx.output.solid_view import SolidView
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.problem.sources import source_positions
from hdg_fenicsx.runtime.parallel import on_any_rank

_PIXELS = 900, 900, 400  # the resolution of the plan in 1D, 2D and 3D
_MAX_CELLS_DRAWN = 20_000  # the edges of more cells would be a grey blur
# A slice is shifted by this fraction of the domain's height. Exactly in a plane of facets, rounding
# would decide which of them it cuts, and the lines would come out in fragments.
_SLICE_OFFSET = 1e-7
# The points that outline a reference facet, by the mesh's dimension: a point, five points along an
# edge so that it may curve, and the corners of a triangle.
_OUTLINES = {1: np.zeros((1, 0)), 2: np.linspace(0, 1, 5)[:, None], 3: np.eye(3, 2, -1)}
_SQUARE_OUTLINE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])


class Surface(NamedTuple):
    """The facets of one boundary that are walls, or its facets that are not.

    Attributes:
        name: The boundary's name, or "unnamed" for the exterior facets that are in no boundary.
        facets: The facets' outlines, as an array of shape (facets, points, dim).
        normals: The outward normals, of shape (facets, dim), with zeros for interior facets.
        is_wall: Whether a boundary condition holds on these facets.
        has_condition: Whether any of the boundary has a condition other than the default one.
    """

    name: str
    facets: np.ndarray
    normals: np.ndarray
    is_wall: bool
    has_condition: bool


class Scene(NamedTuple):
    """All that a picture of the set-up shows. Only rank 0 has the edges and the surfaces.

    Attributes:
        axis_names: A letter for each coordinate, such as "xy".
        bounds: The lower and upper corner of the domain's bounding box.
        pixel_centres: For each axis, the coordinates of the plan's pixels. In 3D there is one z.
        regions: A name for each combination of regions that occurs in the mesh.
        region_image: An index into `regions` for each pixel (x, y), or -1 outside the mesh.
        pml_image: Whether each pixel (x, y) is in the PML.
        edges: The outlines of all edges of a 2D mesh, unless it is too fine to draw.
        surfaces: The boundaries, starting with those that have a condition.
        sources: The positions of the point sources.
        probes: The position of each probe, by name.
        incident: The direction of the incident wave, if there is one.
        faces: The faces of a body, whose labels are the names of their surfaces.
        views: Two views of a 3D body, from `view_faces`.
    """

    axis_names: str
    bounds: np.ndarray
    pixel_centres: list[np.ndarray]
    regions: list[str]
    region_image: np.ndarray
    pml_image: np.ndarray
    edges: np.ndarray
    surfaces: list[Surface]
    sources: np.ndarray
    probes: dict[str, np.ndarray]
    incident: Coordinates | None
    faces: list[Face]
    views: list[SolidView]


def gather_scene(
    model: Model, probes: dict[str, np.ndarray], height: float | None, faces: list[Face] | None
) -> Scene:
    """Return the scene of a problem. Collective.

    In 3D the slice is at z = `height`. By default it goes through a source, or else a probe.
    `faces` is None unless the mesh is one around a body.
    """
    problem, domain = model.problem, model.domain
    sources = source_positions(domain, problem.source)
    if domain.dim == 3:
        height = _slice_height(domain.bounds[:, 2], height, [*sources, *probes.values()])
    centres, x, located = pixel_grid(domain, _PIXELS[domain.dim - 1], height)
    regions, region_of_cell = _label_regions(domain)
    image = np.full(len(located.count), -1)
    image[located.point] = region_of_cell[located.cell]
    domain.comm.Allreduce(MPI.IN_PLACE, image, MPI.MAX)
    in_pml = model.layer.holds(located, x.reshape(domain.dim, -1).T)
    draws_edges = domain.dim == 2 and domain.num_global_cells <= _MAX_CELLS_DRAWN
    return Scene(
        domain.frame.names,
        domain.bounds,
        centres,
        regions,
        image.reshape(len(centres[0]), -1),
        in_pml.reshape(len(centres[0]), -1),
        _gather_facets(domain, np.full(len(domain.is_exterior), draws_edges))[0],
        _gather_surfaces(model, faces),
        sources,
        probes,
        problem.incident.direction if problem.incident else None,
        faces or [],
        view_faces(model, faces) if faces is not None and domain.dim == 3 else [],
    )


def _slice_height(z_range: np.ndarray, height: float | None, points: list[np.ndarray]) -> float:
    """Return the z of the slice, shifted very slightly towards the middle of `z_range`.

    It is `height` if that is given. Otherwise it is the z of the first point that is clear of the
    bottom and the top, or the middle if there is no such point.
    """
    middle, span = z_range.mean(), np.ptp(z_range)
    if height is None:
        lowest, highest = z_range + span * np.array([0.02, -0.02])
        height = next((x[2] for x in points if lowest < x[2] < highest), middle)
    return height + np.copysign(_SLICE_OFFSET * span, middle - height)


def _label_regions(domain: Domain) -> tuple[list[str], np.ndarray]:
    """Return the names of the regions, and for each cell an index into those names. Collective.

    Regions may overlap, so each combination that occurs gets a name of its own, such as "air, pml".
    """
    names, labels = [""], np.zeros(domain.num_cells, int)
    for name, cells in domain.regions.by_name().items():
        # Each label that occurs in this region is replaced there by a new one. Summing lists over
        # the ranks concatenates them, so all ranks number the labels alike.
        for old in sorted(set(domain.comm.allreduce(np.unique(labels[cells]).tolist()))):
            labels[cells[labels[cells] == old]] = len(names)
            names.append(f"{names[old]}, {name}" if old else name)
    used = sorted(set(domain.comm.allreduce(np.unique(labels).tolist())))
    return [names[i] or "unnamed" for i in used], np.searchsorted(used, labels)


def _boundary_masks(domain: Domain, faces: list[Face] | None) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and the mask of facets of each boundary, or of a body's faces and ground."""
    boundaries, size = domain.boundaries.by_name(), len(domain.is_exterior)
    is_named = as_mask(np.concatenate([np.zeros(0, int), *boundaries.values()]), size)
    yield "unnamed", domain.is_exterior & ~is_named
    if faces is not None:
        ground = {name: facets for name, facets in boundaries.items() if name == GROUND_NAME}
        boundaries = ground | {face.label: face.facets for face in faces}
    yield from ((name, as_mask(facets, size)) for name, facets in boundaries.items())


def _gather_surfaces(model: Model, faces: list[Face] | None) -> list[Surface]:
    """Return the surfaces of all boundaries on rank 0, and an empty list elsewhere. Collective."""
    domain, surfaces = model.domain, []
    on_wall = model.facets_of(model.walls)
    on_named_wall = model.facets_of(wall for wall in model.walls if wall.key != THE_REST)
    for name, mask in _boundary_masks(domain, faces):
        has_condition = on_any_rank(domain.comm, (mask & on_named_wall).any())
        for is_wall in (True, False):
            facets, normals = _gather_facets(domain, mask & (on_wall == is_wall))
            if len(facets):
                surfaces.append(Surface(name, facets, normals, is_wall, has_condition))
    return sorted(surfaces, key=lambda surface: not surface.has_condition)


def _gather_facets(domain: Domain, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the outlines and normals of the facets in `mask`, as `Surface` has them. Collective.

    Rank 0 gets the facets of all ranks, and the other ranks get empty arrays.
    """
    is_square = reference.facet_vertices(domain.cell_type).shape[1] == 4
    reference_outline = _SQUARE_OUTLINE if is_square else _OUTLINES[domain.dim]
    rule = reference.evaluation_rule(reference_outline)
    # An interior facet has two sides, that is, (cell, local facet) pairs. Keep only the first.
    all_sides = np.flatnonzero(mask[domain.cell_facets])
    _, first = np.unique(domain.cell_facets.flat[all_sides], return_index=True)
    sides = np.zeros(domain.cell_facets.shape, bool)
    sides.flat[all_sides[first]] = True
    # An empty first part gives the result its shape even if there are no facets.
    parts = [(np.zeros((0, len(reference_outline), domain.dim)), np.zeros((0, domain.dim)))]
    for midpoints in domain.facet_points(0, sides):
        outline = Points(domain, midpoints.cells, rule, midpoints.facet).x.transpose(1, 2, 0)
        is_exterior = domain.is_exterior[domain.cell_facets[midpoints.cells, midpoints.facet], None]
        parts.append((outline, midpoints.normal[:, :, 0].T * is_exterior))
    # The reduction concatenates the lists on rank 0, and returns None on the other ranks.
    outlines, normals = zip(*(domain.comm.reduce(parts) or parts[:1]), strict=True)
    return np.concatenate(outlines), np.concatenate(normals)


def plan_lines(facets: np.ndarray, height: float) -> np.ndarray:
    """Return the lines that show facets in the plan, as an array of shape (lines, points, 2).

    `facets` holds outlines, of shape (facets, points, dim). In 1D a facet becomes a vertical
    stroke, and in 3D it becomes its intersection with the plane z = `height`.
    """
    if facets.shape[2] == 1:
        return np.stack(np.broadcast_arrays(facets[:, :, 0], [-1, 1]), axis=2)
    if facets.shape[2] == 2:
        return facets
    # Find the facets of which exactly two edges cross the plane, and join the two crossings.
    start, end = facets, np.roll(facets, 1, axis=1)
    crosses = (start[:, :, 2] < height) != (end[:, :, 2] < height)
    crosses &= crosses.sum(1, keepdims=True) == 2
    start, end = start[crosses], end[crosses]
    fraction = (height - start[:, 2:]) / (end - start)[:, 2:]
    return (start + fraction * (end - start))[:, :2].reshape(-1, 2, 2)


def wall_lines(model: Model, height: float) -> np.ndarray:
    """Return on rank 0 the lines that show the physical walls in the plan. Collective.

    Non-reflecting outer walls, ports, the axis of revolution and walls in the PML are left out.
    """
    walls = (w for w in model.walls if not (w.is_open or w.is_port or w.is_axis))
    domain, is_shown = model.domain, model.facets_of(walls)
    for centres in domain.facet_points(0, is_shown[domain.cell_facets]):
        in_pml = model.layer.contains(centres.x, centres.cells[:, None])[:, 0]
        is_shown[domain.facets_at(centres)[in_pml]] = False
    facets = _gather_facets(domain, is_shown)[0]
    return plan_lines(facets, height + _SLICE_OFFSET * np.ptp(model.domain.bounds[:, -1]))
