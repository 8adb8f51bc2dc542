"""Point values over a range of wave numbers."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import numpy.typing as npt

from hdg_fenicsx import checks
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.locate import as_points, locate_inside
from hdg_fenicsx.domain.points import format_point
from hdg_fenicsx.errors import InputError, ResonanceError
from hdg_fenicsx.output.atomic import replacing, require_writable
from hdg_fenicsx.output.progress import with_progress
from hdg_fenicsx.output.responses import write_responses
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.runtime.parallel import on_root, warn
from hdg_fenicsx.runtime.timing import without_progress
from hdg_fenicsx.solver.solution import Solution
from hdg_fenicsx.solver.solver import solve


def sweep(
    problem: Helmholtz,
    k: Iterable[float],
    points: npt.ArrayLike,
    *,
    output: str | os.PathLike[str] | None = None,
    **options: Any,
) -> np.ndarray:
    """Solve at each wave number, and return u* as (wave number, point). Collective.

    A wave number that hits a resonance gets NaN and a warning.

    Args:
        problem: The problem, whose own k is replaced.
        k: The wave numbers.
        points: An (N, dim) array.
        output: A folder for `probes.csv` and `probes.png`.
        options: Passed on to `solve`.
    """
    domain, steps = problem.domain, checks.each("The wave number k", k, checks.positive)
    x = as_points(domain, points, "point")
    if not len(x):
        raise InputError("A sweep needs at least one point to record.")
    locate_inside(domain, x, "point")
    if output is not None:
        require_writable(domain.comm, output)
    values = np.full((len(steps), len(x)), np.nan, complex)
    for i, solution in solve_each(domain, steps, lambda step: replace(problem, k=step), options):
        values[i] = solution.evaluate(x)
    if output is not None:
        with replacing(domain.comm, output) as draft:
            names = [format_point(point) for point in x]
            on_root(domain.comm, lambda: write_responses(draft, "k", steps, names, values))
    return values


def solve_each(
    domain: Domain,
    steps: Sequence[float],
    problem: Callable[[float], Helmholtz],
    options: dict[str, Any],
) -> Iterator[tuple[int, Solution]]:
    """Each step's position and solution, with a progress bar, and past resonances."""
    for i, step in with_progress(domain.comm, list(enumerate(steps)), "sweep"):
        with without_progress():
            try:
                solution = solve(problem(step), **options)
                _ = solution.u_star  # which can resonate too
            except ResonanceError as error:
                warn(domain.comm, f"The sweep has no values at {step:g}. {error}")
            else:
                yield i, solution
                del solution  # before the next one is built
