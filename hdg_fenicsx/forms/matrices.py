"""Cell matrices as sums of terms: reference integrals, each with a factor that holds all data.

A factor is indexed (cell, point). Where it has one point, it is the same throughout the cell, and
the terms of a block are one product of their factors with their reference matrices.
"""

from collections import defaultdict

import numpy as np

from hdg_fenicsx.forms.integrands import Integrand
from hdg_fenicsx.forms.space import CellSpace, Term
from hdg_fenicsx.geometry.points import Points

type Factors = dict[Term, np.ndarray]

_SMALL_TABLE = 2**16  # numbers in a table of all products of test and trial functions at all points


def pull_back(integrand: Integrand, points: Points, data: list[np.ndarray]) -> Factors:
    """Take an integrand to the reference cell, by the chain rule."""
    is_zero = [not datum.any() for datum in data]

    def chain(derivative: int) -> list[tuple[int, np.ndarray | None]]:
        return (
            list(enumerate(points.inverse_jacobian[:, derivative - 1], 1))
            if derivative
            else [(0, None)]
        )

    factors: Factors = {}
    for ((test, i), (trial, j)), weights in integrand.items():
        if not (parts := [weight * data[datum] for datum, weight in weights if not is_zero[datum]]):
            continue
        physical = sum(parts[1:], parts[0]) * points.size_ratio
        for a, left in chain(i):
            half = physical if left is None else physical * left
            for b, right in chain(j):
                term = Term(points.facet, (test, a), (trial, b))
                value = half if right is None else half * right
                factors[term] = factors[term] + value if term in factors else value
    return factors


class CellMatrices:
    """The upper triangles of a batch of matrices. They are built a slice of cells at a time.

    Args:
        space: The unknowns.
        factors: The terms.
        first_field: The fields before this one have been eliminated.
    """

    def __init__(self, space: CellSpace, factors: Factors, first_field: int = 0) -> None:
        self._space, self._fields = space, range(first_field, len(space.offsets) - 1)
        size = space.offsets[-1] - space.offsets[first_field]
        self.shape = len(next(iter(factors.values()))), size, size
        is_complex = any(np.iscomplexobj(f) and f.imag.any() for f in factors.values())
        self.dtype = np.dtype(complex if is_complex else float)

        constant: dict[tuple[int, int], Factors] = defaultdict(dict)
        self._varying: dict[tuple[int, int], Factors] = defaultdict(dict)
        for term, factor in factors.items():
            group = constant if factor.shape[1] == 1 else self._varying
            group[term.fields][term] = factor if is_complex else factor.real
        self._constant = {
            block: (np.hstack(list(terms.values())), space.stack(tuple(terms)))
            for block, terms in constant.items()
        }

    def __getitem__(self, cells: slice) -> np.ndarray:
        count, offsets = len(range(self.shape[0])[cells]), self._space.offsets
        matrices, first = np.empty((count, *self.shape[1:]), self.dtype), offsets[self._fields[0]]
        spans = {f: slice(offsets[f] - first, offsets[f + 1] - first) for f in self._fields}
        for test in self._fields:
            for trial in range(test, self._fields.stop):
                target = matrices[:, spans[test], spans[trial]]
                parts = [part.reshape(target.shape) for part in self._parts((test, trial), cells)]
                if len(parts) > 1:
                    np.add(sum(parts[2:], parts[1]), parts[0], out=target)
                else:
                    target[...] = parts[0] if parts else 0
        return matrices

    def _parts(self, block: tuple[int, int], cells: slice) -> list[np.ndarray]:
        space, parts = self._space, []
        if block in self._constant:
            factors, stack = self._constant[block]
            parts.append(factors[cells] @ stack)
        # Terms with the same test functions share a product.
        weighted: dict[tuple, np.ndarray] = {}
        for term, factor in self._varying.get(block, {}).items():
            test, trial = (space.table(jet, term.facet) for jet in (term.test, term.trial))
            weights = factor[cells] * space.rule(term.facet).weights
            if test.size * trial.shape[1] <= _SMALL_TABLE:
                parts.append(weights @ (test[:, :, None] * trial[:, None]).reshape(len(test), -1))
            elif (key := (term.test, term.facet)) in weighted:
                weighted[key] = weighted[key] + weights[:, :, None] * trial
            else:
                weighted[key] = weights[:, :, None] * trial
        for key, values in weighted.items():  # a complex matrix is a real one of twice the width
            parts.append((space.table(*key).T @ values.view(float)).view(values.dtype))
        return parts
