"""Start gmsh, load files into it, and extract the mesh and the groups from its current model.

Throughout, `gmsh` is the gmsh module and `model` is `gmsh.model`. An entity is a point, curve,
surface or volume of the model, given as (dimension, tag). Every element belongs to one entity, and
a physical group is a set of entities.
"""

import re
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from basix import CellType

from hdg_fenicsx.errors import InputError, InstallationError
from hdg_fenicsx.meshing.child_process import ReaderError, limits_for_parsing
from hdg_fenicsx.meshing.formats.faceting_error import Entity, faceted_surfaces
from hdg_fenicsx.meshing.raw_mesh import SHAPE_BY_CORNERS, Block, IdLookup, RawMesh

# A function of a model and an entity, which returns (number, name) for each group of the entity.
type Grouping = Callable[[Any, Entity], Iterable[tuple[int | None, str]]]

# A shape is flat along an axis if its bounding box is thinner than this, in model units. It is not
# zero, because gmsh pads the boxes of CAD shapes.
FLAT_EXTENT = 1e-6
# gmsh logs these as errors, but they are harmless: a missing table for cubic prisms, which is not
# used here, and the lines of its summary after meshing.
_HARMLESS_ERRORS = r"FaceClosureFull|-----|error summary|^Error: +\d+ (warning|error)|the full log"


def start_gmsh(options: dict[str, float] | None = None) -> Any:
    """Initialise gmsh with these options and none of the user's settings, and return the module.

    Call this only in a child process, since gmsh's state is global.
    """
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InstallationError(
            f"gmsh cannot be loaded: {error}. On Debian or Ubuntu its libraries come with: apt-get "
            "install libglu1-mesa libgl1 libxrender1 libxcursor1 libxft2 libxinerama1 libgomp1"
        ) from None

    if gmsh.isInitialized():  # a script may have changed any option, so start afresh
        gmsh.logger.stop()
        gmsh.finalize()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    for name, value in ({"General.Verbosity": 2, "General.NoPopup": 1} | (options or {})).items():
        gmsh.option.setNumber(name, value)
    gmsh.logger.start()
    return gmsh


def merge(gmsh: Any, content: bytes, suffix: str) -> None:
    """Load a file's content into the current model, in the format that `suffix` stands for.

    gmsh reads a temporary copy, so it cannot run an options script that lies beside the original.
    """
    with tempfile.NamedTemporaryFile(suffix=suffix) as copy:
        copy.write(content)
        copy.flush()
        gmsh.option.setNumber("General.AbortOnError", 2)  # errors raise exceptions
        with limits_for_parsing(len(content)):
            gmsh.merge(copy.name)
    gmsh.option.setNumber("General.AbortOnError", 0)  # or gmsh refuses to describe a cubic prism


def log_errors(gmsh: Any) -> None:
    """Clear gmsh's log, and have gmsh log errors from now on instead of raising them.

    An exception in one of its meshing threads would abort the process.
    """
    gmsh.option.setNumber("General.AbortOnError", 0)
    gmsh.logger.stop()
    gmsh.logger.start()


def raise_logged_error(gmsh: Any) -> None:
    """Raise the first real error in gmsh's log as a ReaderError, if there is one."""
    for line in gmsh.logger.get():
        if line.startswith("Error: ") and not re.search(_HARMLESS_ERRORS, line):
            raise ReaderError(line.removeprefix("Error: "))


def _group_name(model: Any, dim: int, number: int) -> str:
    """Return the name of a physical group, or "" if it has none."""
    try:
        return model.getPhysicalName(dim, number).strip()
    except UnicodeDecodeError as error:  # saved by an editor in a Windows code page
        return error.object.decode("cp1252", "replace").strip()


def physical_groups(model: Any, entity: Entity) -> list[tuple[int | None, str]]:
    """Return (number, name) for each physical group that an entity is in."""
    # A negative number only means that the entity is in the group with its orientation reversed.
    numbers = {abs(int(number)) for number in model.getPhysicalGroupsForEntity(*entity)}
    return [(number, _group_name(model, entity[0], number)) for number in numbers]


def entity_as_group(model: Any, entity: Entity) -> list[tuple[int | None, str]]:
    """Return (number, name) of a single group, whose number is the entity's tag.

    This is the grouping for formats with one tag on each element, which gmsh reads as the tag of an
    entity. In a partitioned mesh, it is the tag of the parent entity that was partitioned.
    """
    dim, number = model.getParent(*entity) if model.getParent(*entity)[0] >= 0 else entity
    return [(number, _group_name(model, dim, number))]


def mesh_dimension(model: Any) -> int:
    """Return the highest dimension of the model's elements, or 0 if it is not meshed."""
    return max((d for d in (1, 2, 3) if len(model.mesh.getElementTypes(d))), default=0)


