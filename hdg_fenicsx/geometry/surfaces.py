"""Questions about a surface of flat facets: its normals, its convexity and its nearest points.

A surface is a curve in 2D, and some points in 1D. Points and vectors are in rows here.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdg_fenicsx.geometry.connected_components import connected_components
from hdg_fenicsx.indexing import in_batches

# These are rules of thumb. A facet counts as convex if a plane of the convex hull is within this
# share of its diameter from it, and within the angle that has this cosine. That leaves room for the
# facets of a coarsely meshed ball.
_DENT_DEPTH, _DENT_COSINE = 0.15, 0.7
# A point's nearest facet is looked for among this many, which have the nearest centres.
_CANDIDATES = 12
# Facets are in one plane if their normals agree to this, and their offsets to this share of the
# surface's extent.
_PLANE_TOLERANCE = 1e-6


class Surface(NamedTuple):
    """Facets with their unit normals.

    Attributes:
        vertices: The facets' vertex numbers in Basix's order, of shape (facets, vertices).
        x: The coordinates of those vertices, of shape (facets, vertices, dim).
        normals: The unit normals, of shape (facets, dim).
    """

    vertices: np.ndarray
    x: np.ndarray
    normals: np.ndarray

    def select(self, chosen: np.ndarray) -> Surface:
        """Return the facets that a mask or an index array selects."""
        return Surface(*(array[chosen] for array in self))

    def parts(self) -> Iterator[Surface]:
        """Yield the connected parts of the surface."""
        numbers, local = np.unique(self.vertices, return_inverse=True)
        local = local.reshape(self.vertices.shape)
        firsts = np.repeat(local[:, 0], self.vertices.shape[1])
        labels = connected_components(len(numbers), firsts, local.ravel())[local[:, 0]]
        return (self.select(labels == label) for label in np.unique(labels))

    def vertex_normals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the sorted vertex numbers, their coordinates, and the unit normal at each.

        In 3D each facet counts by its angle at the vertex. At an edge of a box that gives the
        bisector, however the two faces are divided.
        """
        numbers, first, local = np.unique(self.vertices, return_index=True, return_inverse=True)
        weights, dim = np.ones(self.vertices.shape), self.normals.shape[1]
        if dim == 3:
            is_triangle = self.vertices.shape[1] == 3
            neighbours = ([1, 2, 0], [2, 0, 1]) if is_triangle else ([1, 3, 0, 2], [2, 0, 3, 1])
            a, b = (unit(self.x[:, others] - self.x) for others in neighbours)
            weights = np.arccos(np.clip((a * b).sum(2), -1, 1))
        sums = np.zeros((len(numbers), dim))
        np.add.at(sums, local.reshape(weights.shape), weights[:, :, None] * self.normals[:, None])
        return numbers, self.x.reshape(-1, dim)[first], unit(sums)

    def find_dent(self) -> np.ndarray | None:
        """Return the centre of a facet at which a connected surface is not convex, or None."""
        from scipy.spatial import ConvexHull, KDTree  # slow to import

        if (dim := self.normals.shape[1]) == 1:
            return None
        centres = self.x.mean(1)
        sizes = 2 * np.linalg.norm(self.x - centres[:, None], axis=2).max(1)
        # Points just behind the facets give a flat surface a hull with a volume.
        behind = centres - _DENT_DEPTH / 10 * sizes[:, None] * self.normals
        hull = ConvexHull(np.r_[self.x.reshape(-1, dim), behind], qhull_options="QJ")
        normals, offsets = hull.equations[:, :-1], hull.equations[:, -1]
        # Most facets pass at the plane that is most nearly parallel. Try all planes for the others.
        nearest = KDTree(normals).query(self.normals)[1]
        gaps = -(normals[nearest] * centres).sum(1) - offsets[nearest]
        doubtful = np.flatnonzero(gaps > _DENT_DEPTH * sizes)
        doubtful = doubtful[np.argsort(-gaps[doubtful])]  # the deepest first
        for facets in (doubtful[part] for part in in_batches(len(doubtful), len(normals))):
            is_near = -centres[facets] @ normals.T - offsets < _DENT_DEPTH * sizes[facets, None]
            passes = (is_near & (self.normals[facets] @ normals.T > _DENT_COSINE)).any(1)
            if not passes.all():
                return centres[facets[passes.argmin()]]
        return None

    def offsets_to(self, points: np.ndarray) -> np.ndarray:
        """Return the vector to each point from the nearest point of the surface."""
        from scipy.spatial import KDTree  # slow to import

        simplices = self.x
        if simplices.shape[1] == 4:  # split each quadrilateral
            simplices = np.r_[simplices[:, :3], simplices[:, 1:]]
        tree, offsets = KDTree(simplices.mean(1)), np.empty(points.shape)
        ranks = 1 + np.arange(min(_CANDIDATES, len(simplices)))
        for part in in_batches(len(points), 16 * _CANDIDATES):
            candidates = simplices[tree.query(points[part], ranks)[1]]
            vectors = _offsets_from_simplices(points[part, None], candidates)
            offsets[part] = vectors[np.arange(len(vectors)), (vectors**2).sum(2).argmin(1)]
        return offsets

    def turn_into_planes(self, numbers: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Project vectors at some vertices into the flat parts of the surface that meet there.

        Args:
            numbers: The sorted vertex numbers. Not all of them need be on the surface.
            vectors: A vector for each, of shape (vertices, dim).
        """
        dim, flat = vectors.shape[1], self.select(self.is_flat())
        rows = np.searchsorted(numbers, flat.vertices).clip(max=max(len(numbers) - 1, 0))
        facet, corner = np.nonzero(numbers[rows] == flat.vertices) if len(numbers) else ([], [])
        # The sum of n n^T over the facets at a vertex has the directions along all of them as its
        # null space.
        sums = np.zeros((len(numbers), dim, dim))
        np.add.at(
            sums, rows[facet, corner], flat.normals[facet, :, None] * flat.normals[facet, None]
        )
        eigenvalues, axes = np.linalg.eigh(sums)
        along = (vectors[:, None] @ axes) * (eigenvalues[:, None] < _PLANE_TOLERANCE)
        return (along @ axes.mT)[:, 0]

    def is_flat(self) -> np.ndarray:
        """Return whether each facet is part of a plane wall.

        In 3D another facet must then lie in its plane, which is not so on a curved wall.
        """
        if self.normals.shape[1] < 3 or not len(self.x):
            return np.ones(len(self.x), bool)
        from scipy.spatial import KDTree  # slow to import

        centres = self.x.mean(1) - self.x.mean((0, 1))
        offsets = (self.normals * centres).sum(1) / np.ptp(self.x, axis=(0, 1)).max()
        planes = np.c_[self.normals, offsets]
        return KDTree(planes).query(planes, [2])[0][:, 0] < _PLANE_TOLERANCE


def unit(vectors: np.ndarray) -> np.ndarray:
    """Return the vectors along the last axis divided by their lengths. A zero stays zero."""
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)


def _offsets_from_simplices(points: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    """Return the vector to each point from the nearest point of a simplex.

    The shapes are (..., dim) and (..., vertices, dim), and the leading axes broadcast.
    """
    offsets, edges = points - simplices[..., 0, :], simplices[..., 1:, :] - simplices[..., :1, :]
    if not (num_edges := edges.shape[-2]):
        return offsets
    # Project the point on to the simplex's own line or plane.
    coordinates = np.linalg.solve(edges @ edges.mT, edges @ offsets[..., None])
    offsets = offsets - (coordinates * edges).sum(-2)
    is_within = (coordinates >= 0).all((-2, -1)) & (coordinates.sum((-2, -1)) <= 1)
    lengths = np.where(is_within, (offsets**2).sum(-1), np.inf)
    # If it lands outside, the nearest point is on the simplex's boundary.
    for left_out in range(num_edges + 1):
        others = _offsets_from_simplices(points, np.delete(simplices, left_out, -2))
        is_nearer = (other_lengths := (others**2).sum(-1)) < lengths
        offsets = np.where(is_nearer[..., None], others, offsets)
        lengths = np.minimum(lengths, other_lengths)
    return offsets
