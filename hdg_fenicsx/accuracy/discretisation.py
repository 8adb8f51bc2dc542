"""Choose a mesh and a degree that are predicted to meet a `Resolution`.

`DiscretisationChooser.choose_discretisation` takes these steps:

1. Plan a degree and a bound on kh from the a priori error estimate, within the available memory.
2. If the mesh came from a script or a CAD file, mesh it again with those sizes. The fluid around a
   body is meshed only once, for the accuracy itself.
3. Adjust the degree to the cells that gmsh has really made.
4. Bisect the cells that are still too large, refine around point sources and other refinement
   zones, and grade the cells geometrically towards singular corners.
5. Grow the PML, if the mesh has none yet.
6. Lower the degree if the final mesh would not fit into memory otherwise.

The degree is always that of the lower of two solves, whose difference estimates the error. kh is a
cell's diameter times its effective wave number, as `mesh_requirements.py` defines it.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hdg_fenicsx.accuracy.corner_singularities import Corners, find_corners
from hdg_fenicsx.accuracy.mesh_requirements import MeshRequirements
from hdg_fenicsx.accuracy.refinement_zones import refine_meshes, zones_at_sources
from hdg_fenicsx.accuracy.resolution import Resolution
from hdg_fenicsx.diagnostics.mesh import unit_hint
from hdg_fenicsx.domain.derived_meshes import mark_equivalent, one_order_lower
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.read_mesh import recipe_of, remesh
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.meshing.raw_to_arrays import MAX_ORDER
from hdg_fenicsx.planning.body_mesh import on_mesh
from hdg_fenicsx.planning.memory_estimate import require_solve_fits, solve_fits
from hdg_fenicsx.planning.options import SolverOptions, is_given
from hdg_fenicsx.problem.data_sampling import is_mesh_independent
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.problem.pml.distances import distance_for
from hdg_fenicsx.problem.pml.growing import grow_layers, needs_growing

# The degree that reaches an accuracy soonest if the mesh is free, by the timings in
# docs/performance.md: by method in 1D and 2D, and then in 3D. There a PML makes high degrees
# costly for HDG.
_FASTEST_DEGREE = {"hdg": 9, "fem": 11}
_FASTEST_DEGREE_3D, _FASTEST_DEGREE_3D_HDG_PML = 6, 4

# The other constants are rules of thumb.
# The first target error is the accuracy over this, since a second round of solves costs far more
# than a slightly finer mesh. In 3D the finer mesh is costly too, so the factor is by dimension.
_SAFETY_FACTOR = {1: 2.5, 2: 2.5, 3: 1.0}
# If memory is short, the target error is relaxed by the first factor at a time. Beyond the second
# number a solve is of no use, and the problem is refused.
_RELAXATION, _MAX_USEFUL_ERROR = 1.5, 0.3
# A mesh is good enough as it is if its predicted error and its typical kh are within these factors
# of the plan.
_ERROR_SLACK, _KH_SLACK = 2, 1.2
# Otherwise a cell is bisected once it is this factor above the planned size. Halving overshoots.
_BISECTION_SLACK = 1.15
# A corner with at least this singular exponent is too mild a reason to alter the user's mesh,
# until a solve has missed the accuracy.
_MILD_EXPONENT = 1.2
# The error that a corner is graded for, over the target error. In 3D a layer of cells along an edge
# may double the mesh, and only a part of a wavefront meets the edge.
_CORNER_SHARE = {1: 1, 2: 1, 3: 3}
# Near corners and sources the field varies as fast as the cells shrink, however long the wave. That
# takes this many degrees for each digit of accuracy.
_DEGREES_PER_DIGIT = 0.9
# A mesh with fewer cells than this gets those degrees in any case, since they cost next to nothing.
_FEW_CELLS = 5000
# Local refinement stops at this kh, since rounding errors grow as tau h falls.
_MIN_KH = 1e-7
# A layer that hugs a body meets grazing waves, which it reflects more than its model says. So it is
# planned for this share of the reflection.
_REFLECTION_NEAR_BODY = 0.03


class Discretisation(NamedTuple):
    """A mesh and a degree to solve with, and what the error estimate must know about them.

    Attributes:
        resolution: The requirements that it was chosen for, after any relaxation to save memory.
        domain: The mesh.
        lower_order_domain: The same cells with a geometry of one order less, so that two solves
            show the geometry error. It is `domain` itself if that is needless or impossible.
        degree: The degree of the lower solve. The higher solve has one more.
        max_kh: The bound on kh that was planned, or infinity if none was needed.
        typical_kh: The kh of most cells before any were bisected.
        geometry_error: The a priori error from the cells' shape, if two solves cannot show it.
        corner_rates: For each cell, the convergence rate at its singular corner, or 0 without one.
        is_memory_limited: Whether a lack of memory has made it coarser than was asked for.
    """

    resolution: Resolution
    domain: Domain
    lower_order_domain: Domain
    degree: int
    max_kh: float
    typical_kh: float
    geometry_error: float
    corner_rates: np.ndarray
    is_memory_limited: bool


class DiscretisationChooser:
    """Chooses as much of a problem's mesh and degree as the user has left open.

    All methods are collective.

    Args:
        problem: The problem on its original mesh, from which every discretisation starts.
        options: The solver's options. A degree that the user has given is kept.
        probes: Points at which the field is wanted, as an array of shape (points, dim).

    Attributes:
        first_resolution: The requirements that follow from the options' accuracy alone.
        crossings: About how many times a wave crosses the domain before it dies out.
        source_zones: The refinement zones at the point sources.
        may_refine: Whether the mesh may change at all. Data that is a DOLFINx `Function` fixes it.
        knows_shape: Whether the mesh is made from a known shape, which it can follow more closely.
        may_resize: Whether cells may shrink everywhere, which a `size` from the user rules out.
        degrees: The degrees that the lower solve may have.
    """

    def __init__(self, problem: Helmholtz, options: SolverOptions, probes: np.ndarray) -> None:
        self._problem = problem = on_mesh(problem, options)[0]
        self._options, domain = options, problem.domain
        options.check_degree(domain.dim)
        self.first_resolution = Resolution((options.accuracy or 1) / _SAFETY_FACTOR[domain.dim])
        self._first_requirements = MeshRequirements(problem, options, self.first_resolution)
        model = self._first_requirements.model
        self.crossings = self._first_requirements.reverberation.crossings
        self.source_zones = zones_at_sources(model, probes)
        data = [problem.source, problem.density, problem.refractive_index]
        self.may_refine = is_mesh_independent([data, [vars(w.condition) for w in model.walls]])
        self._recipe = recipe_of(domain) if self.may_refine else None
        origin = domain.around_body or self._recipe
        self.knows_shape = origin is not None
        self.may_resize = self.may_refine and not (origin and origin.size)
        self._is_mesh_free = self.may_resize and self._recipe is not None
        highest = options.highest_degree(domain.dim) - 1  # leaves room for the higher solve
        # The a priori estimate knows only of waves, and not of the near field of a body.
        lowest = domain.around_body.degree if domain.around_body else 1
        self.degrees = range(min(lowest, highest), highest + 1)
        if is_given(options.degree):
            self.degrees = range(min(options.degree, highest), min(options.degree, highest) + 1)

    def choose_discretisation(self, requested: Resolution) -> Discretisation:
        """Return a discretisation for a resolution, by the steps in the module's docstring."""
        # Steps 1 and 2.
        requirements = self._first_requirements
        if requested is not self.first_resolution:
            requirements = MeshRequirements(self._problem, self._options, requested)
        resolution, degree, kh = self._plan(requirements, requested)
        if self._recipe and (kh < math.inf or requirements.domain.provenance.is_curved):
            requirements = self._remesh(requirements, resolution, kh)

        # Step 3.
        error, typical_kh = resolution.target_error, requirements.typical_kh()
        sizes = _BISECTION_SLACK * kh / requirements.effective_k
        is_accurate = requirements.predicted_error(degree) <= _ERROR_SLACK * error
        if kh == math.inf or (is_accurate and typical_kh < _KH_SLACK * kh):
            sizes[:] = math.inf
            degree = self._lowest_sufficient_degree(requirements, resolution, degree) or degree

        # Step 4.
        corners = find_corners(requirements.model, requirements.in_pml)
        if not (self._is_mesh_free or resolution.min_degree):
            corners = Corners(*(part[corners.exponents < _MILD_EXPONENT] for part in corners))
        zones = self.source_zones.join(resolution.refinement_zones)
        if len(corners.kh) or len(zones.x) or requirements.domain.num_global_cells < _FEW_CELLS:
            local_degree = round(-_DEGREES_PER_DIGIT * math.log10(error))
            degree = min(max(degree, local_degree), self.degrees[-1])
        meshes, geometry_error = self._with_lower_order(requirements)
        if self.may_refine:
            # A corner adds its error each time that a wave crosses the domain.
            corner_error = (
                _CORNER_SHARE[meshes[0].dim] * error / requirements.reverberation.crossings
            )
            layers = corners.grading_layers(degree, corner_error)
            min_size = _MIN_KH / requirements.min_k
            meshes = refine_meshes(meshes, sizes, zones, corners.vertices, layers, min_size)

        # Step 5.
        if needs_growing(self._problem.pml, meshes[0]):
            order, reflection = degree + self._options.extra_order, error**resolution.pml_refinement
            reflection *= _REFLECTION_NEAR_BODY if meshes[0].around_body else 1
            meshes = grow_layers(self._problem, meshes, degree, order, reflection)

        # Step 6.
        domain, is_short = meshes[0], resolution is not requested  # short of memory
        while degree > self.degrees[0] and not self.fits(domain.num_global_cells, degree):
            degree, is_short = degree - 1, True
        rates = self._corner_rates(domain, degree)
        return Discretisation(
            resolution, domain, meshes[-1], degree, kh, typical_kh, geometry_error, rates, is_short
        )

    def fits(self, cells: float, degree: int) -> bool:
        """Return whether memory suffices to solve on this many cells at `degree` and the next."""
        domain, options = self._problem.domain, replace(self._options, degree=degree + 1)
        return solve_fits(domain.comm, cells, domain.dim, options, domain.are_simplices)

    def edge_divisions(self) -> int:
        """Return into how many parts to divide each edge of a uniform mesh to meet the accuracy."""
        kh = self._first_requirements.typical_kh()
        # A finite bound makes the plan choose a cell size, and not just a degree for these cells.
        resolution = replace(self.first_resolution, max_kh=kh)
        return math.ceil(kh / self._plan(self._first_requirements, resolution)[2])

    def _plan(
        self, requirements: MeshRequirements, resolution: Resolution
    ) -> tuple[Resolution, int, float]:
        """Plan a degree and a bound on kh that meet the resolution and fit into memory.

        Returns:
            The resolution, the degree, and the bound, which is infinite if the cells are to stay as
            they are. The resolution is the one passed in, unless memory forced a looser one.
        """
        max_degree = self.degrees[-1]
        preferred = max(self._fastest_degree(), self.degrees[0], resolution.min_degree)
        preferred = min(preferred, max_degree)
        # A mesh from the user is refined only if no degree will do.
        highest = preferred if self._is_mesh_free else max_degree
        while True:
            error, max_kh = resolution.target_error, resolution.max_kh
            degree = None
            if max_kh == math.inf:  # the cells may stay as they are, if some degree suffices
                degree = self._lowest_sufficient_degree(requirements, resolution, highest)
            if degree:
                plans = [(degree, math.inf)]
            elif self.may_resize:
                # Higher degrees on larger cells are slower, but may need less memory.
                degrees = range(preferred, max_degree + 1)
                plans = [(p, min(requirements.max_kh(p, error), max_kh)) for p in degrees]
            else:
                plans = [(highest, math.inf)]
            for degree, kh in plans:
                if self.fits(requirements.predicted_cells(kh), degree):
                    return resolution, degree, kh
            if error > _MAX_USEFUL_ERROR:
                # This raises, unless the solve only just fits, without the margin of `fits`.
                degree, kh = plans[0]
                domain, cells = requirements.domain, requirements.predicted_cells(kh)
                options = replace(self._options, degree=degree + 1)
                advice = unit_hint(domain, self._problem.k)
                require_solve_fits(domain.comm, cells, domain.dim, options, advice=advice)
                return resolution, degree, kh
            error *= _RELAXATION
            resolution = replace(resolution, target_error=error, min_degree=0, max_kh=math.inf)

    def _fastest_degree(self) -> int:
        """Return the degree that reaches an accuracy soonest if the cells may have any size."""
        if self._problem.domain.dim < 3:
            return _FASTEST_DEGREE[self._options.method]
        is_hdg_with_pml = self._options.method == "hdg" and self._problem.pml
        return _FASTEST_DEGREE_3D_HDG_PML if is_hdg_with_pml else _FASTEST_DEGREE_3D

    def _lowest_sufficient_degree(
        self, requirements: MeshRequirements, resolution: Resolution, highest: int
    ) -> int | None:
        """Return the lowest degree up to `highest` that meets the resolution unrefined, or None."""
        if requirements.domain.around_body and resolution is self.first_resolution:
            return self.degrees[0]  # which the cells were made for
        degrees = range(min(max(self.degrees[0], resolution.min_degree), highest), highest + 1)
        error = resolution.target_error
        return next((p for p in degrees if requirements.predicted_error(p) <= error), None)

    def _remesh(self, old: MeshRequirements, resolution: Resolution, kh: float) -> MeshRequirements:
        """Mesh the domain again for this kh, and return the requirements on the new mesh."""
        assert self._recipe is not None
        original, order = old.domain, self._recipe.order
        if original.provenance.is_curved and original.dim > 1:
            order = order or MAX_ORDER
        # The geometry may use up half of the target error.
        sizing = old.gmsh_sizing(kh, order or 1, resolution.target_error / 2)
        domain = mark_equivalent(remesh(self._recipe, original.comm, sizing, order), original)
        return MeshRequirements(replace(self._problem, domain=domain), self._options, resolution)

    def _with_lower_order(self, requirements: MeshRequirements) -> tuple[list[Domain], float]:
        """Return the meshes for the two solves, and the geometry error that these cannot show.

        A mesh of a curved shape is followed by a copy of one order less, if it has the highest
        order and can be meshed again. Otherwise both solves share the one mesh.
        """
        domain = requirements.domain
        if domain.around_body:  # whose facets' distance from the true shape has been measured
            return [domain], domain.around_body.geometry_error
        if not (domain.faceted_surfaces or domain.provenance.is_curved):
            return [domain], 0.0  # the mesh is the shape that the user means
        if domain.geometry_degree == MAX_ORDER and self._recipe:
            with suppress(InputError):  # a thin cell may fold at the lower order
                return [domain, one_order_lower(domain)], 0.0
        return [domain], requirements.geometry_error()

    def _corner_rates(self, domain: Domain, degree: int) -> np.ndarray:
        """Return each cell's convergence rate at a singular corner, on the refined mesh."""
        model, pml = Model(replace(self._problem, domain=domain, pml=None), 1), self._problem.pml
        in_pml = np.zeros(domain.num_cells, bool)
        if pml:
            distance = distance_for(pml, model.domain)
            in_pml = distance.contains(domain.centres, distance.reaches)
        return find_corners(model, in_pml).convergence_rates(domain, degree)
