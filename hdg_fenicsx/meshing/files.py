"""Read meshes as people save them."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from hdg_fenicsx.errors import InputError, InstallationError
from hdg_fenicsx.geometry.points import format_point
from hdg_fenicsx.meshing.arrays import MeshArrays
from hdg_fenicsx.meshing.gmsh_model import flatten, model_arrays, scratch_model
from hdg_fenicsx.meshing.xdmf import read_xdmf
from hdg_fenicsx.runtime import capacity
from hdg_fenicsx.text import decode, read_bytes

_GEO_DEFAULTS = {"Mesh.MeshSizeMax": 1e22, "Mesh.ElementOrder": 1, "Mesh.ScalingFactor": 1}


def read_arrays(source: Any, options: dict[str, float]) -> MeshArrays:
    """The mesh of a file or a live gmsh model, with these gmsh options for a script."""
    return _tidy(flatten(_read(source, options)))


def _read(source: Any, options: dict[str, float]) -> MeshArrays:
    is_path = isinstance(source, str | os.PathLike)
    suffix = Path(source).suffix.lower() if is_path else None
    if options and suffix != ".geo":
        raise InputError("size and order apply to a .geo file; this mesh is already made.")
    if not is_path:
        if not hasattr(source, "getPhysicalGroups"):
            raise InputError(f"A mesh comes from a path or from gmsh.model, not {source!r}.")
        with _blamed_on("The gmsh model"):
            return model_arrays(source)

    path = Path(source)
    content = read_bytes(path, "mesh file")
    with _blamed_on(str(path)):
        if suffix == ".geo":
            return _mesh_geo(path, content, options)
        if suffix == ".xdmf":
            return read_xdmf(path, content)
        return _read_msh(content)


@contextmanager
def _blamed_on(what: str) -> Iterator[None]:
    try:
        yield
    except InstallationError:
        raise
    except InputError as error:
        raise InputError(f"{what}: {error}") from None
    except Exception as error:  # gmsh raises plain Exceptions, and may quote half a character
        cause = (
            error.object.decode(errors="replace")
            if isinstance(error, UnicodeDecodeError)
            else error
        )
        raise InputError(f"{what} cannot be read: {cause}. Repair it or save it again.") from error


def _read_msh(content: bytes) -> MeshArrays:
    is_binary = re.match(rb"\s*\$MeshFormat\s+\S+\s+1\s", content)
    if not is_binary:
        content = _clean_text(content)
    # gmsh would run any other file as a script, and may crash on a truncated one.
    if not re.match(rb"\s*(\$Comments.*?\$EndComments\s*)?\$MeshFormat", content, re.DOTALL):
        raise InputError(
            "This is not a gmsh mesh, which begins with $MeshFormat. The formats that can be read "
            "are .msh 2.2, 4.0 and 4.1, .geo and .xdmf."
        )
    for section in (b"Nodes", b"Elements"):
        if not re.search(rb"\$End(Parametric)?" + section, content):
            raise InputError(
                f"The file ends before $End{section.decode()}: it is truncated, or was saved "
                "before meshing. Save the mesh again."
            )
    # A copy, also so that gmsh does not run an options script that lies beside the file.
    # MSH 2 tags each element, but gmsh would spread a tag over the element's whole entity, and
    # drop the tag 0. Swapping the two kinds of tag makes each group an entity of its own.
    is_msh2 = bool(re.search(rb"\$MeshFormat\s+2", content[:10_000]))
    options = {"Mesh.SwitchElementTags": float(is_msh2)}
    with tempfile.TemporaryDirectory() as folder, scratch_model(options) as gmsh:
        copy = Path(folder) / "mesh.msh"
        copy.write_bytes(content)
        gmsh.merge(str(copy))
        return model_arrays(gmsh.model, entities_are_groups=is_msh2)


def _clean_text(content: bytes) -> bytes:
    text = decode(content, fallback="cp1252")
    return "\n".join(filter(None, map(str.strip, re.split("[\r\n]", text)))).encode() + b"\n"


@contextmanager
def _parsable(path: Path, content: bytes) -> Iterator[str]:
    """gmsh rejects a byte-order mark, and silently drops a last line that has no line end."""
    clean = "\n".join(decode(content, fallback="cp1252").splitlines()).encode() + b"\n"
    if clean == content:
        yield str(path)
        return
    folder = path.parent if os.access(path.parent, os.W_OK) else None  # where its includes are
    with tempfile.NamedTemporaryFile(prefix=f".{path.stem}-", suffix=".geo", dir=folder) as copy:
        copy.write(clean)
        copy.flush()
        yield copy.name


def _mesh_geo(path: Path, content: bytes, options: dict[str, float]) -> MeshArrays:
    with scratch_model(_GEO_DEFAULTS) as gmsh, _parsable(path, content) as script:
        gmsh.parser.clear()
        gmsh.merge(script)
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        if (dim := gmsh.model.getDimension()) < 1:
            raise InputError("The script defines no curves, surfaces or volumes.")
        if options or not len(gmsh.model.mesh.getElementTypes(dim)):
            capacity.require_mesh(MPI.COMM_SELF, _fewest_cells(gmsh, dim))
            gmsh.model.mesh.clear()
            gmsh.model.mesh.generate(dim)
        mesh = model_arrays(gmsh.model)
        mesh.x *= gmsh.option.getNumber("Mesh.ScalingFactor")  # gmsh applies it only on saving
        return mesh


def _fewest_cells(gmsh: Any, dim: int) -> float:
    """About how many cells the largest allowed size calls for."""
    try:
        volume = sum(gmsh.model.occ.getMass(*entity) for entity in gmsh.model.getEntities(dim))
    except Exception:  # the built-in kernel knows no volumes; take a tenth of the box
        lower, upper = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
        volume = np.sort(upper - lower)[-dim:].prod() / 10
    size = gmsh.option.getNumber("Mesh.MeshSizeMax") * gmsh.option.getNumber("Mesh.MeshSizeFactor")
    return {1: 1, 2: 2.3, 3: 4.5}[dim] * volume / max(size, 1e-50) ** dim


def _tidy(mesh: MeshArrays) -> MeshArrays:
    """Merge the copies that MSH 2.2 makes of a cell in several groups, and look for seams."""
    _, first, row = np.unique(_row_keys(np.sort(mesh.cells)), True, True)
    mesh.cells = mesh.cells[first]
    mesh.regions = [group._replace(members=row[group.members]) for group in mesh.regions]

    x = mesh.x[np.unique(mesh.cells)]
    grid = np.rint((x - x.min(0)) / (np.ptp(x, axis=0).max() or 1.0) * 1e10).astype(np.int64)
    _, first, copies = np.unique(_row_keys(grid), return_index=True, return_counts=True)
    if (copies > 1).any():
        at = format_point(x[first[copies.argmax()]])
        mesh.warnings.append(
            f"The mesh has separate nodes in the same place, at {at} "
            f"and {(copies > 1).sum() - 1} more. Cells are not joined there, so the seam acts as a "
            "boundary. If that is not meant, use Coherence or BooleanFragments in gmsh."
        )
    return mesh


def _row_keys(rows: np.ndarray) -> np.ndarray:
    """One sortable item for each row, which is much faster than np.unique along an axis."""
    return np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel()
