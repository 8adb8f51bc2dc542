"""The problems with a medium or a PML, as both codes see them. It imports neither.

lens:       A Gaussian source in the hexagon, with n = 1 + 0.2 exp(-9 r^2) and an open boundary.
pml:        The same source in a uniform hexagon, with a radial layer.
scatterer:  A plane wave along x and a sound-hard cylinder, in the unit disk with a radial layer.
"""

import numpy as np
from scipy.special import h2vp, hankel2, jvp

SOURCE = (-0.35, 0.1)
CYLINDER = 0.3
LAYERS = {"pml": (0.7, 0.16), "scatterer": (0.88, 0.12)}  # radius, thickness
_TURNS = np.exp(2.39996j * np.arange(200)) * np.linspace(0.45, 0.68, 200)
PROBES = np.c_[_TURNS.real, _TURNS.imag]


def source(x, y, k, exp=np.exp):
    """About a wavelength across."""
    return exp(-(k**2) / 9 * ((x - SOURCE[0]) ** 2 + (y - SOURCE[1]) ** 2))


def lens(x, y, exp=np.exp):
    return 1 + 0.2 * exp(-9 * (x * x + y * y))


def exact(problem, k):
    """The field at the probes; for the scatterer, without the incident wave."""
    if problem == "pml":
        strength = 9 * np.pi / k**2 * np.exp(-9 / 4)
        return -0.25j * strength * hankel2(0, k * np.linalg.norm(PROBES - SOURCE, axis=1))
    order, ka = np.arange(round(1.3 * k * CYLINDER) + 20)[:, None], k * CYLINDER
    weights = -np.where(order, 2, 1) * (-1j) ** order * jvp(order, ka) / h2vp(order, ka)
    return (weights * hankel2(order, k * abs(_TURNS)) * np.cos(order * np.angle(_TURNS))).sum(0)
