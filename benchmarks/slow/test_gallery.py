"""Each job of the gallery, from its case file, against an answer that is known."""

import csv
import re
import shutil

import numpy as np
import pytest
from ducts import along, chamber_loss, hard_modes
from helpers import METHODS, ROOT, WORLD, as_complex, from_geo, relative, run_case
from scipy import integrate, special
from series import Scatterer, radial_functions

import hdg_fenicsx as hdg
from hdg_fenicsx.runtime.parallel import on_root

RHO, C = 1.2, 343


@pytest.fixture
def job(shared_path):
    """Run a demo with some of its lines changed, and check its balance of power."""
    gallery = ROOT / "demos" / "gallery"
    on_root(WORLD, lambda: shutil.copytree(gallery, shared_path, dirs_exist_ok=True))

    def run(name, *flags, method="hdg", command="solve", draws=False, balance=1e-9, **lines):
        text = (gallery / f"{name}.toml").read_text()
        text = text.replace("[solver]", f'[solver]\nmethod = "{method}"')
        text += "\n[output]" * ("[output]" not in text) + "\nparaview = false\n"
        for key, value in lines.items():
            text = re.sub(f"(?m)^{key} = .*", f"{key} = {value}", text)
        record = run_case(
            shared_path, text + "picture = false" * (not draws), *flags, command=command
        )
        if powers := record.get("powers"):
            terms = [powers["radiated"], powers["lost"], *powers["boundaries"].values()]
            sent = [port["incoming"] for port in record.get("ports", {}).values()]
            size = np.nanmax(abs(np.array([*terms, *sent], float)), axis=0, initial=0)
            defect = np.array(powers["supplied"], float) - np.array(terms, float).sum(0)
            assert (abs(defect) <= (record["accuracy"] or balance) * size)[record["solved"]].all()
        return record

    return run


def far_field(record):
    with open(f"{record['output']}/far_field.csv") as file:
        rows = list(csv.DictReader(file))
    return {key: np.array([float(row[key] or "nan") for row in rows]) for key in rows[0]}


@pytest.mark.parametrize(
    ("name", "method", "hertz"),
    [
        ("silencer", "hdg", [400, 1900, 2400, 2540]),
        ("silencer", "fem", [1200, 2520]),
        ("silencer-3d", "fem", [2520]),
    ],
)
def test_a_silencer_against_mode_matching(job, name, method, hertz):
    record = job(name, method=method, frequency=hertz)
    exact = [chamber_loss(2 * np.pi * f / C, 0.025, 0.1, 0.2, is_round=True) for f in hertz]
    assert record["transmission_loss_db"] == pytest.approx(exact, abs=0.1)
    assert record["ports"]["inlet"]["incoming"][0] == pytest.approx(
        np.pi * 0.025**2 / (2 * RHO * C), 1e-3
    )


@pytest.mark.parallel(2)
@METHODS
def test_a_baffled_piston_against_rayleighs_integral(job, method):
    record, k, a = job("piston", method=method, draws=method == "hdg"), 2 * np.pi * 6000 / C, 0.1
    z, pressure = np.linspace(0, 0.39, 196), as_complex(list(record["probes"].values()))[:, 0]
    exact = RHO * C * 0.01 * (np.exp(-1j * k * z) - np.exp(-1j * k * np.hypot(z, a)))
    assert relative(pressure, exact) < 1e-3
    level = 20 * np.log10(abs(exact[-1]) / 2**0.5 / 20e-6)
    assert record["spl_db"]["axis 196"] == pytest.approx([level], abs=0.01)

    table = far_field(record)
    front, sine = table["angle_degrees"] <= 180, np.cos(np.radians(table["angle_degrees"]))
    shape = (special.j0(k * a * sine) + special.jv(2, k * a * sine))[front]
    pattern = (table["real"] + 1j * table["imag"])[front]
    assert relative(pattern, 0.5j * RHO * C * k * a**2 * 0.01 * shape) < 1e-3
    resistance = 1 - special.j1(2 * k * a) / (k * a)
    assert record["powers"]["radiated"][0] == pytest.approx(
        RHO * C * np.pi * a**2 * 1e-4 / 2 * resistance, 1e-3
    )
    assert table["directivity_db"][180] == pytest.approx(
        10 * np.log10((k * a) ** 2 / resistance), abs=0.01
    )
    assert np.isnan(table["abs"][~front]).all()


