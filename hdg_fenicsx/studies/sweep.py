"""Point values over a range of wave numbers."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import numpy.typing as npt

from hdg_fenicsx import checks
from hdg_fenicsx.domain.locate import as_points, locate_inside
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry.points import format_point
from hdg_fenicsx.output.atomic import replacing, require_writable
from hdg_fenicsx.output.responses import write_responses
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.runtime.parallel import on_root
from hdg_fenicsx.solver.options import SolverOptions
from hdg_fenicsx.solver.sweep import solve_each


def sweep(
    problem: Helmholtz,
    k: Iterable[float],
    points: npt.ArrayLike,
    *,
    output: str | os.PathLike[str] | None = None,
    **options: Any,
) -> np.ndarray:
    """Solve at each wave number, and return u* as (wave number, point). Collective.

    A wave number that hits a resonance, or stalls the iteration, gets NaN and a warning.

    Args:
        problem: The problem, whose own k is replaced.
        k: The wave numbers.
        points: An (N, dim) array.
        output: A folder for `probes.csv` and `probes.png`.
        options: Those of `solve`. An `accuracy` holds at each step, and for the points together.
    """
    domain, steps = problem.domain, checks.each("The wave number k", k, checks.positive)
    x = as_points(domain, points, "point")
    if not len(x):
        raise InputError("A sweep needs at least one point to record.")
    locate_inside(domain, x, "point")
    if output is not None:
        require_writable(domain.comm, output)
    values = np.full((len(steps), len(x)), np.nan, complex)
    solver = SolverOptions(**options)
    for i, solution in solve_each(domain, steps, lambda step: replace(problem, k=step), solver, x):
        values[i] = solution.evaluate(x)
    if output is not None:
        with replacing(domain.comm, output) as draft:
            names = [format_point(point) for point in x]
            on_root(domain.comm, lambda: write_responses(draft, "k", steps, names, values))
    return values
