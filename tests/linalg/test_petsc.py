"""The user's options for PETSc, and what goes wrong in it."""

import pytest
from helpers import refused, relative

import hdg_fenicsx as hdg
from hdg_fenicsx.linalg.direct import mumps

pytestmark = pytest.mark.parallel(2)


def test_mumps_short_of_workspace_is_retried(caplog):
    """A negative margin gives MUMPS less than its own estimate."""
    problem, _ = hdg.known_problem("plane", hdg.hexagon(30), 100.0)
    options = {"mat_mumps_icntl_14": -60}
    with caplog.at_level("INFO", "hdg_fenicsx"):
        solution = hdg.solve(problem, 3, petsc_options=options)
    assert "more workspace" in caplog.text
    assert relative(solution.u.x.array, hdg.solve(problem, 3).u.x.array) < 1e-9


@pytest.mark.parametrize(
    ("code", "attempts", "message"),
    [
        (-9, 5, "after 4 retries"),
        (-10, 1, "singular"),
        (-13, 1, "out of memory"),
        (-77, 1, "error -77"),
    ],
)
def test_mumps_codes_are_translated_and_retries_bounded(monkeypatch, code, attempts, message):
    calls = []
    monkeypatch.setattr(mumps.DirectSolver, "_factor", lambda self: calls.append(1) or (code, 0))
    with refused(message, hdg.SolveError):
        hdg.solve(hdg.Helmholtz(hdg.square(2), 1.0))
    assert len(calls) == attempts


def test_an_unconverged_solver_is_caught_by_the_true_residual():
    problem, _ = hdg.known_problem("plane", hdg.square(10), 10.0)
    with refused("relative residual", hdg.SolveError):
        hdg.solve(problem, petsc_options={"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 3})
