"""A fluid by its sound speed, density and attenuation."""

from typing import Any, NamedTuple

import numpy as np

from hdg_fenicsx.acoustics.absorbers import Porous, equivalent_fluid
from hdg_fenicsx.acoustics.grid import Grid
from hdg_fenicsx.acoustics.spectrum import Spectrum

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


type Varying = Profile | Grid
type Property = complex | Varying | Spectrum


class Fluid(NamedTuple):
    """A material at one frequency, and at some points if it varies."""

    density: Any
    wave_number: Any
    source: Any


class Material(NamedTuple):
    """A region's properties. Without a frequency, the sound speed is 1."""

    sound_speed: Property = 1.0
    refractive_index: Property = 1.0
    density: Property = 1.0
    attenuation: Property = 0.0
    source: Property = 0.0
    porous: Porous | None = None

    @property
    def varying(self) -> list[Varying]:
        """Those that depend on the position."""
        return [value for value in self if isinstance(value, Profile | Grid)]

    def fluid(self, omega: float, x: np.ndarray | None = None) -> Fluid:
        """What it acts like. Points of shape (3, N) are needed if it varies."""
        hertz = omega / (2 * np.pi)
        speed, index, density, attenuation, source = (
            value(x) if x is not None and isinstance(value, Profile | Grid) else at(value, hertz)
            for value in self[:-1]
        )
        if self.porous:
            speed, density = equivalent_fluid(self.porous, hertz, speed, density)
        return Fluid(
            density, omega * index / speed - 1j * attenuation / _DECIBELS_PER_NEPER, source
        )


def stated_values(value: Any) -> np.ndarray:
    """The number, or all those in a profile, grid or table."""
    return np.ravel(getattr(value, "values", value))


def at(value: Any, frequency: float) -> Any:
    """A value that may be a table, at a frequency."""
    return value(frequency) if isinstance(value, Spectrum) else value
