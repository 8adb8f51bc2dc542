"""The iterative solver in 3D, on gmsh's meshes."""

import json
from functools import partial

from runs import alternate, measure, mesh_arguments, run

ITERATE = "--linear-solver", "iterative", "--tolerance"
# At each degree, the coarsest mesh of the box that gives 0.5% at k = 72. NGSolve takes longer at
# degree 10, and over 22 GB on a finer mesh.
OURS, PEER = {7: 10, 8: 9}, {8: 10}


def box(repeats):
    """A plane wave at k = 72. NGSolve runs once at each degree, since it takes minutes."""
    ours = {
        f"{degree} {mode}": partial(
            measure, "ours", "box", n, 72, degree, *ITERATE, 1e-5, "--u-star", *mode.split()
        )
        for degree, n in OURS.items()
        for mode in ("", "--low-memory")
    }
    rows = [
        {"code": "ours", "setting": name.strip(), "n": OURS[int(name.split()[0])]} | result
        for name, result in alternate(repeats, **ours).items()
    ]
    return rows + [
        {"code": "ngsolve", "setting": str(degree), "n": n}
        | measure("ngsolve", "box", n, 72, degree, "--method", "fem")
        for degree, n in PEER.items()
    ]


def growth(_):
    """The whole command, from the script to the error, at degree 8 and kh of about 8."""
    rows = []
    for k, n in ((48, 6), (96, 12), (144, 18), (200, 24)):
        script = mesh_arguments("box", n)[0].with_suffix(".geo")
        arguments = script, "--k", k, "--degree", 8, *ITERATE, 1e-4, "--low-memory", "--json"
        seconds, printed = run(["mpirun", "-n", 2, "hdg-fenicsx", "verify", *arguments])
        rows.append(json.loads(printed) | {"mesh": "box", "n": n, "command_seconds": seconds})
    return rows


def ranks(_):
    """Passes and memory on more ranks than there are cores."""
    return [
        {"ranks": count} | measure("ours", "box", 16, 72, 5, *ITERATE, 1e-8, ranks=count)
        for count in (1, 2, 4, 8)
    ]


def choice(_):
    """Both solvers where `auto` has to think, and what it picks."""
    cases = [
        ("box", 12, 10, 1),
        ("box", 24, 20, 1),
        ("box", 12, 20, 2),
        ("box", 8, 24, 4),
        ("box", 5, 30, 6),
        ("box", 16, 27, 2),
        ("box", 12, 36, 4),
    ]
    return [
        {"case": "{}, h = 1/{}, k = {}, p = {}".format(*case)}
        | {
            name: measure("ours", *case, "--linear-solver", name)
            for name in ("direct", "iterative", "auto")
        }
        for case in cases
    ]
