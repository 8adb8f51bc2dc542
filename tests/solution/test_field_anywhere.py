"""In open space, probes and point sources may lie at any distance from the mesh."""

from dataclasses import replace

import dolfinx
import numpy as np
import pytest
from helpers import METHODS, SELF, from_geo, refused, relative, warned
from series import Scatterer, directions, monopole
from shells import KINDS, OUTER_RADIUS, around_body, shell

import hdg_fenicsx as hdg
from hdg_fenicsx.acoustics import directivity
from hdg_fenicsx.domain.locate_points import locate
from hdg_fenicsx.problem.greens_function import GreensFunction
from hdg_fenicsx.solution.equivalent_sources import Patches, Poles
from hdg_fenicsx.solution.exterior_field import field_of_patches

UPWARDS = hdg.PlaneWave((0, 1))  # the series have their wave along x, so their axes are swapped
AROUND = abs(directions(2, 7)) * np.c_[np.ones(8), (-1) ** np.arange(8)]  # with x >= 0
# In the fluid, just beyond it, in the PML, and outside the mesh. The last is on the axis.
RADII = np.array([1.07, OUTER_RADIUS + 0.003, 1.2, 1.3, 1.6, 3, 20, 1000])
PROBES = np.r_[AROUND * RADII[:, None], [(0, -2)]]


def each_within(values, expected, tolerance):
    """Compare value by value, since the field falls by orders of magnitude with the distance."""
    np.testing.assert_allclose(values, expected, rtol=tolerance)


@pytest.mark.parallel(2)
@METHODS
@pytest.mark.parametrize(
    ("kind", "dim"), [*((kind, 2) for kind in KINDS), ("hard", 3), ("soft", 3)]
)
def test_probes_at_any_distance(kind, dim, method):
    solution = hdg.solve(around_body(5.0, kind, dim, incident=UPWARDS), 5, method=method)
    total = Scatterer(dim, 5.0, 1.0, kind).total(PROBES[:, ::-1])
    assert relative(solution.evaluate(PROBES), total) < 1e-4
    each_within(solution.scattered.evaluate(PROBES), total - np.exp(-5j * PROBES[:, 1]), 3e-4)


@pytest.mark.parallel(2)
@METHODS
@pytest.mark.parametrize(
    ("kind", "dim", "distance"),
    [("hard", 2, 1.12), ("soft", 2, 1.2), (2 - 1j, 2, 40), ((1.3, 2.0), 2, 1.3), ("hard", 3, 1.3)],
)
def test_a_source_at_any_distance(kind, dim, distance, method):
    k, source = 5.0, hdg.PointSource((0, distance), 2j)
    solution = hdg.solve(around_body(k, kind, dim, source=source), 5, method=method)
    series = Scatterer(dim, k, 1.0, kind, extra_terms=70)
    exact = series.scattered_from_source(distance, PROBES[:, ::-1])
    exact += monopole(dim, k, np.linalg.norm(PROBES - source.position, axis=1))
    each_within(solution.evaluate(PROBES), 2j * exact, 1e-3)
    # By reciprocity, the far field is the field at the source of a wave from that direction.
    at_source = series.total(distance * AROUND[:, ::-1] * [-1, 1])
    scale = 1 / np.sqrt(8j * np.pi * k) if dim == 2 else 1 / (4 * np.pi)
    assert relative(solution.far_field(AROUND), 2j * scale * at_source) < 3e-4


@pytest.mark.parallel(2)
@pytest.mark.parametrize(("method", "dim"), [("hdg", 2), ("fem", 2), ("hdg", 3)])
def test_the_end_of_the_mesh_does_not_show(method, dim):
    """In axisymmetry the sources are rings. The first is on the body, and so is always a load."""
    places = (0.6, 0.8), (1.1, 0.05), (0.9, -0.85), (0.5, 1.6)
    sources = [hdg.PointSource(x, 1j**i * (2 + i)) for i, x in enumerate(places)]
    arguments = {"source": sources, "incident": hdg.PlaneWave((0, 1), 0.2), "density": 1.5}
    small, large = (
        hdg.solve(around_body(3.0, 2 - 1j, dim, radius, **arguments), 6, method=method)
        for radius in (OUTER_RADIUS, 2.6)
    )
    assert not large.fields.excitation.is_incident.any()
    x, on_body = np.array([(0.2, -1.08), (1.4, 0.7), (2, -1), (9, 4)]), np.array([(0.3, -1.0)])

    def results(solution):
        powers = solution.powers()
        return (
            solution.evaluate(x),
            solution.scattered.evaluate(x),
            locate(solution.problem.domain, on_body).evaluate(solution.u),
            locate(solution.problem.domain, on_body).evaluate(solution.scattered.u_star),
            solution.far_field(AROUND),
            [powers.supplied, powers.radiated, powers.lost, powers.boundaries["body"]],
            10 ** (directivity(solution, AROUND) / 20),
        )

    differences = [relative(*pair) for pair in zip(results(small), results(large), strict=True)]
    assert max(differences) < 3e-3, differences


