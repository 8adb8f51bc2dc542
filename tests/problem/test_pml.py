"""The PML absorbs long, grazing and evanescent waves, or else warns that it does not."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import METHODS, from_geo, refused, relative, warned, written
from scipy.special import h2vp, hankel2
from series import directions

import hdg_fenicsx as hdg
from hdg_fenicsx.cases.case_reader import read_case
from hdg_fenicsx.planning.options import SolverOptions
from hdg_fenicsx.problem.pml.profile import Outline, Profile
from hdg_fenicsx.problem.pml.radial_model import modelled_reflection
from hdg_fenicsx.solver.factored_problem import create_scheme

HEIGHT, CUT_ON = 0.2, np.pi / 0.2


def duct(k, strength=1.0, end=None):
    """Return a problem that drives a duct's first cross mode, and the exact u at (0.5, 0)."""
    script = f"""Rectangle(1) = {{0, 0, 0, 1, {HEIGHT}}}; Physical Surface(1) = {{1}};
        Physical Curve("inlet") = {{4}}; Physical Curve("end") = {{2}};"""
    problem = hdg.Helmholtz(
        from_geo(script, size=0.04),
        k,
        boundary={
            "inlet": hdg.Neumann(lambda x: np.cos(CUT_ON * x[1])),
            "end": end or hdg.Neumann(),
        },
        pml=hdg.CartesianPML((0, 0), (0.6, HEIGHT), 0.4, strength=strength),
    )
    along = np.conj(np.sqrt(k**2 - CUT_ON**2 + 0j))
    return problem, np.exp(-0.5j * along) / (1j * along)


@METHODS
@pytest.mark.parametrize("ratio", [0.997, 1.003, 1.05, 1.4])
def test_a_mode_near_its_cut_on(ratio, method):
    problem, exact = duct(ratio * CUT_ON)
    assert relative(hdg.solve(problem, 4, method=method).evaluate([(0.5, 0)]), exact) < 1e-3


@pytest.mark.parametrize("hertz", [1000, 20, 0.5])
def test_waves_far_longer_than_the_layer(hertz):
    """A rod of 1 cm that shakes in air."""
    script = """Disk(1) = {0, 0, 0, 0.03}; Disk(2) = {0, 0, 0, 0.005};
        BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }"""
    k, shaking = 2 * np.pi * hertz / 343, lambda x: x[0] / 0.005 * (np.hypot(x[0], x[1]) < 0.01)
    domain, pml = from_geo(script, size=0.002, order=2), hdg.RadialPML(0.02, 0.01)
    solution = hdg.solve(hdg.Helmholtz(domain, k, boundary=hdg.Neumann(shaking), pml=pml), 3)
    exact = hankel2(1, k * 0.018) / (-k * h2vp(1, k * 0.005))
    assert relative(solution.evaluate([(0.018, 0)]), exact) < 1e-3


@pytest.mark.parallel(2)
def test_grazing_waves_over_rigid_ground():
    domain, k = from_geo("Rectangle(1) = {-6, 0, 0, 112, 9};", size=1.0), 2 * np.pi * 125 / 343
    pml = hdg.CartesianPML((-3, 0), (103, 6), 3)
    problem = hdg.Helmholtz(
        domain, k, source=hdg.PointSource((0, 1)), boundary=hdg.Neumann(), pml=pml
    )
    exact = sum(-0.25j * hankel2(0, k * np.hypot(100, 1.5 - y)) for y in (1, -1))
    assert relative(hdg.solve(problem, 5).evaluate([(100, 1.5)]), exact) < 1e-3


@pytest.mark.parallel(2)
@METHODS
@pytest.mark.parametrize(
    "end", [hdg.Neumann(), hdg.Dirichlet(), hdg.Impedance()], ids=["hard", "soft", "open"]
)
def test_a_layer_that_fails_says_so_and_strength_mends_it(end, method):
    problem, exact = duct(1.00005 * CUT_ON, end=end)
    with warned("The PML fails: "):
        assert relative(hdg.solve(problem, 5, method=method).evaluate([(0.5, 0)]), exact) > 4e-3
    stronger = replace(problem, pml=replace(problem.pml, strength=4))
    assert relative(hdg.solve(stronger, 5, method=method).evaluate([(0.5, 0)]), exact) < 1e-3


def test_a_sweep_warns_once_and_names_the_steps():
    problem, _ = duct(1.0, strength=0.03)
    with warned("The PML fails at 15.6 to 16 of the sweep"):
        hdg.sweep(problem, [10, 16, 15.6, 15.8, 30], [(0.5, 0)], degree=4)


