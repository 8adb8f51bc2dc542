"""Read an STL file, as text or binary.

Each named `solid` block of a text file is a group. The normals are skipped, since the repair finds
them anew, and so are the colours of a binary file. Every triangle has vertices of its own, and
those in exactly the same place are joined.
"""

import re
from pathlib import Path

import numpy as np

from hdg_fenicsx.meshing.formats import polygons
from hdg_fenicsx.meshing.formats.array_parsing import damage_error, parse_numbers
from hdg_fenicsx.meshing.mesh_arrays import position_hashes
from hdg_fenicsx.meshing.raw_mesh import RawMesh, truncation_error
from hdg_fenicsx.text import decode, read_bytes

_HEADER_BYTES = 84  # 80 of any content, and the number of triangles
_TRIANGLE = np.dtype([("normal", "<f4", 3), ("x", "<f4", (3, 3)), ("colour", "<u2")])


def read(path: Path) -> RawMesh:
    """Return the triangles and groups of an STL file."""
    start, size = read_bytes(path, "mesh file", limit=1024), path.stat().st_size
    count = int.from_bytes(start[80:_HEADER_BYTES], "little")
    stored, spare = divmod(size - _HEADER_BYTES, _TRIANGLE.itemsize)
    # A binary header may start with "solid" too. But its count has a zero byte, which text has not.
    text = decode(start)
    if (
        (stored, spare) != (count, 0)
        and "\0" not in text.rstrip("\0")
        and re.search(r"(?i)solid|facet", text)
    ):
        return _read_text(polygons.as_text(polygons.read_content(path)))
    if b"\0" not in start and size >= _HEADER_BYTES and count > stored:
        raise damage_error("It is neither a binary STL file nor text that starts with 'solid'")
    if count > stored:
        raise truncation_error(f"the last of its {count:,} triangles")
    count = count or stored  # a program that writes a stream cannot go back to fill it in
    polygons.check_count(count)
    x = np.fromfile(path, _TRIANGLE, count, offset=_HEADER_BYTES)["x"].reshape(-1, 3)
    with np.errstate(invalid="ignore"):  # a damaged file may hold signalling NaNs
        return polygons.triangle_mesh(*_joined(x.astype(float)), np.full(count, 3))


def _joined(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct points among the corners, and the index of each corner in them."""
    hashes, index = np.unique(position_hashes(corners), return_inverse=True)
    x = np.empty((len(hashes), 3))
    x[index] = corners
    return x, index


def _read_text(text: str) -> RawMesh:
    """Return the triangles of a text file, with a group for each name of a solid."""
    polygons.check_count(text.count("endloop") + text.count("ENDLOOP"))
    # A name may hold any word, but the keywords that follow it may be on the same line.
    name = r"([^\n]*?)(?=[ \t]+facet[ \t]+normal|\n|\Z)"
    before, *parts = re.split(rf"(?i)\n[ \t]*(end[ \t]?)?solid{name}", "\n" + text)
    if not re.search(r"(?i)end[ \t]?solid", text[max(text.rfind("loop"), text.rfind("LOOP"), 0) :]):
        raise truncation_error("'endsolid'")
    sections = [
        ("", before),
        *((name.strip(), body) for name, body in zip(parts[1::3], parts[2::3], strict=True)),
    ]
    x, counts, groups = [], [], dict[str, list[int]]()
    for index, (name, body) in enumerate(sections):
        body = body.lower()
        vertices = re.findall(r"vertex\s+(\S+[ \t]+\S+[ \t]+\S+)", body)
        # Fortran writes 1.5D+00, and some programs follow a locale that writes 1,5.
        numbers = (
            re.sub(r"d(?=[-+]\d)", "e", " ".join(vertices)).replace(", ", " ").replace(",", ".")
        )
        x.append(parse_numbers(numbers, False, "the vertices"))
        counts.append(len(vertices) // 3)
        if not len(x[-1]) == 3 * body.count("vertex") == 9 * len(re.findall(r"outer\s+loop", body)):
            raise damage_error("A facet does not have three vertices of three coordinates each")
        if name and vertices:
            groups.setdefault(name, []).append(index)
    total, section = sum(counts), np.repeat(np.arange(len(counts)), counts)
    return polygons.triangle_mesh(
        *_joined(np.concatenate(x).reshape(-1, 3)), np.full(total, 3), section, groups
    )
