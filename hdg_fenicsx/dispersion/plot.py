"""The phase error against direction and against kh."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from hdg_fenicsx.dispersion.bloch import wave_number, worst_phase_error
from hdg_fenicsx.dispersion.lattices import find_lattice
from hdg_fenicsx.errors import InputError, SolveError
from hdg_fenicsx.output.figures import new_figure, save_figure
from hdg_fenicsx.penalty.rules import Penalty, penalty_name

_ROUNDING = 1e-16


def plot_phase_error(
    path: str | os.PathLike[str],
    lattice: str,
    kh: float,
    degree: int = 1,
    *,
    taus: Sequence[Penalty] = ("ik", "k", "auto"),
) -> None:
    """Draw the phase error of each penalty against the angle at `kh`, and its worst against kh.

    A number is tau h at `kh`; at other kh it keeps its ratio to k.
    """
    has_angle = find_lattice(lattice).dim > 1
    figure, axes = new_figure(1 + has_angle)
    degrees, sizes = np.linspace(0, 180, 181), np.geomspace(kh / 8, 2 * kh, 25)
    for tau in taus:
        name = f"{tau / kh:.4g} k" if isinstance(tau, complex | float) else penalty_name(tau)
        rule = _scaled(tau, kh)
        if has_angle:
            roots = wave_number(lattice, kh, degree, tau=rule, angle=np.radians(degrees))
            axes[0].semilogy(degrees, abs(roots / kh - 1) + _ROUNDING, label=name)
        errors = np.full(len(sizes), np.nan)
        for i, size in enumerate(sizes):
            with suppress(InputError, SolveError):  # past the rule's range, or at a resonance
                errors[i] = worst_phase_error(lattice, size, degree, tau=rule)
        axes[-1].loglog(sizes, errors + _ROUNDING, label=name)
    if has_angle:
        axes[0].set(
            xlabel="angle from an edge (degrees)", ylabel="$|k_h - k| / k$", title=f"kh = {kh:g}"
        )
    axes[-1].set(xlabel="kh", ylabel="$|k_h - k| / k$", title="worst direction")
    axes[-1].minorticks_off()
    axes[-1].set_xticks(sizes[::6], [f"{size:.3g}" for size in sizes[::6]])
    axes[-1].legend(title="tau")
    figure.suptitle(f"Phase error on the {lattice} lattice, degree {degree}")
    save_figure(figure, path)


def _scaled(tau: Penalty, kh: float) -> str | Callable:
    return tau if isinstance(tau, str) or callable(tau) else lambda k, h: tau * k / kh
