"""Order points along a space-filling curve, and share them out."""

import numpy as np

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


def curve_order(x: np.ndarray) -> np.ndarray:
    """The points, as the Z-order curve meets them."""
    return np.argsort(morton_codes(x), kind="stable")


def split_by_planes(x: np.ndarray, points: np.ndarray, count: int) -> list[np.ndarray]:
    """Share some points out equally by cuts across the longest axis, and keep their order."""
    if count == 1 or not len(points):
        return [points] * count
    along = x[np.argmax([np.ptp(axis[points]) for axis in x]), points]
    half, is_first = count // 2, np.zeros(len(points), bool)
    size = len(points) * half // count
    is_first[np.argpartition(along, size)[:size]] = True
    first, second = points[is_first], points[~is_first]
    return split_by_planes(x, first, half) + split_by_planes(x, second, count - half)
