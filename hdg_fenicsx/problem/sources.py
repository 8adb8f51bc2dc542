"""Point sources and incident plane waves.

`PointSource` and `PlaneWave` are what the user states. `IncidentField` is a plane wave once the
surrounding medium and any reflecting planes are known, so that it can be evaluated.
`SourceField` is the same for point sources in open space.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Number
from typing import NamedTuple

import numpy as np

from hdg_fenicsx import checks
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.domain.locate_points import as_points
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry.coordinate_frame import Coordinates
from hdg_fenicsx.problem.data_sampling import Data
from hdg_fenicsx.problem.greens_function import GreensFunction


@dataclass(frozen=True)
class PointSource:
    """A monopole: the source f is `amplitude` times Dirac's delta at `position`."""

    position: Coordinates
    amplitude: complex = 1.0

    def __post_init__(self) -> None:
        position = checks.coordinates("A point source's position", self.position)
        object.__setattr__(self, "position", position)
        checks.finite("A point source's amplitude", self.amplitude)


@dataclass(frozen=True)
class PlaneWave:
    """The incident wave amplitude exp(-i k n d.x), where d is the unit vector of `direction`."""

    direction: Coordinates
    amplitude: complex = 1.0

    def __post_init__(self) -> None:
        direction = checks.coordinates("A plane wave's direction", self.direction)
        if not any(direction):
            raise InputError("A plane wave's direction must not be zero.")
        object.__setattr__(self, "direction", direction)
        checks.finite("A plane wave's amplitude", self.amplitude)


type Source = Data | PointSource | Sequence[Data | PointSource]


def split_source(source: Source) -> tuple[list[Data], list[PointSource]]:
    """Return the volume sources and the point sources in a source, or in a list of sources."""
    parts = list(source) if isinstance(source, list | tuple) else [source]
    if len(parts) > 1 and all(isinstance(part, Number) for part in parts):
        raise InputError(f"The source {source} is a list of numbers. Is it PointSource({source})?")
    points = [part for part in parts if isinstance(part, PointSource)]
    return [part for part in parts if not isinstance(part, PointSource)], points


def source_positions(domain: Domain, source: Source) -> np.ndarray:
    """Return the positions of all point sources, with shape (sources, dim). Collective."""
    return as_points(domain, [tuple(s.position) for s in split_source(source)[1]], "point source")


class Wave(NamedTuple):
    """A plane wave's unit direction, and its value at the origin."""

    direction: np.ndarray
    amplitude: complex


@dataclass
class IncidentField:
    """A plane wave and its mirror images, in the uniform medium that surrounds the scatterers.

    Attributes:
        waves: The direct wave, followed by its reflections in any baffle or ground plane.
        density: The density of the surrounding medium.
        wave_number: The wave number k n of the surrounding medium.
    """

    waves: list[Wave]
    density: complex
    wave_number: complex

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the field and its gradient at points x of shape (dim, ...)."""
        directions, amplitudes = map(np.array, zip(*self.waves, strict=True))
        # Each wave is amplitude * exp(vector . x), and the last line sums over the waves.
        vectors = -1j * self.wave_number * directions
        phases = np.exp(np.tensordot(vectors, x, 1))
        return np.tensordot(amplitudes, phases, 1), np.tensordot(vectors.T * amplitudes, phases, 1)

    def direct_modulus(self, x: np.ndarray) -> np.ndarray:
        """Return the modulus of the direct wave, as a scale that interference cannot cancel."""
        return abs(replace(self, waves=self.waves[:1])(x)[0])


class SourceField(NamedTuple):
    """The field that point sources and their mirror images would have without any scatterer.

    Attributes:
        positions: The sources and their images, in rows.
        strengths: Their amplitudes, times the density of the medium.
        green: The Green's function of the medium.
    """

    positions: np.ndarray
    strengths: np.ndarray
    green: GreensFunction

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the field and its gradient at points x of shape (dim, ...)."""
        total = np.zeros((1 + len(x), *x.shape[1:]), complex)
        for position, strength in zip(self.positions, self.strengths, strict=True):
            value, gradient = self.green(x, position.reshape(-1, *[1] * (x.ndim - 1)))
            total[0] += strength * value
            total[1:] += strength * gradient
        return total[0], total[1:]

    def blunted(self, distance: float) -> "SourceField":
        """Return the same field, but constant within this distance of each source."""
        return self._replace(green=self.green._replace(min_distance=distance))


type KnownField = IncidentField | SourceField
