"""A file that is no mesh gets one clear error, on every rank."""

import pytest
from helpers import REFERENCE, WORLD, refused, save_msh

import hdg_fenicsx as hdg
from hdg_fenicsx.runtime.parallel import on_root

pytestmark = pytest.mark.parallel(2)


DISK = (REFERENCE / "disk.msh").read_bytes()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b'SystemCall "touch pwned";\n', "not a gmsh mesh"),
        (bytes(range(256)), "not a gmsh mesh"),
        (DISK[:3000], "truncated"),
        (DISK[:-500], "truncated"),
        (DISK[:8000] + DISK[9000:], "cannot be read"),
        (DISK.replace(b"4.1 0 8", b"9.9 0 8"), "cannot be read"),
    ],
    ids=["empty", "script", "binary", "cut in nodes", "cut in cells", "hole", "version"],
)
def test_files_that_are_not_meshes(shared_path, content, message):
    on_root(WORLD, lambda: (shared_path / "a.msh").write_bytes(content))
    with refused(message):
        hdg.read_mesh(shared_path / "a.msh")


def test_a_truncated_binary_mesh_and_a_broken_xdmf(shared_path):
    def write():
        path = save_msh(
            'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};\n', shared_path / "a.msh", Binary=1
        )
        path.write_bytes(path.read_bytes()[:-200])
        (shared_path / "a.xdmf").write_text("<Xdmf><Domain>")

    on_root(WORLD, write)
    with refused("truncated"):
        hdg.read_mesh(shared_path / "a.msh")
    with refused("cannot be read"):
        hdg.read_mesh(shared_path / "a.xdmf")