@METHODS
def test_an_impedance_tube_against_the_transfer_matrix(job, method):
    hertz = np.array([100, 900, 4000])
    record, omega, eta = (
        job("tube", method=method, frequency=hertz.tolist()),
        2 * np.pi * hertz,
        1.84e-5,
    )
    # Equations 5.50 and 5.51 of Allard and Atalla, Propagation of Sound in Porous Media.
    root = np.sqrt(1 + 4j * 1.02**2 * eta * RHO * omega / (10900 * 100e-6 * 0.99) ** 2)
    density = RHO * 1.02 / 0.99 + 10900 / (1j * omega) * root
    root = np.sqrt(1 + 1j * RHO * omega * 0.71 * 130e-6**2 / (16 * eta))
    modulus = (
        RHO
        * C**2
        / 0.99
        / (1.4 - 0.4 / (1 + 8 * eta / (1j * 130e-6**2 * 0.71 * omega * RHO) * root))
    )
    surface = -1j * np.sqrt(density * modulus) / np.tan(omega * np.sqrt(density / modulus) * 0.05)
    reflection = (surface - RHO * C) / (surface + RHO * C)
    assert record["absorption"] == pytest.approx(1 - abs(reflection) ** 2, rel=1e-5)
    exact = np.exp(-0.1j * omega / C) + reflection * np.exp(-0.3j * omega / C)
    assert relative(as_complex(record["probes"]["microphone"]), exact) < 1e-5
    lost = np.multiply(record["absorption"], record["ports"]["source"]["incoming"])
    assert record["powers"]["regions"]["sample"] == pytest.approx(lost)


@pytest.mark.parallel(2)
def test_the_modes_of_a_room_against_the_closed_form(job):
    record = job("box-modes", "--count", "9", command="modes", draws=True)
    exact = C / 2 * np.linalg.norm(np.indices((4, 4, 4)).reshape(3, -1).T / [4, 4, 2.5], axis=1)
    assert record["frequencies"] == pytest.approx(np.sort(exact)[:9], rel=1e-5)
    assert record["files"] == ["modes.csv", "modes.png"]


def test_a_room_with_an_absorbing_ceiling_against_the_modal_sum(job):
    record = job("box", method="fem")
    hertz = np.array(record["frequency"])[:, None, None]
    k, reflection = (
        2 * np.pi * hertz / C,
        np.sqrt(1 - np.interp(hertz, [20, 63, 125], [0.08, 0.15, 0.3])),
    )
    across, x = hard_modes(4, np.array([0.5, 2.9, 0.8, 2.3]), 30)
    kz = along(k, np.hypot(across, across.T))
    slope = -1j * k * (1 - reflection) / (1 + reflection)  # of the field at the ceiling

    def from_above(z):
        return np.cos(kz * (z - 2.5)) + slope / kz * np.sin(kz * (z - 2.5))

    wronskian = -kz * np.sin(kz * 2.5) - slope * np.cos(kz * 2.5)
    shapes = np.outer(x[:, 0] * x[:, 1], x[:, 2] * x[:, 3])
    green = (shapes * np.cos(kz * 0.6) * from_above(1.2) / wronskian).sum((1, 2))
    exact = 20 * np.log10(abs(RHO * C * k.ravel() * 0.001 * green) / 2**0.5 / 20e-6)
    assert record["spl_db"]["listener"] == pytest.approx(exact, abs=0.1)
    assert record["solves"] < len(exact) / 8


