"""Perfectly matched layers: the coordinates become x - i s(depth), so exp(-ikx) decays.

s grows as the cube of the depth. It is scaled by 1/k, which makes the attenuation the same at
every frequency and leaves nothing to tune.
"""

from dataclasses import dataclass

import numpy as np

from hdg_fenicsx import checks
from hdg_fenicsx.errors import InputError

# k s at the layer's far side: a wave at normal incidence returns weaker by exp(-2 * 7), about 1e-6.
_ATTENUATION = 7.0


def _profile(depth: np.ndarray, thickness: float, k: float) -> tuple[np.ndarray, np.ndarray]:
    """The shift s and its slope, which stays constant in any cells beyond the layer."""
    within = np.clip(depth / thickness, 0, 1)
    slope = 3 * _ATTENUATION / (k * thickness) * within**2
    return slope * (depth - 2 / 3 * within * thickness), slope


@dataclass(frozen=True)
class RadialPML:
    """An absorbing layer from `radius` to `radius + thickness` around `center`, or the origin."""

    radius: float
    thickness: float
    center: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        checks.positive("The PML's radius", self.radius)
        checks.positive("The PML's thickness", self.thickness)
        if self.center is not None:
            object.__setattr__(self, "center", checks.coordinates("The PML's center", self.center))

    def _offset(self, x: np.ndarray) -> np.ndarray:
        center = _corner("center", self.center or (0.0,) * len(x), x)
        return x - center

    def depth(self, x: np.ndarray) -> np.ndarray:
        """How far points, with the axis first, are into the layer; negative before it."""
        return np.linalg.norm(self._offset(x), axis=0) - self.radius

    def stretch(self, x: np.ndarray, k: float) -> np.ndarray:
        """The Jacobian of the complex coordinates, with its two axes first."""
        offset = self._offset(x)
        r = np.maximum(np.linalg.norm(offset, axis=0), self.radius)
        shift, slope = _profile(r - self.radius, self.thickness, k)
        identity = np.eye(len(x)).reshape(len(x), len(x), *[1] * r.ndim)
        radial = offset[:, None] * offset[None] / r**2
        return identity - 1j * (slope * radial + shift / r * (identity - radial))


@dataclass(frozen=True)
class CartesianPML:
    """An absorbing layer of `thickness` around the box with the corners `lower` and `upper`.

    A side of the box that the mesh does not reach beyond has no layer.
    """

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    thickness: float

    def __post_init__(self) -> None:
        for name in ("lower", "upper"):
            corner = checks.coordinates(f"The PML's {name} corner", getattr(self, name))
            object.__setattr__(self, name, corner)
        checks.positive("The PML's thickness", self.thickness)
        if len(self.lower) != len(self.upper) or not np.less(self.lower, self.upper).all():
            raise InputError(
                f"The PML's lower corner {self.lower} must be below its upper corner {self.upper} "
                "along every axis."
            )

    def _depths(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(
            _corner("corners", self.lower, x) - x, x - _corner("corners", self.upper, x)
        )

    def depth(self, x: np.ndarray) -> np.ndarray:
        """How far points, with the axis first, are into the layer; negative before it."""
        return self._depths(x).max(0)

    def stretch(self, x: np.ndarray, k: float) -> np.ndarray:
        """The Jacobian of the complex coordinates, with its two axes first."""
        _, slope = _profile(self._depths(x), self.thickness, k)
        return np.einsum("ij,j...->ij...", np.eye(len(x)), 1 - 1j * slope)


type PML = RadialPML | CartesianPML


def _corner(name: str, point: tuple[float, ...], x: np.ndarray) -> np.ndarray:
    if len(point) != len(x):
        raise InputError(f"The mesh is {len(x)}D, but the PML's {name} has {len(point)} axes.")
    return np.reshape(point, (-1, *[1] * (x.ndim - 1)))


def in_layer(pml: PML, x: np.ndarray) -> np.ndarray:
    """Which points, with the axis first, are in the layer by more than rounding."""
    return pml.depth(x) > 1e-6 * pml.thickness
