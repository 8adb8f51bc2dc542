"""Write tables and plots of the far field and the target strength. Call these on one rank."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from hdg_fenicsx.acoustics.levels import decibels
from hdg_fenicsx.output.csv_files import write_columns
from hdg_fenicsx.output.figures import new_figure, save_figure
from hdg_fenicsx.output.probe_responses import angle_columns, complex_columns, step_axis
from hdg_fenicsx.output.solid_view import VIEWS, Triangles, grid_triangles, view_surface

_DYNAMIC_RANGE_DB = 50  # how far below its peak the polar plot reaches
_BALLOON_RANGE_DB = 40  # and the balloon plot
_SHADING = 0.45  # how much darker the balloon is where it faces away from the lamp
# The levels that a plot can show, in order of preference.
_TITLES = {"target_strength_db": "Target strength (dB)", "directivity_db": "Directivity (dB)"}


def write_far_field(
    folder: Path, degrees: np.ndarray, values: np.ndarray, levels: Mapping[str, np.ndarray]
) -> None:
    """Write the table `far_field.csv` and the polar plot `far_field.png`.

    Args:
        folder: Where to write them.
        degrees: The directions, as angles from the x axis around a full circle.
        values: The complex far-field pattern F in each direction.
        levels: Further columns in decibels, by name. The plot shows the target strength or the
            directivity if one of them is here and has finite values, and otherwise |F|.
    """
    columns = {"angle_degrees": degrees, **complex_columns(values), **levels}
    write_columns(folder / "far_field.csv", columns)
    title, curve, floor, peak = _level_to_plot(values, levels, _DYNAMIC_RANGE_DB)
    figure, (cartesian_axes,) = new_figure(1)
    cartesian_axes.remove()
    axes = figure.add_subplot(projection="polar")
    # The first point is repeated to close the curve.
    axes.plot(np.radians([*degrees, degrees[0]]), np.maximum([*curve, curve[0]], floor))
    axes.set(ylim=(floor, peak + 3), title=title)
    save_figure(figure, folder / "far_field.png")


def write_far_field_sphere(
    folder: Path,
    angles: np.ndarray,
    directions: np.ndarray,
    values: np.ndarray,
    levels: Mapping[str, np.ndarray],
) -> None:
    """Write the table `far_field.csv`, and a balloon plot and a map in `far_field.png`.

    The balloon's radius in each direction is the level above the bottom of the colour scale.

    Args:
        folder: Where to write them.
        angles: The azimuths and the elevations in degrees, with shape (2, directions). They form a
            grid over the whole sphere, in which the azimuth varies fastest.
        directions: Their unit vectors, with shape (directions, 3).
        values: The complex far-field pattern F in each direction.
        levels: Further columns in decibels, as for `write_far_field`.
    """
    from matplotlib.cm import ScalarMappable  # slow to import, and most runs draw nothing
    from matplotlib.colors import Normalize

    write_columns(
        folder / "far_field.csv", angle_columns(angles) | complex_columns(values) | dict(levels)
    )
    title, level, floor, peak = _level_to_plot(values, levels, _BALLOON_RANGE_DB)
    colours = ScalarMappable(Normalize(floor, peak), "viridis")
    azimuths, elevations = map(np.unique, angles)
    grid = level.reshape(len(elevations), -1)
    balloon = _balloon(directions, grid, floor)

    figure, (*solid_axes, map_axes) = new_figure(len(VIEWS) + 1, grid=False, size=(4.9, 3.9))
    for axes, name in zip(solid_axes, VIEWS, strict=True):
        axes.set_title(name)
        axes.set_axis_off()
        if len(balloon.x):
            view = view_surface(MPI.COMM_SELF, balloon, name)
            view.draw(axes, colours.to_rgba(view.values[..., 0]), _SHADING)
    map_axes.pcolormesh(azimuths, elevations, grid, vmin=floor, vmax=peak, cmap=colours.cmap)
    map_axes.set(xlabel="azimuth (degrees)", ylabel="elevation (degrees)", facecolor="0.85")
    map_axes.set(xticks=range(0, 360, 90), yticks=range(-90, 91, 45))
    figure.colorbar(colours, ax=map_axes, extend="min")
    figure.suptitle(title)
    save_figure(figure, folder / "far_field.png")


def _balloon(directions: np.ndarray, level: np.ndarray, floor: float) -> Triangles:
    """Return the surface whose radius is the level above `floor`, with holes where that is NaN.

    `level` has a row for each elevation, and a column for each azimuth. `directions` has the unit
    vectors in the same order, with shape (directions, 3).
    """
    index = np.arange(level.size).reshape(level.shape)
    index = np.c_[index, index[:, 0]]  # the first azimuth is repeated, to close the surface
    corners = index.ravel()[grid_triangles(*index.shape).reshape(-1, 3)]
    level = np.maximum(level, floor).reshape(-1, 1)
    x = directions * (level - floor)
    corners = corners[~np.isnan(level[corners]).any((1, 2))]
    # The normal at a point is the mean over the triangles around it, weighted by their areas.
    normals = np.zeros_like(x)
    first, second, third = x[corners.T]
    np.add.at(normals, corners, np.cross(second - first, third - first)[:, None])
    return Triangles(x[corners], normals[corners], level[corners])


def _level_to_plot(
    values: np.ndarray, levels: Mapping[str, np.ndarray], dynamic_range: float
) -> tuple[str, np.ndarray, float, float]:
    """Return the title and the values of the level to plot, and the ends of its scale."""
    key = next((key for key in _TITLES if key in levels and np.isfinite(levels[key]).any()), "")
    level = levels.get(key, decibels(values))
    peak = max(level[np.isfinite(level)], default=0)
    return _TITLES.get(key, "Far field, 20 log10 |F| (dB)"), level, peak - dynamic_range, peak


def write_target_strength(folder: Path, axis: str, record: Mapping[str, Any]) -> None:
    """Write the monostatic target strength to `target_strength.csv`, and plot it for a sweep.

    `record` is the content of `run.json`. Its key `axis`, "frequency" or "k", lists the steps.
    """
    steps, strengths = record[axis], record["target_strength_db"]
    write_columns(folder / "target_strength.csv", {axis: steps, "target_strength_db": strengths})
    if len(steps) > 1:
        figure, (axes,) = new_figure(1)
        axes.plot(steps, np.array(strengths, float))
        axes.set(**step_axis(axis, steps), ylabel="dB", title="Target strength, straight back")
        save_figure(figure, folder / "target_strength.png")
