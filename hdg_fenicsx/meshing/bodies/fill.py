"""Fill an envelope with straight cells that have a body's facets among their own.

gmsh meshes all that is within the envelope, with the facets embedded. Which cells are fluid and
which are in a solid is decided afterwards. In 3D the ground is meshed first, by the same method in
2D, with the bodies' footprints embedded.

The arguments are named alike throughout. `x` has the coordinates of the vertices, and new ones are
appended to it. `envelope` and `facets` have a row of vertex numbers for each facet.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from hdg_fenicsx.geometry.connected_components import connected_components
from hdg_fenicsx.indexing import find_rows, first_equal_row
from hdg_fenicsx.meshing.bodies.shape import Plane
from hdg_fenicsx.meshing.child_process import ReaderError
from hdg_fenicsx.meshing.formats.gmsh_model import log_errors, raise_logged_error, start_gmsh
from hdg_fenicsx.meshing.raw_mesh import IdLookup

# A vertex is on a plane if it is this close to it, as a share of the mesh's extent.
PLANE_TOLERANCE = 1e-6
_TRIANGLE, _TETRAHEDRON = 2, 4  # gmsh's element types


def facets_of(cells: np.ndarray) -> np.ndarray:
    """Return the facets of simplices, with the shape (cells * facets per cell, vertices)."""
    count = cells.shape[1]
    return cells[:, [np.delete(range(count), i) for i in range(count)]].reshape(-1, count - 1)


def lie_in(plane: Plane, x: np.ndarray, entities: np.ndarray) -> np.ndarray:
    """Return whether all vertices of each row of `entities` are on the plane."""
    return (abs(plane.height(x)) < PLANE_TOLERANCE * np.ptp(x, axis=0).max())[entities].all(1)


def compartments(cells: np.ndarray, walls: np.ndarray) -> np.ndarray:
    """Return the connected component of each cell, if the facets in `walls` separate cells."""
    facets = facets_of(cells)
    is_open = find_rows(facets, walls) < 0
    own, other = np.flatnonzero(is_open), first_equal_row(np.sort(facets))[is_open]
    return connected_components(len(cells), own // cells.shape[1], other // cells.shape[1])


def fill_polygon(
    x: np.ndarray,
    envelope: np.ndarray,
    facets: np.ndarray,
    planes: Sequence[Plane],
    size: float,
    pins: Sequence[int] = (),
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices and the triangles within an envelope whose segments run anticlockwise.

    `pins` are further vertices that the triangles must have, though no facet does.
    """
    outline, is_on_plane = envelope[:, 0], np.zeros(len(facets), bool)
    if planes:  # close the outline along them, through the bodies' vertices and their corner
        if len(planes) == 2:
            x = np.r_[x, [np.linalg.solve([p.normal for p in planes], [p.at for p in planes])]]
            if np.linalg.norm(x[:-1] - x[-1], axis=1).min() < PLANE_TOLERANCE * np.ptp(x):
                x = x[:-1]
        on_planes = np.any([lie_in(plane, x, np.arange(len(x))[:, None]) for plane in planes], 0)
        outline = np.union1d(envelope, np.flatnonzero(on_planes))
        angles = np.angle((x[outline] - x[outline].mean(0)) @ [1, 1j])
        outline = outline[np.argsort(angles)]
        is_on_plane = np.any([lie_in(plane, x, facets) for plane in planes], axis=0)

    # gmsh grades the cells between the sizes at the vertices. It may divide only the planes' lines.
    given = np.r_[envelope, facets]
    lengths, sizes = np.linalg.norm(x[given[:, 0]] - x[given[:, 1]], axis=1), np.full(len(x), size)
    np.minimum.at(sizes, given, lengths[:, None])
    gmsh, used = _start(), np.unique([*outline, *facets.ravel(), *pins])
    geo, loop = gmsh.model.geo, np.array(list(pairwise([*outline, outline[0]])))
    for vertex in used.tolist():
        geo.addPoint(*x[vertex] / size, 0, sizes[vertex] / size, vertex + 1)
    segments = np.r_[loop, facets[~is_on_plane]]
    lines = [geo.addLine(*ends) for ends in (segments + 1).tolist()]
    for line in np.compress(find_rows(segments, given) >= 0, lines).tolist():
        geo.mesh.setTransfiniteCurve(line, 2)
    surface = geo.addPlaneSurface([geo.addCurveLoop(lines[: len(loop)])])
    geo.synchronize()
    gmsh.model.mesh.embed(1, lines[len(loop) :], 2, surface)
    gmsh.model.mesh.embed(0, [pin + 1 for pin in pins], 2, surface)
    _generate(gmsh, 2)
    tags = [gmsh.model.mesh.getNodes(0, vertex + 1)[0][0] for vertex in used.tolist()]
    return _collect(gmsh, _TRIANGLE, x, used, np.array(tags), size)


