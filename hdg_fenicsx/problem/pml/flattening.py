"""Flatten the curved facets whose shape does not matter to a perfectly matched layer (PML).

A mesh generator curves the cells along a round outer boundary. But cells that are both curved and
in the layer cost the most, and that boundary stands for no real surface. So the solver integrates
over straight cells at the layer's far side, and grows a new layer from flat facets. The user's mesh
stays as it is. All functions here are collective.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from hdg_fenicsx.domain.conformity import inherit_conformity
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.geometry_cache import cached_per_geometry
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.indexing import as_mask
from hdg_fenicsx.problem.pml.distances import FAR_SIDE_COSINE, distance_for
from hdg_fenicsx.problem.pml.shapes import PML
from hdg_fenicsx.runtime.parallel import global_max, on_any_rank, sum_shared

# A facet of the far side is flattened only if its centre then stays this share of the way through
# the layer. It is a rule of thumb.
_MIN_PROGRESS = 0.93
# The middle of a triangle on a sphere bulges 4/3 as far as its edges do. This has a margin.
_BULGE_OVER_EDGES = 1.4


def with_flat_far_side(domain: Domain, pml: PML | None) -> Domain:
    """Return a domain on the same mesh, with straight cells at the PML's far side."""
    if pml is None or not _can_flatten(domain):
        return domain
    cache, key = _last_flattened(domain), replace(pml, strength=1.0)
    if key not in cache:
        cache.clear()
        cache[key] = _flatten_far_side(domain, pml)
    return cache[key] or domain


def with_flat_boundary(
    domains: list[Domain], sides: np.ndarray, vertices: np.ndarray, directions: np.ndarray
) -> list[Domain]:
    """Return domains whose convex boundary is flat, and moved out to enclose the curved one.

    Args:
        domains: Domains that differ only in the nodes of curved cells.
        sides: The mask of the boundary's sides.
        vertices: The sorted global numbers of its vertices.
        directions: The unit vector along which each of those moves.
    """
    if not _can_flatten(domain := domains[0]):
        return domains
    shapes = [_flat_nodes(each, sides, np.zeros(domain.num_cells, bool)) for each in domains]
    bulges = np.linalg.norm(shapes[0] - domain.mesh.geometry.x[:, : domain.dim], axis=1)
    distance = _BULGE_OVER_EDGES * global_max(domain.comm, np.r_[bulges, 0])
    # Move the boundary's vertices, and all other nodes of a cell in proportion.
    numbers = domain.global_vertices()
    rows = np.searchsorted(vertices, numbers).clip(max=len(vertices) - 1)
    moves, is_moved = np.zeros(shapes[0].shape), (vertices[rows] == numbers)[:, :, None]
    moves[domain.cell_nodes] = _vertex_weights(domain) @ (distance * directions[rows] * is_moved)
    with suppress(InputError):  # a sliver along the boundary may fold
        return [each.with_other_nodes(x + moves) for each, x in zip(domains, shapes, strict=True)]
    return domains


def _can_flatten(domain: Domain) -> bool:
    """Return whether the cells are simplices of order 2 or 3. Other cells never become affine."""
    return domain.are_simplices and domain.dim > 1 and domain.geometry_degree in (2, 3)


@cached_per_geometry
def _last_flattened(domain: Domain) -> dict[PML, Domain | None]:
    """Return the last result of `_flatten_far_side` for a domain, by its layer."""
    return {}


def _flatten_far_side(domain: Domain, pml: PML) -> Domain | None:
    """Return the flattened domain, or None if no cell can or need be changed."""
    distance, corners = distance_for(pml, domain), reference.facet_vertices(domain.cell_type)
    is_far = domain.exterior_sides & (distance.is_inside & ~domain.is_affine)[:, None]
    for centres in domain.facet_points(0, is_far.copy()):
        depths, directions = distance.at(centres)
        faces_outwards = (directions * centres.normal).sum(1).max(0) > FAR_SIDE_COSINE
        flat_centres = domain.nodes(centres.cells)[:, :, corners[centres.facet]].mean(2)
        loss = np.linalg.norm(centres.x - flat_centres[:, :, None], axis=0)
        is_deep = depths.max(0) - loss > _MIN_PROGRESS * distance.outline.thickness
        is_far[centres.cells, centres.facet] = (faces_outwards & is_deep)[:, 0]
    if on_any_rank(domain.comm, is_far.any()):
        x = _flat_nodes(domain, is_far, ~distance.is_inside)
        with suppress(InputError):  # a sliver along the far side may fold
            return inherit_conformity(domain.with_other_nodes(x), domain)
    return None


def _flat_nodes(domain: Domain, sides: np.ndarray, kept_cells: np.ndarray) -> np.ndarray:
    """Return the nodes' coordinates, with the edges of the sides in a mask made straight.

    The nodes on other exterior sides stay in place, and so do those of the `kept_cells`.
    """
    geometry, element = domain.mesh.geometry, domain.coordinate_element.basix_element
    x, cell_nodes = geometry.x[:, : domain.dim], domain.cell_nodes

    def shared_mask(nodes: np.ndarray) -> np.ndarray:
        """Return a mask of the nodes that this rank or another one lists."""
        return sum_shared(geometry.index_map(), as_mask(nodes, len(x)).astype(np.int32)) > 0

    def nodes_on(mask: np.ndarray) -> np.ndarray:
        """Return a mask of the nodes on the sides in a mask."""
        cell, facet = np.nonzero(mask)
        on_facets = np.array(element.entity_closure_dofs[-2])
        return shared_mask(cell_nodes[cell[:, None], on_facets[facet]])

    is_free = ~(nodes_on(domain.exterior_sides & ~sides) | shared_mask(cell_nodes[kept_cells]))
    is_straightened = (nodes_on(sides) & is_free)[cell_nodes]
    straight = _vertex_weights(domain) @ x[cell_nodes[:, : domain.dim + 1]]
    bulges = (x[cell_nodes] - straight) * ~is_straightened[:, :, None]
    # A cubic triangle has a node in its middle, which must follow its edges. The smoothest map has
    # it bulge by a quarter of the sum over the six nodes on those.
    for middle, closure in zip(element.entity_dofs[2], element.entity_closure_dofs[2], strict=True):
        if middle:
            on_edges = [node for node in closure if node > domain.dim and node not in middle]
            follows = is_straightened[:, on_edges].any(1) & is_free[cell_nodes[:, middle[0]]]
            bulges[follows, middle[0]] = bulges[follows][:, on_edges].sum(1) / 4
    result = x.copy()
    result[cell_nodes] = straight + bulges
    return result


def _vertex_weights(domain: Domain) -> np.ndarray:
    """Return the weights of a straight cell's nodes on its vertices, as shape (nodes, vertices)."""
    linear = reference.lagrange(domain.cell_type, 1)
    return reference.tabulate(linear, reference.nodes(domain.coordinate_element))
