"""Time hdg_fenicsx beside NGSolve, which is installed into an environment of its own.

    ./run python benchmarks/compare.py [SECTION...] [--repeats 3] [--output results/benchmarks]

Each section writes SECTION.json and prints a table. All of them take about 25 minutes and 21 GB.
"""

import argparse
import json
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import report
from runs import HERE, alternate, install_peer, measure, run

TARGET = 1e-3
# Degrees, and the n from which the search for the target starts on the hexagon at k = 300.
DEGREES = {"hdg": {4: 80, 6: 44, 8: 31, 10: 24}, "fem": {6: 66, 8: 38, 12: 20, 16: 14}}


def same_scheme(repeats):
    """Both codes on the same scheme, mesh and tau."""
    rows = []
    for mesh, n, k, degree, ratio in [
        ("hexagon", 200, 200, 1, 0.73417),
        ("hexagon", 500, 500, 1, 0.73417),
        ("disk", 200, 200, 1, 0.73417),
        ("box", 12, 20, 2, 0.577),
    ]:
        case = mesh, n, k, degree, "--tau", ratio * k
        runs = {code: partial(measure, code, *case) for code in ("ours", "ngsolve")}
        if n == 500:
            runs["verify"] = partial(command, 2, "verify", "hexagon", "--k", 500)
        row = {"mesh": mesh, "n": n, "k": k, "degree": degree} | alternate(repeats, **runs)
        assert abs(row["ours"]["error_u"] / row["ngsolve"]["error_u"] - 1) < 1e-3
        rows.append(row)
    return rows


def command(ranks, *arguments):
    launcher = ["mpirun", "-n", ranks] * (ranks > 1)
    return {"seconds": run([*launcher, "hdg-fenicsx", *arguments])[0]}


def accuracy(repeats):
    """The time to an error of 0.1% at k = 300, on the coarsest mesh that reaches it."""
    rows = []
    for mesh in ("hexagon", "disk"):
        for method, starts in DEGREES.items():
            for degree, start in starts.items():
                if mesh == "disk" and degree == min(starts):
                    continue  # far from the best, and slow

                def solve(code, n, case=(mesh, degree, method)):
                    options = ["--u-star"] if code == "ours" else ["--tau", 300 / 2**0.5]
                    result = measure(code, case[0], n, 300, case[1], "--method", case[2], *options)
                    return result | {
                        "n": n,
                        "error": result.get("error_u_star") or result["error_u"],
                    }

                n = coarsest(
                    partial(solve, "ours"), start if mesh == "hexagon" else round(1.05 * start)
                )
                codes = ["ours", "ngsolve"] if method == "fem" else ["ours"]
                best = alternate(repeats, **{code: partial(solve, code, n) for code in codes})
                if (mesh, method) == ("hexagon", "hdg") and degree in (4, 8):
                    best["ngsolve"] = solve("ngsolve", n)
                for code, result in best.items():
                    wider = mesh == "hexagon" and (code, method) != ("ngsolve", "hdg")
                    curve = [solve(code, round(f * n)) for f in (0.8, 1.2)] if wider else []
                    row = {"mesh": mesh, "code": code, "method": method, "degree": degree}
                    rows.append(
                        row | result | {"curve": [(r["seconds"], r["error"]) for r in curve]}
                    )
    return rows


def coarsest(solve, n):
    """The least n near the start, to about 2%, that meets the target."""
    step = max(1, n // 40)
    if solve(n)["error"] <= TARGET:
        while solve(n - step)["error"] <= TARGET:
            n -= step
        return n
    while solve(n := n + step)["error"] > TARGET:
        pass
    return n


def scaling(repeats):
    """Two ranks against one, and each phase against the number of cells."""
    ranks = {str(r): partial(measure, "ours", "hexagon", 300, 300, 1, ranks=r) for r in (1, 2)}
    growth = [measure("ours", "hexagon", k, k, 1) | {"k": k} for k in (150, 200, 300, 400, 500)]
    return {"ranks": alternate(repeats, **ranks), "growth": growth}


def overheads(repeats):
    """Start-up, first compilation, small solves and repeated solves."""
    results = alternate(
        max(repeats, 5),
        help=partial(command, 1, "--help"),
        verify=partial(command, 1, "verify", "hexagon", "--k", 10),
    )
    with tempfile.TemporaryDirectory() as cache:
        os.environ["XDG_CACHE_HOME"] = cache
        inside = json.loads(run([sys.executable, HERE / "overheads.py"])[1])
        del os.environ["XDG_CACHE_HOME"]
    return {name: result["seconds"] for name, result in results.items()} | inside


def low_memory(_):
    """Single-precision factors beside the default, and a large k that then fits in 20 GB."""
    os.environ["HDG_FENICSX_MEMORY_GB"] = "30"
    cases = [("hexagon", 300, 300, 1), ("box", 16, 27, 2)]
    cases = [(*case, *mode) for case in cases for mode in ((), ("--low-memory",))]
    cases.append(("hexagon", 800, 800, 1, "--low-memory"))
    return [measure("ours", *case) | {"case": " ".join(map(str, case))} for case in cases]


SECTIONS = {f.__name__: f for f in (same_scheme, accuracy, scaling, overheads, low_memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", choices=list(SECTIONS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("results/benchmarks"))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    install_peer()
    for name in args.sections or SECTIONS:
        results = SECTIONS[name](args.repeats)
        (args.output / f"{name}.json").write_text(json.dumps(results, indent=1) + "\n")
        print(getattr(report, name)(results, args.output), end="\n\n", flush=True)