def test_a_pekeris_waveguide_against_wave_number_integration(job):
    record, omega = job("pekeris", method="fem"), 2 * np.pi * 50
    t = np.linspace(0, 1.6, 12001)
    kr = t + 1e-3j * np.tanh(t / 0.01)  # above the poles
    water, seabed = along(omega / 1500, kr), along(omega / 1800 - 0.014j / 8.685889638, kr)

    def from_below(depth):
        phase = water * (depth - 100)
        return np.cos(phase) - 1j * seabed / 1.8 / water * np.sin(phase)

    green = 4 * np.pi * np.sin(water * 36) * from_below(46) / (water * from_below(0))
    ranges = np.linspace(20, 2990, 595)[::6]
    exact = np.trapezoid(green * special.jv(0, kr * ranges[:, None]) * kr, kr) / (2 * np.pi)
    levels = np.ravel(list(record["spl_db"].values()))[::6]
    assert abs(levels - 20 * np.log10(abs(exact))).mean() < 0.2


def test_a_barrier_against_its_image_in_free_space_and_a_finer_solve(job):
    record, k = job("barrier", frequency=125), 2 * np.pi * 125 / C
    script = """Disk(1) = {0, 0, 0, 26}; Point(11) = {0, -3, 0}; Point(12) = {0, 3, 0};
        Line(11) = {11, 12}; BooleanFragments{ Surface{1}; Delete; }{ Curve{11}; Delete; }
        Physical Surface(1) = Surface{:}; Physical Curve("barrier") = {11};"""
    problem = hdg.Helmholtz(
        from_geo(script, size=3),
        k,
        density=RHO,
        source=[hdg.PointSource((-5, y), 0.01j * k * C) for y in (0.5, -0.5)],
        boundary={"barrier": hdg.Neumann()},
        pml=hdg.RadialPML(22, 4),
    )
    x = np.linspace((0.5, 1.5), (21.5, 1.5), 106)
    (free,) = hdg.sweep(problem, [k], x, accuracy=1e-5, method="fem", degree=12)
    ours = as_complex(list(record["probes"].values()))[:, 0]
    assert np.linalg.norm(ours - free) < 1e-3 * np.linalg.norm(free)


@METHODS
def test_the_target_strength_of_a_sphere_against_the_series(job, method):
    hertz = [2387, 48000, 238732]  # up to ka = 100
    record, back = job("sphere", method=method, frequency=hertz), np.array([[-1.0, 0, 0]])
    series = [Scatterer(3, 2 * np.pi * f / 1500, 0.1, "hard") for f in hertz]
    exact = 20 * np.log10([abs(each.far_field(back)[0]) for each in series])
    assert record["target_strength_db"] == pytest.approx(exact, abs=0.05)
    assert far_field(record)["target_strength_db"][1080] == pytest.approx(exact[-1], abs=0.05)
    # The optical theorem.
    cross_section = -4 * np.pi / 1000 * series[-1].far_field(-back)[0].imag
    assert record["powers"]["radiated"][-1] == pytest.approx(
        cross_section / (2 * 1000 * 1500), 1e-3
    )


def test_shots_over_a_seismic_model_are_reciprocal(job):
    line = {"start": [300, -30], "stop": [2200, -30], "count": 3}
    record = job("seismic", frequency="{ start = 1, stop = 3, count = 9 }", degree=2, **line)
    values = as_complex([list(shot.values()) for shot in record["shots"].values()])
    apart = ~np.eye(3, dtype=bool)
    assert relative(values[apart], values.swapaxes(0, 1)[apart]) < 1e-2
    assert "gather.png" in record["files"]


