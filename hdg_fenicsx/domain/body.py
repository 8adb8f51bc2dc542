"""Define `Body`: a shape whose surrounding fluid is meshed once the wavelength is known.

A body stands where a domain does, so that a problem can be stated on it. It has the dimension and
the names of the regions and boundaries that its meshes will have. But its own cells only fill its
bounding box, and nothing is solved on them. They give UFL data a mesh to be written on.
"""

import os
from itertools import permutations
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from hdg_fenicsx import checks
from hdg_fenicsx.domain.conformity import assume_conforming
from hdg_fenicsx.domain.distribute import create_mesh, distribute, report_reading
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry.coordinate_frame import Coordinates
from hdg_fenicsx.geometry.quadrature_points import format_point
from hdg_fenicsx.meshing import units
from hdg_fenicsx.meshing.bodies.fluid_mesh import FluidRequest, mesh_fluid
from hdg_fenicsx.meshing.bodies.read_shape import read_shape
from hdg_fenicsx.meshing.bodies.shape import FLUID_NAME, GROUND_NAME, OPEN_SPACE, Plane, Shape
from hdg_fenicsx.meshing.child_process import run_in_child
from hdg_fenicsx.meshing.mesh_arrays import Group, MeshArrays
from hdg_fenicsx.meshing.raw_mesh import SHAPE_BY_CORNERS
from hdg_fenicsx.meshing.raw_to_arrays import MAX_ORDER
from hdg_fenicsx.meshing.read_file import name_in_errors
from hdg_fenicsx.runtime.parallel import on_root

_MISSING_SOLID_HINT = " A solid has cells only if it has a medium, and so has any solid around it."
_MISSING_FACE_HINT = (
    " A face has no facets if it is behind the ground or the axis, or where no sound gets to."
)


class Body(Domain):
    """What `read_body` returns. Creating one is collective.

    Attributes:
        shape: The body's geometry. Only rank 0 has it.
        solids: The names and numbers of its solids, with their indices as members.
        num_solids: How many solids it has.
        usual_order: The order of its facets, unless the user or a fine accuracy asks for another.
        size: The cell size that the user has given, if any.
        order: The order of the geometry that the user has given, if any.
        ground: The plane at which the fluid ends, if any.
    """

    def __init__(
        self, comm: MPI.Comm, shape: Shape | None, size: float | None, order: int | None
    ) -> None:
        self.shape, self.size, self.order = shape, size, order
        self.ground: Plane | None = None
        self._last: tuple[FluidRequest, Domain, float] | None = None

        def from_root(name: str) -> Any:
            """Return an attribute of the shape on all ranks."""
            return comm.bcast(getattr(shape, name, None))

        self.solids: list[Group] = from_root("solids")
        self.num_solids: int = from_root("num_solids")
        self.usual_order: int = from_root("usual_order")
        super().__init__(create_mesh(comm, _box(shape.bounds) if shape else None))
        self.frame, self.provenance = from_root("frame"), from_root("provenance")
        none = np.zeros(0, int)
        self.regions.groups = [Group(None, FLUID_NAME, np.arange(self.num_cells))]
        self.regions.groups += [group._replace(members=none) for group in self.solids]
        self.boundaries.groups = [group._replace(members=none) for group in from_root("faces")]
        self.boundaries.groups.append(Group(None, OPEN_SPACE, none))
        assume_conforming(self)

    def stand_on(self, ground: Plane) -> None:
        """End the fluid at a plane."""
        self.ground = ground
        self.boundaries.groups.append(Group(None, GROUND_NAME, np.zeros(0, int)))

    def fluid_domain(self, request: FluidRequest) -> tuple[Domain, float]:
        """Return a mesh of the fluid, and the rms distance of its facets from the true shape.

        The last mesh is kept, for the next problem that needs the same. Collective.
        """
        self.update_geometry()
        if self.geometry_version:
            raise InputError("A body's nodes cannot be moved. Give its unit, or change its file.")
        if self._last is None or self._last[0] != request:
            self._last = None  # frees the memory
            deviation = [0.0]

            def mesh() -> MeshArrays:
                with name_in_errors(self.provenance.name):
                    arrays, deviation[0] = run_in_child(mesh_fluid, self.shape, request)
                return arrays

            domain = assume_conforming(distribute(self.comm, mesh))
            domain.equivalent_meshes = [self.mesh.ufl_domain()]
            domain.boundaries.hint, domain.regions.hint = _MISSING_FACE_HINT, _MISSING_SOLID_HINT
            self._last = request, domain, self.comm.bcast(deviation[0])
        return self._last[1:]


