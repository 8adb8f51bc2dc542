"""Thin walls inside the domain."""

import dolfinx
import numpy as np
import pytest
from helpers import (
    METHODS,
    PARTITIONERS,
    SELF,
    dolfinx_mesh,
    from_geo,
    refused,
    relative,
    unit_arrays,
    warned,
)
from scipy.special import jv
from series import Scatterer, directions

import hdg_fenicsx as hdg

pytestmark = pytest.mark.parallel(2)
FREE_EDGES = {
    2: """Rectangle(1) = {0, 0, 0, 1, 1}; Point(10) = {0.5, 0.3, 0}; Point(11) = {0.6, 0.8, 0};
        Line(10) = {10, 11}; Curve{10} In Surface{1}; Physical Curve("plate", 1) = {10};""",
    3: """Box(1) = {0, 0, 0, 1, 1, 1}; Rectangle(10) = {0.2, 0.2, 0.5, 0.6, 0.6};
        Surface{10} In Volume{1}; Physical Surface("plate", 1) = {10};""",
}
CONDITIONS = [
    hdg.Neumann(),
    hdg.Impedance(lambda x, normal: x[1] * normal[0] + normal[2], relative_impedance=2 - 1j),
]


@METHODS
@pytest.mark.parametrize("condition", CONDITIONS, ids=["hard", "absorbing"])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_screen_equals_the_slit_that_gmsh_cuts(dim, condition, method):
    """gmsh gives the slit one node on a free edge, and two elsewhere."""
    crack = f"""Mesh {dim}; Plugin(Crack).Dimension = {dim - 1}; Plugin(Crack).PhysicalGroup = 1;
        Plugin(Crack).Run;"""
    script = FREE_EDGES[dim] + "Mesh.MeshSizeMin = 0.2; Mesh.MeshSizeMax = 0.2;"
    points = np.random.default_rng(0).random((40, dim))

    def field(domain):
        boundary = {"plate": condition, "*": hdg.Impedance(lambda x: x[0])}
        solution = hdg.solve(hdg.Helmholtz(domain, 4.0, boundary=boundary), 5 - dim, method=method)
        return solution.unknowns, solution.evaluate(points)

    (unknowns, screen), (expected, slit) = (
        field(from_geo(script)),
        field(from_geo(script + crack, SELF)),
    )
    assert unknowns == expected and relative(screen, slit) < 1e-9


@METHODS
def test_the_field_around_a_free_edge(method):
    """J_1/2(kr) cos(theta / 2) changes sign across the half line, and its gradient is singular."""
    domain = from_geo(
        """Disk(1) = {0, 0, 0, 1}; Point(5) = {0, 0, 0}; Line(5) = {5, 1};
        BooleanFragments{ Surface{1}; Delete; }{ Curve{5}; Delete; }
        Physical Curve("plate") = Curve In BoundingBox{-0.1, -0.1, -1, 1.1, 0.1, 1};
        MeshSize{:} = 0.25;
        MeshSize{ Point In BoundingBox{-0.1, -0.1, -1, 0.1, 0.1, 1} } = 1e-3;""",
        order=2,
    )

    def u(x):
        return jv(0.5, 2 * np.hypot(x[0], x[1])) * np.cos(np.arctan2(x[1], x[0]) % (2 * np.pi) / 2)

    problem = hdg.Helmholtz(domain, 2.0, boundary={"plate": hdg.Neumann(), "*": hdg.Dirichlet(u)})
    solution = hdg.solve(problem, 3, method=method)
    assert solution.errors(u).u < 5e-4
    beside = np.array([[0.5, 1e-6], [0.5, -1e-6]])
    assert solution.evaluate(beside) == pytest.approx(u(beside.T), rel=1e-3)
    with warned("(0.5, 0) is on a screen"):
        assert abs(solution.evaluate([[0.5, 0]])) < 1e-3


