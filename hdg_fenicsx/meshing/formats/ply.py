"""Read the polygons of a PLY file, as text or binary in either byte order.

Only the positions of the vertices and the vertex lists of the faces are read. All other properties
and elements are skipped, so the file has no groups.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.indexing import concatenated_ranges
from hdg_fenicsx.meshing.formats import polygons
from hdg_fenicsx.meshing.formats.array_parsing import (
    as_indices,
    damage_error,
    parse_count,
    parse_numbers,
)
from hdg_fenicsx.meshing.raw_mesh import RawMesh, truncation_error
from hdg_fenicsx.text import decode

_OLD_TYPES = {
    "char": "int8",
    "short": "int16",
    "int": "int32",
    "float": "float32",
    "double": "float64",
}
_OLD_TYPES |= {"uchar": "uint8", "ushort": "uint16", "uint": "uint32"}
_TYPES = _OLD_TYPES | {name: name for name in (*_OLD_TYPES.values(), "int64", "uint64")}


class _Property(NamedTuple):
    """A column of an element. If it is a list, its length comes first and has `length_type`."""

    name: str
    value_type: np.dtype
    length_type: np.dtype | None


def read(path: Path) -> RawMesh:
    """Return the polygons of a PLY file as triangles."""
    content = polygons.read_content(path)
    if not re.search(rb"(?i)format\s+binary", content[:4096]):
        content = polygons.as_text(content).encode()
    if not content.removeprefix(b"\xef\xbb\xbf").lstrip().lower().startswith(b"ply"):
        raise damage_error("It does not start with 'ply'")
    if not (end := re.search(rb"\n[ \t]*end_header[ \t]*\r?\n", content)):
        raise truncation_error("'end_header'")
    header = decode(content[: end.start()])
    is_text = not re.search(r"(?im)^\s*format\s+binary", header)
    elements, data = _parse_header(header, is_text), content[end.end() :]
    polygons.check_count(elements.get("face", (0, []))[0])
    if is_text:  # which from here on is like a binary file that holds only doubles
        data = parse_numbers(data, False, "the data").tobytes()
    tables, offset = {}, 0
    for name, (count, properties) in elements.items():
        tables[name], offset = _read_element(data, offset, count, properties, name)
    if is_text and offset < len(data):
        raise damage_error("It has more numbers than its header counts")
    vertices, faces = tables.get("vertex", {}), tables.get("face", {})
    if not all(axis in vertices and (vertices[axis][1] == 1).all() for axis in "xyz"):
        raise damage_error("Its vertices lack x, y or z")
    if not (lists := faces.get("vertex_indices") or faces.get("vertex_index")):
        raise InputError("It has no faces with vertex_indices. Save it as a mesh of polygons.")
    with np.errstate(invalid="ignore"):  # a damaged file may hold signalling NaNs
        x = np.stack([vertices[axis][0] for axis in "xyz"], axis=1)
        return polygons.triangle_mesh(x, as_indices(lists[0], "the faces"), lists[1])


def _parse_header(header: str, is_text: bool) -> dict[str, tuple[int, list[_Property]]]:
    """Return the number of rows and the properties of each element, in the file's order."""
    is_big_endian = re.search(r"(?im)^\s*format\s+binary_big", header)

    def dtype(name: str) -> np.dtype:
        if name not in _TYPES:
            raise damage_error(f"Its header has the unknown type {name[:30]!r}")
        stored = np.dtype(_TYPES[name]).newbyteorder(">" if is_big_endian else "<")
        return np.dtype(float) if is_text else stored

    elements: dict[str, tuple[int, list[_Property]]] = {}
    properties: list[_Property] = []
    for line in header.lower().split("\n"):
        match line.split():
            case ["element", name, count] if name not in elements:
                elements[name] = parse_count(count, "The header"), (properties := [])
            case ["property", "list", length_type, value_type, name]:
                properties.append(_Property(name, dtype(value_type), dtype(length_type)))
            case ["property", value_type, name]:
                properties.append(_Property(name, dtype(value_type), None))
            case ["element" | "property", *_]:
                raise damage_error(f"Its header has the line {line.strip()[:40]!r}")
    return elements


def _read_element(
    data: bytes, offset: int, count: int, properties: list[_Property], what: str
) -> tuple[dict[str, tuple[np.ndarray, np.ndarray]], int]:
    """Return each property's values with how many of them each row has, and the next offset."""
    truncated = truncation_error(f"the last {what}")
    if not count or not properties:
        return {}, offset
    if count > len(data):
        raise truncated

    def gather(starts: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Return the numbers that start at these bytes."""
        return np.ndarray(len(data) - dtype.itemsize + 1, dtype, data, strides=(1,))[starts]

    def read_row(at: int) -> list[int]:
        """Return the start and the length of each property in a row, and then the row's end."""
        row = []
        for _, value_type, length_type in properties:
            length = 1
            if length_type is not None:
                if at + length_type.itemsize > len(data):
                    raise truncated
                length = np.frombuffer(data, length_type, 1, at)[0].item()
                if not 0 <= length < len(data) or length % 1:
                    raise damage_error(f"A list of a {what} has the length {length}")
                at += length_type.itemsize
            row += [at, int(length)]
            at += int(length) * value_type.itemsize
        if at > len(data):
            raise truncated
        return [*row, at]

    # Most files have lists of one length. Then all rows are like the first, but for their starts.
    first = np.array(read_row(offset))
    rows = first + np.outer((first[-1] - offset) * np.arange(count), np.arange(len(first)) % 2 == 0)
    if rows[-1, -1] > len(data) or any(
        (gather(rows[:, 2 * i] - p.length_type.itemsize, p.length_type) != first[2 * i + 1]).any()
        for i, p in enumerate(properties)
        if p.length_type is not None
    ):
        for i in range(1, count):
            rows[i] = read_row(int(rows[i - 1, -1]))
    table = {}
    for i, (name, value_type, _) in enumerate(properties):
        starts, lengths = rows[:, 2 * i], rows[:, 2 * i + 1]
        if name in ("x", "y", "z", "vertex_indices", "vertex_index"):
            within = value_type.itemsize * concatenated_ranges(0 * starts, lengths)
            table[name] = gather(np.repeat(starts, lengths) + within, value_type), lengths
    return table, int(rows[-1, -1])
