"""Predict the error of a problem on a mesh, and the cell sizes that a target error requires.

The predictions come from the a priori model in `planning/a_priori_error.py`. It has two parts: the
approximation error within cells, and the phase error, which adds up along the path that waves
travel. This module adds the cells that the PML needs, and the geometry error of curved walls.

Here kh is a cell's diameter times its effective wave number. That is the medium's |k n|, but at
least one over the domain's extent. In the PML it is changed, so that one bound on kh also puts the
right number of unknowns across the layer. The geometry error is the change in the field that comes
from the gap between a curved wall and the facets that stand for it. All methods are collective.
"""

import math
from dataclasses import replace

import numpy as np

from hdg_fenicsx.accuracy.resolution import Resolution
from hdg_fenicsx.meshing.size_bounds import SizeBounds, SizeGrid
from hdg_fenicsx.planning import a_priori_error as a_priori
from hdg_fenicsx.planning.a_priori_error import ErrorModel
from hdg_fenicsx.planning.options import SolverOptions
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.problem.pml.distances import Distance, distance_for
from hdg_fenicsx.problem.pml.growing import needs_growing, sides_to_grow_on
from hdg_fenicsx.problem.pml.profile import unknowns_across
from hdg_fenicsx.runtime.parallel import gather_rows, global_max, global_min

_KH_CANDIDATES = np.geomspace(1e-6, 40, 2000)  # in steps of under 1%

# The dictionaries below are keyed by dimension.
# A cell's diameter in gmsh's meshes, over the size that gmsh was asked for.
_DIAMETER_OVER_SIZE = {1: 1.0, 2: 1.02, 3: 1.6}
# A PML that needs N unknowns across its thickness is meshed like a medium in which the wave number
# times that thickness is N times this. The numbers are fitted to monopoles and scatterers.
_RADIANS_PER_UNKNOWN = {1: 1.2, 2: 1.2, 3: 0.55}
# The error within a cell of the PML comes back only in the second order, so such cells may be
# larger. They are meshed for this share of the wave number. A rule of thumb, worth it only in 3D.
_LAYER_SHARE_OF_K = {1: 1.0, 2: 1.0, 3: 0.65}

# The other constants are rules of thumb.
# Wave numbers within this ratio of each other count as one uniform medium.
_UNIFORM_RATIO = 1.15
# The largest kh / (p + 1/2), whatever the predicted error. It is lower where media differ, since
# waves may be trapped there, and gmsh's cells may overshoot the range in which tau = "auto" works.
_MAX_KH_UNIFORM, _MAX_KH_VARYING = 1.7, 1.15
# The fewest cells around a full circle, and how many more the geometry error may call for.
_MIN_PER_TURN, _MAX_EXTRA_PER_TURN = 8, {1: 0, 2: 500, 3: 100}
# A quadratic facet that turns by an angle a is about R a^4 / 600 from its circle of radius R. This
# lies between the mean gap, R a^4 / 960, and the largest, R a^4 / 512.
_QUADRATIC_GAP_DIVISOR = 600
# The relative error of the field over that of a radius, for waves much longer than the radius.
_LONG_WAVE_SENSITIVITY = 3
# The number of points in the grid of sizes that gmsh is given.
_GRID_POINTS = {1: 1000, 2: 40_000, 3: 100_000}
# On that grid, the size grows by at most this much for each unit of distance along an axis.
_MAX_SIZE_GRADIENT = 0.7


