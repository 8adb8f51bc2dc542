"""The time to build and condense a curved cell of HDG, over that of a straight one.

./run python benchmarks/curved_cells.py
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from report import table

import hdg_fenicsx as hdg
from hdg_fenicsx.linalg.static_condensation import condense
from hdg_fenicsx.planning.options import SolverOptions
from hdg_fenicsx.runtime.blas_threads import single_threaded_blas
from hdg_fenicsx.solver.factored_problem import create_scheme

HOLES = """Rectangle(1) = {0, 0, 0, 40, 1};
    For i In {1:39}\nDisk(i + 1) = {i, 0.5, 0, 0.3};\nEndFor\nCoherence;"""
BALL = "Sphere(1) = {0, 0, 0, 1};"
CASES = {
    "Cubic triangles": (HOLES, 3, (3, 6, 10)),
    "Quadratic tetrahedra": (BALL, 2, (3, 5, 7)),
    "Cubic tetrahedra": (BALL, 3, (3, 5, 7)),
}


@single_threaded_blas
def ratio(domain, degree):
    """Each kind of cell counts with the best of five rounds."""
    scheme = create_scheme(hdg.Helmholtz(domain, 3.0), SolverOptions(degree))
    seconds = np.zeros((5, 2))
    for row in seconds:
        for cells in scheme.batches():
            start = time.perf_counter()
            condense(scheme.matrices(cells).matrices, scheme.num_interior)
            row[int(domain.is_affine[cells[0]])] += time.perf_counter() - start
    curved, straight = seconds.min(0) / np.bincount(domain.is_affine)
    return curved / straight


rows = []
for name, (script, order, degrees) in CASES.items():
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "shape.geo").write_text(f'SetFactory("OpenCASCADE"); {script}\n')
        domain = hdg.read_mesh(path, size=0.33, order=order)
    ratios = (f"{ratio(domain, degree):.1f}" for degree in degrees)
    rows.append([name, ", ".join(map(str, degrees)), ", ".join(ratios)])
print(table(["Cells", "Degrees", "Curved over straight"], rows))
