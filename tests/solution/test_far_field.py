"""A far field needs no free cells between the obstacles and the PML."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import METHODS, refused, relative
from scipy import special
from series import Scatterer, directions
from shells import KINDS, around_body

import hdg_fenicsx as hdg

UPWARDS = hdg.PlaneWave((0, 1))  # the series have their wave along x, so their axes are swapped
AROUND = abs(directions(2)) * np.c_[np.ones(13), (-1) ** np.arange(13)]  # with x >= 0


@pytest.mark.parallel(2)
@METHODS
@pytest.mark.parametrize("kind", KINDS)
def test_a_cylinder_in_one_cell_of_fluid(kind, method):
    solution = hdg.solve(around_body(8.0, kind, incident=UPWARDS), 5, method=method)
    exact = Scatterer(2, 8.0, 1.0, kind).far_field(AROUND[:, ::-1])
    assert relative(solution.far_field(AROUND), exact) < 3e-4


@METHODS
@pytest.mark.parametrize("kind", ["hard", "soft", (1.3, 2.0)])
def test_rayleigh_scattering_by_a_sphere(kind, method):
    solution = hdg.solve(around_body(1e-3, kind, 3, incident=UPWARDS), 4, method=method)
    exact = Scatterer(3, 1e-3, 1.0, kind).far_field(AROUND[:, ::-1])
    assert relative(solution.far_field(AROUND), exact) < 1e-3


@METHODS
def test_a_pulsating_cylinder_in_one_cell_of_fluid(method):
    k = 5.0
    solution = hdg.solve(around_body(k, hdg.Neumann(1.0), density=3.0), 4, method=method)
    exact = np.sqrt(2j / (np.pi * k)) / (k * special.hankel2(1, k))
    assert relative(solution.far_field(AROUND), exact) < 3e-4


@METHODS
def test_a_volume_source_that_reaches_the_pml(method):
    k, pml = 5.0, hdg.ConformalPML(boundary="*")
    solution = hdg.solve(hdg.Helmholtz(hdg.square(5), k, source=1.0, pml=pml), 4, method=method)
    integral = (np.exp(0.5j * k * AROUND) * np.sinc(k * AROUND / (2 * np.pi))).prod(1)
    assert relative(solution.far_field(AROUND), integral / np.sqrt(8j * np.pi * k)) < 1e-4


def test_what_goes_on_for_ever_has_no_far_field():
    ground = hdg.CartesianPML((0.25, 0), (0.75, 0.75), 0.25)
    problem = hdg.Helmholtz(
        hdg.square(8), 6.0, source=hdg.PointSource((0.5, 0.3)), boundary=hdg.Neumann(), pml=ground
    )
    for change, message in (
        ({"boundary": {"bottom": hdg.Impedance(relative_impedance=5)}}, "'bottom' reaches the PML"),
        ({"boundary": {"bottom": hdg.Neumann(), "*": hdg.Impedance()}, "pml": None}, "reaches the"),
        ({"boundary": hdg.Impedance(1.0), "pml": None}, "has data g at"),
        ({"source": 1.0}, "a source is there"),
    ):
        solution = hdg.solve(replace(problem, **change), 5)
        with refused(message):
            solution.far_field([(0, 1)])
