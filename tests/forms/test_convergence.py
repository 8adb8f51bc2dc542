"""Orders of convergence, and exactness for polynomials."""

import numpy as np
import pytest
from helpers import COARSE_ON_PURPOSE, UNIT_MESHES, from_geo, order, shuffled

import hdg_fenicsx as hdg


def orders(dim, sizes, degree, k=3.0, **options):
    errors = []
    for n in sizes:
        problem, exact = hdg.known_problem("forced", UNIT_MESHES[dim](n), k)
        errors.append([e for e in hdg.solve(problem, degree, **options).errors(*exact) if e])
    return order(sizes, errors)


@pytest.mark.parametrize("postprocess", ["gradient", "flux"])
@pytest.mark.parametrize(
    ("dim", "degree", "sizes"),
    [(1, p, (8, 16)) for p in (1, 2, 3)]
    + [(2, p, (8, 16)) for p in (1, 2, 3)]
    + [(3, 1, (4, 8)), (3, 2, (3, 6))],
)
def test_hdg_has_full_order_and_u_star_one_more(dim, degree, sizes, postprocess):
    expected = degree + 1, degree + 1, degree + 2
    assert orders(dim, sizes, degree, postprocess=postprocess) == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("dim", [1, 2])
def test_i_over_h_costs_an_order_in_q_and_u_star(dim):
    assert orders(dim, (32, 64), 1, tau="i/h") == pytest.approx((2, 1, 2), abs=0.15)


@pytest.mark.parametrize(("dim", "degree"), [(1, 1), (1, 4), (2, 1), (2, 3), (3, 2)])
@COARSE_ON_PURPOSE
def test_fem_has_its_usual_orders(dim, degree):
    sizes = (4, 8) if dim == 3 else (8, 16)
    assert orders(dim, sizes, degree, method="fem") == pytest.approx((degree + 1, degree), abs=0.15)


def polynomial_problem(domain, degree, k=2.0):
    """u = (c.x + d)^degree, for which -div grad u is known."""
    c, d = np.array([0.6, -0.3 + 0.2j, 0.5])[: domain.dim], 0.4 + 0.1j

    def power(x, lower):
        return (c @ x[: domain.dim] + d) ** max(degree - lower, 0)

    def u(x):
        return power(x, 0)

    def q(x):
        return -degree * np.outer(c, power(x, 1))

    def g(x, normal):
        return 1j * k * u(x) - (q(x) * normal[: domain.dim]).sum(0)

    def f(x):
        return -degree * (degree - 1) * (c @ c) * power(x, 2) - k**2 * u(x)

    return hdg.Helmholtz(domain, k, source=f, boundary=hdg.Impedance(g)), u, q


@pytest.mark.parametrize("method", ["hdg", "fem"])
@pytest.mark.parametrize(
    ("dim", "degree"), [(1, 1), (1, 10), (2, 1), (2, 2), (2, 5), (2, 10), (3, 1), (3, 2), (3, 4)]
)
@COARSE_ON_PURPOSE
def test_polynomials_are_reproduced(dim, degree, method):
    problem, u, q = polynomial_problem(shuffled(dim, 2), degree)
    errors = hdg.solve(problem, degree, method=method).errors(u, q)
    assert max(error or 0 for error in errors) < 1e-10


BLOCKS = {
    2: "Rectangle(1) = {0, 0, 0, 1, 1};",
    3: "Box(1) = {0, 0, 0, 1, 1, 1}; Transfinite Volume{:};",
}


def block(dim, n):
    lines = f"Transfinite Curve{{:}} = {n + 1}; Transfinite Surface{{:}}; Recombine Surface{{:}};"
    return from_geo(BLOCKS[dim] + lines)


@pytest.mark.parametrize(
    ("dim", "degree", "sizes"), [(2, 1, (16, 32)), (2, 2, (8, 16)), (3, 1, (4, 8))]
)
def test_quadrilaterals_and_hexahedra_converge(dim, degree, sizes):
    errors = []
    for n in sizes:
        problem, exact = hdg.known_problem("forced", block(dim, n), 3.0)
        errors.append(hdg.solve(problem, degree).errors(*exact))
    assert (order(sizes, errors) > np.array([degree + 1, degree + 1, degree + 2]) - 0.15).all()


@pytest.mark.parametrize("method", ["hdg", "fem"])
def test_twisted_hexahedra_reproduce_polynomials(method):
    """Split tetrahedra meet in every orientation. Q2 on such cells holds the quadratics."""
    domain = from_geo(
        "Box(1) = {0, 0, 0, 1, 1, 1}; MeshSize{:} = 2; Mesh.SubdivisionAlgorithm = 2;"
    )
    problem, u, q = polynomial_problem(domain, 1)
    assert hdg.solve(problem, 2, method=method).errors(u, q).u < 1e-10


@pytest.mark.parametrize(("dim", "degree", "k"), [(1, 16, 20.0), (2, 16, 8.0), (3, 8, 1.0)])
def test_the_highest_degrees_reach_ten_digits(dim, degree, k):
    problem, exact = hdg.known_problem("plane", shuffled(dim, 4 if dim == 1 else 2), k)
    assert max(hdg.solve(problem, degree).errors(*exact)) < 1e-10
