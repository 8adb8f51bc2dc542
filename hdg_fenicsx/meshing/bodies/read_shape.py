"""Read a body's shape with the reader that suits its file."""

from pathlib import Path

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.meshing.bodies.cad_shape import read_cad_shape
from hdg_fenicsx.meshing.bodies.shape import FLUID_NAME, Shape
from hdg_fenicsx.meshing.child_process import run_in_child
from hdg_fenicsx.meshing.read_file import holds_geometry, name_in_errors, name_in_messages
from hdg_fenicsx.meshing.surfaces import faceted_shape


def read_shape(path: Path, unit: str | None, boundaries: Path | None) -> Shape:
    """Return the checked shape in a file, in metres. The arguments are those of `read_body`."""
    if not holds_geometry(path):
        shape: Shape = faceted_shape.read_shape(path, unit, boundaries)
    elif boundaries is not None:
        raise InputError(f"boundaries goes with a mesh, but {path} holds geometry.")
    else:
        with name_in_errors(str(path)):
            shape = run_in_child(read_cad_shape, path.absolute(), unit)
        shape.provenance.name, shape.provenance.lacks_unit = str(path), unit is None
        name_in_messages(shape.provenance)
    if any(solid.name == FLUID_NAME for solid in shape.solids):
        raise InputError(
            f"{path} has a solid called {FLUID_NAME!r}, which is the name of the fluid around a "
            "body. Rename it, or if the file holds the fluid already, read it as a mesh."
        )
    return shape
