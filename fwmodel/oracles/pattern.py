"""A few entries of a real matrix: reading them off its factors, and making a matrix of them."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index

# Above this share of nonzero entries, dense products are quicker than sparse ones.
DENSE_SHARE = 0.1
# Above this share of entries read, forming them all is quicker than gathering the factors' rows for each.
FORMED_SHARE = 0.015
# Entries are formed, or gathered, this many at a time. That keeps the work in the cache.
FORMED, GATHERED = 65536, 4096


class Pattern:
    """`places` are rising positions in the matrix flattened by rows."""

    def __init__(self, shape: tuple[int, int], places: Index) -> None:
        self.shape, self.places = shape, places
        height, width = shape
        self._share, self._band = places.size / (height * width), 1 + FORMED // width
        kind = sp.get_index_dtype(maxval=max(places.size, width))
        self._starts = np.searchsorted(places, width * np.arange(height + 1)).astype(kind)
        self._columns = (places % width).astype(kind)
        # Each entry's place in its band of rows, or else its row.
        self._finder = places % (self._band * width) if self._share > FORMED_SHARE else places // width

    def of(self, left: Array, right: Array) -> Array:
        """The entries of left·rightᵀ."""
        values = np.empty(self.places.size)
        if self._share > FORMED_SHARE:
            starts, across = self._starts, right.T.copy()
            for row in range(0, len(left), self._band):
                part = slice(starts[row], starts[min(row + self._band, len(left))])
                values[part] = (left[row : row + self._band] @ across).take(self._finder[part])
            return values
        for start in range(0, values.size, GATHERED):
            part = slice(start, start + GATHERED)
            pair = left.take(self._finder[part], 0), right.take(self._columns[part], 0)
            np.einsum("ij,ij->i", *pair, out=values[part])
        return values

    def matrix(self, values: Array) -> Any:
        """With zeros elsewhere. It is sparse, unless that would be slower."""
        if self._share > DENSE_SHARE:
            return self.dense(values)
        return sp.csr_array((values, self._columns, self._starts), shape=self.shape)

    def dense(self, values: Array) -> Array:
        flat = np.zeros(self.shape[0] * self.shape[1])
        flat[self.places] = values
        return flat.reshape(self.shape)
