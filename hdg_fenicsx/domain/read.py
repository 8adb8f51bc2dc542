"""A domain from a mesh file, a script or a gmsh model."""

import os
from typing import Any

from mpi4py import MPI

from hdg_fenicsx import checks
from hdg_fenicsx.domain.distribute import distribute
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.meshing.files import read_arrays


def read_mesh(
    source: str | os.PathLike[str] | Any,
    *,
    size: float | None = None,
    order: int | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Read a mesh with its physical groups on rank 0, and distribute it. Collective.

    Args:
        source: The path of a .msh, .geo or .xdmf file, or `gmsh.model` with a mesh generated.
            A .geo file is a gmsh script, and is run as one.
        size: For a .geo file, the largest cell size, in place of its Mesh.MeshSizeMax.
        order: For a .geo file, the order of the geometry, in place of its Mesh.ElementOrder.
        comm: The ranks that share the mesh.
    """
    options = {}
    if size is not None:
        options["Mesh.MeshSizeMax"] = checks.positive("The mesh size", size)
    if order is not None:
        options["Mesh.ElementOrder"] = checks.count("The order of the geometry", order)
    return distribute(comm, lambda: read_arrays(source, options))
