"""Sparse matrices by their arrays. On a small model, SciPy's operators cost more than the whole solve."""

from copy import copy
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index

Entries = tuple[Index, Index, Array]
# The most rows of an empty matrix that is kept as a template.
LARGEST_KEPT = 10_000


def row_numbers(matrix: sp.csr_array) -> Index:
    """The row of each stored entry."""
    return np.arange(matrix.shape[0]).repeat(row_counts(matrix))


def row_counts(matrix: sp.csr_array) -> Index:
    return matrix.indptr[1:] - matrix.indptr[:-1]


def row_squares(matrix: sp.csr_array) -> Array:
    return np.bincount(row_numbers(matrix), matrix.data**2, matrix.shape[0])


def entries_of(matrix: sp.csr_array) -> Entries:
    return row_numbers(matrix), matrix.indices, matrix.data


def rescaled(matrix: sp.csr_array, left: Array | float = 1.0, right: Array | None = None) -> sp.csr_array:
    """diag(left)·matrix·diag(right)."""
    matrix.sum_duplicates()  # The two will share their indices, so neither may sort them later.
    twin = copy(matrix)
    twin.data = matrix.data * (left.repeat(row_counts(matrix)) if isinstance(left, np.ndarray) else left)
    if right is not None:
        twin.data *= right[matrix.indices]
    return twin


def by_rows(entries: Entries, shape: tuple[int, int]) -> sp.csr_array:
    """Of entries that are sorted by row. Repeats add up."""
    return _compressed(sp.csr_array, shape, *entries, shape[0])


def by_columns(entries: Entries, shape: tuple[int, int], kind: Any = sp.csc_array) -> Any:
    """Of entries that are sorted by row, with no repeats."""
    rows, cols, vals = entries
    order = cols.argsort(kind="stable")
    return _compressed(kind, shape, cols, rows[order], vals[order], shape[1])


def _compressed(kind: Any, shape: tuple[int, int], major: Index, minor: Index, vals: Array, size: int) -> Any:
    matrix = copy(_empty(kind, shape)) if size <= LARGEST_KEPT else kind(shape)
    matrix.data, matrix.indices, matrix.indptr = (
        vals.copy(),
        minor.astype(np.int32),
        np.zeros(size + 1, np.int32),
    )
    np.bincount(major, minlength=size).cumsum(out=matrix.indptr[1:])
    return matrix


@lru_cache(maxsize=64)
def _empty(kind: Any, shape: tuple[int, int]) -> Any:
    """A copy of it skips the constructor's checks."""
    return kind(shape)
