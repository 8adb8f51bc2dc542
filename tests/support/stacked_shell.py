"""A mesh of the air around a sphere that is one cell thick, and curved only on the sphere."""

from mpi4py import MPI

import basix
import numpy as np
from scipy.spatial import ConvexHull

from hdg_fenicsx.domain.conformity import assume_conforming
from hdg_fenicsx.domain.distribute import distribute
from hdg_fenicsx.meshing.mesh_arrays import Group, MeshArrays

THICKNESS_OVER_EDGE = 0.4


def stacked_shell(radius, count):
    """Return the domain, with `count` vertices on the sphere and the boundary "outer"."""
    return assume_conforming(distribute(MPI.COMM_WORLD, lambda: _arrays(radius, count)))


def _arrays(radius, count):
    # A Fibonacci lattice spreads the vertices evenly.
    z, turn = 1 - (2 * np.arange(count) + 1) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    unit = np.c_[np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z]
    edge = radius * np.sqrt(8 * np.pi / (3**0.5 * count))
    x = np.r_[radius * unit, (radius + THICKNESS_OVER_EDGE * edge) * unit]
    # Each triangle carries a prism of three tetrahedra.
    triangles = np.sort(ConvexHull(unit).simplices)
    cells = np.vstack([np.c_[triangles[:, : i + 1] + count, triangles[:, i:]] for i in range(3)])
    ends = np.sort(cells[:, basix.topology(basix.CellType.tetrahedron)[1]]).reshape(-1, 2)
    edges, cell_edges = np.unique(ends, axis=0, return_inverse=True)
    middles, on_sphere = x[edges].mean(1), (edges < count).all(1)
    middles[on_sphere] *= radius / np.linalg.norm(middles[on_sphere], axis=1, keepdims=True)
    cells = np.c_[cells, len(x) + cell_edges.reshape(len(cells), -1)]
    outer = Group(1, "outer", triangles + count)
    return MeshArrays(basix.CellType.tetrahedron, 2, np.r_[x, middles], cells, [], [outer])
