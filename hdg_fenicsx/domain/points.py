"""The same reference points in a batch of cells, with the geometry there.

Arrays are indexed (components..., cell, point). What does not vary within a cell keeps a point
axis of length one, so straight cells cost one Jacobian each.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem

from hdg_fenicsx.domain import reference

if TYPE_CHECKING:
    from hdg_fenicsx.domain.domain import Domain


def product(values: np.ndarray, table: np.ndarray) -> np.ndarray:
    """`values @ table` as one BLAS call, however many leading axes there are."""
    leading = values.shape[:-1]
    flat = values.reshape(int(np.prod(leading)), values.shape[-1])
    return (flat @ table).reshape(*leading, table.shape[-1])


def adjugate(matrix: np.ndarray) -> np.ndarray:
    """The adjugate over the first two axes, of size up to three."""
    if len(matrix) == 1:
        return np.ones_like(matrix)
    if len(matrix) == 2:
        return np.array([[matrix[1, 1], -matrix[0, 1]], [-matrix[1, 0], matrix[0, 0]]])
    return np.array([np.cross(matrix[:, i - 2], matrix[:, i - 1], axis=0) for i in range(3)])


def determinant(matrix: np.ndarray) -> np.ndarray:
    """The determinant over the first two axes, of size up to three."""
    if len(matrix) == 3:
        return (np.cross(matrix[:, 1], matrix[:, 2], axis=0) * matrix[:, 0]).sum(0)
    return (adjugate(matrix)[0] * matrix[:, 0]).sum(0)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse over the first two axes, of size up to three."""
    return adjugate(matrix) / determinant(matrix)


def format_point(x: np.ndarray | tuple[float, ...]) -> str:
    """A point as messages show it."""
    return "(" + ", ".join(f"{value:.6g}" for value in x) + ")"


@dataclass
class Points:
    """A quadrature rule in each of `cells`, or on the local facet `facet` of each."""

    domain: Domain
    cells: np.ndarray
    rule: reference.Rule
    facet: int | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of cells and of points in each."""
        return len(self.cells), len(self.rule.weights)

    def subset(self, chosen: np.ndarray) -> Points:
        """The same points in some of the cells."""
        return Points(self.domain, self.cells[chosen], self.rule, self.facet)

    @cached_property
    def local(self) -> np.ndarray:
        """The points in the reference cell, one in each row."""
        if self.facet is None:
            return self.rule.points
        return reference.onto_facet(self.domain.cell_type, self.facet, self.rule.points)

    @cached_property
    def _nodes(self) -> np.ndarray:
        return self.domain.nodes(self.cells)

    @cached_property
    def x(self) -> np.ndarray:
        """The physical coordinates."""
        basis = reference.tabulate(self.domain.coordinate_element, self.local)
        return product(self._nodes, basis.T)

    @cached_property
    def jacobian(self) -> np.ndarray:
        """dx_i / dX_j."""
        points = self.local[:1] if self.domain.straight[self.cells].all() else self.local
        gradient = reference.tabulate_gradient(self.domain.coordinate_element, points)
        offsets = self._nodes - self._nodes[:, :, :1]  # keeps digits far from the origin
        return np.stack([product(offsets, table.T) for table in gradient], axis=1)

    @cached_property
    def inverse_jacobian(self) -> np.ndarray:
        """dX_i / dx_j."""
        return inverse(self.jacobian)

    @cached_property
    def volume_ratio(self) -> np.ndarray:
        """|det J|."""
        return abs(determinant(self.jacobian))

    def scaled_normal(self, facet: int) -> np.ndarray:
        """A facet's outward normal, times the ratio of its area to the reference facet's."""
        normal = reference.scaled_normals(self.domain.cell_type)[facet]
        return np.tensordot(normal, self.inverse_jacobian, 1) * self.volume_ratio

    @cached_property
    def normal(self) -> np.ndarray:
        """The outward unit normal, for points on a facet."""
        assert self.facet is not None
        scaled = self.scaled_normal(self.facet)
        return scaled / np.linalg.norm(scaled, axis=0)

    @cached_property
    def dx(self) -> np.ndarray:
        """The physical quadrature weights."""
        if self.facet is None:
            return self.volume_ratio * self.rule.weights
        return np.linalg.norm(self.scaled_normal(self.facet), axis=0) * self.rule.weights

    def values(self, function: fem.Function) -> np.ndarray:
        """A scalar or vector Lagrange function at the points."""
        basis = reference.tabulate(function.ufl_element(), self.local)
        return product(cell_coefficients(function, self.cells), basis.T)

    def gradient(self, element: reference.Element, coefficients: np.ndarray) -> np.ndarray:
        """The gradient of the scalar function with these (cell, function) coefficients."""
        tables = reference.tabulate_gradient(element, self.local)
        return (self.inverse_jacobian * (coefficients @ tables.mT)[:, None]).sum(0)

    def moments(self, values: np.ndarray, element: reference.Element) -> np.ndarray:
        """The integrals of `values` times each basis function, as (cell, function)."""
        return (values * self.dx) @ reference.tabulate(element, self.local)

    def gradient_moments(self, vectors: np.ndarray, element: reference.Element) -> np.ndarray:
        """The integrals of `vectors` dotted with each basis gradient, as (cell, function)."""
        pulled_back = (self.inverse_jacobian * vectors).sum(1) * self.dx
        return (pulled_back @ reference.tabulate_gradient(element, self.local)).sum(0)

    def describe(self, where: np.ndarray) -> str:
        """The first point at which the mask `where` holds, for a message."""
        cell, point = np.argwhere(np.broadcast_to(where, self.shape))[0]
        return format_point(self.x[:, cell, point])


def cell_coefficients(function: fem.Function, cells: np.ndarray) -> np.ndarray:
    """A function's coefficients as (cell, basis function), after a component axis if a vector."""
    dofmap = function.function_space.dofmap
    if not function.ufl_shape:
        return function.x.array[dofmap.list[cells]]
    return np.moveaxis(function.x.array.reshape(-1, dofmap.bs)[dofmap.list[cells]], -1, 0)
