"""Grow a perfectly matched layer (PML) on a boundary of a mesh that has none.

The boundary's facets are extruded along its normals, in as many layers of cells as the waves need.
What a cell does depends on its complex vertices, and hardly on its real thickness. So a few cells
serve even for waves that are far longer than the mesh. Bériot and Modave, "An automatic perfectly
matched layer for acoustic finite element simulations in convex domains of general shape", Int. J.
Numer. Methods Eng. 122, 2021, extrude a layer in the same way. All functions here are collective.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hdg_fenicsx.domain.axisymmetric import axis_facets, revolved
from hdg_fenicsx.domain.derived_meshes import extrude_together
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.geometry_cache import cached_per_geometry
from hdg_fenicsx.domain.locate_points import locate
from hdg_fenicsx.domain.physical_groups import THE_REST
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry.quadrature_points import format_point
from hdg_fenicsx.geometry.surfaces import unit
from hdg_fenicsx.meshing.extrude import Columns, would_fold
from hdg_fenicsx.problem.boundary_conditions import find_walls
from hdg_fenicsx.problem.data_sampling import DataSampler, is_mesh_independent
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.problem.pml.entrance import Entrance, gather_surface
from hdg_fenicsx.problem.pml.flattening import with_flat_boundary
from hdg_fenicsx.problem.pml.profile import unknowns_for_tail, vertex_profile
from hdg_fenicsx.problem.pml.radial_model import modelled_reflection
from hdg_fenicsx.problem.pml.shapes import PML, ConformalPML, group_keys
from hdg_fenicsx.runtime.parallel import collective, global_max, global_min, on_any_rank

# These are rules of thumb. A new cell is this share as thick as those below it are wide, and at
# least this many times as thick as they bulge, so that it cannot fold.
_THICKNESS_OVER_DIAMETER, _THICKNESS_OVER_BULGE = 0.5, 4
# A thickness from the user must be within this range of that, and makes cells at most this many
# times as thick.
_THICKNESS_RANGE, _MAX_STEP_RATIO = (1e-3, 200), 2
# Without a requested accuracy, the layer aims to reflect this many times less than the error of the
# cells below it, within this range.
_ERROR_OVER_REFLECTION, _REFLECTION_RANGE = 10, (1e-6, 1e-3)
_NEAR_FIELD_RATE = 3  # the wave number that a near field counts as having, times the radius
_MAX_UNKNOWNS_ACROSS = 100
# A column may lean away from the boundary's normal until their cosine is this, to follow a wall.
_MIN_COLUMN_COSINE = 0.25
# Columns that would fold are smoothed at most this often, and fanned out by this share each time.
_MAX_SMOOTHING_ROUNDS, _SPREAD = 50, 0.1
# Around a body all columns are smoothed this often. At its flat faces and sharp edges, long waves
# would otherwise stretch the layer so unevenly that the iterative solver stalls.
_ROUNDS_AROUND_BODY = 8


def needs_growing(pml: PML | None, domain: Domain) -> bool:
    """Return whether a PML is given by a boundary, and has no cells in this mesh yet."""
    return isinstance(pml, ConformalPML) and pml.region is None and domain.grown_layer is None


def with_grown_layer(problem: Helmholtz, degree: int, order: int) -> Helmholtz:
    """Return the problem on a mesh that holds its PML, which may be the one that it has.

    The solution has this `degree`, and is as accurate as continuous elements of the degree `order`.
    """
    if not needs_growing(problem.pml, problem.domain):
        return problem
    # The steps of a sweep often need the same layer. Only the last is kept, to bound the memory.
    cache, planner = _last_grown(problem.domain), _Planner(problem)
    # Cells that were chosen for a body aim at a known error, however long the waves are.
    around = problem.domain.around_body
    reflection = _REFLECTION_RANGE[1] if around and not around.size else None
    columns = planner.plan(degree, order, reflection)
    key = columns.facets.tobytes(), columns.steps.tobytes(), columns.layers
    if key not in cache:
        cache.clear()
        cache[key] = planner.grow([problem.domain], columns)[0]
    return replace(problem, domain=cache[key])


def grow_layers(
    problem: Helmholtz, domains: list[Domain], degree: int, order: int, reflection: float
) -> list[Domain]:
    """Return meshes with the same cells, each with the problem's PML grown on it.

    The layer is to send back about the share `reflection` of a wave. `degree` and `order` are as in
    `with_grown_layer`.
    """
    planner = _Planner(replace(problem, domain=domains[0]))
    return planner.grow(domains, planner.plan(degree, order, reflection))


def sides_to_grow_on(problem: Helmholtz) -> np.ndarray:
    """Return the mask of the sides that make up the boundary of a `ConformalPML`."""
    domain = revolved(problem.domain) if problem.axisymmetric else problem.domain
    pml = problem.pml
    assert isinstance(pml, ConformalPML)
    facets, on_axis = np.zeros_like(domain.is_exterior), axis_facets(domain)
    with collective(domain.comm):
        for key in group_keys(pml):
            if key == THE_REST:
                named = problem.boundary if isinstance(problem.boundary, Mapping) else ()
                taken = [domain.boundaries.mask(other) for other in named if other != THE_REST]
                facets |= domain.is_exterior & ~np.any(taken, axis=0)
            else:
                facets |= domain.boundaries.mask(key)
    sides = (facets & ~on_axis)[domain.cell_facets]
    if on_any_rank(domain.comm, (inner := sides & ~domain.exterior_sides).any()):
        raise InputError(
            f"The boundary of {pml} runs inside the mesh, from {domain.describe_sides(inner)}. If "
            "the cells beyond it are meant for the layer, name them as its region instead."
        )
    if not on_any_rank(domain.comm, sides.any()):
        raise InputError(f"The boundary of {pml} has no facets to grow a layer on.")
    return sides


@cached_per_geometry
def _last_grown(domain: Domain) -> dict[tuple[bytes, bytes, int], Domain]:
    """Return the last mesh that was grown from a domain, by the columns that were extruded."""
    return {}


def _smoothed(directions: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Return the mean direction over the facets around each vertex. `facets` index `directions`."""
    sums = np.zeros(directions.shape)
    np.add.at(sums, facets, directions[facets].mean(1, keepdims=True))
    return unit(sums)


