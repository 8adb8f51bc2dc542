"""Tables and plots of probe responses and far-field patterns, written from one rank."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hdg_fenicsx.output.figures import literal, new_figure, save_figure
from hdg_fenicsx.output.tables import Row, write_csv

_DYNAMIC_RANGE_DB = 50


def _parts(value: complex) -> Row:
    parts = {
        "real": value.real,
        "imag": value.imag,
        "abs": abs(value),
        "phase_degrees": np.angle(value, deg=True),
    }
    return {name: None if np.isnan(value) else float(part) for name, part in parts.items()}


def _decibels(values: np.ndarray) -> np.ndarray:
    return 20 * np.log10(np.maximum(abs(values), 1e-300))


def axis_label(axis: str) -> str:
    """What a plot calls the steps of a sweep."""
    return "frequency (Hz)" if axis == "frequency" else axis


def write_responses(
    folder: Path, axis: str, steps: Sequence[float], names: Sequence[str], values: np.ndarray
) -> None:
    """Write `probes.csv`, and for a sweep `probes.png`, from values as (step, probe)."""
    rows = [
        {axis: step, "probe": name, **_parts(value)}
        for step, row in zip(steps, values, strict=True)
        for name, value in zip(names, row, strict=True)
    ]
    write_csv(folder / "probes.csv", rows)
    if len(steps) > 1:
        figure, (level, phase) = new_figure(2)
        for name, column in zip(names, values.T, strict=True):
            level.plot(steps, _decibels(column), label=literal(name))
            phase.plot(steps, np.angle(column, deg=True), ".", markersize=3)
        label = axis_label(axis)
        level.set(xlabel=label, ylabel="20 log10 |u| (dB)", title="Level")
        phase.set(xlabel=label, ylabel="degrees", title="Phase", yticks=range(-180, 181, 90))
        level.legend()
        save_figure(figure, folder / "probes.png")


def write_far_field(folder: Path, degrees: np.ndarray, values: np.ndarray) -> None:
    """Write `far_field.csv` and `far_field.png`, for angles from the x axis."""
    pairs = zip(degrees, values, strict=True)
    write_csv(
        folder / "far_field.csv", [{"angle_degrees": float(a), **_parts(v)} for a, v in pairs]
    )
    figure, (flat,) = new_figure(1)
    flat.remove()
    axes, levels = figure.add_subplot(projection="polar"), _decibels(values)
    floor = levels.max() - _DYNAMIC_RANGE_DB
    axes.plot(np.radians([*degrees, degrees[0]]), np.maximum([*levels, levels[0]], floor))
    axes.set(ylim=(floor, levels.max() + 3), title="Far field, 20 log10 |F| (dB)")
    save_figure(figure, folder / "far_field.png")
