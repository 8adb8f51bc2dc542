"""Every format gives the mesh and the groups that were saved."""

import codecs
import gzip
import re

import h5py
import meshio
import numpy as np
import pytest
from helpers import (
    ROOT,
    WORLD,
    error_of_a_plane_wave,
    from_geo,
    gmsh_session,
    refused,
    save_msh,
    size_of,
    warned,
    written,
)

import hdg_fenicsx as hdg
from hdg_fenicsx.runtime.parallel import on_root

MESHES = ROOT / "tests" / "meshes"
ROOM = """SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 2, 1.5, 1}; Mesh.MeshSizeMin = 0.7;
Physical Volume("air", 1) = {1}; Physical Surface("piston", 2) = {1};
Physical Surface("side walls", 3) = {3, 4}; Physical Surface(7) = {5};
"""
PLAN = """SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1.5}; Mesh.MeshSizeMin = 0.7;
Physical Surface("air", 1) = {1}; Physical Curve("piston", 2) = {4};
Physical Curve("side walls", 3) = {1, 3}; Physical Curve(7) = {2};
"""
NAMED = {"piston": 1.5, "side walls": 4}
NUMBERED = {2: 1.5, 3: 4}
BOUNDARIES = {"unv": NAMED | NUMBERED, "med": NAMED, "inp": NAMED}
BOUNDARIES |= dict.fromkeys(["bdf", "vtk", "mesh"], NUMBERED)


def saved(path, script=ROOM, **options):
    return on_root(WORLD, lambda: save_msh(script, path, SaveElementTagType=2, **options))


def assert_is_the_room(domain, boundaries, tolerance=1e-6):
    assert size_of(domain) == pytest.approx(3, rel=tolerance)
    assert {key: size_of(domain, boundary=key) for key in boundaries} == pytest.approx(
        boundaries, rel=tolerance
    )
    assert error_of_a_plane_wave(domain) < 1e-3


@pytest.mark.parallel(2)
@pytest.mark.parametrize("suffix", BOUNDARIES)
@pytest.mark.parametrize(
    ("script", "order"), [(ROOM, 1), (ROOM, 2), (PLAN, 1)], ids=["3D", "curved", "2D"]
)
def test_as_gmsh_saves_it(shared_path, suffix, script, order):
    domain = hdg.read_mesh(saved(shared_path / f"room.{suffix}", script, ElementOrder=order))
    assert_is_the_room(domain, BOUNDARIES[suffix] | {7: 3 if script is ROOM else 1.5})
    assert size_of(domain, "air" if "piston" in BOUNDARIES[suffix] else 1) == pytest.approx(3)
    assert domain.geometry_degree == order


@pytest.mark.parametrize("suffix", ["unv", "med", "inp", "bdf", "vtk"])
@pytest.mark.parametrize(
    "recombine", ["", "Recombine Surface{1}; Mesh.RecombinationAlgorithm = 3;"]
)
def test_the_nodes_of_curved_prisms_and_bricks_are_in_their_places(tmp_path, suffix, recombine):
    script = f"""SetFactory("OpenCASCADE"); Disk(1) = {{0, 0, 0, 1}}; Mesh.MeshSizeMax = 0.45;
        Extrude{{0, 0, 1}}{{ Surface{{1}}; Layers{{2}}; Recombine; }} {recombine}\n"""
    path = saved(tmp_path / f"a.{suffix}", script, ElementOrder=2, SecondOrderIncomplete=1)
    assert size_of(hdg.read_mesh(path)) == pytest.approx(np.pi, rel=2e-4)


@pytest.mark.parametrize("suffix", ["unv", "inp", "bdf", "vtk", "mesh"])
def test_as_windows_saves_it_and_as_a_copy_cuts_it(tmp_path, suffix):
    text = saved(tmp_path / f"room.{suffix}").read_text().replace(str(tmp_path), "")
    path = tmp_path / f"MY ROOM.{suffix.upper()}"
    for content in (codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(), text.encode("utf-16")):
        path.write_bytes(content)
        assert_is_the_room(hdg.read_mesh(path), BOUNDARIES[suffix])
    for share in (0.2, 0.6):
        path.write_text(text[: int(share * len(text))])
        with refused("MY ROOM"):
            hdg.read_mesh(path)


