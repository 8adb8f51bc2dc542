"""Join a file's facets into closed, consistently oriented shells, or say where that fails.

Vertices in the same place are merged, and facets that are repeated or have no area are dropped.
If that leaves open edges, vertices on them that differ only by rounding are merged too, and a
vertex that lies on another triangle's open edge (a T-junction) splits that triangle. Nothing is
moved by more than rounding, and no hole is filled, since that would change the shape.
"""

import numpy as np

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.meshing.mesh_arrays import fingerprints
from hdg_fenicsx.meshing.raw_mesh import format_position
from hdg_fenicsx.meshing.surfaces.topology import (
    ROUNDING,
    Ridges,
    components,
    dot,
    drop_unused,
    first_of_each,
    heights,
    norm,
    split_edges,
)

# Gaps to close in turn, as fractions of the largest coordinate. The first is the rounding of single
# precision, and the last that of text with six digits.
_GAPS = 4 * ROUNDING, 2e-5
_MAX_GAP = 1e-3  # of the extent, for a body that lies far from the origin
_MAX_T_JUNCTION_PASSES = 30  # each halves the number of vertices on an edge
_MAX_OPEN_EDGES = 500_000  # beyond which the surface is not searched for T-junctions


def _labels_of_hashes(hashes: np.ndarray) -> np.ndarray:
    """Return a label for each distinct value, numbered in the order of first appearance."""
    label = np.unique(hashes, return_inverse=True)[1]
    return np.argsort(np.argsort(first_of_each(label)))[label]


