"""Decide whether the mesh lies in open space: one uniform medium that goes on for ever.

Only then is the Green's function beyond the mesh known. A far field needs it, and so do probes and
point sources that lie outside the mesh. The space may be bounded by image planes, which are flat
hard or soft walls such as the ground. All other walls must end before the perfectly matched layer
(PML) or the open boundary. Those are the walls of *obstacles*.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry.quadrature_points import Points
from hdg_fenicsx.problem.boundary_conditions import Dirichlet, Neumann, Wall
from hdg_fenicsx.problem.image_planes import ImagePlane
from hdg_fenicsx.problem.pml.layer import Layer
from hdg_fenicsx.runtime.parallel import collective

# These are rules of thumb. A point is on a plane if it is within this share of the mesh's extent.
PLANE_TOLERANCE = 1e-5
_SAMPLING_DEGREE = 4  # walls are examined at the points of the quadrature rule of this degree


class OpenSpace(NamedTuple):
    """The unbounded medium around the mesh, and the walls that stand in it.

    Attributes:
        density: The density of the medium.
        wave_number: Its wave number k n.
        planes: The image planes that bound it.
        obstacle_sides: The mask of the sides on walls before the PML that are not on such a plane.
        plane_sides: The mask of the sides before the PML that are on an image plane, and are hard
            or soft as it is. They add nothing to the field unless they vibrate.
    """

    density: complex
    wave_number: complex
    planes: list[ImagePlane]
    obstacle_sides: np.ndarray
    plane_sides: np.ndarray


def sort_walls(
    walls: Sequence[Wall], layer: Layer, planes: Sequence[ImagePlane], purpose: str
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `obstacle_sides` and the `plane_sides` of an `OpenSpace`. Collective.

    Raises:
        InputError: If a wall goes on for ever, or sends sound in from beyond the mesh. `purpose`
            names what needs open space, such as "A far field", and starts the message.
    """
    domain = layer.domain
    tolerance = PLANE_TOLERANCE * domain.extent
    is_before, is_beyond, is_on_plane = np.zeros((3, *domain.cell_facets.shape), bool)
    with collective(domain.comm):
        for wall in (wall for wall in walls if not wall.is_axis):
            for points in wall.points(_SAMPLING_DEGREE):
                sides = points.cells, points.facet
                in_pml = layer.contains(points.x, points.cells[:, None])
                is_on_plane[sides] = on_plane = _is_on_image_plane(wall, points, planes, tolerance)
                is_before[sides] = ~in_pml.all(1) & (not wall.is_open)
                is_beyond[sides] = (in_pml.any(1) | wall.is_open) & ~on_plane
                must_be_silent = ~in_pml if wall.is_open else in_pml & on_plane[:, None]
                if (sounds := must_be_silent & (wall.g(points) != 0)).any():
                    raise InputError(
                        f"{purpose} needs all sound to start before the PML or the open boundary, "
                        f"but {wall.label} has data g at {points.describe(sounds)}."
                    )
    obstacle_sides = is_before & ~is_on_plane
    goes_on = obstacle_sides & domain.sides_touching(is_beyond)
    with collective(domain.comm):
        for wall in walls:
            if (cells := (goes_on & wall.sides).any(1)).any():
                raise InputError(
                    f"{purpose} needs open space around the mesh, but {wall.label} reaches the PML "
                    f"or the open boundary at {domain.describe_cell(cells.argmax())}. Only a flat "
                    "hard or soft wall may go on for ever, and only through a PML."
                )
    return obstacle_sides, is_before & is_on_plane


def _is_on_image_plane(
    wall: Wall, points: Points, planes: Sequence[ImagePlane], tolerance: float
) -> np.ndarray:
    """Return whether each facet of `points` lies on an image plane of the wall's own kind."""
    sign = {Neumann: 1, Dirichlet: -1}.get(type(wall.condition))  # of the wall's reflection
    is_on = np.zeros(len(points.cells), bool)
    for plane in (plane for plane in planes if plane.sign == sign and not wall.is_inner):
        is_on |= (abs(plane.depth(points.x)) < tolerance).all(1)
    return is_on
