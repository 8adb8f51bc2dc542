"""Bodies that are given as facets: their formats, their repair, and their faces and solids."""

import pickle
import struct

import meshio
import numpy as np
import pytest
from faceted_bodies import CUBE_SIDES, CUBE_TRIANGLES, CUBE_X, ball, box, stl_bytes, stl_text
from helpers import refused, save_msh

from hdg_fenicsx.meshing.bodies.shape import CAVITY, FLUID, SurfaceRequest
from hdg_fenicsx.meshing.surfaces.faceted_shape import read_shape

BOX_X = CUBE_X * (1, 2, 3)
COORDINATES = [" ".join(map(str, x)) for x in BOX_X]
OBJ = "\n".join(
    ["# a box", "mtllib box.mtl", "o speaker", *(f"v {x} 0.5 0.5 0.5" for x in COORDINATES)]
    + ["vt 0 0", "vn 0 0 1", "g cabinet", "s off"]
    + ["f " + " ".join(f"{i + 1}/1/1" for i in side) for side in CUBE_SIDES[:5]]
    + ["g top plate", "f -4//1 -3//1 \\\n -1//1 -2//1 # backwards", "l 1 2"]
)
POLYGONS = [[*side] for side in CUBE_SIDES[:5]] + [[*side] for side in CUBE_TRIANGLES[10:]]
FACES = [" ".join(map(str, [len(polygon), *polygon])) for polygon in POLYGONS]
OFF = "\n".join(["OFF", "# a box", "8 7 0", *COORDINATES, *(f"{face} 255 0 0" for face in FACES)])
PLY_HEADER = """ply
format {} 1.0
comment a box
element vertex 8
property double x
property float y
property float z
property uchar red
element face 7
property list uchar int vertex_indices
property short flags
end_header
"""
PLY = PLY_HEADER.format("ascii") + "".join(f"{line} 7\n" for line in COORDINATES + FACES)
BINARY_PLY = b"".join(
    [PLY_HEADER.format("binary_big_endian").encode()]
    + [struct.pack(">dffB", *x, 7) for x in BOX_X]
    + [struct.pack(f">B{len(polygon)}ih", len(polygon), *polygon, 7) for polygon in POLYGONS]
)
FILES = {
    "text.stl": stl_text(box()),
    "binary.STL": stl_bytes(box()),
    "box.obj": OBJ,
    "box.off": OFF,
    "text.ply": PLY,
    "binary.ply": BINARY_PLY,
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="body.stl", unit=None):
        content = stl_text(content) if isinstance(content, np.ndarray) else content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_shape(tmp_path / name, unit, None)

    return read


def volumes(shape):
    """Each solid's volume by the divergence theorem, which needs closed, outward facets."""
    x, vertices, _, inside, outside = shape.facets
    cones = np.linalg.det(x[vertices] - x.mean(0) - 0.1) / {2: 2, 3: 6}[x.shape[1]]
    shared = outside >= 0
    return np.bincount(np.r_[inside, outside[shared]], np.r_[cones, -cones[shared]])


def area(shape, key):
    (group,) = (group for group in shape.faces if key in (group.name, group.number))
    corners = shape.facets.x[shape.facets.vertices[np.isin(shape.facets.face, group.members)]]
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(np.linalg.det(edges @ edges.mT)).sum() / edges.shape[1]


def assert_is_the_box(shape, rel=1e-6):
    assert volumes(shape) == pytest.approx([6], rel=rel)
    areas = sorted(area(shape, number) for number in range(1, 7))
    assert areas == pytest.approx([2, 2, 3, 3, 6, 6], rel=rel)
    assert area(shape, "body") == pytest.approx(22, rel=rel)


@pytest.mark.parametrize("name", FILES)
def test_a_box_has_six_faces_in_the_order_of_the_file(read, name):
    shape = pickle.loads(pickle.dumps(read(FILES[name], name)))
    assert_is_the_box(shape)
    assert [area(shape, number) for number in range(1, 7)] == pytest.approx([6, 6, 3, 3, 2, 2])
    assert "body" in [solid.name for solid in shape.solids]


@pytest.mark.parametrize("name", [name for name in FILES if isinstance(FILES[name], str)])
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("ascii", "\r")]
)
def test_text_in_any_encoding(read, name, encoding, newline):
    assert_is_the_box(read(FILES[name].replace("\n", newline).encode(encoding), name))


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("share", [0.05, 0.3, 0.6, 0.9])
def test_a_truncated_file_is_named_and_refused(read, name, share):
    with refused(name):
        read(FILES[name][: int(share * len(FILES[name]))], name)


