"""The right-hand side of a solve, from sources, boundary data and an incident wave.

`Excitation` evaluates all that drives the field, for either method. `assemble_load` integrates it
against a scheme's test functions, and gives a `Load`. In the notation of `hdg.py` the load is
(f, v) + <g / rho, mu>, where v tests u in the cells and mu tests the trace on the facets.

With an incident wave u_i, the unknown is the scattered field u - u_i. The wave u_i solves the
equation of the surrounding medium, with the density rho_0 and the mass coefficient m_0 =
k_0^2 / rho_0. So cells of any other medium act as sources. With c = 1 / rho - 1 / rho_0, they add

    ((m - m_0) u_i, v) - (c grad u_i, grad v) + <c du_i/dn, v - mu>,

where <,> runs over their boundaries. In FEM v = mu there, so the last term cancels. A wall's data
is also reduced by what u_i contributes to the wall's condition.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from hdg_fenicsx.domain.locate_points import locate_inside
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.forms.boundary_terms import facet_dofs, facet_matrices
from hdg_fenicsx.forms.scheme import Scheme
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.quadrature_points import Points, format_point
from hdg_fenicsx.problem.boundary_conditions import Wall
from hdg_fenicsx.problem.data_change_guard import DataChangeGuard
from hdg_fenicsx.problem.data_sampling import DataSampler
from hdg_fenicsx.problem.model import PML_BACK_DEPTH, PML_ENTRY_DEPTH, Model
from hdg_fenicsx.problem.sources import PlaneWave, Source, source_positions, split_source
from hdg_fenicsx.runtime.parallel import collective, global_max

if TYPE_CHECKING:
    from hdg_fenicsx.problem.ports.duct import Duct

# The numbers below are rules of thumb.
# A volume source is negligible where it is below this fraction of its maximum, as in a Gaussian's
# tail.
_NEGLIGIBLE_SOURCE = 1e-8
# A wall reflects the incident wave if that violates the wall's condition by this relative amount.
_REFLECTION_TOLERANCE = 1e-6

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
        incident: The incident wave with its mirror images, or None.
        amplitudes: The amplitudes of the point sources.
        positions: The point sources' positions, of shape (sources, dim). Set only if there are any.
        located: The cells on this rank that hold point sources, or None if no rank has any.
    """

    def __init__(self, model: Model, source: Source, incident: PlaneWave | None) -> None:
        self.model, self._guard, domain = model, DataChangeGuard(), model.domain
        volume, point_sources = split_source(source)
        with collective(domain.comm):
            fields = [
                DataSampler("source", data, domain, default=0.0, makes_sound=True)
                for data in volume
            ]
        self.volume_sources = [field for field in fields if not field.is_zero]
        self.incident = None if incident is None else model.incident_field(incident)
        self._port_data = [(duct, self._modal_data(duct)) for duct in model.ducts]

        self.amplitudes = np.array([source.amplitude for source in point_sources], complex)
        self.located = None
        if point_sources:
            self.positions = x = source_positions(domain, source)
            self.located = locate_inside(domain, x, "point source")
            if (absorbed := model.layer.holds(self.located, x)).any():
                raise InputError(
                    f"The point source {format_point(x[absorbed.argmax()])} is in the PML, which "
                    "would absorb it. Move the source or the layer."
                )

    def _modal_data(self, duct: Duct) -> np.ndarray:
        """Return the modal amplitudes of g in a port's condition du/dn + T u = g. Collective.

        T is the Dirichlet-to-Neumann map, and g is 2 i beta times the incoming mode. An incident
        wave u_i contributes -T u_i here, and -du_i/dn in `wall_data`.
        """
        amplitudes = 2 * duct.incoming
        if (incident := self.incident) is not None:
            amplitudes -= duct.amplitudes(lambda at: incident(at.x)[0], self.model.wall_degree)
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
            shares = (self.amplitudes / located.count)[located.point, None]
            yield located.cell, shares * reference.tabulate(element, located.reference)

    def cell_moments(self, element: reference.Element) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield all terms of the load that are tested with v, in batches like `source_moments`."""
        model, domain = self.model, self.model.domain
        yield from self.source_moments(element)
        if (incident := self.incident) is not None:
            exterior_mass = incident.wave_number**2 / incident.density
            scatterers = np.flatnonzero(self._is_scatterer())
            for points in domain.cell_points(model.source_degree, scatterers):
                medium, (value, gradient) = model.medium(points), incident(points.x)
                flux = (1 / medium.density - 1 / incident.density) * gradient
                moments = points.moments((medium.mass - exterior_mass) * value, element)
                yield points.cells, moments - points.gradient_moments(flux, element)
            for points, normal_flux in self.contrast_flux():
                yield points.cells, points.moments(normal_flux, element)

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
        for points in self.model.facet_points(self.model.wall_degree, wall.sides):
            self.g(wall, points)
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
        return driven if self.incident is None else driven | model.outermost_cells

    def _is_scatterer(self) -> np.ndarray:
        """Return whether each cell is outside the PML and differs from the surrounding medium."""
        assert self.incident is not None
        return ~self.model.is_exterior_medium(self.incident.density, self.incident.wave_number)

    def contrast_flux(self) -> Iterator[tuple[Points, np.ndarray]]:
        """Yield points on the facets of scattering cells, and (1/rho - 1/rho_0) du_i/dn there."""
        if (incident := self.incident) is None:
            return
        model = self.model
        sides = np.broadcast_to(self._is_scatterer()[:, None], model.domain.cell_facets.shape)
        for points in model.domain.facet_points(model.source_degree, sides):
            contrast = 1 / model.medium(points).density - 1 / incident.density
            yield points, contrast * (incident(points.x)[1] * points.normal).sum(0)

    def wall_points(self, wall: Wall) -> Iterator[Points]:
        """Return batches of quadrature points on the part of a wall that may have a load."""
        model, sides = self.model, wall.sides
        if wall.g.is_zero and not wall.is_port:
            sides = sides & ~model.deep_sides & (not wall.is_open)
        return model.facet_points(model.wall_degree, sides)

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
        if self.incident is None or wall.is_open:
            return data

        # The defect is the left-hand side of the condition for u_i.
        value, gradient = self.incident(points.x)
        defect = value
        if not wall.is_dirichlet:
            normal_flux = (gradient * points.normal).sum(0) / self.incident.density
            defect = normal_flux + wall.admittance(points, medium) * value
        if not self.model.layer.cells[points.cells].any():
            return data - defect
        scale = self.incident.direct_modulus(points.x)
        if not wall.is_dirichlet:
            scale = scale * abs(self.incident.wave_number / self.incident.density)
        depth = self.model.layer.progress(points)
        reflects = abs(defect) > _REFLECTION_TOLERANCE * scale
        crosses = reflects & (depth > PML_ENTRY_DEPTH) & (depth < PML_BACK_DEPTH)
        if crosses.any():
            raise InputError(
                f"A wall runs into the PML at {points.describe(crosses)}, on {wall.label}, and "
                "would reflect the incident wave out to infinity. Only a flat hard or soft wall "
                "may do that, along the layer's stretch, so through the center of a radial one. "
                "Keep other scatterers before the layer, or use a source in place of the wave."
            )
        return data - defect * (depth <= PML_ENTRY_DEPTH)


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

    for points, normal_flux in excitation.contrast_flux():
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
