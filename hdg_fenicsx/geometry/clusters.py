"""Order and group points along a space-filling curve."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_BITS = 18


def morton_codes(x: np.ndarray) -> np.ndarray:
    """Each point's place on the Z-order curve, for coordinates with the axis first."""
    dim, lower = len(x), x.min(1, keepdims=True)
    extent = (x - lower).max() or 1.0
    grid = ((x - lower) * ((2**_BITS - 1) / extent)).astype(np.int64)
    half = _BITS // 2
    spread = np.sum([((np.arange(2**half) >> bit) & 1) << (dim * bit) for bit in range(half)], 0)
    interleaved = spread[grid & (2**half - 1)] | spread[grid >> half] << (dim * half)
    return (interleaved << np.arange(dim)[:, None]).sum(0)


def clusters(x: np.ndarray, size: int) -> np.ndarray:
    """Number the boxes that result from halving until each holds at most `size` points."""
    count = x.shape[1]
    if count <= size:
        return np.zeros(count, np.int64)
    codes = morton_codes(x)
    order = np.argsort(codes)
    codes = codes[order]

    def box_level(apart: int) -> np.ndarray:
        """The level of the smallest box around two points that are `apart` on the curve."""
        return np.frexp((codes[apart:] ^ codes[:-apart]).astype(float))[1].astype(np.int8)

    # Two neighbours on the curve are separated if their box also holds `size` other points.
    crowded = np.pad(box_level(size), size - 1, constant_values=127)
    is_cut = box_level(1) >= sliding_window_view(crowded, count - 1).min(0)
    labels = np.zeros(count, np.int64)
    labels[order[1:]] = np.cumsum(is_cut)
    return labels
