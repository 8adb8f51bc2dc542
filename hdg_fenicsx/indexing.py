"""NumPy indexing idioms that recur in the package, each with a name and an example."""

from collections.abc import Iterator

import numpy as np

# Array entries that vectorised code handles at once, 2 MiB of doubles. A rule of thumb: enough to
# hide Python's overhead, and few enough to stay in the processor's cache.
ENTRIES_PER_BATCH = 2**18


def unique_indices(indices: np.ndarray) -> np.ndarray:
    """Return `np.unique(indices)` for non-negative integers, by counting instead of sorting.

    >>> unique_indices(np.array([[4, 1], [1, 0]]))
    array([0, 1, 4])
    """
    return np.flatnonzero(np.bincount(indices.ravel()))


def as_mask(members: np.ndarray, size: int) -> np.ndarray:
    """Return a boolean array of length `size` that is true at the indices in `members`.

    >>> as_mask(np.array([2, 0]), 3)
    array([ True, False,  True])
    """
    mask = np.zeros(size, bool)
    mask[members] = True
    return mask


def sorted_positions(values: np.ndarray) -> np.ndarray:
    """Return the position that each value would have after a stable sort.

    >>> sorted_positions(np.array([30, 10, 20, 10]))
    array([3, 0, 2, 1])
    """
    return np.argsort(np.argsort(values, kind="stable"))


def positions_in(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return the index in `among` of each `wanted` value.

    `among` must contain all the wanted values, but need not be sorted.

    >>> positions_in(np.array([7, 9]), np.array([9, 5, 7]))
    array([2, 0])
    """
    order = np.argsort(among)
    return order[np.searchsorted(among, wanted, sorter=order)]


def first_equal_row(rows: np.ndarray) -> np.ndarray:
    """Return, for each row, the index of the first row that equals it.

    >>> first_equal_row(np.array([[5, 1], [2, 2], [5, 1]]))
    array([0, 1, 0])
    """
    order = np.lexsort(rows.T)  # which is stable, and far quicker than `unique` along an axis
    is_first = np.r_[True, (rows[order[1:]] != rows[order[:-1]]).any(1)][: len(rows)]
    first = np.empty(len(rows), np.intp)
    first[order] = order[is_first][np.cumsum(is_first) - 1]
    return first


def find_rows(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return the first row of `among` with the same entries as each wanted row, or -1 if none has.

    The order within a row does not matter, as for the vertices of a facet.

    >>> find_rows(np.array([[1, 5], [2, 5]]), np.array([[2, 1], [5, 1]]))
    array([ 1, -1])
    """
    found = np.full(len(wanted), -1)
    # Only rows that consist of the other array's entries can match, and these are mostly few.
    asked = np.flatnonzero(np.isin(wanted, among, kind="table").all(1))
    candidates = np.flatnonzero(np.isin(among, wanted, kind="table").all(1))
    # With the candidates first, a wanted row's first equal is a candidate if there is one.
    first = first_equal_row(np.sort(np.r_[among[candidates], wanted[asked]]))[len(candidates) :]
    found[asked] = np.append(candidates, -1)[np.minimum(first, len(candidates))]
    return found


def concatenated_ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return `arange(start, start + count)` for each start and count, joined into one array.

    >>> concatenated_ranges(np.array([10, 50, 20]), np.array([3, 0, 2]))
    array([10, 11, 12, 20, 21])
    """
    # Each range is a stretch of one long arange, shifted from its offset there to its own start.
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def in_batches(count: int, entries_per_item: int) -> Iterator[slice]:
    """Return slices that split `count` items into batches of about `ENTRIES_PER_BATCH` entries.

    >>> list(in_batches(3, ENTRIES_PER_BATCH // 2))
    [slice(0, 2, None), slice(2, 3, None)]
    """
    step = max(ENTRIES_PER_BATCH // max(entries_per_item, 1), 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
