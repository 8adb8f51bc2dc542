"""Draw the pressure on the surface of the bodies in a 3D problem.

A side is a facet as one cell sees it. Each side is divided into small triangles, so that the
picture follows both a curved facet and the polynomial on it.
"""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from hdg_fenicsx.acoustics.levels import decibels
from hdg_fenicsx.domain.cellwise_functions import values_at
from hdg_fenicsx.domain.domain import Domain
from hdg_fenicsx.geometry import reference
from hdg_fenicsx.geometry.quadrature_points import Points
from hdg_fenicsx.indexing import in_batches
from hdg_fenicsx.output.figures import new_figure, save_figure
from hdg_fenicsx.output.solid_view import VIEWS, SolidView, Triangles, grid_triangles, view_surface
from hdg_fenicsx.problem.model import Model
from hdg_fenicsx.runtime.parallel import on_any_rank, on_root
from hdg_fenicsx.solution.solution import Solution

# These are rules of thumb. An edge of a side is divided into at most this many parts, and fewer if
# there would be more triangles than the second number.
_MAX_DIVISIONS, _MAX_TRIANGLES = 24, 150_000
_DYNAMIC_RANGE_DB = 1, 40  # the least and the most that the scale of levels spans
_TOP_PERCENTILE = 99.8  # where a scale ends, so that a source near the surface does not set it
_PLANE_TOLERANCE = 1e-5  # how far a point on a plane may be from it, over the domain's extent
_SHADING = 0.3  # enough to show the shape, and little enough to leave the colours readable


def obstacle_sides(model: Model) -> np.ndarray:
    """Return the mask of the sides on the obstacles in an open problem. Collective.

    These are the walls and the interfaces between media, apart from those in the PML and the silent
    parts of a baffle or the ground.
    """
    domain, sides, planes = model.domain, model.reflecting_sides(), model.image_planes
    is_silent = model.sides_of(w for w in model.walls if w.g.is_zero and not w.is_impedance)
    tolerance = _PLANE_TOLERANCE * domain.extent
    for centres in domain.facet_points(0, sides.copy()):
        is_left_out = model.layer.contains(centres.x, centres.cells[:, None])[:, 0]
        for plane in planes:
            is_on = abs(plane.normal @ centres.x[:, :, 0] - plane.offset) < tolerance
            is_left_out = is_left_out | (is_on & is_silent[centres.cells, centres.facet])
        sides[centres.cells[is_left_out], centres.facet] = False
    return sides


def view_sides(
    domain: Domain, sides: np.ndarray, sample: Callable[[Points], np.ndarray], cutaway: bool
) -> list[SolidView]:
    """Return the sides in a mask as they are seen from their cells, in each view. Collective.

    `sample` returns two real values to show at some points, in the shape (2, cells, points).
    `cutaway` is as for `view_surface`.
    """
    is_square = reference.facet_vertices(domain.cell_type).shape[1] == 4
    num_halves = domain.comm.allreduce(int(sides.sum())) * (1 + is_square)
    n = min(max(math.isqrt(_MAX_TRIANGLES // num_halves), 1), _MAX_DIVISIONS)
    lattice = np.indices((n + 1, n + 1)).reshape(2, -1).T
    corners = grid_triangles(n + 1, n + 1).reshape(-1, 3)
    if not is_square:
        corners = corners[lattice[corners].sum(2).max(1) <= n]
    used, corners = np.unique(corners, return_inverse=True)
    rule = reference.evaluation_rule(lattice[used] / n)
    parts = [np.zeros((0, 3, 8))]
    for facet, is_chosen in enumerate(sides.T):
        cells = np.flatnonzero(is_chosen)
        for some in in_batches(len(cells), 32 * len(used)):
            points = Points(domain, cells[some], rule, facet)
            # A cell's outward normal points into the body, so the front is on the other side.
            data = np.concatenate(np.broadcast_arrays(points.x, -points.normal))
            data = np.moveaxis(np.concatenate([data, sample(points)]), 0, 2)
            parts.append(data[:, corners].reshape(-1, 3, 8))
    triangles = Triangles(*np.split(np.concatenate(parts), [3, 6], axis=2))
    return [view_surface(domain.comm, triangles, title, cutaway) for title in VIEWS]


def view_pressure(solution: Solution, sides: np.ndarray, cutaway: bool) -> list[SolidView]:
    """Return views of the real and the imaginary part of u* on some sides. Collective."""
    u = solution.u_star

    def parts(points: Points) -> np.ndarray:
        values = values_at(u, points)
        return np.array([values.real, values.imag])

    return view_sides(solution.problem.domain, sides, parts, cutaway)


def write_surface_picture(
    solution: Solution,
    sides: np.ndarray,
    cutaway: bool,
    path: Path,
    caption: str,
    scale: tuple[str, float] | None,
) -> None:
    """Draw the level and the real part of u* on the sides in a mask, if there are any. Collective.

    `cutaway` is as for `view_surface`, and `caption` and `scale` are as for `write_picture`.
    """
    domain = solution.problem.domain
    if on_any_rank(domain.comm, sides.any()):
        views = view_pressure(solution, sides, cutaway)
        title = f"{caption}k = {solution.problem.k:.5g}, the pressure on the surface"
        on_root(domain.comm, partial(_draw, views, path, title, *(scale or ("dB", 0))))


def _draw(views: list[SolidView], path: Path, title: str, unit: str, level_offset: float) -> None:
    """Write a picture with a column for each view: the level, and below it the real part."""
    from matplotlib.cm import ScalarMappable  # slow to import, and most runs draw nothing
    from matplotlib.colors import Normalize

    pressures = [view.values @ [1, 1j] for view in views]
    seen = np.concatenate([abs(u[~np.isnan(u)]) for u in pressures])
    low, high = np.percentile(seen if len(seen) else 0, [100 - _TOP_PERCENTILE, _TOP_PERCENTILE])
    bottom, top = decibels([low, high]) + level_offset
    level_scale = Normalize(top - np.clip(top - bottom, *_DYNAMIC_RANGE_DB), top)
    rows = [
        (f"Level, {unit}", "viridis", level_scale, [decibels(u) + level_offset for u in pressures]),
        ("Re u", "RdBu_r", Normalize(-(high or 1), high or 1), [u.real for u in pressures]),
    ]
    height, width = views[0].light.shape
    size = 5.2, np.clip(4.2 * height / width, 2, 4.2) + 0.4
    figure, all_axes = new_figure(2 * len(views), rows=2, grid=False, size=size)
    for i, (label, palette, limits, images) in enumerate(rows):
        colours = ScalarMappable(limits, palette)
        row = all_axes[i * len(views) :][: len(views)]
        for axes, view, image in zip(row, views, images, strict=True):
            view.draw(axes, colours.to_rgba(image), _SHADING)
            axes.set_title(view.title if i == 0 else "")
        figure.colorbar(colours, ax=row, label=label, extend="both", shrink=0.85)
    figure.suptitle(title)
    save_figure(figure, path)
