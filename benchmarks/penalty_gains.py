"""The table of docs/penalties.md: the error of u* with `auto`, beside tau = k and ik.

Then, at high degrees, how much a multiple of `auto` would gain.

./run mpirun -n 2 python benchmarks/penalty_gains.py
"""

from mpi4py import MPI

from runs import mesh_arguments

import hdg_fenicsx as hdg

CASES = [
    ("interval", 3000, 3000, 1, "two-waves"),
    ("hexagon", 100, 100, 1, "bessel"),
    ("disk", 100, 100, 1, "bessel"),
    ("square", 130, 130, 1, "plane"),
    ("cube", 24, 24, 1, "plane"),
    ("box", 24, 30, 1, "plane"),
    ("disk", 40, 120, 3, "plane"),
    ("box", 12, 27, 2, "plane"),
]

HIGH_DEGREES = [("box", 6, 22, 3), ("box", 5, 26, 4), ("box", 4, 20, 5), ("box", 4, 26, 6)]
HIGH_DEGREES += [("box", 3, 26, 8), ("disk", 8, 120, 12), ("disk", 8, 170, 16)]
comm = MPI.COMM_WORLD


def known(mesh, n, k, name):
    source = comm.bcast(mesh_arguments(mesh, n) if comm.rank == 0 else None)
    domain = hdg.read_mesh(*source) if len(source) == 1 else getattr(hdg, mesh)(n)
    return hdg.known_problem(name, domain, k)


for mesh, n, k, degree, name in CASES:
    problem, exact = known(mesh, n, k, name)
    ik, plain, auto = (
        hdg.solve(problem, degree, tau=tau).errors(exact.u).u_star for tau in ("ik", "k", "auto")
    )
    if comm.rank == 0:
        case = f"{mesh}, h = 1/{n}, k = {k}, p = {degree}, `{name}`"
        print(f"| {case} | {ik:.2%} | {plain:.2%} | {auto:.2%} | {plain / auto:.1f} |", flush=True)

for mesh, n, k, degree in HIGH_DEGREES:
    problem, exact = known(mesh, n, k, "plane")
    auto = hdg.solve(problem, degree).tau
    errors = [
        hdg.solve(problem, degree, tau=lambda k, h, tau=factor * auto: tau).errors(exact.u).u_star
        for factor in (1, 0.6, 0.8, 1.3, 1.7, 2.5)
    ]
    if comm.rank == 0:
        print(f"{mesh}, p = {degree}: the best multiple gains {1 - min(errors) / errors[0]:.0%}")
