"""What each release in tests/released/ promised still holds."""

import csv
import json
import shutil

import interface
import numpy as np
import pytest
from helpers import ROOT, relative
from series import Scatterer

import hdg_fenicsx as hdg

RELEASES = sorted((ROOT / "tests" / "released").iterdir())


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def released(request, tmp_path, monkeypatch):
    """A release's interface, with a copy of its files as the working folder."""
    shutil.copytree(request.param, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return json.loads((tmp_path / "interface.json").read_text())


def test_calls_keep_their_meaning(released):
    now = interface.callables()
    for name, old in released["callables"].items():
        positional = [parameter for parameter in old if parameter[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert [parameter for parameter in old if parameter not in now[name]] == [], name
        assert all(new in old for new in now[name] if new[2] == "required"), name


def test_results_keep_their_members():
    problem, exact = hdg.known_problem("plane", hdg.interval(8), 1.0)
    solution = hdg.solve(problem)
    members = [
        (problem.domain, "mesh comm dim"),
        (problem, "domain k source boundary density refractive_index pml incident"),
        (exact, "u q"),
        (solution, "u q u_hat u_star scattered problem degree tau unknowns residual seconds"),
        (solution.errors(*exact), "u q u_star"),
        (hdg.dispersion.best_tau("right", 1.0), "tau phase_error"),
    ]
    assert [n for owner, names in members for n in names.split() if not hasattr(owner, n)] == []
    assert issubclass(hdg.ResonanceError, hdg.SolveError)
    bases = {
        hdg.InputError: ValueError,
        hdg.SolveError: RuntimeError,
        hdg.InstallationError: ImportError,
        hdg.HelmholtzWarning: UserWarning,
    }
    assert all(issubclass(*pair) for pair in bases.items())


def test_flags_keep_their_meaning(released):
    now = interface.flags()
    for command, old in released["flags"].items():
        assert {name: now[command].get(name) for name in old} == old, command
        assert all(name in old for name, (*_, required) in now[command].items() if required)


def test_json_keeps_its_keys(released):
    for command, old in released["json"].items():
        assert set(old) - interface.keys(interface.run_json(command)) == set(), command


def test_a_stored_case_in_hertz_gives_the_transmission_line(released):
    record = interface.run_json("solve hertz.toml")
    assert record["frequency"] == pytest.approx([100, 200, 400])
    omega = 2 * np.pi * np.array(record["frequency"])

    def carry(pressure, velocity, k, length):
        z, cos, sin = omega * 1.2 / k, np.cos(k * length), np.sin(k * length)
        return cos * pressure + 1j * z * sin * velocity, 1j * sin / z * pressure + cos * velocity

    joint = carry(900 - 400j, 1, omega / 343 - 2j * np.log(10) / 20, 1)
    exact = 0.01 * carry(*joint, omega / 343, 0.6)[0] / carry(*joint, omega / 343, 1)[1]
    assert relative(np.array(record["probes"]["microphone"]) @ [1, 1j], exact) < 1e-5


def test_a_stored_case_in_wave_numbers_gives_the_series(released):
    interface.run_json("solve wave-number.toml")
    table = np.loadtxt("wave-number-results/far_field.csv", delimiter=",", skiprows=1)
    directions = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    exact = 2j * Scatterer(2, 5.0, 0.4, "soft").far_field(directions)
    assert relative(table[:, 1] + 1j * table[:, 2], exact) < 1e-3


def test_a_stored_study_opens_whole_and_grows(released, tmp_path):
    stored = (tmp_path / "pollution.csv").read_text()
    study = hdg.studies.pollution("interval", [10, 20, 30], output=".", taus=["ik", 7 + 2j])
    assert study.table.read_text().startswith(stored)
    old = [(row["error_u"], row["seconds"]) for row in csv.DictReader(stored.splitlines())]
    kept = [(str(row["error_u"]), str(row["seconds"])) for row in study.rows if row["k"] < 30]
    assert kept == old and len(study.rows) == 12 and study.figure.exists()
