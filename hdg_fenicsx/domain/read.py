"""A domain from a mesh file, a script or a gmsh model."""

import os
from typing import Any

from mpi4py import MPI

from hdg_fenicsx import checks
from hdg_fenicsx.domain.distribute import distribute
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.joins import check_joins
from hdg_fenicsx.meshing import units
from hdg_fenicsx.meshing.files import read_arrays


def read_mesh(
    source: str | os.PathLike[str] | Any,
    *,
    size: float | None = None,
    order: int | None = None,
    unit: str | None = None,
    boundaries: str | os.PathLike[str] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Read a mesh with its groups on rank 0, and distribute it. Collective.

    Args:
        source: The path of a mesh, a gmsh script or a CAD file, or `gmsh.model` with a mesh
            generated. A script is run, in a process of its own.
        size: For a script or a CAD file, the largest cell size, in place of Mesh.MeshSizeMax.
        order: The order of the geometry, up to 3. That of a mesh can only be lowered.
        unit: The file's unit of length, such as "mm". All else, `size` too, is then in metres.
        boundaries: A second file, with the tagged facets of the same mesh.
        comm: The ranks that share the mesh.
    """
    size = None if size is None else checks.positive("The mesh size", size)
    order = None if order is None else checks.count("The order of the geometry", order)
    unit = None if unit is None else units.symbol("unit", unit)
    domain = distribute(
        comm, lambda: read_arrays(source, size=size, order=order, unit=unit, boundaries=boundaries)
    )
    domain.boundaries.hint = domain.provenance.hint_at_left_out
    if not domain.boundaries.hint and not domain.boundaries.groups:
        domain.boundaries.hint = " If the facets are in a file of their own, give it as boundaries."
    check_joins(domain)
    return domain