def read_body(
    path: str | os.PathLike[str],
    *,
    size: float | None = None,
    order: int | None = None,
    unit: str | None = None,
    boundaries: str | os.PathLike[str] | None = None,
    ground: tuple[Coordinates, float] | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Body:
    """Read the shape of a body, to be used as the domain of a problem in open space. Collective.

    The fluid around it and a perfectly matched layer are meshed when the problem is solved. Its
    faces are sound-hard unless they are given a condition. Sound enters a solid only if that is
    named in the problem's `density` or `refractive_index`.

    Args:
        path: A CAD file, a gmsh script, or a closed surface such as an STL file. It may hold
            several solids, or plane shapes for a problem in 2D.
        size: The size of the cells. By default it suits the wavelength and the degree.
        order: The polynomial order of the cells' geometry, from 1 to 3.
        unit: The file's unit of length, as in `read_mesh`.
        boundaries: A second file, with the tagged facets of the same mesh.
        ground: A plane at which the fluid ends, such as the ground or a baffle. It is given by a
            normal into the fluid and the plane's place along that, as in ((0, 0, 1), 0.0). Its
            boundary is called "ground".
        comm: The ranks that share the meshes.
    """
    size = None if size is None else checks.positive("The mesh size", size)
    unit = None if unit is None else units.symbol("unit", unit)
    if order is not None and checks.count("The order of the geometry", order) > MAX_ORDER:
        raise InputError(f"Geometry of order {order} is past the limit of {MAX_ORDER}.")
    for name, value in (("A body", path), ("boundaries", boundaries or "")):
        if not isinstance(value, str | os.PathLike):
            raise InputError(f"{name} must be the path of a file, not {value!r}.")
    shapes: list[Shape] = []  # which stays empty on all ranks but the first
    facets = None if boundaries is None else Path(boundaries)
    on_root(comm, lambda: shapes.append(read_shape(Path(path), unit, facets)))
    body = Body(comm, shapes[0] if shapes else None, size, order)
    report_reading(comm, body.provenance)
    if ground is not None:
        body.stand_on(_as_plane(ground, body))
    return body


def _as_plane(ground: Any, body: Body) -> Plane:
    """Return the user's ground as a plane, or raise `InputError` if it cannot be one."""
    if not isinstance(ground, tuple | list) or len(ground) != 2 or not np.ndim(ground[0]):
        raise InputError(
            "ground must be a normal into the fluid and the plane's place along it, as in "
            f"((0, 0, 1), 0.0), and not {ground!r}."
        )
    normal = np.array(checks.coordinates("The ground's normal", ground[0]))
    at = checks.between("The ground's place", ground[1], -np.inf, np.inf)
    if len(normal) == 3 and not normal[body.frame.dropped].any():
        normal = normal[list(body.frame.axes)]
    if len(normal) != body.dim or not normal.any():
        raise InputError(
            f"The ground's normal must be a direction along {' and '.join(body.frame.names)}, the "
            f"axes of the body, and not {format_point(normal)}."
        )
    if any(group.name == GROUND_NAME for group in body.boundaries):
        raise InputError(f"The body has a face called {GROUND_NAME!r}. Rename it to give a ground.")
    return Plane(tuple((normal / np.linalg.norm(normal)).tolist()), at)


def _box(bounds: np.ndarray) -> MeshArrays:
    """Return a box cut into simplices, each of which follows one path along its edges."""
    dim = bounds.shape[1]
    is_upper = np.arange(2**dim)[:, None] >> np.arange(dim) & 1
    cells = np.array([np.cumsum([0, *steps]) for steps in permutations(2 ** np.arange(dim))])
    return MeshArrays(SHAPE_BY_CORNERS[dim, dim + 1], 1, np.where(is_upper, *bounds[::-1]), cells)
