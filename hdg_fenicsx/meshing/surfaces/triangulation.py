"""A triangle mesh on a true surface, and the four local operations that improve it.

They are those of Botsch and Kobbelt, "A remeshing approach to multiresolution modeling", 2004:
split long edges, collapse short ones, flip edges, and move vertices along the surface. Each call
here works on many places at once, which are chosen so that they do not affect one another.
`collapses.py` chooses the edges to collapse.
"""

from collections.abc import Callable

import numpy as np

from hdg_fenicsx.indexing import as_mask
from hdg_fenicsx.meshing.surfaces.topology import (
    TINY,
    Ridges,
    area_vectors,
    dot,
    edge_keys,
    max_by,
    min_by,
    norm,
    split_edges,
    sum_by,
    unit,
)
from hdg_fenicsx.meshing.surfaces.true_surface import TrueSurface

# Edges are kept between these multiples of the size. Halving a long one must not make short ones.
SHORT, LONG = 0.72, 1.45
# No operation turns a triangle or a segment by more than half of this, unless the change of shape
# is within the tolerance. That stops the coarsening of a circle at about eight segments.
_MAX_BEND = np.radians(45)
COS_MAX_TURN = np.cos(_MAX_BEND / 2)
# The rest are rules of thumb. An operation may lower a triangle's quality only down to this.
FAIR_QUALITY = 0.4
# The size grows by at most this much for each unit of distance.
_GRADING = 0.6


