"""Read a mesh from a file or a live gmsh model: choose the reader, and name the file in errors."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from hdg_fenicsx.errors import InputError, error_context
from hdg_fenicsx.meshing import units
from hdg_fenicsx.meshing.attach_facets import attach_boundaries
from hdg_fenicsx.meshing.child_process import ReaderError, run_in_child
from hdg_fenicsx.meshing.formats import (
    abaqus,
    cad,
    geo_script,
    medit,
    nastran,
    netgen,
    obj,
    off,
    ply,
    stl,
    unv,
    vtk_legacy,
    vtk_xml,
    xdmf,
)
from hdg_fenicsx.meshing.formats.gmsh_meshing import MeshOptions
from hdg_fenicsx.meshing.formats.gmsh_model import read_live_model
from hdg_fenicsx.meshing.formats.msh_and_med import is_msh, read_med, read_msh
from hdg_fenicsx.meshing.mesh_arrays import MeshArrays, Provenance
from hdg_fenicsx.meshing.raw_mesh import RawMesh
from hdg_fenicsx.meshing.raw_to_arrays import (
    MAX_ORDER,
    convert,
    is_curved_surface,
    spanned_dimension,
)
from hdg_fenicsx.meshing.size_bounds import SizeBounds
from hdg_fenicsx.runtime import memory_budget
from hdg_fenicsx.text import read_bytes

# The formats that hold a finished mesh.
_READERS: dict[str, Callable[[Path], RawMesh]] = {
    ".msh": read_msh,
    ".unv": unv.read,
    **dict.fromkeys((".med", ".mmed", ".rmed"), read_med),
    **dict.fromkeys((".bdf", ".nas", ".dat"), nastran.read),
    ".inp": abaqus.read,
    ".vtk": vtk_legacy.read,
    **dict.fromkeys(vtk_xml.SUFFIXES, vtk_xml.read),
    **dict.fromkeys((".mesh", ".meshb"), medit.read),
    **dict.fromkeys((".vol", ".vol.gz"), netgen.read),
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read),
}
# The formats that hold only a surface. NumPy alone parses them, so they need no child process.
_SURFACE_READERS = {".stl": stl.read, ".ply": ply.read, ".obj": obj.read, ".off": off.read}
# The formats that hold geometry for gmsh to mesh. These functions start their own child process.
_MESHERS: dict[str, Callable[[Path, MeshOptions], RawMesh]] = {
    **dict.fromkeys((".geo", ".geo_unrolled"), geo_script.read),
    **dict.fromkeys(cad.SUFFIXES, lambda path, options: run_in_child(cad.read, path, options)),
}


def read_arrays(
    source: Any,
    *,
    size: float | None,
    order: int | None,
    unit: str | None,
    boundaries: Any,
    sizing: SizeBounds | None = None,
) -> MeshArrays:
    """Return the whole mesh of a file or a live gmsh model, in metres, on the calling rank.

    Args:
        source: A path, or `gmsh.model`.
        size: The largest cell size, for a script, a CAD file or a closed surface.
        order: The order of the geometry.
        unit: The file's unit of length, as a key of `units.METRES`. None leaves numbers unscaled.
        boundaries: The path of a second file with tagged facets, or None.
        sizing: Further bounds on the cell size, for the same.
    """
    if order is not None and order > MAX_ORDER:
        raise InputError(f"Geometry of order {order} is past the limit of {MAX_ORDER}.")
    is_path = isinstance(source, str | os.PathLike)
    if not is_path and not hasattr(source, "getPhysicalGroups"):
        raise InputError(f"A mesh comes from a path or from gmsh.model, not {source!r}.")
    suffix = _detect_format(Path(source)) if is_path else ""
    name = str(source) if is_path else "The gmsh model"
    memory = memory_budget.available_bytes(MPI.COMM_SELF)
    options = MeshOptions(size, order, unit, memory, memory_budget.MAX_INDEX, sizing)
    with name_in_errors(name):
        if suffix in _MESHERS:
            raw = _MESHERS[suffix](Path(source), options)
        else:
            raw = _read_mesh_file(Path(source), suffix) if is_path else read_live_model(source)
    # A live model gets a script's advice.
    _complete(raw, name, suffix if is_path else ".geo", unit, boundaries)
    with name_in_errors(name):
        if is_path and suffix not in _MESHERS and is_curved_surface(raw):
            mesh = _fill_surface(raw, options)
        elif size is not None and suffix not in _MESHERS:
            raise InputError(
                "size applies to a script or a CAD file, or to a closed surface; this mesh is "
                "already made."
            )
        else:
            mesh = convert(raw, order)
    name_in_messages(mesh.provenance)
    return mesh


def _fill_surface(raw: RawMesh, options: MeshOptions) -> MeshArrays:
    """Return a mesh of the inside of a closed surface."""
    # libigl is slow to import, and other meshes do not need it.
    from hdg_fenicsx.meshing.surfaces.fill import fill_inside
    from hdg_fenicsx.meshing.surfaces.read_surface import shape_of

    return run_in_child(fill_inside, shape_of(raw), options)


def holds_geometry(path: Path) -> bool:
    """Return whether a file is a gmsh script or a CAD model, rather than a mesh or a surface."""
    return _detect_format(path) in _MESHERS


def read_elements(path: Path, unit: str | None, boundaries: Any) -> RawMesh:
    """Return the elements of a file that holds a finished mesh or a surface, in metres."""
    suffix = _detect_format(path)
    with name_in_errors(str(path)):
        raw = _read_mesh_file(path, suffix)
    _complete(raw, str(path), suffix, unit, boundaries)
    return raw


def name_in_messages(provenance: Provenance) -> None:
    """Put the file's name before each of its notes and warnings."""
    for messages in (provenance.notes, provenance.warnings):
        messages[:] = [f"{provenance.name}: {message}" for message in messages]


