"""Read the mesh and the physical groups out of gmsh's current model."""

import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import basix
import dolfinx
import numpy as np

from hdg_fenicsx.errors import InputError, InstallationError
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.meshing.arrays import Group, MeshArrays

_MAX_GEOMETRY_DEGREE = 3  # the highest for which DOLFINx knows gmsh's node order
_SHAPES = {
    "Line": basix.CellType.interval,
    "Triangle": basix.CellType.triangle,
    "Quadrilateral": basix.CellType.quadrilateral,
    "Tetrahedron": basix.CellType.tetrahedron,
    "Hexahedron": basix.CellType.hexahedron,
}


@contextmanager
def scratch_model(options: dict[str, float] | None = None) -> Iterator[Any]:
    """Yield the gmsh module with an empty model, and restore a user's model and these options."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InstallationError(
            f"gmsh cannot be loaded: {error}. On Debian or Ubuntu its libraries come with: apt-get "
            "install libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1"
        ) from error

    with ExitStack() as undo:
        if gmsh.isInitialized():
            undo.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        else:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            undo.callback(gmsh.finalize)
        for name, value in ({"General.Terminal": 0} | (options or {})).items():
            undo.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            gmsh.option.setNumber(name, value)
        gmsh.model.add(uuid.uuid4().hex)
        undo.callback(gmsh.model.remove)
        yield gmsh


def model_arrays(model: Any, *, entities_are_groups: bool = False) -> MeshArrays:
    """All cells of the model's highest dimension, whether or not they are in a group."""
    dim = max((d for d in (1, 2, 3) if len(model.mesh.getElementTypes(d))), default=0)
    if dim == 0:
        raise InputError("There are no cells in the mesh. Generate the mesh before saving it.")
    gmsh_type, cell_type, degree, num_nodes = _cell_kind(model, dim)
    cell_tags, cells = model.mesh.getElementsByType(gmsh_type)
    node_tags, x, _ = model.mesh.getNodes(returnParametricCoord=False)
    node_row = _Rows(node_tags)
    order = dolfinx.io.gmsh.cell_perm_array(dolfinx.mesh.to_type(cell_type.name), num_nodes)
    cells = node_row(cells).reshape(-1, num_nodes)[:, order]
    mesh = MeshArrays(cell_type, degree, x.reshape(-1, 3), cells)

    cell_row = _Rows(cell_tags)
    for number, blocks in _groups(model, dim, entities_are_groups):
        if tags := [tags for _, tags, _ in blocks]:
            rows = cell_row(np.concatenate(tags))
            mesh.regions.append(Group(number, _group_name(model, dim, number), rows))

    corners = reference.facet_vertices(cell_type).shape[1]
    for number, blocks in _groups(model, dim - 1, entities_are_groups):
        facets = [
            node_row(nodes).reshape(len(tags), -1)[:, :corners]
            for kind, tags, nodes in blocks
            if model.mesh.getElementProperties(kind)[5] == corners
        ]
        if facets:
            name = _group_name(model, dim - 1, number)
            mesh.boundaries.append(Group(number, name, np.concatenate(facets)))
    return mesh


def flatten(mesh: MeshArrays) -> MeshArrays:
    """Drop the axes along which the cells have no extent, and refuse cells that use them."""
    dim = basix.geometry(mesh.cell_type).shape[1]
    used = mesh.x[np.bincount(mesh.cells.ravel(), minlength=len(mesh.x)) > 0]
    if not np.isfinite(used).all():
        raise InputError("The mesh has a node that is not finite. Mesh it again.")
    extent = np.ptp(used, axis=0)
    if (extent[dim:] > 1e-9 * extent.max()).any():
        raise surface_in_space(dim)
    mesh.origin[dim : used.shape[1]] = used[0, dim:]
    mesh.x = mesh.x[:, :dim]
    return mesh


class _Rows:
    """Maps gmsh's tags, which may have gaps and any order, to their positions."""

    def __init__(self, tags: np.ndarray) -> None:
        self._order = np.argsort(tags, kind="stable")
        self._sorted = tags[self._order]

    def __call__(self, tags: np.ndarray) -> np.ndarray:
        return self._order[np.searchsorted(self._sorted, tags)]


def _cell_kind(model: Any, dim: int) -> tuple[int, basix.CellType, int, int]:
    types = model.mesh.getElementTypes(dim)
    properties = [model.mesh.getElementProperties(kind) for kind in types]
    if len(types) > 1:
        raise InputError(
            f"The mesh has mixed cell types: {', '.join(p[0] for p in properties)}. Mesh it with "
            "one type: in gmsh, drop Recombine for simplices, or set Mesh.SubdivisionAlgorithm "
            "to 1 for all quadrilaterals or 2 for all hexahedra."
        )
    name, _, degree, num_nodes, *_ = properties[0]
    if (cell_type := _SHAPES.get(name.split()[0])) is None:
        raise InputError(f"{name} cells are not supported. Mesh with tetrahedra or hexahedra.")
    if degree > _MAX_GEOMETRY_DEGREE:
        raise InputError(
            f"The cells have geometry of order {degree}, but DOLFINx reads only up to order "
            f"{_MAX_GEOMETRY_DEGREE}. Mesh again with gmsh -order {_MAX_GEOMETRY_DEGREE}."
        )
    if num_nodes != reference.lagrange(cell_type, degree).dim:
        raise InputError(
            f"{name} cells are incomplete: they lack interior nodes. Mesh again with "
            "Mesh.SecondOrderIncomplete = 0."
        )
    return types[0], cell_type, degree, num_nodes


def _groups(model: Any, dim: int, by_entity: bool) -> Iterator[tuple[int, list[Any]]]:
    """Each group's number, and its blocks of (element type, element tags, node tags)."""
    for _, number in model.getEntities(dim) if by_entity else model.getPhysicalGroups(dim):
        entities = [number] if by_entity else model.getEntitiesForPhysicalGroup(dim, number)
        parts = (zip(*model.mesh.getElements(dim, entity), strict=True) for entity in entities)
        yield number, [block for part in parts for block in part]


def _group_name(model: Any, dim: int, number: int) -> str:
    try:
        return model.getPhysicalName(dim, number).strip()
    except UnicodeDecodeError as error:  # saved by an editor in a Windows code page
        return error.object.decode("cp1252", "replace").strip()


def surface_in_space(dim: int) -> InputError:
    """The error for cells of dimension `dim` in a space of more dimensions."""
    flat, solid = ("the x axis", "surface") if dim == 1 else ("a plane z = constant", "volume")
    return InputError(
        f"The mesh has {dim}D cells that do not lie in {flat}, and waves on curves or curved "
        f"surfaces are not supported. If it bounds a {solid}, mesh that too and give it a physical "
        f"group; if it is flat, rotate it into {flat}."
    )
