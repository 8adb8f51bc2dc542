"""The UFL forms are the one source of the matrices: they match DOLFINx's, and follow an edit."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from helpers import COARSE_ON_PURPOSE, METHODS, SELF, from_geo, refused, relative, shuffled
from ufl import grad, inner

import hdg_fenicsx as hdg
from hdg_fenicsx.forms.fem import FEMForm
from hdg_fenicsx.forms.hdg import HDGForm
from hdg_fenicsx.forms.kernel import assembled_matrices
from hdg_fenicsx.geometry.points import Points
from hdg_fenicsx.linalg.condense import condense
from hdg_fenicsx.linalg.system import unpack
from hdg_fenicsx.solver.factored import create_scheme
from hdg_fenicsx.solver.options import SolverOptions

FORMS = {"hdg": HDGForm, "fem": FEMForm}
DISK = "Disk(1) = {0.5, 0.5, 0, 0.5};"
BRICKS = """Box(1) = {0, 0, 0, 1, 1, 1}; Transfinite Curve{:} = 3; Transfinite Curve{1} = 3 Using
    Progression 2; Transfinite Surface{:}; Recombine Surface{:}; Transfinite Volume{:};"""
MESHES = {
    "intervals": (lambda: shuffled(1, 4), 3),
    "triangles": (lambda: shuffled(2, 2), 3),
    "triangles of a high degree": (lambda: shuffled(2, 1), 9),
    "tetrahedra": (lambda: shuffled(3, 2), 2),
    "curved triangles": (lambda: from_geo(DISK, size=0.3, order=2), 2),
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
            points = Points(domain, cells, scheme.space.rule(None))
            whole = assembled_matrices(scheme.form, scheme.space, points, scheme.data(points))
            matrices, _, flux = scheme.matrices(cells)
            if n := whole.shape[1] - matrices.size:  # q has been eliminated
                to_flux = -np.linalg.solve(whole[:, :n, :n], whole[:, :n, n:])
                whole = whole[:, n:, n:] + whole[:, n:, :n] @ to_flux
                z = random.normal(size=whole.shape[:2]) * (1 + 2j)
                assert relative(np.hstack(flux(z)), (to_flux @ z[..., None])[..., 0]) < 1e-10
            assert relative(unpack(condense(matrices, 0).schur), whole) < 1e-10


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
def test_walls_and_loads_follow_the_form_too(monkeypatch, method):
    problem = hdg.Helmholtz(shuffled(1, 6), 3.0, source=1.0, boundary=hdg.Impedance(2j))
    changed = replace(problem, source=3.0, boundary=hdg.Impedance(10j, relative_impedance=0.5))
    expected, form = hdg.solve(changed, 2, method=method).u.x.array, FORMS[method]
    wall, load = form.impedance_term, form.load
    monkeypatch.setattr(form, "impedance_term", lambda self, y, ds: wall(self, 2 * y, ds))
    monkeypatch.setattr(form, "load", lambda self, f, g, *dx: load(self, 3 * f, 5 * g, *dx))
    assert relative(hdg.solve(problem, 2, method=method).u.x.array, expected) < 1e-12


@pytest.mark.parametrize(
    ("extra", "is_linear"),
    [
        (lambda form, u, v, m, tau, dx, ds: 0.3 * inner(grad(u), grad(v)) * dx, True),
        (
            lambda form, u, v, m, tau, dx, ds: inner(grad(form.trial[0]), grad(form.test[0])) * dx,
            True,
        ),
        (lambda form, u, v, m, tau, dx, ds: inner(tau**2 * u, v) * ds, False),
        (lambda form, u, v, m, tau, dx, ds: inner(u.dx(0, 0), v.dx(0, 0)) * dx, False),
        (
            lambda form, u, v, m, tau, dx, ds: ufl.max_value(ufl.real(m), 8) * inner(u, v) * dx,
            False,
        ),
    ],
    ids=["a new term", "a term in grad q", "tau squared", "second derivatives", "piecewise"],
)
@COARSE_ON_PURPOSE
def test_any_symmetric_edit_gives_what_dolfinx_alone_does(monkeypatch, extra, is_linear):
    problem, _ = hdg.known_problem("forced", shuffled(1, 5, comm=SELF), 4.0)
    before = hdg.solve(problem, 2).u.x.array
    edit(monkeypatch, "hdg", extra)
    after = hdg.solve(problem, 2)
    assert (after._fields.scheme.integrands[:2].count(None) == 0) == is_linear
    assert relative(after.u.x.array, hdg.solve_uncondensed(problem, 2).u.x.array) < 1e-10
    assert relative(after.u.x.array, before) > 1e-3


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda form, u, v, m, tau, dx, ds: inner(u.dx(0), v) * dx, "is not symmetric"),
        (
            lambda form, u, v, m, tau, dx, ds: inner(form.trial[2], form.test[2]) * dx,
            "only on facets",
        ),
    ],
)
def test_an_edit_that_the_solver_cannot_follow_is_refused(monkeypatch, extra, message):
    edit(monkeypatch, "hdg", extra)
    with refused(message, hdg.SolveError):
        hdg.solve(hdg.Helmholtz(hdg.interval(8), 2.0, source=1.0))
