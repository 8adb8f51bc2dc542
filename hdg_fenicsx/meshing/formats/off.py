"""Read the polygons of an OFF file, as text. Colours, normals and textures are skipped."""

import re
from pathlib import Path

import numpy as np

from hdg_fenicsx.errors import InputError
from hdg_fenicsx.meshing.formats import polygons
from hdg_fenicsx.meshing.formats.array_parsing import (
    as_indices,
    damage_error,
    parse_count,
    parse_numbers,
)
from hdg_fenicsx.meshing.raw_mesh import RawMesh, truncation_error


def read(path: Path) -> RawMesh:
    """Return the polygons of an OFF file as triangles."""
    text = re.sub("#.*", "", polygons.as_text(polygons.read_content(path))).lstrip()
    if keyword := re.match(r"(?i)(?:ST)?C?N?(4?n?)OFF\s*(BINARY)?", text):
        if keyword[1] or keyword[2]:
            raise InputError("Only OFF files in text and in three dimensions can be read.")
        text = text[keyword.end() :]
    header, _, text = text.partition("\n")
    num_vertices, num_faces = (
        parse_count(word, "The header") for word in [*header.split(), "", ""][:2]
    )
    polygons.check_count(num_faces)
    lines = [line for line in text.split("\n") if line.strip()]
    if len(lines) < num_vertices + num_faces:
        raise truncation_error(f"the last of its {num_faces:,} faces")
    x = parse_numbers(
        " ".join(" ".join(line.split()[:3]) for line in lines[:num_vertices]), False, "the vertices"
    )
    counts, faces = [], []
    for line in lines[num_vertices : num_vertices + num_faces]:  # edges may follow
        count, *words = line.split()
        counts.append(parse_count(count, "A face"))
        faces.append(" ".join(words[: counts[-1]]))
    corners = as_indices(parse_numbers(" ".join(faces), True, "the faces"), "the faces")
    if len(x) != 3 * num_vertices or len(corners) != sum(counts):
        raise damage_error("A vertex or a face has too few numbers")
    return polygons.triangle_mesh(x.reshape(-1, 3), corners, np.array(counts, int))
