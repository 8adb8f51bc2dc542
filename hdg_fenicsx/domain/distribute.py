"""Turn a mesh that rank 0 holds as arrays into a distributed domain.

Rank 0 partitions the cells and sends each rank its part. From these parts, the lower-level
functions of `dolfinx.cpp.mesh` build the topology and the geometry. As in DOLFINx's own meshes,
each rank has a layer of ghost cells, which a user's dS integral needs.

`dolfinx.mesh.create_mesh` is avoided because it always reorders the cells by the algorithm of
Gibbs, Poole and Stockmeyer. Its time grows faster than the mesh, and would exceed that of the
solve. Here a space-filling curve orders the cells instead.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl

from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.partition import ghost_cells, partition
from hdg_fenicsx.domain.physical_groups import with_members
from hdg_fenicsx.errors import error_context
from hdg_fenicsx.indexing import find_rows, unique_indices
from hdg_fenicsx.meshing.mesh_arrays import Group, MeshArrays, Provenance
from hdg_fenicsx.runtime.parallel import collective, large_message_comm, warn
from hdg_fenicsx.runtime.timing import logger


@dataclass
class _Part:
    """The part of a mesh that one rank receives. Global numbers are those of the whole mesh.

    Attributes:
        mesh: The owned cells and then the ghost cells, as rows of global node numbers, with the
            coordinates of just their nodes. Regions list local cells, and boundaries are complete.
        cell_numbers: The global number of each of these cells.
        node_numbers: The global number of each row of `mesh.x`, in rising order.
        shared_vertices: The vertices of owned cells that cells of another rank also have.
        ghost_owners: The rank that owns each ghost cell.
    """

    mesh: MeshArrays
    cell_numbers: np.ndarray
    node_numbers: np.ndarray
    shared_vertices: np.ndarray
    ghost_owners: np.ndarray


def distribute(comm: MPI.Comm, read: Callable[[], MeshArrays]) -> Domain:
    """Call `read` on rank 0, and return its mesh as a domain spread over all ranks. Collective."""
    # The other ranks wait within MPI, where Python cannot act on Ctrl-C until rank 0 releases them.
    # A rank that has not yet got here would exit on Ctrl-C, and leave rank 0 waiting for it.
    comm.barrier()
    with collective(comm, also=(KeyboardInterrupt,)):
        parts = _split(read(), comm.size) if comm.rank == 0 else None
    part = large_message_comm(comm).scatter(parts)
    del parts  # frees memory on rank 0
    mesh = part.mesh
    report_reading(comm, mesh.provenance)
    with error_context(mesh.provenance.name) if mesh.provenance.name else nullcontext():
        domain = Domain(_create_mesh(comm, part))
    domain.frame, domain.provenance = mesh.frame or domain.frame, mesh.provenance
    domain.regions.groups = mesh.regions
    # The reader also lists curved CAD surfaces as groups. They are kept apart from the user's.
    for group in _find_facets(domain, mesh.boundaries):
        (domain.faceted_surfaces if group.faceting else domain.boundaries.groups).append(group)
    return domain


def report_reading(comm: MPI.Comm, provenance: Provenance) -> None:
    """Show the user the notes and the warnings from reading a file. Collective."""
    for note in provenance.notes if comm.rank == 0 else ():
        logger.warning(note)
    for message in provenance.warnings:
        warn(comm, message)


def create_mesh(comm: MPI.Comm, mesh: MeshArrays | None) -> dolfinx.mesh.Mesh:
    """Return a DOLFINx mesh of the cells that rank 0 gives, without their groups. Collective."""
    return _create_mesh(comm, comm.scatter(_split(mesh, comm.size) if mesh else None))


def serial_mesh(mesh: MeshArrays) -> dolfinx.mesh.Mesh:
    """Return a DOLFINx mesh on `MPI.COMM_SELF`, with its cells in the given order.

    Every node in `mesh.x` must belong to a cell.
    """
    none = np.arange(0)
    part = _Part(mesh, np.arange(len(mesh.cells)), np.arange(len(mesh.x)), none, none)
    return _create_mesh(MPI.COMM_SELF, part)


def _split(mesh: MeshArrays, ranks: int) -> list[_Part]:
    """Partition a mesh, and return the part that each rank is to receive."""
    rank_cells = partition(mesh, ranks)
    rank_vertices = [unique_indices(mesh.vertices[owned]) for owned in rank_cells]
    is_shared = np.bincount(np.concatenate(rank_vertices), minlength=len(mesh.x)) > 1
    parts, layers = [], ghost_cells(mesh, rank_cells, is_shared)
    for owned, vertices, (ghosts, owners) in zip(rank_cells, rank_vertices, layers, strict=True):
        members = [np.flatnonzero(np.isin(owned, g.members, kind="table")) for g in mesh.regions]
        cell_numbers = np.r_[owned, ghosts]
        nodes = unique_indices(cells := mesh.cells[cell_numbers])
        local = replace(mesh, x=mesh.x[nodes], cells=cells)
        local.regions = with_members(mesh.regions, members)
        parts.append(_Part(local, cell_numbers, nodes, vertices[is_shared[vertices]], owners))
    return parts


def _create_mesh(comm: MPI.Comm, part: _Part) -> dolfinx.mesh.Mesh:
    """Build the DOLFINx mesh from the part that each rank holds. Collective."""
    mesh, cpp = part.mesh, dolfinx.cpp.mesh
    dim, variant = basix.geometry(mesh.cell_type).shape[1], basix.LagrangeVariant.equispaced
    element = basix.ufl.element("P", mesh.cell_type, mesh.degree, variant, shape=(dim,))
    coordinate_map = dolfinx.fem.coordinate_element(element.basix_element)
    topology = cpp.create_topology(
        comm,
        [cpp.to_type(mesh.cell_type.name)],
        [mesh.vertices.ravel().tolist()],
        [part.cell_numbers.tolist()],
        [part.ghost_owners.tolist()],
        part.shared_vertices.tolist(),
        1,  # the number of threads
    )
    if mesh.degree > 1:  # nodes on edges and faces are ordered by those entities' orientations
        topology.create_entity_permutations()
    nodes, cells = part.node_numbers.astype(np.int64), mesh.cells.astype(np.int64).ravel()
    x = np.ascontiguousarray(mesh.x, np.float64).ravel()
    geometry = cpp.create_geometry(topology, [coordinate_map._cpp_object], nodes, cells, x, dim)
    return dolfinx.mesh.Mesh(cpp.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))


def _find_facets(domain: Domain, boundaries: list[Group]) -> list[Group]:
    """Return the boundaries with this rank's facet numbers as their members. Collective.

    In `boundaries`, each member is a row of the global node numbers of a facet's vertices. A group
    is marked as detached if one of its rows is a facet on no rank.
    """
    if not boundaries:
        return []
    topology, geometry = domain.mesh.topology, domain.mesh.geometry
    # Translate DOLFINx's vertex numbers to the node numbers in which the boundaries are given.
    num_vertices = len(basix.geometry(domain.cell_type))
    vertex_map = topology.index_map(0)
    node_of_vertex = np.empty(vertex_map.size_local + vertex_map.num_ghosts, np.int64)
    nodes = geometry.input_global_indices[geometry.dofmaps[0][:, :num_vertices]]
    node_of_vertex[topology.connectivity(domain.dim, 0).array] = nodes.ravel()

    wanted = np.concatenate([group.members for group in boundaries])
    facets = node_of_vertex[topology.connectivity(domain.dim - 1, 0).array]
    facets = facets.reshape(-1, wanted.shape[1])
    facet_numbers = find_rows(wanted, facets)  # -1 for those that this rank does not have
    ends = np.cumsum([len(group.members) for group in boundaries])

    groups = []
    for group, members in zip(boundaries, np.split(facet_numbers, ends[:-1]), strict=True):
        # A detached group is no error yet. It becomes one if the user refers to it.
        detached = not (domain.comm.allreduce((members >= 0).astype(np.int32)) > 0).all()
        groups.append(group._replace(members=np.unique(members[members >= 0]), detached=detached))
    return groups
