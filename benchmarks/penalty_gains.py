"""The table of docs/penalties.md: the error of u* with `auto`, beside tau = k and ik.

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

comm = MPI.COMM_WORLD
for mesh, n, k, degree, name in CASES:
    source = comm.bcast(mesh_arguments(mesh, n) if comm.rank == 0 else None)
    domain = hdg.read_mesh(*source) if len(source) == 1 else getattr(hdg, mesh)(n)
    problem, exact = hdg.known_problem(name, domain, k)
    ik, plain, auto = (
        hdg.solve(problem, degree, tau=tau).errors(exact.u).u_star for tau in ("ik", "k", "auto")
    )
    if comm.rank == 0:
        case = f"{mesh}, h = 1/{n}, k = {k}, p = {degree}, `{name}`"
        print(f"| {case} | {ik:.2%} | {plain:.2%} | {auto:.2%} | {plain / auto:.1f} |", flush=True)
