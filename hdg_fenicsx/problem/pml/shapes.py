"""The three ways in which a user says where the perfectly matched layer (PML) is."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import numpy as np

from hdg_fenicsx import checks
from hdg_fenicsx.domain.physical_groups import Key
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry.coordinate_frame import Coordinates

STRENGTH_RANGE = 1e-3, 1e3


@dataclass(frozen=True)
class RadialPML:
    """An absorbing layer from `radius` to `radius + thickness` around `center`, or the origin.

    `strength` scales the layer's absorption, which is otherwise fitted to k, the cells and the
    degree.
    """

    radius: float
    thickness: float
    center: Coordinates | None = None
    _: KW_ONLY
    strength: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("The PML's radius", self.radius)
        checks.positive("The PML's thickness", self.thickness)
        checks.between("The PML's strength", self.strength, *STRENGTH_RANGE)
        if self.center is not None:
            object.__setattr__(self, "center", checks.coordinates("The PML's center", self.center))


@dataclass(frozen=True)
class CartesianPML:
    """An absorbing layer of `thickness` around the box with the corners `lower` and `upper`.

    A side of the box that the mesh does not reach beyond has no layer. `strength` is as in
    `RadialPML`.
    """

    lower: Coordinates
    upper: Coordinates
    thickness: float
    _: KW_ONLY
    strength: float = 1.0

    def __post_init__(self) -> None:
        for name in ("lower", "upper"):
            corner = checks.coordinates(f"The PML's {name} corner", getattr(self, name))
            object.__setattr__(self, name, corner)
        checks.positive("The PML's thickness", self.thickness)
        checks.between("The PML's strength", self.strength, *STRENGTH_RANGE)
        if len(self.lower) != len(self.upper) or not np.less(self.lower, self.upper).all():
            raise InputError(
                f"The PML's lower corner {self.lower} must be below its upper corner {self.upper} "
                "along every axis."
            )


@dataclass(frozen=True, kw_only=True, repr=False)
class ConformalPML:
    """An absorbing layer around any convex shape. Give either `region` or `boundary`.

    Attributes:
        region: The region of the mesh that is the layer, or a list of regions.
        boundary: For a mesh that has no layer, the outer boundary on which to grow one, or a list
            of boundaries. "*" stands for all of the outer boundary that has no condition by name.
            The solution's `problem` then has the larger mesh, with this boundary at its far side.
        thickness: The layer's thickness. By default a region is measured, and a layer that is
            grown is as thick as its cells need, which is the cheapest.
        strength: As in `RadialPML`.
    """

    region: Key | Sequence[Key] | None = None
    boundary: Key | Sequence[Key] | None = None
    thickness: float | None = None
    strength: float = 1.0

    def __post_init__(self) -> None:
        if (self.region is None) == (self.boundary is None):
            raise InputError(
                "A ConformalPML needs either the region of the mesh that is the layer, or the "
                "boundary on which to grow one, and not both."
            )
        kind = "boundary" if self.region is None else "region"
        if isinstance(given := getattr(self, kind), list):
            object.__setattr__(self, kind, tuple(given))  # so that the layer can be hashed
        if not (keys := group_keys(self)) or not all(map(_is_key, keys)):
            raise InputError(
                f"The PML's {kind} must be a name, a number or a list of them, not {given!r}."
            )
        if self.thickness is not None:
            checks.positive("The PML's thickness", self.thickness)
        checks.between("The PML's strength", self.strength, *STRENGTH_RANGE)

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"ConformalPML({', '.join(given)})"


type PML = RadialPML | CartesianPML | ConformalPML


def _is_key(value: object) -> bool:
    """Return whether a value can name a group of the mesh."""
    return isinstance(value, str | Integral) and not isinstance(value, bool)


def group_keys(pml: ConformalPML) -> tuple[Key, ...]:
    """Return the names or numbers of the layer's regions, or else of its boundaries."""
    given: Any = pml.boundary if pml.region is None else pml.region
    return given if isinstance(given, tuple) else (given,)
