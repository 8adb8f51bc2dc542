"""Mesh a surface of triangles afresh, with curved facets of a given size and tolerance.

1. The file's triangles are coarsened or divided until their edges have about the right length.
2. They are curved to fit the true surface. Where they miss it, the size is lowered and step 1 is
   repeated, a few times.
3. Facets that still miss it, turn too far, fold or intersect are bisected until none is left.

If that fails, or takes more facets than the file has, every bend of the file is kept as a crease,
and only its flat pieces are meshed afresh. The last resort is to bisect the file's own triangles.
"""

import numpy as np

from hdg_fenicsx.indexing import as_mask
from hdg_fenicsx.meshing.bodies.shape import BodySurface, Plane, SurfaceRequest
from hdg_fenicsx.meshing.surfaces.curved_facets import (
    CurvedFacets,
    fit_curves,
    measures,
    straight_nodes,
    triangles_on,
)
from hdg_fenicsx.meshing.surfaces.intersections import intersecting_pairs
from hdg_fenicsx.meshing.surfaces.topology import (
    Facets,
    Ridges,
    area_vectors,
    dot,
    max_by,
    min_by,
    norm,
    split_edges,
    unit,
)
from hdg_fenicsx.meshing.surfaces.triangulation import LONG, SHORT, Triangulation
from hdg_fenicsx.meshing.surfaces.true_surface import TrueSurface, is_in_plane, move_into_plane

# A facet is bisected if it turns by more than this, or if its Jacobian falls below this fraction of
# the straight facet's. Cells on it would be likely to fold.
MAX_TURN, MIN_STRETCH = np.radians(50), 0.4
# The rest are rules of thumb. One facet's error may be this many times the tolerance of the whole.
_LOCAL_ERROR = 4
_FEW_EDGES = 0.04  # as a fraction of all
_RESIZINGS, _BISECTIONS, _MAX_PASSES = 4, 14, 100


def facet_sizes(facets: Facets, request: SurfaceRequest) -> np.ndarray:
    """Return the size for each facet, which is the smaller of those of the solids beside it."""
    sizes = np.minimum(request.sizes, norm(np.ptp(facets.x, axis=0)))
    return np.minimum(
        sizes[facets.inside], sizes[np.where(facets.outside < 0, facets.inside, facets.outside)]
    )


def feature_size(facets: Facets, sizes: np.ndarray) -> float:
    """Return the size against which a flat piece counts as large, also on a small body."""
    return min(sizes.min(), norm(np.ptp(facets.x, axis=0)) / 5)


