"""The unknowns of one cell, and the reference matrices that its matrix is a sum of.

A cell's unknowns are grouped into numbered fields. HDG has one field for each component of q, then
u, and then û on all of the cell's facets. FEM has u alone.
"""

from collections.abc import Hashable
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from hdg_fenicsx.forms.integrands import Operand
from hdg_fenicsx.geometry import reference


class Summand(Hashable, Protocol):
    """A key that stands for a reference matrix, or for one at each quadrature point."""

    def matrix(self, space: "CellSpace") -> np.ndarray:
        """Compute the reference matrix in the basis of `space`."""


class Term(NamedTuple):
    """The integral of a test function times a trial function on the reference cell.

    Attributes:
        facet: The local facet that is integrated over, or None for the cell itself.
        test: The test function's field, and 0 for its value or 1 + i for its derivative along X_i.
        trial: The trial function, in the same way.
    """

    facet: int | None
    test: Operand
    trial: Operand

    @property
    def fields(self) -> tuple[int, int]:
        """The fields of the rows and of the columns that the term adds to."""
        return self.test[0], self.trial[0]

    def matrix(self, space: "CellSpace") -> np.ndarray:
        """Integrate the term for all pairs of basis functions of `space`."""
        test, trial = (space.table(operand, self.facet) for operand in (self.test, self.trial))
        return (test.T * space.rule(self.facet).weights) @ trial


class CellSpace:
    """The layout of a cell's unknowns, with cached tables of their basis functions.

    Args:
        element: The element of u, and of each component of q.
        trace_element: The element of û on each facet, or None for FEM.
        quadrature_degree: The degree that all quadrature rules are exact for.

    Attributes:
        num_flux_components: The number of components of q, which is also the field of u.
        num_interior: How many basis functions of `element` belong to the cell's interior.
        order: The basis functions of `element` in the order of our unknowns, interior ones first.
        offsets: Where the unknowns of each field start, and where the last ones end.
    """

    def __init__(
        self,
        element: reference.Element,
        trace_element: reference.Element | None,
        quadrature_degree: int,
    ) -> None:
        self.element, self.trace_element = element, trace_element
        self.quadrature_degree, self.cell_type = quadrature_degree, element.cell_type
        self.num_facets = len(reference.facet_vertices(self.cell_type))
        self.num_interior = len(element.entity_dofs[-1][0])  # Basix numbers them last
        self.order = np.roll(np.arange(element.dim), self.num_interior)
        self.num_flux_components, sizes = 0, [element.dim]
        if trace_element is not None:
            self.num_flux_components = len(element.entity_dofs) - 1
            sizes = [element.dim] * len(element.entity_dofs) + [self.num_facets * trace_element.dim]
        self.offsets = np.cumsum([0, *sizes]).tolist()
        self._tables: dict[Hashable, np.ndarray] = {}

    def rule(self, facet: int | None) -> reference.Rule:
        """Return the quadrature rule on the reference facet, or on the cell if `facet` is None."""
        cell = self.cell_type if facet is None else reference.facet_type(self.cell_type)
        return reference.quadrature(cell, self.quadrature_degree)

    def table(self, operand: Operand, facet: int | None) -> np.ndarray:
        """Tabulate a field's basis, or a derivative of it, at the points of `rule(facet)`.

        The table has the shape (points, unknowns of the field).
        """
        (field, derivative), points = operand, self.rule(facet).points
        if (key := (field > self.num_flux_components, derivative, facet)) not in self._tables:
            if field > self.num_flux_components:  # û, whose functions on other facets are zero here
                assert facet is not None
                values = reference.tabulate(self.trace_element, points)
                self._tables[key] = np.kron(np.eye(self.num_facets)[facet], values)
            else:
                if facet is not None:
                    points = reference.onto_facet(self.cell_type, facet, points)
                table = reference.tables(self.element, points)[derivative]
                self._tables[key] = np.take(table, self.order, axis=1)
        return self._tables[key]

    def nonzero_table(self, operand: Operand, facet: int | None) -> tuple[np.ndarray, int]:
        """Return `table` without û's functions on other facets, and how many columns precede it."""
        if operand[0] <= self.num_flux_components:
            return self.table(operand, facet), 0
        assert facet is not None and self.trace_element is not None
        if "trace" not in self._tables:
            self._tables["trace"] = reference.tabulate(self.trace_element, self.rule(facet).points)
        return self._tables["trace"], facet * self.trace_element.dim

    def stack(self, summands: tuple[Summand, ...]) -> np.ndarray:
        """Return the reference matrices of one block, of shape (matrices, rows, columns)."""
        if summands not in self._tables:
            matrices = [np.array(summand.matrix(self), ndmin=3) for summand in summands]
            self._tables[summands] = np.concatenate(matrices)
        return self._tables[summands]


cell_space = lru_cache(8)(CellSpace)  # so that later solves find the tables ready
