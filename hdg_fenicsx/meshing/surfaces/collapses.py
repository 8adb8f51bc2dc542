"""Coarsen a triangulation by collapsing its short edges.

A collapse removes one end of an edge, and joins that vertex's other neighbours to the other end. So
the remaining vertices stay on the true surface. A corner is never removed, and a vertex on a curve
goes only along that curve.
"""

import numpy as np

from hdg_fenicsx.indexing import as_mask, concatenated_ranges
from hdg_fenicsx.meshing.surfaces.topology import dot, edge_keys, min_by, norm, sum_by, unit
from hdg_fenicsx.meshing.surfaces.triangulation import (
    COS_MAX_TURN,
    FAIR_QUALITY,
    LONG,
    SHORT,
    Triangulation,
    shapes,
)

# If more collapses than this are wanted, only an independent set of them is examined.
_MANY_COLLAPSES = 1500


def collapse_short_edges(mesh: Triangulation, shortest: float = SHORT) -> int:
    """Remove vertices by merging each into a neighbour that is too near. Return how many."""
    relative_lengths = mesh.relative_lengths()
    short = np.flatnonzero(relative_lengths < shortest)
    a, b = mesh.edges.ends.take(short, 0).T
    edge, gone, kept = np.tile(short, 2), np.r_[a, b], np.r_[b, a]
    on_curve = as_mask(mesh.segments, len(mesh.x))
    may_go = ~mesh.is_corner[gone] & (~on_curve[gone] | (mesh.edge_curve[edge] >= 0))
    chosen = np.flatnonzero(may_go)
    cost = relative_lengths[edge] * mesh.random.uniform(1, 1.5, len(edge))
    if is_thinned := len(chosen) > _MANY_COLLAPSES:
        chosen = chosen[_independent(mesh, gone[chosen], cost[chosen])]
    if len(chosen):
        chosen = chosen[_may_collapse(mesh, gone[chosen], kept[chosen], edge[chosen])]
    if len(chosen) and not is_thinned:
        chosen = chosen[_independent(mesh, gone[chosen], cost[chosen])]
    if not len(chosen):
        return 0
    gone, kept = gone[chosen], kept[chosen]

    # Two collapses that are each sound may still make the same new edge.
    owner, _, neighbour, _ = _fans(mesh, gone)
    keys = edge_keys(kept[owner], neighbour)
    order = np.argsort(keys, kind="stable")
    again = order[1:][np.diff(keys[order]) == 0]
    a, b = kept[owner[again]], neighbour[again]
    is_sound = ~as_mask(owner[again[(mesh.edges.find(a, b) < 0) & (a != b)]], len(gone))
    mesh.merge(gone[is_sound], kept[is_sound])
    return int(is_sound.sum())


