"""Problems from scripts whose solutions are known, for tests and benchmarks of `accuracy`.

Each takes a function from a script's text to a domain, and returns a problem and its exact u.
"""

import numpy as np
from scipy import special
from series import Scatterer, monopole

import hdg_fenicsx as hdg


def hexagon(mesh, k=300.0):
    corners = "For i In {1:6}\nPoint(i) = {Cos(i * Pi / 3), Sin(i * Pi / 3), 0};\nEndFor\n"
    sides = "For i In {1:6}\nLine(i) = {i, i % 6 + 1};\nEndFor\n"
    domain = mesh(corners + sides + "Curve Loop(1) = {1:6}; Plane Surface(1) = {1};")
    problem, exact = hdg.known_problem("bessel", domain, k)
    return problem, exact.u


def _around_a_corner(domain, k, order, wall):
    """J_order(kr) times a cosine or a sine, between walls that begin along +x."""
    turn = (np.sin, np.cos) if isinstance(wall, hdg.Dirichlet) else (np.cos, lambda a: -np.sin(a))

    def polar(x):
        return np.hypot(x[0], x[1]), np.arctan2(x[1], x[0]) % (2 * np.pi)

    def u(x):
        r, angle = polar(x)
        return special.jv(order, k * r) * turn[0](order * angle)

    def g(x, normal):
        r, angle = polar(x)
        radial = k * special.jvp(order, k * r) * turn[0](order * angle)
        around = order / r * special.jv(order, k * r) * turn[1](order * angle)
        slope = (radial + 1j * around) * np.exp(1j * angle)
        return slope.real * normal[0] + slope.imag * normal[1] + 1j * k * u(x)

    return hdg.Helmholtz(domain, k, boundary={"wall": wall, "*": hdg.Impedance(g)}), u


def l_shape(mesh, k=20.0):
    domain = mesh("""Rectangle(1) = {-1, -1, 0, 2, 2}; Rectangle(2) = {0, -1, 0, 1, 1};
        BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
        Physical Curve("wall") = Curve In BoundingBox{-0.1, -2, -1, 2, 0.1, 1};
        Physical Surface(1) = {3};""")
    return _around_a_corner(domain, k, 2 / 3, hdg.Dirichlet())


def l_prism(mesh, k=8.0):
    domain = mesh("""Box(1) = {-1, -1, 0, 2, 2, 0.5}; Box(2) = {0, -1, 0, 1, 1, 0.5};
        BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
        Physical Surface("wall") = Surface In BoundingBox{-0.1, -2, -1, 2, 0.1, 1};
        Physical Volume(1) = {3};""")
    return _around_a_corner(domain, k, 2 / 3, hdg.Dirichlet())


def slit(mesh, k=20.0):
    domain = mesh("""Rectangle(1) = {-1, -1, 0, 2, 2}; Point(9) = {0, 0, 0}; Point(10) = {1, 0, 0};
        Line(9) = {9, 10}; BooleanFragments{ Surface{1}; Delete; }{ Curve{9}; Delete; }
        Physical Curve("wall") = {9}; Physical Surface(1) = Surface{:};""")
    return _around_a_corner(domain, k, 1 / 2, hdg.Neumann())


def _scattering(domain, k, kind, layer=(1.0, 0.5), **data):
    dim = domain.dim
    wave, series = hdg.PlaneWave((1, 0, 0)[:dim]), Scatterer(dim, k, 0.5, kind)
    problem = hdg.Helmholtz(domain, k, incident=wave, pml=hdg.RadialPML(*layer), **data)
    return problem, lambda x: series.total(x[:dim].T)


def hard_cylinder(mesh, k=20.0):
    domain = mesh("""Disk(1) = {0, 0, 0, 1.5}; Disk(2) = {0, 0, 0, 0.5};
        BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }""")
    return _scattering(domain, k, "hard", boundary=hdg.Neumann())


def penetrable_cylinder(mesh, k=15.0):
    domain = mesh("""Disk(1) = {0, 0, 0, 1.5}; Disk(2) = {0, 0, 0, 0.5}; Coherence;
        Physical Surface("in") = {2}; Physical Surface("out") = {3};""")
    media = {"refractive_index": {"in": 2, "out": 1}, "density": {"in": 3, "out": 1}}
    return _scattering(domain, k, (2, 3), **media)


def sphere(mesh, k=3.0):
    domain = mesh("""Sphere(1) = {0, 0, 0, 2}; Sphere(2) = {0, 0, 0, 0.5};
        BooleanDifference{ Volume{1}; Delete; }{ Volume{2}; Delete; }""")
    return _scattering(domain, k, "hard", (0.8, 1.2), boundary=hdg.Neumann())


def room(mesh, k=31.7, loss=1e-3):
    """A hard rectangle with a little loss in the air, driven by a patch of one wall."""
    domain = mesh("""Rectangle(1) = {0, 0, 0, 1, 0.7}; Physical Surface(1) = {1};
        Physical Curve("driven") = {4};""")
    across = np.arange(16)[:, None] * np.pi / 0.7
    amplitudes, beta = np.cos(0.2 * across), np.sqrt((k * (1 - 1j * loss)) ** 2 - across**2)

    def u(x):
        along = -np.cos(beta * (1 - x[0])) / (beta * np.sin(beta))
        return (amplitudes * along * np.cos(across * x[1])).sum(0)

    wall = hdg.Neumann(lambda x: (amplitudes * np.cos(across * x[1])).sum(0))
    return hdg.Helmholtz(domain, k, refractive_index=1 - 1j * loss, boundary={"driven": wall}), u


def layers(mesh, k=30.0):
    """A plane wave that comes down at a slant into a medium three times as slow."""
    domain = mesh("""Rectangle(1) = {0, -0.3, 0, 2, 0.3}; Rectangle(2) = {0, 0, 0, 2, 1}; Coherence;
        Physical Surface("slow") = {1}; Physical Surface("fast") = {2};""")
    along, above = 0.6 * k, 0.8 * k
    below = np.sqrt(9 * k**2 - along**2)
    echo = (above - below / 2) / (above + below / 2)

    def u(x):
        across = np.exp(1j * above * x[1]) + echo * np.exp(-1j * above * x[1])
        across = np.where(x[1] > 0, across, (1 + echo) * np.exp(1j * below * x[1]))
        return across * np.exp(-1j * along * x[0])

    def g(x, normal):
        slope = (u(x + 1e-6 * normal) - u(x - 1e-6 * normal)) / 2e-6
        return slope + 1j * k * np.where(x[1] > 0, 1, 3) * u(x)

    media = {"refractive_index": {"slow": 3, "fast": 1}, "density": {"slow": 2, "fast": 1}}
    return hdg.Helmholtz(domain, k, boundary=hdg.Impedance(g), **media), u


def ground(mesh, k=2.3):
    """A source over hard ground, 100 long, under a layer that waves graze."""
    pml, source = hdg.CartesianPML((-3, 0), (103, 6), 3), hdg.PointSource((0, 1))
    domain = mesh("Rectangle(1) = {-6, 0, 0, 112, 9};")
    problem = hdg.Helmholtz(domain, k, source=source, boundary=hdg.Neumann(), pml=pml)
    return problem, lambda x: sum(monopole(2, k, np.hypot(x[0], x[1] - y)) for y in (1, -1))
