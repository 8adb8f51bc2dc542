"""A mistake on the command line gets one message and an exit code, on any number of ranks."""

import numpy as np
import pytest
from helpers import WORLD, refused

import hdg_fenicsx as hdg
from hdg_fenicsx.cli.main import main
from hdg_fenicsx.linalg.direct import mumps

pytestmark = pytest.mark.parallel(2)


def assert_one_message(capfd, message):
    printed = capfd.readouterr()
    assert printed.out == ""
    assert printed.err.count("error: ") == printed.err.count(message) == (WORLD.rank == 0)
    assert "Traceback" not in printed.err


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        *[
            (f"verify square --k={k}", 2, "finite real number above zero")
            for k in ("0", "-3", "nan", "inf")
        ],
        ("verify square --k 5 --tau 0", 2, "tau must not be zero"),
        ("verify square --k 5 --tau nan", 2, "tau must be a finite number"),
        ("verify square --k 5 --tau 1e30", 2, "for rounding not to spoil"),
        ("verify square --k 1e-16", 2, "for rounding not to spoil"),
        ("verify square --k 5 --tau tau_0", 2, "Valid ones: auto, i/h, ik, k"),
        ("verify interval --k 50 --n 2 --tau tau_o", 2, "0 < kh <= pi"),
        ("verify interval --k 12 --n 10 --tau 2.4", 1, "Give tau a positive imaginary part"),
        (f"verify hexagon --k 8 --n 2 --tau {32 / 8 / 3**0.5!r}", 1, "resonance of its own"),
        (f"verify interval --k {12**0.5!r} --n 1 --postprocess flux", 1, "Use 'gradient'"),
        ("verify square --k 5 --degree 17", 2, "past the limit of 16"),
        ("verify cube --k 5 --degree 9", 2, "past the limit of 8"),
        ("verify cube --k 5 --degree 0", 2, "at least 1"),
        ("verify cube --k 5 --n 0", 2, "at least 1"),
        ("verify cube --k 5 --n 2 --kh 1", 2, "not allowed with"),
        ("verify hexagen --k 5", 2, "Valid ones: interval, hexagon, square, cube"),
        ("verify cube --k 2 --exact bessel", 2, "is for 2D"),
        ("verify cube --k 2 --exact plain", 2, "Valid ones: two-waves, bessel, plane, forced"),
        ("verify hexagon --k 100000", 2, "HDG_FENICSX_MEMORY_GB"),
        ("verify cube --k 1e300", 2, "GB of memory"),
        ("verify square --k 5 --output /dev/null/results", 2, "cannot be written"),
        ("verify nothing.msh --k 5", 2, "No such file"),
        ("study pollution hexagon --k 10 100000 --output /dev/null/x", 2, "GB of memory"),
        ("dispersion hexagonal --kh 1", 2, "Valid ones: interval, equilateral, right, cube"),
        ("dispersion interval --kh 1.2 --tau 0.24", 1, "resonance of its own"),
        ("solve nothing.toml", 2, "No such file"),
        ("frobnicate", 2, "invalid choice"),
    ],
)
def test_the_command_line_gives_one_message(arguments, code, message, capfd):
    assert main(arguments.split()) == code
    assert_one_message(capfd, message)


def test_the_memory_limit_can_be_overridden_but_not_the_indices(monkeypatch, capfd):
    monkeypatch.setenv("HDG_FENICSX_MEMORY_GB", "0.0001")
    with refused("GB of memory"):
        hdg.hexagon(100)
    if np.iinfo(mumps.PETSc.IntType).bits == 32:
        monkeypatch.setenv("HDG_FENICSX_MEMORY_GB", "1e12")
        assert main(["verify", "hexagon", "--k", "100000"]) == 2
        assert_one_message(capfd, "32-bit indices")
