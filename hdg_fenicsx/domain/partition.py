"""Share a mesh's cells out among the ranks, across few facets."""

from mpi4py import MPI

import basix
import dolfinx
import numpy as np

from hdg_fenicsx.geometry.clusters import curve_order, split_by_planes
from hdg_fenicsx.geometry.reference import facet_vertices
from hdg_fenicsx.meshing.arrays import MeshArrays

# Planes give equal parts with flat sides, which patches need. So they serve unless the graph
# partitioner's cut is below this share of theirs, as it is in a bent, branched or oblique duct.
_WORTHWHILE = 0.7
_FEWEST_CELLS = 100  # for each rank, for the cut to matter


def partition(mesh: MeshArrays, ranks: int) -> list[np.ndarray]:
    """Each rank's cells, in the order of a space-filling curve."""
    vertices = mesh.cells[:, : len(basix.geometry(mesh.cell_type))]
    centres = mesh.x.T[:, vertices.T].sum(1)
    order = curve_order(centres)
    parts = split_by_planes(centres, order, ranks)
    if ranks == 1 or len(centres) == 1 or len(order) < _FEWEST_CELLS * ranks:
        return parts

    cpp = dolfinx.cpp.mesh
    cell_types, cells = [cpp.to_type(mesh.cell_type.name)], [vertices.astype(np.int64).ravel()]
    graph = cpp.build_dual_graph(MPI.COMM_SELF, cell_types, cells, None)
    neighbours = np.diff(graph.offsets)
    first, second = np.repeat(np.arange(len(order)), neighbours), graph.array
    if neighbours.max() > len(facet_vertices(mesh.cell_type)) or (first == second).any():
        return parts  # of a faulty mesh, which `Domain` describes

    by_planes = np.empty(len(order), np.int32)
    for rank, part in enumerate(parts):
        by_planes[part] = rank
    by_graph = dolfinx.graph.partitioner()(MPI.COMM_SELF, ranks, graph, False).array
    cuts = [np.count_nonzero(owner[first] != owner[second]) for owner in (by_planes, by_graph)]
    if cuts[1] >= _WORTHWHILE * cuts[0]:
        return parts
    return [order[by_graph[order] == rank] for rank in range(ranks)]
