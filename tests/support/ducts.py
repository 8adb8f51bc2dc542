"""Exact fields in straight ducts, and an expansion chamber by mode matching."""

import numpy as np
from scipy import special


def along(k, across):
    """The wave number of a mode that travels or decays towards +x."""
    return np.conj(np.sqrt(np.conj(k**2 - across**2 + 0j) + 0j))


def hard_modes(height, y, count=400):
    """Their wave numbers across, and their orthonormal values at y from one wall."""
    across = np.arange(count)[:, None] * np.pi / height
    return across, np.sqrt(np.where(across, 2, 1) / height) * np.cos(across * y)


def soft_modes(height, y, count=400):
    across = np.arange(1, count + 1)[:, None] * np.pi / height
    return across, np.sqrt(2 / height) * np.sin(across * y)


def modal_sum(k, across, at_source, at_points, distances):
    beta = along(k, across)
    return (at_source * at_points * np.exp(-1j * beta * abs(distances)) / (2j * beta)).sum(0)


def round_modes(radius, r, count):
    """The same for a hard pipe's modes that do not vary around its axis, with the weight r."""
    roots = np.r_[0, special.jn_zeros(1, count - 1)][:, None]
    return roots / radius, special.j0(roots * r / radius) * 2**0.5 / radius / special.j0(roots)


def chamber_loss(k, duct, chamber, length, count=60, is_round=False):
    """In dB, for a plane wave through a chamber; heights are from the plane or axis of symmetry."""
    y, weights = np.polynomial.legendre.leggauss(400)
    y, weights = (y + 1) * duct / 2, weights * duct / 2
    modes, weights = (round_modes, weights * y) if is_round else (hard_modes, weights)
    narrow, small = modes(duct, y, count)
    wide, large = modes(chamber, y, round(count * chamber / duct))
    beta, gamma, overlap = along(k, narrow[:, 0]), along(k, wide[:, 0]), large * weights @ small.T
    turn, reflections = np.exp(-1j * gamma * length), []
    for sign in (1, -1):  # the parts that are even and odd about the chamber's middle
        impedance = overlap.T * ((1 + sign * turn) / (1 - sign * turn) / gamma) @ overlap * beta
        reflections.append(np.linalg.solve(impedance + np.eye(count), impedance - np.eye(count)))
    passed = (reflections[0] - reflections[1])[:, 0] / 2
    return -10 * np.log10(beta.real @ abs(passed) ** 2 / k)
