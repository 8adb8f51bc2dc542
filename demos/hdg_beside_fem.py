"""HDG and standard FEM on the same problem and mesh, degree by degree.

./run mpirun -n 2 python demos/hdg_beside_fem.py [K]
"""

import sys
import warnings

import hdg_fenicsx as hdg

k = int(sys.argv[1]) if len(sys.argv) > 1 else 100
warnings.filterwarnings("ignore", "The mesh is too coarse")  # for FEM, which is the point

for degree in [1, 2, 4]:
    domain = hdg.hexagon(k // degree)  # about six points per wavelength
    problem, exact = hdg.known_problem("plane", domain, k)
    for method in ["fem", "hdg"]:
        solution = hdg.solve(problem, degree, method=method)
        errors = solution.errors(exact.u)
        if domain.comm.rank == 0:
            print(
                f"degree {degree}  {method}  {solution.unknowns:>9,} unknowns  "
                f"error {errors.u_star or errors.u:8.3%}  {sum(solution.seconds.values()):5.2f} s"
            )
