"""Derive the kh correction of the `auto` penalty on triangles, for every degree.

On the equilateral lattice, the tau with the least worst phase error is found at the resolutions
that people use, and sqrt(2) tau / k is fitted by 1 + a kh + b (kh)^2 + c (kh)^3. The output is the
table TRIANGLE_CORRECTIONS of hdg_fenicsx/penalty/auto.py.

    ./run python benchmarks/derive_penalty.py
"""

import numpy as np
from numpy.polynomial.polynomial import polyfit, polyval
from scipy.optimize import least_squares

import hdg_fenicsx as hdg
from hdg_fenicsx import dispersion


def fit(degree):
    samples = []
    # High degrees are used on coarser cells, and only there is their error above rounding.
    for kh in (degree + 0.5) * np.linspace(0.1, 1.1 if degree <= 10 else 1.25, 21):
        try:
            best = dispersion.best_tau("equilateral", kh, degree)
        except hdg.InputError:  # the phase error is below rounding
            continue
        if best.phase_error > 1e-12:
            samples.append((kh, (np.sqrt(2) * best.tau / kh - 1) / kh))
    kh, slope = np.transpose(samples)
    # A robust loss, since the best tau has narrow spikes where the lattice reflects the wave.
    return least_squares(
        lambda c: (polyval(kh, c) - slope) / np.ptp(slope),
        polyfit(kh, slope, 2),
        loss="soft_l1",
        f_scale=1e-3,
        x_scale="jac",
    ).x


if __name__ == "__main__":
    for degree in range(1, 17):
        print(f"    {degree}: ({', '.join(f'{c:.6g}' for c in fit(degree))}),", flush=True)
