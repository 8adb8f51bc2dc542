"""The paper's first example: in 1D, the right penalty removes the pollution error.

./run python demos/paper_example_1.py [K]
"""

import sys
import warnings

import hdg_fenicsx as hdg

k = int(sys.argv[1]) if len(sys.argv) > 1 else 500
domain = hdg.interval(k)  # kh = 1
problem, exact = hdg.known_problem("two-waves", domain, k)

warnings.filterwarnings("ignore", "The mesh is too coarse")  # for the plain penalties, on purpose

for tau in ["i/h", "ik", "k", "k(1+kh/15)", "tau_o"]:
    errors = hdg.solve(problem, tau=tau).errors(exact.u, exact.q)
    if domain.comm.rank == 0:
        print(
            f"tau = {tau:<11} u_h {errors.u:7.2%}   q_h {errors.q:7.2%}   u* {errors.u_star:7.2%}"
        )
