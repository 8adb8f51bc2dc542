"""Write the table and the plot of the target strength against aspect. Call this on one rank.

The monostatic target strength is that of the echo, which goes straight back to where the incident
wave came from. A step is one frequency or wave number.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hdg_fenicsx.output.csv_files import write_columns
from hdg_fenicsx.output.figures import new_figure, save_figure
from hdg_fenicsx.output.probe_responses import angle_columns, step_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DYNAMIC_RANGE_DB = 60  # how far below its peak a plot reaches
_MAX_CURVES = 6  # more would be a tangle, so they are shown as a map
_MAX_MAPS = 6
_MAX_MARKED_POINTS = 40  # a curve with more gets no markers
_LABEL = "target strength (dB)"


def write_monostatic(folder: Path, axis: str, record: Mapping[str, Any]) -> None:
    """Write `monostatic.csv`, and plot it in `monostatic.png` if it has more than one row.

    `record` is the content of `run.json`. Its key `axis`, "frequency" or "k", lists the steps.
    """
    steps, levels = np.array(record[axis]), np.array(record["monostatic_db"], float)
    angles = np.array([record["azimuth_degrees"], record["elevation_degrees"]])
    columns = {axis: steps.repeat(levels.shape[1]), **angle_columns(np.tile(angles, len(steps)))}
    write_columns(folder / "monostatic.csv", columns | {"monostatic_db": levels.ravel()})
    if levels.size == 1 or np.isnan(levels).all():
        return

    # Arrange the levels by step, elevation and azimuth, each in rising order.
    (azimuths, column), (elevations, row) = (np.unique(a, return_inverse=True) for a in angles)
    grid = np.empty((len(steps), len(elevations), len(azimuths)))
    grid[:, row, column] = levels
    top = np.nanmax(grid)
    limits = max(np.nanmin(grid), top - _DYNAMIC_RANGE_DB), top
    step_name = "{:g} Hz" if axis == "frequency" else "k = {:g}"
    variables = [
        _Variable(steps, step_name, **step_axis(axis, record[axis])),
        _Variable(elevations, "elevation {:g}\u00b0", "elevation of travel (degrees)"),
        _Variable(azimuths, "azimuth {:g}\u00b0", "azimuth of travel (degrees)"),
    ]
    # The angle with more values runs across, and the steps only if neither angle varies.
    order = sorted(range(3), key=lambda i: (grid.shape[i] > 1, i > 0, grid.shape[i]))
    (panel, series, across), grid = (variables[i] for i in order), grid.transpose(order)
    shown = np.unique(np.linspace(0, len(grid) - 1, _MAX_MAPS).round().astype(int))
    size = (8, 4.3) if len(shown) == 1 else (5.6, 3.8)
    figure, all_axes = new_figure(len(shown), rows=1 + (len(shown) > 3), grid=False, size=size)
    plot = _plot_curves if len(series.values) <= _MAX_CURVES else _plot_map
    for axes, i in zip(all_axes, shown, strict=True):
        plot(axes, across, series, grid[i], limits)
        axes.set(xlabel=across.xlabel, xscale=across.xscale)
        axes.set_title(panel.name.format(panel.values[i]), fontsize="medium")
    figure.suptitle("Target strength, straight back")
    save_figure(figure, folder / "monostatic.png")


class _Variable(NamedTuple):
    """The steps or an angle: the values, the format of one, and an axis's label and scale."""

    values: np.ndarray
    name: str
    xlabel: str
    xscale: str = "linear"


def _plot_curves(
    axes: Axes, across: _Variable, series: _Variable, levels: np.ndarray, limits: Sequence[float]
) -> None:
    """Plot each row of `levels` as a curve, with one row for each value of `series`."""
    style = ".-" if len(across.values) <= _MAX_MARKED_POINTS else "-"
    for value, curve in zip(series.values, levels, strict=True):
        axes.plot(across.values, curve, style, label=series.name.format(value))
    axes.set(ylabel=_LABEL, ylim=(limits[0] - 1, limits[1] + 1))
    axes.grid(alpha=0.25)
    axes.legend()


def _plot_map(
    axes: Axes, across: _Variable, series: _Variable, levels: np.ndarray, limits: Sequence[float]
) -> None:
    """Show `levels` in colours, with the values of `series` running up."""
    image = axes.pcolormesh(across.values, series.values, levels, vmin=limits[0], vmax=limits[1])
    axes.set(ylabel=series.xlabel, ylim=series.values[[0, -1]], yscale=series.xscale)
    axes.set_xlim(*across.values[[0, -1]])
    axes.figure.colorbar(image, ax=axes, label=_LABEL)
