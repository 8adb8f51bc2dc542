"""Make the envelope: the convex surface around the bodies at which the meshed fluid ends.

It lies a fixed gap outside the bodies' convex hull, and the perfectly matched layer grows on it. A
plane such as the ground cuts it off at a right angle, since the hull includes the bodies' mirror
images. In 2D the envelope is a polygon. In 3D it is meshed in three steps:

1. Spread points evenly over it, by Lloyd's algorithm on a dense random sample.
2. Join them by their restricted Delaunay triangulation.
3. Add points wherever a triangle cuts too close to a corner of a body, and join them again.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, KDTree

from hdg_fenicsx.meshing.bodies.shape import Plane
from hdg_fenicsx.meshing.child_process import ReaderError

# All these numbers are rules of thumb.
_NUM_DIRECTIONS = 400  # in which the hull's corners are rounded off
_MAX_TURN = np.pi / 6  # of a polygon at one vertex
_SAMPLES_PER_POINT, _LLOYD_ITERATIONS = 30, 8
_MAX_DEPTH = 0.45  # the share of the gap that a triangle may cut off
_MAX_INSERTION_ROUNDS, _MAX_ATTEMPTS = 8, 5
# The edges along the ground are this share of the size. No other point is lower than this share of
# the gap. Together these keep triangles from crossing the ground.
_RIM_SIZE, _MIN_HEIGHT = 0.8, 0.9


def envelope_polygon(
    x: np.ndarray, planes: Sequence[Plane], size: float, gap: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices and the segments of the envelope around the points `x` in 2D.

    The vertices run anticlockwise. If there are planes, the polygon is open, and ends on them.
    """
    hull = _offset_hull(_with_images(x, planes, gap), gap)
    outline = hull.points[hull.vertices]
    heights = np.min([np.ones(len(outline)), *(plane.height(outline) for plane in planes)], axis=0)
    if planes:
        # Keep the arc that is in front of all planes, and lengthen its ends to meet them.
        start = np.flatnonzero((heights > 0) & (np.roll(heights, 1) <= 0))[0]
        outline, count = np.roll(outline, 1 - start, axis=0), int((heights > 0).sum())
        arc = outline[1 : count + 1]
        ends = [_crossing(a, b, planes) for a, b in (outline[1::-1], outline[count : count + 2])]
        outline = np.array([ends[0], *arc, ends[1]])
    else:
        outline = np.r_[outline, outline[:1]]

    # Divide the outline evenly by a measure that counts both its length and its turning.
    steps = np.diff(outline, axis=0) @ [1, 1j]
    turns = np.r_[0, abs(np.angle(steps[1:] * steps[:-1].conj())), 0]
    # A turn at a vertex is charged to the shorter of its two segments.
    is_after = np.r_[True, abs(steps[1:]) <= abs(steps[:-1]), False]
    turning = (turns * is_after)[:-1] + (turns * ~is_after)[1:]
    measure = np.r_[0, np.cumsum(np.hypot(abs(steps) / size, turning / _MAX_TURN))]
    count = int(np.ceil(measure[-1]))
    places = np.linspace(0, measure[-1], count + 1)[: count + bool(planes)]
    vertices = np.transpose([np.interp(places, measure, axis) for axis in outline.T])
    return vertices, np.c_[np.arange(count), np.arange(1, count + 1) % len(vertices)]


def _crossing(inside: np.ndarray, outside: np.ndarray, planes: Sequence[Plane]) -> np.ndarray:
    """Return the point at which the segment from `inside` to `outside` first meets a plane."""
    heights = [(plane.height(inside), plane.height(outside)) for plane in planes]
    return inside + min(a / (a - b) for a, b in heights if b <= 0) * (outside - inside)


