"""The profile of the perfectly matched layer (PML): how its complex shift grows with depth.

At the share w of the way through the layer, a point is shifted outwards by

    s = (b - i) sigma,    sigma = total * ((exp(a w / q) - 1) / (exp(a / q) - 1))^q.

The imaginary part damps the waves that propagate. One that meets the layer head-on has fallen by
exp(-k total) at the far side, so k total is called the *decay*. The real part b sigma makes
evanescent fields fall too. b is small at first, where it would only add wavelengths to resolve.

sigma starts as w^q, and then grows geometrically at the rate a. The first cells thus stop the waves
that vary quickly. The later ones, which are far longer in the complex plane, stop those that vary
slowly: grazing waves, modes near their cut-on, and long waves. Cells can follow such a tail only
where the other waves have died out, so the decay grows with the unknowns that the layer can spare.

The numbers below are fitted to monopoles near a round layer, to a source over long hard ground, and
to ducts near a cut-on, for degrees from 1 to 10 and layers from 1 to 12 cells thick.
"""

import math
from typing import NamedTuple

import numpy as np

_DECAY = 7.0  # with which a head-on wave comes back weaker by exp(-2 * 7), or about 1e-6
# A layer with only N unknowns across it has a decay of at most the first number plus N times the
# second, since its cells would otherwise reflect more than its far side.
_DECAY_OF_FEW_UNKNOWNS = 2.0, 0.7
# The logarithm of the decay grows by the first number for each spare unknown, up to the second.
_TAIL_PER_UNKNOWN, _MAX_TAIL = 0.3, 3.5
# Waves do not graze a round layer for long. Its decay need not exceed the first number, or the
# second times (k radius)^(1/3) if that is more.
_ROUND_DECAY, _ROUND_DECAY_FACTOR = 16.0, 6.0
_GRAZING_DECAY = 0.45  # the decay that a flat side asks for, over its length in thicknesses
# The tail starts at a shift of this many thicknesses at the latest. A steeper start would hide the
# near field of a long wave from the cells.
_MAX_HEAD = 5.0
_REAL_PART = 0.5  # b, once sigma is well above the thickness
# The power q, and the rate a over the logarithm of the tail's size, for two kinds of profile.
_THROUGH_VERTICES, _SMOOTH = (1.3, 1.3), (3.0, 1.7)
_LEAST_RATE = 0.5  # a, if there is no tail
# Shifted vertices shear an unstructured cell. That is harmless while the mean stretch, total over
# thickness, is below the first number or the square of the number of cells across the layer. To
# stay below it, the decay may be cut down to the second number.
_GENTLE_STRETCH, _AMPLE_DECAY = 3.0, 100.0


class Outline(NamedTuple):
    """The few facts about a layer's shape that its profile depends on.

    Attributes:
        thickness: The depth of the far side.
        radius: The radius of what the layer surrounds, or a length that stands for it.
        flat_length: How far a wave can run along a flat side of the layer, or 0 if it has none.
        spreading: The number of dimensions in which an outgoing wavefront grows. It is 0 in a
            duct, 1 for a cylindrical wave and 2 for a spherical one.
    """

    thickness: float
    radius: float
    flat_length: float
    spreading: int

    @property
    def is_duct(self) -> bool:
        """Whether the layer ends a duct, in which modes can be near their cut-on."""
        return bool(self.flat_length) and not self.spreading


class Profile(NamedTuple):
    """The shift s as a function of the depth.

    Attributes:
        start: The depth at which the shift starts.
        end: The depth of the layer's far side.
        total: sigma at the far side.
        rate: The rate of growth, a.
        power: The power q.
    """

    start: float
    end: float
    total: float
    rate: float
    power: float

    def __call__(self, depth: np.ndarray) -> np.ndarray:
        """Return the complex shift at these depths. It goes on linearly beyond the far side."""
        thickness, c = self.end - self.start, self.rate / self.power
        w = np.maximum(depth - self.start, 0) / thickness
        share = (np.expm1(c * np.minimum(w, 1)) / math.expm1(c)) ** self.power
        sigma = self.total * (share - self.rate / math.expm1(-c) * np.maximum(w - 1, 0))
        return (_REAL_PART * sigma / (sigma + thickness) - 1j) * sigma


