"""Costs within one process, which starts with an empty compile cache. Prints one JSON object."""

import json
import statistics
import time
from functools import partial

import numpy as np
import psutil

import hdg_fenicsx as hdg


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def compilation(domain, degree, method="hdg"):
    """How much longer the first solve takes than the second."""
    problem, _ = hdg.known_problem("plane", domain, 2.0)
    first, second = (seconds(lambda: hdg.solve(problem, degree, method=method)) for _ in range(2))
    return first - second


def small_solve(i):
    problem, _ = hdg.known_problem("two-waves", hdg.interval(1000), 100.0 + i)
    return seconds(lambda: hdg.solve(problem))


def memory_after(k):
    hdg.solve(hdg.known_problem("plane", hdg.hexagon(50), k)[0])
    return psutil.Process().memory_info().rss / 2**20


def point_source(at):
    return hdg.PointSource((at, 0))


def volume_source(at):
    return lambda x: np.exp(-50 * ((x[0] - at) ** 2 + x[1] ** 2))


_ = hdg.solve  # imports the solver
results = {
    "compile_first_solve": compilation(hdg.square(2), 1),
    "compile_patches": compilation(hdg.square(60), 1),
    "compile_another_degree": compilation(hdg.square(2), 16),
    "compile_another_dimension": compilation(hdg.cube(1), 2),
    "compile_another_method": compilation(hdg.square(2), 2, "fem"),
    "solve_1d": statistics.median(small_solve(i) for i in range(50)),
}
memory = [memory_after(40.0 + i) for i in range(20)]
results["sweep_growth_mb"] = memory[-1] - memory[4]

for name, n, k, degree in [("k_100", 100, 100, 1), ("k_300", 300, 300, 1), ("p_10", 48, 600, 10)]:
    with hdg.Solver(hdg.Helmholtz(hdg.hexagon(n), k), degree) as solver:
        first = sum(solver.solve(hdg.PointSource((0, 0))).seconds.values())
        for kind, source in (("point", point_source), ("volume", volume_source)):
            later = [seconds(partial(solver.solve, source(x))) for x in (0.1, 0.2, 0.3)]
            results[f"further_{kind}_source_{name}"] = statistics.median(later) / first
print(json.dumps(results))
