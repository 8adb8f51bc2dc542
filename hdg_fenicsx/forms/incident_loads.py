"""The loads that an incident wave puts on other media and on walls.

With an incident wave u_i, the unknown is the scattered field u - u_i. The wave u_i solves the
equation of the surrounding medium, with the density rho_0 and the mass coefficient m_0 =
k_0^2 / rho_0. So cells of any other medium act as sources. With c = 1 / rho - 1 / rho_0, they add

    ((m - m_0) u_i, v) - (c grad u_i, grad v) + <c du_i/dn, v - mu>,

where <,> runs over their boundaries. In FEM v = mu there, so the last term cancels. A wall's data
is also reduced by what u_i contributes to the wall's condition.

Here u_i is the sum of a plane wave and of the fields of those point sources that act as incident
waves, which are the ones beyond the mesh or in a cell next to the PML.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.quadrature_points import Points
from hdg_fenicsx.problem.boundary_conditions import Wall
from hdg_fenicsx.problem.medium import Coefficients
from hdg_fenicsx.problem.model import PML_BACK_DEPTH, PML_ENTRY_DEPTH, Model
from hdg_fenicsx.problem.point_places import cells_near
from hdg_fenicsx.problem.sources import IncidentField, KnownField, SourceField

# A wall reflects the plane wave if that violates its condition by this share. A rule of thumb.
_REFLECTION_TOLERANCE = 1e-6


class IncidentLoads:
    """The incident wave u_i on a mesh. Creating one is collective, and no method communicates.

    It is false if there is neither a `plane_wave` nor a `source_field`, and u_i is then zero.
    """

    def __init__(
        self, model: Model, plane_wave: IncidentField | None, source_field: SourceField | None
    ) -> None:
        self._model, self._plane_wave, self._source_field = model, plane_wave, source_field
        self._parts = [part for part in (plane_wave, source_field) if part is not None]
        self._is_near_source = np.zeros(model.domain.num_cells, bool)
        if self._parts:
            self._density, self._wave_number = model.exterior_medium("An incident wave")
        if source_field is not None:
            self._is_near_source = cells_near(model, source_field.positions)
            self._obstacle_sides = model.open_space("A point source").obstacle_sides

    def __bool__(self) -> bool:
        return bool(self._parts)

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return u_i and its gradient at points x of shape (dim, ...)."""
        if len(self._parts) == 1:
            return self._parts[0](x)
        value, gradient = np.zeros(x.shape[1:], complex), np.zeros(x.shape, complex)
        for more in (part(x) for part in self._parts):
            value, gradient = value + more[0], gradient + more[1]
        return value, gradient

    def by_degree(self, degree: int, mask: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Split a mask of cells or sides, and yield the quadrature degree that each part needs.

        That is `degree`, except near a point source in u_i, whose field is nearly singular there.
        """
        is_near = (mask.T & self._is_near_source).T
        yield degree, mask & ~is_near
        if is_near.any():
            yield 2 * max(degree, self._model.source_degree), is_near

    @cached_property
    def _is_scatterer(self) -> np.ndarray:
        """Whether each cell is outside the PML and differs from the surrounding medium."""
        return ~self._model.is_exterior_medium(self._density, self._wave_number)

    def cell_moments(self, element: reference.Element) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield cells of other media, and the terms of their load that are tested with v."""
        if not self:
            return
        model, exterior_mass = self._model, self._wave_number**2 / self._density
        for degree, cells in self.by_degree(model.source_degree, self._is_scatterer):
            for points in model.domain.cell_points(degree, np.flatnonzero(cells)):
                medium, (value, gradient) = model.medium(points), self(points.x)
                flux = (1 / medium.density - 1 / self._density) * gradient
                moments = points.moments((medium.mass - exterior_mass) * value, element)
                yield points.cells, moments - points.gradient_moments(flux, element)
        for points, normal_flux in self.contrast_flux():
            yield points.cells, points.moments(normal_flux, element)

    def contrast_flux(self) -> Iterator[tuple[Points, np.ndarray]]:
        """Yield points on the facets of scattering cells, and (1/rho - 1/rho_0) du_i/dn there."""
        if not self:
            return
        model = self._model
        sides = np.broadcast_to(self._is_scatterer[:, None], model.domain.cell_facets.shape)
        for part in self.by_degree(model.source_degree, sides):
            for points in model.domain.facet_points(*part):
                contrast = 1 / model.medium(points).density - 1 / self._density
                yield points, contrast * (self(points.x)[1] * points.normal).sum(0)

    def wall_defect(self, wall: Wall, points: Points, medium: Coefficients) -> np.ndarray | float:
        """Return the left-hand side of a wall's condition for u_i, where the wall scatters it."""

        def defect_of(field: KnownField) -> np.ndarray:
            value, gradient = field(points.x)
            if wall.is_dirichlet:
                return value
            normal_flux = (gradient * points.normal).sum(0) / self._density
            return normal_flux + wall.admittance(points, medium) * value

        defect: np.ndarray | float = 0.0
        if self._plane_wave is not None:
            defect = self._before_pml(defect_of(self._plane_wave), wall, points)
        # The images of a point source account for all walls but those of obstacles.
        if self._source_field and (on := self._obstacle_sides[points.cells, points.facet]).any():
            defect = defect + defect_of(self._source_field) * on[:, None]
        return defect

    def _before_pml(self, defect: np.ndarray, wall: Wall, points: Points) -> np.ndarray:
        """Return the plane wave's defect, but zero in the PML, where no wall may reflect."""
        assert self._plane_wave is not None
        if not self._model.layer.cells[points.cells].any():
            return defect
        scale = self._plane_wave.direct_modulus(points.x)  # the defect's natural size
        if not wall.is_dirichlet:
            scale = scale * abs(self._wave_number / self._density)
        depth = self._model.layer.progress(points)
        reflects = abs(defect) > _REFLECTION_TOLERANCE * scale
        crosses = reflects & (depth > PML_ENTRY_DEPTH) & (depth < PML_BACK_DEPTH)
        if crosses.any():
            raise InputError(
                f"A wall runs into the PML at {points.describe(crosses)}, on {wall.label}, and "
                "would reflect the incident wave out to infinity. Only a flat hard or soft wall "
                "may do that, along the layer's stretch, so through the center of a radial one. "
                "Keep other scatterers before the layer, or use a source in place of the wave."
            )
        return defect * (depth <= PML_ENTRY_DEPTH)
