"""One solve for each step of a sweep."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from itertools import groupby

import numpy as np

from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.errors import ResonanceError
from hdg_fenicsx.linalg.iteration import StallError
from hdg_fenicsx.problem.advice import share_warnings
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.runtime.parallel import warn
from hdg_fenicsx.runtime.progress import with_progress
from hdg_fenicsx.runtime.timing import without_progress
from hdg_fenicsx.solution import echo
from hdg_fenicsx.solution.solution import Solution
from hdg_fenicsx.solver.accuracy.remedies import describe_shortfall
from hdg_fenicsx.solver.accuracy.search import Search
from hdg_fenicsx.solver.factored import Factored, review
from hdg_fenicsx.solver.options import SolverOptions
from hdg_fenicsx.solver.workspace import Workspace


def solve_each(
    domain: Domain,
    steps: Sequence[float],
    problem: Callable[[float], Helmholtz],
    options: SolverOptions,
    probes: np.ndarray,
) -> Iterator[tuple[int, Solution]]:
    """Each step's position and solution, with a progress bar, and past resonances and stalls.

    With an accuracy, which the values at the `probes` meet too, they go from the top down.
    """
    hardest, order = problem(max(steps)), list(enumerate(steps))
    stepper: _Plain | _ByOctaves
    if options.accuracy is None:
        stepper = _Plain(hardest, options)
    else:
        stepper, order = _ByOctaves(options, probes), sorted(order, key=lambda pair: -pair[1])
    faults = np.zeros(len(steps))
    with closing(stepper):
        for i, step in with_progress(domain.comm, order, "sweep"):
            with without_progress():
                try:
                    solution, faults[i] = stepper.solve(share_warnings(hardest, problem(step)))
                except (ResonanceError, StallError) as error:
                    warn(domain.comm, f"The sweep has no values at {step:g}. {error}")
                else:
                    yield i, solution
                    del solution  # before the next one is built
    if faults.any():
        where = f" at {_describe_steps(steps, faults > 0)} of the sweep"
        warn(domain.comm, stepper.describe(faults.max(), where))


class _Plain:
    """All steps on the user's mesh. A step's fault is the echo from a PML that fails."""

    describe = staticmethod(echo.describe)

    def __init__(self, hardest: Helmholtz, options: SolverOptions) -> None:
        review(hardest, options)
        self._workspace = Workspace(options)

    def solve(self, problem: Helmholtz) -> tuple[Solution, float]:
        solution = Factored(problem, self._workspace, False).solve()
        if self._workspace.options.postprocess == "flux":
            _ = solution.u_star  # which can resonate too
        size = echo.echo(solution)
        return solution, size * (size > echo.LIMIT)

    def close(self) -> None:
        self._workspace.close()


class _ByOctaves:
    """A new search for each octave. A step's fault is an error not confirmed to be small."""

    def __init__(self, options: SolverOptions, probes: np.ndarray) -> None:
        self._options, self._probes, self._top, self._limit = options, probes, np.inf, ""
        self._search: Search | None = None

    def solve(self, problem: Helmholtz) -> tuple[Solution, float]:
        if self._search is None or problem.k <= self._top / 2:
            self.close()
            self._top, self._search = problem.k, Search(problem, self._options, self._probes, True)
        solution = self._search.solve(problem)
        self._limit = self._limit or self._search.limit
        return solution, (solution.estimated_error or 0.0) * bool(self._search.limit)

    def describe(self, error: float, where: str) -> str:
        return describe_shortfall(self._options.accuracy or 0.0, error, self._limit, where)

    def close(self) -> None:
        if self._search is not None:
            self._search.close()


def _describe_steps(steps: Sequence[float], chosen: np.ndarray) -> str:
    """Some steps, with each run of them as a range."""
    runs = groupby(sorted(zip(steps, chosen, strict=True)), key=lambda pair: pair[1])
    ends = ([step for step, _ in run] for is_chosen, run in runs if is_chosen)
    return ", ".join(f"{run[0]:g}" + f" to {run[-1]:g}" * (len(run) > 1) for run in ends)