class _Planner:
    """Checks the boundary on which a problem's PML is to grow, and decides on the new cells."""

    def __init__(self, problem: Helmholtz) -> None:
        assert isinstance(problem.pml, ConformalPML)
        self._problem, self._pml = problem, problem.pml
        boundary = problem.boundary
        conditions = boundary.values() if isinstance(boundary, Mapping) else [boundary]
        data = [problem.source, problem.density, problem.refractive_index]
        if not is_mesh_independent([data, [getattr(c, "__dict__", {}) for c in conditions]]):
            raise InputError(
                f"{self._pml} adds cells to the mesh, on which data that is a Function has no "
                "values. Give a callable or a UFL expression of x, or mesh the layer as a region."
            )
        self._sides = sides_to_grow_on(problem)
        self._domain = revolved(problem.domain) if problem.axisymmetric else problem.domain
        self._entrance = Entrance(self._domain, self._sides)
        self._refuse_boundary_data()

    def _refuse_boundary_data(self) -> None:
        """Raise `InputError` if the boundary is meant to make sound, which the layer would undo."""
        domain, walls = self._domain, find_walls(self._domain, self._problem.boundary)
        with collective(domain.comm):
            for wall in (wall for wall in walls if not wall.g.is_zero):
                for points in domain.facet_points(2, wall.sides & self._sides):
                    if (is_driven := wall.g(points) != 0).any():
                        raise InputError(
                            f"The condition on {wall.label} has a value or a velocity at "
                            f"{points.describe(is_driven)}, but {self._pml} turns that boundary "
                            "into open space. Drive another boundary, or use an incident wave."
                        )

    def _fewest_layers(self, step: float) -> int:
        """Return the fewest layers of cells, each about `step` thick, in the given thickness."""
        if (thickness := self._pml.thickness) is None:
            return 1
        if not _THICKNESS_RANGE[0] <= thickness / step <= _THICKNESS_RANGE[1]:
            raise InputError(
                f"The thickness of {self._pml} does not suit the cells at that boundary, which are "
                f"about {step / _THICKNESS_OVER_DIAMETER:.3g} wide. Leave it out, or check its "
                "unit: it is in metres if the mesh has a unit."
            )
        return math.ceil(thickness / step / _MAX_STEP_RATIO)

    def plan(self, degree: int, order: int, reflection: float | None) -> Columns:
        """Return the fewest layers of cells that send back no more than `reflection` of a wave."""
        domain, comm, cells = self._domain, self._domain.comm, np.flatnonzero(self._sides.any(1))
        index, diameters = np.zeros(domain.num_cells), domain.diameters[cells]
        with collective(comm):
            sample = DataSampler("refractive index", self._problem.refractive_index, domain)
            for centres in domain.cell_points(0, cells):
                index[centres.cells] = abs(sample(centres))[:, 0]
        k = self._problem.k * (global_min(comm, index[cells]) or 1)  # `Medium` refuses a zero
        # The mean diameter by area, rounded so that it does not depend on the partition.
        sums = comm.allreduce(
            np.array([(diameters**n).sum() for n in (domain.dim, domain.dim - 1)])
        )
        diameter = float(f"{sums[0] / sums[1]:.6g}")
        bulge = global_max(comm, domain.bulges[cells])
        step = max(_THICKNESS_OVER_DIAMETER * diameter, _THICKNESS_OVER_BULGE * bulge)
        if reflection is None:  # about the first Legendre term of a wave that the elements lack
            # Close to a body, even a long wave varies over the body's own size.
            outline = self._entrance.outline(step)
            kh = max(k, _NEAR_FIELD_RATE / outline.radius if outline.spreading else 0) * diameter
            local_error = (math.e * kh / (4 * (order + 1))) ** (order + 1)
            reflection = float(np.clip(local_error / _ERROR_OVER_REFLECTION, *_REFLECTION_RANGE))

        fewest = self._fewest_layers(step)
        for count in range(fewest, fewest + math.ceil(_MAX_UNKNOWNS_ACROSS / degree)):
            outline = self._entrance.outline(self._pml.thickness or count * step)
            unknowns = count * degree
            if unknowns >= unknowns_for_tail(outline, k, reflection):
                profile = vertex_profile(outline, 0.0, k, outline.thickness / unknowns, 1.0)
                if modelled_reflection(outline, profile, k, count, order, True) <= reflection:
                    break
        return self._columns(count, outline.thickness / count)

    def _columns(self, count: int, step: float) -> Columns:
        """Return columns of `count` cells along the boundary's normals, each `step` thick.

        Where the boundary ends at a flat wall, such as the ground, the columns run along that wall.
        Where they twist so much that a cell would fold, their directions are smoothed.
        """
        domain, surface = self._domain, self._entrance.surface
        vertices, x, normals = surface.vertex_normals()
        at_rim = domain.sides_touching(self._sides) & domain.exterior_sides & ~self._sides
        walls = gather_surface(domain, at_rim)
        rows = np.searchsorted(vertices, surface.vertices)
        for _ in range(_ROUNDS_AROUND_BODY if domain.around_body and domain.dim == 3 else 0):
            normals = unit(walls.turn_into_planes(vertices, _smoothed(normals, rows)))
        for _ in range(_MAX_SMOOTHING_ROUNDS):
            directions = walls.turn_into_planes(vertices, normals)
            cosines = np.linalg.norm(directions, axis=1, keepdims=True)
            if cosines.min() < _MIN_COLUMN_COSINE:
                raise InputError(
                    f"The boundary of {self._pml} ends at {format_point(x[cosines.argmin()])} in a "
                    "wall that goes on in nearly the same direction, so no layer can grow there. "
                    "Name the whole outer boundary, or add fluid in front of the opening."
                )
            steps = step * directions / cosines
            columns = Columns(surface.vertices, vertices, steps, count, not walls.is_flat().all())
            if not (is_folded := would_fold(columns, x)).any():
                break
            # Lean the columns at those facets towards their neighbours, and away from the centre.
            leaning = normals + _smoothed(normals, rows) + _SPREAD * unit(x - x.mean(0))
            normals[rows[is_folded]] = unit(leaning)[rows[is_folded]]
        return columns

    def grow(self, domains: list[Domain], columns: Columns) -> list[Domain]:
        """Return the domains with the new cells, or raise `InputError` if there is no room."""
        hint = ""
        if THE_REST in group_keys(self._pml):
            hint = (
                f" {THE_REST!r} takes in an obstacle too, unless you give that a condition by name."
            )
        self._entrance.require_convex(f"The boundary of {self._pml}", hint)
        surface = self._entrance.surface
        steps = columns.steps[np.searchsorted(columns.vertices, surface.vertices)]
        tops = (surface.x + columns.layers * steps).mean(1)
        if (is_taken := locate(domains[0], tops).count > 0).any():
            raise InputError(
                f"{self._pml} would grow into the mesh at {format_point(tops[is_taken.argmax()])}. "
                "Give it a smaller thickness, or name only the outer boundary."
            )
        if not columns.stays_curved:
            directions = columns.steps / np.linalg.norm(columns.steps, axis=1, keepdims=True)
            domains = with_flat_boundary(domains, self._sides, columns.vertices, directions)
        return extrude_together(domains, columns)
