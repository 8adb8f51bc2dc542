"""Find facets that cross or touch one another, other than where they share vertices."""

import igl.predicates
import numpy as np

from hdg_fenicsx.meshing.surfaces.topology import dot, norm, sorted_in_space

# Neighbours are tested after shrinking by this fraction, which parts them where they only meet.
_SHRINKAGE = 1e-3


def intersecting_pairs(x: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Return the pairs of triangles in space, or of segments in the plane, that intersect."""
    if vertices.shape[1] == 2:
        return _crossing_segments(x, vertices)
    x, vertices, order = sorted_in_space(x, vertices)
    x, vertices = np.ascontiguousarray(x), np.ascontiguousarray(vertices)
    pairs = igl.predicates.find_self_intersections(x, vertices)[1].reshape(-1, 2)
    # libigl's test is exact only for triangles with no common vertex. Rounding misleads it about
    # neighbours that lie nearly in one plane.
    first, second = vertices[pairs.T]
    is_real = ~(first[:, :, None] == second[:, None]).any((1, 2))
    for i in np.flatnonzero(~is_real):
        corners = x[vertices[pairs[i]]]
        corners += _SHRINKAGE * (corners.mean(1, keepdims=True) - corners)
        is_real[i] = igl.predicates.find_self_intersections(
            corners.reshape(6, 3), np.arange(6).reshape(2, 3)
        )[0]
    return order[pairs[is_real]]


def meeting_point(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return a point where two facets with these corners meet, by alternating projections."""
    point, facet = first.mean(0, keepdims=True), np.arange(len(first))[None]
    for corners in (second, first) * 50:
        point = igl.point_mesh_squared_distance(point, corners, facet)[2]
    return point[0]


def _crossing_segments(x: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Return the pairs of segments with no common vertex that cross or touch."""
    from scipy.spatial import KDTree  # slow to import, and not needed in 3D

    ends = x[vertices]
    centres, along = ends.mean(1), ends[:, 1] - ends[:, 0]
    # If two segments meet, the centre of the shorter is within a length of that of the longer.
    near = KDTree(centres).query_ball_point(centres, 1.001 * norm(along))
    i, j = np.repeat(np.arange(len(near)), list(map(len, near))), np.concatenate(near)
    are_apart = ~(vertices[i][:, :, None] == vertices[j][:, None]).any((1, 2))
    i, j = i[are_apart], j[are_apart]
    across, meet = along[:, ::-1] * [1, -1], np.ones(len(i), bool)
    for a, b in (i, j), (j, i):
        offsets = ends[b] - ends[a, :1]
        meet &= np.sign(dot(offsets, across[a, None])).prod(1) <= 0
        reach = dot(offsets, along[a, None])  # which tells apart segments on one line
        meet &= (reach.max(1) >= 0) & (reach.min(1) <= dot(along[a], along[a]))
    return np.c_[i[meet], j[meet]]