@pytest.mark.parametrize(("wall", "sign"), [(hdg.Neumann(), 1), (hdg.Dirichlet(), -1)])
def test_images_in_the_ground(wall, sign):
    """Half a cylinder on the ground is a whole one, with a second source below it."""
    k, position, pml = 4.0, np.array([-3.0, 0.5]), hdg.ConformalPML(boundary="outer")
    problem = hdg.Helmholtz(shell(half="y"), k, boundary={"cut": wall}, pml=pml)
    x, series, exact = np.array([(1.0, 0.4), (1.0, 0.7), (6, 0.1)]), Scatterer(2, k, 1, "hard"), 0
    for (a, b), factor in ((position, 1), (position * [1, -1], sign)):
        turned = x @ np.array([[a, -b], [b, a]]) / np.hypot(a, b)
        exact += factor * series.scattered_from_source(np.hypot(a, b), turned)
        exact += factor * monopole(2, k, np.linalg.norm(x - (a, b), axis=1))
    with hdg.Solver(problem, 5) as solver:
        solution = solver.solve(hdg.PointSource(position))
    each_within(solution.evaluate(x), exact, 3e-4)
    for point, message in (((3, -0.1), "behind the ground"), ((0.2, 0.0), "inside a body")):
        with refused(message):
            solution.evaluate([point])


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_greens_identity_holds_right_up_to_a_surface(cell):
    """The exact data of a monopole in a cube give its field outside, and nothing inside."""
    mesh = dolfinx.mesh.create_unit_cube(SELF, 2, 2, 2, dolfinx.mesh.CellType[cell])
    domain, green = hdg.Domain(mesh), GreensFunction(4.0, False, 1e-12)

    def poles(points):
        offsets = points.x - 0.5
        r = np.linalg.norm(offsets, axis=0)
        u = monopole(3, 4.0, r) * points.dx
        slope = (-4j - 1 / r) * (offsets * points.normal).sum(0) / r
        return Poles(points.x, -slope * u, u * points.normal)

    x = np.array([(1.001, 0.33, 0.61), (1.001, 0.5, 0.5), (1.01, 1.01, 0.2), (0.999, 0.3, 0.4)])
    batches = domain.facet_points(12, domain.exterior_sides)
    values = sum(field_of_patches(green, Patches(at, 12, poles), x.T) for at in batches)
    exact = monopole(3, 4.0, np.linalg.norm(x - 0.5, axis=1)) * [1, 1, 1, 0]
    assert relative(values, exact) < 1e-5


def test_a_sphere_in_3d_with_a_source_and_probes_beyond_the_mesh():
    script = """Sphere(1) = {0, 0, 0, 1.3}; Sphere(2) = {0, 0, 0, 1};
        BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
        Physical Volume("fluid") = {3}; Physical Surface("outer") = {1};"""
    source, pml = hdg.PointSource((2, 0, 0)), hdg.ConformalPML(boundary="outer")
    domain = from_geo(script, size=0.5, order=3)
    problem = hdg.Helmholtz(domain, 3.0, source=source, boundary=hdg.Neumann(), pml=pml)
    solution, x = hdg.solve(problem, 3), directions(3, 4) * np.c_[[1.2, 1.35, 1.5, 3, 50]]
    exact = Scatterer(3, 3.0, 1.0, "hard").scattered_from_source(2, x)
    exact += monopole(3, 3.0, np.linalg.norm(x - source.position, axis=1))
    each_within(solution.evaluate(x), exact, 1e-2)
    with refused("inside a body"):
        solution.evaluate([(0.5, 0.5, 0.5)])


