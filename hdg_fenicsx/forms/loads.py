"""The right-hand side of a solve, from sources, boundary data and an incident wave.

`Excitation` evaluates all that drives the field, for either method. `assemble_load` integrates it
against a scheme's test functions, and gives a `Load`. In the notation of `hdg.py` the load is
(f, v) + <g / rho, mu>, where v tests u in the cells and mu tests the trace on the facets.

With an incident wave u_i, the unknown is the scattered field u - u_i. `incident_loads.py` has the
terms that this adds.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hdg_fenicsx.forms.boundary_terms import facet_dofs, facet_matrices
from hdg_fenicsx.forms.incident_loads import IncidentLoads
from hdg_fenicsx.forms.scheme import Scheme
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.quadrature_points import Points
from hdg_fenicsx.problem.boundary_conditions import Wall
from hdg_fenicsx.problem.data_change_guard import DataChangeGuard
from hdg_fenicsx.problem.data_sampling import DataSampler
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.problem.point_places import place_sources
from hdg_fenicsx.problem.sources import (
    PlaneWave,
    Source,
    source_positions,
    split_source,
)
from hdg_fenicsx.runtime.parallel import collective, global_max

if TYPE_CHECKING:
    from hdg_fenicsx.problem.ports.duct import Duct

# A volume source is negligible where it is below this fraction of its maximum, as in a Gaussian's
# tail. It is a rule of thumb.
_NEGLIGIBLE_SOURCE = 1e-8

# Cells, positions among a cell's unknowns, and values of shape (cells, positions).
type LoadPart = tuple[np.ndarray, np.ndarray, np.ndarray]
# Skeleton unknowns on Dirichlet facets, and their values, in batches.
type FixedValues = list[tuple[np.ndarray, np.ndarray]]


class Load:
    """The load vector of each cell, and the values of the unknowns on Dirichlet facets.

    The cells' loads are the sum of `parts`. Only cells with a non-zero load take up memory.
    """

    def __init__(self, scheme: Scheme, parts: Iterable[LoadPart], fixed: FixedValues) -> None:
        self.fixed, loaded = fixed, []
        is_loaded = np.zeros(scheme.domain.num_cells, bool)
        for cells, positions, values in parts:
            is_nonzero = values.any(1)
            loaded.append((cells[is_nonzero], positions, values[is_nonzero]))
            is_loaded[cells[is_nonzero]] = True
        # Loaded cells get the rows 1, 2, ... of `_values`. All others share row 0, which is zero.
        self._row = np.cumsum(is_loaded, dtype=np.int32) * is_loaded
        self._values = np.zeros((1 + is_loaded.sum(), scheme.size), complex)
        for cells, positions, values in loaded:
            # A cell may repeat, as when it holds two point sources, so += would lose terms.
            flat_indices = self._row[cells, None] * np.intp(scheme.size) + positions
            np.add.at(self._values.ravel(), flat_indices.ravel(), values.astype(complex).ravel())

    def is_loaded(self, cells: np.ndarray) -> np.ndarray:
        """Return whether each of the cells has a load."""
        return self._row[cells] > 0

    def totals(self) -> np.ndarray:
        """Return the sum of each cell's load vector, or the load tested with the constant 1."""
        return self._values.sum(1)[self._row]

    def on(self, cells: np.ndarray) -> np.ndarray:
        """Return the load vectors of the cells, with shape (cells, unknowns)."""
        return np.take(self._values, self._row[cells], axis=0)