def merge_equal(x: np.ndarray, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mesh with one vertex in place of all that have the same coordinates."""
    x, vertices = drop_unused(x, vertices)
    hashes = np.zeros(len(x), np.uint64)
    for column in x.T:  # sorting one integer is several times quicker than sorting rows
        hashes ^= (column + 0.0).view(np.uint64)  # adding zero turns -0.0 into 0.0
        for multiplier in 0xBF58476D1CE4E5B9, 0x94D049BB133111EB:  # the mixing of SplitMix64
            hashes = (hashes ^ hashes >> np.uint64(31)) * np.uint64(multiplier)
    label = _labels_of_hashes(hashes)
    return x[first_of_each(label)], label[vertices]


def merge_near(x: np.ndarray, vertices: np.ndarray, among: np.ndarray, gap: float) -> np.ndarray:
    """Return `vertices` with one index for those in `among` that lie within `gap` of each other."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    pairs = among[KDTree(x[among]).query_pairs(gap, output_type="ndarray")]
    label = components(len(x), *pairs.T)
    return first_of_each(label)[label][vertices]


def join_facets(
    x: np.ndarray, vertices: np.ndarray, groups: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """Return the vertices and facets of the joined surface, and the new members of the groups."""
    x, vertices = merge_equal(x, vertices)
    scale, extent = abs(x).max(), np.ptp(x, axis=0).max()
    vertices, groups = _drop_needless(x, vertices, groups, min(ROUNDING * scale, 1e-6 * extent))
    for fraction in _GAPS:
        gap, ridges = min(fraction * scale, _MAX_GAP * extent), Ridges(vertices)
        if not (is_open := ridges.count == 1).any():
            break
        vertices = merge_near(x, vertices, np.unique(ridges.ends[is_open]), gap)
        vertices, groups = _drop_needless(x, vertices, groups, 0.0)
        if x.shape[1] == 3:
            vertices, parents = _mend_t_junctions(x, vertices, gap)
            groups = [np.flatnonzero(np.isin(parents, members)) for members in groups]
            vertices, groups = _drop_needless(x, vertices, groups, 0.0)
    return *drop_unused(x, vertices), groups


def _drop_needless(
    x: np.ndarray, vertices: np.ndarray, groups: list[np.ndarray], least_height: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Drop facets with no area, and all but the first copy of each, which gets all their groups."""
    is_proper = (vertices != np.roll(vertices, 1, axis=1)).all(1)
    if x.shape[1] == 3:
        is_proper &= heights(x[vertices]) > least_height
    if not is_proper.any():
        raise InputError(
            "All its facets are degenerate: they have no area. Save it with more digits."
        )
    number = np.full(len(vertices), -1)
    vertices = vertices[is_proper]
    number[is_proper] = label = _labels_of_hashes(fingerprints(vertices).sum(1))
    return vertices[first_of_each(label)], [np.unique(number[m[is_proper[m]]]) for m in groups]


def _mend_t_junctions(
    x: np.ndarray, vertices: np.ndarray, gap: float
) -> tuple[np.ndarray, np.ndarray]:
    """Split open edges at the vertices that lie on them. Return the triangles and parents."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    parents = np.arange(len(vertices))
    for _ in range(_MAX_T_JUNCTION_PASSES):
        edges = Ridges(vertices)
        if not 0 < len(open_edges := np.flatnonzero(edges.count == 1)) <= _MAX_OPEN_EDGES:
            break
        ends, loose = x[edges.ends[open_edges]], np.unique(edges.ends[open_edges])
        along = ends[:, 1] - ends[:, 0]
        near = KDTree(x[loose]).query_ball_point(ends.mean(1), 0.5001 * norm(along))
        edge, vertex = (
            np.repeat(np.arange(len(near)), list(map(len, near))),
            loose[np.concatenate(near).astype(int)],
        )
        offset = x[vertex] - ends[edge, 0]
        fraction = dot(offset, along[edge]) / dot(along, along)[edge]
        is_on = (norm(offset - fraction[:, None] * along[edge]) <= gap) & (
            abs(fraction - 0.5) < 0.5
        )
        is_on &= (vertices[edges.facets[open_edges[edge], 0]] != vertex[:, None]).all(1)
        if not is_on.any():
            break
        central_first = np.flatnonzero(is_on)[np.argsort(abs(fraction[is_on] - 0.5), kind="stable")]
        chosen = central_first[np.unique(edge[central_first], return_index=True)[1]]
        new = np.full(len(edges), -1)
        new[open_edges[edge[chosen]]] = vertex[chosen]
        vertices, split = split_edges(x, vertices, new[edges.of_facet])
        parents = parents[split]
    return vertices, parents


def orient(x: np.ndarray, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the facets, turned so that neighbours agree, and the shell that each belongs to.

    Raise an InputError unless exactly two facets meet at every ridge.
    """
    ridges, count = Ridges(vertices), len(vertices)
    surface, ridge = ("surface", "edges") if x.shape[1] == 3 else ("outline", "points")

    def place(is_bad: np.ndarray) -> str:
        return format_position(x[ridges.ends[is_bad][0]].mean(0))

    if (is_branched := ridges.count > 2).any():
        raise InputError(
            f"The {surface} is not manifold: more than two facets meet at {place(is_branched)}, "
            f"and at {is_branched.sum():,} {ridge} in all. Remove inner walls and loose flaps, and "
            "unite bodies that touch or move them apart."
        )
    if (is_open := ridges.count == 1).any():
        raise InputError(
            f"The {surface} is not closed: it has a hole or a gap at {place(is_open)}, and "
            f"{is_open.sum():,} open {ridge} in all. Close it, or give a sheet some thickness."
        )
    # Each facet is a node twice, as it is and turned over. A shell then makes two components.
    first, second = ridges.facets.T
    turn = count * ~ridges.are_alike()
    label = components(
        2 * count, np.r_[first, first + count], np.r_[second + turn, second + count - turn]
    )
    if (is_one_sided := label[:count] == label[count:]).any():
        raise InputError(
            f"The surface through {format_position(x[vertices[is_one_sided][0]].mean(0))} has no "
            "inside and outside, so it must intersect itself. Repair it."
        )
    turned = np.where((label[:count] > label[count:])[:, None], vertices[:, ::-1], vertices)
    return turned, np.unique(np.minimum(label[:count], label[count:]), return_inverse=True)[1]
