"""The bodies that are timed beside the BEM, as files. Their lengths are in wavelengths."""

from pathlib import Path

import numpy as np
from scipy import special
from scipy.spatial import ConvexHull

FOLDER = Path(__file__).resolve().parent.parent / "results" / "benchmark-meshes"
K = 2 * np.pi
# The far field is compared at these directions, as in ngsolve_bem.py.
ANGLES = np.linspace(0, np.pi, 181)
DIRECTIONS = np.c_[np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES]


def sphere(ka):
    """A STEP file of a sphere."""
    return _step(f"sphere-{ka:g}", lambda occ: occ.addSphere(0, 0, 0, ka / K))


def hull():
    """A STEP file of a cylinder with round ends, 30 long and 6 wide."""

    def draw(occ):
        ends = [(3, occ.addSphere(x, 0, 0, 3)) for x in (-12, 12)]
        occ.fuse([(3, occ.addCylinder(-12, 0, 0, 24, 0, 0, 3))], ends)

    return _step("hull", draw)


def _step(name, draw):
    import gmsh

    FOLDER.mkdir(parents=True, exist_ok=True)
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    draw(gmsh.model.occ)
    gmsh.model.occ.synchronize()
    gmsh.write(str(path := FOLDER / f"{name}.step"))
    gmsh.finalize()
    return path


def bumpy_ball(num_triangles=20_000):
    """A binary STL file of a ball 6 across, with bumps of up to 10% that are 2 to 3 apart."""
    count = num_triangles // 2 + 2  # of the vertices, which form a Fibonacci lattice
    z, turn = 1 - (2 * np.arange(count) + 1) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    x, y = np.sqrt(1 - z**2) * np.array([np.cos(turn), np.sin(turn)])
    unit = np.c_[x, y, z]
    bumps = np.sin(6 * x + 1) * np.sin(5 * y + 2) * np.sin(4 * z + 3)
    triangles = unit[ConvexHull(unit).simplices]
    is_inward = np.linalg.det(triangles) < 0
    corners = (2.85 * (1 + 0.1 * bumps[:, None]) * unit)[ConvexHull(unit).simplices]
    corners[is_inward] = corners[is_inward, ::-1]
    records = np.zeros(len(corners), [("normal", "<f4", 3), ("x", "<f4", (3, 3)), ("flags", "<u2")])
    records["x"] = corners
    FOLDER.mkdir(parents=True, exist_ok=True)
    path = FOLDER / f"bumpy-{num_triangles}.stl"
    path.write_bytes(bytes(80) + np.uint32(len(records)).tobytes() + records.tobytes())
    return path


def sphere_pattern(ka):
    """The hard sphere's far field along `DIRECTIONS`."""
    n = np.arange(round(1.3 * ka) + 20)[:, None]
    j, y = special.spherical_jn(n, ka, True), special.spherical_yn(n, ka, True)
    terms = (2 * n + 1) * j / (j - 1j * y) * special.eval_legendre(n, np.cos(ANGLES))
    return -1j / K * terms.sum(0)
