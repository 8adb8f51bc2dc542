"""The outgoing Green's function G of free space, for which -Laplace(G) - k^2 G = delta.

    1D: exp(-ikr) / (2ik)        2D: -(i / 4) H0(kr)        3D: exp(-ikr) / (4 pi r)

H0 is the Hankel function of the second kind. In an axisymmetric problem the source is a ring, and G
is the mean of the 3D function around the axis.
"""

import math
from typing import NamedTuple

import basix
import numpy as np

from hdg_fenicsx.geometry import reference
from hdg_fenicsx.indexing import in_batches

# These are rules of thumb for the mean around a ring. The part next to the nearest point spans this
# phase at most, and has this many nodes. The rest has as many, and one more per radian of k r.
_NEAR_PHASE, _RING_NODES = 3.0, 20


class GreensFunction(NamedTuple):
    """The field of a unit point source in a uniform medium of unit density.

    Attributes:
        wave_number: The wave number of the medium.
        is_revolved: Whether points are (radius, height) and stand for rings.
        min_distance: Shorter distances count as this one, so that G is finite at its source.
    """

    wave_number: complex
    is_revolved: bool
    min_distance: float

    def __call__(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return G and its gradient by x, for points of shapes (dim, ...) that broadcast."""
        offsets = x - y
        distances = np.maximum(np.sqrt((offsets * offsets).sum(0)), self.min_distance)
        if not self.is_revolved:
            value, slope = self.radial(len(x), distances)
            return value, slope / distances * offsets
        radii = (np.broadcast_to(abs(each[0]), distances.shape).ravel() for each in (x, y))
        means = self._ring_means(distances.ravel(), *radii)
        value, slope, turned = means.reshape(3, *distances.shape)
        return value, np.array([slope * offsets[0] + turned * y[0], slope * offsets[1]])

    def radial(self, dim: int, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return G and dG/dr at the distances r."""
        k = self.wave_number if self.wave_number.imag else self.wave_number.real
        if dim == 2:
            from scipy import special  # slow to import

            z = k * r
            if np.iscomplexobj(z):
                return -0.25j * special.hankel2(0, z), 0.25j * k * special.hankel2(1, z)
            # The Bessel functions of real arguments are several times quicker.
            value = -0.25 * special.y0(z) - 0.25j * special.j0(z)
            return value, 0.25 * k * (special.y1(z) + 1j * special.j1(z))
        if dim == 1:
            return (phase := np.exp(-1j * k * r)) / (2j * k), -phase / 2
        # One tangent gives both the cosine and the sine, far sooner than a complex exp does.
        tangent, inverse = np.tan(-k.real / 2 * r), 1 / r
        modulus = inverse * (np.exp(k.imag * r) / (4 * np.pi) if k.imag else 1 / (4 * np.pi))
        doubled = 2 * modulus / (1 + tangent * tangent)
        value = np.empty(r.shape, complex)
        value.real, value.imag = doubled - modulus, doubled * tangent
        return value, value * (-1j * k - inverse)

    def _ring_means(self, d: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the means of G, G' / R and (1 - cos(phi)) G' / R over the azimuth phi.

        The rings have the radii `a` and `b`, and are `d` apart. So their points are R apart, with
        R^2 = d^2 + 4 a b sin^2(phi / 2). For close rings G has a peak of width d / sqrt(a b) at
        phi = 0, which the substitution phi = width * sinh(t) takes out.
        """
        max_rate = abs(self.wave_number) * np.minimum(a, b).max(initial=0)  # of k R with phi
        split = _NEAR_PHASE / max(max_rate, _NEAR_PHASE)
        near, far = (
            reference.quadrature(basix.CellType.interval, 2 * count - 1)
            for count in (_RING_NODES, _RING_NODES + math.ceil(max_rate))
        )
        means = np.empty((3, len(d)), complex)
        for some in in_batches(len(d), 16 * (len(near.weights) + len(far.weights))):
            gap, product = d[some, None], (a[some] * b[some])[:, None]
            width = gap / np.maximum(np.sqrt(product), gap)
            end = np.arcsinh(split / width)
            t = end * near.points.T
            parts = (
                (width * np.sinh(t), width * np.cosh(t) * end * near.weights),
                (split + (np.pi - split) * far.points.T, (np.pi - split) * far.weights),
            )
            means[:, some] = 0
            for phi, weights in parts:
                versine = 2 * np.sin(phi / 2) ** 2
                value, slope = self.radial(3, r := np.sqrt(gap**2 + 2 * product * versine))
                slope *= weights / r
                means[:, some] += (value * weights).sum(1), slope.sum(1), (slope * versine).sum(1)
        return means / np.pi
