"""A focused ultrasound bowl that radiates through a layer of fat, in 3D, by iteration.

    div(grad p / rho) + (omega / c)^2 p / rho = 0,    dp/dn = i omega rho v on the bowl

./run mpirun -n 2 python demos/bowl.py [KILOHERTZ]
"""

import logging
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np

import hdg_fenicsx as hdg

if MPI.COMM_WORLD.rank == 0:  # the phases, the residual and the time left
    logging.basicConfig(format="%(message)s")
    logging.getLogger("hdg_fenicsx").setLevel(logging.INFO)

frequency = 1e3 * (float(sys.argv[1]) if len(sys.argv) > 1 else 500.0)
speed, density, velocity = 1482.0, 998.0, 0.01  # of the water, and of the bowl's surface
k = 2 * np.pi * frequency / speed
loss = 0.6 / 8.686 * 100 * frequency / 1e6  # 0.6 dB / (cm MHz), in nepers per metre

geometry = Path(__file__).parents[1] / "meshes/bowl.geo"
problem = hdg.Helmholtz(
    hdg.read_mesh(geometry, unit="mm", size=min(4.2 / k, 0.008)),
    k=k,
    density={"water": density, "fat": 920.0},
    refractive_index={"water": 1.0, "fat": speed / 1430 - 1j * loss / k},
    boundary={
        "bowl": hdg.Neumann(1j * k * speed * density * velocity),
        "baffle": hdg.Neumann(),
        "*": hdg.Impedance(),
    },
)
solution = hdg.solve(problem, degree=6, linear_solver="iterative", tolerance=1e-4)
hdg.write_results(solution, "results/bowl")

x = np.linspace(-0.01, 0.014, 481)
pressure = abs(solution.evaluate(np.c_[x, 0 * x, 0 * x]))
depth = 0.030 - np.sqrt(0.030**2 - 0.015**2)
if MPI.COMM_WORLD.rank == 0:
    print(f"{solution.unknowns:,} unknowns took {solution.iterations} passes.")
    print(f"The peak is {pressure.max() / 1e3:.1f} kPa, at x = {x[pressure.argmax()]:.4f} m.")
    print(
        f"At x = 0 there is {pressure[200] / 1e3:.1f} kPa. In water alone, O'Neil's formula gives "
        f"{density * speed * velocity * k * depth / 1e3:.1f} kPa."
    )
