"""The time to an error of 0.1%, for each code at its best degree on its coarsest mesh."""

from functools import cache, partial

import numpy as np
import problems
from runs import alternate, measure

TARGET = 1e-3
# The mesh, k, and the factor on the hexagon's 1/h from which the search starts.
CASES = {
    "hexagon": ("hexagon", 300, 1.0),
    "disk": ("disk", 300, 1.12),
    "lens": ("hexagon", 600, 1.12),
    "pml": ("hexagon", 600, 1.02),
    "scatterer": ("ring", 314, 1.04),
}
# Degrees, and the kh at which each reaches the target on the hexagon.
SERIES = {
    ("ours", "hdg"): {8: 9.8, 10: 13.2, 12: 16.5},
    ("ours", "fem"): {10: 11.5, 12: 15.0, 14: 18.5},
    ("ngsolve", "fem"): {8: 8.2, 10: 11.5, 12: 15.0},
}


def probes(result):
    real, imag = result.pop("probes")
    return np.array(real) + 1j * np.array(imag)


@cache
def expected(name):
    """The lens has no exact solution, so NGSolve on a much finer mesh stands in for one."""
    if name == "lens":
        return probes(measure("ngsolve", "hexagon", 64, 600, 12, "--problem", name))
    return problems.exact(name, CASES[name][1])


def solve(name, code, method, degree, n):
    mesh, k, _ = CASES[name]
    options = ["--method", method, *["--u-star"] * (code == "ours")]
    if name == mesh:
        result = measure(code, mesh, n, k, degree, *options)
        error = result.get("error_u_star") or result["error_u"]
    else:
        result = measure(code, mesh, n, k, degree, *options, "--problem", name)
        error = np.linalg.norm(probes(result) - expected(name)) / np.linalg.norm(expected(name))
    row = {"case": name, "code": code, "method": method, "degree": degree, "n": n, "error": error}
    return result | row


def coarsest(solve, n):
    """The result for the least n near the start, to about 3%, that meets the target."""
    step, result = max(1, n // 30), solve(n)
    if result["error"] <= TARGET:
        while (coarser := solve(result["n"] - step))["error"] <= TARGET:
            result = coarser
    while result["error"] > TARGET:
        result = solve(result["n"] + step)
    return result


def accuracy(repeats):
    """Search at each degree, and then time in turn those within 15% of their series' best."""
    rows = []
    for name, (_, k, factor) in CASES.items():
        contenders = {}
        for series, degrees in SERIES.items():
            found = [
                coarsest(partial(solve, name, *series, degree), round(factor * k / kh))
                for degree, kh in degrees.items()
            ]
            for row in found:
                if row["seconds"] <= 1.15 * min(other["seconds"] for other in found):
                    key = (*series, row["degree"], row["n"])
                    contenders[key] = partial(solve, name, *key)
                else:
                    rows.append(row)
        named = {str(key): action for key, action in contenders.items()}
        rows += alternate(repeats, **named).values()
    return rows
