"""What a solve leaves behind, from which all else is derived."""

from typing import NamedTuple

import numpy as np
from dolfinx import fem

from hdg_fenicsx.domain.points import Points
from hdg_fenicsx.forms.hdg_scheme import HDGScheme
from hdg_fenicsx.forms.loads import Excitation
from hdg_fenicsx.forms.scheme import Scheme
from hdg_fenicsx.forms.walls import facet_dofs


class Fields(NamedTuple):
    """u, q and the skeleton's values. With an incident wave they are the scattered field's."""

    scheme: Scheme
    excitation: Excitation
    u: fem.Function
    q: fem.Function
    skeleton: np.ndarray

    def trace(self, points: Points) -> np.ndarray:
        """û_h at points on a facet."""
        return self.skeleton[facet_dofs(self.scheme, points)] @ self.scheme.trace_basis(points).T

    def numerical_flux(self, points: Points) -> np.ndarray:
        """q_h.n + tau (u_h - û_h) at points on a facet."""
        assert isinstance(self.scheme, HDGScheme)
        tau = self.scheme.tau[points.cells, points.facet, None]
        jump = points.values(self.u) - self.trace(points)
        return (points.values(self.q) * points.normal).sum(0) + tau * jump