def _complete(raw: RawMesh, name: str, suffix: str, unit: str | None, boundaries: Any) -> None:
    """Record where a mesh came from, add the facets of a second file, and convert it to metres."""
    raw.provenance.name, raw.provenance.suffix = name, suffix
    if boundaries is not None:
        if not isinstance(boundaries, str | os.PathLike):
            raise InputError(f"boundaries must be the path of a file, not {boundaries!r}.")
        if (suffix := _detect_format(Path(boundaries))) in _MESHERS:
            raise InputError(f"boundaries must be a mesh that is already made, not {boundaries}.")
        with name_in_errors(name):
            raw.check_nodes()
        with name_in_errors(str(boundaries)):
            facets = _read_mesh_file(Path(boundaries), suffix)
            if facets.dim == raw.dim < spanned_dimension(raw):
                raw.extend(facets)  # a surface's repeated facets count once, with all their groups
            else:
                attach_boundaries(raw, facets)
    raw.x *= units.METRES[unit or "m"]
    raw.provenance.lacks_unit = unit is None


def _detect_format(path: Path) -> str:
    """Return the suffix of a file's format. A gmsh mesh is known by its start, under any name."""
    if is_msh(read_bytes(path, "mesh file", limit=4096)):
        return ".msh"
    return ".vol.gz" if path.name.lower().endswith(".vol.gz") else path.suffix.lower()


def _read_mesh_file(path: Path, suffix: str) -> RawMesh:
    """Read a finished mesh or a surface, with the reader for this suffix."""
    if suffix in _SURFACE_READERS:
        return _SURFACE_READERS[suffix](path)
    if suffix not in _READERS:
        raise InputError(
            "This is not a gmsh mesh, and its suffix is not that of another format that can be "
            f"read: {', '.join([*_READERS, *_SURFACE_READERS, *_MESHERS])}."
        )
    return run_in_child(_READERS[suffix], path)


@contextmanager
def name_in_errors(name: str) -> Iterator[None]:
    """Put a file's name into errors raised within, and turn a ReaderError into an InputError."""
    try:
        with error_context(name):
            yield
    except ReaderError as error:
        cause = str(error).rstrip(".")
        raise InputError(f"{name} cannot be read: {cause}. Repair it or save it again.") from None
