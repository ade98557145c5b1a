"""Helpers for indices and columns. On small models, NumPy's wrappers would be most of the compile time."""

import numpy as np

from fwmodel.arrays import LONG_VECTOR, Array, Index, Mask, is_range

# Below this size, Python's own loops beat the fixed cost of a NumPy reduction.
SHORT = 48


def marked(mask: Array) -> Index:
    """Where a vector is true, or not zero."""
    return mask.nonzero()[0]


def mask_of(index: Index, size: int) -> Mask:
    mask = np.zeros(size, dtype=bool)
    mask[index] = True
    return mask


def is_full(values: Array) -> bool:
    """Whether every entry is true, or not zero."""
    return bool(np.count_nonzero(values) == values.size)


def ends_of(index: Index) -> tuple[int, int]:
    """The least and the greatest."""
    return int(index[index.argmin()]), int(index[index.argmax()])


def distinct(index: Index) -> Index:
    """The values that occur, in order."""
    if index.size <= SHORT:
        return np.array(sorted(set(index.tolist())), dtype=np.int64)
    low, high = ends_of(index)
    if high - low > 8 * index.size:
        return np.unique(index)
    return marked(mask_of(index - low, high - low + 1)) + low


def is_rising(index: Index) -> bool:
    return is_full(index[1:] > index[:-1])


def is_distinct(index: Index) -> bool:
    if is_rising(index):
        return True
    return is_rising(np.sort(index)) if index.size < LONG_VECTOR else distinct(index).size == index.size


def is_whole(index: Index, size: int) -> bool:
    """Whether `index`, whose entries are below `size`, is 0, 1, …, size − 1."""
    return index.size == size and is_rising(index)


def as_slice(index: Index) -> slice | Index:
    """A long range as a slice, which reads without a copy."""
    return slice(index[0], index[-1] + 1) if index.size > LONG_VECTOR and is_range(index) else index


def runs_from(starts: Index, counts: Index) -> Index:
    """starts[0], starts[0] + 1, … for counts[0] entries, then likewise from each other start."""
    ends = counts.cumsum()
    return np.arange(ends[-1] if ends.size else 0) + (starts - ends + counts).repeat(counts)


def probes(width: int, count: int = 1) -> Array:
    """Seeded points in general position, where forms agree only if they are equal."""
    points = np.random.default_rng(0).random((count, width))
    points += 0.5
    return points