class MeshRequirements:
    """A problem's medium, sampled on one mesh, and what it requires of the cells.

    The mesh may be far too coarse to solve on, and even too coarse to hold the PML.

    Attributes:
        domain: The mesh.
        model: The problem on this mesh, without its PML.
        in_pml: A mask of the cells that reach into the PML, or on which it is to be grown.
        effective_k: The effective wave number of each cell.
        min_k: The smallest effective wave number, without the increase in the PML.
        reverberation: Estimates of how much the walls absorb, and so of how long the path of a wave
            is. The phase error adds up along that path.
    """

    def __init__(self, problem: Helmholtz, options: SolverOptions, resolution: Resolution) -> None:
        self.domain = domain = problem.domain
        self.model = Model(replace(problem, pml=None), 1)
        k = abs(self.model.medium.wave_number)
        self.in_pml, self._pml_k = np.zeros(domain.num_cells, bool), 0.0
        self._distance: Distance | None = None
        if needs_growing(problem.pml, domain):
            self.in_pml = sides_to_grow_on(problem).any(1)
        elif problem.pml:
            self._distance = distance = distance_for(problem.pml, self.model.domain)
            self.in_pml, outline = distance.reaches, distance.outline
            lowest_k = global_min(domain.comm, k[self.in_pml])
            lowest_k = lowest_k if lowest_k < np.inf else problem.k  # no cell reaches the PML
            unknowns = unknowns_across(outline, lowest_k, resolution.target_error)
            unknowns *= resolution.pml_refinement
            self._pml_k = _RADIANS_PER_UNKNOWN[domain.dim] * unknowns / outline.thickness
        self._k = np.maximum(k, 1 / domain.extent)
        self.min_k = global_min(domain.comm, self._k)
        self._medium_varies = global_max(domain.comm, k) > _UNIFORM_RATIO * self._mean(k)
        self.effective_k = self._k
        if self._distance:
            self.effective_k = self._in_layer(self._k, self.in_pml, self._distance.is_inside)
        self.reverberation = a_priori.reverberation(self.model, self.in_pml)
        # The weight of the leading term of the phase error, which only "auto" cancels.
        detuning = 0 if options.tau == "auto" else 1
        self._method = ErrorModel(options.method, domain.dim, domain.are_simplices, detuning)

    def _in_layer(self, k: np.ndarray, reaches: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
        """Return the effective wave numbers, given where the PML is reached and wholly entered."""
        share = np.where(is_inside, _LAYER_SHARE_OF_K[self.domain.dim], 1)
        return np.maximum(share * k, self._pml_k * reaches)

    def _mean(self, values: np.ndarray, cells: np.ndarray | bool = True) -> float:
        """Return the volume-weighted mean of values by cell, over a mask of cells or over all."""
        weights = self.domain.volumes * cells
        total, volume = self.domain.comm.allreduce(np.array([values @ weights, weights.sum()]))
        return float(total / volume) if volume else 0.0

    def predicted_error(self, degree: int) -> float:
        """Return the relative error to expect on this mesh: the waves', or the PML's if larger."""
        radians, h = self.reverberation.path_phase, self.domain.diameters
        wave_error = a_priori.a_priori_error(
            self.model, self._method, degree, radians, self._k * h, self.in_pml
        )
        local_errors = self._method.errors(self.effective_k * h, degree)[0]
        return max(wave_error, math.sqrt(self._mean(local_errors**2, self.in_pml)))

    def max_kh(self, degree: int, error: float) -> float:
        """Return the largest kh at which this degree is predicted to stay within `error`."""
        local_errors, phase_errors = self._method.errors(_KH_CANDIDATES, degree)
        errors = np.hypot(local_errors, phase_errors * self.reverberation.path_phase / 2)
        limit = (_MAX_KH_VARYING if self._medium_varies else _MAX_KH_UNIFORM) * (degree + 0.5)
        first_failure = int(np.argmin((errors <= error) & (limit > _KH_CANDIDATES)))
        return float(_KH_CANDIDATES[max(first_failure - 1, 0)])

    def typical_kh(self) -> float:
        """Return a mean of kh over this mesh, in which the fourth power favours coarse cells."""
        return self._mean((self.effective_k * self.domain.diameters) ** 4) ** 0.25

    def predicted_cells(self, kh: float) -> float:
        """Return about how many cells this mesh has once it is refined to at most this kh."""
        ratios = self.effective_k * self.domain.diameters / kh
        return self.domain.comm.allreduce(float((np.maximum(ratios, 1) ** self.domain.dim).sum()))

    def gmsh_sizing(self, kh: float, order: int, geometry_error: float) -> SizeBounds:
        """Return the bounds on cell sizes with which gmsh should mesh the domain again.

        Args:
            kh: The largest kh that the new cells should have, which may be infinite.
            order: The polynomial order of their geometry.
            geometry_error: The relative error that approximating curved walls may cause.
        """
        domain = self.domain
        k_times_size = kh / _DIAMETER_OVER_SIZE[domain.dim]  # with the size that gmsh is asked for
        min_k = global_min(domain.comm, self.effective_k)
        max_k = global_max(domain.comm, self.effective_k)
        # Find the largest angle that a facet of a curved wall may turn by. At a fixed angle, the
        # gap between a facet and its circle grows with the radius R. But beyond R = size / angle
        # the cell size is the tighter bound. So test each angle at that R, or at a quarter of the
        # domain's extent if that is less.
        angles = 2 * np.pi / (_MIN_PER_TURN + np.arange(_MAX_EXTRA_PER_TURN[domain.dim] + 1))
        kr = np.minimum(min(k_times_size, self.typical_kh()) / angles, max_k * domain.extent / 4)
        is_met = self._arc_errors(order, angles, kr) <= geometry_error
        cells_per_turn = round(2 * np.pi / angles[is_met].max(initial=angles[-1]))
        if kh == np.inf or max(max_k, self._pml_k) < _UNIFORM_RATIO * min_k:
            return SizeBounds(
                float(min(k_times_size / max_k, 1e20)), cells_per_turn
            )  # gmsh needs a finite size
        return SizeBounds(
            float(k_times_size / min_k), cells_per_turn, self._size_grid(k_times_size)
        )

    def geometry_error(self) -> float:
        """Return the relative error that this mesh causes by approximating a curved shape."""
        domain, crossings = self.domain, self.reverberation.crossings
        if domain.geometry_degree == 1:
            return a_priori.faceting_error(self.model, self.in_pml)[0] * crossings
        cells = self.model.reflecting_sides().any(1) & ~self.in_pml & (domain.bulges > 0)
        # An arc of length h that turns by the angle a bulges by h a / 8, and has the radius h / a.
        angles = (8 * domain.bulges / domain.diameters)[cells]
        errors = self._arc_errors(2, angles, (self._k * domain.diameters)[cells] / angles)
        total, count = domain.comm.allreduce(np.array([errors.sum(), len(errors)]))
        return float(total / max(count, 1))

    def _arc_errors(self, order: int, angles: np.ndarray, kr: np.ndarray) -> np.ndarray:
        """Return the relative errors of the field from facets that approximate circular arcs.

        A wall that is off by g times its radius R shifts the phase of a reflection by 2 kR g, each
        time that the wave crosses the domain.

        Args:
            order: The polynomial order of the facets. Any order above 1 is treated as 2.
            angles: The angle by which each facet turns.
            kr: The wave number times the radius of each arc.
        """
        gaps = angles**2 / 12 if order == 1 else angles**4 / _QUADRATIC_GAP_DIVISOR
        return (2 * kr + _LONG_WAVE_SENSITIVITY) * gaps * self.reverberation.crossings

    def _size_grid(self, k_times_size: float) -> SizeGrid | None:
        """Return `k_times_size` / effective k on a regular grid. Only rank 0 gets the sizes."""
        from scipy.spatial import KDTree  # slow to import

        domain, (lower, upper) = self.domain, self.domain.bounds
        by_cell = domain.centres.T, self._k, self.in_pml
        centres, k, in_pml = (gather_rows(domain.comm, rows) for rows in by_cell)
        if domain.comm.rank > 0:
            return None
        spacing = (np.prod(upper - lower) / _GRID_POINTS[domain.dim]) ** (1 / domain.dim)
        counts = np.ceil((upper - lower) / spacing).astype(int) + 1
        # The grid points have the shape (dim, *counts). Each takes the k of the nearest cell.
        x = np.indices(counts) * spacing + lower.reshape(-1, *[1] * domain.dim)
        nearest = KDTree(centres).query(np.moveaxis(x, 0, -1))[1]
        k = k[nearest]
        if self._distance:  # look half a spacing to either side of a grid point, along each axis
            steps = np.r_[np.eye(domain.dim), -np.eye(domain.dim)] * spacing / 2
            found = [self._distance.contains((x.T + step).T, in_pml[nearest]) for step in steps]
            k = self._in_layer(k, np.any(found, axis=0), np.all(found, axis=0))
        sizes = k_times_size / k
        # Limit the gradient g along each axis: size(x) becomes the minimum of size(y) + g |x - y|.
        # That is a running minimum over the y before x, and another over the y after it.
        for axis, ramp in enumerate(_MAX_SIZE_GRADIENT * x):
            forward = np.minimum.accumulate(sizes - ramp, axis) + ramp
            backward = np.flip(np.minimum.accumulate(np.flip(sizes + ramp, axis), axis), axis)
            sizes = np.minimum(forward, backward - ramp)
        sizes_in_3d = np.expand_dims(sizes, tuple(domain.frame.dropped))
        return SizeGrid(domain.frame.embed_points(lower), spacing, sizes_in_3d)
