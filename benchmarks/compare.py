"""Time hdg_fenicsx beside NGSolve, which is installed into an environment of its own.

    ./run python benchmarks/compare.py [SECTION...] [--repeats 3] [--output results/benchmarks]

Each section writes SECTION.json and prints a table. All of them take about an hour and 20 GB.
"""

import argparse
import json
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import bodies
import body_shapes
import iteration
import report
from accuracy import accuracy
from runs import HERE, alternate, install_peer, measure, run

ROOM = HERE.parent / "demos" / "room.toml"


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
        row = {"mesh": mesh, "n": n, "k": k, "degree": degree} | alternate(repeats, **runs)
        assert abs(row["ours"]["error_u"] / row["ngsolve"]["error_u"] - 1) < 1e-3
        rows.append(row)
    return rows


def command(ranks, *arguments):
    launcher = ["mpirun", "-n", ranks] * (ranks > 1)
    return {"seconds": run([*launcher, "hdg-fenicsx", *arguments])[0]}


def patches(repeats):
    """The default, against PETSc and MUMPS alone on the cells' Schur complements."""
    cases = [("hexagon", 200, 200, 1), ("hexagon", 48, 600, 10), ("box", 12, 20, 2)]
    cases += [("hexagon", 30, 30, 1), ("interval", 400_000, 1000, 1)]
    return [
        {"case": "{}, h = 1/{}, k = {}, p = {}".format(*case)}
        | alternate(
            repeats,
            patches=partial(measure, "ours", *case),
            mumps=partial(measure, "ours", *case, "--mumps-alone"),
        )
        for case in cases
    ]


def scaling(repeats):
    """Two ranks against one."""
    ranks = {str(r): partial(measure, "ours", "hexagon", 300, 300, 1, ranks=r) for r in (1, 2)}
    return alternate(repeats, **ranks)


def overheads(repeats):
    """Start-up, first compilation, small solves and repeated solves."""
    results = alternate(
        max(repeats, 5),
        help=partial(command, 1, "--help"),
        verify=partial(command, 1, "verify", "hexagon", "--k", 10),
    )
    with tempfile.TemporaryDirectory() as cache:
        results["room"] = command(2, "solve", ROOM, "--output", f"{cache}/room")
        os.environ["XDG_CACHE_HOME"] = cache
        inside = json.loads(run([sys.executable, HERE / "overheads.py"])[1])
        del os.environ["XDG_CACHE_HOME"]
    return {name: result["seconds"] for name, result in results.items()} | inside


def low_memory(_):
    """Single-precision factors beside the default, and large problems that then fit in 20 GB."""
    cases = [("hexagon", 300, 300, 1), ("box", 16, 27, 2)]
    cases = [(*case, *mode) for case in cases for mode in ((), ("--low-memory",))]
    cases.append(("hexagon", 1000, 1000, 1, "--low-memory"))
    cases.append(("hexagon", 116, 3000, 16, "--low-memory", "--u-star"))
    return [measure("ours", *case) | {"case": " ".join(map(str, case))} for case in cases]


def warm_up():
    """Fill the compile cache, which no timed run should have to."""
    for case in (("hexagon", 40, 40, 1), ("hexagon", 20, 60, 6), ("box", 7, 7, 2)):
        for options in ((), ("--low-memory",), ("--method", "fem")):
            measure("ours", *case, *options)
    measure("ours", "hexagon", 20, 60, 6, "--problem", "pml")
    measure("ours", "box", 3, 7, 2, "--linear-solver", "iterative")
    for solver in ("direct", "iterative"):
        bodies.ours(body_shapes.sphere(5), None, linear_solver=solver)
        bodies.ours(body_shapes.sphere(5), None, "--aspects", 20, linear_solver=solver)


SECTIONS = {f.__name__: f for f in (same_scheme, accuracy, patches, scaling, overheads, low_memory)}
SECTIONS |= {name: getattr(bodies, name) for name in ("sphere", "bumpy", "large_sphere", "aspects")}
SECTIONS |= {name: getattr(iteration, name) for name in ("box", "growth", "ranks", "choice")}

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
    warm_up()
    for name in args.sections or SECTIONS:
        results = SECTIONS[name](args.repeats)
        (args.output / f"{name}.json").write_text(json.dumps(results, indent=1) + "\n")
        print(getattr(report, name)(results, args.output), end="\n\n", flush=True)
