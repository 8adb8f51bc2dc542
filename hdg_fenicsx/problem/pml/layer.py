"""The perfectly matched layer (PML) on a mesh: its cells, and the complex shift of their nodes.

As a rule only the vertices are shifted, and the shift is linear in between. A straight simplex then
has a constant stretch, and costs little more than a free cell. A cell that lies partly before the
layer keeps all its vertices in place, so that the field is physical wherever the user expects it.

That takes enough whole cells to sample the profile. A thin layer on an unstructured mesh has too
few for long waves. There the same shift is interpolated at the nodes of a high degree instead.
"""

import numpy as np

from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.locate_points import LocatedPoints
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.quadrature_points import Points, jacobians
from hdg_fenicsx.geometry.small_matrices import flat_matmul
from hdg_fenicsx.problem.pml import profile as profiles
from hdg_fenicsx.problem.pml.distances import (
    FAR_SIDE_COSINE,
    ROUNDING,
    distance_for,
    nodes_in_batches,
)
from hdg_fenicsx.problem.pml.radial_model import modelled_reflection
from hdg_fenicsx.problem.pml.shapes import PML
from hdg_fenicsx.runtime.parallel import collective, global_max, global_min, on_any_rank, sum_shared

# These are rules of thumb. The mesh must reach this share of the way through the layer. It is less
# than 1 because a flat facet cuts inside a round layer.
_MIN_REACH = 0.9
# Shifting only vertices needs those that stay in place to be within this share of the way through.
_MAX_FRONT = 0.7
# Otherwise the shift's degree exceeds the solution's by the first number, up to the second. Less
# would let a steep profile leak into the cells that the layer's start cuts. Both are by dimension.
_EXTRA_DEGREES, _MAX_DEGREE = {1: 8, 2: 8, 3: 4}, {1: 16, 2: 16, 3: 10}
# Shifting only vertices is good enough if it reflects less than this, whatever a high degree does.
_NEGLIGIBLE_REFLECTION = 5e-4
# A wave is slow across the layer if its wave number in that direction is below this share of k.
_SLOW_WAVE = 0.5
# A wall is parallel to the shift if the cosine between its normal and the shift is below this.
_PARALLEL_COSINE = 1e-5


