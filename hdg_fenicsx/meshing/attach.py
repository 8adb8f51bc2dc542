"""Give a mesh the boundaries that another file, or another grid, lists on nodes of its own."""

import numpy as np

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.meshing.raw import RawMesh

_SAME_PLACE = 1e-6  # of the mesh's extent, which allows for single precision


def attach_boundaries(mesh: RawMesh, facets: RawMesh) -> None:
    """Add the facets of `facets`, with their groups, to `mesh`."""
    is_facet = [block.dim == mesh.dim - 1 for block in facets.blocks]
    is_wanted = np.repeat(is_facet, [len(block.nodes) for block in facets.blocks]).astype(bool)
    groups = [group for group in facets.groups if is_wanted[group.members].any()]
    if not groups:
        raise InputError(
            f"The file has no tagged {mesh.dim - 1}D elements, which the boundaries of a "
            f"{mesh.dim}D mesh are. Save the facets with their tags as whole-number cell data."
        )
    numbers = [
        mesh.add(block._replace(nodes=_same_nodes(mesh.x, facets.x, block.nodes)))
        for block, wanted in zip(facets.blocks, is_facet, strict=True)
        if wanted
    ]
    renumbered = np.full(len(is_wanted), -1)
    renumbered[is_wanted] = np.concatenate(numbers)
    for group in groups:
        members = renumbered[group.members]
        mesh.groups.append(group._replace(members=members[members >= 0]))


def _same_nodes(x: np.ndarray, others: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The numbers in `x` of `nodes`, which are numbers in `others` unless that is empty."""
    if not len(others) or np.array_equal(x, others):
        return nodes
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    distance, found = KDTree(x).query(others[nodes])
    if distance.max(initial=0) > _SAME_PLACE * np.ptp(x, axis=0).max():
        at = ", ".join(f"{value:.6g}" for value in others[nodes.flat[distance.argmax()]])
        raise InputError(
            f"Its node at ({at}) is not a node of the mesh. Save both files from the same mesh."
        )
    return found
