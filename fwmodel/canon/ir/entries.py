"""A matrix as a list of entries: merging such lists, and turning maps into them and back."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import EPSILON, Array, Index
from fwmodel.canon.ir.indices import is_full, is_rising, marked
from fwmodel.linear import Dense, LinearMap, Sparse
from fwmodel.linear.compressed import Entries, row_numbers

NO_INDEX = np.zeros(0, dtype=np.int64)
NO_ENTRIES: Entries = (NO_INDEX, NO_INDEX, np.zeros(0))
SMALL_MATRIX = 40_000


def entries_of_map(linear_map: LinearMap, columns: Index) -> Entries:
    height, width = linear_map.shape
    if height > 1 and height * width > SMALL_MATRIX and not isinstance(linear_map, Dense):
        return entries_of_matrix(linear_map.to_sparse(), columns)
    matrix = linear_map.adjoint(np.ones(1))[None] if height == 1 else linear_map.to_dense()
    rows, places = np.nonzero(matrix)
    return rows, columns[places], matrix[rows, places]


def entries_of_matrix(matrix: sp.csr_array, columns: Index) -> Entries:
    return merged([(row_numbers(matrix), columns[matrix.indices], matrix.data)])


def merged(parts: Sequence[Entries]) -> Entries:
    """Sorted by row and column, with repeats added up and zeros dropped."""
    rows, cols, vals = parts[0] if len(parts) == 1 else (np.concatenate(arrays) for arrays in zip(*parts))
    keys = (rows.astype(np.int64, copy=False) << 32) + cols
    if not is_rising(keys):
        order = np.argsort(keys, kind="stable")
        keys, vals = keys[order], vals[order]
        if not is_full(is_new := keys[1:] != keys[:-1]):
            firsts = marked(np.concatenate([[True], is_new]))
            order = order[firsts]
            sums = np.add.reduceat(vals, firsts)
            # What cancellation leaves over has no meaningful sign.
            vals = np.where(np.abs(sums) < 4 * EPSILON * np.add.reduceat(np.abs(vals), firsts), 0.0, sums)
        rows, cols = rows[order], cols[order]
    return (rows, cols, vals) if is_full(vals) else (rows[vals != 0], cols[vals != 0], vals[vals != 0])


def as_map(rows: Index, places: Index, vals: Array, shape: tuple[int, int]) -> LinearMap:
    if shape[0] * shape[1] <= max(SMALL_MATRIX, 5 * vals.size):
        matrix = np.zeros(shape)
        matrix[rows, places] = vals
        return Dense(matrix)
    starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=shape[0]))])
    return Sparse(sp.csr_array((vals.copy(), places.copy(), starts), shape=shape))
