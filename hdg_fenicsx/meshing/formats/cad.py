"""Import STEP, IGES and BREP files with gmsh's OpenCASCADE kernel, and mesh them.

The shapes of the highest dimension are read, with their labels and the file's unit of length. Each
solid becomes a region and each face a boundary, under the number that gmsh gives it. Loose faces
are sewn to solids. A file that is cut short is refused, as are the compressed and binary forms of
IGES. Colours, layers and annotations are skipped.

OpenCASCADE converts a file from its declared unit to millimetres, and that is undone here. A
declared unit of millimetres is not trusted, because many programs, gmsh among them, write it
whatever is meant.
"""

import os
import re
import tempfile
from pathlib import Path
from typing import Any

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.meshing import units
from hdg_fenicsx.meshing.child_process import limits_for_parsing
from hdg_fenicsx.meshing.formats import gmsh_meshing
from hdg_fenicsx.meshing.formats.cad_sewing import sew_faces
from hdg_fenicsx.meshing.formats.cad_units import DeclaredUnits, iges_units, step_units
from hdg_fenicsx.meshing.formats.gmsh_failures import MeshingError, with_other_algorithm
from hdg_fenicsx.meshing.formats.gmsh_model import Entity, log_errors, start_gmsh
from hdg_fenicsx.meshing.mesh_arrays import Provenance
from hdg_fenicsx.meshing.raw_mesh import RawMesh, truncation_error
from hdg_fenicsx.text import decode

# gmsh's name for the format of each suffix.
SUFFIXES = {".step": "step", ".stp": "step", ".iges": "iges", ".igs": "iges", ".brep": "brep"}
_IGES_COLUMNS = 80


def read(path: Path, options: gmsh_meshing.MeshOptions) -> RawMesh:
    """Mesh a CAD file, and return the mesh in `options.unit`.

    If that is None, a file with a trusted unit comes back in metres, and any other unscaled.
    """
    gmsh = start_gmsh()
    provenance, unit = load(gmsh, path, options.unit)
    model_options = options._replace(unit=unit)
    raw = with_other_algorithm(lambda other: _mesh(gmsh, model_options._replace(algorithm=other)))
    raw.x *= units.METRES[unit or "m"] / units.METRES[options.unit or "m"]
    raw.provenance.notes += provenance.notes
    raw.provenance.warnings += provenance.warnings
    raw.provenance.cad_script = provenance.cad_script
    return raw


def load(gmsh: Any, path: Path, given_unit: str | None) -> tuple[Provenance, str | None]:
    """Load a CAD file as gmsh's model. Return what there is to say of it, and the model's unit."""
    kind, content = SUFFIXES[path.suffix.lower()], path.read_bytes()
    # Give OpenCASCADE a clean copy, in case an editor has changed the encoding or the line ends.
    lines = [line.rstrip() for line in re.split(r"\r\n|\r|\n", decode(content))]
    clean = b"".join(_encode(line, kind) + b"\n" for line in lines)
    copy = Path(tempfile.gettempdir()) / path.name
    if clean.split() != content.split() or kind != "step":  # STEP may refer to files beside it
        copy.write_bytes(clean)
        path = copy
    declared = _declared_units(kind, clean.decode("latin-1"))
    unit, is_converted = " and ".join(declared.names), declared.names not in ([], ["mm"])
    if is_converted and given_unit not in (None, *declared.names):
        raise InputError(
            f"The file says that its unit is {unit}, not {given_unit}. Leave unit out."
        )
    factor = declared.correction / declared.scale

    def import_shapes() -> None:
        gmsh.clear()
        gmsh.option.setNumber("Geometry.OCCScaling", factor)
        with limits_for_parsing(len(content)):
            gmsh.model.occ.importShapes(os.fspath(path), highestDimOnly=True, format=kind)
        gmsh.option.setNumber("Geometry.OCCScaling", 1)  # or sewing would scale them again
        gmsh.model.occ.synchronize()

    import_shapes()
    provenance = Provenance(warnings=sew_faces(gmsh.model, import_shapes, factor))
    settings = 'Geometry.OCCTargetUnit = "M"; ' if is_converted else ""
    settings += f"Geometry.OCCScaling = {factor!r}; " if factor != 1 else ""
    provenance.cad_script = f'SetFactory("OpenCASCADE"); {settings}Merge "FILE";'
    if is_converted:
        provenance.notes.append(f'Its unit is "{unit}", which is converted to metres.')
    elif unit and given_unit is None:
        provenance.notes.append(
            "It says that its unit is mm, as many files do whatever is meant, and its numbers are "
            'taken as they stand. If it is in millimetres, give unit = "mm".'
        )
    if declared.scale != 1:
        provenance.warnings.append(
            f"It says that it is drawn at a scale of {declared.scale:g}, so its lengths are "
            "divided by that. Some programs ignore the scale, and so does a .geo script that "
            "merges the file. Check the size of the mesh."
        )
    return provenance, "mm" if is_converted else given_unit


def _encode(line: str, kind: str) -> bytes:
    """Return a line as UTF-8, or with a byte for each character if IGES's columns need that."""
    if kind == "iges" and len(line) == _IGES_COLUMNS:
        return line.encode("cp1252", "replace")
    return line.encode()


def _declared_units(kind: str, text: str) -> DeclaredUnits:
    """Return the units that a file declares, or raise an InputError if it is not complete."""
    if kind == "step" and "ISO-10303-21" in text:
        if "END-ISO-10303-21" not in text:
            raise truncation_error("END-ISO-10303-21")
        return step_units(text)
    if kind == "iges" and re.match(r".{72}[BC][ \d]{7}", text):
        raise InputError("It is compressed or binary IGES. Export it as plain IGES, or as STEP.")
    if kind == "iges" and re.search(r"G[ 0]*1$", text, re.MULTILINE):
        if not re.search(r"T[ 0]*1\b", text):
            raise truncation_error("its Terminate section")
        return iges_units(text)
    return DeclaredUnits([])  # BREP has none, and OpenCASCADE will refuse any other file


def _mesh(gmsh: Any, options: gmsh_meshing.MeshOptions) -> RawMesh:
    """Mesh the model afresh, and with sizes from its curvature if that fails."""

    def attempt(cells_per_turn: int) -> RawMesh:
        gmsh.model.mesh.clear()
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", cells_per_turn)
        log_errors(gmsh)
        return gmsh_meshing.generate(gmsh, options, group_by_entity)

    try:
        return attempt(0)
    except MeshingError:  # large facets may cut right across a narrow pipe
        return attempt(gmsh_meshing.CELLS_PER_TURN[0])


def group_by_entity(model: Any, entity: Entity) -> list[tuple[int | None, str]]:
    """Return one group for a solid or face: its tag, and its label unless that is a default."""
    try:
        path = model.getEntityName(*entity)
    except UnicodeDecodeError as error:
        path = decode(error.object)
    label = path.rpartition("/")[2].strip()
    return [(entity[1], "" if label.startswith("Open CASCADE") else label)]
