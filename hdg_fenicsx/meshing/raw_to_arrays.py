"""Convert the elements of a file (`RawMesh`) into cells of one type and order (`MeshArrays`).

An element is whatever the file lists, of any shape, order and dimension. Those of the highest
dimension become the cells, and those one dimension lower become the facets of boundaries:

1. If the elements are curved, join the nodes that neighbours have on a common edge or face.
2. If the shapes are mixed, or are ones that the solver does not support, split all into simplices.
3. If the elements were split, or are not all complete and of the wanted order, make new nodes.
4. Remove cells that are listed twice.
5. Pass each group on from the elements to the cells and facets that were made from them.
6. Drop the coordinate axes that the mesh does not use.
"""

from collections.abc import Iterator

import numpy as np
from basix import CellType

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.coordinate_frame import Frame
from hdg_fenicsx.indexing import as_mask, concatenated_ranges
from hdg_fenicsx.meshing import split_cells
from hdg_fenicsx.meshing.attach_facets import merge_coincident_nodes
from hdg_fenicsx.meshing.curved_cells import NewCells, check_faces, join_nodes, make_nodes
from hdg_fenicsx.meshing.element_geometry import BlockGeometry, block_vertices
from hdg_fenicsx.meshing.mesh_arrays import Group, MeshArrays, fingerprints
from hdg_fenicsx.meshing.raw_mesh import (
    CORNERS,
    MAX_COORDINATE,
    SHAPE_BY_CORNERS,
    RawMesh,
    format_position,
)
from hdg_fenicsx.meshing.split_cells import Subcells

# The highest order of geometry. A higher one would need more quadrature points, and gain nothing
# at the degrees that the solver uses.
MAX_ORDER = 3
# A mesh is flat along an axis if its extent there is below this fraction of its largest extent.
# It is a rule of thumb, which passes rounding errors but not a real tilt.
_FLATNESS_TOLERANCE = 1e-7
_TILTED_TOLERANCE = 1e-5  # the same across a tilted plane, where every coordinate is rounded


def convert(raw: RawMesh, order: int | None = None) -> MeshArrays:
    """Return the cells and groups of a raw mesh, whose facets and notes may change on the way.

    Args:
        raw: The mesh as a reader returned it.
        order: The order to lower the geometry to. None keeps the highest order in the file.
    """
    return drop_unused_axes(make_cells(raw, order), raw.dim)


def make_cells(raw: RawMesh, order: int | None = None) -> MeshArrays:
    """Return what `convert` does, but with all three axes. The cells may form a curved surface."""
    if raw.dim == 0:
        raise InputError("There are no cells in the mesh. Generate the mesh before saving it.")
    raw.check_nodes()
    merge_coincident_nodes(raw)
    offsets, raw_blocks = zip(*raw.blocks_of(raw.dim), strict=True)
    blocks = [BlockGeometry(block) for block in raw_blocks]
    degree = _choose_degree(blocks, order)
    if degree > 1:
        join_nodes(raw.x, blocks)
    cell_type, ranks = _choose_shape(raw, blocks)

    parts, parents = [], []  # a cell's parent is the element that it is made from
    for offset, block in zip(offsets, blocks, strict=True):
        for rows, corners in _subcells(block.cell_type, block.vertices, ranks):
            parts.append(NewCells(block, rows, corners))
            parents.append(offset + rows)
    if not parts:
        raise _degenerate_error(raw.x[blocks[0].vertices[0]])
    if all((b.cell_type, b.degree, b.is_complete) == (cell_type, degree, True) for b in blocks):
        x, cells = raw.x, np.concatenate([p.block.nodes_in_basix_order()[p.rows] for p in parts])
    else:
        x, cells = make_nodes(raw.x, parts, cell_type, degree)

    # MSH 2 repeats a cell for each of its groups, and XDMF for each set of tags. Copies have the
    # same set of vertices, and so the same key.
    keys = fingerprints(cells[:, : len(CORNERS[cell_type])]).sum(1)
    _, distinct, cell_indices = np.unique(keys, return_index=True, return_inverse=True)
    mesh = MeshArrays(cell_type, degree, x, cells[distinct], provenance=raw.provenance)
    if cell_type == CellType.hexahedron and degree > 2:
        check_faces(x, mesh.vertices)
    mesh.regions = _inherit_groups(raw, np.concatenate(parents), cell_indices)
    mesh.boundaries = _inherit_groups(raw, *_facets(raw, reference.facet_type(cell_type), ranks))
    return mesh


def spanned_dimension(raw: RawMesh) -> int:
    """Return the number of axes along which the cells extend, or their dimension if that is more.

    The nodes must have been checked.
    """
    if raw.dim in (0, 3):
        return raw.dim
    nodes = np.concatenate([block.nodes.ravel() for _, block in raw.blocks_of(raw.dim)])
    extent = np.ptp(raw.x[as_mask(nodes, len(raw.x))], axis=0)
    return max(raw.dim, int((extent > _FLATNESS_TOLERANCE * extent.max()).sum()))


def is_curved_surface(raw: RawMesh) -> bool:
    """Return whether the cells form a surface that lies in no plane, not even a tilted one."""
    if raw.dim != 2:
        return False
    raw.check_nodes()
    if spanned_dimension(raw) == 2:
        return False
    x = np.concatenate([raw.x[block.nodes[:, :3].ravel()] for _, block in raw.blocks_of(2)])
    variances = np.linalg.eigvalsh(np.cov(x.T))
    return bool(variances[0] > _TILTED_TOLERANCE**2 * variances[2])


