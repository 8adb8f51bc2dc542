"""Write the table and the plot of the frequency response at the probes. Call these on one rank."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hdg_fenicsx.acoustics.levels import decibels
from hdg_fenicsx.output.csv_files import write_columns
from hdg_fenicsx.output.figures import escape_text, new_figure, save_figure

MAX_LEGEND_ENTRIES = 12  # a plot with more curves gets no legend
_MAX_PROBES_PLOTTED = 100  # a file may list many more


class Responses(NamedTuple):
    """The field at the probes, over all steps of a sweep.

    Attributes:
        axis: What the sweep varies: "frequency", in hertz, or "k".
        steps: The frequencies or wave numbers.
        probes: The names of the probes.
        values: The complex field, as an array of shape (steps, shots, probes).
        shots: The names of the point sources that were each solved for on their own. If there are
            none, the second axis of `values` has length 1.
        levels: The sound pressure levels of `values`, or None without physical units.
        level_unit: The unit of `levels`, such as "dB re 1 Pa".
        angles: The azimuths and the elevations of incident waves that were each solved for on their
            own, with shape (2, waves), or None. The second axis of `values` then runs over these.
    """

    axis: str
    steps: Sequence[float]
    probes: Sequence[str]
    values: np.ndarray
    shots: Sequence[str] = ()
    levels: np.ndarray | None = None
    level_unit: str = ""
    angles: np.ndarray | None = None

    def levels_to_plot(self) -> tuple[np.ndarray, str]:
        """Return the sound pressure levels, or else 20 log10 |u|, and a label for their axis."""
        if self.levels is None:
            return decibels(self.values), "20 log10 |u| (dB)"
        return self.levels, self.level_unit


def complex_columns(values: np.ndarray) -> dict[str, Any]:
    """Return the table columns for complex values: real and imaginary part, modulus and phase."""
    # A missing value must be NaN in both parts, so that all four of its columns are left empty.
    values = np.where(np.isnan(values), complex(np.nan, np.nan), values).ravel()
    return {
        "real": values.real,
        "imag": values.imag,
        "abs": abs(values),
        "phase_degrees": np.angle(values, deg=True),
    }


def angle_columns(angles: np.ndarray) -> dict[str, Any]:
    """Return the table columns for azimuths and elevations, given with the shape (2, rows)."""
    return {"azimuth_degrees": angles[0], "elevation_degrees": angles[1]}


def step_axis(axis: str, steps: Sequence[float]) -> dict[str, Any]:
    """Return the keywords of `Axes.set` for an x axis that shows the steps of a sweep.

    The scale is logarithmic if there are more than three steps, in geometric progression.
    """
    is_log = len(steps) > 3 and np.ptp(np.diff(np.log(steps))) < 1e-6
    label = "frequency (Hz)" if axis == "frequency" else axis
    return {"xlabel": label, "xscale": "log" if is_log else "linear"}


def write_responses(folder: Path, responses: Responses, lines: Iterable[slice] = ()) -> None:
    """Write `probes.csv`, and for a sweep plot the level and the phase in `probes.png`.

    The plot leaves out the slices of the probes in `lines`, which have plots of their own. Of
    several incident waves it shows the first.
    """
    axis, steps, probes, values, shots, *_ = responses
    # The table has a row for each combination of step, shot and probe.
    step, shot, probe = np.indices(values.shape).reshape(3, -1)
    columns: dict[str, Any] = {axis: np.take(steps, step), "probe": [probes[i] for i in probe]}
    columns |= complex_columns(values)
    if responses.levels is not None:
        columns["spl_db"] = responses.levels.ravel()
    if shots:
        columns["shot"] = [shots[i] for i in shot]
    if responses.angles is not None:
        columns |= angle_columns(responses.angles[:, shot])
    write_columns(folder / "probes.csv", columns)

    # np.r_ joins slices into one array of indices. The empty slice covers the case of no lines.
    single_probes = np.delete(np.arange(len(probes)), np.r_[(slice(0), *lines)])
    if len(steps) > 1 and len(single_probes):
        figure, (level, phase) = new_figure(2)
        levels, unit = responses.levels_to_plot()
        x_axis = step_axis(axis, steps)
        for i, suffix in enumerate([f", {name}" for name in shots] or [""]):
            for j in single_probes[:_MAX_PROBES_PLOTTED].tolist():
                level.plot(steps, levels[:, i, j], label=escape_text(probes[j] + suffix))
                phase.plot(steps, np.angle(values[:, i, j], deg=True), ".", markersize=3)
        some = f", at the first {_MAX_PROBES_PLOTTED} probes"
        title = "Level" + some * (len(single_probes) > _MAX_PROBES_PLOTTED)
        level.set(**x_axis, ylabel=unit, title=title)
        phase.set(**x_axis, ylabel="degrees", title="Phase", yticks=range(-180, 181, 90))
        if len(level.lines) <= MAX_LEGEND_ENTRIES:
            level.legend()
        save_figure(figure, folder / "probes.png")
