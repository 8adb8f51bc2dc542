"""The paper's closed forms for degree 1 on an interval, in t = kh and s = tau h.

They are rearranged so that nothing cancels for small t.
"""

import math

import numpy as np
import numpy.typing as npt

from hdg_fenicsx.errors import InputError


def stencil(t: npt.ArrayLike, s: npt.ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """S and R of the trace equation S û[i-1] + R û[i] + S û[i+1] = 0."""
    t2, s = np.square(t), np.asarray(s)
    factor = t2 / ((12 + 2 * s - t2) * (6 * s - t2))
    return (
        -1 - factor * (12 * s - 3 * t2 + 2 * s**2),
        2 - 2 * factor * (24 * s - 3 * t2 + 4 * s**2 - t2 * s),
    )


def _a0_factors(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A and B of the paper's a0 = t^6 (A (s^2 - t^2) + B s)."""
    # c = (b + t^4 / 24) / t^6, with b = 1 - t^2 / 2 - cos t.
    c = np.polyval([(-1) ** j / math.factorial(2 * j + 6) for j in reversed(range(16))], t**2)
    return (2 * c * (t**2 + 6) - 1 / 12) + 0.5 / t**2, 4 * c * (t**2 + 18) - 1 / 6


def _checked(t: npt.ArrayLike) -> np.ndarray:
    t = np.asarray(t, float)
    if not ((t > 0) & (t <= np.pi * (1 + 1e-9))).all():
        raise InputError(
            f"tau_o and the closed forms hold for 0 < kh <= pi, but kh reaches {t.max():.4g}. "
            "Refine the mesh, or use another penalty."
        )
    return t


def optimal_tau(t: npt.ArrayLike) -> np.ndarray:
    """tau_o / k, the penalty without phase error."""
    t = _checked(t)
    a, b = _a0_factors(t)
    slope = b / (2 * a * t)
    return np.hypot(1, slope) - slope


def paper_wave_number(t: npt.ArrayLike, s: npt.ArrayLike) -> np.ndarray:
    """The paper's k_h h: the wave number in the scheme for which exp(ikx) solves it."""
    t, s = _checked(t), np.asarray(s, complex)
    a, b = _a0_factors(t)
    a0 = t**6 * (a * (s - t) * (s + t) + b * s)
    a1 = -2 * np.sin(t / 2) ** 2 * (12 - 4 * s - 2 * s**2 + 4 * t**2) - 2 * (6 + s) * (3 * s - t**2)
    a2 = 4 + s + 2 * np.cos(t)
    root = np.sqrt(a1**2 - 4 * a0 * a2)
    larger = np.where(abs(a1 + root) >= abs(a1 - root), a1 + root, a1 - root)
    return np.sqrt(t**2 - 2 * a0 / larger)  # the smaller root is the physical one


def wave_number(t: npt.ArrayLike, s: npt.ArrayLike) -> np.ndarray:
    """The usual k_h h: that of the discrete wave which solves the scheme for k."""
    t, s = _checked(t), np.asarray(s, complex)
    # sin^2(k_h h / 2) = (R + 2 S) / 4 S, with the common factors taken out.
    numerator = t**2 * (6 * s - t**2) * (6 + s)
    denominator = (12 + 2 * s - t**2) * (6 * s - t**2) + t**2 * (12 * s - 3 * t**2 + 2 * s**2)
    return 2 * np.arcsin(np.sqrt(numerator / (2 * denominator)))
