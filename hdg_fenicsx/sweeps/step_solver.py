"""Solve a problem at any step of a sweep, and reuse the work that the steps have in common.

A step is one frequency or wave number. The steps are grouped into octaves, counted down from the
highest. The fluid around a body is meshed once for each octave, and otherwise all steps have the
given mesh. Without a requested accuracy, they share one `Workspace`, which keeps the numbering and
the analysis of the linear system. With an accuracy, each octave has its own `AdaptiveSolver`, and
so its own refinement and degree.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Self

import numpy as np

from hdg_fenicsx.accuracy.adaptive_solver import AdaptiveSolver
from hdg_fenicsx.accuracy.outputs import Outputs
from hdg_fenicsx.accuracy.refinement_strategy import describe_shortfall
from hdg_fenicsx.accuracy.shots import solve_shots
from hdg_fenicsx.diagnostics.warning_log import WarningLog
from hdg_fenicsx.domain.body import Body
from hdg_fenicsx.forms.scheme import Scheme
from hdg_fenicsx.planning.body_mesh import on_mesh
from hdg_fenicsx.planning.options import SolverOptions
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.solution import pml_reflection
from hdg_fenicsx.solution.solution import Solution
from hdg_fenicsx.solver.factored_problem import checked_scheme
from hdg_fenicsx.solver.workspace import Workspace


class StepSolver:
    """A solver for the steps of one sweep, in any order.

    Use it in a `with` block, which frees its PETSc objects. All methods are collective.

    Args:
        problem_at: Returns the problem at a step. All have one domain, and k grows with the step.
        steps: The frequencies or wave numbers.
        options: The solver's options.
        probes: The points at which the field will be read, as an array of shape (points, dim).

    Attributes:
        log: The warnings of the whole sweep, which keeps each from being repeated.
        inaccuracies: (relative error, cause) for each step that the user must be warned of. If an
            accuracy was missed, the cause says what stood in the way. Without an accuracy, the
            error is the reflection from the PML, and the cause says why it fails.
    """

    def __init__(
        self,
        problem_at: Callable[[float], Helmholtz],
        steps: Sequence[float],
        options: SolverOptions,
        probes: np.ndarray,
    ) -> None:
        self._stated_problem_at, self.steps, self.probes = problem_at, steps, probes
        self._top_step = max(steps)
        self._top_problem, self.options = on_mesh(problem_at(self._top_step), options)
        self._meshes_by_octave = {0: self._top_problem.domain}
        self._workspace = Workspace(self.options)
        self._solvers_by_octave: dict[int, AdaptiveSolver] = {}
        self.comm = self._top_problem.domain.comm
        self.log = WarningLog(self.comm)
        self.inaccuracies: dict[float, tuple[float, str]] = {}

    def problem_at(self, step: float) -> Helmholtz:
        """Return the problem at a step. If it is stated on a body, it is on its octave's mesh."""
        problem = self._stated_problem_at(step)
        if not isinstance(problem.domain, Body):
            return problem
        octave = 0 if problem.domain.size else self._octave(step)
        if octave not in self._meshes_by_octave:
            highest = self._stated_problem_at(self._highest_step(octave))
            self._meshes_by_octave[octave] = on_mesh(highest, self.options)[0].domain
            problem = self._stated_problem_at(step)  # the two may share a Constant
        return replace(problem, domain=self._meshes_by_octave[octave])

    def check_top_step(self) -> Scheme:
        """Discretise the highest step without solving, warn of any flaws, and return its scheme."""
        if self.options.accuracy is None:
            return checked_scheme(self._top_problem, self.options, self.log)
        problem, options = self._adaptive_solver(self._top_step).chosen(self._top_problem)
        return checked_scheme(problem, options, self.log)

    def solve(self, step: float, outputs: Outputs) -> tuple[Solution, np.ndarray]:
        """Return the solution at a step, and the probes' values as shape (shots, probes).

        With shots, the solution is the first one's, and its `seconds` count all of them. So it is
        with several incident waves, whose echoes over their amplitudes make one more column.
        """
        adaptive = self._adaptive_solver(step) if self.options.accuracy else None
        # The order matters. Creating an adaptive solver builds the problem at another step, which
        # may overwrite a Constant that the user's problems share.
        problem = self.problem_at(step)
        if adaptive:
            solution, values = adaptive.solve(problem, outputs)
            if adaptive.limit:
                self.inaccuracies[step] = solution.estimated_error or 0.0, adaptive.limit
            return solution, values
        shots = solve_shots(problem, self._workspace, self.log, outputs)
        if self.options.postprocess == "flux":
            _ = shots.first.u_star  # its local solves can resonate, which must fail this step
        if failure := shots.pml_failure:
            self.inaccuracies[step] = max(self.inaccuracies.get(step, failure), failure)
        return shots.first, shots.values

    def _octave(self, step: float) -> int:
        """Return the number of whole octaves by which a step lies below the highest."""
        return math.floor(math.log2(self._top_step / step))

    def _highest_step(self, octave: int) -> float:
        """Return the highest step of an octave."""
        return max(step for step in self.steps if self._octave(step) == octave)

    def _adaptive_solver(self, step: float) -> AdaptiveSolver:
        """Return the solver for a step's octave, and free the factors that the others hold."""
        octave = self._octave(step)
        for other_octave, solver in self._solvers_by_octave.items():
            if other_octave != octave:
                solver.close()
        if octave not in self._solvers_by_octave:
            highest = self.problem_at(self._highest_step(octave))
            self._solvers_by_octave[octave] = AdaptiveSolver(
                highest, self.options, self.probes, self.log, len(self.steps) > 1
            )
        return self._solvers_by_octave[octave]

    def warn_of_inaccuracies(self) -> None:
        """Issue one warning for all inaccurate steps, with the largest error among them."""
        if not self.inaccuracies:
            return
        error, cause = max(self.inaccuracies.values())
        where = ""
        if len(self.steps) > 1:
            # List each run of consecutive inaccurate steps by its two ends.
            groups = groupby(sorted(self.steps), key=lambda step: step in self.inaccuracies)
            runs = (list(run) for is_inaccurate, run in groups if is_inaccurate)
            spans = (f"{run[0]:g} to {run[-1]:g}" if run[1:] else f"{run[0]:g}" for run in runs)
            where = f" at {', '.join(spans)} of the sweep"
        if accuracy := self.options.accuracy:
            self.log.report([describe_shortfall(accuracy, error, cause, where)])
        else:
            self.log.report([pml_reflection.describe(cause, where)])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._workspace.close()
        for solver in self._solvers_by_octave.values():
            solver.close()
