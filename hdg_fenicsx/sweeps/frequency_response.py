"""The public function `sweep`, which records the field at some points over many wave numbers."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Unpack

import numpy as np
import numpy.typing as npt

from hdg_fenicsx import checks
from hdg_fenicsx.accuracy.outputs import Outputs
from hdg_fenicsx.diagnostics.points import require_valid_points
from hdg_fenicsx.domain.locate_points import as_points
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry.quadrature_points import format_point
from hdg_fenicsx.output.atomic_write import atomic_output, require_writable
from hdg_fenicsx.output.probe_responses import Responses, write_responses
from hdg_fenicsx.planning.options import SolverKeywords, SolverOptions
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.runtime.parallel import on_root
from hdg_fenicsx.sweeps.journal import Journal
from hdg_fenicsx.sweeps.step_solver import StepSolver
from hdg_fenicsx.sweeps.sweep_loop import AMPLITUDE_FLOOR, StepResult, run_sweep


def sweep(
    problem: Helmholtz | Callable[[float], Helmholtz],
    k: Iterable[float],
    points: npt.ArrayLike,
    *,
    output: str | os.PathLike[str] | None = None,
    fast: bool = False,
    **options: Unpack[SolverKeywords],
) -> np.ndarray:
    """Solve at each wave number, and return the field at the given points. Collective.

    A wave number that hits a resonance, or at which the iterative solver stalls, gets NaN and a
    warning.

    Args:
        problem: A function that returns the problem for a given k, always on the same mesh. It may
            also be a single problem. Only its k is then replaced, so its data must not depend on k.
        k: The wave numbers, in any order.
        points: An array of shape (points, dim). In an open problem they may be outside the mesh.
        output: A folder for `probes.csv` and `probes.png`. An interrupted sweep resumes where it
            stopped if it is run again with the same folder.
        fast: Whether to solve at only some of the wave numbers, and interpolate the others. Each
            point's response is then accurate to 0.1 dB, down to 40 dB below its peak.
        options: The options of `solve`. An `accuracy` holds at each wave number, both for the field
            and for the values at the points taken together.

    Returns:
        The post-processed solution u*, as a complex array of shape (wave numbers, points).
    """
    steps = checks.each("The wave number k", k, checks.positive)
    solver_options = SolverOptions(**options)
    problem_at = _as_function_of_k(problem)
    domain = problem_at(max(steps)).domain
    x = as_points(domain, points, "point")
    if not len(x):
        raise InputError("A sweep needs at least one point to record.")
    folder = None if output is None else require_writable(domain.comm, output)
    with StepSolver(problem_at, steps, solver_options, x) as solver:
        require_valid_points(solver.check_top_step().model, x, "point", solver.log)

        def solve_step(step: float) -> StepResult:
            return solver.solve(step, Outputs(x))[1][0], {}

        floors = np.full(len(x), AMPLITUDE_FLOOR)
        values = run_sweep(solver, solve_step, floors, fast, folder).values
    if folder is not None:
        with atomic_output(domain.comm, folder) as draft:
            responses = Responses("k", steps, [format_point(p) for p in x], values[:, None])
            on_root(domain.comm, lambda: write_responses(draft, responses))
        on_root(domain.comm, Journal(folder).delete)
    return values


def _as_function_of_k(given: Helmholtz | Callable) -> Callable[[float], Helmholtz]:
    """Return a function from k to the user's problem, which checks that all share one mesh."""
    if isinstance(given, Helmholtz):
        return lambda k: replace(given, k=k)
    first: Helmholtz | None = None

    def problem_at(k: float) -> Helmholtz:
        nonlocal first
        problem = given(k) if callable(given) else given
        if not isinstance(problem, Helmholtz):
            raise InputError(
                f"A sweep takes a Helmholtz, or a function of k that returns one, not {problem!r}."
            )
        first = first or problem
        if problem.domain.mesh is not first.domain.mesh:
            raise InputError("All steps of a sweep share one mesh. Make it outside the function.")
        # One Domain object serves all steps, so that what it caches is computed only once.
        return replace(problem, domain=first.domain)

    return problem_at