def envelope_surface(
    x: np.ndarray, planes: Sequence[Plane], size: float, gap: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices and the triangles of the envelope around the points `x` in 3D.

    There may be one plane. The first vertices then form the rim on it, in their order around it.
    """
    hull = _offset_hull(_with_images(x, planes, gap), gap)
    rim, rim_normals = np.zeros((2, 0, 3))
    for plane in planes:
        origin, axes = plane.coordinate_system()
        flat_rim = envelope_polygon((x - origin) @ axes.T, (), _RIM_SIZE * size, gap)[0]
        tangents = np.roll(flat_rim, -1, axis=0) - np.roll(flat_rim, 1, axis=0)
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
        rim, rim_normals = origin + flat_rim @ axes, (tangents[:, ::-1] * [1, -1]) @ axes

    for seed in range(_MAX_ATTEMPTS):
        points, normals = _spread_points(hull, rim, planes, size, gap, seed)
        points, normals = np.r_[rim, points], np.r_[rim_normals, normals]
        for _ in range(_MAX_INSERTION_ROUNDS):
            triangles = _restricted_delaunay(points, normals, len(rim), planes, gap)
            if not _is_closed(triangles, len(points), len(rim)):
                break
            new_points, new_normals = _points_for_clearance(
                hull, points[triangles], normals[triangles], gap
            )
            if not len(new_points):
                return points, triangles
            for plane in planes:  # near which the envelope is upright
                lift = np.maximum(_MIN_HEIGHT * gap - plane.height(new_points), 0)
                new_points = new_points + np.outer(lift, plane.normal)
            # Neighbouring triangles often ask for nearly the same point.
            close_pairs = KDTree(new_points).query_pairs(gap, output_type="ndarray")
            is_kept = ~np.isin(np.arange(len(new_points)), close_pairs[:, 1])
            points = np.r_[points, new_points[is_kept]]
            normals = np.r_[normals, new_normals[is_kept]]
    raise ReaderError("no convex surface was found around it")


def _with_images(x: np.ndarray, planes: Sequence[Plane], gap: float) -> np.ndarray:
    """Return the points and their mirror images, with none closer to a plane than the gap."""
    for plane in planes:
        x = x + np.outer(np.maximum(gap - plane.height(x), 0), plane.normal)
        x = np.r_[x, plane.mirror(x)]
    return x


def _offset_hull(x: np.ndarray, gap: float) -> ConvexHull:
    """Return a polytope that lies `gap` outside the convex hull of the points."""
    # Joggling lets Qhull take points that all lie in one plane, and keeps it quick on flat faces.
    hull = ConvexHull(x, qhull_options="QJ")
    corners, directions = x[hull.vertices], _even_directions(x.shape[1])
    above_facets = x[hull.simplices] + gap * hull.equations[:, None, :-1]
    around_corners = corners[(directions @ corners.T).argmax(1)] + gap * directions
    points = np.r_[above_facets.reshape(-1, x.shape[1]), around_corners]
    return ConvexHull(points, qhull_options="QJ")


def _even_directions(dim: int) -> np.ndarray:
    """Return unit vectors that are spread evenly. In 3D they form a Fibonacci lattice."""
    share = (np.arange(_NUM_DIRECTIONS) + 0.5) / _NUM_DIRECTIONS
    if dim == 2:
        return np.c_[np.cos(2 * np.pi * share), np.sin(2 * np.pi * share)]
    z, turn = 1 - 2 * share, np.pi * (3 - 5**0.5) * np.arange(_NUM_DIRECTIONS)
    return np.c_[np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z]


def _spread_points(
    hull: ConvexHull, rim: np.ndarray, planes: Sequence[Plane], size: float, gap: float, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return points about `size` apart on the polytope and above the planes, with their normals."""
    random, triangles = np.random.default_rng(seed), hull.points[hull.simplices]
    areas = np.linalg.norm(np.cross(*(triangles[:, 1:] - triangles[:, :1]).swapaxes(0, 1)), axis=1)
    # A mesh of equilateral triangles has two of them for each vertex. `areas` are doubled already.
    count = int(np.ceil(areas.sum() / (3**0.5 * size**2))) * _SAMPLES_PER_POINT
    chosen = random.choice(len(areas), count, p=areas / areas.sum())
    samples = np.einsum("sv,svi->si", random.dirichlet(np.ones(3), count), triangles[chosen])
    normals = hull.equations[chosen, :-1]
    for plane in planes:
        is_high = plane.height(samples) > _MIN_HEIGHT * gap
        samples, normals = samples[is_high], normals[is_high]

    # Start from samples that keep a distance, since Lloyd's algorithm evens out only locally.
    tree, is_free, picked = KDTree(samples), np.ones(len(samples), bool), []
    for i in range(len(samples)):
        if is_free[i]:
            picked.append(i)
            is_free[tree.query_ball_point(samples[i], 0.74 * size)] = False
    points = samples[picked]
    for _ in range(_LLOYD_ITERATIONS):
        nearest = KDTree(np.r_[points, rim]).query(samples)[1]
        counts, *sums = (
            np.bincount(nearest, weights, len(points))[: len(points)]
            for weights in (None, *samples.T)
        )
        points = np.transpose(sums)[counts > 0] / counts[counts > 0, None]
    # The centroids lie a little inside, so lift each on to the plane of the sample nearest to it.
    nearest = tree.query(points)[1]
    depths = ((samples[nearest] - points) * normals[nearest]).sum(1, keepdims=True)
    return points + depths * normals[nearest], normals[nearest]


def _restricted_delaunay(
    points: np.ndarray, normals: np.ndarray, num_rim: int, planes: Sequence[Plane], gap: float
) -> np.ndarray:
    """Return triangles that join points on a convex surface, of which the first are on its rim.

    A helper point is put below each. The tetrahedra of the Delaunay triangulation that have a
    helper point then fill the inside, and the triangles are their outer faces.
    """
    count, helpers = len(points), points - 0.9 * gap * normals
    for plane in planes:
        points = np.r_[points, plane.mirror(points[num_rim:])]
        helpers = np.r_[helpers, plane.mirror(helpers[num_rim:])]
    delaunay = Delaunay(np.r_[points, helpers], qhull_options="QJ")
    is_inside = np.append((delaunay.simplices >= len(points)).any(1), False)  # -1 is no neighbour
    cell, opposite = np.nonzero(is_inside[:-1, None] & ~is_inside[delaunay.neighbors])
    triangles = delaunay.simplices[cell[:, None], (opposite[:, None] + [1, 2, 3]) % 4]
    return triangles[(triangles < count).all(1)]


def _is_closed(triangles: np.ndarray, num_points: int, num_rim: int) -> bool:
    """Return whether the triangles form a sphere through all points, or a disk within the rim."""
    ends = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
    rim = np.sort(np.c_[np.arange(num_rim), np.roll(np.arange(num_rim), 1)])
    counts = np.unique(np.r_[ends, rim] @ [num_points, 1], return_counts=True)[1]
    euler_number = num_points - len(counts) + len(triangles)
    return bool((counts == 2).all()) and euler_number == (1 if num_rim else 2)


def _points_for_clearance(
    hull: ConvexHull, triangles: np.ndarray, normals: np.ndarray, gap: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return a point of the polytope and its normal above each triangle that lies too deep in it.

    `triangles` has the coordinates of their vertices, and `normals` the polytope's normals there.
    """
    # A triangle can lie deep only if it is large and the surface turns within it.
    lengths, turns = (
        np.linalg.norm(vectors - np.roll(vectors, 1, axis=1), axis=2).max(1)
        for vectors in (triangles, normals)
    )
    weights = np.array([(i, j, 4 - i - j) for i in range(5) for j in range(5 - i)]) / 4
    found = [np.zeros((0, 6))]
    for probes in weights @ triangles[lengths * turns / 3 > _MAX_DEPTH * gap]:
        heights = probes @ hull.equations[:, :3].T + hull.equations[:, 3]
        deepest = heights.max(1).argmin()
        depth, normal = -heights[deepest].max(), hull.equations[heights[deepest].argmax(), :3]
        if depth > _MAX_DEPTH * gap:
            found.append(np.r_[probes[deepest] + depth * normal, normal][None])
    points, normals = np.split(np.concatenate(found), 2, axis=1)
    return points, normals
