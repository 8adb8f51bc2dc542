"""Bad data and senseless problems raise the same clear error on every rank."""

import numpy as np
import pytest
import ufl
from helpers import WORLD, from_geo, refused

import hdg_fenicsx as hdg

pytestmark = pytest.mark.parallel(2)


def fails_on_the_last_rank(x, *_):
    if WORLD.rank == WORLD.size - 1:
        raise KeyError("only here")
    return np.ones_like(x[0])


def nan_in_a_corner(x):
    return np.where(x[0] + x[1] < 0.3, np.nan, 1.0)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (fails_on_the_last_rank, "raised KeyError: 'only here'"),
        (nan_in_a_corner, "is NaN or infinite at (0"),
        (np.nan, "must be a finite number"),
        (lambda x: x, "must return numbers of shape"),
        (lambda x: None, "must return numbers of shape"),
        ("1 + x", "must be a number, a UFL expression"),
        ({"steel": 1.0}, "Unknown region 'steel'"),
    ],
)
@pytest.mark.parametrize("role", ["source", "density", "refractive_index", "g", "zeta"])
def test_bad_data_in_any_role(role, data, message):
    walls = {"g": hdg.Dirichlet(data), "zeta": hdg.Impedance(relative_impedance=data)}
    arguments = {"boundary": walls[role]} if role in walls else {role: data}
    with refused(message):
        hdg.solve(hdg.Helmholtz(hdg.square(6), 2.0, **arguments))


def test_a_solver_survives_a_bad_source():
    problem, exact = hdg.known_problem("plane", hdg.square(6), 2.0)
    with hdg.Solver(problem, 3) as solver:
        with refused("only here"):
            solver.solve(fails_on_the_last_rank)
        assert solver.solve().errors(exact.u).u < 1e-5


def test_bad_penalty_functions_and_foreign_expressions():
    problem = hdg.Helmholtz(hdg.square(4), 2.0)
    with refused("only here"):
        hdg.solve(problem, tau=lambda k, h: fails_on_the_last_rank([k]))
    with refused("tau is nan"):
        hdg.solve(problem, tau=lambda k, h: k * np.nan)
    with refused("another mesh"):
        hdg.solve(
            hdg.Helmholtz(problem.domain, 2.0, source=ufl.SpatialCoordinate(hdg.square(2).mesh)[0])
        )
    with refused("PETSc refuses the options"):
        hdg.solve(problem, petsc_options={"pc_type": "magic"})


WAVE, BOX = hdg.PlaneWave((1, 1)), hdg.CartesianPML((0.25, 0.25), (0.75, 0.75), 0.25)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"source": hdg.PointSource((0.5, 1.5)), "boundary": hdg.Neumann()},
            "point source (0.5, 1.5) is outside the mesh",
        ),
        ({"source": (0.3, 0.5)}, "Is it PointSource((0.3, 0.5))?"),
        ({"density": -1.0}, "density must be above zero"),
        ({"boundary": {"left": hdg.Neumann(), 1: hdg.Neumann()}}, "overlap"),
        ({"boundary": {"west": hdg.Neumann()}}, "Valid ones: 'left' (1), 'right' (2)"),
        ({"boundary": hdg.Dirichlet}, "must be Dirichlet(...)"),
        ({"pml": hdg.RadialPML(2.0, 0.5)}, "No cell lies in"),
        ({"pml": hdg.RadialPML(0.9, 0.4)}, "of the way through"),
        ({"pml": hdg.CartesianPML((0.1, 0.25), (0.75, 0.75), 0.25)}, "ends only 40%"),
        ({"incident": WAVE, "boundary": hdg.Neumann()}, "needs an open domain"),
        ({"incident": WAVE, "density": lambda x: 1 + x[0]}, "one uniform medium"),
        (
            {
                "incident": WAVE,
                "pml": hdg.CartesianPML((0.25, 0), (0.75, 0.75), 0.25),
                "boundary": hdg.Impedance(relative_impedance=3),
            },
            "A wall runs into the PML",
        ),
    ],
)
def test_problems_that_make_no_sense(arguments, message):
    with refused(message):
        hdg.solve(hdg.Helmholtz(hdg.square(8), 2.0, **arguments))


def test_regions_are_never_ignored():
    domain = from_geo("""Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1}; Coherence;
        Physical Surface("air") = {1}; Physical Surface("water") = {2};
        Physical Curve("joint") = Curve In BoundingBox{0.9, -1, -1, 1.1, 2, 1};""")
    with refused("density is not given for region 'air'"):
        hdg.solve(hdg.Helmholtz(domain, 1.0, density={"water": 1000.0}))


def test_points_outside():
    solution = hdg.solve(hdg.Helmholtz(hdg.square(4), 2.0, source=1.0, boundary=hdg.Neumann()))
    with refused("point (2, 0.5) is outside the mesh"):
        solution.evaluate([[0.5, 0.5], [2, 0.5]])
    with refused("(N, 2) array"):
        solution.evaluate(np.zeros((2, 5)))
