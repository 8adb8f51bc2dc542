"""One timed run from a body's file to its far field, in a fresh process."""

import argparse
import json
import time
import warnings

from mpi4py import MPI

import numpy as np
from body_shapes import DIRECTIONS, K

import hdg_fenicsx as hdg
from hdg_fenicsx.runtime.memory_budget import peak_memory_mb

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("body")
parser.add_argument("--size", type=float)
parser.add_argument("--aspects", type=int, help="time this many echoes, in place of a far field")
parser.add_argument("--options", type=json.loads, default={}, help="those of hdg.solve, as JSON")
args = parser.parse_args()

read_body, solve, comm = hdg.read_body, hdg.solve, MPI.COMM_WORLD  # the imports are not timed
with warnings.catch_warnings(record=True) as caught:
    comm.barrier()
    start = time.perf_counter()
    body = read_body(args.body, size=args.size)
    problem = hdg.Helmholtz(body, K, incident=hdg.PlaneWave((1, 0, 0)))
    report = {}
    if args.aspects:
        values = hdg.backscatter(problem, DIRECTIONS[: args.aspects], **args.options)
    else:
        solution = solve(problem, **args.options)
        values = solution.far_field(DIRECTIONS)
        report = {name: getattr(solution, name) for name in ("degree", "unknowns", "linear_solver")}
        report |= {"cells": solution.problem.domain.num_global_cells, "phases": solution.seconds}
    report |= {"seconds": time.perf_counter() - start, "peak_memory_mb": peak_memory_mb(comm)}
if comm.rank == 0:
    report["warnings"] = [str(warning.message) for warning in caught]
    print(json.dumps(report | {"far_field": np.c_[values.real, values.imag].tolist()}))
