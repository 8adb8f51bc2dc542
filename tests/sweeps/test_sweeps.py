"""Frequency sweeps: with data that depends on k, with interpolation, and after an interruption."""

import numpy as np
import pytest
from helpers import refused, relative, run_case, warned, written

import hdg_fenicsx as hdg
from hdg_fenicsx.solver.factored_problem import FactoredProblem
from hdg_fenicsx.sweeps.adaptive_sampling import AdaptiveSampler

X = np.array([[0.0], [0.37]])


def tube(domain, k, zeta=30):
    """Return a tube with a piston of constant velocity, whose Neumann data thus depends on k."""
    walls = {"left": hdg.Neumann(1j * k), "right": hdg.Impedance(relative_impedance=zeta)}
    return hdg.Helmholtz(domain, k, boundary=walls)


def pressure(k, zeta=30):
    """Return the tube's exact pressure at X, as an array of shape (wave numbers, points)."""
    k, back = np.array(k)[:, None], (zeta - 1) / (zeta + 1)
    waves = np.exp(-1j * k * X.T) + back * np.exp(-1j * k * (2 - X.T))
    return waves / (1 - back * np.exp(-2j * k))


def decibels_off(values, exact):
    """Return the largest error in dB among the values within 40 dB of their peak."""
    is_loud = abs(exact) > abs(exact).max(0) / 100
    return abs(20 * np.log10(abs(values[is_loud] / exact[is_loud]))).max()


class Interruption(Exception):
    pass


@pytest.fixture
def solves(monkeypatch):
    """A log of each solve's wave number. Set its `limit` to interrupt after that many solves."""

    class Log(list):
        limit = np.inf

    log, solve = Log(), FactoredProblem.solve_all

    def counted(self, *args, **keywords):
        if len(log) >= log.limit:
            log.limit = np.inf
            raise Interruption
        log.append(self.scheme.model.problem.k)
        return solve(self, *args, **keywords)

    monkeypatch.setattr(FactoredProblem, "solve_all", counted)
    return log


def test_data_follows_k_in_any_order_of_steps():
    domain, steps = hdg.interval(8), [5.0, 1.0, 9.0, 5.0]
    values = hdg.sweep(lambda k: tube(domain, k), steps, X, degree=6)
    assert relative(values, pressure(steps)) < 1e-8
    with refused("share one mesh"):
        hdg.sweep(lambda k: tube(hdg.interval(8), k), steps, X)
    with refused("a function of k that returns one"):
        hdg.sweep(lambda k: k, steps, X)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("options", [{"degree": 8}, {"accuracy": 1e-4, "method": "fem"}], ids=str)
def test_a_fast_sweep_over_a_dozen_resonances(options, solves):
    domain, steps = hdg.interval(10), np.linspace(1, 40, 1201)
    values = hdg.sweep(lambda k: tube(domain, k), steps, X, fast=True, **options)
    assert decibels_off(values, pressure(steps)) < 0.1
    assert len(set(solves)) < 60


@pytest.mark.parametrize("case", ["many poles", "a kink", "a faint narrow peak", "noise"])
def test_what_one_rational_function_cannot_follow(case):
    steps = np.linspace(1, 400, 3000 if case != "noise" else 150)
    exact = {
        "many poles": pressure(steps),
        "a kink": np.c_[1 + np.sqrt(steps - 123.4 + 0j)],
        "a faint narrow peak": np.c_[100 / (steps - 90j) + 0.01 / (steps - 271.8 - 0.1j)],
        "noise": np.random.default_rng(0).normal(size=(len(steps), 1)) + 0j,
    }[case]
    values, is_tried = np.full(exact.shape, np.nan, complex), np.zeros(len(steps), bool)
    sampler = AdaptiveSampler(steps, values, is_tried, np.full(exact.shape[1], 0.01))
    while (i := sampler.next_step()) is not None:
        values[i], is_tried[i] = exact[i], True
    assert decibels_off(values, exact) < 0.1
    assert is_tried.all() if case == "noise" else is_tried.mean() < 0.15


def test_a_fast_sweep_goes_past_a_resonance():
    problem = hdg.Helmholtz(hdg.interval(8), 1, boundary={"left": hdg.Neumann(1.0)})
    steps = np.linspace(np.pi, 6, 300)
    with warned("no values at 3.14159"):
        values = hdg.sweep(problem, steps, X[:1], fast=True, degree=7)
    assert (
        np.isnan(values[0]) and decibels_off(values[1:, 0], (1 / (steps * np.tan(steps)))[1:]) < 0.1
    )


@pytest.mark.parallel(2)
@pytest.mark.parametrize("fast", [False, True])
def test_an_interrupted_sweep_loses_no_step_and_keeps_no_stale_one(fast, solves, shared_path):
    domain, steps = hdg.interval(6), np.linspace(1, 9, 200 if fast else 12)

    def sweep(zeta):
        return hdg.sweep(
            lambda k: tube(domain, k, zeta(k)), steps, X, output=shared_path, fast=fast, degree=7
        )

    for zeta in (lambda k: 30, lambda k: 5 if k == steps[0] else 30):
        solves.clear()
        solves.limit = 8
        with pytest.raises(Interruption):
            sweep(lambda k: 30)
        with (shared_path / "unfinished-sweep.jsonl").open("a") as file:
            file.write('\n["cut off')
        values = sweep(zeta)
        assert len(solves) - len(set(solves)) == (zeta(steps[0]) != 30)
        assert decibels_off(values, np.vstack([pressure([k], zeta(k)) for k in steps])) < 0.1
        assert not (shared_path / "unfinished-sweep.jsonl").exists()
        domain.comm.barrier()


def test_a_case_resumes_with_its_ports_and_powers(solves, tmp_path):
    written(
        tmp_path / "line.geo",
        "Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2};\n"
        'Physical Curve(1) = {1}; Physical Point("in") = {1}; Physical Point("out") = {2};',
    )
    text = """mesh = "line.geo"
        frequency = { start = 50, stop = 500, count = 91 }
        medium = { sound_speed = 343, density = 1.2, attenuation = 3 }
        boundary = { in = { type = "port", value = 1 }, out.type = "port" }
        solver = { degree = 5, sweep = "fast" }
        output = { picture = false, paraview = false }"""
    solves.limit = 5
    with pytest.raises(Interruption):
        run_case(tmp_path, text)
    record = run_case(tmp_path, text.replace("picture", 'amplitudes = "rms", picture'))
    assert record["ports"]["in"]["incoming"] == pytest.approx([1 / (1.2 * 343)] * 91, 1e-3)
    assert record["transmission_loss_db"] == pytest.approx([3] * 91, abs=0.01)
    assert record["solves"] == sum(record["solved"]) - 5 + 1 < 20  # and the picture's step again
    assert [lost is not None for lost in record["powers"]["lost"]] == record["solved"]
