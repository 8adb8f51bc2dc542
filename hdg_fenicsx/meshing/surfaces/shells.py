"""Tell the inside of closed shells from their outside, and find which shell lies in which."""

import igl
import numpy as np

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.meshing.bodies.shape import FLUID
from hdg_fenicsx.meshing.raw_mesh import format_position
from hdg_fenicsx.meshing.surfaces.intersections import intersecting_pairs, meeting_point
from hdg_fenicsx.meshing.surfaces.topology import area_vectors, dot, first_of_each


def signed_volumes(x: np.ndarray, vertices: np.ndarray, shell: np.ndarray) -> np.ndarray:
    """Return each shell's volume, or area in 2D. It is negative if the facets face inward."""
    corners = x.take(vertices, 0)
    offsets = corners[:, 0] - corners[first_of_each(shell), 0][shell]
    return np.bincount(shell, dot(offsets, area_vectors(corners))) / x.shape[1]


def check_intersections(x: np.ndarray, vertices: np.ndarray, solid: np.ndarray) -> None:
    """Raise an InputError with the place if any facets intersect."""
    if not len(pairs := intersecting_pairs(x, vertices)):
        return
    pair = np.sort(pairs, axis=1)[pairs.min(1).argmin()]
    place, (first, second) = format_position(meeting_point(*x[vertices[pair]])), solid[pair] + 1
    if first == second:
        raise InputError(
            f"The surface intersects itself at {place}. Repair it, and export it again."
        )
    raise InputError(
        f"The bodies {first} and {second} overlap or touch at {place}. Unite them, or move them "
        "apart."
    )


def enclosing_shells(x: np.ndarray, vertices: np.ndarray, shell: np.ndarray) -> np.ndarray:
    """Return the smallest other shell that each one lies in, or `FLUID`. They must not cross."""
    volumes = abs(signed_volumes(x, vertices, shell))
    points, enclosing = x[vertices[first_of_each(shell)]].mean(1), np.full(len(volumes), FLUID)
    members = np.split(
        vertices[np.argsort(shell, kind="stable")], np.cumsum(np.bincount(shell))[:-1]
    )
    for outer in np.argsort(-volumes, kind="stable")[:-1]:
        corners = x[members[outer].ravel()]
        in_box = ((corners.min(0) <= points) & (points <= corners.max(0))).all(1)
        if len(candidates := np.flatnonzero(in_box & (volumes < volumes[outer]))):
            winding = igl.winding_number(x, members[outer], points[candidates])
            enclosing[candidates[abs(winding) > 0.5]] = outer
    return enclosing