@pytest.mark.parametrize("suffix", ["stl", "ply", "obj", "off", "vtu", "mesh"])
def test_files_from_meshio_in_millimetres(tmp_path, suffix):
    mesh = meshio.Mesh(1000 * BOX_X, [("triangle", CUBE_TRIANGLES.astype(np.int32))])
    mesh.write(path := tmp_path / f"box.{suffix}")
    shape = read_shape(path, "mm", None)
    assert volumes(shape) == pytest.approx([6])
    assert shape.bounds == pytest.approx(np.array([[0, 0, 0], [1, 2, 3]]))


def test_names_of_faces(read):
    shape = read(stl_text(box()[:10], "cabinet") + stl_text(box()[10:], "Front vertex 2"))
    assert [area(shape, name) for name in ("cabinet", "Front vertex 2", 6)] == [20, 2, 2]
    shape = read(OBJ, "box.obj")
    assert [area(shape, name) for name in ("cabinet", "top plate", "speaker")] == [20, 2, 22]
    assert "speaker" in [solid.name for solid in shape.solids]


@pytest.mark.parametrize("start", range(6))
def test_concave_polygons(read, start):
    outline = np.roll([[0, 0], [3, 0], [3, 1], [1, 1], [1, 3], [0, 3]], start, axis=0)
    lines = [f"v {x} {y} {z}" for z in (0, 1) for x, y in outline]
    lines += [f"f {i + 1} {(i + 1) % 6 + 1} {(i + 1) % 6 + 7} {i + 7}" for i in range(6)]
    shape = read("\n".join([*lines, "f 6 5 4 3 2 1", "f 7 8 9 10 11 12"]), "L.obj")
    assert volumes(shape) == pytest.approx([5])
    assert area(shape, "body") == pytest.approx(22)


def with_t_junctions(corners, needles):
    """The first triangle is cut into three along one side, whose other neighbour stays whole."""
    a, b, c = corners[0]
    p, q = a + (b - a) / 3, a + 0.9 * (b - a)
    return np.r_[[[a, p, c], [p, q, c], [q, b, c]] + needles * [[a, q, p], [a, b, q]], corners[1:]]


TILTED = box() @ np.linalg.qr([[1, 2, 3], [0, 1, 5], [2, 0, 1]])[0] + 0.7
NOISE = np.random.default_rng(0).uniform(-1, 1, TILTED.shape)
UNTIDY = {
    "inward": TILTED[:, ::-1],
    "some flipped": np.where(NOISE[:, :1, :1] > 0, TILTED, TILTED[:, ::-1]),
    "repeated": np.r_[TILTED, TILTED[:3], TILTED[5:8, ::-1]],
    "degenerate": np.r_[TILTED[:2, [0, 0, 1]], TILTED, [[[5, 5, 5], [6, 6, 6], [7, 7, 7]]]],
    "rounded apart": TILTED * (1 + 1e-7 * NOISE),
    "T-junctions": with_t_junctions(TILTED, needles=0),
    "needles": with_t_junctions(TILTED, needles=1),
}


@pytest.mark.parametrize("fault", UNTIDY)
@pytest.mark.parametrize("write", [stl_bytes, lambda corners: stl_text(corners, digits=6)])
def test_untidy_files_are_repaired(read, fault, write):
    shape = read(write(UNTIDY[fault]))
    assert_is_the_box(shape, rel=2e-5)
    surface = shape.mesh_surface(SurfaceRequest((5.0,), 1e-3, 1))
    assert len(surface.vertices) == 12


DENTED = np.where((box() == (1, 2, 3)).all(2, keepdims=True), (0.5, 1, -1), box())


@pytest.mark.parametrize(
    ("corners", "message"),
    [
        (box()[:10], r"not closed: it has a hole or a gap at \([\d.]+, [\d.]+, 3\)"),
        (np.r_[box(), box(corner=(1, 2, 0))], r"not manifold: .* meet at \(1, 2, 1.5\)"),
        (DENTED, r"intersects itself at \([\d.]+, [\d.]+, [-\de.]+\)"),
        (np.r_[box(), box(0.5, (0.75, 1, 1))], r"bodies 1 and 2 overlap or touch at \(1, 1"),
        (box() * (1, 1, np.nan), "not finite"),
    ],
)
def test_faults_are_named_with_their_place(read, corners, message):
    with pytest.raises(ValueError, match=f"body.stl: .*{message}"):
        read(corners)


def test_too_many_triangles_are_refused_unread(tmp_path, read):
    with (path := tmp_path / "scan.stl").open("wb") as file:
        file.write(bytes(80) + (5_000_000).to_bytes(4, "little"))
        file.truncate(84 + 50 * 5_000_000)  # a sparse file
    with refused("past the limit of 4,000,000"):
        read_shape(path, None, None)
    with refused("past the limit of 4,000,000"):
        read(PLY.replace("face 7", "face 5000000"), "scan.ply")


