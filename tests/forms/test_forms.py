"""The UFL forms are the one source of the matrices: they match DOLFINx's, and follow an edit."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COARSE_ON_PURPOSE, METHODS, SELF, from_geo, refused, relative, shuffled
from ufl import grad, inner

import hdg_fenicsx as hdg
from hdg_fenicsx.forms.dolfinx_assembly import assembled_matrices
from hdg_fenicsx.forms.fem import FEMForm
from hdg_fenicsx.forms.hdg import HDGForm
from hdg_fenicsx.forms.integrands import integrands
from hdg_fenicsx.forms.symbolic_form import Symbol
from hdg_fenicsx.geometry.quadrature_points import Points
from hdg_fenicsx.linalg.static_condensation import condense
from hdg_fenicsx.linalg.unassembled_system import unpack_symmetric
from hdg_fenicsx.planning.options import SolverOptions
from hdg_fenicsx.solver.factored_problem import create_scheme

FORMS = {"hdg": HDGForm, "fem": FEMForm}
DISK = "Disk(1) = {0.5, 0.5, 0, 0.5};"
OCTANT = """Sphere(1) = {0, 0, 0, 1.6, 0, Pi / 2, Pi / 2}; Mesh.MeshSizeMin = 3;
    Mesh.MinimumCirclePoints = 2; Mesh.MinimumCurvePoints = 2;"""
BRICKS = """Box(1) = {0, 0, 0, 1, 1, 1}; Transfinite Curve{:} = 3; Transfinite Curve{1} = 3 Using
    Progression 2; Transfinite Surface{:}; Recombine Surface{:}; Transfinite Volume{:};"""
MESHES = {
    "intervals": (lambda: shuffled(1, 4), 3),
    "triangles": (lambda: shuffled(2, 2), 3),
    "triangles of a high degree": (lambda: shuffled(2, 1), 9),
    "tetrahedra": (lambda: shuffled(3, 2), 2),
    "curved triangles": (lambda: from_geo(DISK, size=0.3, order=2), 2),
    "curved triangles of a high degree": (lambda: from_geo(DISK, size=0.5, order=3), 8),
    "curved tetrahedra": (lambda: from_geo(OCTANT, order=2), 4),
    "quadrilaterals": (lambda: from_geo(DISK + "Recombine Surface{1};", size=0.3), 2),
    "hexahedra": (lambda: from_geo(BRICKS), 1),
}


def media(dim):
    yield {"density": 2.5 - 0.1j, "refractive_index": 1.3 - 0.2j}
    yield {"refractive_index": lambda x: 1 + x[0] ** 2}
    yield {"density": lambda x: 2 + x[0], "pml": hdg.RadialPML(0.3, 0.1, (0.5,) * dim)}


@METHODS
@pytest.mark.parametrize("mesh", MESHES)
def test_cell_matrices_equal_those_that_dolfinx_assembles_at_full_degree(mesh, method):
    build, degree = MESHES[mesh]
    domain, random = build(), np.random.default_rng(0)
    tau = random.uniform(2, 6, domain.cell_facets.shape)
    for medium in media(domain.dim):
        options = SolverOptions(degree, lambda k, h: tau, method)
        scheme = create_scheme(hdg.Helmholtz(domain, 3.0, **medium), options)
        for cells in scheme.batches():
            points = Points(scheme.domain, cells, scheme.space.rule(None))
            whole = assembled_matrices(scheme.form, scheme.space, points, scheme.data(points))
            matrices, kept, flux = scheme.matrices(cells)
            if n := whole.shape[1] - scheme.size - kept:  # q has been eliminated
                to_flux = -np.linalg.solve(whole[:, :n, :n], whole[:, :n, n:])
                whole = whole[:, n:, n:] + whole[:, n:, :n] @ to_flux
                z = random.normal(size=whole.shape[:2]) * (1 + 2j)
                q = flux(z) if flux else scheme.flux_of(cells, z)
                assert relative(np.hstack(q), (to_flux @ z[..., None])[..., 0]) < 1e-10
            assert relative(unpack_symmetric(condense(matrices, 0).schur), whole) < 1e-10


def test_the_monomials_are_the_papers_terms_exactly():
    """In 1D the fields q, u and û are 0, 1 and 2, and the second number marks a derivative."""
    q, dq, u, u_hat = (0, 0), (0, 1), (1, 0), (2, 0)
    names = "mass", "tau", "inverse_radius"
    mass, tau, inverse_radius = ((Symbol(name),) for name in names)
    compliance, normal = (Symbol("tensor", (0, 0)),), (Symbol("normal", (0,)),)
    cell = {(q, q): {compliance: -1}, (dq, u): {(): 1}, (q, u): {inverse_radius: 1}}
    side = {(q, u_hat): {normal: -1}, (u, u): {tau: 1}, (u, u_hat): {tau: -1}}
    expected = cell | {(u, u): {mass: -1}}, side | {(u_hat, u_hat): {tau: 1}}, 1, 1, 1
    assert integrands(HDGForm, 1) == expected


def test_a_tiny_weight_is_kept_to_the_last_digit(monkeypatch):
    edit(monkeypatch, "fem", lambda f, u, v, m, tau, dx, ds: np.pi * 1e-20 * inner(u, v) * dx)
    assert integrands(FEMForm, 2).cell[(0, 0), (0, 0)] == {(): np.pi * 1e-20, (Symbol("mass"),): -1}


@pytest.mark.parametrize("method", ["impedance_term", "load"])
def test_walls_and_loads_may_only_be_scaled(monkeypatch, method):
    original = getattr(HDGForm, method)
    monkeypatch.setattr(HDGForm, method, lambda form, y, *rest: original(form, y * y, *rest))
    with refused(f"{method} may change only by a constant factor", hdg.SolveError):
        hdg.solve(hdg.Helmholtz(hdg.interval(8), 2.0, source=1.0))


def edit(monkeypatch, method, extra):
    """Add extra(form, u, v, mass, tau, dx, ds) to the form."""
    original = FORMS[method].cell_terms

    def cell_terms(form, tensor, mass, tau, dx, ds):
        u, v = form.trial[form.is_hybrid], form.test[form.is_hybrid]
        return original(form, tensor, mass, tau, dx, ds) + extra(form, u, v, mass, tau, dx, ds)

    monkeypatch.setattr(FORMS[method], "cell_terms", cell_terms)


def standing_wave(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])


@pytest.mark.parallel(2)
@METHODS
def test_the_default_solve_follows_a_changed_term(monkeypatch, method, caplog):
    """With half of the mass term, -div grad u - k^2 u / 2 = f."""
    problem = hdg.Helmholtz(shuffled(2, 6), 3.0, source=standing_wave, boundary=hdg.Dirichlet())

    def error(k_squared):
        solution = hdg.solve(problem, 5, method=method)
        return solution.errors(lambda x: standing_wave(x) / (2 * np.pi**2 - k_squared)).u

    assert error(9) < 1e-5
    edit(monkeypatch, method, lambda form, u, v, mass, tau, dx, ds: inner(mass / 2 * u, v) * dx)
    assert error(4.5) < 1e-5
    assert "assembles every cell" not in caplog.text


@METHODS
def test_a_changed_mass_holds_far_below_the_first_mode(monkeypatch, method):
    """With twice the mass term, f = 1 in a closed domain gives u = -1 / (2 k^2)."""
    edit(monkeypatch, method, lambda form, u, v, mass, tau, dx, ds: -inner(mass * u, v) * dx)
    problem = hdg.Helmholtz(hdg.square(8), 0.01, source=1.0, boundary=hdg.Neumann())
    assert hdg.solve(problem, 2, method=method).errors(-1 / (2 * 0.01**2)).u < 1e-6


@METHODS
def test_walls_and_loads_follow_the_form_too(monkeypatch, method):
    problem = hdg.Helmholtz(shuffled(1, 6), 3.0, source=1.0, boundary=hdg.Impedance(2j))
    changed = replace(problem, source=3.0, boundary=hdg.Impedance(10j, relative_impedance=0.5))
    expected, form = hdg.solve(changed, 2, method=method).u.x.array, FORMS[method]
    wall, load = form.impedance_term, form.load
    monkeypatch.setattr(form, "impedance_term", lambda self, y, ds: wall(self, 2 * y, ds))
    monkeypatch.setattr(form, "load", lambda self, f, g, *dx: load(self, 3 * f, 5 * g, *dx))
    assert relative(hdg.solve(problem, 2, method=method).u.x.array, expected) < 1e-12


def x_of(measure):
    return ufl.SpatialCoordinate(measure.ufl_domain())[0]


# Each takes the form, u, v, the mass, tau and the two measures.
FAST_EDITS = {
    "a new term": lambda f, u, v, m, tau, dx, ds: 0.3 * inner(grad(u), grad(v)) * dx,
    "a product of data": lambda f, u, v, m, tau, dx, ds: (
        tau * tau * inner(ufl.dot(f.trial[0], f.normal), ufl.dot(f.test[0], f.normal)) / 50 * ds
    ),
    "grad q": lambda f, u, v, m, tau, dx, ds: inner(grad(f.trial[0]), grad(f.test[0])) * dx,
}
SLOW_EDITS = {
    "a small square": lambda f, u, v, m, tau, dx, ds: inner(1e-12 * m**9 * u, v) * dx,
    "third derivatives": lambda f, u, v, m, tau, dx, ds: inner(u.dx(0, 0, 0), v.dx(0, 0, 0)) * dx,
    "a conjugate": lambda f, u, v, m, tau, dx, ds: inner(u, m * v) / 9 * dx,
    "a distant bump": lambda f, u, v, m, tau, dx, ds: (
        ufl.exp(-9 * (x_of(dx) - 9) ** 2) * inner(u, v) * dx
    ),
    "another rule": lambda f, u, v, m, tau, dx, ds: inner(u, v) * dx - inner(u, v) * dx(degree=0),
}
BAD_EDITS = {
    "is not symmetric": lambda f, u, v, m, tau, dx, ds: inner(u.dx(0), v) * dx,
    "is not bilinear": lambda f, u, v, m, tau, dx, ds: inner(u * u, v) * dx,
    "and not its gradient": lambda f, u, v, m, tau, dx, ds: (
        inner(grad(f.trial[2]), grad(f.test[2])) * ds
    ),
    "û only on facets": lambda f, u, v, m, tau, dx, ds: (
        x_of(dx) * inner(f.trial[2], f.test[2]) * dx
    ),
    "as dS does": lambda f, u, v, m, tau, dx, ds: inner(ufl.jump(u), ufl.jump(v)) * ufl.dS,
    "only over the measures": lambda f, u, v, m, tau, dx, ds: inner(u, v) * ufl.dx,
    "without a subdomain id": lambda f, u, v, m, tau, dx, ds: inner(u, v) * dx(4),
    "the medium only in dx": lambda f, u, v, m, tau, dx, ds: inner(m * u, v) * ds,
    "cannot change the rule": lambda f, u, v, m, tau, dx, ds: inner(m * u, v) * dx(degree=1),
}


@pytest.mark.parametrize("name", FAST_EDITS | SLOW_EDITS)
@COARSE_ON_PURPOSE
def test_any_symmetric_edit_gives_what_dolfinx_alone_does(monkeypatch, name):
    domain = shuffled(1, 12, comm=SELF)
    domain.mesh.geometry.x[:] *= 10
    problem, _ = hdg.known_problem("forced", domain, 4.0)
    before = hdg.solve(problem, 3).u.x.array
    edit(monkeypatch, "hdg", (FAST_EDITS | SLOW_EDITS)[name])
    after = hdg.solve(problem, 3)
    assert (after.fields.scheme.integrands.cell is not None) == (name in FAST_EDITS)
    assert relative(after.u.x.array, hdg.solve_uncondensed(problem, 3).u.x.array) < 1e-9
    assert relative(after.u.x.array, before) > 1e-3


@pytest.mark.parametrize("as_constant", [False, True])
def test_a_parameter_of_the_form_is_read_at_each_solve(monkeypatch, as_constant):
    problem = hdg.Helmholtz(hdg.interval(9), 2.0, source=1.0, boundary=hdg.Dirichlet())
    expected = {k: hdg.solve(replace(problem, k=k), 2, method="fem").u.x.array for k in (1, 4)}
    constant = fem.Constant(problem.domain.mesh, 0j)

    def extra(form, u, v, mass, tau, dx, ds):
        return -(constant if as_constant else complex(constant)) * inner(mass * u, v) * dx

    edit(monkeypatch, "fem", extra)
    for k, values in expected.items():
        constant.value = k**2 / 4 - 1
        assert relative(hdg.solve(problem, 2, method="fem").u.x.array, values) < 1e-12


@pytest.mark.parametrize("message", BAD_EDITS)
def test_an_edit_that_the_solver_cannot_follow_is_refused(monkeypatch, message):
    edit(monkeypatch, "hdg", BAD_EDITS[message])
    with refused(message, hdg.SolveError):
        hdg.solve(hdg.Helmholtz(hdg.interval(8), 2.0, source=1.0))