def model_extent(model: Any) -> np.ndarray:
    """Return the three side lengths of the model's bounding box."""
    return np.ptp(np.reshape(model.getBoundingBox(-1, -1), (2, 3)), axis=0)


def count_elements(model: Any, entities: Iterable[Entity]) -> int:
    """Return the number of elements in these entities. The tag -1 means all of a dimension."""
    return sum(len(tags) for entity in entities for tags in model.mesh.getElements(*entity)[1])


def ungrouped_entities(model: Any) -> list[Entity]:
    """Return the entities of the mesh's dimension that are in no group, provided that some are.

    gmsh would not save their cells, unless Mesh.SaveAll is set.
    """
    entities = _real_entities(model, mesh_dimension(model))
    ungrouped = [entity for entity in entities if not physical_groups(model, entity)]
    return ungrouped if len(ungrouped) < len(entities) else []


def read_live_model(model: Any) -> RawMesh:
    """Return all cells of a model in the user's own gmsh session, without changing the model."""
    try:
        raw, count = extract_mesh(model), count_elements(model, ungrouped_entities(model))
        import gmsh

        if count and not gmsh.option.getNumber("Mesh.SaveAll"):
            raw.provenance.warnings.append(
                f"{count:,} cells are in no physical group. gmsh would not save them, but here "
                "they are part of the domain. If that is meant, put them in a group or set "
                "Mesh.SaveAll; if not, remove them from the model."
            )
    except InputError:
        raise
    except Exception as error:  # gmsh has no exception class of its own
        raise InputError(f"It cannot be read: {error}.") from error
    return raw


def extract_mesh(
    model: Any, grouping: Grouping = physical_groups, excluded: Iterable[Entity] = ()
) -> RawMesh:
    """Return the cells and facets of a meshed model, with their groups.

    Args:
        model: The gmsh model.
        grouping: The function that gives the groups of each entity.
        excluded: Entities whose elements are to be left out.
    """
    dim, excluded = mesh_dimension(model), set(excluded)
    node_tags, x, _ = model.mesh.getNodes(returnParametricCoord=False)
    raw, node_index = RawMesh(x.reshape(-1, 3).copy()), IdLookup(node_tags, "nodes")
    by_type = defaultdict(list)
    for entity in _real_entities(model, dim) + _real_entities(model, dim - 1) if dim else ():
        if entity not in excluded:
            for kind, tags, nodes in zip(*model.mesh.getElements(*entity), strict=True):
                by_type[kind].append((entity, nodes.reshape(len(tags), -1)))

    # Make one block for each element type, and note which of its elements each entity has.
    elements = defaultdict(list)
    for kind, parts in by_type.items():
        entities, nodes = zip(*parts, strict=True)
        added = raw.add(make_block(model, kind, node_index(np.concatenate(nodes))))
        ends = np.cumsum(list(map(len, nodes)))
        for entity, indices in zip(entities, np.split(added, ends[:-1]), strict=True):
            elements[entity].append(indices)

    groups: dict[tuple[int | None, str], list[np.ndarray]] = defaultdict(list)
    for entity, members in elements.items():
        for number, name in grouping(model, entity):
            groups[number, name] += members
    for number, name in sorted(groups, key=lambda key: key[0] or 0):
        raw.add_group(number, name, groups[number, name])
    raw.groups += faceted_surfaces(model, {e: elements[e] for e in elements if e[0] == dim - 1})
    return raw


def _real_entities(model: Any, dim: int) -> list[Entity]:
    """Return the entities of a dimension, without the ghosts and interfaces of a partitioning."""
    # The parent of an interface between partitions has a higher dimension than the interface.
    entities = [entity for entity in model.getEntities(dim) if model.getParent(*entity)[0] <= dim]
    return [entity for entity in entities if not model.getType(*entity).startswith("Ghost")]


def make_block(model: Any, kind: int, nodes: np.ndarray) -> Block:
    """Return a block of gmsh's element type `kind`, with its nodes in Basix's reference cell."""
    name, dim, _, num_nodes, points, num_vertices = model.mesh.getElementProperties(kind)
    if (cell := SHAPE_BY_CORNERS.get((dim, num_vertices))) is None or name.startswith("Trihedron"):
        raise InputError(f"{name} cells are not supported. Mesh with tetrahedra or hexahedra.")
    if cell == CellType.point:
        return Block(cell, nodes)
    # gmsh's reference coordinates run from -1 to 1 where Basix's run from 0 to 1, except on
    # triangles and tetrahedra. Its pyramid has the apex over the centre, and Basix's over a corner.
    points = np.array(points).reshape(num_nodes, dim)
    if cell == CellType.pyramid:
        points[:, :2] = (points[:, :2] + 1 - points[:, 2:]) / 2
    elif cell == CellType.prism:
        points[:, 2] = (points[:, 2] + 1) / 2
    elif cell not in (CellType.triangle, CellType.tetrahedron):
        points = (points + 1) / 2
    return Block(cell, nodes, points)
