"""Compute relative L2 errors against an exact solution."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from hdg_fenicsx.domain.cellwise_functions import values_at
from hdg_fenicsx.errors import InputError
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.problem.data_sampling import DataSampler
from hdg_fenicsx.problem.helmholtz import Helmholtz
from hdg_fenicsx.problem.known_solutions import ExactSolution
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.runtime.parallel import collective

# Two rules of thumb trade the accuracy of the norms against their time. The quadrature gains one
# point along each axis for this much kh, to follow the exact solution's oscillation in a cell.
_KH_PER_POINT = 1.5
_MAX_QUADRATURE_DEGREE = {1: 500, 2: 60, 3: 30}  # by dimension


class Errors(NamedTuple):
    """Relative L2 errors. `q` is None without an exact q, and `u_star` is None for FEM."""

    u: float
    q: float | None
    u_star: float | None


def error_degree(model: Model) -> int:
    """Return a quadrature degree that gives u*'s squared error to about four digits. Collective."""
    domain, kh = model.domain, model.largest_kh()
    # The degree rises in steps of 2, so that a sweep compiles a UFL expression for few rules.
    degree = 2 * model.degree + 2 * domain.geometry_degree + 2 * math.ceil(kh / _KH_PER_POINT)
    return min(degree, _MAX_QUADRATURE_DEGREE[domain.dim])


def relative_errors(
    model: Model, comparisons: Sequence[tuple[DataSampler, Sequence[fem.Function]]]
) -> list[float]:
    """Return the relative L2 error of each function, over the cells outside the PML. Collective.

    Args:
        model: The problem on its mesh.
        comparisons: Pairs of an exact field and the functions that approximate it. The result is
            one flat list, in the order of these functions.
    """
    domain, degree = model.domain, error_degree(model)
    # A row for each function holds the squared norms of its error and of its exact field.
    squares = np.zeros((sum(len(functions) for _, functions in comparisons), 2))
    with collective(domain.comm):
        for points in domain.cell_points(degree, np.flatnonzero(~model.layer.cells)):
            rows = iter(squares)  # each comparison goes on where the last one stopped
            for exact_field, functions in comparisons:
                exact = exact_field(points)
                norm = _squared_norm(exact, points.dx)
                for function, row in zip(functions, rows, strict=False):
                    row += _squared_norm(values_at(function, points) - exact, points.dx), norm
    errors, norms = domain.comm.allreduce(squares).T
    if not norms.all():
        raise InputError("The exact solution is zero, so it has no relative error.")
    return np.sqrt(errors / norms).tolist()


def interpolation_errors(problem: Helmholtz, degree: int, exact: ExactSolution) -> Errors:
    """Return the errors of the Lagrange interpolants in the spaces of u, q and u*. Collective."""
    domain, shape = problem.domain, (problem.domain.dim,)

    def interpolant(values: Callable, degree: int, shape: tuple[int, ...] | None) -> fem.Function:
        element = reference.lagrange(domain.cell_type, degree, shape=shape)
        function = fem.Function(domain.space(element))
        function.interpolate(values)
        return function

    scalars = [interpolant(exact.u, p, None) for p in (degree, degree + 1)]
    vector = interpolant(lambda x: exact.q(x)[: domain.dim], degree, shape)
    u_pair = DataSampler("u", exact.u, domain), scalars
    q_pair = DataSampler("q", exact.q, domain, shape=shape), [vector]
    u, u_star, q = relative_errors(Model(problem, degree), [u_pair, q_pair])
    return Errors(u, q, u_star)


def _squared_norm(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the sum of `weights` times |`values`|^2, with the two broadcast against each other."""
    weighted = values * weights
    return np.vdot(np.broadcast_to(values, weighted.shape), weighted).real