def vertex_profile(
    outline: Outline, start: float, k: float, spacing: float, strength: float
) -> Profile:
    """Return the profile for a layer in which only the vertices are shifted.

    Args:
        outline: The layer's shape.
        start: The mean depth of the last vertices that are not shifted.
        k: The wave number of the longest wave in the layer.
        spacing: The distance between unknowns across the layer: a cell's extent over the degree.
        strength: The user's factor on the decay.
    """
    decay = strength * _decay(outline, outline.thickness - start, k, spacing)
    return _profile(outline, start, k, decay, *_THROUGH_VERTICES)


def smooth_profile(outline: Outline, k: float, spacing: float, strength: float) -> Profile:
    """Return the profile for a layer whose cells follow it with nodes of a high degree.

    It starts so gently that it may do so within a cell. The arguments are as in `vertex_profile`.
    """
    decay = strength * _decay(outline, outline.thickness, k, spacing)
    return _profile(outline, 0.0, k, decay, *_SMOOTH)


def for_unstructured_cells(
    outline: Outline, profile: Profile, k: float, extent: float
) -> Profile | None:
    """Return a `vertex_profile`, eased if need be, or None if it is too steep for the cells.

    `extent` is the cells' mean extent across the layer.
    """
    thickness = profile.end - profile.start
    most = thickness * max(_GENTLE_STRETCH, (thickness / extent) ** 2)
    if profile.total <= most:
        return profile
    if k * most < _AMPLE_DECAY:
        return None
    return _profile(outline, profile.start, k, k * most, *_THROUGH_VERTICES)


def unknowns_across(outline: Outline, k: float, reflection: float) -> float:
    """Return the unknowns that a layer needs across it, for grazing waves to reflect so little."""
    wanted = -math.log(reflection) * outline.flat_length / (3 * outline.thickness)
    tail = min(math.log(max(wanted / _DECAY, 1)), _MAX_TAIL)
    return _unknowns_without_tail(k * outline.thickness) + tail / _TAIL_PER_UNKNOWN


def unknowns_for_tail(outline: Outline, k: float, reflection: float) -> float:
    """Return the unknowns across a layer that give it a tail for the slow waves that it may meet.

    A round layer needs no tail. The end of a duct gets all of it, since a mode can be as near to
    its cut-on as it likes.
    """
    if not outline.flat_length or k * outline.flat_length < 1:
        return 0.0
    if not outline.is_duct:
        return unknowns_across(outline, k, reflection)
    return _unknowns_without_tail(k * outline.thickness) + _MAX_TAIL / _TAIL_PER_UNKNOWN


def _unknowns_without_tail(radians: float) -> float:
    """Return the unknowns that head-on waves need across a layer that is `radians` / k thick.

    Short waves need a number for each wavelength, and long ones for each doubling of the shift.
    """
    return 2 + 0.4 * radians + 3.5 * math.log1p(_DECAY / radians)


def _decay(outline: Outline, thickness: float, k: float, spacing: float) -> float:
    """Return the largest useful decay that the unknowns across this `thickness` can follow."""
    unknowns = thickness / spacing
    spare = unknowns - _unknowns_without_tail(k * thickness)
    # No wave grazes a layer that is far smaller than the wavelength.
    size = 2 * (outline.radius + outline.thickness) + outline.flat_length
    decay = _DECAY * math.exp(np.clip(_TAIL_PER_UNKNOWN * spare, 0, _MAX_TAIL * min(k * size, 1)))
    if spare < 0:
        # A long wave has to be taken to where it decays, however few the unknowns are.
        least, per_unknown = _DECAY_OF_FEW_UNKNOWNS
        decay = min(decay, max(least + per_unknown * unknowns, _DECAY * (1 - k * thickness)))
    if not outline.flat_length:
        return min(decay, max(_ROUND_DECAY, _ROUND_DECAY_FACTOR * (k * outline.radius) ** (1 / 3)))
    # Along a long, flat side grazing waves come back by more than the cells reflect.
    return min(max(decay, _GRAZING_DECAY * outline.flat_length / outline.thickness), 2 * decay)


def _profile(
    outline: Outline, start: float, k: float, decay: float, power: float, rate_factor: float
) -> Profile:
    """Return the profile with this decay. Its rate grows with the share of it that is tail."""
    head = min(decay, _DECAY, _MAX_HEAD * k * (outline.thickness - start))
    rate = _LEAST_RATE + rate_factor * math.log(decay / head)
    return Profile(start, outline.thickness, decay / k, rate, power)
