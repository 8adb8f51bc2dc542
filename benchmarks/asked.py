"""Time `accuracy=` beside one solve at the best setting that knowing the answer can find.

    ./run python benchmarks/asked.py [CASE...]

Both start from a script, and end with u*. All cases take about ten minutes.
"""

import statistics
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from report import table

import hdg_fenicsx as hdg

sys.path.append(str(Path(__file__).parent.parent / "tests" / "support"))
import exact_problems

PLANE, SPACE = ((8, 10, 12), (1e-2, 1e-4)), ((3, 4, 5), (1e-2,))
# k, the highest refractive index, a singular corner's exponent, and degrees and accuracies.
CASES = {
    "hexagon": (300, 1, None, PLANE),
    "l_shape": (300, 1, 2 / 3, PLANE),
    "slit": (300, 1, 1 / 2, PLANE),
    "hard_cylinder": (150, 1, None, PLANE),
    "penetrable_cylinder": (80, 2, None, PLANE),
    "room": (400, 1, None, PLANE),
    "layers": (200, 3, None, PLANE),
    "sphere": (8, 1, None, SPACE),
}


class Run(NamedTuple):
    """From a script to u*. `setting` is the degree and the cells."""

    seconds: float
    meshing: float
    error: float
    estimate: float | None
    setting: str


def error_of(solution, u):
    """In L2. A scatterer's series is slow to sum, so there it is sampled."""
    if not (pml := solution.problem.pml):
        return solution.errors(u).u_star
    x = np.random.default_rng(0).uniform(-1, 1, (1500, solution.problem.domain.dim)) * pml.radius
    r = np.linalg.norm(x, axis=1)
    x = x[(r < pml.radius) & ((r > 0.501) | isinstance(solution.problem.density, dict))]
    return np.linalg.norm(solution.evaluate(x) - (exact := u(x.T))) / np.linalg.norm(exact)


def run(name, script="", mesh_options=None, **options):
    with tempfile.TemporaryDirectory() as folder:

        def mesh(text):
            path = Path(folder) / "model.geo"
            path.write_text(f'SetFactory("OpenCASCADE");\n{text}\n{script}\n')
            return hdg.read_mesh(path, **mesh_options or {})

        start = time.perf_counter()
        problem, u = getattr(exact_problems, name)(mesh, CASES[name][0])
        meshing = time.perf_counter() - start
        solution = hdg.solve(problem, **options)
        _ = solution.u_star
        seconds = time.perf_counter() - start
    setting = f"{solution.degree}, {solution.problem.domain.num_global_cells:,}"
    return Run(seconds, meshing, error_of(solution, u), solution.estimated_error, setting)


def by_hand(name, degree, size, accuracy):
    """Cells of this size, scaled to each medium's wavelength and graded towards any corner."""
    k, index, exponent, _ = CASES[name]
    bounds = {
        "penetrable_cylinder": f"{size / index} + 0.7 * max(sqrt(x^2 + y^2) - 0.5, 0)",
        "layers": f"{size / index} + 0.7 * max(y, 0)",
    }
    if exponent:
        least = min(degree**2 / k * (accuracy / 3) ** (0.5 / exponent), size)
        bounds[name] = f"{least:.12f} + 0.9 * sqrt(x^2 + y^2)"
    script = "Mesh.MeshSizeExtendFromBoundary = 0; Mesh.MeshSizeFromCurvature = 8;"
    if name in bounds:
        script += f'Field[1] = MathEval; Field[1].F = "{bounds[name]}"; Background Field = 1;'
    order = 3 if "cylinder" in name or name == "sphere" else 1
    return run(name, script, {"size": size, "order": order}, degree=degree)


def best_by_hand(name, accuracy):
    """At each degree, home in on the size that just meets the accuracy, and keep the quickest."""
    k, _, _, (degrees, _) = CASES[name]
    found = []
    for degree in degrees:
        size = 1.1 * degree / k * (accuracy / 1e-3) ** (1 / (degree + 2))
        for _ in range(5):
            action = partial(by_hand, name, degree, size, accuracy)
            if (result := action()).error <= accuracy:
                found.append((result.seconds, action))
                if result.error > 0.7 * accuracy:
                    break
            size *= min(max((0.85 * accuracy / result.error) ** (1 / (degree + 3)), 0.7), 1.3)
    return min(found, key=lambda pair: pair[0])[1]


def compare(name, accuracy):
    actions = best_by_hand(name, accuracy), partial(run, name, accuracy=accuracy)
    rounds = [[action() for action in actions] for _ in range(3)]
    hand, asked = (statistics.median_low(runs) for runs in zip(*rounds, strict=True))
    row = (
        f"{name.replace('_', ' ')}, {CASES[name][0]}",
        f"{accuracy:.0e}",
        f"{asked.error:.1e}",
        f"{asked.estimate:.1e}",
        f"{asked.seconds:.1f} s ({asked.setting})",
        f"{hand.seconds:.1f} s ({hand.setting})",
        f"{asked.seconds / hand.seconds:.1f}",
        f"{asked.seconds / (hand.seconds - hand.meshing):.1f}",
    )
    print(*row, file=sys.stderr)
    return row


if __name__ == "__main__":
    warnings.simplefilter("ignore", hdg.HelmholtzWarning)  # of trial meshes
    rows = [compare(name, level) for name in sys.argv[1:] or CASES for level in CASES[name][3][1]]
    head = "Case, k", "Asked", "Error", "Estimate", "Time", "By hand", "Ratio", "To its solve alone"
    print(table(head, rows))
