"""Derive a domain from another, by moving its nodes, refining its cells or adding cells around it.

The search for a requested accuracy solves on such meshes, and so does a problem whose perfectly
matched layer has to be grown. They keep the regions and boundaries of the original, so the user's
problem can be stated on them unchanged. All functions are collective.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import basix
import dolfinx
import numpy as np
import ufl

from hdg_fenicsx.domain.conformity import inherit_conformity
from hdg_fenicsx.domain.distribute import distribute
from hdg_fenicsx.domain.domain import Domain, GrownLayer
from hdg_fenicsx.domain.physical_groups import with_members
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.meshing.element_geometry import basis, lagrange
from hdg_fenicsx.meshing.extrude import Columns, Extrusion
from hdg_fenicsx.meshing.mesh_arrays import MeshArrays
from hdg_fenicsx.meshing.raw_mesh import SHAPE_BY_CORNERS
from hdg_fenicsx.meshing.refine import Refinement
from hdg_fenicsx.runtime.parallel import gather_rows, global_offset, large_message_comm


def mark_equivalent(domain: Domain, original: Domain) -> Domain:
    """Let `domain` stand in for `original`, another mesh of the same shape, and return it.

    UFL data that is written on the original is then accepted on `domain`, and the warnings about
    the original's seams are not repeated.
    """
    domain.equivalent_meshes = [*original.equivalent_meshes, original.mesh.ufl_domain()]
    domain.boundaries.hint, domain.regions.hint = original.boundaries.hint, original.regions.hint
    domain.around_body = original.around_body
    return inherit_conformity(domain, original)


def with_nodes(domain: Domain, x: np.ndarray) -> Domain:
    """Return a domain with the same cells and groups, but with the node coordinates `x`.

    `x` has the shape (nodes, dim), with a row for each row of the mesh's `geometry.x`.
    """
    old, topology = domain.mesh.geometry, domain.mesh.topology._cpp_object
    x, ids = np.ascontiguousarray(x), old.input_global_indices
    geometry = dolfinx.mesh.create_geometry(old.index_map(), old.dofmaps[0], old.cmaps[0], x, ids)
    cpp_mesh = dolfinx.cpp.mesh.Mesh_float64(domain.comm, topology, geometry._cpp_object)
    moved = Domain(dolfinx.mesh.Mesh(cpp_mesh, ufl.Mesh(domain.coordinate_element)))
    moved.frame, moved.provenance = domain.frame, domain.provenance
    moved.regions, moved.boundaries = domain.regions, domain.boundaries
    moved.faceted_surfaces, moved.grown_layer = domain.faceted_surfaces, domain.grown_layer
    return mark_equivalent(moved, domain)


def one_order_lower(domain: Domain) -> Domain:
    """Return a domain whose curved cells have their maps interpolated at one degree less.

    The cells and the coordinate element stay the same, and only the nodes move. Comparing solutions
    on the two domains shows how much error the approximation of the shape causes.
    """
    cell_type, element = domain.cell_type, domain.coordinate_element
    lower = lagrange(cell_type, domain.geometry_degree - 1)
    # Evaluate a cell's map at the lower element's nodes, and that interpolant at the cell's nodes.
    to_lower = reference.tabulate(element, lower.points)
    interpolation = basis(cell_type, lower.degree, reference.nodes(element)) @ to_lower
    x = domain.mesh.geometry.x[:, : domain.dim].copy()
    # `is_affine` covers only owned cells, so all ghost cells are treated as curved.
    ghost_nodes = domain.mesh.geometry.dofmaps[0][domain.num_cells :]
    curved_nodes = np.r_[ghost_nodes, domain.cell_nodes[~domain.is_affine]]
    x[curved_nodes] = interpolation @ x[curved_nodes]
    return with_nodes(domain, x)


def refine_together(
    domains: Sequence[Domain], ridges: np.ndarray, cut: Callable[[Refinement], None]
) -> list[Domain]:
    """Refine domains that differ only in their node coordinates, and return them in the same order.

    The mesh is gathered on rank 0, cut into simplices there, and distributed again. The first
    domain's coordinates decide the cuts, and the others are cut in the same way.

    Args:
        domains: Domains with the same cells and groups.
        ridges: The vertices in 2D, or edges in 3D, towards which `cut` may grade the mesh. Each is
            a row of vertex numbers as in `Domain.global_vertices`.
        cut: A function that refines the mesh in place, and is called on rank 0. The cells that it
            sees are in rank order: those of rank 0, then those of rank 1, and so on.
    """
    domain, dim = domains[0], domains[0].dim

    def refine(old: _WholeMesh) -> _WholeMesh:
        """Return the refined mesh, with its groups."""
        x = np.zeros((old.cells.max() + 1, dim))
        x[old.cells] = old.x[:, : old.cells.shape[1], :dim]
        corners = reference.facet_vertices(domain.cell_type)
        all_facets = np.concatenate([corners[:0], *old.facets])  # of the right shape even if empty
        fine = Refinement(domain.cell_type, x, old.cells, all_facets, ridges)
        cut(fine)
        x, cells = fine.place_nodes(domain.coordinate_element, old.x)

        # Each new cell or facet belongs to the groups of the one that it was cut from.
        regions = [np.flatnonzero(np.isin(fine.cells.parents, group)) for group in old.regions]
        node_of_vertex = np.zeros(len(fine.x), np.int64)
        node_of_vertex[fine.cells.vertices] = cells[:, : dim + 1]
        facets = node_of_vertex[fine.facets.vertices[:, :dim]]
        counts = list(map(len, old.facets))
        group_of = np.repeat(np.arange(len(counts)), counts)[fine.facets.parents]
        return _WholeMesh(x, cells, regions, [facets[group_of == i] for i in range(len(counts))])

    return _rebuild(domains, SHAPE_BY_CORNERS[dim, dim + 1], refine)[0]


def extrude_together(domains: Sequence[Domain], columns: Columns) -> list[Domain]:
    """Add the same layers of cells to domains that differ only in the nodes of curved cells.

    A new cell belongs to the regions of the one that it stands on. The vertex numbers in `columns`
    are those of `Domain.global_vertices`. Each result has its `grown_layer` set.
    """

    def extrude(old: _WholeMesh) -> _WholeMesh:
        """Return the larger mesh, with the vertices' offsets as further coordinates."""
        new = Extrusion(domains[0].coordinate_element, old.cells, old.x, columns)
        regions = [np.flatnonzero(np.isin(new.parents, group)) for group in old.regions]
        facets = list(map(new.carry_over, old.facets))
        return _WholeMesh(np.c_[new.x, new.offsets], new.cells, regions, facets)

    grown, offsets = _rebuild(domains, domains[0].cell_type, extrude)
    layer = GrownLayer(offsets.any(1)[grown[0].cell_nodes].any(1), offsets)
    for domain in grown:
        domain.grown_layer = layer
    return grown


