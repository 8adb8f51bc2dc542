"""Read the polygons of a Wavefront OBJ file.

Objects (`o`) and groups (`g`) are groups, and so are materials (`usemtl`). Textures, normals,
colours, points and lines are skipped. Free-form surfaces are refused.
"""

import re
from pathlib import Path

import numpy as np

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.meshing.formats import polygons
from hdg_fenicsx.meshing.formats.array_parsing import as_indices, damage_error, parse_numbers
from hdg_fenicsx.meshing.raw_mesh import RawMesh


def read(path: Path) -> RawMesh:
    """Return the polygons of an OBJ file as triangles, with its groups."""
    text = polygons.as_text(polygons.read_content(path)).replace("\\\n", " ")
    polygons.check_count(text.count("\nf "))
    vertices: list[str] = []
    faces: list[str] = []
    defined, section = [], []  # for each face: the vertices before it, and its section
    names: dict[str, list[str]] = {}
    groups: dict[str, list[int]] = {}
    num_sections = 0
    for line in text.split("\n"):
        keyword, *words = line.split() or [""]
        if "#" in line:
            words = re.split(r"\s#" if keyword in ("o", "g", "usemtl") else "#", line)[0].split()[
                1:
            ]
        if keyword == "v":
            if len(words) < 3:
                raise damage_error(f"The vertex {line.strip()[:40]!r} has too few coordinates")
            vertices.append(" ".join(words[:3]))
        elif keyword == "f":
            if len(words) < 3:
                raise damage_error(f"The face {line.strip()[:40]!r} has too few vertices")
            faces.append(" ".join(words))
            defined.append(len(vertices))
            section.append(num_sections)
        elif keyword in ("o", "g", "usemtl"):
            num_sections += 1
            if keyword == "o":
                names["g"] = []
            # The format lets `g` list several groups, but many programs write one name with spaces.
            names[keyword] = [" ".join(words), *(words if keyword == "g" else [])] if words else []
            for name in dict.fromkeys(name for current in names.values() for name in current):
                groups.setdefault(name, []).append(num_sections)
        elif keyword == "surf":
            raise InputError("It has free-form surfaces. Export it as polygons, or as STEP.")
    x = parse_numbers(" ".join(vertices), False, "the vertices").reshape(-1, 3)
    counts = np.array([face.count(" ") + 1 for face in faces], int)
    corners = as_indices(
        parse_numbers(re.sub(r"/\S*", "", " ".join(faces)), True, "the faces"), "the faces"
    )
    if len(corners) != counts.sum():
        raise damage_error("A face lacks the number of a vertex")
    # Vertices count from 1, or backwards from the last one so far.
    corners = np.where(
        corners < 0, corners + np.repeat(np.array(defined, int), counts), corners - 1
    )
    return polygons.triangle_mesh(x, corners, counts, np.array(section), groups)
