"""What the readers of STL, PLY, OBJ and OFF files share: they all return triangles."""

from pathlib import Path

import numpy as np
from basix import CellType

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.indexing import concatenated_ranges
from hdg_fenicsx.meshing.raw_mesh import Block, RawMesh
from hdg_fenicsx.text import decode, read_bytes

# The most triangles in a surface. Checking and meshing one takes about 1 kB for each.
MAX_TRIANGLES = 4_000_000
# No format spends more on a triangle. A text STL with every digit takes about 350 bytes.
_MAX_BYTES_PER_TRIANGLE = 400
_REMEDY = "Decimate it: a few triangles to the wavelength are enough, wherever the shape is smooth."


def check_count(num_triangles: int) -> None:
    """Raise an InputError if a surface has too many triangles."""
    if num_triangles > MAX_TRIANGLES:
        raise InputError(
            f"It has {num_triangles:,} facets, past the limit of {MAX_TRIANGLES:,} triangles. "
            f"{_REMEDY}"
        )


def read_content(path: Path) -> bytes:
    """Return a file's bytes, unless its size alone shows that it has too many triangles."""
    if (size := path.stat().st_size) > _MAX_BYTES_PER_TRIANGLE * MAX_TRIANGLES:
        raise InputError(
            f"At {size / 1e9:.1f} GB it is past the limit of {MAX_TRIANGLES:,} triangles. {_REMEDY}"
        )
    return read_bytes(path, "mesh file")


def as_text(content: bytes) -> str:
    """Return the text of a file in any common encoding, with plain line ends."""
    return decode(content).replace("\r\n", "\n").replace("\r", "\n").rstrip("\0\x1a")


def triangle_mesh(
    x: np.ndarray,
    corners: np.ndarray,
    counts: np.ndarray,
    names: np.ndarray | None = None,
    groups: dict[str, list[int]] | None = None,
) -> RawMesh:
    """Return polygons as a mesh of triangles.

    Args:
        x: The coordinates, of shape (vertices, 3).
        corners: The vertex indices of all polygons, one polygon after another.
        counts: How many vertices each polygon has. Points and lines are left out.
        names: For each polygon, the section of the file that it is in.
        groups: For each group's name, the sections that it consists of.
    """
    num_triangles = np.maximum(counts - 2, 0)
    check_count(num_triangles.sum())
    if not num_triangles.any():
        raise InputError("It has no faces. A cloud of points has to be made a surface first.")
    starts, parent = np.cumsum(counts) - counts, np.repeat(np.arange(len(counts)), num_triangles)
    second = concatenated_ranges(starts + 1, num_triangles)
    triangles = np.c_[corners[starts[parent]], corners[second], corners[second + 1]]
    raw = RawMesh(x.astype(float), [Block(CellType.triangle, triangles)])
    raw.check_nodes()
    if counts.max() > 3:
        _mend_concave(raw.x, triangles, parent)
    for name, sections in (groups or {}).items():
        assert names is not None
        raw.add_group(None, name, [np.flatnonzero(np.isin(names[parent], sections))])
    return raw


def _mend_concave(x: np.ndarray, triangles: np.ndarray, parent: np.ndarray) -> None:
    """Where a polygon's fan of triangles folds over, replace it by clipping the polygon's ears."""
    vectors = np.cross(*(x[triangles[:, k]] - x[triangles[:, 0]] for k in (1, 2)))
    normals = np.stack([np.bincount(parent, column) for column in vectors.T], axis=1)
    folds = (vectors * normals[parent]).sum(1) < -1e-9 * (normals**2).sum(1)[parent]
    for polygon in np.unique(parent[folds]):
        from igl.predicates import ear_clipping  # slow to import, and seldom needed here

        rows, normal = slice(*np.searchsorted(parent, [polygon, polygon + 1])), normals[polygon]
        ring, axis = np.r_[triangles[rows][0, :2], triangles[rows, 2]], abs(normal).argmax()
        flat = x[ring][:, [axis - 2, axis - 1]] * [1, np.sign(normal[axis])]
        is_simple, ears = ear_clipping(np.ascontiguousarray(flat))
        if is_simple:  # otherwise the check for intersections will name the place
            triangles[rows] = ring[ears]
