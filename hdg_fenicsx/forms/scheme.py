"""What the solver needs from a discretisation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from dolfinx.common import IndexMap

from hdg_fenicsx.forms.screens import split_nodes
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.points import Points
from hdg_fenicsx.problem.model import Model

type Flux = Callable[[np.ndarray], np.ndarray]
type Kernel = Callable[[np.ndarray], tuple[np.ndarray, Flux]]


class CellBatch(NamedTuple):
    """The matrices of some cells, and the map from their unknowns to the coefficients of q."""

    cells: np.ndarray
    matrices: np.ndarray
    flux: Flux


class Scheme(ABC):
    """A discretisation in which each cell has interior unknowns, then ones on the skeleton.

    Attributes:
        element: The element of u in the form.
        u_element: That of the function that holds u.
        num_interior: How many of a cell's unknowns belong to it alone.
        cell_slots: Where the basis of `element` sits among a cell's unknowns.
        facet_slots: For each local facet, which of the cell's skeleton unknowns live on it.
        index_map: The parallel layout of the skeleton's nodes.
        block_size: The unknowns of each node.
        skeleton_size: About the number of skeleton unknowns on all ranks.
        dofs: Each cell's skeleton unknowns, numbered node * block_size + i.
    """

    element: reference.Element
    u_element: reference.Element
    num_interior: int
    cell_slots: np.ndarray
    facet_slots: np.ndarray
    index_map: IndexMap
    block_size: int
    skeleton_size: int
    dofs: np.ndarray

    def __init__(self, model: Model) -> None:
        self.model, self.domain, self.degree = model, model.domain, model.degree

    def _split_at_screens(self) -> None:
        """Give each side of a screen skeleton unknowns of its own."""
        if self.model.has_screens:
            nodes, within = np.divmod(self.dofs, self.block_size)
            unsplit = self.index_map.size_global
            self.index_map, nodes = split_nodes(
                self.domain, self.index_map, nodes, self.facet_slots, self.model.is_screen
            )
            self.dofs = nodes * self.block_size + within
            self.skeleton_size += (self.index_map.size_global - unsplit) * self.block_size // 2

    @property
    def size(self) -> int:
        """The number of a cell's unknowns."""
        return self.num_interior + self.dofs.shape[1]

    def batches(self) -> Iterator[CellBatch]:
        """The matrices of all owned cells, each by the cheapest kernel that is exact for it."""
        is_simple = self.domain.straight & self.model.medium.uniform
        for cells in self.domain.batches(self.size**2, np.flatnonzero(is_simple)):
            points = Points(self.domain, cells, reference.quadrature(self.domain.cell_type, 0))
            density, wave_number = self.model.medium.density, self.model.medium.wave_number
            mass = wave_number[cells] ** 2 / density[cells]
            yield CellBatch(cells, *self.affine_kernel(points, density[cells], mass))
        if others := list(self.domain.batches(2 * self.size**2, np.flatnonzero(~is_simple))):
            kernel = self.general_kernel(len(others[0]))
            yield from (CellBatch(cells, *kernel(cells)) for cells in others)

    @abstractmethod
    def affine_kernel(
        self, points: Points, density: np.ndarray, mass: np.ndarray
    ) -> tuple[np.ndarray, Flux]:
        """The matrices of straight simplices with constant coefficients."""

    @abstractmethod
    def general_kernel(self, size: int) -> Kernel:
        """Compile the UFL form, for batches of up to `size` cells of any kind."""

    @abstractmethod
    def trace_basis(self, points: Points) -> np.ndarray:
        """The basis of a facet's skeleton unknowns at points on it, as (point, function)."""

    @abstractmethod
    def trace_function(self, skeleton: np.ndarray) -> fem.Function | None:
        """The skeleton's values as a function, if they are one."""
