"""Lay a grid of pixels over the domain, and find the cells that contain their centres."""

from typing import NamedTuple

import numpy as np

from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.locate_points import LocatedPoints, locate

_MIN_PIXELS = 160  # along any axis, since a slender domain is drawn stretched; a rule of thumb


class Pixels(NamedTuple):
    """A regular grid of pixels over the domain's bounding box.

    Attributes:
        centres: For each axis, the coordinates of the pixels' centres. In 3D there is only one z.
        x: All centres, as an array of shape (dim, nx), (dim, nx, ny) or (dim, nx, ny, 1).
        located: The cells that contain the centres, in the flattened order of `x`.
    """

    centres: list[np.ndarray]
    x: np.ndarray
    located: LocatedPoints


def pixel_grid(
    domain: Domain, num_pixels: int, height: float | None, box: np.ndarray | None = None
) -> Pixels:
    """Return a grid with `num_pixels` along the longer of the x and y axes. Collective.

    In 1D it has eight times as many, for a smooth graph. In 3D it lies in the plane z = `height`,
    by default through the middle of the domain. It covers the domain, or a `box` given by its
    corners.
    """
    lower, upper = domain.bounds if box is None else box
    sizes = upper - lower
    longest = num_pixels if domain.dim > 1 else 8 * num_pixels
    counts = np.maximum(sizes / sizes[:2].max() * longest, _MIN_PIXELS).astype(int)
    centres = [lower[i] + (np.arange(n) + 0.5) * sizes[i] / n for i, n in enumerate(counts)]
    if domain.dim == 3:
        centres[2] = np.array([(lower[2] + upper[2]) / 2 if height is None else height])
    x = np.array(np.meshgrid(*centres, indexing="ij"))
    return Pixels(centres, x, locate(domain, x.reshape(domain.dim, -1).T))