def shapes(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return triangles' area vectors, and their qualities: 1 if equilateral, and 0 if flattened."""
    vectors, sides = area_vectors(corners), corners - corners[:, [1, 2, 0]]
    return vectors, 4 * np.sqrt(3) * norm(vectors) / (np.einsum("nij,nij->n", sides, sides) + TINY)


def _undo_harm(
    x: np.ndarray, moved: np.ndarray, vertices: np.ndarray, is_harmed: Callable[..., np.ndarray]
) -> np.ndarray:
    """Return `moved`, with the vertices of harmed triangles put back at `x`.

    `is_harmed` is given the indices of some triangles, their area vectors and their qualities.
    """
    rows = np.arange(len(vertices))
    while len(rows):
        harmed = rows[is_harmed(rows, *shapes(moved[vertices[rows]]))]
        back = as_mask(vertices[harmed], len(x)) & (moved != x).any(1)
        moved[back] = x[back]
        rows = np.flatnonzero(back[vertices].any(1))
    return moved


class Triangulation:
    """A mesh of straight triangles whose vertices lie on a true surface. It starts as a copy.

    Args:
        true: The true surface.
        facet_sizes: The size that is wanted on each of its triangles.
        tolerance: Changes of shape that are within this distance do not matter.
        max_sag: The fraction of its width that a new triangle's middle may be from the surface.

    Attributes:
        x, vertices, patch, segments, curve, is_corner: As for the true surface.
        size: The length that the edges at each vertex should have.
        edges: The edges of the triangles.
        edge_curve: The curve that each edge lies on, or -1.
    """

    def __init__(
        self, true: TrueSurface, facet_sizes: np.ndarray, tolerance: float, max_sag: float
    ) -> None:
        self._true, self.tolerance, self._max_sag = true, tolerance, max_sag
        self.random = np.random.default_rng(0)  # breaks ties, in the same way in every run
        self.x, self.patch = true.facets.x.copy(), true.patch
        self.segments, self.curve, self.is_corner = true.segments, true.curve, true.is_corner
        self._set_triangles(true.facets.vertices)
        self.size = min_by(self.vertices.ravel(), np.repeat(facet_sizes, 3), len(self.x))

    def _set_triangles(self, vertices: np.ndarray) -> None:
        """Replace the triangles, and find their edges and which curve each lies on, or -1."""
        self.vertices, self.edges = vertices, Ridges(vertices)
        self.edge_curve = np.full(len(self.edges), -1)
        self.edge_curve[self.edges.find(*self.segments.T)] = self.curve

    def lengths(self) -> np.ndarray:
        """Return the length of each edge."""
        a, b = self.edges.ends.T
        return norm(self.x.take(a, 0) - self.x.take(b, 0))  # several times quicker than indexing

    def relative_lengths(self) -> np.ndarray:
        """Return the length of each edge, divided by the length that it should have."""
        a, b = self.edges.ends.T
        return 2 * self.lengths() / (self.size[a] + self.size[b])

    def limit_sizes(self, vertices: np.ndarray, sizes: np.ndarray) -> None:
        """Lower the sizes at these vertices to at most `sizes`, and let them grow only slowly."""
        np.minimum.at(self.size, vertices, sizes)
        growth, (a, b) = _GRADING * self.lengths(), self.edges.ends.T
        for _ in range(3):
            np.minimum.at(self.size, a, self.size[b] + growth)
            np.minimum.at(self.size, b, self.size[a] + growth)

    def grade_from_bends(self) -> None:
        """Ask for small triangles where a curve bends tightly, since thin ones would fold there."""
        ends, count = self.segments.ravel(), len(self.x)
        away = self.x[self.segments[:, ::-1].ravel()] - self.x[ends]
        turning = norm(sum_by(ends, unit(away), count))
        bends = np.flatnonzero((turning > 0.8 * _MAX_BEND) & ~self.is_corner)
        if len(bends):
            mean_length = np.bincount(ends, norm(away), count)[bends] / 2
            self.limit_sizes(bends, 1.2 * mean_length)

    def strays(self, corners: np.ndarray, patch: np.ndarray, old_normals: np.ndarray) -> np.ndarray:
        """Return whether new triangles cut through the body, or face away from the true surface.

        Many changes that are each slight can add up to that. Only those that turn are examined.
        """
        vectors, strays = area_vectors(corners), np.zeros(len(corners), bool)
        normals, width = unit(vectors), np.sqrt(2 * norm(vectors))
        rows = np.flatnonzero((dot(normals, old_normals) < 0.995) & (width > 4 * self.tolerance))
        centres = corners[rows].mean(1)
        nearest, beneath = self._true.onto_patch(centres, patch[rows])
        strays[rows] = norm(nearest - centres) > np.maximum(
            self._max_sag * width[rows], 3 * self.tolerance
        )
        strays[rows] |= dot(normals[rows], self._true.normals[beneath]) < 0.6
        return strays

    def is_tip(self, owner: np.ndarray, vectors: np.ndarray, count: int) -> np.ndarray:
        """Return whether fans of triangles with these area vectors are pointed, as a cone is."""
        area = np.bincount(owner, norm(vectors), count)
        is_pointed = norm(sum_by(owner, vectors, count)) < np.cos(_MAX_BEND) * area
        return is_pointed & (area > (5 * self.tolerance) ** 2)

    def _nearest_to_middles(self, edges: np.ndarray) -> np.ndarray:
        """Return the point of each edge's own patch or curve that is nearest to its middle."""
        middle, curve = self.x[self.edges.ends[edges]].mean(1), self.edge_curve[edges]
        patch, is_free = self.patch[self.edges.facets[edges, 0]], curve < 0
        middle[is_free] = self._true.onto_patch(middle[is_free], patch[is_free])[0]
        if self._true.onto_curve:
            middle[~is_free] = self._true.onto_curve(middle[~is_free], curve[~is_free])[0]
        return middle

    def bisect(self, triangles: np.ndarray) -> None:
        """Split the triangles in a mask, each on its side furthest from the true surface."""
        sides = self.edges.of_facet[triangles].ravel()
        sag = norm(self._nearest_to_middles(sides) - self.x[self.edges.ends[sides]].mean(1))
        # If no side is further than the tolerance, the longest is split.
        score = (self.lengths()[sides] * np.maximum(sag, self.tolerance) ** 2).reshape(-1, 3)
        self.split(as_mask(sides[3 * np.arange(len(score)) + score.argmax(1)], len(self.edges)))
        self.flip()
        self.flip()

    def split(self, marked: np.ndarray) -> None:
        """Halve the edges in a mask, at new vertices on the true surface."""
        if not marked.any():
            return
        ends, curve = self.edges.ends[marked], self.edge_curve[marked]
        straight, on_curve = np.r_[self.x, self.x[ends].mean(1)], curve >= 0
        middle = self._nearest_to_middles(np.flatnonzero(marked))
        new = np.where(marked, len(self.x) + np.cumsum(marked) - 1, -1)
        self.x, self.size = np.r_[self.x, middle], np.r_[self.size, self.size[ends].mean(1)]
        self.is_corner = np.r_[self.is_corner, np.zeros(len(middle), bool)]
        is_whole = ~marked[self.edges.find(*self.segments.T)]
        halves = [np.c_[end, new[marked]][on_curve] for end in ends.T]
        self.segments = np.concatenate([self.segments[is_whole], *halves])
        self.curve = np.r_[self.curve[is_whole], curve[on_curve], curve[on_curve]]
        vertices, parents = split_edges(straight, self.vertices, new[self.edges.of_facet])
        # A new vertex stays on its edge if moving it to the surface would fold a thin triangle.
        old = area_vectors(straight[vertices])
        self.x = _undo_harm(
            straight,
            self.x,
            vertices,
            lambda rows, new, _: dot(new, old[rows]) < 0.3 * dot(old[rows], old[rows]),
        )
        self.patch = self.patch[parents]
        self._set_triangles(vertices)

    def merge(self, gone: np.ndarray, kept: np.ndarray) -> None:
        """Replace the vertices `gone` by their neighbours `kept`."""
        stays = ~as_mask(gone, len(self.x))
        number = np.cumsum(stays) - 1
        number[gone] = number[kept]
        self.x, self.size, self.is_corner = self.x[stays], self.size[stays], self.is_corner[stays]
        vertices, segments = number[self.vertices], number[self.segments]
        is_triangle = (vertices != vertices[:, [1, 2, 0]]).all(1)
        is_segment = segments[:, 0] != segments[:, 1]
        self.segments, self.curve = segments[is_segment], self.curve[is_segment]
        self.patch = self.patch[is_triangle]
        self._set_triangles(vertices[is_triangle])

    def flip(self) -> int:
        """Swap the diagonals of pairs of triangles where that improves them. Return how many."""
        x, flat = self.x, self.vertices.ravel()
        # Delaunay's criterion is that the two angles opposite an edge exceed 180 degrees together.
        lengths = self.lengths()[self.edges.of_facet]
        squares, double_product = lengths**2, 2 * (lengths[:, 0] * lengths[:, 1] * lengths[:, 2])
        total = squares[:, 0] + squares[:, 1] + squares[:, 2]
        cosines = (
            (total[:, None] - 2 * squares) * lengths / (double_product[:, None] + TINY)
        ).ravel()
        gain = -cosines[self.edges.sides[:, 0]] - cosines[self.edges.sides[:, 1]]
        wanted = np.flatnonzero((gain > 1e-3) & (self.edge_curve < 0))
        c, d = flat[self.edges.sides[wanted]].T
        wanted = wanted[(self.edges.find(c, d) < 0) & (c != d)]
        sides, gain = self.edges.sides[wanted], gain[wanted]
        pair, k = np.divmod(sides, 3)
        a, b = self.vertices[pair[:, 0], k[:, 0] - 2], self.vertices[pair[:, 0], k[:, 0] - 1]
        c, d = flat[sides].T  # the triangles abc and bad become adc and bcd
        old = [area_vectors(x[np.c_[a, b, c]]), area_vectors(x[np.c_[b, a, d]])]
        new = [area_vectors(x[np.c_[a, d, c]]), area_vectors(x[np.c_[b, c, d]])]
        mean = unit(old[0] + old[1])
        before, after = (np.minimum(*(dot(unit(v), mean) for v in two)) for two in (old, new))
        is_slight = abs(dot(x[a] + x[b] - x[c] - x[d], mean)) < 2 * self.tolerance
        is_sound = (
            (after > COS_MAX_TURN) | (after > np.maximum(before, 0)) | (is_slight & (after > 0.75))
        )
        for corners in np.c_[a, d, c], np.c_[b, c, d]:
            rows = np.flatnonzero(is_sound)
            is_sound[rows] = ~self.strays(
                x[corners[rows]], self.patch[pair[rows, 0]], unit(old[0][rows])
            )
        rank = np.where(is_sound, np.argsort(np.argsort(gain, kind="stable")), -1)
        best = max_by(pair.ravel(), np.repeat(rank, 2), len(self.vertices))
        chosen = np.flatnonzero(is_sound & (best[pair] == rank[:, None]).all(1))
        chosen = chosen[np.unique(edge_keys(c[chosen], d[chosen]), return_index=True)[1]]
        if len(chosen):
            vertices = self.vertices.copy()
            vertices[pair[chosen, 0]] = np.c_[a, d, c][chosen]
            vertices[pair[chosen, 1]] = np.c_[b, c, d][chosen]
            self._set_triangles(vertices)
        return len(chosen)

    def iron_out(self, triangles: np.ndarray) -> None:
        """Smooth the vertices of the triangles in a mask, however far that turns them."""
        is_moved = as_mask(self.vertices[triangles], len(self.x))
        for _ in range(2 if is_moved.any() else 0):
            self.x[is_moved] = self._centred(area_vectors(self.x[self.vertices]), keep_tips=False)[
                is_moved
            ]
            self.flip()

    def _centred(self, old: np.ndarray, keep_tips: bool) -> np.ndarray:
        """Return the middle of each vertex's neighbours, on its patch or curve.

        `old` holds the triangles' area vectors.
        """
        x, vertices, flat = self.x, self.vertices, self.vertices.ravel()
        weight = np.repeat(norm(old) / self.size[vertices].mean(1) ** 2, 3)[:, None] + TINY
        centres = np.repeat(x[vertices].mean(1), 3, axis=0)
        step = sum_by(flat, weight * centres, len(x)) / sum_by(flat, weight, len(x)) - x
        normal = unit(sum_by(flat, np.repeat(old, 3, axis=0), len(x)))
        target = x + 1.3 * (step - dot(step, normal)[:, None] * normal)  # over-relaxed
        patch = max_by(flat, np.repeat(self.patch, 3), len(x))
        curve = max_by(self.segments.ravel(), np.repeat(self.curve, 2), len(x), -1)
        moved, is_free = x.copy(), (curve < 0) & ~self.is_corner
        if keep_tips:
            is_free &= ~self.is_tip(flat, np.repeat(old, 3, axis=0), len(x))
        moved[is_free] = self._true.onto_patch(target[is_free], patch[is_free])[0]
        if self._true.onto_curve:
            slides, ends = (curve >= 0) & ~self.is_corner, self.segments.ravel()
            weight = np.repeat(1 / self.size[self.segments].mean(1), 2)[:, None]
            centres = np.repeat(x[self.segments].mean(1), 2, axis=0)
            target = (
                sum_by(ends, weight * centres, len(x))[slides]
                / sum_by(ends, weight, len(x))[slides]
            )
            moved[slides] = self._true.onto_curve(target, curve[slides])[0]
        return moved

    def smooth(self) -> None:
        """Move each vertex to the middle of its neighbours, unless that harms a triangle."""
        x, vertices = self.x, self.vertices
        old, old_quality = shapes(x[vertices])
        moved = self._centred(old, keep_tips=True)
        least_quality, old = np.minimum(0.9 * old_quality, FAIR_QUALITY), unit(old)

        def is_harmed(rows: np.ndarray, new: np.ndarray, quality: np.ndarray) -> np.ndarray:
            is_worse = (quality < least_quality[rows]) | (dot(unit(new), old[rows]) < COS_MAX_TURN)
            return is_worse | self.strays(moved[vertices[rows]], self.patch[rows], old[rows])

        self.x = _undo_harm(x, moved, vertices, is_harmed)