@pytest.mark.parametrize(
    "suffix",
    [
        "med",
        "unv",
        "bdf",
        "inp",
        "vtk",
        "vtu",
        "mesh",
        "meshb",
        "vol",
        "xdmf",
        "step",
        "igs",
        "brep",
        "stl",
    ],
)
def test_a_file_of_noise_is_named_and_refused(tmp_path, suffix):
    (path := tmp_path / f"noise.{suffix}").write_bytes(np.random.default_rng(0).bytes(3000))
    with refused(f"noise.{suffix}"):
        hdg.read_mesh(path)


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (4.1, 0), (4.1, 1)])
@pytest.mark.parametrize("split", [0, 1])
def test_partitioned_msh(tmp_path, version, binary, split):
    options = {"MshFileVersion": version, "Binary": binary, "PartitionSplitMeshFiles": split}
    with gmsh_session({f"Mesh.{k}": v for k, v in options.items()}) as gmsh:
        gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
        gmsh.merge(str(written(tmp_path / "room.geo", ROOM)))
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.partition(3)
        gmsh.write(str(tmp_path / "room.msh"))
    domain = hdg.read_mesh(tmp_path / f"room{'_2' * split}.msh")
    assert_is_the_room(domain, NAMED | NUMBERED)
    assert [group.number for group in domain.boundaries] == [2, 3, 7]
    if split and version > 4:
        (tmp_path / "room_3.msh").unlink()
        with refused("room_3.msh is not beside it"):
            hdg.read_mesh(tmp_path / "room_1.msh")


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "xdmf", "meshb"])
@pytest.mark.parametrize("script", [ROOM, PLAN], ids=["3D", "2D"])
def test_as_meshio_converts_it(tmp_path, suffix, script):
    mesh = meshio.gmsh.read(saved(tmp_path / "room.msh", script, MshFileVersion=2.2))
    del mesh.cell_data["gmsh:geometrical"]
    mesh.write(tmp_path / f"room.{suffix}")
    assert_is_the_room(hdg.read_mesh(tmp_path / f"room.{suffix}"), NUMBERED)


@pytest.mark.parallel(2)
def test_a_facet_file_with_nodes_of_its_own(shared_path):
    def convert():
        mesh = meshio.gmsh.read(save_msh(ROOM, shared_path / "room.msh"))
        cells, tags = mesh.cells_dict, mesh.cell_data_dict["gmsh:physical"]
        meshio.Mesh(mesh.points, {"tetra": cells["tetra"]}).write(shared_path / "cells.xdmf")
        used, facets = np.unique(-cells["triangle"], return_inverse=True)
        for name, x in (("facets", mesh.points[-used]), ("moved", mesh.points[-used] + 0.01)):
            own = meshio.Mesh(x, {"triangle": facets}, cell_data={"tags": [tags["triangle"]]})
            own.write(shared_path / f"{name}.xdmf")

    on_root(WORLD, convert)
    cells = shared_path / "cells.xdmf"
    assert_is_the_room(hdg.read_mesh(cells, boundaries=shared_path / "facets.xdmf"), NUMBERED)
    with refused("is not a node of the mesh"):
        hdg.read_mesh(cells, boundaries=shared_path / "moved.xdmf")
    with refused("no tagged 2D elements"):
        hdg.read_mesh(cells, boundaries=cells)


def item(numbers, shape=None):
    size = shape or len(numbers.split())
    return f'<DataItem Dimensions="{size}" Format="XML">{numbers}</DataItem>'


XY = f'<Geometry Type="XY">{item("0 0 2 0 2 1 0 1")}</Geometry>'
BY_AXIS = item("0 2 2 0") + item("0 0 1 1") + item("0 0 0 0")
MIXED = item("4 1 2 3  2 2 1 2  1 1 4  3 3 1 3 4")  # a triangle, an edge, a vertex and a polygon
REFERRED = '<DataItem Reference="XML">/Xdmf/Domain/DataItem[1]</DataItem>'
TRIANGLES = f'<Topology TopologyType="Triangle">{item("0 1 2 0 2 3", "2 3")}</Topology>'


