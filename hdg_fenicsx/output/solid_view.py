"""Draw a surface in space as a shaded picture in true proportions, with its hidden parts removed.

The surface is a set of small triangles, with values at their corners. Each pixel gets the values of
the nearest triangle that covers it, as in a depth buffer. Matplotlib's own 3D axes only sort whole
polygons, give each one colour, and cannot tell what is visible. Under MPI each rank draws its own
triangles, and only the pixels are sent.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from mpi4py import MPI

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The elevation and the azimuth of the viewer. The two views are opposite, so that each part of a
# convex body shows in one of them.
VIEWS = {"from above": (28, -58), "from below and behind": (-28, 122)}
_PIXELS = 560  # along the longer side of a picture
_PIXELS_PER_BATCH = 500_000  # how many are tested against their triangles at once
_EDGE_TOLERANCE = 1e-9  # in barycentric coordinates, so that rounding leaves no pixel uncovered
_DEPTH_TOLERANCE = 1e-7  # a little more than rounding, over the size of the surface
_LIGHT = np.array([-0.3, 0.45, 0.84])  # towards the lamp: right, up, and towards the viewer
_BACK_COLOUR = 0.75, 0.75, 0.75, 1.0


class Triangles(NamedTuple):
    """A surface. Each array has the shape (triangles, 3 corners, components).

    Attributes:
        x: The positions of the corners.
        normals: The normals there, which point to the surface's front and may have any length.
        values: Real numbers to show, which are interpolated linearly.
    """

    x: np.ndarray
    normals: np.ndarray
    values: np.ndarray


class SolidView(NamedTuple):
    """A surface as it is seen from one direction. The first row of pixels is the lowest.

    Attributes:
        title: The name of the view.
        basis: Unit vectors in its rows, which point right, up, and towards the viewer.
        extent: The picture's left, right, lower and upper edge, along the first two of them.
        values: The values, of shape (rows, columns, components). They are NaN where the surface's
            front is not seen.
        light: How brightly each pixel is lit, from 0 to 1.
        is_back: Whether a pixel shows the back of the surface.
    """

    title: str
    basis: np.ndarray
    extent: tuple[float, float, float, float]
    values: np.ndarray
    light: np.ndarray
    is_back: np.ndarray

    def draw(self, axes: Axes, colours: np.ndarray, shading: float) -> None:
        """Show RGBA `colours` for the pixels, darkened by up to the fraction `shading`."""
        image = colours * ~np.isnan(self.values[..., :1])
        image[..., :3] *= 1 - shading * (1 - self.light[..., None])
        image[self.is_back] = _BACK_COLOUR
        axes.imshow(image, origin="lower", extent=self.extent)
        axes.set_axis_off()
        # Three arrows in a margin at the lower left show how the coordinate axes lie.
        left, right, bottom, top = self.extent
        axes.set_xlim(left - 0.08 * max(right - left, top - bottom), right)
        for name, direction in zip("xyz", self.basis[:2].T, strict=True):
            arrow = {"arrowstyle": "<-", "shrinkA": 0, "shrinkB": 0, "color": "0.3"}
            style: dict[str, Any] = {"ha": "center", "va": "center", "arrowprops": arrow}
            axes.annotate(name, (0, 0), 34 * direction, "axes fraction", "offset points", **style)


def view_surface(
    comm: MPI.Comm, triangles: Triangles, title: str, cutaway: bool = False
) -> SolidView:
    """Return all ranks' triangles as they are seen in one of the `VIEWS`. Collective.

    In a `cutaway` view the back of a surface hides nothing, so that a room is seen with its near
    walls taken away.
    """
    elevation, azimuth = np.radians(VIEWS[title])
    eye = np.r_[np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)]), np.sin(elevation)]
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    basis = np.array([right, np.cross(eye, right), eye])
    x, normals = triangles.x @ basis.T, triangles.normals @ basis.T
    lower = np.min(comm.allgather(x.min((0, 1), initial=np.inf)), axis=0)
    upper = np.max(comm.allgather(x.max((0, 1), initial=-np.inf)), axis=0)
    sizes = upper - lower
    pixel = sizes[:2].max() / _PIXELS
    columns, rows = (sizes[:2] / pixel).astype(int) + 1
    # In these coordinates the pixels' centres are at whole numbers, and the depth grows away from
    # the viewer. A triangle that faces away is moved behind its twin on a two-sided surface, or
    # behind all others.
    x = (x - [*lower[:2], upper[2]]) / [pixel, pixel, -sizes.max()]
    faces_away = np.repeat(normals[:, :, 2:].sum(1, keepdims=True) < 0, 3, axis=1)
    x[:, :, 2:] += faces_away * (2 if cutaway else _DEPTH_TOLERANCE)
    data = np.concatenate([faces_away, normals, triangles.values], axis=2)
    depth, data = _rasterise(x, data, rows, columns)

    nearest = depth.copy()
    comm.Allreduce(MPI.IN_PLACE, nearest, MPI.MIN)
    data[depth > nearest] = -np.inf
    comm.Allreduce(MPI.IN_PLACE, data, MPI.MAX)
    is_back = data[..., 0] > 0.5
    data = np.where((is_back | np.isinf(nearest))[..., None], np.nan, data[..., 1:])
    lengths = np.maximum(np.linalg.norm(data[..., :3], axis=2), 1e-300)
    light = np.nan_to_num(data[..., :3] @ _LIGHT / lengths).clip(0, 1)
    left, bottom = lower[:2] - pixel / 2
    extent = left, left + columns * pixel, bottom, bottom + rows * pixel
    return SolidView(title, basis, extent, data[..., 3:], light, is_back)


def _rasterise(
    x: np.ndarray, data: np.ndarray, rows: int, columns: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's depth and data from its nearest triangle. The depth is inf if none.

    `x` has the column, the row and the depth of each corner, in the shape (triangles, 3, 3).
    """
    depth, image = np.full(rows * columns, np.inf), np.zeros((rows * columns, data.shape[2]))
    first = np.ceil(x[:, :, :2].min(1)).astype(int)
    last = np.minimum(x[:, :, :2].max(1).astype(int), [columns - 1, rows - 1])
    widths, heights = np.maximum(last - first + 1, 0).T
    a, b = x[:, 1, :2] - x[:, 0, :2], x[:, 2, :2] - x[:, 0, :2]
    area = _cross(a, b)
    counts = widths * heights * (area != 0)  # of the pixels in each triangle's bounding box
    ends = np.cumsum(counts)
    for start in range(0, counts.sum(), _PIXELS_PER_BATCH):
        # Number the pixels of all boxes in a row, and find the triangle and the place of each.
        serial = np.arange(start, min(start + _PIXELS_PER_BATCH, ends[-1]))
        triangle = np.searchsorted(ends, serial, side="right")
        row, column = np.divmod(serial - (ends - counts)[triangle], widths[triangle])
        place = first[triangle] + np.c_[column, row]
        offset = place - x[triangle, 0, :2]
        s, t = np.array([_cross(offset, b[triangle]), _cross(a[triangle], offset)]) / area[triangle]
        weights = np.c_[1 - s - t, s, t]
        inside = weights.min(1) > -_EDGE_TOLERANCE
        triangle, weights, pixel = triangle[inside], weights[inside], place[inside] @ [1, columns]
        distance = (weights * x[triangle, :, 2]).sum(1)
        np.minimum.at(depth, pixel, distance)
        seen = distance == depth[pixel]
        image[pixel[seen]] = np.einsum("pc,pcd->pd", weights[seen], data[triangle[seen]])
    return depth.reshape(rows, columns), image.reshape(rows, columns, -1)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the cross product of the plane vectors in each row of `a` and `b`."""
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]


def grid_triangles(rows: int, columns: int) -> np.ndarray:
    """Return the corners of the triangles that fill a grid of points, which is numbered by rows.

    The result has the shape (2, rows - 1, columns - 1, 3). The first half holds the triangle at the
    lowest corner of each square. All run anticlockwise, if rows go up and columns to the right.
    """
    corner = np.arange(rows * columns).reshape(rows, columns)[:-1, :-1, None]
    return np.array([corner + [0, 1, columns], corner + [columns + 1, columns, 1]])  # noqa: RUF005