@pytest.mark.parallel(2)
@METHODS
def test_a_loudspeaker_against_the_legendre_series(job, method):
    """The series is that for a piston set in a sphere, in Morse and Ingard's section 7.2."""
    record = job("loudspeaker", method=method, draws=method == "hdg")
    k, n, rim = 2 * np.pi * 3000 / C, np.arange(120)[:, None], np.cos(np.pi / 6)
    # The cap's velocity in Legendre polynomials. SciPy's polynomial of degree -1 is 1.
    velocity = 0.01 / 2 * (special.eval_legendre(n - 1, rim) - special.eval_legendre(n + 1, rim))
    outgoing = radial_functions(3)[1]
    amplitudes = -1j * RHO * C * velocity / outgoing(n, 0.1 * k, 1)

    x = np.array([[0.11, 0, 0], [1, 0, 0], [2.5, 1.2, 0.4], [-1, 0, 0]])
    r = np.linalg.norm(x, axis=1)
    exact = (amplitudes * outgoing(n, k * r, 0) * special.eval_legendre(n, x[:, 0] / r)).sum(0)
    assert as_complex(list(record["probes"].values()))[:, 0] == pytest.approx(exact, rel=0.005)

    table = far_field(record)
    cosine = np.cos(np.radians([table["azimuth_degrees"], table["elevation_degrees"]])).prod(0)
    terms = amplitudes * 1j ** (n + 1) / k
    pattern = (terms * special.eval_legendre(n, cosine)).sum(0)
    assert relative(table["real"] + 1j * table["imag"], pattern) < 0.005
    index = 10 * np.log10(abs(pattern).max() ** 2 / (abs(terms) ** 2 / (2 * n + 1)).sum())
    assert record["directivity_index_db"] == pytest.approx(index, abs=0.05)
    assert ("surface.png" in record["files"]) == (method == "hdg")


def second_radial_function(m, n, c, xi):
    """Return the prolate radial function of the second kind, and its derivative.

    SciPy's is inaccurate near xi = 1. So its equation is integrated inwards from xi = 4.
    """
    eigenvalue = special.pro_cv(m, n, c)

    def slopes(x, y):
        factor = eigenvalue - (c * x) ** 2 + m**2 / (x**2 - 1)
        return y[1], (factor * y[0] - 2 * x * y[1]) / (x**2 - 1)

    start = special.pro_rad2(m, n, c, 4)
    return integrate.solve_ivp(slopes, (4, xi), start, "DOP853", rtol=1e-8, atol=1e-12).y[:, -1]


def spheroid_echo(k, a, b, degrees):
    """Return |F| straight back from a hard prolate spheroid, against the angle from its axis.

    The series is in chapter 11 of Bowman, Senior and Uslenghi, Electromagnetic and Acoustic
    Scattering by Simple Shapes. `a` and `b` are the semi-axes.
    """
    focus = np.sqrt(a**2 - b**2)
    c, xi, total = k * focus, a / focus, 0
    nodes, weights = special.roots_legendre(80)
    for m in range(11):
        for n in range(m, 19):
            first, second = special.pro_rad1(m, n, c, xi), second_radial_function(m, n, c, xi)
            ratio = first[1] / (first[1] - 1j * second[1])
            wronskian = (first[0] * second[1] - first[1] * second[0]) * c * (xi**2 - 1)
            assert abs(ratio * (wronskian - 1)) < 1e-4
            norm = weights @ special.pro_ang1(m, n, c, nodes)[0] ** 2
            # SciPy gives no value right on the axis.
            cosine = np.cos(np.radians(degrees)).clip(-1 + 1e-12, 1 - 1e-12)
            angular = special.pro_ang1(m, n, c, cosine)[0]
            total += (2 if m else 1) * (-1) ** n * ratio * angular**2 / norm
    return 2 / k * abs(total)


@pytest.mark.parallel(2)
@METHODS
def test_a_spheroids_target_strength_against_the_spheroidal_series(job, method):
    """The series is for the smooth spheroid. Flat facets shift a faint echo by tenths of a dB."""
    degree = 3 if method == "hdg" else 4  # HDG's post-processing gains a degree
    # With an incident wave the balance is the optical theorem, which is as accurate as the field.
    record = job("spheroid", method=method, draws=method == "hdg", balance=0.01, degree=degree)
    assert record["azimuth_degrees"] == list(range(0, 181, 3))
    exact = spheroid_echo(2 * np.pi * 10000 / 1500, 0.3, 0.1, record["azimuth_degrees"])
    (levels,) = np.array(record["monostatic_db"])
    assert relative(10 ** (levels / 20), exact) < 0.01
    assert levels == pytest.approx(20 * np.log10(exact), abs=0.5)
    assert "monostatic.png" in record["files"]