def _independent(mesh: Triangulation, vertices: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """Return the indices of cheap entries whose vertices are distinct and not neighbours."""
    least = min_by(vertices, cost, len(mesh.x))
    is_open, is_chosen = np.isfinite(least), np.zeros(len(mesh.x), bool)
    a, b = mesh.edges.ends.T
    for _ in range(3):  # Luby's algorithm, which has found most by then
        both = is_open[a] & is_open[b]
        a, b = a[both], b[both]
        wins = is_open & ~as_mask(np.where(least[a] < least[b], b, a), len(mesh.x))
        is_chosen |= wins
        is_open &= ~wins
        is_open[a[wins[b]]] = is_open[b[wins[a]]] = False
    best = np.flatnonzero(is_chosen[vertices] & (cost == least[vertices]))
    return best[np.unique(vertices[best], return_index=True)[1]]


def _fans(mesh: Triangulation, centres: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return (index in `centres`, triangle, next vertex, last vertex) around these vertices."""
    flat = mesh.vertices.ravel()
    corners = np.flatnonzero(as_mask(centres, len(mesh.x))[flat])
    corners = corners[np.argsort(flat[corners], kind="stable")]
    counts = np.bincount(flat[corners], minlength=len(mesh.x))
    starts = np.cumsum(counts) - counts
    triangle, k = np.divmod(corners[concatenated_ranges(starts[centres], counts[centres])], 3)
    owner = np.repeat(np.arange(len(centres)), counts[centres])
    return owner, triangle, mesh.vertices[triangle, k - 2], mesh.vertices[triangle, k - 1]


def _may_collapse(
    mesh: Triangulation, gone: np.ndarray, kept: np.ndarray, edge: np.ndarray
) -> np.ndarray:
    """Return whether each collapse alone would keep the topology, the shape and the quality."""
    x, count = mesh.x, len(gone)
    owner, triangle, c, d = _fans(mesh, gone)
    a, b = gone[owner], kept[owner]
    old, old_quality = shapes(x.take(np.c_[a, c, d], 0))
    mean_normal = unit(sum_by(owner, old, count))
    least_quality = np.minimum(0.9 * min_by(owner, old_quality, count), FAIR_QUALITY)

    # The link condition: the two ends may share only the neighbours across their own triangles.
    neighbours = np.sort(np.r_[owner << 32 | c, owner << 32 | d])
    neighbours = neighbours[np.diff(neighbours, prepend=-1) > 0]  # quicker than np.unique
    whose, neighbour = neighbours >> 32, neighbours & 0xFFFFFFFF
    is_shared = mesh.edges.find(kept[whose], neighbour) >= 0
    is_sound = np.bincount(whose, is_shared, count) == mesh.edges.count[edge]
    is_sound &= np.bincount(whose, minlength=count) > 2
    is_sound &= ~mesh.is_tip(owner, old, count) | (mesh.edge_curve[edge] >= 0)
    length = norm(x.take(neighbour, 0) - x.take(kept[whose], 0))
    is_bad = 2 * length > LONG * (mesh.size[neighbour] + mesh.size[kept[whose]])
    is_bad &= (norm(x[gone] - x[kept]) > SHORT / 2 * mesh.size[gone])[
        whose
    ]  # a very short edge is worse
    is_bad &= length > 1.01 * norm(x.take(neighbour, 0) - x.take(gone[whose], 0))
    if (
        len(mesh.segments) and (mesh.edge_curve[edge] >= 0).any()
    ):  # the other segment at a vertex on a curve must not turn or merge
        on = np.flatnonzero(mesh.edge_curve[edge[whose]] >= 0)
        on = on[mesh.edge_curve[mesh.edges.find(gone[whose[on]], neighbour[on])] >= 0]
        on = on[neighbour[on] != kept[whose[on]]]
        start, middle, end = x[neighbour[on]], x[gone[whose[on]]], x[kept[whose[on]]]
        chord = unit(end - start)
        cosine = np.minimum(dot(unit(middle - start), chord), dot(unit(end - middle), chord))
        is_bad[on] |= is_shared[on] | (cosine < COS_MAX_TURN)
    is_sound[whose[is_bad]] = False

    remains = (c != b) & (d != b)
    owner, triangle, a, b, c, d, old = (v[remains] for v in (owner, triangle, a, b, c, d, old))
    new, quality = shapes(x.take(np.c_[b, c, d], 0))
    new = unit(new)
    is_slight = abs(dot(x[a] - x[b], new)) < 2 * mesh.tolerance
    keeps_shape = dot(new, unit(old)) > COS_MAX_TURN
    keeps_shape |= is_slight & (dot(new, mean_normal[owner]) > 0.75)
    is_bad = ~keeps_shape | (quality < least_quality[owner])
    # Collapsing a tetrahedron would leave two triangles back to back.
    valence = np.bincount(mesh.vertices.ravel())
    is_bad |= (valence[a] == 3) & (valence[b] == 3) & (mesh.edge_curve[edge[owner]] < 0)
    is_sound[owner[is_bad]] = False
    rows = np.flatnonzero(is_sound[owner])
    strays = mesh.strays(
        x.take(np.c_[b, c, d][rows], 0), mesh.patch[triangle[rows]], unit(old[rows])
    )
    is_sound[owner[rows[strays]]] = False
    return is_sound