@pytest.mark.parametrize(
    "grid",
    [
        XY + TRIANGLES,
        TRIANGLES + f'<Geometry GeometryType="X_Y_Z">{BY_AXIS}</Geometry>',
        TRIANGLES + f"<Geometry>{item('0 0 0 2 0 0 2 1 0 0 1 0')}</Geometry>",
        XY + f'<Topology Type="TRIANGLE" BaseOffset="1">{item("1 2 3 1 3 4")}</Topology>',
        XY + f'<Topology Type="Mixed" BaseOffset="1">{MIXED}</Topology>',
        XY + f'<Topology Type="Polygon" NodesPerElement="4">{item("0 1 2 3")}</Topology>',
        TRIANGLES + f'<Geometry Type="XY">{REFERRED}</Geometry>',
    ],
    ids=["flat", "X_Y_Z", "default", "BaseOffset", "Mixed", "Polygon", "Reference"],
)
def test_the_spellings_of_xdmf(tmp_path, grid):
    text = f"<Xdmf><Domain>{item('0 0 2 0 2 1 0 1', '4 2')}<Grid>{grid}</Grid></Domain></Xdmf>"
    domain = hdg.read_mesh(written(tmp_path / "a.xdmf", text))
    assert (size_of(domain), size_of(domain, boundary="*")) == pytest.approx((2, 6))


def test_a_second_mesh_in_an_xdmf_file_is_not_dropped_silently(tmp_path):
    grids = f"<Grid>{XY}{TRIANGLES}</Grid><Grid>{XY.replace('2 0 2', '3 0 3')}{TRIANGLES}</Grid>"
    with warned("only the first is read"):
        hdg.read_mesh(written(tmp_path / "a.xdmf", f"<Xdmf><Domain>{grids}</Domain></Xdmf>"))


def test_as_netgen_saves_it(tmp_path):
    """The files are from Netgen 6.2.2608. The box and the disk are of second order."""
    (tmp_path / "a.vol.gz").write_bytes(gzip.compress((MESHES / "netgen-box.vol").read_bytes()))
    domain = hdg.read_mesh(tmp_path / "a.vol.gz")
    assert_is_the_room(domain, {"piston": 1.5, "far end": 1.5, "wall": 10})
    assert size_of(domain, "air") == pytest.approx(3)
    flat = hdg.read_mesh(MESHES / "netgen-rectangle.vol")
    assert [size_of(flat, boundary=name) for name in ("piston", "wall")] == pytest.approx([1, 4])
    assert size_of(hdg.read_mesh(MESHES / "netgen-disk.vol")) == pytest.approx(np.pi, rel=1e-4)


def test_netgens_older_layout(tmp_path):
    mesh = meshio.gmsh.read(saved(tmp_path / "a.msh", PLAN, MshFileVersion=2.2))
    mesh.points = mesh.points[:, :2]
    mesh.write(tmp_path / "a.vol")
    assert_is_the_room(hdg.read_mesh(tmp_path / "a.vol"), NAMED)


# Two instances of a brick of 2 by 1 by 1: one as drawn, and one moved and turned about z.
ASSEMBLY = """*Heading
** As Abaqus/CAE writes it
*Part, name=Brick
*Node
*Include, input=nodes.txt
*Element, type=AC3D8
7, 1, 2, 3, 4, 5, 6,
   7, 8
*Elset, elset=Air, generate
 5, 9, 1
*End Part
*Assembly, name=Assembly
*Instance, name=Brick-1, part=Brick
*End Instance
*Instance, name=Brick-2, part=Brick
 5., 0., 0.
 5., 0., 0., 5., 0., 1., 90.
*End Instance
*Elset, elset=_Inlet_S6, internal, instance=Brick-2
 7,
*Surface, type=ELEMENT, name="My inlet"
_Inlet_S6, S6
*Elset, elset=Second
Brick-2.Air
*Nset, nset=Lid, instance=Brick-1
5, 6, 7, 8
*End Assembly
"""


