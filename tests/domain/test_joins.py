"""Parts that touch or overlap without being joined, and pieces that no source reaches."""

import numpy as np
import pytest
from helpers import WORLD, dolfinx_mesh, from_geo, refused, save_msh, size_of, unit_arrays, warned

import hdg_fenicsx as hdg
from hdg_fenicsx.runtime.parallel import on_root

pytestmark = pytest.mark.parallel(2)
SQUARE, CUBE = "Rectangle(1) = {0, 0, 0, 1, 1};", "Box(1) = {0, 0, 0, 1, 1, 1};"
HOLE = """Disk(2) = {0.5, 0.5, 0, 0.3};
    BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };"""
JOIN = {
    2: "BooleanFragments{ Surface{:}; Delete; }{}",
    3: "BooleanFragments{ Volume{:}; Delete; }{}",
}


@pytest.mark.parametrize(
    ("dim", "script", "outline"),
    [
        (2, SQUARE + "Rectangle(2) = {1, 0, 0, 1, 1};", 6),
        (2, SQUARE + "Rectangle(2) = {1, 0.31, 0, 1, 0.023};", 6),
        (2, SQUARE + "Rectangle(2) = {1 + 2e-8, 0.3, 0, 1, 1};", 6.6),
        (
            2,
            SQUARE + HOLE + "Disk(4) = {0.5, 0.5, 0, 0.3}; MeshSize{PointsOf{Surface{4};}} = 0.1;",
            4,
        ),
        (3, CUBE + "Box(2) = {1, 0.3, 0.3, 1, 0.2, 0.2};", 6.8),
    ],
    ids=["matching", "narrow", "hair's breadth", "round", "3D"],
)
@pytest.mark.parallel(3)
def test_parts_that_touch_and_the_remedy(dim, script, outline):
    with warned(JOIN[dim]):
        from_geo(script)
    assert size_of(from_geo(script + JOIN[dim]), boundary="*") == pytest.approx(outline)


@pytest.mark.parametrize(
    ("dim", "script", "size"),
    [
        (2, SQUARE + "Rectangle(2) = {0.4, 0.4, 0, 0.01, 0.01};", 1),
        (2, SQUARE + "Rectangle(2) = {0.8, 0.2, 0, 1, 0.5};", 1.4),
        (2, SQUARE + "Rectangle(2) = {0, 0, 0, 1, 1};", 1),
        (3, CUBE + "Box(2) = {0.4, 0.4, 0.4, 0.2, 0.2, 0.2};", 1),
        (3, CUBE + "Box(2) = {-0.5, 0.4, 0.4, 2, 0.2, 0.2};", 1.04),
    ],
    ids=["inside", "across", "twice", "inside in 3D", "through"],
)
def test_parts_that_overlap_and_the_remedy(dim, script, size):
    with refused("Parts of the mesh overlap at (") as caught:
        from_geo(script)
    assert JOIN[dim] in str(caught.value)
    assert size_of(from_geo(script + JOIN[dim])) == pytest.approx(size)


def test_a_finished_mesh_with_its_nodes_twice_and_the_remedy(shared_path):
    script = f"""SetFactory("OpenCASCADE"); {SQUARE} Rectangle(2) = {{1, 0, 0, 1, 1}};
        Physical Surface("air") = {{1, 2}}; Physical Curve("joint") = {{2, 8}};\n"""
    path = on_root(WORLD, lambda: save_msh(script, shared_path / "a.msh"))
    domain = hdg.read_mesh(path)
    with warned('Merge "FILE"; Coherence Mesh;'):
        hdg.solve(hdg.Helmholtz(domain, 1.0))
    hdg.solve(hdg.Helmholtz(domain, 1.0, boundary={"joint": hdg.Neumann(), "*": hdg.Impedance()}))
    joined = from_geo(f'Merge "{path}"; Coherence Mesh;')
    assert size_of(joined, boundary="*") == pytest.approx(6)


def test_a_dolfinx_mesh_is_checked_at_its_first_solve():
    x, cells = unit_arrays(2, 3)
    domain = hdg.Domain(
        dolfinx_mesh(np.r_[x, x + np.array([1, 0.1])], np.r_[cells, cells + len(x)])
    )
    with warned("touch without being joined, at (1, 0"):
        for k in (1.0, 2.0):
            hdg.solve(hdg.Helmholtz(domain, k))


def test_a_thin_solid_is_no_seam_and_a_piece_beyond_it_is_silent():
    domain = from_geo(SQUARE + "Rectangle(2) = {1.001, 0, 0, 1, 1};")
    left, right = hdg.PointSource((0.5, 0.5)), hdg.PointSource((1.5, 0.5))
    hdg.solve(hdg.Helmholtz(domain, 1.0, source=[left, right]))
    hdg.solve(hdg.Helmholtz(domain, 1.0, source=left, boundary=hdg.Impedance(lambda x: x[0] > 2)))
    with warned("no source reaches the one from (1.001, 0) to (2.001, 1)"):
        hdg.sweep(hdg.Helmholtz(domain, 1.0, source=left), [1, 2], [[1.5, 0.5]])


def test_a_very_thin_layer_is_no_seam():
    line = "Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Line(1) = {1, 2};"
    with warned():
        domain = from_geo(line + "Extrude{0, 1, 0}{ Curve{1}; Layers{{1, 1}, {1e-5, 1}}; }")
    assert size_of(domain) == pytest.approx(1)


@pytest.mark.parametrize("bar", ["Rectangle({}) = {{{}, 0, {}}};", "Box({}) = {{{}, 0, {}, 0.2}};"])
def test_two_bars_that_cross_between_their_vertices(bar):
    bars = bar.format(1, "-1, -0.1", "2, 0.2") + bar.format(2, "-0.1, -1", "0.2, 2")
    with refused("Parts of the mesh overlap"):
        from_geo(bars + "Transfinite Curve{:} = 2;")