class Layer:
    """The PML of a problem, or a layer without cells if it has none. Creating one is collective.

    Args:
        domain: The mesh, revolved if the problem is axisymmetric.
        pml: The layer as the user stated it, or None.
        wave_numbers: The modulus of the wave number in each cell.
        degree: The polynomial degree of the solution.
        order: The degree of continuous elements that would be as accurate.

    Attributes:
        cells: Whether each cell reaches into the layer.
        is_shifted: Whether each cell has nodes that are shifted.
        moves_vertices_only: Whether the shift is linear between the vertices.
        profile: How the shift grows with depth. It is set only if there is a PML.
    """

    def __init__(
        self, domain: Domain, pml: PML | None, wave_numbers: np.ndarray, degree: int, order: int
    ) -> None:
        self.domain, self._pml, self.moves_vertices_only = domain, pml, True
        self.cells = self.is_shifted = np.zeros(domain.num_cells, bool)
        if pml is None:
            return
        self._distance = distance_for(pml, domain)
        self.cells = self._distance.reaches
        self._require_whole_layer()
        # The profile has to stop the longest wave in the layer.
        self._k = global_min(domain.comm, wave_numbers[self.cells])
        is_held = self._held_vertices()
        self._order = order
        self._fit_profile(is_held, degree, pml.strength)

        self.is_shifted = self.cells & ~is_held.all(1) if self.moves_vertices_only else self.cells
        high_degree = min(degree + _EXTRA_DEGREES[domain.dim], _MAX_DEGREE[domain.dim])
        shift_degree = 1 if self.moves_vertices_only else high_degree
        self._element = reference.lagrange(domain.cell_type, shift_degree)
        # Shifted cells get the rows 1, 2, ... of `_shifts`. All others share row 0, which is zero.
        self._row = np.cumsum(self.is_shifted) * self.is_shifted
        self._shifts = np.zeros((domain.dim, 1 + self.is_shifted.sum(), self._element.dim), complex)
        for nodes in nodes_in_batches(domain, shift_degree, np.flatnonzero(self.is_shifted)):
            depths, directions = self._distance.at(nodes)
            shifts = (self.profile(depths)[:, None] * directions).sum(0)
            if self.moves_vertices_only:
                shifts[:, is_held[nodes.cells]] = 0
            self._shifts[:, self._row[nodes.cells]] = shifts

    def _require_whole_layer(self) -> None:
        """Raise `InputError` if the mesh does not reach the far side of the layer. Collective."""
        domain = self.domain
        remedy = "The layer is part of the mesh: enlarge the mesh, or move the layer inwards."
        remedy += domain.provenance.left_out_hint
        if not on_any_rank(domain.comm, self.cells.any()):
            raise InputError(f"No cell lies in {self._pml}. {remedy}")
        with collective(domain.comm):
            for centres in domain.facet_points(0, domain.exterior_sides & self.cells[:, None]):
                progress = self.progress(centres)
                if (is_short := self.is_far_side(centres) & (progress < _MIN_REACH)).any():
                    raise InputError(
                        f"At {centres.describe(is_short)} the mesh ends only "
                        f"{progress[is_short][0]:.0%} of the way through {self._pml}, so waves "
                        f"would come back. {remedy}"
                    )

    def _held_vertices(self) -> np.ndarray:
        """Return which vertices belong to a cell that is not wholly in the layer. Collective.

        The mask has the shape (cells, vertices per cell).
        """
        domain, geometry = self.domain, self.domain.mesh.geometry
        vertices = domain.cell_nodes[:, : reference.lagrange(domain.cell_type, 1).dim]
        marks = np.zeros(len(geometry.x), np.int32)
        marks[vertices[~self._distance.is_inside]] = 1
        return (sum_shared(geometry.index_map(), marks) > 0)[vertices]

    def _fit_profile(self, is_held: np.ndarray, degree: int, strength: float) -> None:
        """Set the profile, and decide whether shifting the vertices will do. Collective."""
        domain, comm, outline = self.domain, self.domain.comm, self._distance.outline
        depths = np.zeros(is_held.shape)
        for vertices in nodes_in_batches(domain, 1, np.flatnonzero(self.cells)):
            depths[vertices.cells] = self._distance.at(vertices)[0].max(0)
        # A cell's extent across the layer, as a mean by volume.
        volumes = domain.volumes * self.cells
        extent = comm.allreduce(volumes @ np.ptp(depths, axis=1)) / comm.allreduce(volumes.sum())
        # The front consists of the held vertices of the cells that also have free ones.
        front = depths[is_held & ~is_held.all(1, keepdims=True)]
        size = comm.allreduce(len(front))
        self._extent, spacing = extent, extent / degree
        smooth = profiles.smooth_profile(outline, self._k, spacing, strength)
        self.profile, self.moves_vertices_only = smooth, False
        if not size or global_max(comm, depths[is_held]) > _MAX_FRONT * outline.thickness:
            return
        start = max(comm.allreduce(front.sum()) / size, 0.0)
        linear: profiles.Profile | None
        linear = profiles.vertex_profile(outline, start, self._k, spacing, strength)
        if not self._distance.is_stacked:
            linear = profiles.for_unstructured_cells(outline, linear, self._k, extent)
        if linear is None:
            return
        if start > ROUNDING * outline.thickness:
            # A layer of very few unknowns cannot spare the cells that its start cuts.
            by_vertices = self._reflection(outline, linear, self._k, True)
            if by_vertices > _NEGLIGIBLE_REFLECTION and by_vertices > self.expected_reflection():
                return
        self.profile, self.moves_vertices_only = linear, True

    def _reflection(
        self, outline: profiles.Outline, profile: profiles.Profile, k: complex, is_affine: bool
    ) -> float:
        """Return the reflection that the model in 1D gives for as many cells as the layer has."""
        cells = (profile.end - profile.start) / self._extent
        return modelled_reflection(outline, profile, k, cells, self._order, is_affine)

    def stretch(self, points: Points) -> np.ndarray | None:
        """Return the Jacobian S of x + shift(x), or None if none of the points' cells is shifted.

        The shape is (dim, dim, cells, points), with one point if S is constant in each cell.
        """
        if not self.is_shifted[points.cells].any():
            return None
        gradients = points.tables(self._element)[1:]
        if self.moves_vertices_only and self.domain.are_simplices:
            gradients = gradients[:, :1]
        slopes = jacobians(self._shifts[:, self._row[points.cells]], gradients)
        identity = np.eye(self.domain.dim)[:, :, None, None]
        return identity + np.einsum("ia...,aj...->ij...", slopes, points.inverse_jacobian)

    def azimuthal_stretch(self, points: Points) -> np.ndarray | float:
        """Return the complex radius over the real one, or 1 if the problem is not axisymmetric."""
        if not (self.domain.is_revolved and self.is_shifted[points.cells].any()):
            return 1.0
        shifts = self._shifts[0, self._row[points.cells]]
        radial_shift = flat_matmul(shifts, points.tables(self._element)[0].T)
        return 1 + 2 * np.pi * radial_shift / points.circumference

    def expected_reflection(self, across: complex | None = None) -> float:
        """Return about how much of a wave comes back, by a model in 1D.

        The wave is a monopole's, unless a plane wave's wave number `across` the layer is given.
        That is taken only where the layer is flat and the wave is slow across it.
        """
        outline = self._distance.outline
        k: complex = self._k
        if across is not None and outline.flat_length and abs(across) < _SLOW_WAVE * self._k:
            outline, k = outline._replace(spreading=0), across
        return self._reflection(outline, self.profile, k, self.moves_vertices_only)

    def contains(self, x: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return whether points `x` of shape (dim, ...), which lie in `cells`, are in the layer."""
        if self._pml is None:
            return np.zeros(x.shape[1:], bool)
        return self._distance.contains(x, self.cells[cells])

    def holds(self, located: LocatedPoints, x: np.ndarray) -> np.ndarray:
        """Return whether each of the located points, the rows of `x`, is in the layer. Collective.

        A point on the layer's entrance is not.
        """
        inside = located.point[self.contains(x[located.point].T, located.cell)]
        count = self.domain.comm.allreduce(np.bincount(inside, minlength=len(x)))
        return (count == located.count) & (count > 0)

    def progress(self, points: Points) -> np.ndarray:
        """Return the share of the way through the layer at points. Before it, that is at most 0."""
        return self._distance.at(points)[0].max(0) / self._distance.outline.thickness

    def outwards(self, points: Points) -> np.ndarray:
        """Return the unit vectors that lead deeper into the layer, as (dim, cells, points)."""
        depths, directions = self._distance.at(points)
        return np.take_along_axis(directions, depths.argmax(0)[None, None], 0)[0]

    def is_far_side(self, points: Points) -> np.ndarray:
        """Return whether a wall closes the layer off at these points, and does not run through."""
        cosine = (self.outwards(points) * points.normal).sum(0)
        return (self.progress(points) > ROUNDING) & (cosine > FAR_SIDE_COSINE)

    def runs_straight_through(self, points: Points) -> np.ndarray:
        """Return whether a wall is in the layer at these points, and is shifted along itself."""
        depths, directions = self._distance.at(points)
        is_active = depths > ROUNDING * self._distance.outline.thickness
        is_across = abs((directions * points.normal).sum(1)) > _PARALLEL_COSINE
        return is_active.any(0) & ~(is_active & is_across).any(0)