class Excitation:
    """All that drives one solve: sources, wall data and an incident wave. Collective to create.

    Attributes:
        volume_sources: The volume sources, without those that are the number 0.
        incident: The incident plane wave with its mirror images, or None.
        source_field: The field of the point sources that act as incident waves, or None.
        known_field: The sum u_i of the two, with the loads that it causes.
        amplitudes: The amplitudes of all point sources.
        positions: Their positions, of shape (sources, dim).
        is_incident: Whether each of them acts as an incident wave, and not as a load in a cell.
        located: This rank's cells that hold such loads, or None if there is no point source at all.
    """

    def __init__(self, model: Model, source: Source, incident: PlaneWave | None) -> None:
        self.model, self._guard, domain = model, DataChangeGuard(), model.domain
        volume, point_sources = split_source(source)
        with collective(domain.comm):
            fields = [
                DataSampler("source", data, domain, default=0.0, silent_cells=model.silent_cells)
                for data in volume
            ]
        self.volume_sources = [field for field in fields if not field.is_zero]
        self.incident = None if incident is None else model.incident_field(incident)
        self.amplitudes = np.array([source.amplitude for source in point_sources], complex)
        self.positions, self.is_incident = np.zeros((0, domain.dim)), np.zeros(0, bool)
        self.located, self.source_field = None, None
        if point_sources:
            self.positions = source_positions(domain, source)
            self.located, self.is_incident = place_sources(model, self.positions)
        if (chosen := self.is_incident).any():
            self.source_field = model.source_field(self.positions[chosen], self.amplitudes[chosen])
        self.known_field = IncidentLoads(model, self.incident, self.source_field)
        self._port_data = [(duct, self._modal_data(duct)) for duct in model.ducts]

    def facet_points(self, degree: int, sides: np.ndarray) -> Iterator[Points]:
        """Yield batches of points on the sides in a mask, with more of them near a point source."""
        for part in self.known_field.by_degree(degree, sides):
            yield from self.model.facet_points(*part)

    def _modal_data(self, duct: Duct) -> np.ndarray:
        """Return the modal amplitudes of g in a port's condition du/dn + T u = g. Collective.

        T is the Dirichlet-to-Neumann map, and g is 2 i beta times the incoming mode. An incident
        wave u_i contributes -T u_i here, and -du_i/dn in `wall_data`.
        """
        amplitudes = 2 * duct.incoming
        if self.known_field:
            amplitudes -= duct.amplitudes(
                lambda at: self.known_field(at.x)[0], self.model.wall_degree
            )
        return 1j * duct.modes.wave_numbers * amplitudes

    def source_moments(self, element: reference.Element) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield (f, v) for the volume and point sources, where v is a basis function of `element`.

        Each batch has the cells, which may repeat, and their loads of shape (cells, functions).
        """
        model, domain = self.model, self.model.domain
        if self.volume_sources:
            for points in domain.cell_points(model.source_degree):
                yield points.cells, points.moments(self.volume_source(points), element)
        if (located := self.located) is not None and len(located.cell):
            # A source on a facet or a vertex is shared equally among the cells that meet there.
            shares = self.amplitudes[located.point] / located.count[located.point]
            yield located.cell, shares[:, None] * reference.tabulate(element, located.reference)

    def cell_moments(self, element: reference.Element) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield all terms of the load that are tested with v, in batches like `source_moments`."""
        yield from self.source_moments(element)
        yield from self.known_field.cell_moments(element)

    def volume_source(self, points: Points) -> np.ndarray:
        """Return the source f at the points, without the point sources."""
        return sum(
            (self._guard.sample(field, points) for field in self.volume_sources), np.zeros((1, 1))
        )

    def g(self, wall: Wall, points: Points) -> np.ndarray:
        """Return the data g of a wall's condition at the points, as the user gave it."""
        return self._guard.sample(wall.g, points)

    def require_unchanged(self, wall: Wall) -> None:
        """Raise `InputError` if the user has changed a wall's data since the solve."""
        for points in self.wall_points(wall):
            self.g(wall, points)
        for points in self.model.facet_points(self.model.wall_degree, wall.sides):
            wall.admittance(points, self.model.medium(points))

    @cached_property
    def volume_source_cells(self) -> np.ndarray:
        """Whether each cell holds a notable volume source. Collective at first use."""
        domain = self.model.domain
        strength = np.zeros(domain.num_cells)
        with collective(domain.comm):
            for points in (
                domain.cell_points(self.model.source_degree) if self.volume_sources else ()
            ):
                strength[points.cells] = abs(self.volume_source(points)).max(1)
        return strength > _NEGLIGIBLE_SOURCE * global_max(domain.comm, strength)

    @cached_property
    def driven_cells(self) -> np.ndarray:
        """Whether each cell makes sound or lets the incident wave in. Collective at first use."""
        model, driven = self.model, self.volume_source_cells.copy()
        if self.located is not None:
            driven[self.located.cell] = True
        with collective(model.domain.comm):
            for wall in (wall for wall in model.walls if not wall.g.is_zero):
                for points in wall.points(model.wall_degree):
                    driven[points.cells] |= wall.g(points).any(1)
        return driven | model.outermost_cells if self.known_field else driven

    def wall_points(self, wall: Wall) -> Iterator[Points]:
        """Return batches of quadrature points on the part of a wall that may have a load."""
        model, sides = self.model, wall.sides
        if wall.g.is_zero and not wall.is_port:
            sides = sides & ~model.deep_sides & (not wall.is_open)
        return self.facet_points(model.wall_degree, sides)

    def wall_data(self, wall: Wall, points: Points) -> np.ndarray:
        """Return the right-hand side of a wall's condition, to broadcast to (cells, points).

        It is the value of û on a Dirichlet wall, and g / rho on any other. With an incident wave,
        walls hold for the total field, so the wave's part of the condition is subtracted. Open
        boundaries and walls inside the PML hold for the scattered field, and keep their data.
        """
        medium, data = self.model.medium(points), self.g(wall, points)
        if wall.is_port:
            by_duct = (duct.values(points, g) for duct, g in self._port_data if duct.wall is wall)
            data = sum(by_duct, np.zeros((1, 1)))
        if not wall.is_dirichlet:
            data = data / medium.density * medium.area_stretch(points)
        return data if wall.is_open else data - self.known_field.wall_defect(wall, points, medium)


def assemble_load(scheme: Scheme, excitation: Excitation) -> Load:
    """Integrate the excitation against the scheme's test functions, cell by cell."""
    integrands, fixed = scheme.integrands, []
    parts = [
        (cells, scheme.local_cell_dofs, integrands.source * values)
        for cells, values in excitation.cell_moments(scheme.element)
    ]

    def facet_moments(points: Points, values: np.ndarray) -> np.ndarray:
        """Return <values, mu> on the facets of `points`, with shape (cells, functions mu)."""
        return (values * points.dx) @ scheme.trace_basis(points)

    def add_on_facet(points: Points, values: np.ndarray) -> None:
        """Add <values, mu> to the load."""
        positions = scheme.num_interior + scheme.local_facet_dofs[points.facet]
        parts.append((points.cells, positions, facet_moments(points, values)))

    for points, normal_flux in excitation.known_field.contrast_flux():
        add_on_facet(points, -integrands.source * normal_flux)
    for wall in scheme.model.walls:
        for points in excitation.wall_points(wall):
            data = excitation.wall_data(wall, points)
            if wall.is_dirichlet:  # fix the unknowns at the L2 projection of the data on each facet
                moments = facet_moments(points, data)[:, :, None]
                projection = np.linalg.solve(facet_matrices(scheme, points), moments)[:, :, 0]
                fixed.append((facet_dofs(scheme, points), projection))
            else:
                add_on_facet(points, integrands.wall_data * data)
    return Load(scheme, parts, fixed)
