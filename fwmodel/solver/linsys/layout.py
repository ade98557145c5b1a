"""What is worth keeping about a term's map from one Hessian to the next."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from fwmodel.arrays import Array, Index, is_range
from fwmodel.linear import AlongAxis, Diagonal, LinearMap, Placed, Scaled, Sparse
from fwmodel.solver import settings
from fwmodel.solver.settings import MOST_COPIED_ENTRIES


class ColumnStore:
    """The columns read so far, side by side, and their Gram matrix. Working sets overlap, so few are new."""

    def __init__(self, linear_map: LinearMap) -> None:
        self.map = linear_map
        self._rows, self._gram = np.zeros((0, linear_map.shape[0])), np.zeros((0, 0))
        self._slots, self._count = np.zeros(0, dtype=np.int64), 0

    def columns(self, index: Index) -> Array:
        if index.size * self.map.shape[0] > MOST_COPIED_ENTRIES:
            return self.map.columns(index)
        slots = self._load(index)
        return (self._rows[slots[0] : slots[-1] + 1] if is_range(slots) else self._rows.take(slots, axis=0)).T

    def gram(self, index: Index, weights: Array) -> Array:
        """Aᵀ·diag(weights)·A on these columns. The weights must be the same in every call."""
        slots = self._load(index)
        known, count = len(self._gram), self._count
        if known < count:
            old, new, gram = self._rows[:known], self._rows[known:count], np.empty((count, count))
            is_uniform = weights.min() == weights.max()
            weighted = new if is_uniform else new * weights
            gram[:known, :known], gram[known:, :known], gram[known:, known:] = (
                self._gram,
                weighted @ old.T,
                weighted @ new.T,
            )
            if is_uniform:
                gram[known:] *= weights[0]
            gram[:known, known:] = gram[known:, :known].T
            self._gram = gram
        return self._gram.take(slots[:, None] * count + slots)

    def apply(self, index: Index, values: Array) -> Array | None:
        """The image of a vector that is zero elsewhere, if its columns are all here and few."""
        if not 0 < self._count < self.map.shape[1] or (slots := self._slots[index]).min() < 0:
            return None
        return np.bincount(slots, values, self._count) @ self._rows[: self._count]

    def _load(self, index: Index) -> Index:
        height, width = self.map.shape
        missing = index[self._slots[index] < 0] if self._count else index
        end = self._count + missing.size
        if not self._count or (
            missing.size and end > min(len(self._rows), 2 * index.size + settings.SPARE_COLUMNS)
        ):
            # Memory that is never written to costs nothing.
            room = max(min(width, MOST_COPIED_ENTRIES // height), index.size)
            self._rows = self._rows if len(self._rows) >= room else np.empty((room, height))
            self._slots, self._count, self._gram = np.full(width, -1), 0, np.zeros((0, 0))
            missing, end = index, index.size
        if missing.size:
            self._rows[self._count : end] = self.map.columns(missing).T
            self._slots[missing], self._count = np.arange(self._count, end), end
        return self._slots[index]


class Layout:
    """The structure that a map turns out to have."""

    def __init__(self, linear_map: LinearMap) -> None:
        self.map = linear_map
        self.entries = float(linear_map.shape[0]) * linear_map.shape[1]
        self.group_rows: Array | None = None
        self.store = ColumnStore(linear_map)

    @cached_property
    def selection(self) -> tuple[Index, Array] | None:
        """If each row reads one entry, and no other row does: each entry's row and coefficient, or zeros."""
        if isinstance(self.map, Diagonal):
            return np.arange(self.map.shape[0]), self.map.entries
        if self.map.stored_entries != self.map.shape[0]:
            return None
        rows = self.map.to_sparse()
        if (np.diff(rows.indptr) != 1).any() or np.bincount(rows.indices).max() > 1:
            return None
        row, scale = np.zeros(rows.shape[1], dtype=int), np.zeros(rows.shape[1])
        row[rows.indices], scale[rows.indices] = np.arange(rows.nnz), rows.data
        return row, scale

    @cached_property
    def sparse(self) -> sp.csc_array | None:
        stored = self.map.stored_entries
        if self.entries <= settings.SMALL_MAP or stored > min(
            settings.SPARSE_DENSITY * self.entries, MOST_COPIED_ENTRIES
        ):
            return None
        # CVXPY keeps its matrices by columns already, and a round trip through rows costs twenty products.
        if isinstance(scaled := self.map, Scaled) and isinstance(scaled.inner, Sparse):
            if scaled.left is not None and scaled.right is None:
                return with_rows_scaled(scaled.inner.matrix.tocsc(), scaled.left)
        return (self.map.matrix if isinstance(self.map, Sparse) else self.map.to_sparse()).tocsc()

    @cached_property
    def groups(self) -> Index | None:
        """If the map treats each row of this matrix of entries apart from the others: that matrix."""
        inner, entries = self.map, np.arange(self.map.shape[1])
        while isinstance(inner, Scaled | Placed):
            inner, entries = inner.inner, entries[inner.index] if isinstance(inner, Placed) else entries
        if (
            not isinstance(inner, AlongAxis)
            and self.sparse is not None
            and self.row_counts.max() <= settings.WIDE_ROW
        ):
            return _equal_components(self.sparse)
        if (
            not isinstance(inner, AlongAxis)
            or entries.size < self.map.shape[1]
            or inner.inner.shape[1] > settings.WIDE_ROW
        ):
            return None
        return entries.reshape(inner.before, -1, inner.after).swapaxes(1, 2).reshape(-1, inner.inner.shape[1])

    @cached_property
    def row_counts(self) -> Array:
        assert self.sparse is not None
        return np.bincount(self.sparse.indices, minlength=self.map.shape[0])

    @cached_property
    def _small(self) -> Array | None:
        is_small = self.entries <= settings.SMALL_MAP and self.map.stored_entries < np.inf
        return self.map.to_dense() if is_small else None

    @property
    def uses_store(self) -> bool:
        return self._small is None and self.sparse is None

    def columns(self, index: Index) -> Array:
        if self._small is not None:
            return self._small[:, index]
        return self.store.columns(index) if self.sparse is None else self.sparse[:, index].toarray()


def with_rows_scaled(matrix: sp.csc_array, scale: Array) -> sp.csc_array:
    return sp.csc_array((matrix.data * scale[matrix.indices], matrix.indices, matrix.indptr), matrix.shape)


def _equal_components(matrix: sp.csc_array) -> Index | None:
    """The sets of columns that share rows, if they are small and all of one size."""
    height, width = matrix.shape
    if not np.diff(matrix.indptr).all():
        return None
    starts = np.concatenate([matrix.indptr, np.full(height, matrix.nnz)])
    links = sp.csr_array((matrix.data, matrix.indices + width, starts), shape=(width + height,) * 2)
    labels = connected_components(links, directed=False)[1][:width]
    counts = np.bincount(labels)[labels]
    is_alike = 1 < counts[0] <= settings.WIDE_ROW and (counts == counts[0]).all()
    return labels.argsort(kind="stable").reshape(-1, counts[0]) if is_alike else None
