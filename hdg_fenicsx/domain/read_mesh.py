"""Make a domain from a mesh file, a gmsh script, a CAD file, a closed surface or a live gmsh model.

The `meshing` package reads the source into arrays on rank 0, which are then distributed and
checked. A domain from a script or a CAD file keeps a recipe: the arguments that it was read with.
From that, the search for a requested accuracy can mesh the geometry again at other cell sizes.
"""

import os
import zlib
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hdg_fenicsx import checks
from hdg_fenicsx.domain.conformity import check_conformity
from hdg_fenicsx.domain.distribute import distribute
from hdg_fenicsx.domain.domain import Domain, MeshRecipe
from hdg_fenicsx.meshing import units
from hdg_fenicsx.meshing.mesh_arrays import MeshArrays
from hdg_fenicsx.meshing.read_file import read_arrays
from hdg_fenicsx.meshing.size_bounds import SizeBounds
from hdg_fenicsx.runtime.parallel import on_root


def read_mesh(
    source: str | os.PathLike[str] | Any,
    *,
    size: float | None = None,
    order: int | None = None,
    unit: str | None = None,
    boundaries: str | os.PathLike[str] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Read a mesh with its regions and boundaries, and distribute it over the ranks. Collective.

    Args:
        source: The path of a mesh, a gmsh script or a CAD file, or `gmsh.model` after its mesh
            has been generated. A script is run in a separate process. A closed surface, as in an
            STL file, is filled with tetrahedra.
        size: For a script, a CAD file or a closed surface, the largest cell size. It takes the
            place of a script's Mesh.MeshSizeMax.
        order: The polynomial order of the cells' geometry, from 1 to 3. The order of a finished
            mesh can only be lowered.
        unit: The file's unit of length, such as "mm". The mesh is converted to metres, and
            all other lengths, including `size`, are then in metres.
        boundaries: A second file, with the tagged facets of the same mesh.
        comm: The ranks that share the mesh.
    """
    size = None if size is None else checks.positive("The mesh size", size)
    order = None if order is None else checks.count("The order of the geometry", order)
    unit = None if unit is None else units.symbol("unit", unit)
    domain = distribute(
        comm, lambda: read_arrays(source, size=size, order=order, unit=unit, boundaries=boundaries)
    )
    if domain.provenance.num_cells_left_out:
        domain.boundaries.hint = domain.provenance.left_out_hint
    if not domain.boundaries.hint and not domain.boundaries.groups:
        domain.boundaries.hint = " If the facets are in a file of their own, give it as boundaries."
    check_conformity(domain)
    # Only a mesh that was generated from geometry alone can be generated again.
    if domain.provenance.can_remesh and boundaries is None:
        path = on_root(comm, Path(source).absolute)
        domain.recipe = MeshRecipe(path, size, order, unit, _checksum(comm, path))
    return domain


def remesh(recipe: MeshRecipe, comm: MPI.Comm, sizing: SizeBounds, order: int | None) -> Domain:
    """Mesh a script, a CAD file or a closed surface again, and return the new domain. Collective.

    Args:
        recipe: The file, and the arguments that it was first read with.
        comm: The ranks that share the mesh.
        sizing: Bounds on the cell size, which apply in addition to the recipe's.
        order: The order of the geometry, which replaces the recipe's.
    """
    path, size, unit = recipe.path, recipe.size, recipe.unit

    def read() -> MeshArrays:
        mesh = read_arrays(path, size=size, order=order, unit=unit, boundaries=None, sizing=sizing)
        mesh.provenance.notes, mesh.provenance.warnings = [], []  # shown at the first reading
        return mesh

    return distribute(comm, read)


def recipe_of(domain: Domain) -> MeshRecipe | None:
    """Return the recipe for meshing a domain again, if it has a valid one. Collective.

    A recipe is no longer valid once the user has moved the nodes or the file has changed.
    """
    domain.update_geometry()  # drops the recipe if the nodes have moved
    recipe = domain.recipe
    return recipe if recipe and recipe.checksum == _checksum(domain.comm, recipe.path) else None


def _checksum(comm: MPI.Comm, path: Path) -> int | None:
    """Return the CRC-32 of a file as rank 0 sees it, or None if it is missing. Collective."""
    return on_root(comm, lambda: zlib.crc32(path.read_bytes()) if path.is_file() else None)
