"""Finding points in a mesh."""

import numpy as np
import pytest
from helpers import from_geo

import hdg_fenicsx as hdg
from hdg_fenicsx.domain.locate import locate
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.points import Points

pytestmark = pytest.mark.parallel(2, 3)


@pytest.mark.parametrize("cells", [1, 2, 3])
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
