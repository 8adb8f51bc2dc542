"""Many right-hand sides: `Solver.solve_all`, `backscatter`, and the incident waves of a sweep."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from dolfinx.mesh import compute_midpoints, locate_entities_boundary, meshtags
from helpers import (
    METHODS,
    PARTITIONERS,
    WORLD,
    dolfinx_mesh,
    from_geo,
    refused,
    relative,
    unit_arrays,
)
from series import Scatterer

import hdg_fenicsx as hdg
from hdg_fenicsx.accuracy.outputs import Outputs
from hdg_fenicsx.linalg.direct.direct_solver import DirectSolver
from hdg_fenicsx.planning import solver_choice
from hdg_fenicsx.planning.options import SolverOptions
from hdg_fenicsx.runtime import progress
from hdg_fenicsx.solver import workspace
from hdg_fenicsx.sweeps.step_solver import StepSolver

K, RADIUS, CENTRE = 6.0, 0.5, np.array([0.1, -0.05])
ANGLES = np.linspace(0, 6, 11)
DIRECTIONS = np.c_[np.cos(ANGLES), np.sin(ANGLES)]
DISKS = "Disk(1) = {0, 0, 0, 1.2}; Disk(2) = {0.1, -0.05, 0, 0.5};"
RING = """BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
    Physical Surface(1) = {3};
    Physical Curve("body") = Curve In BoundingBox{-0.7, -0.7, -1, 0.7, 0.7, 1};"""
FILLED = 'Coherence; Physical Surface("in") = {2}; Physical Surface("out") = {3};'
WALLS = {"hard": hdg.Neumann(), "soft": hdg.Dirichlet(), 2: hdg.Impedance(relative_impedance=2)}


@pytest.fixture(autouse=True)
def several_blocks_and_patches(monkeypatch):
    monkeypatch.setattr(solver_choice, "_MAX_BLOCK_SIZE", 8)
    monkeypatch.setattr(workspace, "MIN_UNKNOWNS_FOR_MULTIFRONTAL", 0)
    monkeypatch.setattr(workspace, "MAX_SHARED_FACETS", 1e9)


@cache
def mesh(script):
    return from_geo(script, size=0.2, order=3)


def cylinder(kind):
    """A cylinder beside the origin, so that the phase of its echo differs for each direction."""
    if isinstance(kind, tuple):
        index, density = ({"in": value, "out": 1} for value in kind)
        domain, data = mesh(DISKS + FILLED), {"refractive_index": index, "density": density}
    else:
        domain, data = mesh(DISKS + RING), {"boundary": {"body": WALLS[kind]}}
    return hdg.Helmholtz(domain, K, pml=hdg.ConformalPML(boundary="*"), **data)


def exact_echoes(kind):
    echo = Scatterer(2, K, RADIUS, kind).far_field(np.array([[-1.0, 0]]))
    return echo * np.exp(-2j * K * DIRECTIONS @ CENTRE)


@pytest.mark.parallel(2)
@METHODS
@pytest.mark.parametrize("kind", ["hard", "soft", 2, (1.5, 3)])
def test_backscatter_matches_the_series(kind, method):
    echoes = hdg.backscatter(cylinder(kind), 3 * DIRECTIONS, degree=4, method=method)
    assert relative(echoes, exact_echoes(kind)) < 1e-3


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "options",
    [
        {"linear_solver": "iterative"},
        {"low_memory": True},
        {"petsc_options": {"ksp_type": "preonly"}},
        {"petsc_options": {"ksp_type": "gmres", "pc_type": "lu"}},
    ],
)
def test_backscatter_by_the_other_solvers(options):
    echoes = hdg.backscatter(cylinder("soft"), DIRECTIONS[:3], degree=4, **options)
    assert relative(echoes, exact_echoes("soft")[:3]) < 1e-3


@pytest.mark.parallel(2)
def test_an_accuracy_covers_every_echo():
    echoes = hdg.backscatter(cylinder("hard"), DIRECTIONS, accuracy=1e-3)
    assert abs(echoes / exact_echoes("hard") - 1).max() < 1e-3


@pytest.mark.parametrize("accuracy", [None, 1e-3])
def test_a_step_gives_the_probes_and_the_echo_of_each_wave(accuracy):
    problem = replace(cylinder("hard"), incident=hdg.PlaneWave((0, 1)))
    waves = tuple(hdg.PlaneWave(tuple(d), 2j) for d in DIRECTIONS)
    probe, offset = np.array([[0.9, 0.2]]), np.array([0.9, 0.2]) - CENTRE
    with StepSolver(lambda _: problem, [K], SolverOptions(4, accuracy=accuracy), probe) as solver:
        first, values = solver.solve(K, Outputs(probe, incidents=waves))
    turned = np.c_[DIRECTIONS @ offset, DIRECTIONS @ [offset[1], -offset[0]]]
    total = Scatterer(2, K, RADIUS, "hard").total(turned) * np.exp(-1j * K * DIRECTIONS @ CENTRE)
    assert first.problem.incident == waves[0]
    assert relative(values[:, 0], 2j * total) < 1e-3
    assert relative(values[:, 1], exact_echoes("hard")) < 1e-3


@pytest.mark.parallel(2, 3)
@METHODS
@pytest.mark.parametrize("partition", ["ghosts", "first rank empty"])
def test_a_block_gives_what_single_solves_do(method, partition, monkeypatch):
    """The duct has a port, a driven Dirichlet wall, and both real and complex cells."""
    plain = dolfinx_mesh(*unit_arrays(2, 8, jitter=0.2), partitioner=PARTITIONERS[partition])
    facets = locate_entities_boundary(plain, 1, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    ends = 1 + compute_midpoints(plain, 1, facets)[:, 0].round().astype(np.int32)
    problem = hdg.Helmholtz(
        hdg.Domain(plain, facet_tags=meshtags(plain, 1, facets, ends)),
        5.0,
        boundary={1: hdg.Dirichlet(0.01), 2: hdg.Port()},
        refractive_index=lambda x: 1 - 0.1j * np.maximum(0.4 - x[0], 0),
    )
    sources = [hdg.PointSource((0.3, y)) for y in np.linspace(0.1, 0.9, 13)]
    sources += [0.0, lambda x: x[0] * x[1], [1j, hdg.PointSource((0.5, 0.5))]]
    widths, substitute = [], DirectSolver._substitute

    def counted(self, block):
        widths.append(block.shape[1])
        return substitute(self, block)

    monkeypatch.setattr(DirectSolver, "_substitute", counted)
    with hdg.Solver(problem, 3, method=method) as solver:
        together = list(solver.solve_all(iter(sources)))
        assert widths == [8, 8]
        alone = [solver.solve(source) for source in sources]
    for ours, check in zip(together, alone, strict=True):
        assert ours.residual < 1e-10 and ours.problem.source is check.problem.source
        assert np.allclose(ours.u.x.array, check.u.x.array, rtol=0, atol=1e-11)
        assert np.allclose(ours.q.x.array, check.q.x.array, rtol=0, atol=1e-10)


@pytest.mark.parallel(2)
def test_sources_and_waves_in_pairs_some_of_them_silent():
    waves = [hdg.PlaneWave((1, 0), amplitude) for amplitude in (0, 1, 0, 0)]
    source, points = hdg.PointSource((0.8, 0)), np.array([[-0.8, 0.1], [0, 0.9]])
    with hdg.Solver(cylinder("hard"), 4) as solver:
        solutions = solver.solve_all([0.0, 0.0, 0.0, source], incidents=waves)
        values = np.array([solution.evaluate(points) for solution in solutions])
        assert relative(values[3], solver.solve(source).evaluate(points)) < 1e-9
    exact = Scatterer(2, K, RADIUS, "hard").total(points - CENTRE) * np.exp(-1j * K * CENTRE[0])
    assert relative(values[1], exact) < 1e-3 and not values[[0, 2]].any()


def test_mistakes_with_solve_all():
    wave = hdg.PlaneWave((1, 0))
    with hdg.Solver(cylinder("hard"), 3) as solver:
        assert not list(solver.solve_all([]))
        with refused("needs a list of sources"):
            solver.solve_all()
        with refused("incidents must be a list"):
            solver.solve_all(incidents=wave)
        with refused("there are 2 and 1 of them"):
            solver.solve_all([1.0, 2.0], incidents=[wave])
        with refused("must be a PlaneWave"):
            solver.solve_all(incidents=[(1, 0)])
        solutions = solver.solve_all(incidents=[wave, wave])
        next(solutions)
    with refused("This Solver is closed"):
        next(solutions)


@pytest.mark.parallel(2)
def test_what_has_no_echo_is_refused():
    problem = cylinder("hard")
    for other in {"source": hdg.PointSource((0.8, 0))}, {"boundary": {"body": hdg.Neumann(1.0)}}:
        with refused("this problem also has a source"):
            hdg.backscatter(replace(problem, **other), DIRECTIONS, degree=3)
    with refused("needs an open domain"):
        hdg.backscatter(replace(problem, pml=None), DIRECTIONS, degree=3)
    with refused("must not be zero"):
        hdg.backscatter(problem, [[1, 0], [0, 0]], degree=3)
    pml = hdg.CartesianPML((0.25, 0), (0.75, 0.75), 0.25)
    ground = hdg.Helmholtz(hdg.square(8), K, boundary=hdg.Neumann(), pml=pml)
    with refused("comes from behind the ground"):
        hdg.backscatter(ground, [[1, -1], [1, 0], [1, 1]], degree=3)


def test_only_a_slow_job_shows_its_progress(capsys, monkeypatch):
    hdg.backscatter(cylinder("hard"), DIRECTIONS[:2], degree=3)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_SECONDS_IF_SLOW", 0)
    hdg.backscatter(cylinder("hard"), DIRECTIONS[:2], degree=3)
    assert "2/2" in WORLD.bcast(capsys.readouterr().err)
