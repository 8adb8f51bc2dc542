"""Meshes as people save them."""

import codecs
import re
import unicodedata

import dolfinx
import numpy as np
import pytest
from helpers import REFERENCE, SELF, WORLD, from_geo, gmsh_session, save_msh, size_of

import hdg_fenicsx as hdg
from hdg_fenicsx.runtime.parallel import on_root

PLATE = """SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 2, 1}; Coherence;
Mesh.MeshSizeMax = 0.4;
"""
GROUPS = """Physical Surface("côté gauche", 1) = {1}; Physical Surface("everything", 2) = {1, 2};
Physical Surface(30) = {2};
Physical Curve("left end", 1) = Curve In BoundingBox{-0.1, -1, -1, 0.1, 2, 1};
Physical Curve(7) = Curve In BoundingBox{-0.1, -0.1, -1, 4, 0.1, 1};
Physical Curve("also left", 8) = Curve In BoundingBox{-0.1, -1, -1, 0.1, 2, 1};
"""


def assert_is_the_plate(domain, named=True):
    assert size_of(domain) == pytest.approx(3)
    assert size_of(domain, boundary="*") == pytest.approx(8)
    if named:
        for region, area in {"côté gauche": 1, "everything": 3, 30: 2, "30": 2}.items():
            assert size_of(domain, region) == pytest.approx(area)
        for boundary, length in {"left end": 1, 7: 3, "also left": 1}.items():
            assert size_of(domain, boundary=boundary) == pytest.approx(length)
    problem, exact = hdg.known_problem("plane", domain, 1.0)
    assert hdg.solve(problem, 3).errors(exact.u).u < 1e-4


def saved(folder, script=PLATE + GROUPS, **options):
    return on_root(WORLD, lambda: save_msh(script, folder / "plate.msh", **options))


@pytest.mark.parallel(2)
@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)])
def test_msh_versions_with_overlapping_groups(shared_path, version, binary):
    assert_is_the_plate(hdg.read_mesh(saved(shared_path, MshFileVersion=version, Binary=binary)))


RESAVED = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "windows code page": lambda text: text.encode("cp1252"),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "padded": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
}


@pytest.mark.parametrize("resave", RESAVED)
@pytest.mark.parametrize("kind", ["2.2", "4.1", "geo"])
def test_text_as_editors_save_it(tmp_path, kind, resave):
    text = (
        PLATE + GROUPS if kind == "geo" else saved(tmp_path, MshFileVersion=float(kind)).read_text()
    )
    path = tmp_path / f"my plate.{'geo' if kind == 'geo' else 'msh'}"
    path.write_bytes(RESAVED[resave](text))
    assert_is_the_plate(hdg.read_mesh(path))


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_no_physical_groups(tmp_path, version):
    assert_is_the_plate(hdg.read_mesh(saved(tmp_path, PLATE, MshFileVersion=version)), named=False)


def test_a_flat_mesh_away_from_z_0():
    domain = from_geo(PLATE + "Translate{0, 0, 2.5}{ Surface{:}; }")
    assert_is_the_plate(domain, named=False)
    solution = hdg.solve(hdg.Helmholtz(domain, 1.0, source=1.0))
    assert solution.evaluate([[1, 0.5, 2.5]]) == solution.evaluate([[1, 0.5]])
    with pytest.raises(hdg.InputError, match=r"\(1, 0.5, 0\) is outside"):
        solution.evaluate([[1, 0.5, 0]])


