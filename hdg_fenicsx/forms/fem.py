"""Continuous Lagrange elements, in UFL, with the C, m and Y of the HDG form.

(C^-1 grad u, grad v) - (m u, v) + <Y u, v>_wall = (f, v) + <g, v>_wall
"""

import ufl
from ufl import grad, inner

from hdg_fenicsx.forms.form import Expr, Form


class FEMForm(Form):
    """The terms of the scheme, in u and its test function v."""

    is_hybrid = False

    def cell_terms(
        self, stiffness: Expr, mass: Expr, tau: Expr, dx: ufl.Measure, ds: ufl.Measure
    ) -> ufl.Form:
        """The left-hand side away from walls. `stiffness` is C^-1."""
        (u,), (v,) = self.trial, self.test
        return (inner(stiffness * grad(u), grad(v)) - inner(mass * u, v)) * dx

    def impedance_term(self, admittance: Expr, wall: ufl.Measure) -> ufl.Form:
        """The left-hand side on walls."""
        (u,), (v,) = self.trial, self.test
        return inner(admittance * u, v) * wall

    def load(self, f: Expr, g: Expr, dx: ufl.Measure, wall: ufl.Measure) -> ufl.Form:
        """The right-hand side."""
        (v,) = self.test
        return inner(f, v) * dx + inner(g, v) * wall
