"""The HDG method of `hdg.py`, behind the solver's interface `Scheme`.

In each cell the flux q is eliminated first, and then u, which makes up the interior unknowns. That
leaves the trace û on the facets as the skeleton, the unknowns of the global system.
"""

import numpy as np
from dolfinx import fem

from hdg_fenicsx.forms.cell_space import cell_space
from hdg_fenicsx.forms.flux_elimination import solve_for_flux
from hdg_fenicsx.forms.form import FormData
from hdg_fenicsx.forms.hdg import HDGForm
from hdg_fenicsx.forms.kernel import term_factors
from hdg_fenicsx.forms.scheme import Numbering, Scheme
from hdg_fenicsx.forms.trace_space import trace_dofs, trace_element, trace_space
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.quadrature_points import Points
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.runtime.parallel import sum_shared


class HDGScheme(Scheme):
    """The HDG method with the penalty `tau`, an array of shape (cells, local facets)."""

    form = HDGForm

    def __init__(self, model: Model, tau: np.ndarray) -> None:
        cell, self.tau = model.domain.cell_type, tau
        self.u_element = reference.lagrange(cell, model.degree)
        self.trace_element = trace_element(cell, model.degree)
        super().__init__(model, cell_space(self.u_element, self.trace_element, model.matrix_degree))
        # The skeleton unknowns of a cell are those of its first facet, then its second, and so on.
        self.local_facet_dofs = np.arange(self.size - self.num_interior).reshape(tau.shape[1], -1)

    def _numbering(self) -> Numbering:
        """Return a numbering with one block of unknowns for each facet."""
        dofs = trace_dofs(self.domain, self.trace_element)
        return Numbering(self.domain.facet_map, self.trace_element.dim, dofs)

    def _cell_categories(self) -> np.ndarray:
        """Return the medium's label for each cell, with one more bit for a complex penalty."""
        return 2 * super()._cell_categories() + (np.iscomplexobj(self.tau) and self.tau.imag.any(1))

    def data(self, points: Points) -> FormData:
        """Return the compliance, the mass coefficient, tau and 1 / r at the points."""
        medium = self.model.medium(points)
        inverse_radius = 1 / points.x[0] if self.domain.is_revolved else np.zeros((1, 1))
        return FormData(medium.compliance, medium.mass, self.tau[points.cells], inverse_radius)

    def flux_of(self, cells: np.ndarray, unknowns: np.ndarray) -> np.ndarray:
        """Solve the scheme's first equation for q, with shape (dim, cells, functions)."""
        points = Points(self.domain, cells, self.space.rule(None))
        factors = term_factors(self.integrands, self.space, points, self.data(points))
        return solve_for_flux(self.space, factors, unknowns)

    def trace_basis(self, points: Points) -> np.ndarray:
        """Return the basis of û at points on a facet, with shape (points, functions)."""
        return reference.tabulate(self.trace_element, points.rule.points)

    def trace_function(self, skeleton: np.ndarray) -> fem.Function:
        """Return û as a Function on the submesh of all facets. Collective.

        On a screen, a thin wall across which u jumps, it is the mean of the two sides.
        """
        if self.model.has_screens:
            skeleton = self._mean_over_sides(skeleton)
        traces = trace_space(self.domain.mesh, self.degree)
        u_hat = fem.Function(traces.space, name="u_hat")
        u_hat.x.array[traces.dofs_by_facet()] = skeleton
        return u_hat

    def _mean_over_sides(self, skeleton: np.ndarray) -> np.ndarray:
        """Return one trace for each facet, the mean over the cells that share it. Collective."""
        domain, size = self.domain, self.trace_element.dim
        total = np.zeros(len(domain.is_exterior) * size, complex)
        np.add.at(total, trace_dofs(domain, self.trace_element), skeleton[self.dofs])
        # An interior facet has two cells, and an exterior facet has one.
        return sum_shared(domain.facet_map, total, size) / np.repeat(2 - domain.is_exterior, size)
