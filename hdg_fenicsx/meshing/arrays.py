"""A whole mesh and its groups, as arrays."""

from dataclasses import dataclass, field
from typing import NamedTuple

import basix
import numpy as np


class Group(NamedTuple):
    """Cells or facets under one number. Groups may overlap, and `name` may be empty."""

    number: int
    name: str
    members: np.ndarray
    detached: bool = False  # the file lists facets that belong to no cell

    @property
    def label(self) -> str:
        """The group as messages show it."""
        return f"{self.name!r} ({self.number})" if self.name else str(self.number)


@dataclass
class MeshArrays:
    """A whole mesh, with each cell's nodes in Basix's order.

    A region's members are rows of `cells`; a boundary's are rows of vertex numbers.
    """

    cell_type: basix.CellType
    degree: int
    x: np.ndarray
    cells: np.ndarray
    regions: list[Group] = field(default_factory=list)
    boundaries: list[Group] = field(default_factory=list)
    origin: np.ndarray = field(default_factory=lambda: np.zeros(3))
    warnings: list[str] = field(default_factory=list)
