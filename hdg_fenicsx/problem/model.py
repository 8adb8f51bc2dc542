"""A problem resolved against its mesh: the medium in each cell and the condition on each facet.

A *wall* is the set of facets on which one boundary condition holds. A *side* is a facet as one cell
sees it, so a mask of sides has the shape (cells, local facets). A *screen* is a thin wall inside
the domain, across which u jumps. An *open* boundary is an absorbing wall that stands for the
unbounded medium around the mesh.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import numpy as np

from hdg_fenicsx.domain.axisymmetric import revolved
from hdg_fenicsx.domain.body import Body
from hdg_fenicsx.domain.conformity import pieces_of
from hdg_fenicsx.domain.connected_pieces import Pieces, find_pieces
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.problem.boundary_conditions import Wall, find_walls
from hdg_fenicsx.problem.greens_function import GreensFunction
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.problem.image_planes import (
    ImagePlane,
    find_image_planes,
    require_right_angles,
    require_wave_from_front,
    with_images,
    with_mirrored_points,
)
from hdg_fenicsx.problem.medium import Medium
from hdg_fenicsx.problem.open_space import OpenSpace, sort_walls
from hdg_fenicsx.problem.pml.flattening import with_flat_far_side
from hdg_fenicsx.problem.pml.growing import with_grown_layer
from hdg_fenicsx.problem.pml.shapes import ConformalPML
from hdg_fenicsx.problem.point_cache import FacetPointCache
from hdg_fenicsx.problem.sources import IncidentField, PlaneWave, SourceField, Wave
from hdg_fenicsx.runtime.parallel import collective, global_max, global_min, on_any_rank

if TYPE_CHECKING:
    from hdg_fenicsx.problem.ports.duct import Duct

# Sources and boundary data need not be polynomials, so their quadrature rules go beyond twice the
# degree by these margins. Both are rules of thumb. Walls have few facets, and can afford more.
_SOURCE_DEGREE_MARGIN = 8
_WALL_DEGREE_MARGIN = 14
# The medium around the mesh counts as uniform if it varies by less than this fraction, and a wave
# as parallel to a wall if its cosine with the normal is below the next. Both are rules of thumb.
_UNIFORM_TOLERANCE = 1e-6
_PARALLEL_TOLERANCE = 1e-9
# Depths into the PML, as fractions of its thickness, and rules of thumb. Up to the first, a wall
# scatters as usual. Between the two, a wall must not reflect an incident wave. Beyond, walls are
# taken to close the layer off.
PML_ENTRY_DEPTH, PML_BACK_DEPTH = 0.05, 0.5
# A point source's field stops growing at this share of the smallest cell's diameter from it.
_MIN_SOURCE_DISTANCE = 1e-6


class Model:
    """All that a scheme of the given degree needs to know of a problem. Creating one is collective.

    Args:
        problem: The problem as the user stated it.
        degree: The polynomial degree of the solution.
        extra_order: How many degrees more continuous elements would need to be as accurate. The
            PML is fitted to that accuracy.

    Attributes:
        problem: The problem. If its PML had to be grown, it is on the larger mesh.
        domain: The problem's domain, or the solid of revolution that it stands for. Its
            cells are straight at the far side of a PML.
        medium: The coefficients of the equation.
        layer: The perfectly matched layer (PML), which has no cells if the problem has none.
        silent_cells: The mask of the cells that were grown for this problem's PML, or None. Media
            and walls go on into them, but sources and the walls' data g do not.
        walls: The boundary conditions with their facets, in the same order on all ranks.
        matrix_degree: The quadrature degree for cell matrices.
        source_degree: The quadrature degree for sources.
        wall_degree: The quadrature degree for integrals over walls. None of the three depends on
            k, so that UFL data compiles only once in a frequency sweep.
        is_screen: The mask of the sides that are on a screen.
        has_screens: Whether there is a screen on any rank.
        facet_points: `domain.facet_points`, with a cache for many right-hand sides.
    """

    def __init__(self, problem: Helmholtz, degree: int, extra_order: int = 0) -> None:
        if isinstance(problem.domain, Body):  # which `planning/body_mesh.py` has not meshed
            raise InputError("This needs a mesh from read_mesh, and not a body in open space.")
        problem.domain.update_geometry()
        self.problem = problem = with_grown_layer(problem, degree, degree + extra_order)
        self.degree = degree
        domain = revolved(problem.domain) if problem.axisymmetric else problem.domain
        self.domain = domain = with_flat_far_side(domain, problem.pml)
        # The lowest degree at which the divergence theorem holds exactly on curved cells.
        order = domain.geometry_degree
        self.matrix_degree = 2 * degree + (order + 1 if domain.are_simplices else 2 * order)
        if problem.axisymmetric:  # for the factor 2 pi r
            self.matrix_degree += order
        self.source_degree = 2 * degree + _SOURCE_DEGREE_MARGIN
        self.wall_degree = 2 * degree + _WALL_DEGREE_MARGIN
        self.medium = Medium(
            domain,
            problem.k,
            problem.density,
            problem.refractive_index,
            problem.pml,
            degree,
            degree + extra_order,
            self.matrix_degree,
        )
        self.layer = self.medium.layer
        is_grown = isinstance(problem.pml, ConformalPML) and problem.pml.region is None
        self.silent_cells = self.layer.cells if is_grown else None
        self.walls = find_walls(domain, problem.boundary, self.silent_cells)
        self.is_screen = self.sides_of(wall for wall in self.walls if wall.is_screen)
        self.has_screens = any(wall.is_screen for wall in self.walls)
        self._exterior_medium: tuple[complex, complex] | None = None
        self._open_space: OpenSpace | None = None
        self.facet_points = FacetPointCache(domain)

    def sides_of(self, walls: Iterable[Wall]) -> np.ndarray:
        """Return the mask of the sides that are on any of the walls."""
        none = np.zeros(self.domain.cell_facets.shape, bool)
        return reduce(np.logical_or, (wall.sides for wall in walls), none)

    @property
    def is_dirichlet(self) -> np.ndarray:
        """The mask of the sides that have a Dirichlet condition."""
        return self.sides_of(wall for wall in self.walls if wall.is_dirichlet)

    def facets_of(self, walls: Iterable[Wall]) -> np.ndarray:
        """Return the mask of this rank's facets that are on any of the walls."""
        none = np.zeros_like(self.domain.is_exterior)
        return reduce(np.logical_or, (wall.facets for wall in walls), none)

    @property
    def is_port(self) -> np.ndarray:
        """The mask of the sides that are on a port."""
        return self.sides_of(wall for wall in self.walls if wall.is_port)

    @cached_property
    def ducts(self) -> list[Duct]:
        """The infinite ducts beyond all ports, with their modes. Collective at first use."""
        if not (ports := [wall for wall in self.walls if wall.is_port]):
            return []
        from hdg_fenicsx.problem.ports.duct import find_ducts  # SciPy's sparse parts load slowly

        return [duct for p in ports for duct in find_ducts(p, self.walls, self.medium, self.degree)]

    @cached_property
    def compartments(self) -> Pieces:
        """The connected parts of the mesh, with inner walls as cuts. Collective at first use."""
        if cuts := [wall for wall in self.walls if wall.is_inner]:
            return find_pieces(self.domain, self.facets_of(cuts))
        return pieces_of(self.domain)

    def resistance_signs(self, wall: Wall) -> np.ndarray:
        """Return which cells a wall gives energy to, and which it takes energy from. Collective.

        The mask has the shape (2, cells). Row 0 marks the cells in which the real part of the
        wall's impedance is negative somewhere, and row 1 those in which it is positive somewhere.
        """
        has_sign = np.zeros((2, self.domain.num_cells), bool)
        with collective(self.domain.comm):
            for points in wall.points(self.wall_degree) if wall.is_impedance else ():
                resistance = np.broadcast_to(wall.zeta(points).real, points.shape)
                has_sign[:, points.cells] |= np.array([resistance < 0, resistance > 0]).any(2)
        return has_sign

    def lossless_compartments(self) -> np.ndarray:
        """Return whether each compartment conserves energy, and so can resonate. Collective."""
        absorbing = [self.resistance_signs(wall).any(0) for wall in self.walls]
        # A duct carries energy away only if one of its modes propagates.
        absorbing += [d.sides.any(1) for d in self.ducts if d.modes.wave_numbers.real.any()]
        return ~self.compartments.containing(np.any([self.medium.is_lossy, *absorbing], axis=0))

    def largest_kh(self) -> float:
        """Return the largest product of a cell's wave number and its diameter. Collective."""
        return global_max(self.domain.comm, abs(self.medium.wave_number) * self.domain.diameters)

    def points_per_wavelength(self) -> float:
        """Return degree * wavelength / diameter in the least resolved cell. Collective."""
        return 2 * np.pi * self.degree / self.largest_kh()

    def reflecting_sides(self) -> np.ndarray:
        """Return the mask of the sides whose shape affects the solution. Collective.

        These are the interfaces between media, and all walls but open boundaries and the axis.
        """
        reflecting = (wall for wall in self.walls if not (wall.is_open or wall.is_axis))
        return self.sides_of(reflecting) | self.medium.interface_sides()

    @property
    def outermost_cells(self) -> np.ndarray:
        """Whether each cell is in the PML or on an open boundary."""
        return self.layer.cells | self.sides_of(w for w in self.walls if w.is_open).any(1)

    @cached_property
    def outer_cells(self) -> np.ndarray:
        """Whether each cell shares a vertex with an outermost one. Collective at first use."""
        sides = np.broadcast_to(self.outermost_cells[:, None], self.domain.cell_facets.shape)
        return self.domain.sides_touching(sides).any(1)

    def is_exterior_medium(self, density: complex, wave_number: complex) -> np.ndarray:
        """Return whether each cell is in the PML, or has just this medium throughout."""
        # The tolerance allows only for rounding in the cells' means.
        is_same = np.isclose(self.medium.density, density, rtol=1e-14, atol=0)
        is_same &= np.isclose(self.medium.wave_number, wave_number, rtol=1e-14, atol=0)
        return (is_same & ~self.medium.varies) | self.layer.cells

    def outermost_sides(self) -> np.ndarray:
        """Return the mask of the sides through which waves leave the physical domain. Collective.

        They belong to cells outside the PML, and face either the PML or an open boundary.
        """
        in_pml, is_open = self.layer.cells, self.sides_of(w for w in self.walls if w.is_open)
        return ~in_pml[:, None] & (is_open | (self.domain.neighbour_values(in_pml) > 0))

    def exterior_medium(self, purpose: str) -> tuple[complex, complex]:
        """Return the density and wave number of the unbounded medium around the mesh. Collective.

        Raise `InputError` if the domain is closed, or if that medium is not uniform. `purpose`
        names what needs the medium, such as "An incident wave", and starts the message.
        """
        if self._exterior_medium is not None:
            return self._exterior_medium
        outermost, medium = self.outermost_cells, self.medium
        values = np.stack([medium.density[outermost], medium.wave_number[outermost]], axis=1)
        # One row from each rank that has outermost cells. All others must match the first.
        examples = np.concatenate(self.domain.comm.allgather(values[:1]))
        if not len(examples):
            raise InputError(
                f"{purpose} needs an open domain. Add a PML, or make the outer boundary open "
                "with an impedance condition that has no wall impedance."
            )
        is_uniform = np.allclose(values, examples[0], rtol=_UNIFORM_TOLERANCE, atol=0)
        if on_any_rank(self.domain.comm, not is_uniform):
            raise InputError(
                f"{purpose} needs one uniform medium in the PML and along the open boundaries, "
                "but the density or the refractive index varies there."
            )
        self._check_open_walls(purpose)
        self._exterior_medium = examples[0, 0], examples[0, 1]
        return self._exterior_medium

    def open_space(self, purpose: str) -> OpenSpace:
        """Return the open space around the mesh, or raise `InputError` if it has none. Collective.

        `purpose` names what needs it, such as "A far field", and starts the message.
        """
        if self._open_space is None:
            medium, planes = self.exterior_medium(purpose), self.image_planes
            require_right_angles(planes, purpose)
            sides = sort_walls(self.walls, self.layer, planes, purpose)
            self._open_space = OpenSpace(*medium, planes, *sides)
        return self._open_space

    def _check_open_walls(self, purpose: str) -> None:
        """Raise `InputError` if an open boundary seems to be an obstacle's surface. Collective.

        The sign of an obstacle is a normal that points towards the centre of the mesh's bounding
        box, outside the PML.
        """
        centre = self.domain.bounds.mean(0)[:, None, None]
        with collective(self.domain.comm):
            for wall in (wall for wall in self.walls if wall.is_open):
                for points in wall.points(0):
                    inwards = ((points.x - centre) * points.normal).sum(0) < 0
                    if (inwards := inwards & ~self.layer.cells[points.cells, None]).any():
                        raise InputError(
                            f"{purpose} takes an impedance condition without a wall impedance to "
                            f"be open, but {wall.label} faces inwards at {points.describe(inwards)}"
                            ". Give obstacles a condition of their own; relative_impedance = 1 "
                            "makes one absorb."
                        )

    @cached_property
    def deep_sides(self) -> np.ndarray:
        """The mask of the walls' sides that are so deep in the PML that they close it off."""
        is_deep = self.sides_of(self.walls) & self.layer.cells[:, None]
        for points in self.domain.facet_points(4, is_deep.copy()):
            depth = self.layer.progress(points)
            is_deep[points.cells, points.facet] = (depth >= PML_BACK_DEPTH).all(1)
        return is_deep

    @cached_property
    def image_planes(self) -> list[ImagePlane]:
        """The flat hard or soft walls that run into the PML, as planes. Collective at first use."""
        return find_image_planes(self.walls, self.layer, self.wall_degree)

    def incident_field(self, wave: PlaneWave) -> IncidentField:
        """Return the wave in the exterior medium, reflected in any image planes. Collective."""
        density, k = self.exterior_medium("An incident wave")
        unit = np.divide(wave.direction, np.linalg.norm(wave.direction))
        if self.domain.around_body:  # on a user's own mesh, such a wave stands for its image
            require_wave_from_front(wave, self.image_planes)
        # A wave that runs along a hard wall, as in a duct, needs no image.
        mirrors = [m for m in self.image_planes if abs(m.normal @ unit) > _PARALLEL_TOLERANCE]
        require_right_angles(mirrors, "An incident wave")
        return IncidentField(with_images(Wave(unit, wave.amplitude), k, mirrors), density, k)

    def greens_function(self, purpose: str) -> GreensFunction:
        """Return the Green's function of the exterior medium, without any images. Collective."""
        k, domain = self.exterior_medium(purpose)[1], self.domain
        min_distance = _MIN_SOURCE_DISTANCE * global_min(domain.comm, domain.diameters)
        return GreensFunction(k, domain.is_revolved, min_distance)

    def source_field(self, x: np.ndarray, amplitudes: np.ndarray) -> SourceField:
        """Return the field in open space of point sources at the rows of `x`. Collective."""
        space = self.open_space(purpose := "A point source beyond the mesh")
        images, signs = with_mirrored_points(x, space.planes)
        strengths = space.density * signs * np.resize(amplitudes, len(signs))
        return SourceField(images, strengths, self.greens_function(purpose))
