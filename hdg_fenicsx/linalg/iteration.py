"""The iterative solver: a PETSc KSP over passes in single precision, refined in double."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

import numpy as np

from hdg_fenicsx.errors import SolveError
from hdg_fenicsx.linalg.convergence import Convergence
from hdg_fenicsx.linalg.passes import Impedances, Passes
from hdg_fenicsx.linalg.petsc_options import PREFIX, PetscOptions
from hdg_fenicsx.linalg.routes import Routes
from hdg_fenicsx.linalg.solver import SkeletonSolver, Solved
from hdg_fenicsx.linalg.system import System
from hdg_fenicsx.runtime.parallel import collective

# As quick as GMRES(10) in open domains, with half the vectors, and far quicker in closed ones.
_DEFAULTS = {"ksp_type": "bcgs", "pc_type": "none"}
_FINEST = 1e-6  # the reduction that one solve in single precision is good for
_MARGIN = 0.35  # the KSP's residual is mostly near the true one, and a second solve costs more


class StallError(SolveError):
    """The iteration has given up. The caller may know why."""


class Iteration(SkeletonSolver):
    """Solves by passing data between cells, and factors nothing larger than a cell.

    Args:
        routes: The order of the cells.
        tolerance: The true relative residual to reach.
        options: The user's options for PETSc.
    """

    def __init__(self, routes: Routes, tolerance: float, options: Mapping[str, Any]) -> None:
        super().__init__(routes.skeleton, tolerance)
        self._routes, self._options = routes, PetscOptions(_DEFAULTS, options)
        self._passes: Passes | None = None

    def prepare(
        self, system: System, impedances: Impedances, patience: float, worth: float
    ) -> None:
        """Make the cells' maps for `system`. The last two arguments are for `Convergence`."""
        self._system, self._limits = system, (patience, worth)
        with collective(self.skeleton.comm):
            self._passes = Passes(self._routes, impedances)
            for cells, triangles in system.batches():
                self._passes.set(cells, triangles)

    def _refine(self, right: np.ndarray, size: float, excusable: float) -> Solved:
        assert self._passes is not None
        skeleton, passes, margin = self.skeleton, self._passes, _MARGIN
        x, residual, error, passes.count = skeleton.zeros(), right.copy(), 1.0, 0
        convergence = Convergence(self._tolerance, *self._limits)
        while error > self._tolerance:
            residual /= error * size  # single precision has little range
            skeleton.spread(residual)
            passes.load(residual)
            del residual
            reduction = max(margin * self._tolerance / error, _FINEST)
            self._reduce(passes, reduction, convergence, error)
            x += error * size * passes.solution()
            residual = self._residual(x, right.copy())
            previous, error = error, skeleton.norm(residual) / size
            if error <= self._tolerance:
                break
            if convergence.has_stalled or not math.isfinite(error):
                raise StallError(
                    f"The iteration stalls at a relative residual of {error:.1e} after "
                    f"{passes.count:,} passes, short of the tolerance of {self._tolerance:g}."
                )
            if reduction == _FINEST and error > previous / 2:
                if error <= excusable:
                    break
                raise StallError(
                    f"Rounding stops the iteration at a relative residual of {error:.1e}, short "
                    f"of the tolerance of {self._tolerance:g}."
                )
            margin /= 1 if reduction == _FINEST else 3
            convergence.correct(error)
        return Solved(x, error, passes.count)

    def _reduce(
        self, passes: Passes, reduction: float, convergence: Convergence, error: float
    ) -> None:
        """Bring the passes near their fixed point, from a true relative residual of `error`."""
        comm, sizes, reasons = (
            self.skeleton.comm,
            (passes.state_size, None),
            PETSc.KSP.ConvergedReason,
        )

        def judge(_: PETSc.KSP, __: int, norm: float) -> int:
            if not math.isfinite(norm):
                return reasons.DIVERGED_NANORINF
            convergence.record(passes.count, error * norm / first)
            if norm <= reduction * first:
                return reasons.CONVERGED_RTOL
            return reasons.DIVERGED_MAX_IT if convergence.has_stalled else reasons.ITERATING

        with ExitStack() as stack, self._options.in_force():
            matrix = PETSc.Mat().createPython((sizes, sizes), _Change(passes), comm)
            ksp, (state, right) = PETSc.KSP().create(comm), matrix.createVecs()
            for resource in (matrix, ksp, state, right):
                stack.callback(resource.destroy)
            ksp.setOptionsPrefix(PREFIX)
            ksp.setOperators(matrix)
            ksp.setTolerances(max_it=2**30)
            ksp.setFromOptions()
            ksp.setConvergenceTest(judge)
            right.array[:] = passes.run(state.array_r, with_load=True)
            if (first := right.norm()) > 0:
                ksp.solve(right, state)
                passes.run(state.array_r, with_load=True)

    def forget_system(self) -> None:
        """Make room for the next one."""
        super().forget_system()
        self._passes = None


class _Change:
    """A state less what two passes without a load make of it, as PETSc calls a matrix."""

    def __init__(self, passes: Passes) -> None:
        self._passes = passes

    def mult(self, _: PETSc.Mat, state: PETSc.Vec, result: PETSc.Vec) -> None:
        before = state.array_r
        np.subtract(before, self._passes.run(before, with_load=False), out=result.array)
