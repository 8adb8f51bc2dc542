"""A fluid by its sound speed, density and attenuation."""

from typing import Any, NamedTuple

import numpy as np

_DECIBELS_PER_NEPER = 20 / np.log(10)


class Profile(NamedTuple):
    """Values that are linear between positions along x, y, z or r, and constant beyond them."""

    along: str
    at: list[float]
    values: list[complex]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The values at points of shape (3, N)."""
        return np.interp(self.position(x), self.at, self.values)

    def position(self, x: np.ndarray) -> np.ndarray:
        """How far along the profile those points are."""
        return np.linalg.norm(x, axis=0) if self.along == "r" else x["xyz".index(self.along)]


type Property = complex | Profile


class Material(NamedTuple):
    """A region's properties. Without a frequency, the sound speed is 1."""

    sound_speed: Property = 1.0
    refractive_index: Property = 1.0
    density: Property = 1.0
    attenuation: Property = 0.0
    source: Property = 0.0

    def wave_number(self, omega: float) -> Any:
        """The complex k n, once any profiles have been sampled."""
        m: Any = self
        return omega * m.refractive_index / m.sound_speed - 1j * m.attenuation / _DECIBELS_PER_NEPER
