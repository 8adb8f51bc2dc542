"""Luneburg's lens, n = sqrt(2 - r^2), which focuses a plane wave on its far rim.

./run mpirun -n 2 python demos/lens.py [K]
"""

import sys
from pathlib import Path

import numpy as np

import hdg_fenicsx as hdg

k = float(sys.argv[1]) if len(sys.argv) > 1 else 120.0
domain = hdg.read_mesh(Path(__file__).parents[1] / "meshes/lens.geo", size=min(3.5 / k, 0.1))
problem = hdg.Helmholtz(
    domain,
    k=k,
    refractive_index={"lens": lambda x: np.sqrt(2 - x[0] ** 2 - x[1] ** 2), "air": 1.0},
    incident=hdg.PlaneWave((1, 0)),
    pml=hdg.CartesianPML(lower=(-1.3, -1.2), upper=(1.9, 1.2), thickness=0.2),
)
solution = hdg.solve(problem, degree=5 if k > 30 else 3)
hdg.write_results(solution, "results/lens")

x = np.linspace(0, 1.8, 901)
amplitude = abs(solution.evaluate(np.c_[x, 0 * x]))
if domain.comm.rank == 0:
    print(f"The focus is at x = {x[amplitude.argmax()]:.3f}, where |u| = {amplitude.max():.2f}.")
