"""The entrance of a conformal perfectly matched layer (PML): the surface where it starts.

Every rank holds the whole entrance. It may consist of several parts, such as the two ends of a
duct, and each part must be convex.
"""

import numpy as np

from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.quadrature_points import format_point
from hdg_fenicsx.geometry.surfaces import Surface
from hdg_fenicsx.indexing import unique_indices
from hdg_fenicsx.problem.pml.profile import Outline

# These are rules of thumb. A surface faces a direction if the mean square of its normal's component
# along it is above the first number. It is round if a ball misses it by less than the second number
# times the ball's radius.
_MIN_FACING, _ROUNDNESS = 0.02, 0.25
# A wall runs through the layer if the cosine between its normal and the offset is below this.
_MAX_WALL_COSINE = 0.5


class Entrance:
    """The surface of the sides in a mask, whose normals lead into the layer. Collective to create.

    Attributes:
        surface: The facets of all ranks, with their global vertex numbers.
    """

    def __init__(self, domain: Domain, sides: np.ndarray) -> None:
        self._domain, self._sides = domain, sides
        self.surface = gather_surface(domain, sides)
        self._parts = list(self.surface.parts())

    def require_convex(self, subject: str, hint: str = "") -> None:
        """Raise `InputError` if a part is not convex. `subject` names the entrance.

        A `hint` is added to the message, and has a leading space.
        """
        for part in self._parts:
            if (dent := part.find_dent()) is not None:
                raise InputError(
                    f"{subject} is not convex at {format_point(dent)}. Waves that leave there "
                    "could come back in elsewhere, and the layer would swallow them. Surround the "
                    f"bodies with a convex shape, and name only that.{hint}"
                )

    def outline(self, thickness: float) -> Outline:
        """Return the outline of a layer of this thickness, for the part that asks most of it."""
        radii, lengths, spreadings = zip(*map(self._measure, self._parts), strict=True)
        return Outline(thickness, min(radii) or thickness, max(lengths), max(spreadings))

    def _measure(self, part: Surface) -> tuple[float, float, int]:
        """Return the radius, the flat length and the spreading of one part. See `Outline`."""
        centres, normals = part.x.mean(1), part.normals
        moments = normals.T @ normals / len(normals)
        num_directions = int((np.linalg.eigvalsh(moments) > _MIN_FACING).sum())
        spreading = num_directions - 1 + (self._domain.is_revolved and moments[0, 0] > _MIN_FACING)
        if num_directions == 1:  # it is flat
            extent = float(np.linalg.norm(np.ptp(part.x, axis=(0, 1))))
            return extent / 2, extent, int(spreading)
        # Fit a ball, x = centre + radius n. What is left over runs along the flat sides.
        centres, normals = centres - centres.mean(0), normals - normals.mean(0)
        radius = (centres * normals).sum() / (normals**2).sum()
        misfit = np.linalg.norm(centres - radius * normals, axis=1).max()
        return radius, 2 * misfit if misfit > _ROUNDNESS * radius else 0.0, int(spreading)

    def offsets(self, cells: np.ndarray) -> np.ndarray:
        """Return the vector from the entrance to each vertex of the cells in a mask. Collective.

        The result has a row for each node of the mesh, and is zero for all other nodes.
        """
        domain = self._domain
        x, index_map = domain.mesh.geometry.x[:, : domain.dim], domain.mesh.geometry.index_map()
        num_vertices = reference.lagrange(domain.cell_type, 1).dim
        nodes = unique_indices(domain.cell_nodes[cells, :num_vertices])
        numbers = index_map.local_to_global(nodes.astype(np.int32))
        nodes, numbers = nodes[np.argsort(numbers)], np.sort(numbers)
        vectors = self.surface.offsets_to(x[nodes])
        vectors[np.isin(numbers, self.surface.vertices)] = 0

        # A wall that runs through the layer must be shifted along itself, or it would bend.
        walls = gather_surface(domain, domain.exterior_sides & cells[:, None])
        outwards = self.surface.offsets_to(walls.x.mean(1))
        cosines = abs((outwards * walls.normals).sum(1)) / np.linalg.norm(outwards, axis=1)
        offsets = np.zeros(x.shape)
        offsets[nodes] = walls.select(cosines < _MAX_WALL_COSINE).turn_into_planes(numbers, vectors)
        return offsets


def gather_surface(domain: Domain, sides: np.ndarray) -> Surface:
    """Return the sides in a mask on every rank, with their outward normals. Collective."""
    corners = reference.facet_vertices(domain.cell_type)
    nodes, normals = [np.zeros((0, corners.shape[1]), np.int32)], [np.zeros((0, domain.dim))]
    for centres in domain.facet_points(0, sides):
        nodes.append(domain.cell_nodes[centres.cells][:, corners[centres.facet]])
        normals.append(centres.normal[:, :, 0].T)
    local, geometry = np.concatenate(nodes), domain.mesh.geometry
    numbers = geometry.index_map().local_to_global(local.ravel()).reshape(local.shape)
    part = numbers, geometry.x[local, : domain.dim], np.concatenate(normals)
    return Surface(*map(np.concatenate, zip(*domain.comm.allgather(part), strict=True)))
