"""The paper's second example, J0(kr) on the hexagon, with its data written out.

./run mpirun -n 2 python demos/paper_example_2.py [K]
"""

import sys

import numpy as np
from scipy.special import j0, j1

import hdg_fenicsx as hdg

k = int(sys.argv[1]) if len(sys.argv) > 1 else 100


def u(x):
    return j0(k * np.hypot(x[0], x[1]))


def g(x, normal):
    r = np.hypot(x[0], x[1])
    return -k * j1(k * r) * (x * normal).sum(0) / r + 1j * k * u(x)


domain = hdg.hexagon(k)  # kh = 1
problem = hdg.Helmholtz(domain, k=k, boundary=hdg.Impedance(g))

for tau in ["ik", "k", "2d-printed", "2d-corrected"]:
    solution = hdg.solve(problem, tau=tau)
    errors = solution.errors(u)
    if domain.comm.rank == 0:
        print(f"tau = {tau:<13} u_h {errors.u:7.2%}   u* {errors.u_star:7.2%}")
hdg.write_results(solution, "results/hexagon")