# Gaps in the numbers, an unused node off the plane, a clockwise cell, the tag 0, and one
# entity for all groups, as converters write it.
BY_HAND = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
5
70 0 1 0
3 0 0 0
900 5 5 5
12 1 0 0
41 1 1 0
$EndNodes
$Elements
4
5 1 2 0 1 3 12
6 1 2 4 1 12 41
9 2 2 0 1 3 12 41
20 2 2 6 1 3 70 41
$EndElements
"""


@pytest.mark.parallel(2, 3)
def test_gaps_unused_nodes_flipped_cells_and_tag_0(shared_path):
    on_root(WORLD, lambda: (shared_path / "a.msh").write_text(BY_HAND))
    domain = hdg.read_mesh(shared_path / "a.msh")
    assert [size_of(domain, region) for region in ("*", 6, 0)] == pytest.approx([1, 0.5, 0.5])
    assert [size_of(domain, boundary=key) for key in (4, 0)] == pytest.approx([1, 1])
    problem, exact = hdg.known_problem("plane", domain, 1.0)
    assert hdg.solve(problem, 5).errors(exact.u).u < 1e-5


@pytest.mark.parallel(2)
@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize(
    ("script", "size", "volume"),
    [
        ("Disk(1) = {0, 0, 0, 1};", 0.3, np.pi),
        (
            "Disk(1) = {0, 0, 0, 1}; Mesh.RecombineAll = 1; Mesh.SubdivisionAlgorithm = 1;",
            0.6,
            np.pi,
        ),
        ("Sphere(1) = {0, 0, 0, 1};", 0.5, 4 * np.pi / 3),
    ],
)
def test_curved_cells_have_the_right_volume(script, size, volume, order):
    assert size_of(from_geo(script, size=size, order=order)) == pytest.approx(volume, rel=1e-3)


def test_a_live_gmsh_model_is_read_and_left_alone():
    with gmsh_session() as gmsh:
        gmsh.model.occ.addRectangle(0, 0, 0, 3, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        name = gmsh.model.getCurrent()
        hdg.hexagon(2)
        hdg.read_mesh(REFERENCE / "disk.msh")
        assert gmsh.model.getCurrent() == name
        assert_is_the_plate(hdg.read_mesh(gmsh.model), named=False)


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize("order", [1, 2])
def test_xdmf_with_tags(tmp_path, encoding, order):
    source = from_geo(PLATE + GROUPS, comm=SELF, order=order)
    mesh, path = source.mesh, tmp_path / "plate.xdmf"
    mesh.topology.create_connectivity(1, 2)
    with dolfinx.io.XDMFFile(
        SELF, path, "w", getattr(dolfinx.io.XDMFFile.Encoding, encoding)
    ) as file:
        file.write_mesh(mesh)
        for dim, mask in ((2, source.regions.mask(30)), (1, source.boundaries.mask(7))):
            tags = dolfinx.mesh.meshtags(mesh, dim, np.flatnonzero(mask).astype(np.int32), dim * 10)
            tags.name = f"tags{dim}"
            file.write_meshtags(tags, mesh.geometry)
    domain = hdg.read_mesh(path)
    assert_is_the_plate(domain, named=False)
    assert (size_of(domain, 20), size_of(domain, boundary=10)) == pytest.approx((2, 3))


def test_the_hexagon_is_exactly_equilateral():
    domain = hdg.hexagon(37)
    x = domain.nodes(np.arange(domain.num_cells))
    assert domain.num_cells == 6 * 37**2
    assert abs(37 * np.linalg.norm(x - np.roll(x, 1, axis=2), axis=0) - 1).max() < 1e-13
    assert domain.bounds == pytest.approx(np.outer([-1, 1], [1, np.sqrt(3) / 2]))


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("Sphere(1) = {0, 0, 0, 1}; Delete{ Volume{1}; }", "curved surfaces are not supported"),
        (PLATE + "Rotate{{1, 0, 0}, {0, 0, 0}, 0.3}{ Surface{:}; }", "rotate it into a plane"),
        (PLATE + "Mesh.ElementOrder = 4;", "order 4"),
        (
            PLATE
            + "Mesh.RecombineAll = 1; Mesh.SubdivisionAlgorithm = 1;"
            + "Mesh.ElementOrder = 3; Mesh.SecondOrderIncomplete = 1;",
            "incomplete",
        ),
        ("Rectangle(1) = {0, 0", "syntax error"),
        ("Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 1e-6;", "GB of memory"),
        ("a = 1;", "no curves, surfaces or volumes"),
    ],
)
def test_unsupported_meshes_name_cause_and_remedy(script, message):
    with pytest.raises(hdg.InputError, match=re.escape(message)):
        from_geo(script)


def test_a_scaling_factor_applies_as_in_the_saved_mesh():
    assert size_of(from_geo(PLATE + "Mesh.ScalingFactor = 0.001;")) == pytest.approx(3e-6)


def test_a_boundary_that_is_not_on_the_cells_is_refused_when_used():
    loose = """Point(20) = {0.2, 0.5, 0}; Point(21) = {0.7, 0.5, 0}; Line(20) = {20, 21};
        Physical Curve("wire") = {20}; Physical Surface("air") = {1, 2};"""
    domain = from_geo(PLATE + loose)
    with pytest.raises(hdg.InputError, match="embed it"):
        hdg.solve(hdg.Helmholtz(domain, 1.0, boundary={"wire": hdg.Dirichlet(1.0)}))
