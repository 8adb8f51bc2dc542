"""Costs within one process, which starts with an empty compile cache. Prints one JSON object."""

import json
import statistics
import time

import psutil

import hdg_fenicsx as hdg


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def compilation(domain, degree):
    """How much longer the first solve in a varying medium takes than the second."""
    problem = hdg.Helmholtz(domain, 2.0, source=1.0, density=lambda x: 1 + x[0])
    first, second = (seconds(lambda: hdg.solve(problem, degree)) for _ in range(2))
    return first - second


def small_solve(i):
    problem, _ = hdg.known_problem("two-waves", hdg.interval(1000), 100.0 + i)
    return seconds(lambda: hdg.solve(problem))


def memory_after(k):
    hdg.solve(hdg.known_problem("plane", hdg.hexagon(50), k)[0])
    return psutil.Process().memory_info().rss / 2**20


results = {"solve_1d": statistics.median(small_solve(i) for i in range(50))}
memory = [memory_after(40.0 + i) for i in range(20)]
results["sweep_growth_mb"] = memory[-1] - memory[4]

with hdg.Solver(hdg.Helmholtz(hdg.hexagon(100), 100.0)) as solver:
    first = sum(solver.solve(hdg.PointSource((0, 0))).seconds.values())
    later = [seconds(lambda x=x: solver.solve(hdg.PointSource((x, 0)))) for x in (0.1, 0.2, 0.3)]
results["further_solve_share"] = statistics.median(later) / first

for name, domain, degree in [
    ("2d", hdg.square(2), 1),
    ("2d", hdg.square(2), 10),
    ("3d", hdg.cube(1), 4),
]:
    results[f"compile_{name}_degree_{degree}"] = compilation(domain, degree)
print(json.dumps(results))
