"""One solve for each step of a sweep."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

import numpy as np

from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.errors import ResonanceError
from hdg_fenicsx.linalg.iteration import StallError
from hdg_fenicsx.problem.advice import advise, share_warnings
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.runtime.parallel import warn
from hdg_fenicsx.runtime.progress import with_progress
from hdg_fenicsx.runtime.timing import without_progress
from hdg_fenicsx.solution import echo
from hdg_fenicsx.solution.solution import Solution
from hdg_fenicsx.solver.factored import Factored
from hdg_fenicsx.solver.options import SolverOptions
from hdg_fenicsx.solver.workspace import Workspace


def solve_each(
    domain: Domain,
    steps: Sequence[float],
    problem: Callable[[float], Helmholtz],
    options: SolverOptions,
) -> Iterator[tuple[int, Solution]]:
    """Each step's position and solution, with a progress bar, and past resonances and stalls."""
    hardest = problem(max(steps))
    options.check_degree(domain.dim)
    advise(Model(hardest, options.degree), options.method)
    echoes = np.zeros(len(steps))
    with Workspace(options) as workspace:
        for i, step in with_progress(domain.comm, list(enumerate(steps)), "sweep"):
            with without_progress():
                try:
                    now = share_warnings(hardest, problem(step))
                    solution = Factored(now, workspace, False).solve()
                    if options.postprocess == "flux":
                        _ = solution.u_star  # which can resonate too
                except (ResonanceError, StallError) as error:
                    warn(domain.comm, f"The sweep has no values at {step:g}. {error}")
                else:
                    echoes[i] = echo.echo(solution)
                    yield i, solution
                    del solution  # before the next one is built
    if (fails := echoes > echo.LIMIT).any():
        where = f" at {_describe_steps(steps, fails)} of the sweep"
        warn(domain.comm, echo.describe(echoes.max(), where))


def _describe_steps(steps: Sequence[float], chosen: np.ndarray) -> str:
    """Some steps, with each run of them as a range."""
    runs = groupby(sorted(zip(steps, chosen, strict=True)), key=lambda pair: pair[1])
    ends = ([step for step, _ in run] for is_chosen, run in runs if is_chosen)
    return ", ".join(f"{run[0]:g}" + f" to {run[-1]:g}" * (len(run) > 1) for run in ends)
