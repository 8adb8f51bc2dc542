"""Axisymmetric problems: convergence up to the axis, sources, incident waves, PMLs and ports."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import METHODS, from_geo, order, refused, relative, shuffled
from scipy import special
from series import Scatterer, monopole

import hdg_fenicsx as hdg
from hdg_fenicsx.forms.dolfinx_assembly import assembled_matrices
from hdg_fenicsx.geometry.quadrature_points import Points
from hdg_fenicsx.linalg.static_condensation import condense
from hdg_fenicsx.planning.options import SolverOptions
from hdg_fenicsx.solver.factored_problem import create_scheme

HALF_DISK = """Disk(1) = {0, 0, 0, 1.5}; Rectangle(2) = {-2, -2, 0, 2, 4};
    BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };"""
HALF_RING = (
    HALF_DISK
    + """Disk(4) = {0, 0, 0, 0.5};
    BooleanDifference{ Surface{3}; Delete; }{ Surface{4}; Delete; }"""
)
LAYER = hdg.RadialPML(1, 0.5)


def beam(domain):
    """Return a problem solved by a Bessel beam, with its u and q. The axis takes no condition."""

    def u(x):
        return special.j0(2.4 * x[0]) * np.exp(-1.8j * x[1])

    def q(x):
        return np.array([2.4 * special.j1(2.4 * x[0]) * np.exp(-1.8j * x[1]), 1.8j * u(x)])

    return hdg.Helmholtz(domain, 3.0, boundary=hdg.Dirichlet(u), axisymmetric=True), u, q


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_orders_hold_up_to_the_axis(degree):
    sizes, errors, x = [8, 16, 32], [], np.c_[np.zeros(50), np.linspace(0.01, 0.99, 50)]
    for n in sizes:
        problem, u, q = beam(hdg.square(n))
        solution = hdg.solve(problem, degree)
        errors.append([*solution.errors(u, q), relative(solution.evaluate(x), u(x.T))])
    orders = order(sizes, errors)
    assert (orders > degree + np.array([0.9, 0.9, 1.9, 1])).all(), orders  # the last is on the axis
    nodes = solution.u_hat.function_space.tabulate_dof_coordinates()
    assert relative(solution.u_hat.x.array, u(nodes.T)) < 3 * 32.0 ** -(degree + 1) * 3**degree


@METHODS
def test_cell_matrices_are_those_of_the_form_in_ufl(method):
    domain = shuffled(2, 2)
    problem = replace(beam(domain)[0], density=lambda x: 1 + x[1])
    scheme = create_scheme(problem, SolverOptions(2, method=method))
    cells = np.arange(domain.num_cells)
    points = Points(scheme.domain, cells, scheme.space.rule(None))
    whole = assembled_matrices(scheme.form, scheme.space, points, scheme.data(points))
    fluxes, interior = whole.shape[1] - scheme.size, scheme.num_interior
    expected = condense(whole, fluxes + interior, fluxes).schur
    assert relative(condense(scheme.matrices(cells).matrices, interior).schur, expected) < 1e-9


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "fem"}, {"linear_solver": "iterative"}],
    ids=["hdg", "fem", "iterative"],
)
@pytest.mark.parametrize(
    "pml", [LAYER, hdg.CartesianPML((0, -1), (1, 1), 0.5)], ids=["round", "box"]
)
def test_a_source_on_the_axis_is_a_monopole(pml, options):
    script = HALF_DISK if pml is LAYER else "Rectangle(1) = {0, -1.5, 0, 1.5, 3};"
    source, x = hdg.PointSource((0, 0.2)), np.array([[0, -0.7], [0.6, 0.3], [0.01, 0.9]])
    problem = hdg.Helmholtz(
        from_geo(script, size=0.15), 8, source=source, pml=pml, axisymmetric=True
    )
    solution = hdg.solve(problem, 6, **options)
    assert relative(solution.evaluate(x), monopole(3, 8, np.hypot(x[:, 0], x[:, 1] - 0.2))) < 1e-4
    pattern = np.exp(8j * 0.2 * np.array([1, 0, -0.6])) / (4 * np.pi)
    assert relative(solution.far_field([(0, 1), (1, 0), (0.8, -0.6)]), pattern) < 1e-4


def test_a_source_off_the_axis_is_a_ring():
    source = hdg.PointSource((0.3, 0))
    problem = hdg.Helmholtz(from_geo(HALF_DISK), 8, source=source, pml=LAYER, axisymmetric=True)
    solution = hdg.solve(problem, accuracy=1e-4)
    assert relative(solution.evaluate([(0, 0.4)]), monopole(3, 8, 0.5)) < 1e-4
    assert relative(solution.far_field([(1, 0)]), special.j0(2.4) / (4 * np.pi)) < 1e-2


@METHODS
@pytest.mark.parametrize("kind", ["soft", (1.5, 2.0)], ids=["soft", "penetrable"])
def test_a_sphere_in_a_wave_along_the_axis(kind, method):
    script, data = HALF_RING, {"boundary": hdg.Dirichlet()}
    if kind != "soft":
        script = """Disk(1) = {0, 0, 0, 1.5}; Disk(2) = {0, 0, 0, 0.5};
            Rectangle(3) = {-2, -2, 0, 2, 4};
            BooleanDifference{ Surface{1, 2}; Delete; }{ Surface{3}; Delete; } Coherence;
            Physical Surface("in") = {2}; Physical Surface("out") = {3};"""
        data = {"refractive_index": {"in": 1.5, "*": 1}, "density": {"in": 2, "*": 1}}
    domain, wave = from_geo(script, size=0.1, order=3), hdg.PlaneWave((0, 1))
    problem = hdg.Helmholtz(domain, 10, incident=wave, pml=LAYER, axisymmetric=True, **data)
    directions = np.array([[0, 1], [0.6, 0.8], [0, -1]])
    exact = Scatterer(3, 10, 0.5, kind).far_field(directions[:, ::-1])
    assert relative(hdg.solve(problem, 5, method=method).far_field(directions), exact) < 1e-4


@METHODS
def test_a_port_with_a_lined_wall_sends_its_mode_unchanged(method):
    """J0(a r) meets du/dr + i k u / zeta = 0 at r = 1, for this zeta."""
    k, across = 6.0, 0.9 + 0.7j
    zeta = 1j * k * special.jv(0, across) / (across * special.jv(1, across))
    walls = {"bottom": hdg.Port(1), "top": hdg.Port(), "*": hdg.Impedance(relative_impedance=zeta)}
    problem = hdg.Helmholtz(hdg.square(5), k, boundary=walls, axisymmetric=True)
    x, r = np.array([[0, 0.9], [0.8, 0.5]]), np.linspace(0, 1, 1001)
    peak = max(special.jv(0, across * r), key=abs)
    exact = (
        special.jv(0, across * x[:, 0]) / peak * np.exp(-1j * np.sqrt(k**2 - across**2) * x[:, 1])
    )
    assert relative(hdg.solve(problem, 5, method=method).evaluate(x), exact) < 1e-5


@pytest.mark.parallel(2)
def test_what_has_no_such_symmetry():
    problem = beam(hdg.square(4))[0]
    for change, message in (
        ({"domain": hdg.cube(1)}, "needs a 2D mesh"),
        ({"domain": hdg.hexagon(4)}, "Draw only the half with x >= 0"),
        ({"incident": hdg.PlaneWave((1, 1))}, "must run along the axis"),
        ({"pml": hdg.RadialPML(0.3, 0.1, (0.5, 0.5))}, "center must be on the axis"),
        ({"boundary": {"left": hdg.Dirichlet()}}, "'left' lies on the axis"),
        ({"boundary": {"right": hdg.Port()}}, "must face along the axis"),
    ):
        with refused(message):
            hdg.solve(replace(problem, **change), 2)
