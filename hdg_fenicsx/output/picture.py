"""A picture of the field: a graph in 1D, an image in 2D, and a slice in 3D."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hdg_fenicsx.output.figures import new_figure, save_figure
from hdg_fenicsx.output.pixels import pixel_grid
from hdg_fenicsx.problem.pml import in_layer
from hdg_fenicsx.runtime.parallel import on_root
from hdg_fenicsx.solution.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS_PER_WAVE, _PIXELS = 8, (480, 1400)


def write_picture(
    solution: Solution, path: Path, height: float | None = None, caption: str = ""
) -> None:
    """Draw u* outside the PML; in 3D at z = `height`, by default the middle. Collective."""
    problem, domain = solution.problem, solution.problem.domain
    waves = problem.k * np.ptp(domain.bounds, axis=0)[:2].max() / (2 * np.pi)
    pixels = int(np.clip(_PIXELS_PER_WAVE * waves, *_PIXELS))
    ticks, step, x, located = pixel_grid(domain, pixels, height)
    method = "FEM" if solution.tau is None else "HDG"
    title = f"{caption}k = {problem.k:.5g}, {method} of degree {solution.degree}"
    if domain.dim == 3:
        title += f", slice at z = {ticks[2][0]:.4g}"
    hidden = in_layer(problem.pml, x) if problem.pml else False
    total, scattered = (
        np.where(hidden, np.nan, located.evaluate(part.u_star).reshape(x.shape[1:]))
        for part in (solution, solution.scattered)
    )
    panels = {"Re u": total.real, "|u|": abs(total)}
    if solution.scattered is not solution:
        panels["Re u, scattered"] = scattered.real

    def draw() -> None:
        figure, axes = new_figure(1 if domain.dim == 1 else len(panels), grid=domain.dim == 1)
        if domain.dim == 1:
            for name, values in panels.items():
                axes[0].plot(ticks[0], values, label=name, linewidth=1)
            axes[0].set_xlabel(domain.frame.names)
            figure.legend(loc="outside right upper")
        else:
            for panel, (name, values) in zip(axes, panels.items(), strict=True):
                _image(panel, name, ticks[0], ticks[1], values.reshape(values.shape[:2]), step)
                panel.set(xlabel=domain.frame.names[0], ylabel=domain.frame.names[1])
        figure.suptitle(title)
        save_figure(figure, path, dpi=max(110, pixels / 4))

    on_root(domain.comm, draw)


def _image(
    axes: Axes, name: str, x: np.ndarray, y: np.ndarray, values: np.ndarray, step: float
) -> None:
    shown = np.isfinite(values)
    # A focus or a point source would otherwise leave the rest pale.
    limit = float(np.percentile(abs(values[shown]), 99.8) if shown.any() else 0) or 1.0
    is_signed = name != "|u|"
    image = axes.imshow(
        values.T,
        origin="lower",
        extent=(x[0] - step / 2, x[-1] + step / 2, y[0] - step / 2, y[-1] + step / 2),
        cmap="RdBu_r" if is_signed else "magma",
        vmin=-limit if is_signed else 0,
        vmax=limit,
    )
    axes.set(title=name, facecolor="0.85")
    if shown.any():
        axes.set_xlim(x[shown.any(1)][[0, -1]] + [-step, step])
        axes.set_ylim(y[shown.any(0)][[0, -1]] + [-step, step])
    axes.figure.colorbar(
        image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), extend="both" if is_signed else "max"
    )
