"""One timed solve in a fresh process, with the arguments and output of ngsolve_helmholtz.py."""

import argparse
import json
import time

import hdg_fenicsx as hdg
from hdg_fenicsx.runtime.capacity import peak_memory_mb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("mesh")
parser.add_argument("--n", type=int)
parser.add_argument("--k", type=float, required=True)
parser.add_argument("--tau", default="auto")
parser.add_argument("--degree", type=int, default=1)
parser.add_argument("--method", default="hdg")
parser.add_argument("--u-star", action="store_true", help="time the post-processing too")
parser.add_argument("--low-memory", action="store_true")
args = parser.parse_args()

domain = getattr(hdg, args.mesh)(args.n) if args.n else hdg.read_mesh(args.mesh)
solve = hdg.solve  # imports the solver, which NGSolve has done by now too
problem, exact = hdg.known_problem("plane", domain, args.k)
domain.comm.barrier()
start = time.perf_counter()
solution = solve(problem, args.degree, tau=args.tau, method=args.method, low_memory=args.low_memory)
if args.u_star:
    _ = solution.u_star
domain.comm.barrier()
report = {"seconds": time.perf_counter() - start, "peak_memory_mb": peak_memory_mb(domain.comm)}

errors = solution.errors(*exact)
report |= {f"error_{name}": value for name, value in errors._asdict().items()}
report |= {"cells": domain.num_global_cells, "unknowns": solution.unknowns}
if domain.comm.rank == 0:
    print(json.dumps(report | {"residual": solution.residual, "phases": solution.seconds}))