def _choose_degree(blocks: list[BlockGeometry], order: int | None) -> int:
    """Return the degree of the cells' geometry: `order` if given, or the highest in the file."""
    highest = max(block.degree for block in blocks)
    if order is not None and order > highest:
        raise InputError(
            f"order can lower the order of a mesh that is already made, but not raise it from "
            f"{highest} to {order}: the true shape is not in the file. Read the script or the CAD "
            "file that it was made from."
        )
    if (degree := order or highest) > MAX_ORDER:
        raise InputError(
            f"The cells have geometry of order {degree}, past the limit of {MAX_ORDER}. "
            f"Read them with order = {MAX_ORDER}."
        )
    return degree


def _choose_shape(raw: RawMesh, blocks: list[BlockGeometry]) -> tuple[CellType, np.ndarray | None]:
    """Return the type of all cells, and the vertex ranks for splitting, or None if none is needed.

    Elements are split into simplices if their shapes are mixed, if they are prisms or pyramids,
    or if any quadrilateral or hexahedron is collapsed, which means that it repeats a vertex.
    """
    simplex = SHAPE_BY_CORNERS[raw.dim, raw.dim + 1]
    shape, *others = shapes = {block.cell_type for block in blocks}
    if not others and shape not in (CellType.prism, CellType.pyramid):
        collapsed = np.concatenate(
            [b.vertices[split_cells.has_repeats(b.vertices)] for b in blocks]
        )
        if not len(collapsed):
            return shape, None
        if shape == simplex:  # on which DOLFINx would crash
            raise _degenerate_error(raw.x[collapsed[0]])
    names = " and ".join(sorted(cell_type.name for cell_type in shapes))
    raw.provenance.notes.append(f"Its {names} cells are split into {simplex.name} cells.")
    return simplex, split_cells.rank_vertices(raw.x, blocks)


def _degenerate_error(vertex_x: np.ndarray) -> InputError:
    """Return the error for a cell with these vertices, whose repeats leave it no volume."""
    return InputError(
        f"The cell at {format_position(vertex_x.mean(0))} is degenerate: it lists a node more than "
        "once, and has no volume. Delete it, or mesh again."
    )


def _subcells(
    shape: CellType, vertices: np.ndarray, ranks: np.ndarray | None
) -> Iterator[Subcells]:
    """Yield the simplices that elements split into, or the whole elements if `ranks` is None."""
    if ranks is None:
        yield np.arange(len(vertices)), list(range(vertices.shape[1]))
    else:
        yield from split_cells.into_simplices(shape, ranks[vertices])


def _facets(
    raw: RawMesh, facet_type: CellType, ranks: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the parent element and the vertices of each facet, split to match the cells."""
    num_vertices = len(CORNERS[facet_type])
    parents, facets = [np.zeros(0, int)], [np.zeros((0, num_vertices), int)]
    for offset, block in raw.blocks_of(raw.dim - 1):
        vertices = block_vertices(block)
        for rows, corners in _subcells(block.cell_type, vertices, ranks):
            parents.append(offset + rows)
            # A facet of the wrong shape, such as a triangle beside hexahedra, is padded or cut to
            # fit the array. It is kept so that its group can later be marked as detached.
            facets.append(vertices[np.ix_(rows, np.resize(corners, num_vertices))])
    return np.concatenate(parents), np.concatenate(facets)


def _inherit_groups(raw: RawMesh, parents: np.ndarray, children: np.ndarray) -> list[Group]:
    """Return the groups with each element replaced by its children, and without the empty ones.

    `children[i]` is a cell's index or a facet's vertices, and comes from the element `parents[i]`.
    """
    order = np.argsort(parents, kind="stable")
    parents, children, groups = parents[order], children[order], []
    for group in raw.groups:
        # After the sort, the children of each element are one contiguous range.
        starts = np.searchsorted(parents, group.members)
        counts = np.searchsorted(parents, group.members, side="right") - starts
        if counts.any():
            groups.append(group._replace(members=children[concatenated_ranges(starts, counts)]))
    return groups


def drop_unused_axes(mesh: MeshArrays, dim: int) -> MeshArrays:
    """Keep `dim` coordinate axes, and record them in `mesh.frame`.

    Raise an InputError if the cells extend along any other axis, as a curved surface does.
    """
    used_x = mesh.x[as_mask(mesh.cells, len(mesh.x))]
    extent = np.ptp(used_x, axis=0)
    if extent.max() < 1 / MAX_COORDINATE:
        raise InputError(
            f"The mesh is degenerate: all its nodes are at {format_position(used_x[0])}. Save it "
            "again with more digits."
        )
    widest_first = np.argsort(-extent, kind="stable")
    if (extent[widest_first[dim:]] > _FLATNESS_TOLERANCE * extent.max()).any():
        flat, solid = ("a line", "surface") if dim == 1 else ("a plane", "volume")
        raise InputError(
            f"The mesh has {dim}D cells that do not lie in {flat} along the axes, and waves on "
            f"curves or curved surfaces are not supported. If it bounds a {solid}, mesh that too "
            f"and give it a physical group; if it is flat, rotate it into {flat} along the axes. "
            "A file with the facets of another mesh goes beside that one, as boundaries."
        )
    origin = used_x[0].copy()
    origin[widest_first[:dim]] = 0
    mesh.frame = Frame(tuple(sorted(widest_first[:dim].tolist())), tuple(origin.tolist()))
    mesh.x = mesh.x[:, mesh.frame.axes]
    return mesh
