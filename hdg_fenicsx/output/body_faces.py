"""Measure and show the faces of a body, so that the user can tell which one has which number.

A face is a boundary of the mesh around the body, other than the ground and the far side of the PML.
A side is a facet as one cell sees it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.indexing import as_mask
from hdg_fenicsx.meshing.bodies.shape import BODY_NAME, GROUND_NAME, OPEN_SPACE
from hdg_fenicsx.meshing.mesh_arrays import Group
from hdg_fenicsx.output.csv_files import write_csv
from hdg_fenicsx.output.figures import escape_text
from hdg_fenicsx.output.solid_view import SolidView
from hdg_fenicsx.output.surface_picture import obstacle_sides, view_sides
from hdg_fenicsx.problem.model import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUADRATURE_DEGREE = 6
_SHADING = 0.45
_MAX_NAME_LENGTH = 16  # a face with a longer name is labelled by its number alone
_LETTER_SIZE = np.array([0.018, 0.04])  # about its width and height, over the size of a picture


class Face(NamedTuple):
    """A face, or a group of faces that the body's file has defined.

    Attributes:
        number: Its number, if it has one.
        name: Its name, or "".
        facets: This rank's facets on it.
        area: Its area, or its length in 2D.
        centre: Its centroid, which need not lie on it.
    """

    number: int | None
    name: str
    facets: np.ndarray
    area: float
    centre: list[float]

    @property
    def label(self) -> str:
        """Its number and name, such as "3 cone"."""
        return self.name if self.number is None else f"{self.number} {self.name}".rstrip()


def find_faces(domain: Domain) -> list[Face]:
    """Return the faces that sound can reach, on a mesh around a body. Collective."""
    groups = [g for g in domain.boundaries if not _is_around(g)]
    # The name of all faces together is listed only if there is no other.
    groups = [g for g in groups if (g.number, g.name) != (None, BODY_NAME)] or groups
    sides = _sides_of(domain, [group.members for group in groups])
    integrals = np.zeros(
        (len(domain.is_exterior), 1 + domain.dim)
    )  # of 1 and of x, over each facet
    for points in domain.facet_points(_QUADRATURE_DEGREE, sides):
        facets = domain.facets_at(points)
        dx = points.dx * np.where(domain.is_exterior[facets, None], 1, 0.5)  # for its two sides
        np.add.at(integrals, facets, np.c_[dx.sum(1), (points.x * dx).sum(2).T])
    sums = domain.comm.allreduce(np.array([integrals[g.members].sum(0) for g in groups]))
    faces = []
    for group, (area, *moments) in zip(groups, sums.tolist(), strict=True):
        if area:
            # Round away what a mesh cannot tell, so that a centre on an axis shows as 0.
            decimals = 3 - int(np.floor(np.log10(area ** (1 / (domain.dim - 1)))))
            centre = np.round(np.divide(moments, area), decimals) + 0
            faces.append(Face(group.number, group.name, group.members, area, centre.tolist()))
    return faces


def body_sides(model: Model) -> np.ndarray:
    """Return the mask of the sides on a body, some of which may be in no face. Collective."""
    domain = model.domain
    around = [g.members for g in domain.boundaries if _is_around(g)]
    on_face = _sides_of(domain, [g.members for g in domain.boundaries if not _is_around(g)])
    return on_face | (obstacle_sides(model) & ~_sides_of(domain, around))


def _is_around(boundary: Group) -> bool:
    """Return whether a boundary is the ground or the far side of the PML, and so is no face."""
    return boundary.number is None and boundary.name in (GROUND_NAME, OPEN_SPACE)


def _sides_of(domain: Domain, parts: list[np.ndarray]) -> np.ndarray:
    """Return the mask of the sides on any of some arrays of facets."""
    facets = np.concatenate([np.zeros(0, int), *parts])
    return as_mask(facets, len(domain.is_exterior))[domain.cell_facets]


def write_faces(folder: Path, record: Mapping[str, Any]) -> None:
    """Write `faces.csv` from `record`, the content of `run.json`. Call it on one rank."""
    rows = [
        {key: face[key] for key in ("number", "name", "area")}
        | dict(zip(record["extent"], face["centre"], strict=True))
        for face in record["faces"]
    ]
    write_csv(folder / "faces.csv", rows)


def view_faces(model: Model, faces: Sequence[Face]) -> list[SolidView]:
    """Return views of a 3D body, whose first value is an index into `faces`, or -1. Collective."""
    domain = model.problem.domain
    face_of_facet = np.full(len(domain.is_exterior), -1.0)
    # Where groups overlap, the smaller one is shown.
    for index in np.argsort([-face.area for face in faces]).tolist():
        face_of_facet[faces[index].facets] = index
    return view_sides(
        domain,
        body_sides(model),
        lambda points: face_of_facet[domain.facets_at(points), None] * np.ones((2, *points.shape)),
        cutaway=False,
    )


def draw_faces(
    axes: Axes, view: SolidView, faces: Sequence[Face], colours: Sequence[str]
) -> set[int]:
    """Draw a view from `view_faces`, and return the indices of the faces that it has labelled.

    `colours` has one for each face, and a last one for the rest of the body.
    """
    from matplotlib.colors import to_rgba_array  # slow to import, and most runs draw nothing
    from scipy import ndimage

    index = np.nan_to_num(view.values[..., 0], nan=-2).round().astype(int)
    padded = np.pad(index, 1, constant_values=-2)
    is_edge = (index != padded[2:, 1:-1]) | (index != padded[1:-1, 2:])
    is_edge |= (index != padded[:-2, 1:-1]) | (index != padded[1:-1, :-2])
    image = to_rgba_array(colours)[np.maximum(index, -1)]
    image[is_edge, :3] *= 0.45
    view.draw(axes, image, _SHADING)
    axes.set_title(view.title)

    # A label goes on the pixel that is farthest from its face's visible edges.
    clearance = ndimage.distance_transform_edt(~is_edge)
    seen = np.unique(index[index >= 0])
    pixels = np.reshape(ndimage.maximum_position(clearance, index, seen), (-1, 2)).astype(int)
    order = np.argsort(-clearance[*pixels.T], kind="stable")
    left, right, bottom, top = view.extent
    pixel = (right - left) / index.shape[1]
    places = [left, bottom] + pixel * (pixels[order, ::-1] + 0.5)
    size = max(right - left, top - bottom)
    return label_faces(axes, faces, dict(zip(seen[order].tolist(), places, strict=True)), size)


def label_faces(
    axes: Axes, faces: Sequence[Face], places: Mapping[int, np.ndarray], size: float
) -> set[int]:
    """Label faces at their `places`, by index and in that order, and return those that had room.

    `size` is the length of the picture's longer side, in the coordinates of the places.
    """
    boxes, labelled = np.zeros((0, 4)), set()  # each box has its centre and its half sides
    for index, place in places.items():
        face = faces[index]
        is_long = len(face.name) > _MAX_NAME_LENGTH and face.number is not None
        text = str(face.number) if is_long else face.label
        half = size * _LETTER_SIZE * [len(text) + 0.6, 1] / 2
        if (abs(boxes[:, :2] - place) > boxes[:, 2:] + half).any(1).all():
            boxes = np.r_[boxes, [[*place, *half]]]
            labelled.add(index)
            box = {"facecolor": "white", "alpha": 0.85, "pad": 1, "linewidth": 0}
            x, y = place
            axes.text(x, y, escape_text(text), ha="center", va="center", bbox=box, zorder=4)
    return labelled
