"""Finding points in a mesh."""

import numpy as np
import pytest
from helpers import from_geo, relative

import hdg_fenicsx as hdg
from hdg_fenicsx.domain.locate_points import locate
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.quadrature_points import Points

pytestmark = pytest.mark.parallel(2)


@pytest.mark.parametrize("cells", [1, 2, 3])
@pytest.mark.parallel(3)
def test_a_rank_that_owns_one_cell(cells):
    """DOLFINx must never search a tree with one leaf, whether or not it happens to crash."""
    domain = hdg.interval(cells)
    assert all(tree.num_bboxes > 1 for tree in domain.search_trees)
    assert locate(domain, np.array([[-5], [0.1], [0.9], [7]])).count.tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize(
    "script",
    [
        "Disk(1) = {0, 0, 0, 1.6}; Disk(2) = {0, 0, 0, 0.3};"
        "BooleanDifference{ Surface{1}; Delete; }{ Surface{2}; Delete; }",
        "Disk(1) = {0, 0, 0, 1}; Mesh.RecombineAll = 1; Mesh.SubdivisionAlgorithm = 1;",
        "Sphere(1) = {0, 0, 0, 0.7};",
    ],
    ids=["ring", "quadrilaterals", "ball"],
)
def test_points_all_over_each_cell_are_found_in_it_alone(script, order):
    domain = from_geo(script, size=0.4, order=order)
    rule = reference.quadrature(domain.cell_type, 6)
    own = Points(domain, np.arange(domain.num_cells), rule).x.reshape(domain.dim, -1).T
    parts = domain.comm.allgather(own)
    found = locate(domain, np.concatenate(parts))
    assert (found.count == 1).all()
    cell, point = np.divmod(found.point - sum(map(len, parts[: domain.comm.rank])), len(rule[1]))
    assert (found.cell == cell).all()
    assert abs(found.reference - rule.points[point]).max() < 1e-11


@pytest.mark.parametrize("method", ["hdg", "fem"])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("shape", "dim"), [("Disk", 2), ("Sphere", 3)])
def test_probes_on_a_round_wall(shape, dim, order, method):
    domain = from_geo(f"{shape}(1) = {{0, 0, 0, 0.05}};", size=0.015, order=order)
    directions = np.random.default_rng(0).normal(size=(200, dim))
    on_wall = 0.05 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    problem, exact = hdg.known_problem("plane", domain, 20.0)
    solution = hdg.solve(problem, 3, method=method)
    # The facets miss the wall by up to h^2 / 8 r, for edges of up to 1.6 times the size.
    miss = 20 * 0.024**2 / 0.4 if order == 1 else 1e-3
    expected = exact.u(np.pad(on_wall.T, ((0, 3 - dim), (0, 0))))
    assert abs(solution.evaluate(on_wall) - expected).max() < miss
    with pytest.raises(hdg.InputError, match="outside the mesh, and so are 199 more"):
        solution.evaluate(1.15 * on_wall)


def test_a_point_near_a_flat_wall_is_still_outside():
    solution = hdg.solve(hdg.Helmholtz(hdg.square(4), 1.0, source=1.0, boundary=hdg.Neumann()))
    assert solution.evaluate([[0.6, 1.00001]]) == pytest.approx(solution.evaluate([[0.6, 1]]))
    for point in ([0.6, 1.005], [1.005, 0.99]):
        with pytest.raises(hdg.InputError, match="outside the mesh"):
            solution.evaluate([point])


@pytest.mark.parametrize("order", [1, 2])
def test_probes_around_the_sharp_ends_of_an_ellipse(order):
    domain = from_geo("Disk(1) = {0, 0, 0, 1, 0.25};", size=0.15, order=order)
    angles = np.linspace(0, 2 * np.pi, 61)
    solution = hdg.solve(
        hdg.Helmholtz(
            domain,
            1.0,
            source=lambda x: -x[0],
            boundary=hdg.Impedance(lambda x, normal: normal[0] + 1j * x[0]),
        ),
        3,
    )
    values = solution.evaluate(np.c_[np.cos(angles), 0.25 * np.sin(angles)])
    assert abs(values - np.cos(angles)).max() < 0.15 / 3  # u = x, within a third of a cell


@pytest.mark.parallel(2)
def test_points_are_located_once_until_the_nodes_move(monkeypatch):
    problem, exact = hdg.known_problem("plane", hdg.square(8), 2.0)
    searches, x = [], np.array([[0.3, 0.4], [0.5, 0.5]])
    monkeypatch.setattr(f"{locate.__module__}.locate", lambda *a: searches.append(1) or locate(*a))
    for expected in (1, 2):
        for _ in range(2):
            solution = hdg.solve(problem, 4)
            before = solution.evaluate(x)  # from u* in just these cells
            assert solution.u_star and relative(solution.evaluate(x), before) < 1e-13
            assert relative(before, exact.u(np.pad(x.T, ((0, 1), (0, 0))))) < 1e-7
        assert len(searches) == expected
        problem.domain.mesh.geometry.x[:] *= 1.1