def test_shells_within_shells(read):
    nested = [box(1, (2, 2, 2)), box(5), box(3, (1, 1, 1))[:, ::-1]]
    shape = read(np.concatenate(nested))
    assert volumes(shape) == pytest.approx([1, 125 - 27, 27 - 1])
    assert set(zip(shape.facets.inside, shape.facets.outside, strict=True)) == {
        (0, 2),
        (1, FLUID),
        (2, 1),
    }
    assert [(solid.number, solid.name) for solid in shape.solids] == [(1, ""), (2, "body"), (3, "")]
    assert area(shape, "body") == pytest.approx(150)
    apart = read(np.r_[box(), box(corner=(2, 0, 0))])
    assert [solid.name for solid in apart.solids] == ["", ""]
    assert (apart.facets.outside == FLUID).all()


def test_a_noisy_scan_has_few_faces(read):
    corners = ball(4)
    noise = np.sin(corners @ [12345.6, 23456.7, 34567.8])[..., None]
    assert len(read(stl_bytes(corners * (1 + 0.025 * noise))).faces) < 20


def from_gmsh(tmp_path, script, **options):
    save_msh('SetFactory("OpenCASCADE");' + script + "\n", tmp_path / "body.msh", **options)
    return read_shape(tmp_path / "body.msh", None, None)


@pytest.mark.parametrize("quadrilaterals", [0, 1])
def test_curved_facets_keep_their_curvature(tmp_path, quadrilaterals):
    shape = from_gmsh(
        tmp_path,
        f"""Cylinder(1) = {{0, 0, 0, 0, 0, 1, 1}}; Delete{{ Volume{{1}}; }}
        Physical Surface("side", 7) = {{1}}; Physical Surface("ends", 8) = {{2, 3}};
        Mesh.MeshSizeMax = 0.6; Mesh.ElementOrder = 3; Mesh.RecombineAll = {quadrilaterals};""",
    )
    # Straight facets would lose 5%.
    assert volumes(shape) == pytest.approx([np.pi], rel=1e-3)
    assert [area(shape, "side"), area(shape, 8)] == pytest.approx([2 * np.pi] * 2, rel=1e-3)


def test_a_volume_mesh_gives_its_skin_and_its_regions(tmp_path):
    shape = from_gmsh(
        tmp_path,
        """Box(1) = {0, 0, 0, 3, 3, 3}; Box(2) = {1, 1, 1, 1, 1, 1}; Box(3) = {3, 0, 0, 1, 3, 3};
        BooleanDifference(4) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
        BooleanFragments{ Volume{3, 4}; Delete; }{}
        Physical Volume("hull") = {4}; Physical Volume("foam") = {3};
        Physical Surface("bow") = Surface In BoundingBox{3.9, -1, -1, 5, 4, 4};""",
    )
    solids = {solid.name: volumes(shape)[solid.members].sum() for solid in shape.solids}
    assert solids == pytest.approx({"hull": 26, "foam": 9})
    assert area(shape, "bow") == pytest.approx(9)
    surface = shape.mesh_surface(SurfaceRequest((0.7, 0.7), 1e-3, 1))
    corners = surface.x[surface.vertices]
    areas = np.linalg.norm(np.cross(*(corners[:, k] - corners[:, 0] for k in (1, 2))), axis=1) / 2
    sides = surface.outside == FLUID, surface.outside == CAVITY, surface.outside >= 0
    assert [areas[side].sum() for side in sides] == pytest.approx([66, 6, 9])


def test_plane_shapes(tmp_path):
    shape = from_gmsh(
        tmp_path,
        """Disk(1) = {0, 0, 0, 1}; Rotate{{1, 0, 0}, {0, 0, 0}, Pi / 2}{ Surface{1}; }
        Mesh.MeshSizeMax = 0.3; Mesh.ElementOrder = 3;""",
    )
    assert shape.frame.names == "xz"
    assert volumes(shape) == pytest.approx([np.pi], rel=1e-4)
    x = np.r_[CUBE_X[:4] * 3, CUBE_X[:4] + np.array([1, 1, 0])]
    square = np.array([[0, 1], [3, 1], [3, 2], [0, 2]])
    meshio.Mesh(x, [("line", np.r_[square, square + 4])]).write(tmp_path / "frame.vtu")
    shape = read_shape(tmp_path / "frame.vtu", None, None)
    assert volumes(shape) == pytest.approx([8, 1])
    assert [area(shape, number) for number in range(1, 9)] == pytest.approx([3] * 4 + [1] * 4)
    meshio.Mesh(x, [("line", [[0, 1], [1, 2], [2, 3], [3, 0]])]).write(tmp_path / "bow.vtu")
    with refused("intersects itself at (1.5, 1.5)"):
        read_shape(tmp_path / "bow.vtu", None, None)


def test_faces_from_a_second_file(tmp_path):
    (tmp_path / "box.stl").write_bytes(stl_bytes(box()))
    (tmp_path / "lid.stl").write_text(stl_text(box()[10:], "lid"))
    assert area(read_shape(tmp_path / "box.stl", None, tmp_path / "lid.stl"), "lid") == 2