def fill_polyhedron(
    x: np.ndarray, envelope: np.ndarray, facets: np.ndarray, planes: Sequence[Plane], size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices and the tetrahedra within an envelope, which may end on one plane."""
    for plane in planes:
        is_flush = lie_in(plane, x, facets)
        x, floor = _mesh_ground(x, envelope, facets, plane, size)
        envelope, facets = np.r_[envelope, floor, facets[is_flush]], facets[~is_flush]
    gmsh, used = _start(), np.union1d(envelope, facets)
    model = gmsh.model
    outer, inner = model.addDiscreteEntity(2), model.addDiscreteEntity(2)
    model.mesh.addNodes(2, outer, used + 1, x[used].ravel() / size)
    model.mesh.addElementsByType(outer, _TRIANGLE, [], envelope.ravel() + 1)
    volume = model.geo.addVolume([model.geo.addSurfaceLoop([outer])])
    model.geo.synchronize()
    if len(facets):
        model.mesh.addElementsByType(inner, _TRIANGLE, [], facets.ravel() + 1)
        model.mesh.embed(2, [inner], 3, volume)
    _generate(gmsh, 3)
    return _collect(gmsh, _TETRAHEDRON, x, used, used + 1, size)


def _mesh_ground(
    x: np.ndarray, envelope: np.ndarray, facets: np.ndarray, plane: Plane, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices, and triangles on the plane wherever the body has no facets in it."""
    origin, axes = plane.coordinate_system()
    flat_x, is_flush = (x - origin) @ axes.T, lie_in(plane, x, facets)
    rim = np.unique(envelope)[lie_in(plane, x, np.unique(envelope)[:, None])]
    # The footprints are the edges on the plane, but for those between two facets that lie in it.
    edges, flush_edges = np.sort(facets_of(facets[~is_flush])), np.sort(facets_of(facets[is_flush]))
    flush_edges, counts = np.unique(flush_edges, axis=0, return_counts=True)
    footprints = np.unique(np.r_[edges[lie_in(plane, x, edges)], flush_edges[counts == 1]], axis=0)
    # A round body that rests on the ground touches it at one vertex.
    touching = np.setdiff1d(facets, np.r_[footprints.ravel(), facets[is_flush].ravel()])
    pins = touching[lie_in(plane, x, touching[:, None])].tolist()
    outline = np.c_[rim, np.roll(rim, -1)]
    flat_x, triangles = fill_polygon(flat_x, outline, footprints, (), size, pins)

    # Drop each compartment in which a point is covered by a facet of the body.
    label, covers = compartments(triangles, footprints), flat_x[facets[is_flush]]
    centres = flat_x[triangles[np.unique(label, return_index=True)[1]]].mean(1)
    corners = (covers - centres[:, None, None]) @ [1, 1j]
    sides = np.sign((corners.conj() * np.roll(corners, 1, axis=2)).imag)
    is_covered = ((sides >= 0).all(2) | (sides <= 0).all(2)).any(1)
    return np.r_[x, origin + flat_x[len(x) :] @ axes], triangles[~is_covered[label]]


def _start() -> Any:
    """Return gmsh with an empty model, for coordinates that are divided by the cell size."""
    return start_gmsh({"Mesh.MeshSizeMax": 1, "Mesh.Renumber": 0, "Geometry.AutoCoherence": 0})


def _generate(gmsh: Any, dim: int) -> None:
    """Mesh gmsh's model, or raise a `ReaderError`."""
    log_errors(gmsh)
    gmsh.model.mesh.generate(dim)
    raise_logged_error(gmsh)


def _collect(
    gmsh: Any, kind: int, x: np.ndarray, used: np.ndarray, used_tags: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices and gmsh's cells. It knows the vertices `used` by the `used_tags`."""
    dim, cells = x.shape[1], gmsh.model.mesh.getElementsByType(kind)[1].astype(np.int64)
    if not len(cells):
        raise ReaderError("gmsh made no cells around it")
    tags, all_x, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    is_new = ~np.isin(tags, used_tags)
    numbers = np.r_[used, len(x) + np.arange(is_new.sum())]
    index_of = IdLookup(np.r_[used_tags.astype(np.int64), tags[is_new].astype(np.int64)], "nodes")
    new_x = size * all_x.reshape(-1, 3)[is_new, :dim]
    return np.r_[x, new_x], numbers[index_of(cells)].reshape(-1, dim + 1)