def test_an_abaqus_assembly(tmp_path):
    corners = [f"{x}., {y}., {z}.D0" for z in (0, 1) for x, y in ((0, 0), (2, 0), (2, 1), (0, 1))]
    written(tmp_path / "nodes.txt", "".join(f"{i}, {x}\n" for i, x in enumerate(corners, 1)))
    domain = hdg.read_mesh(written(tmp_path / "a.inp", ASSEMBLY))
    assert domain.bounds == pytest.approx(np.array([[0, 0, 0], [5, 2, 1]]))
    assert [size_of(domain, name) for name in ("AIR", "Second")] == pytest.approx([4, 2])
    assert size_of(domain, boundary="Lid") == pytest.approx(2)
    assert domain.describe_sides(domain.boundaries.mask("My inlet")[domain.cell_facets]) == (
        "(4, 0, 0) to (5, 0, 1)"
    )
    with refused("type XYZ8 are not supported"):
        hdg.read_mesh(written(tmp_path / "a.inp", ASSEMBLY.replace("AC3D8", "XYZ8")))


BULK = """SOL 108
CEND
BEGIN BULK
$HMNAME PROP                   4"cabin air" 5
GRID,1,,0.,0.,0.
GRID,2,,2.,0.,0.
GRID,3,,0.,1.+0,0.
GRID,4,,0.,0.,1.
GRID,5,,2.,0.,1.
grid,6,,0.,1.,1.  $ a wedge, written as a brick
CHEXA   1       4       1       2       3       3       4       5       +
+       6       6
$ Femap with NX Nastran Property 9 : roof
CTRIAR  2       9       4       5       6
ENDDATA
"""


def test_nastran_as_preprocessors_write_it(tmp_path):
    domain = hdg.read_mesh(written(tmp_path / "a.nas", BULK))
    assert (size_of(domain, "cabin air"), size_of(domain, boundary="roof")) == pytest.approx((1, 1))
    with refused("local coordinate system (CP = 10)"):
        hdg.read_mesh(written(tmp_path / "a.nas", BULK.replace("GRID,2,,", "GRID,2,10,")))
    with refused("1 of its 2 elements"):
        hdg.read_mesh(written(tmp_path / "a.nas", BULK.replace("CTRIAR ", "CTRAX3 ")))


def test_unv_names_that_differ_after_a_space(tmp_path):
    text = saved(tmp_path / "a.unv").read_text().replace("piston", "side door")
    text = text.replace("side_walls", "side walls").replace("  2477\n", "  2467\n")
    domain = hdg.read_mesh(written(tmp_path / "a.unv", text))
    assert_is_the_room(domain, {"side door": 1.5, "side walls": 4})


def cad_file(path, shapes):
    def write():
        with gmsh_session() as gmsh:
            gmsh.merge(str(path.with_suffix(".geo")))
            gmsh.write(str(path))

    written(path.with_suffix(".geo"), f'SetFactory("OpenCASCADE"); {shapes}\n')
    on_root(WORLD, write)
    return path


@pytest.mark.parallel(2)
@pytest.mark.parametrize("suffix", ["step", "iges", "brep"])
@pytest.mark.parametrize(
    ("shapes", "volume"),
    [
        ("Cylinder(1) = {0, 0, 0, 0, 0, 300, 100};", 0.003 * np.pi),
        ("Disk(1) = {0, 0, 0, 100};", 0.01 * np.pi),
    ],
    ids=["3D", "2D"],
)
def test_cad_files_in_millimetres(shared_path, suffix, shapes, volume):
    path = cad_file(shared_path / f"a.{suffix}", shapes)
    domain = hdg.read_mesh(path, unit="millimetres", size=0.025, order=2)
    assert size_of(domain, 1) == pytest.approx(volume, rel=1e-3)
    assert 0.025 < domain.largest_diameter < 0.06
    assert len(list(domain.boundaries)) == (3 if domain.dim == 3 else 1)


