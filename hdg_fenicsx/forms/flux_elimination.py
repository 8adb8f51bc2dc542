"""Eliminate HDG's flux q once on the reference cell, instead of once in every cell.

This works if all factors of q's terms are constant within a cell, as they are on an affine cell
with a constant compliance. Let z be the unknowns of u and û, and x the Kronecker product.

- The block of q with itself is A x M, where A is a dim by dim matrix of the cell and M is the
  reference mass matrix.
- Each coupling of q to z is b x R, where b is a vector of the cell and R is a reference matrix.

Both are inverted or multiplied factor by factor, so

    q = -sum over the couplings of (A^-1 b) x (M^-1 R) z

and each pair of couplings leaves the term R^T M^-1 R' in the Schur complement, with the factor
-b . A^-1 b'. That is again a reference matrix times a number for each cell. M^-1 R is what the DG
literature calls a lifting operator.

On a curved cell, or where the density varies, the factors vary and each cell has its own M. But if
the compliance is isotropic, the components of q are still not coupled to each other. Static
condensation then eliminates one after the other, and `solve_for_flux` finds them again.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hdg_fenicsx.forms.cell_space import CellSpace, Term, cell_space
from hdg_fenicsx.forms.tensor_representation import CellMatrices, Factors
from hdg_fenicsx.geometry.small_matrices import flat_matmul, inverse
from hdg_fenicsx.linalg.static_condensation import condense

_MASS = Term(None, (0, 0), (0, 0))  # M


class _CouplingPair(NamedTuple):
    """Two couplings of q, which together leave a term in the Schur complement."""

    first: Term
    second: Term

    @property
    def fields(self) -> tuple[int, int]:
        """The fields of the rows and of the columns that the term adds to."""
        return self.first.trial[0], self.second.trial[0]

    def matrix(self, space: CellSpace) -> np.ndarray:
        """Return the reference matrix R^T M^-1 R'."""
        return self.first.matrix(space).T @ _lift(space, self.second)


@lru_cache(64)
def _lift(space: CellSpace, coupling: Term) -> np.ndarray:
    """Return the lifting operator M^-1 R of a coupling."""
    return np.linalg.solve(_MASS.matrix(space), coupling.matrix(space))


@lru_cache(8)
def _lifts(space: CellSpace, couplings: tuple[Term, ...]) -> np.ndarray:
    """Return the lifting operators of all couplings, padded to all of z and stacked."""
    offsets = np.subtract(space.offsets, space.offsets[space.num_flux_components])
    lifts = np.zeros((len(couplings), space.element.dim, offsets[-1]))
    for lift, coupling in zip(lifts, couplings, strict=True):
        field = coupling.trial[0]
        lift[:, offsets[field] : offsets[field + 1]] = _lift(space, coupling)
    return lifts.reshape(-1, offsets[-1])


class FluxRecovery(NamedTuple):
    """The map from the unknowns z of u and û back to q, for a batch of cells.

    Attributes:
        lifts: The stacked lifting operators M^-1 R.
        weights: The vectors -A^-1 b, of shape (dim, couplings, cells).
    """

    lifts: np.ndarray
    weights: np.ndarray

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Return q of shape (dim, cells, basis functions), for z of shape (cells, unknowns)."""
        _, couplings, cells = self.weights.shape
        # A complex vector is two real ones, which keeps the products with real matrices real.
        real_z = np.ascontiguousarray(z.T).view(float)
        lifted = (self.lifts @ real_z).reshape(couplings, -1, 2 * cells)
        if np.iscomplexobj(self.weights):
            return np.einsum("ikc,knc->inc", self.weights, lifted.view(complex)).mT
        return np.einsum("ikc,knc->inc", self.weights.repeat(2, 2), lifted).view(complex).mT


def eliminate_flux(space: CellSpace, factors: Factors) -> tuple[Factors, FluxRecovery] | None:
    """Return the terms of the Schur complement in u and û, and the map back to q.

    Return None if the terms of q do not have the form above. Each cell then eliminates its own q.
    """
    dim = space.num_flux_components
    with_flux = {term: factor for term, factor in factors.items() if term.test[0] < dim}
    if any(factor.shape[1] > 1 for factor in with_flux.values()):
        return None
    dtype, cells = np.result_type(*with_flux.values()), len(next(iter(with_flux.values())))
    a, vectors = np.zeros((dim, dim, cells), dtype), dict[Term, np.ndarray]()
    for (facet, (i, derivative), trial), factor in with_flux.items():
        if trial[0] >= dim:  # component i of the vector b of a coupling
            coupling = Term(facet, (0, derivative), trial)
            vectors.setdefault(coupling, np.zeros((dim, cells), dtype))[i] = factor[:, 0]
        elif facet is None and derivative == trial[1] == 0:  # an entry of A
            a[i, trial[0]] = a[trial[0], i] = factor[:, 0]
        else:
            return None

    couplings, b = tuple(vectors), np.stack(list(vectors.values()), axis=1)
    weights = np.einsum("ijc,jkc->ikc", -inverse(a), b)
    products = np.einsum("ikc,ilc->klc", b, weights)
    remaining: dict = {term: factor for term, factor in factors.items() if term not in with_flux}
    for i, j in np.ndindex(products.shape[:2]):
        if (pair := _CouplingPair(couplings[i], couplings[j])).fields[0] <= pair.fields[1]:
            remaining[pair] = products[i, j, :, None]
    return remaining, FluxRecovery(_lifts(space, couplings), weights)


def has_uncoupled_components(space: CellSpace, factors: Factors) -> bool:
    """Return whether q's block with itself is one mass matrix, repeated for each component."""
    dim = space.num_flux_components
    masses = [Term(None, (i, 0), (i, 0)) for i in range(dim)]
    if {term for term in factors if term.trial[0] < dim} != set(masses):
        return False
    return all(np.array_equal(factors[term], factors[_MASS]) for term in masses)


def solve_for_flux(space: CellSpace, factors: Factors, z: np.ndarray) -> np.ndarray:
    """Return q of shape (dim, cells, basis functions), in cells with uncoupled components.

    `z` holds the unknowns of u and û, with shape (cells, unknowns).
    """
    dim, size = space.num_flux_components, space.element.dim
    offsets = np.subtract(space.offsets, space.offsets[dim])
    loads = np.zeros((len(z), size, dim), complex)
    for (facet, test, trial), factor in factors.items():
        if test[0] < dim <= trial[0]:  # a coupling, which goes to the right-hand side
            (table, before), weights = space.nonzero_table(trial, facet), space.rule(facet).weights
            start = offsets[trial[0]] + before
            values = flat_matmul(z[:, start : start + table.shape[1]], table.T)
            loads[:, :, test[0]] -= flat_matmul(values * factor * weights, space.table(test, facet))
    mass = CellMatrices(
        cell_space(space.element, None, space.quadrature_degree), {_MASS: factors[_MASS]}
    )
    # A real matrix takes the real and the imaginary parts as separate loads.
    solved = condense(mass, size, loads=loads.view(mass.dtype)).responses
    return np.moveaxis(solved.view(complex), 2, 0)