def too_far(errors: np.ndarray, areas: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
    """Return a mask of the worst facets, enough to meet the tolerance, and the rms error of all."""
    shares = areas * errors**2 / areas.sum()
    marked = errors > _LOCAL_ERROR * tolerance
    if (excess := shares.sum() - tolerance**2) > 0:
        order = np.argsort(-errors, kind="stable")
        # Refining removes only a part of a facet's error, so mark for more than the excess.
        marked[order[: np.searchsorted(np.cumsum(shares[order]), 2 * excess) + 1]] = True
        marked &= errors > 0.7 * tolerance
    return marked, float(np.sqrt(shares.sum()))


def settle_on_planes(
    curved: CurvedFacets, straight_x: np.ndarray, planes: tuple[Plane, ...]
) -> np.ndarray:
    """Put nodes that belong in a plane exactly there. Return which facets reach behind one."""
    is_behind = np.zeros(len(curved.nodes), bool)
    straight = np.zeros_like(curved.x)
    straight[curved.nodes] = straight_nodes(
        straight_x[curved.nodes[:, : curved.dim + 1]], curved.order
    )
    for plane in planes:
        is_in = is_in_plane(straight, plane)
        curved.x[is_in] = move_into_plane(curved.x[is_in], plane)
        is_behind |= (~is_in & (plane.height(curved.x) <= 0))[curved.nodes].any(1)
    return is_behind


def intersecting(curved: CurvedFacets) -> np.ndarray:
    """Return a mask of the facets that intersect others, either as they are or when straight."""
    found = intersecting_pairs(curved.x, curved.nodes[:, : curved.dim + 1]).ravel()
    if curved.order > 1 and not len(found):
        pieces = curved.subdivided()
        found = intersecting_pairs(curved.x, np.concatenate(pieces)).ravel() // pieces.shape[1]
    return as_mask(found, len(curved.nodes))


def body_surface(
    facets: Facets, parents: np.ndarray, curved: CurvedFacets, deviation: float
) -> BodySurface:
    """Return the result, in which each facet has the face and solids of its parent in `facets`."""
    vertices = curved.nodes[:, : curved.dim + 1]
    new = facets.inherited(curved.x[: vertices.max() + 1], vertices, parents)
    return BodySurface(**new._asdict(), nodes=curved.x[curved.nodes], deviation=deviation)


def remesh(facets: Facets, request: SurfaceRequest) -> BodySurface:
    """Return a mesh of these triangles, which the request's planes have cut already."""
    sizes = facet_sizes(facets, request)
    ideal_count = (measures(facets.x[facets.vertices]) / (np.sqrt(3) / 4 * sizes**2)).sum()
    limit = 1.5 * len(sizes) + 3 * ideal_count
    for crease_tolerance in request.tolerance, 0.0:
        true = TrueSurface(facets, request.planes, crease_tolerance, feature_size(facets, sizes))
        if surface := _fitted_mesh(true, sizes, request, limit):
            return surface
    return _bisect_file(facets, sizes, request)


def _fitted_mesh(
    true: TrueSurface, sizes: np.ndarray, request: SurfaceRequest, limit: float
) -> BodySurface | None:
    """Return a valid mesh within the tolerance, or None if none is found within `limit` facets."""
    mesh = Triangulation(true, sizes, request.tolerance)
    _equalise(mesh)
    resizings = bisections = 0
    while bisections < _BISECTIONS:
        curved, curves = _curve(mesh, true, request)
        is_bad = settle_on_planes(curved, mesh.x, request.planes)
        errors, beneath = curved.errors(true.onto_patch, mesh.patch)
        is_far, deviation = too_far(errors, measures(curved.corners), request.tolerance)
        if is_far.any() and len(errors) > limit:
            break
        edges, lengths = mesh.edges, mesh.lengths()
        turning = max_by(edges.of_facet.ravel(), curved.turning().ravel(), len(edges))
        if curves:
            np.maximum.at(turning, edges.find(*mesh.segments.T), curves.turning())
        if resizings < _RESIZINGS and not bisections:
            factors = np.ones(len(errors))
            factors[is_far] = (0.8 * request.tolerance / errors[is_far]) ** (
                1 / (request.order + 1)
            )
            if _resize(mesh, np.where(is_far, np.minimum(factors, 0.9), 1), turning):
                resizings += 1
                continue
        # In the later rounds, a valid mesh will do.
        marked = (turning > MAX_TURN + 0.15 * min(bisections, 1)) & (bisections < _BISECTIONS // 2)
        is_bad |= is_far | (curved.least_stretch() < MIN_STRETCH)
        is_bad |= dot(true.normals[beneath].mean(1), unit(area_vectors(curved.corners))) < 0.2
        if not is_bad.any() and not marked.any():
            is_bad = intersecting(curved)
            if not is_bad.any():
                return body_surface(true.facets, true.first_facet[mesh.patch], curved, deviation)
        if len(errors) > 2 * limit:
            break
        sides = edges.of_facet[is_bad & ~marked[edges.of_facet].any(1)]
        marked[sides[np.arange(len(sides)), lengths[sides].argmax(1)]] = True
        mesh.split(marked)
        bisections += 1
        mesh.flip()
        if bisections <= 2:
            mesh.smooth()
        mesh.flip()
    return None


def _equalise(mesh: Triangulation) -> None:
    """Bring the edges to about their sizes, and the triangles near to equilateral."""
    calm_passes = 0
    for _ in range(_MAX_PASSES):
        before = len(mesh.x)
        mesh.grade_from_bends()
        mesh.split(is_long := mesh.relative_lengths() > LONG)
        removed = mesh.collapse(mesh.relative_lengths(), SHORT)
        mesh.flip()
        if removed < 0.12 * before:  # till then, most vertices are about to go anyway
            mesh.smooth()
        calm_passes += max(is_long.sum(), removed) <= 0.03 * before + 1
        if calm_passes >= 3 and mesh.relative_lengths().max() < 1.15 * LONG:
            break
    for _ in range(2):
        mesh.flip()
        mesh.smooth()


def _resize(mesh: Triangulation, factors: np.ndarray, turning: np.ndarray) -> bool:
    """Mesh again with smaller sizes, and return True, unless a few bisections will do instead.

    Args:
        mesh: The mesh.
        factors: By how much each facet should shrink in order to meet the tolerance, or 1.
        turning: The angle by which each edge turns.
    """
    lengths, sides = mesh.lengths(), mesh.edges.of_facet
    # Long facets along a narrow fillet are left to bisection. Equilateral ones would be too many.
    turns = (turning > MAX_TURN) & (
        lengths > 0.5 * max_by(sides.ravel(), np.repeat(lengths[sides].max(1), 3), len(lengths))
    )
    if (factors == 1).all() and turns.mean() < _FEW_EDGES:
        return False
    marked = np.flatnonzero(factors < 1)
    present = np.minimum(lengths[sides[marked]].mean(1), mesh.size[mesh.vertices[marked]].mean(1))
    for_errors = np.repeat(present * np.maximum(factors[marked], 0.35), 3)
    for_turning = np.repeat(lengths[turns] * np.maximum(0.8 * MAX_TURN / turning[turns], 0.5), 2)
    vertices = np.r_[mesh.vertices[marked].ravel(), mesh.edges.ends[turns].ravel()]
    mesh.limit_sizes(vertices, np.r_[for_errors, for_turning])
    _equalise(mesh)
    return True


def _curve(
    mesh: Triangulation, true: TrueSurface, request: SurfaceRequest
) -> tuple[CurvedFacets, CurvedFacets | None]:
    """Return the mesh's triangles fitted to the true surface, and its segments if it has any."""
    order, tolerance, curves = request.order, request.tolerance, None
    if true.onto_curve:
        curves = fit_curves(
            mesh.x, mesh.segments, mesh.curve, mesh.is_corner, true.onto_curve, order, tolerance
        )
    curved, on_curves = triangles_on(mesh.x, mesh.vertices, mesh.edges, order, curves)
    is_fixed = as_mask(np.r_[on_curves.ravel(), np.flatnonzero(mesh.is_corner)], len(curved.x))
    curved.fit(true.onto_patch, mesh.patch, is_fixed)
    curved.straighten(tolerance)
    return curved, curves


def _bisect_file(facets: Facets, sizes: np.ndarray, request: SurfaceRequest) -> BodySurface:
    """Return the file's own triangles, with their long edges halved until none is left."""
    x, vertices, parents = facets.x, facets.vertices, np.arange(len(sizes))
    while True:
        edges = Ridges(vertices)
        size = min_by(edges.of_facet.ravel(), np.repeat(sizes[parents], 3), len(edges))
        is_long = norm(x[edges.ends[:, 0]] - x[edges.ends[:, 1]]) > LONG * size
        if not is_long.any():
            break
        new = np.where(is_long, len(x) + np.cumsum(is_long) - 1, -1)
        x = np.r_[x, x[edges.ends[is_long]].mean(1)]
        vertices, halved = split_edges(x, vertices, new[edges.of_facet])
        parents = parents[halved]
    straight, _ = triangles_on(x, vertices, edges, request.order, None)
    settle_on_planes(straight, x, request.planes)
    return body_surface(facets, parents, straight, 0.0)
