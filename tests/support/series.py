"""Exact fields for a plane wave along x that meets a cylinder or a sphere, and for a monopole."""

import numpy as np
from scipy import special


def radial_functions(dim):
    """The regular and the outgoing solution, as f(order, z, derivative)."""
    if dim == 2:
        return special.jvp, special.h2vp

    def outgoing(m, z, derivative):
        return special.spherical_jn(m, z, derivative) - 1j * special.spherical_yn(m, z, derivative)

    return special.spherical_jn, outgoing


class Scatterer:
    """`kind` is "soft", "hard", a relative impedance, or (refractive index, density) inside."""

    def __init__(self, dim, k, radius, kind, extra_terms=20):
        self.dim, self.k, self.radius, self.kind = dim, k, radius, kind
        self.m = m = np.arange(int(2 * k * radius) + extra_terms)[:, None]
        j, h = self.j, self.h = radial_functions(dim)
        # On the surface, du/dr = k * slope * u, with slope = top / bottom.
        if isinstance(kind, tuple):
            index, density = kind
            top, bottom = index / density * j(m, index * k * radius, 1), j(m, index * k * radius, 0)
        else:
            top, bottom = {"soft": (1, 0), "hard": (0, 1)}.get(kind) or (1j, kind)
        z = k * radius
        self.outside = -(bottom * j(m, z, 1) - top * j(m, z, 0)) / (
            bottom * h(m, z, 1) - top * h(m, z, 0)
        )

    def _harmonics(self, cosine):
        m = self.m
        if self.dim == 2:
            return (-1j) ** m * np.where(m, 2, 1) * np.cos(m * np.arccos(np.clip(cosine, -1, 1)))
        return (-1j) ** m * (2 * m + 1) * special.eval_legendre(m, cosine)

    def total(self, points):
        r, k, m = np.linalg.norm(points, axis=1), self.k, self.m
        harmonics = self._harmonics(points[:, 0] / r)
        field = np.exp(-1j * k * points[:, 0])
        field += (harmonics * self.outside * self.h(m, k * np.maximum(r, self.radius), 0)).sum(0)
        if not isinstance(self.kind, tuple):
            return field
        z, index = k * self.radius, self.kind[0]
        inside = (self.j(m, z, 0) + self.outside * self.h(m, z, 0)) / self.j(m, index * z, 0)
        return np.where(
            r < self.radius, (harmonics * inside * self.j(m, index * k * r, 0)).sum(0), field
        )

    def scattered_from_source(self, distance, points):
        """The scattered field outside, for a unit point source at this distance along x."""
        r, k, m = np.linalg.norm(points, axis=1), self.k, self.m
        scale = -0.25j if self.dim == 2 else -1j * k / (4 * np.pi)
        radial = self.outside * self.h(m, k * distance, 0) * self.h(m, k * r, 0)
        return scale * (1j**m * self._harmonics(points[:, 0] / r) * radial).sum(0)

    def far_field(self, directions):
        scale = np.sqrt(2j / (np.pi * self.k)) if self.dim == 2 else 1j / self.k
        return scale * (self._harmonics(directions[:, 0]) * self.outside * 1j**self.m).sum(0)


def monopole(dim, k, r):
    return -0.25j * special.hankel2(0, k * r) if dim == 2 else np.exp(-1j * k * r) / (4 * np.pi * r)


def directions(dim, count=12):
    vectors = np.random.default_rng(0).normal(size=(count, dim))
    return np.r_[np.eye(dim)[:1], vectors / np.linalg.norm(vectors, axis=1, keepdims=True)]
