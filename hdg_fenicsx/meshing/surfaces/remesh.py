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
from hdg_fenicsx.meshing.bodies.shape import BodySurface, SurfaceRequest
from hdg_fenicsx.meshing.surfaces.curved_facets import (
    MAX_TURN,
    CurvedFacets,
    fit_curves,
    measures,
    triangles_on,
)
from hdg_fenicsx.meshing.surfaces.intersections import intersecting_pairs
from hdg_fenicsx.meshing.surfaces.topology import (
    TINY,
    Facets,
    Ridges,
    area_vectors,
    dot,
    heights,
    min_by,
    norm,
    side_lengths,
    split_edges,
)
from hdg_fenicsx.meshing.surfaces.triangulation import LONG, SHORT, Triangulation
from hdg_fenicsx.meshing.surfaces.true_surface import TrueSurface

# These are rules of thumb. One facet's error may be this many times the tolerance of the whole.
_LOCAL_ERROR = 4
_FEW_FACETS = 0.05  # as a fraction of all
_THIN = 0.4  # the ratio of a thin triangle's height to its longest side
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
    while bisections < _BISECTIONS and len(mesh.vertices) < 2 * limit:
        curved = _curve(mesh, true, request)
        turning = curved.turning().max(1)
        is_restrained = curved.restrain(mesh.x, request.planes)
        is_bad, errors, deviation = _faults(curved, mesh, true, request)
        if not is_bad.any():
            is_bad = _untangle(curved, mesh, request)
            if is_bad is None:
                return body_surface(true.facets, true.first_facet[mesh.patch], curved, deviation)
            if not is_bad.any():
                is_bad, errors, deviation = _faults(curved, mesh, true, request)
            if not is_bad.any():
                return body_surface(true.facets, true.first_facet[mesh.patch], curved, deviation)
        elif len(errors) > limit:
            break
        # Thin facets, as along a fillet, are left to bisection. Equilateral ones would be too many.
        corners = mesh.x[mesh.vertices]
        shrinks = is_bad & (heights(corners) > _THIN * side_lengths(corners).max(1))
        if resizings < _RESIZINGS and shrinks.sum() > max(
            _FEW_FACETS * len(errors), is_bad.sum() / 2
        ):
            factors = (0.8 * request.tolerance / (errors + TINY)) ** (1 / (request.order + 1))
            factors = np.where(
                is_restrained, np.maximum(factors, 0.85 * MAX_TURN / (turning + TINY)), factors
            )
            present = np.minimum(side_lengths(corners).mean(1), mesh.size[mesh.vertices].mean(1))
            sizes = (present * np.clip(factors, 0.35, 0.9))[shrinks]
            mesh.limit_sizes(mesh.vertices[shrinks].ravel(), np.repeat(sizes, 3))
            _equalise(mesh)
            resizings += 1
        else:
            mesh.bisect(is_bad)
            bisections += 1
    return None


def _faults(
    curved: CurvedFacets, mesh: Triangulation, true: TrueSurface, request: SurfaceRequest
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return a mask of the facets that need refining, each facet's error, and that of all."""
    errors, beneath = curved.errors(true.onto_patch, mesh.patch)
    is_far, deviation = too_far(errors, measures(curved.corners), request.tolerance)
    # On a thin part, a facet may have found the far side.
    is_reversed = dot(true.normals[beneath].mean(1), area_vectors(curved.corners)) < 0
    return (
        is_far | (is_reversed & (heights(curved.corners) > _LOCAL_ERROR * request.tolerance)),
        errors,
        deviation,
    )


def _untangle(
    curved: CurvedFacets, mesh: Triangulation, request: SurfaceRequest
) -> np.ndarray | None:
    """Flatten facets that intersect. Return a mask of those that still do, or None if none did."""
    if not (is_tangled := intersecting(curved)).any():
        return None
    for factor in 0.5, 0.0, 0.0:
        curved.flatten(mesh.x, np.where(is_tangled, factor, 1))
        curved.restrain(mesh.x, request.planes)
        if not (is_tangled := intersecting(curved)).any():
            break
    return is_tangled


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


def _curve(mesh: Triangulation, true: TrueSurface, request: SurfaceRequest) -> CurvedFacets:
    """Return the mesh's triangles fitted to the true surface."""
    order, tolerance, curves = request.order, request.tolerance, None
    if true.onto_curve:
        curves = fit_curves(
            mesh.x, mesh.segments, mesh.curve, mesh.is_corner, true.onto_curve, order, tolerance
        )
    curved, on_curves = triangles_on(mesh.x, mesh.vertices, mesh.edges, order, curves)
    is_fixed = as_mask(np.r_[on_curves.ravel(), np.flatnonzero(mesh.is_corner)], len(curved.x))
    curved.fit(true.onto_patch, mesh.patch, is_fixed)
    curved.straighten(tolerance)
    return curved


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
    straight.restrain(x, request.planes)
    return body_surface(facets, parents, straight, 0.0)