def test_the_unit_that_a_step_file_declares(tmp_path, caplog):
    path = cad_file(tmp_path / "a.step", "Box(1) = {0, 0, 0, 2, 1.5, 1};")
    assert size_of(hdg.read_mesh(path, size=1)) == pytest.approx(3)
    assert 'give unit = "mm"' in caplog.text
    written(path, re.sub(r"\.MILLI\.", ".CENTI.", path.read_text()))
    for unit in (None, "cm"):
        domain = hdg.read_mesh(path, size=0.004, unit=unit)
        assert size_of(domain) == pytest.approx(3e-6) and 0.004 < domain.largest_diameter < 0.01
    with refused("its unit is cm, not mm"):
        hdg.read_mesh(path, unit="mm")


def test_solids_of_a_cad_file_that_touch_and_the_remedy(tmp_path):
    path = cad_file(
        tmp_path / "a.step", "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 1, 1, 1};"
    )
    with pytest.warns(match="touch without being joined") as caught:
        hdg.read_mesh(path, size=1)
    remedy = str(caught[0].message).partition("script: ")[2].replace("FILE", str(path))
    assert size_of(from_geo(remedy, size=1), boundary="*") == pytest.approx(10)


def test_the_remedy_for_a_cad_file_keeps_its_unit(tmp_path):
    path = cad_file(
        tmp_path / "a.step", "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {0.5, 0, 0, 1, 1, 1};"
    )
    written(path, path.read_text().replace(".MILLI.", "$"))
    with refused("overlap") as caught:
        hdg.read_mesh(path, size=1)
    remedy = str(caught.value).partition("script: ")[2].replace("FILE", str(path))
    assert size_of(from_geo(remedy, size=1)) == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("first", "second", "message"), [("ACAX3", "ACAX3", "axisymmetric"), ("AC2D3", "CPE3", "solid")]
)
def test_abaqus_elements_that_mean_another_model(tmp_path, first, second, message):
    text = "*NODE\n1, 0, 0\n2, 1, 0\n3, 1, 1\n4, 0, 1\n"
    text += f"*ELEMENT, TYPE={first}\n1, 1, 2, 3\n*ELEMENT, TYPE={second}\n2, 1, 3, 4\n"
    with warned(message):
        problem = hdg.Helmholtz(hdg.read_mesh(written(tmp_path / "a.inp", text)), 0.1)
        hdg.solve(problem)
        hdg.solve(hdg.Helmholtz(problem.domain, 0.1, axisymmetric=True))


@pytest.mark.parametrize("numbers", [(0, 1), (1, 2), (5, 1)])
def test_unv_groups_that_have_the_number_of_a_material(tmp_path, numbers):
    text = saved(tmp_path / "a.unv").read_text()
    text = re.sub(r"(?m)^( +\d+ +(?:91|111) +\d+) +\d+( +7 +[34])$", r"\1         1\2", text)
    for name, number in zip(("piston", "side_walls"), numbers, strict=True):
        text = re.sub(rf"(?m)^ +\d+(.*\n{name})$", rf"{number:10}\1", text)
    assert_is_the_room(hdg.read_mesh(written(tmp_path / "a.unv", text)), NAMED | {numbers[1]: 4})


def test_a_shell_with_nodes_of_its_own_on_the_fluid(tmp_path):
    own = "GRID,14,,0.,0.,1.\nGRID,15,,2.,0.,1.\nGRID,16,,0.,1.,1.\nCTRIA3,2,9,14,15,16"
    text = re.sub("CTRIAR.*", own, BULK)
    assert size_of(hdg.read_mesh(written(tmp_path / "a.nas", text)), boundary=9) == pytest.approx(1)


@pytest.mark.parametrize("size", [None, 0.05, 0.2])
def test_a_narrow_cad_pipe_keeps_its_section_at_any_size(tmp_path, size):
    path = cad_file(tmp_path / "a.step", "Cylinder(1) = {0, 0, 0, 1000, 0, 0, 25};")
    domain = hdg.read_mesh(path, unit="mm", size=size, order=2)
    assert size_of(domain) == pytest.approx(np.pi * 0.025**2, rel=3e-3)


def test_med_cells_that_gmsh_would_skip(tmp_path):
    with h5py.File(saved(tmp_path / "a.med"), "r+") as file:
        (mesh,) = file["ENS_MAA"].values()
        (step,) = mesh.values()
        step["MAI"].create_group("POE")
    with refused("MED type POE"):
        hdg.read_mesh(tmp_path / "a.med")