@METHODS
@pytest.mark.parametrize("partition", PARTITIONERS)
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parallel(3)
def test_an_absorbing_plate_across_a_duct(dim, partition, method):
    """It reflects (zeta - 1) / (zeta + 1) on each side, whatever happens on the other."""
    mesh = dolfinx_mesh(*unit_arrays(dim, 4), partitioner=PARTITIONERS[partition])
    found = [
        dolfinx.mesh.locate_entities(mesh, dim - 1, lambda x, at=at: np.isclose(x[0], at))
        for at in (0, 0.5, 1)
    ]
    facets, values = np.concatenate(found), np.repeat([1, 2, 3], list(map(len, found)))
    order = np.argsort(facets)
    tags = dolfinx.mesh.meshtags(mesh, dim - 1, facets[order], values[order].astype(np.int32))
    walls = {1: hdg.Impedance(4j), 2: hdg.Impedance(relative_impedance=3), 3: hdg.Impedance(8j)}
    solution = hdg.solve(
        hdg.Helmholtz(hdg.Domain(mesh, facet_tags=tags), 2.0, boundary=walls), 4, method=method
    )

    def u(x):
        d = abs(x[0] - 0.5)
        return (1 + (x[0] > 0.5)) * np.exp(-1j) * (np.exp(2j * d) + 0.5 * np.exp(-2j * d))

    assert solution.errors(u).u < 1e-5
    if method == "hdg" and dim > 1:  # on the plate the trace is the mean of its two sides
        x = solution.u_hat.function_space.tabulate_dof_coordinates().T
        middles = np.empty_like(x)
        dofs = solution.u_hat.function_space.dofmap.list
        middles[:, dofs] = x[:, dofs].mean(2, keepdims=True)
        x += 1e-6 * (middles - x)  # into its own facet
        mean = (u(x + 1e-12) + u(x - 1e-12)) / 2
        assert abs(solution.u_hat.x.array - mean).max(initial=0) < 1e-4


@METHODS
@pytest.mark.parametrize(("kind", "wall"), [("hard", hdg.Neumann()), (1, hdg.Impedance())])
def test_a_hollow_cylinder_scatters_as_a_solid_one(kind, wall, method):
    domain = from_geo(
        """Disk(1) = {0, 0, 0, 1.5}; Disk(2) = {0, 0, 0, 0.4};
        BooleanFragments{ Surface{:}; Delete; }{}
        Physical Curve("shell") = Curve In BoundingBox{-0.5, -0.5, -1, 0.5, 0.5, 1};""",
        size=0.1,
        order=3,
    )
    problem = hdg.Helmholtz(
        domain,
        6.0,
        boundary={"shell": wall},
        incident=hdg.PlaneWave((1, 0)),
        pml=hdg.RadialPML(1.0, 0.5),
    )
    solution, exact = hdg.solve(problem, 3, method=method), Scatterer(2, 6.0, 0.4, kind)
    assert relative(solution.far_field(directions(2)), exact.far_field(directions(2))) < 1e-3
    assert abs(solution.evaluate(0.2 * directions(2))).max() < 1e-3


def test_a_sealed_compartment_has_resonances_only_if_it_is_driven():
    domain = from_geo(
        """Rectangle(1) = {0, 0, 0, 1, 0.5}; Rectangle(2) = {1, 0, 0, 1, 0.5}; Coherence;
        Physical Curve("plate") = Curve In BoundingBox{0.9, -1, -1, 1.1, 1, 1};
        Physical Curve("end") = Curve In BoundingBox{1.9, -1, -1, 2.1, 1, 1};"""
    )
    walls = {"plate": hdg.Neumann(), "end": hdg.Impedance()}
    with hdg.Solver(hdg.Helmholtz(domain, np.pi, boundary=walls), 3) as solver:
        assert solver.solve(hdg.PointSource((1.3, 0.2))).evaluate([[0.2, 0.2]]) == 0
        with refused("at a resonance", hdg.ResonanceError):
            solver.solve(hdg.PointSource((0.3, 0.2)))


def test_a_default_tag_on_all_facets_is_no_screen():
    mesh = hdg.square(6).mesh
    facets = dolfinx.mesh.locate_entities(mesh, 1, lambda x: x[0] < 2)
    domain = hdg.Domain(mesh, facet_tags=dolfinx.mesh.meshtags(mesh, 1, facets, 0))
    with refused("between nearly all cells"):
        hdg.solve(hdg.Helmholtz(domain, 1.0, boundary={0: hdg.Neumann()}))
    solution = hdg.solve(hdg.Helmholtz(domain, 1.0, source=1.0, boundary={"*": hdg.Neumann()}))
    assert solution.errors(-1.0).u < 1e-10