def test_a_weak_layer_before_a_soft_wall():
    pml, source = (
        hdg.CartesianPML((0.2, 0.2), (0.8, 0.8), 0.2, strength=0.03),
        hdg.PointSource((0.5, 0.4)),
    )
    with warned("The PML fails: "):
        hdg.solve(
            hdg.Helmholtz(hdg.square(10), 10, source=source, boundary=hdg.Dirichlet(), pml=pml), 3
        )


def test_a_faint_field_at_the_layer_is_no_failure():
    problem, exact = duct(0.7 * CUT_ON, strength=0.001)
    solution = hdg.solve(
        replace(problem, pml=replace(problem.pml, upper=(0.9, HEIGHT), thickness=0.1)), 4
    )
    assert relative(solution.evaluate([(0.5, 0)]), exact) < 1e-3


def test_strength_in_a_case_file_and_out_of_range(tmp_path):
    (tmp_path / "a.geo").touch()
    text = 'mesh = "a.geo"\nk = 1\n[pml]\nradius = 1\nthickness = 0.5\nstrength = 3\n'
    assert read_case(written(tmp_path / "case.toml", text)).pml == hdg.RadialPML(1, 0.5, strength=3)
    for strength in (0, 1e4):
        with refused("between 0.001 and 1000"):
            hdg.RadialPML(1, 0.5, strength=strength)


@pytest.mark.parallel(2)
def test_a_medium_that_changes_across_the_layer_and_one_that_changes_along_it():
    pml, source = hdg.CartesianPML((0.3, 0), (0.7, 1), 0.3), hdg.PointSource((0.5, 0.5))
    problem = hdg.Helmholtz(hdg.square(10), 1, source=source, boundary=hdg.Neumann(), pml=pml)
    hdg.solve(replace(problem, refractive_index=lambda x: 1 + x[1] + x[0].clip(0.3, 0.7)), 4)
    with warned("goes on changing across the PML"):
        hdg.solve(replace(problem, refractive_index=lambda x: 1 + x[0]), 4)


RING = """Disk(1) = {0, 0, 0, 1.5}; Disk(2) = {0, 0, 0, 0.5};
    BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
    Physical Surface(1) = {3};
    Physical Curve("body") = Curve In BoundingBox{-0.6, -0.6, -1, 0.6, 0.6, 1};"""


def pulsating_cylinder(k, size, order=3):
    """Return the problem of a cylinder with du/dn = 1, and the exact u at a radius."""
    domain, pml = from_geo(RING, size=size, order=order), hdg.RadialPML(1, 0.5)
    problem = hdg.Helmholtz(domain, k, boundary={"body": hdg.Neumann(1.0)}, pml=pml)
    return problem, lambda r: -hankel2(0, k * r) / (k * h2vp(0, k / 2))


@pytest.mark.parallel(2, 3)
@METHODS
@pytest.mark.parametrize("k", [20, 0.002])
def test_the_field_is_physical_up_to_a_start_that_cuts_through_cells(k, method):
    problem, exact = pulsating_cylinder(k, 0.13)
    values = hdg.solve(problem, 6, method=method).evaluate(0.9999 * directions(2, 200))
    assert relative(values, exact(0.9999)) < 1e-4


@pytest.mark.parallel(2)
def test_cells_of_the_layer_eliminate_q_as_free_ones_do_though_the_mesh_curves_them():
    scheme = create_scheme(pulsating_cylinder(20, 0.13)[0], SolverOptions(6))
    in_layer = [cells for cells in scheme.batches() if scheme.model.layer.cells[cells].any()]
    assert in_layer
    assert all(scheme.matrices(cells).flux is not None for cells in in_layer)


@pytest.mark.parallel(2)
@METHODS
def test_a_layer_too_coarse_for_a_long_wave_says_so(method):
    problem, exact = pulsating_cylinder(0.002, 0.4)
    with warned("The PML fails: it has too few cells across it"):
        coarse = hdg.solve(problem, 2, method=method)
    assert relative(coarse.evaluate([(0.8, 0)]), exact(0.8)) > 4e-3
    finer = hdg.solve(problem, 8, method=method)
    assert relative(finer.evaluate([(0.8, 0)]), exact(0.8)) < 4e-3


@pytest.mark.parametrize("spreading", [0, 1, 2])
def test_the_model_of_the_reflection_meets_theory_for_a_weak_layer(spreading):
    """With ample cells only the hard far side reflects, by exp(-2 k sigma)."""
    outline, profile = Outline(1.0, 500.0, 0.0, spreading), Profile(0.0, 1.0, 0.4, 1.0, 2.0)
    for is_affine in (True, False):
        reflection = modelled_reflection(outline, profile, 10.0, 8, 6, is_affine)
        assert reflection == pytest.approx(np.exp(-8), rel=1e-2)
