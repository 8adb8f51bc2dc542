"""Compute u and q in the cells from the skeleton's values, for the solutions of one block.

Back-substitution reads every cell's stored matrices, so it is quicker for several solutions at
once. But some callers want the fields of only a few solutions, as an echo needs only the trace. So
a solution's fields are computed when they are asked for. If those of the one before were asked for
too, the next few are computed along with them.
"""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from hdg_fenicsx.domain.cellwise_functions import set_cell_coefficients
from hdg_fenicsx.forms.loads import Load
from hdg_fenicsx.forms.scheme import Scheme
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.indexing import as_mask
from hdg_fenicsx.runtime.blas_threads import single_threaded_blas
from hdg_fenicsx.runtime.parallel import collective
from hdg_fenicsx.solution.fields import CellFields
from hdg_fenicsx.solver.local_solver import LocalSolver

# The fields take several times the memory of the skeleton's values, so only this share of a block
# is back-substituted at once.
_SHARE_AT_ONCE = 0.25


class BackSubstitution:
    """Hands out u and q for each load of a block, whose skeleton's values are `xs`."""

    def __init__(
        self, scheme: Scheme, local: LocalSolver, loads: Sequence[Load], xs: Sequence[np.ndarray]
    ) -> None:
        self._scheme, self._local_solver, self._loads, self._xs = scheme, local, loads, xs
        self._ready: dict[int, CellFields] = {}
        self._last_index: int | None = None

    def fields(self, index: int) -> CellFields:
        """Return u and q for the load with this index in the block. Collective."""
        if index not in self._ready:
            is_run = self._last_index == index - 1
            count = max(int(_SHARE_AT_ONCE * len(self._loads)), 1) if is_run else 1
            self._ready = dict(enumerate(self._compute(slice(index, index + count)), index))
        self._last_index = index
        return self._ready.pop(index)

    @single_threaded_blas
    def _compute(self, some: slice) -> list[CellFields]:
        """Return u and q for some of the loads."""
        scheme, loads, xs = self._scheme, self._loads[some], self._xs[some]
        fields = [solution_functions(scheme) for _ in xs]
        with collective(scheme.domain.comm):
            for index, cells, u_values, q_values in self._local_solver.back_substitute(loads, xs):
                assert q_values is not None
                set_cell_coefficients(fields[index][0], cells, u_values)
                set_cell_coefficients(fields[index][1], cells, q_values)
        for (u, q), x in zip(fields, xs, strict=True):
            if not scheme.u_element.discontinuous:
                # A rank may own a dof that only its ghost cells touch, which the loop above has
                # missed. A continuous u is numbered like the skeleton, so the value is in x.
                is_set = as_mask(u.function_space.dofmap.list[: scheme.domain.num_cells], len(x))
                u.x.array[~is_set] = x[~is_set]
            u.x.scatter_forward()
            q.x.scatter_forward()
        return fields


def solution_functions(scheme: Scheme) -> CellFields:
    """Return new DOLFINx functions for u and q, filled with zeros. Collective."""
    domain = scheme.domain
    q_element = reference.lagrange(domain.cell_type, scheme.degree, shape=(domain.dim,))
    u = fem.Function(domain.space(scheme.u_element), name="u")
    return u, fem.Function(domain.space(q_element), name="q")
