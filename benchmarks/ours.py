"""One timed solve in a fresh process, with the arguments and output of ngsolve_helmholtz.py."""

import argparse
import json
import time
import warnings

from mpi4py import MPI

import problems

import hdg_fenicsx as hdg
from hdg_fenicsx.output.run_record import solver_record
from hdg_fenicsx.runtime.memory_budget import peak_memory_mb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("mesh")
parser.add_argument("--n", type=int)
parser.add_argument("--k", type=float, required=True)
parser.add_argument("--tau", default="auto")
parser.add_argument("--degree", type=int, default=1)
parser.add_argument("--method", default="hdg")
parser.add_argument("--u-star", action="store_true", help="time the post-processing too")
parser.add_argument("--low-memory", action="store_true")
parser.add_argument("--linear-solver", default="direct")
parser.add_argument("--tolerance", type=float, default=1e-8)
parser.add_argument("--mumps-alone", action="store_true", help="condense no patches")
parser.add_argument("--problem", help="one of problems.py, in place of a plane wave")
args = parser.parse_args()


def state(name, domain, k):
    layer = hdg.RadialPML(*problems.LAYERS[name]) if name in problems.LAYERS else None
    if name == "scatterer":
        wave = hdg.PlaneWave((1, 0))
        return hdg.Helmholtz(domain, k, incident=wave, boundary=hdg.Neumann(), pml=layer)
    return hdg.Helmholtz(
        domain,
        k,
        source=lambda x: problems.source(x[0], x[1], k),
        refractive_index=(lambda x: problems.lens(x[0], x[1])) if name == "lens" else 1.0,
        boundary=hdg.Neumann() if layer else hdg.Impedance(),
        pml=layer,
    )


warnings.simplefilter("ignore", hdg.HelmholtzWarning)  # of coarse meshes, whose error is measured
domain = getattr(hdg, args.mesh)(args.n) if args.n else hdg.read_mesh(args.mesh)
solve = hdg.solve  # imports the solver, which NGSolve has done by now too
if args.problem:
    problem = state(args.problem, domain, args.k)
else:
    problem, exact = hdg.known_problem("plane", domain, args.k)
options = {"tau": args.tau, "method": args.method, "low_memory": args.low_memory}
options |= {"linear_solver": args.linear_solver, "tolerance": args.tolerance}
if args.mumps_alone:  # any option has that effect, and this one is the default
    options["petsc_options"] = {"ksp_type": "preonly"}
domain.comm.barrier()
start = time.perf_counter()
solution = solve(problem, args.degree, **options)
solution = solution.scattered  # which is what NGSolve computes
if args.u_star:
    _ = solution.u_star
domain.comm.barrier()
report = {"seconds": time.perf_counter() - start, "peak_memory_mb": peak_memory_mb(domain.comm)}
rank_memory = domain.comm.allgather(peak_memory_mb(MPI.COMM_SELF))

if args.problem:
    values = solution.evaluate(problems.PROBES)
    report["probes"] = [values.real.tolist(), values.imag.tolist()]
else:
    report |= {f"error_{name}": value for name, value in solution.errors(*exact)._asdict().items()}
report |= {
    "cells": domain.num_global_cells,
    "rank_memory_mb": rank_memory,
    **solver_record(solution),
}
if domain.comm.rank == 0:
    print(json.dumps(report | {"phases": solution.seconds}))
