"""Make a `FacetedShape` of a mesh: repair and check its facets, and name its faces and solids."""

import numpy as np

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry.coordinate_frame import Frame
from hdg_fenicsx.meshing.bodies.shape import BODY_NAME, FLUID
from hdg_fenicsx.meshing.formats.polygons import check_count
from hdg_fenicsx.meshing.mesh_arrays import Group, MeshArrays
from hdg_fenicsx.meshing.raw_mesh import RawMesh
from hdg_fenicsx.meshing.raw_to_arrays import drop_unused_axes, make_cells, spanned_dimension
from hdg_fenicsx.meshing.surfaces import repair, shells
from hdg_fenicsx.meshing.surfaces.creases import split_at_creases
from hdg_fenicsx.meshing.surfaces.extract_facets import membership_labels, skin, straight_pieces
from hdg_fenicsx.meshing.surfaces.faceted_shape import FacetedShape
from hdg_fenicsx.meshing.surfaces.topology import Facets, joint_labels


def shape_of(raw: RawMesh) -> FacetedShape:
    """Return the body that a closed surface or outline bounds, or that a mesh fills."""
    raw.check_nodes()
    blocks = [block for _, block in raw.blocks_of(raw.dim)]
    if raw.dim == 2:
        check_count(sum(len(block.nodes) for block in blocks))
    dim = spanned_dimension(raw)
    if raw.dim and (dim < 2 or dim > raw.dim + 1):
        raise InputError(
            "It has only lines, and they are not an outline in a plane along the axes. A body is a "
            "closed surface, a closed outline, or a mesh of its inside."
        )
    if raw.dim == dim:
        mesh = drop_unused_axes(make_cells(raw), raw.dim)
        frame, (facets, face_groups, solid_groups) = mesh.frame, skin(mesh)
        shells.check_intersections(facets.x, facets.vertices, facets.inside)
    else:
        frame, facets, face_groups = _closed_shells(raw, dim)
        solid_groups = _groups_of_whole_shells(facets, face_groups)
    face_groups = [g for g in face_groups if len(g.members) and g.faceting is None]
    facets, faces = _number_faces(facets, face_groups)
    num_solids = int(max(facets.inside.max(), facets.outside.max())) + 1
    solids = _with_numbers(solid_groups, num_solids)
    outermost = np.unique(facets.inside[facets.outside == FLUID])
    if len(outermost) == 1:
        solids = _with_body(solids, outermost)
        faces = _with_body(faces, np.unique(facets.face[facets.inside == outermost[0]]))
    assert frame is not None
    bounds = np.array([facets.x.min(0), facets.x.max(0)])
    return FacetedShape(bounds, frame, faces, solids, num_solids, raw.provenance, facets)


def _closed_shells(raw: RawMesh, dim: int) -> tuple[Frame | None, Facets, list[Group]]:
    """Return the frame, the outward facets and their groups, for a closed surface or outline."""
    blocks = [block for _, block in raw.blocks_of(raw.dim)]
    if all(block.nodes.shape[1] == dim for block in blocks):
        # Straight simplices may be degenerate here, which cells may not.
        mesh = MeshArrays(blocks[0].cell_type, 1, raw.x, np.concatenate([b.nodes for b in blocks]))
        is_facet = raw.element_dims() == raw.dim
        number = np.cumsum(is_facet) - 1
        mesh.regions = [
            g._replace(members=number[g.members[is_facet[g.members]]]) for g in raw.groups
        ]
    else:
        mesh = make_cells(raw)
    mesh, cells = drop_unused_axes(mesh, dim), np.arange(len(mesh.cells))
    x, vertices, parents = straight_pieces(mesh, cells, 0 * cells, dim - 1)
    members = [np.flatnonzero(np.isin(parents, group.members)) for group in mesh.regions]
    x, vertices, members = repair.join_facets(x, vertices, members)
    vertices, shell = repair.orient(x, vertices)
    shells.check_intersections(x, vertices, shell)
    is_inward = shells.signed_volumes(x, vertices, shell) < 0
    vertices = np.where(is_inward[shell, None], vertices[:, ::-1], vertices)
    outside = shells.enclosing_shells(x, vertices, shell)[shell]
    groups = [group._replace(members=m) for group, m in zip(mesh.regions, members, strict=True)]
    return mesh.frame, Facets(x, vertices, shell, shell, outside), groups


def _groups_of_whole_shells(facets: Facets, groups: list[Group]) -> list[Group]:
    """Return the names of the groups that consist of whole shells, as groups of those solids."""
    sizes, named = np.bincount(facets.inside), []
    for group in groups:
        solids = np.unique(facets.inside[group.members])
        if group.name and len(solids) and sizes[solids].sum() == len(group.members):
            named.append(Group(None, group.name, solids))
    return named


def _number_faces(facets: Facets, groups: list[Group]) -> tuple[Facets, list[Group]]:
    """Return the facets with their faces, and the groups with faces in place of facets.

    Unless the file numbers its groups itself, sharp creases also separate faces.
    """
    face = joint_labels(
        facets.face, membership_labels([g.members for g in groups], len(facets.face))
    )
    if not any(group.number for group in groups):
        face = split_at_creases(facets.x, facets.vertices, face)
    groups = [group._replace(members=np.unique(face[group.members])) for group in groups]
    return facets._replace(face=face), _with_numbers(groups, face.max() + 1)


def _with_numbers(groups: list[Group], count: int) -> list[Group]:
    """Return the groups, and a number from 1 for each of `count` items if the file gives none."""
    if any(group.number for group in groups):
        return groups
    numbered, others = [Group(i + 1, "", np.array([i])) for i in range(count)], []
    for group in groups:
        if group.name and len(group.members) == 1 and not numbered[group.members[0]].name:
            numbered[group.members[0]] = group._replace(number=int(group.members[0]) + 1)
        else:
            others.append(group)
    return numbered + others


def _with_body(groups: list[Group], members: np.ndarray) -> list[Group]:
    """Return the groups, with the name "body" for these members unless the file uses that name."""
    if any(group.name.casefold() == BODY_NAME for group in groups):
        return groups
    for i, group in enumerate(groups):
        if not group.name and np.array_equal(group.members, members):
            return [*groups[:i], group._replace(name=BODY_NAME), *groups[i + 1 :]]
    return [*groups, Group(None, BODY_NAME, members)]