class _WholeMesh(NamedTuple):
    """Domains with the same cells and groups, as arrays on rank 0.

    Attributes:
        x: The coordinates in all domains side by side. Going to rank 0 they are listed by cell, in
            the shape (cells, nodes, axes), and coming back by node.
        cells: Going to rank 0, the vertex numbers of each cell. Coming back, its rows of `x`.
        regions: The cell numbers of each region.
        facets: The facets of each boundary and each faceted surface, as rows of their vertices.
    """

    x: np.ndarray
    cells: np.ndarray
    regions: list[np.ndarray]
    facets: list[np.ndarray]


def _rebuild(
    domains: Sequence[Domain], cell_type: basix.CellType, change: Callable[[_WholeMesh], _WholeMesh]
) -> tuple[list[Domain], np.ndarray]:
    """Gather domains on rank 0, change them there into cells of a type, and distribute them again.

    Returns:
        The new domains, and any further columns of the new `x`, for this rank's nodes.
    """
    domain, comm, dim = domains[0], domains[0].comm, domains[0].dim
    vertices, offset = domain.global_vertices(), global_offset(comm, domain.num_cells)
    nodes = np.moveaxis(np.concatenate([d.nodes(np.arange(d.num_cells)) for d in domains]), 0, 2)
    groups = [*domain.boundaries, *domain.faceted_surfaces]
    corners = vertices[:, reference.facet_vertices(domain.cell_type)]  # (cells, facets, vertices)
    old = _WholeMesh(
        gather_rows(comm, nodes),
        gather_rows(comm, vertices),
        [gather_rows(comm, offset + group.members) for group in domain.regions],
        [gather_rows(comm, corners[np.isin(domain.cell_facets, g.members)]) for g in groups],
    )
    other_x = []  # `build` puts here, on rank 0, all coordinates but those of the first domain

    def build() -> MeshArrays:
        """Return the new mesh of the first domain, with its groups."""
        new = change(old)
        other_x.append(new.x[:, dim:])
        mesh = MeshArrays(cell_type, domain.geometry_degree, new.x[:, :dim], new.cells)
        mesh.regions = with_members(domain.regions, new.regions)
        mesh.boundaries, mesh.frame = with_members(groups, new.facets), domain.frame
        # The user has already seen the original's notes and warnings.
        mesh.provenance = replace(domain.provenance, notes=[], warnings=[])
        return mesh

    first = distribute(comm, build)
    # Facets that belong to no cell were not gathered, so copy the flag that a group had such ones.
    pairs = zip(first.boundaries, domain.boundaries, strict=True)
    first.boundaries.groups = [new._replace(detached=old.detached) for new, old in pairs]
    mark_equivalent(first, domain)
    # Each rank tells rank 0 which nodes it holds, and gets their other coordinates.
    requests = large_message_comm(comm).gather(np.array(first.mesh.geometry.input_global_indices))
    x = large_message_comm(comm).scatter([other_x[0][ids] for ids in requests or ()])
    *others, rest = np.split(x, dim * np.arange(1, len(domains)), axis=1)
    return [first, *(with_nodes(first, each) for each in others)], rest
