"""Cells of every shape and order, in any coordinate plane."""

import numpy as np
import pytest
from helpers import (
    METHODS,
    ROOT,
    WORLD,
    error_of_a_plane_wave,
    from_geo,
    read_vtu,
    refused,
    save_msh,
    size_of,
    written,
)

import hdg_fenicsx as hdg
from hdg_fenicsx.runtime.parallel import on_root

pytestmark = pytest.mark.parallel(2)
# Hexahedra, pyramids on their faces, tetrahedra, and prisms on those, in a box of 3 by 1 by 1.
ALL_SHAPES = """Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 1, 1, 1}; Coherence;
    Transfinite Curve{:} = 3; left() = Surface In BoundingBox{-0.1, -1, -1, 1.1, 2, 2};
    Transfinite Surface{left()}; Recombine Surface{left()}; Transfinite Volume{1};
    end() = Surface In BoundingBox{1.9, -1, -1, 2.1, 2, 2};
    Extrude{1, 0, 0}{ Surface{end()}; Layers{2}; Recombine; }
    Physical Volume("bricks") = {1}; Physical Volume("others") = {2, 3};
    Physical Surface("floor") = Surface In BoundingBox{-1, -1, -0.1, 4, 2, 0.1};
"""
PRISMS = "Disk(1) = {0, 0, 0, 1}; Extrude{0, 0, 1}{ Surface{1}; Layers{2}; Recombine; }"
QUADS = "Mesh.RecombineAll = 1; Mesh.SubdivisionAlgorithm = 1;"
BRICKS = PRISMS + "Recombine Surface{1}; Mesh.RecombinationAlgorithm = 3;"
INCOMPLETE = "Mesh.SecondOrderIncomplete = 1;"


@pytest.mark.parametrize("name", ["mixed", "prisms", "quad8", "xz"])
@METHODS
def test_the_error_falls_with_the_degree(name, method):
    domain = hdg.read_mesh(ROOT / "tests" / "faults" / "cell-types" / f"{name}.geo")
    errors = [error_of_a_plane_wave(domain, degree, method, k=3.0) for degree in (2, 3, 4)]
    assert errors[0] > 5 * errors[1] > 25 * errors[2]


@pytest.mark.parametrize(("order", "options"), [(1, ""), (2, ""), (2, INCOMPLETE), (3, "")])
def test_all_shapes_in_one_mesh_become_conforming_tetrahedra(order, options, caplog):
    domain = from_geo(ALL_SHAPES + options, order=order)
    assert ("hexahedron and prism and pyramid and tetrahedron" in caplog.text) == (
        not domain.comm.rank
    )
    assert [size_of(domain, name) for name in ("bricks", "others")] == pytest.approx([1, 2])
    assert [size_of(domain, boundary=name) for name in ("floor", "*")] == pytest.approx([3, 14])
    assert error_of_a_plane_wave(domain) < 1e-4


@pytest.mark.parametrize(
    ("script", "order", "cell"),
    [
        ("Disk(1) = {0, 0, 0, 1};" + QUADS + INCOMPLETE, 2, "quadrilateral"),
        (
            "Disk(1) = {0, 0, 0, 1}; Recombine Surface{1}; Mesh.RecombinationAlgorithm = 0;",
            3,
            "triangle",
        ),
        (PRISMS + INCOMPLETE, 2, "tetrahedron"),
        (PRISMS, 3, "tetrahedron"),
        (BRICKS + INCOMPLETE, 2, "hexahedron"),
        (BRICKS, 3, "hexahedron"),
    ],
)
def test_curved_cells_keep_their_shape(script, order, cell):
    domain = from_geo(script, size=0.45, order=order)
    assert (domain.cell_type.name, domain.geometry_degree) == (cell, order)
    assert size_of(domain) == pytest.approx(np.pi, rel=2e-4)
    assert size_of(domain, boundary="*") == pytest.approx(2 * np.pi * (domain.dim - 1), rel=2e-4)
    assert error_of_a_plane_wave(domain, 2) < 3e-3


def test_a_quadrilateral_that_is_not_convex_is_split_along_its_inner_diagonal(shared_path):
    text = (
        "MeshVersionFormatted 2\nDimension 2\nVertices 5\n0 0 0\n2 0 0\n0.5 0.5 0\n0 2 0\n2 2 0\n"
    )
    text += "Quadrilaterals 1\n2 3 4 1 1\nTriangles 2\n2 5 3 2\n3 5 4 2\nEnd\n"
    domain = hdg.read_mesh(written(shared_path / "dart.mesh", text))
    assert [size_of(domain, number) for number in (1, 2)] == pytest.approx([1, 3])


def test_geometry_past_order_3_can_be_lowered(shared_path):
    script = "Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.5; Mesh.ElementOrder = 6; Mesh 2;"
    with refused("order 6, past the limit of 3. Read them with order = 3"):
        from_geo(script + f'Save "{shared_path}/a.msh";')
    assert size_of(hdg.read_mesh(shared_path / "a.msh", order=3)) == pytest.approx(np.pi, rel=1e-4)
    with refused("not raise it from 1 to 2"):
        hdg.read_mesh(ROOT / "tests" / "reference" / "disk.msh", order=2)


@pytest.mark.parametrize(
    ("turn", "axes"),
    [("{1, 0, 0}, {0, 0, 0}, Pi/2", [0, 2]), ("{1, 1, 1}, {0, 0, 0}, 2*Pi/3", [1, 2])],
)
def test_another_plane_keeps_the_coordinates_of_the_file(turn, axes, shared_path):
    """The mesh is 2 by 1 and lies at 5 on the third axis. Its wave runs along z."""
    shift = np.where(np.isin(range(3), axes), 0, 5)
    domain = from_geo(
        f"Rectangle(1) = {{0, 0, 0, 2, 1}}; Rotate{{{turn}}}{{ Surface{{1}}; }}"
        f"Translate{{{', '.join(map(str, shift))}}}{{ Surface{{1}}; }}"
    )
    wall = hdg.Neumann(lambda x, normal: -1j * np.exp(-1j * x[2]) * normal[2])
    solution = hdg.solve(hdg.Helmholtz(domain, 1.0, boundary=wall), 4)
    in_space = shift + np.array([1.5, 0.25]) @ np.eye(3)[axes]
    for point in ([1.5, 0.25], in_space):
        assert solution.evaluate([point]) == pytest.approx(np.exp(-0.25j))
    hdg.write_results(solution, shared_path)
    data = read_vtu(shared_path / "paraview" / "field-0.vtu")
    assert data["u_real"] == pytest.approx(np.cos(data["x"][:, 2]), abs=1e-5)
    assert data["q_imag"] == pytest.approx(np.outer(np.cos(data["x"][:, 2]), [0, 0, 1]), abs=1e-5)
    assert data["x"] @ shift == pytest.approx(25)


@pytest.mark.parametrize("suffix", ["med", "bdf", "inp", "vtk", "unv"])
def test_all_shapes_in_other_formats(shared_path, suffix):
    script = 'SetFactory("OpenCASCADE");' + ALL_SHAPES
    path = on_root(WORLD, lambda: save_msh(script, shared_path / f"a.{suffix}"))
    if suffix == "unv":
        with refused("no pyramids that gmsh reads or writes; save the mesh as MED"):
            hdg.read_mesh(path)
    else:
        domain = hdg.read_mesh(path)
        assert (size_of(domain), size_of(domain, boundary="*")) == pytest.approx((3, 14))
