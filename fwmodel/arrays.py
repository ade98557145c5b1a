"""Array types and the few array helpers that every floor uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Index = NDArray[Any]
Mask = NDArray[Any]

EPSILON = float(np.finfo(float).eps)
TINY = 1e-300
# An entry this much smaller than both its row and its column is what round-off left of a zero.
SPECK = 1e-15
# The memory of a shorter vector is not worth a pass over it.
LONG_VECTOR = 10_000


def filled(shape: int | tuple[int, ...], value: np.generic) -> Array:
    """Like `numpy.full`, but read-only, and in the memory of one entry."""
    strides = (0,) * (len(shape) if isinstance(shape, tuple) else 1)
    return np.ndarray(shape, value.dtype, value.tobytes(), 0, strides)


def scale_rows(scale: Array, values: Array) -> Array:
    """Multiply a vector, or each column of a matrix, by `scale`."""
    return scale * values if values.ndim == 1 else scale[:, None] * values


def length(vector: Array) -> float:
    """The Euclidean norm, without the call overhead of `numpy.linalg.norm`."""
    return float(np.vdot(vector, vector).real) ** 0.5


def row_norms(rows: Array, order: float) -> Array:
    """The ℓ_order norm of each row, safe from overflow and underflow."""
    sizes = np.abs(rows)
    largest = sizes.max(axis=1, initial=0.0)
    if order == np.inf:
        return largest
    unit = np.where(largest > 0, largest, 1.0)
    return largest * row_sums((sizes / unit[:, None]) ** order) ** (1 / order)


def row_sums(rows: Array) -> Array:
    # NumPy's own reduction is slow over short rows.
    return np.add.reduce(rows, axis=1) if len(rows) < 20 else rows @ np.ones(rows.shape[1])


def compact(values: Array) -> Array:
    """For a vector that is kept but never written: if its entries are equal, a view of just one."""
    is_even = values.size > LONG_VECTOR and values[0] == values[-1] and (values == values[0]).all()
    return np.broadcast_to(values[0], values.shape) if is_even else values


def is_range(index: Index) -> bool:
    """Whether `index` counts up in steps of one."""
    if index.size == 0 or index[-1] - index[0] != index.size - 1:
        return False
    return bool((index[1:] > index[:-1]).all())


def is_uniform(values: Array) -> bool:
    """Whether all entries agree to round-off."""
    first = values.flat[0]
    return bool((np.abs(values - first) <= 8 * EPSILON * abs(first)).all())