def test_one_dimension_and_an_open_boundary():
    k, walls = 5.0, {"left": hdg.Impedance(), "right": hdg.Dirichlet()}
    problem = hdg.Helmholtz(hdg.interval(10), k, source=hdg.PointSource((-2,)), boundary=walls)
    solution, x = hdg.solve(problem, 4), np.array([-7, -1, 0.3])
    exact = (np.exp(-1j * k * abs(x + 2)) - np.exp(-1j * k * abs(x - 4))) / (2j * k)
    each_within(solution.evaluate(x), exact, 1e-6)
    powers = solution.powers()
    assert powers.supplied == pytest.approx(abs(exact[0]) ** 2 / 2, rel=1e-6)
    assert powers.boundaries["left"] == pytest.approx(powers.supplied)
    with refused("inside a body or obstacle"):
        solution.evaluate([1.5])


def test_a_lossy_medium_around_the_mesh():
    index, pml = 1 - 0.05j, hdg.ConformalPML(boundary="*")
    sources = [hdg.PointSource((0.5, 0.45)), hdg.PointSource((2, 0))]
    problem = hdg.Helmholtz(hdg.square(8), 6.0, source=sources, refractive_index=index, pml=pml)
    x = np.array([(1.01, 0.3), (5, 5)])
    exact = sum(monopole(2, 6 * index, np.linalg.norm(x - s.position, axis=1)) for s in sources)
    each_within(hdg.solve(problem, 4).evaluate(x), exact, 3e-4)


@pytest.mark.parallel(2)
def test_points_without_a_field_are_refused():
    solution = hdg.solve(around_body(2.0, "hard", 3, incident=UPWARDS), 3)
    for point, message in (((0, 0.9), "inside a body"), ((-3, 0), "at a negative radius")):
        with refused(message):
            solution.evaluate([(5, 5), point])
        with refused(message):
            hdg.solve(replace(solution.problem, source=hdg.PointSource(point)), 3)
    with refused("inside a body"):
        hdg.sweep(solution.problem, [1.0], [(0.5, 0)], degree=3)


def test_a_duct_and_a_layered_sea_have_no_open_space():
    ends, source = hdg.ConformalPML(boundary=["left", "right"]), hdg.PointSource((0.5, 0.5))
    duct = hdg.Helmholtz(hdg.square(4), 2.0, source=source, boundary=hdg.Neumann(), pml=ends)
    sea = replace(duct, density=lambda x: 1 + (x[1] < 0.25), pml=hdg.ConformalPML(boundary="*"))
    for problem, message in ((duct, "planes at right angles"), (sea, "one uniform medium")):
        solution = hdg.solve(problem, 4)
        with refused(message):
            solution.evaluate([(50, 0.5)])
        with warned("is in the PML"):
            solution.evaluate([(1.01, 0.5)])
        with refused("is in the PML"):
            hdg.solve(replace(problem, source=hdg.PointSource((1.01, 0.5))), 4)


def test_a_recess_behind_a_baffle():
    """The probe's mirror image lies in the recess. The reference has the probe in its mesh."""

    def problem(height):
        script = f"""Rectangle(1) = {{-0.6, 0, 0, 1.2, {height}}};
            Rectangle(2) = {{-0.2, -1.5, 0, 0.4, 1.5}}; Coherence; e = 0.01;
            Physical Surface("air") = Surface{{:}};
            Physical Curve("outer") = {{Curve In BoundingBox{{-1, -e, -1, -0.59, 9, 1}},
                Curve In BoundingBox{{0.59, -e, -1, 1, 9, 1}},
                Curve In BoundingBox{{-1, {height} - e, -1, 1, 9, 1}}}};"""
        domain, pml = from_geo(script, size=0.15), hdg.ConformalPML(boundary="outer")
        return hdg.Helmholtz(
            domain, 4.0, incident=hdg.PlaneWave((1, -2)), boundary=hdg.Neumann(), pml=pml
        )

    small, x = problem(0.4), [(0.1, 1.0)]
    each_within(*(hdg.solve(each, 4).evaluate(x) for each in (small, problem(1.3))), 1e-2)
    with refused("mirror image lies in a recess"):
        hdg.solve(replace(small, source=hdg.PointSource(x[0])), 4)


@pytest.mark.parallel(2)
def test_an_accuracy_covers_probes_and_sources_beyond_the_mesh():
    problem = around_body(5.0, "hard", source=hdg.PointSource((0, 1.25)))
    x = PROBES[3:6]
    exact = Scatterer(2, 5.0, 1.0, "hard", extra_terms=70).scattered_from_source(1.25, x[:, ::-1])
    exact += monopole(2, 5.0, np.linalg.norm(x - (0, 1.25), axis=1))
    assert relative(hdg.sweep(problem, [5.0], x, accuracy=1e-3)[0], exact) < 1e-3
