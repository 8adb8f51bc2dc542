"""The pixels of a picture, located in the mesh."""

from typing import NamedTuple

import numpy as np

from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.locate import Located, locate


class Pixels(NamedTuple):
    """The centres along each axis, their spacing, and all of them as (axis, x, y, z)."""

    ticks: list[np.ndarray]
    step: float
    x: np.ndarray
    located: Located


def pixel_grid(domain: Domain, pixels: int, height: float | None) -> Pixels:
    """This many along the longer side; in 3D at z = `height`, by default the middle. Collective."""
    lower, upper = domain.bounds
    step = (upper - lower)[:2].max() / (pixels if domain.dim > 1 else 8 * pixels)
    ticks = [
        np.arange(a + step / 2, max(b, a + step), step) for a, b in zip(lower, upper, strict=True)
    ]
    if domain.dim == 3:
        ticks[2] = np.array([(lower[2] + upper[2]) / 2 if height is None else height])
    x = np.array(np.meshgrid(*ticks, indexing="ij"))
    return Pixels(ticks, step, x, locate(domain, x.reshape(domain.dim, -1).T))
