"""A plane wave scattered by a sound-soft cylinder, against the exact series.

./run mpirun -n 2 python demos/cylinder.py [K]
"""

import sys
from pathlib import Path

import numpy as np
from scipy.special import hankel2, jv

import hdg_fenicsx as hdg

k = float(sys.argv[1]) if len(sys.argv) > 1 else 20.0
domain = hdg.read_mesh(Path(__file__).parents[1] / "meshes/cylinder.geo", size=min(1 / k, 0.15))
problem = hdg.Helmholtz(
    domain,
    k=k,
    incident=hdg.PlaneWave((1, 0)),
    boundary={"cylinder": hdg.Dirichlet()},
    pml=hdg.RadialPML(radius=1.0, thickness=0.5),
)
solution = hdg.solve(problem, degree=3)
hdg.write_results(solution, "results/cylinder")

angles = np.radians(np.arange(0, 181, 30))
pattern = solution.far_field(np.c_[np.cos(angles), np.sin(angles)])
m = np.arange(-int(k) - 10, int(k) + 11)[:, None]
modes = -jv(m, 0.4 * k) / hankel2(m, 0.4 * k) * np.exp(1j * m * angles)
series = np.sqrt(2j / (np.pi * k)) * modes.sum(0)
if domain.comm.rank == 0:
    for angle, ours, exact in zip(np.degrees(angles), pattern, series, strict=True):
        print(f"{angle:4.0f} degrees: |F| = {abs(ours):.6f}, off by {abs(ours - exact):.1e}")
