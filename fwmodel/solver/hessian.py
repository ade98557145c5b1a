"""f's Hessian, Σ AᵀWA over its terms, and its restriction to a face."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index
from fwmodel.linear import AlongAxis, Dense, Diagonal, DiagonalPlusRankOnes, LinearMap, Placed, Scaled
from fwmodel.linear.structured import BLAS3_SPEEDUP
from fwmodel.smooth.quadratic import Multiple
from fwmodel.smooth.terms import Term
from fwmodel.solver.objective import Point

SMALL_ENTRIES = 60_000
MOST_COPIED_ENTRIES = 12_000_000
# Rows and rank-one terms with more entries than this would fill a sparse matrix in.
WIDE = 60


class Layout:
    """What is worth keeping about a term's map from one Hessian to the next."""

    def __init__(self, linear_map: LinearMap) -> None:
        self.map = linear_map
        self.entries = float(linear_map.shape[0]) * linear_map.shape[1]
        self.group_rows: Array | None = None
        self.gram: tuple[Index, Array] | None = None

    @cached_property
    def selection(self) -> tuple[Index, Array] | None:
        """(source, scale), if row i is scale[i] times entry source[i], and no entry is read twice."""
        if isinstance(self.map, Diagonal):
            return np.arange(self.map.shape[0]), self.map.entries
        if self.map.stored_entries != self.map.shape[0]:
            return None
        rows = self.map.to_sparse()
        is_selection = (np.diff(rows.indptr) == 1).all() and np.unique(rows.indices).size == rows.nnz
        return (rows.indices, rows.data) if is_selection else None

    @cached_property
    def sparse(self) -> sp.csc_array | None:
        stored = self.map.stored_entries
        if self.entries <= SMALL_ENTRIES or stored > min(0.05 * self.entries, MOST_COPIED_ENTRIES):
            return None
        return self.map.to_sparse().tocsc()

    @cached_property
    def groups(self) -> Index | None:
        """If the map treats each row of this matrix of entries alike and apart: that matrix."""
        inner, entries = self.map, np.arange(self.map.shape[1])
        while isinstance(inner, Scaled | Placed):
            inner, entries = inner.inner, entries[inner.index] if isinstance(inner, Placed) else entries
        if (
            not isinstance(inner, AlongAxis)
            or entries.size < self.map.shape[1]
            or inner.inner.shape[1] > WIDE
        ):
            return None
        return entries.reshape(inner.before, -1, inner.after).swapaxes(1, 2).reshape(-1, inner.inner.shape[1])

    @cached_property
    def row_counts(self) -> Array:
        assert self.sparse is not None
        return np.bincount(self.sparse.indices, minlength=self.map.shape[0])

    @cached_property
    def _small(self) -> Array | None:
        is_small = self.entries <= SMALL_ENTRIES and self.map.stored_entries < np.inf
        return self.map.to_dense() if is_small else None

    def columns(self, index: Index) -> Array:
        if self._small is not None:
            return self._small[:, index]
        return self.map.columns(index) if self.sparse is None else self.sparse[:, index].toarray()


class Part:
    """One term's AᵀWA."""

    def __init__(self, term: Term, layout: Layout, weights: LinearMap) -> None:
        self.is_constant, self.layout, self.weights = term.is_quadratic, layout, weights
        self.map = term.map
        self.active = np.flatnonzero(weights.entries) if isinstance(weights, Diagonal) else None
        self.height = self.map.shape[0] if self.active is None else self.active.size

    @property
    def product_cost(self) -> float:
        return 2 * self.map.cost + self.weights.cost + 3e4

    def apply(self, vector: Array) -> Array:
        return self.map.adjoint(self.weights.apply(self.map.apply(vector)))

    def apply_to_units(self, units: Array) -> Array:
        if self.is_constant and self.layout.group_rows is not None:
            return self.layout.group_rows
        self.layout.group_rows = np.column_stack([self.apply(unit) for unit in units.T.copy()])
        return self.layout.group_rows

    def block_cost(self, size: int) -> float:
        """The time of `add_block` on a face of this size."""
        layout = self.layout
        if layout.selection and (self.active is not None or isinstance(self.weights, Multiple)):
            return 20.0 * size**2
        if self.active is not None and layout.sparse is not None:
            return (
                2e6
                + 30.0 * float((layout.row_counts[self.active] ** 2).sum()) * (size / self.map.shape[1]) ** 2
            )
        if self.map.shape[0] * size > MOST_COPIED_ENTRIES or self.map.stored_entries == np.inf:
            return np.inf
        weighing = 0.0 if self.active is not None else self.weights.cost * size / 2
        cost = self.height * size * (size / (2 * BLAS3_SPEEDUP) + 20.0) + weighing
        return cost / 2 if self.is_constant else cost

    def add_block(self, block: Array, index: Index) -> None:
        if self.layout.selection and isinstance(self.weights, Diagonal):
            rows, places, scale = self._selected(index)
            block[places, places] += self.weights.entries[rows] * scale**2
        else:
            block += self._remembered_gram(index) if self.is_constant else self._gram(index)

    def split_cost(self, size: int) -> tuple[float, float]:
        """For `split` on a face of this size: the sparse part's entries, and the thin part's rank."""
        layout = self.layout
        if layout.selection and isinstance(self.weights, Diagonal):
            return 0.0, 0.0
        if (layout.selection or layout.sparse is not None) and self._weights_split:
            sparse, vectors, _ = self._weights_split
            counts = np.ones(1) if layout.selection else layout.row_counts[sparse.diagonal() != 0]
            is_wide = counts > WIDE if sparse.nnz <= sparse.shape[0] else np.zeros(counts.size, dtype=bool)
            spread = float((counts[~is_wide] ** 2).sum()) * max(1.0, sparse.nnz / sparse.shape[0])
            spans = np.diff(vectors.indptr)
            spread += float((spans[spans <= WIDE] ** 2).sum()) + sparse.nnz
            return spread * size / self.map.shape[1], float(is_wide.sum() + (spans > WIDE).sum())
        return 0.0, self.thin_rank(size)

    def thin_rank(self, size: int) -> float:
        """The columns of `factors`, or infinity if they would take too much memory."""
        too_large = self.map.shape[0] * size > MOST_COPIED_ENTRIES or self.map.stored_entries == np.inf
        return np.inf if too_large else float(self.height)

    def factors(self, index: Index) -> tuple[Array, Array]:
        """The block on a face as left·rightᵀ."""
        columns = self.layout.columns(index)
        if isinstance(self.weights, Diagonal):
            right = columns[self.active].T
            return right * self.weights.entries[self.active], right
        return self.weights.apply(columns).T, columns.T

    def split(self, index: Index) -> tuple[Any, list[Array], list[Array]]:
        """The block on a face as S + Σ left·rightᵀ. S is None, a diagonal's entries or a sparse matrix."""
        layout = self.layout
        if layout.selection and isinstance(self.weights, Diagonal):
            rows, places, scale = self._selected(index)
            return np.bincount(places, self.weights.entries[rows] * scale**2, index.size), [], []
        if not ((layout.selection or layout.sparse is not None) and self._weights_split):
            left, right = self.factors(index)
            return None, [left], [right]
        columns = (self.map.to_sparse().tocsc() if layout.sparse is None else layout.sparse)[:, index].tocsr()
        weights, vectors, gains = self._weights_split
        narrow, wide, wide_gains = split_by_width((columns.T @ vectors).tocsc(), gains)
        lefts, rights = [wide * wide_gains], [wide]
        if weights.nnz > weights.shape[0]:
            return narrow + columns.T @ weights @ columns, lefts, rights
        diagonal = weights.diagonal()
        rows, wide, wide_gains = split_by_width(columns[diagonal != 0].T, diagonal[diagonal != 0])
        return narrow + rows, [*lefts, wide * wide_gains], [*rights, wide]

    @cached_property
    def _weights_split(self) -> tuple[sp.csr_array, sp.csc_array, Array] | None:
        return self.weights.split_low_rank()

    def _selected(self, index: Index) -> tuple[Index, Index, Array]:
        assert self.layout.selection
        source, scale = self.layout.selection
        place = np.full(self.map.shape[1], -1)
        place[index] = np.arange(index.size)
        rows = np.flatnonzero(place[source] >= 0)
        return rows, place[source[rows]], scale[rows]

    def _gram(self, index: Index) -> Array:
        if self.layout.selection:
            rows, places, scale = self._selected(index)
            order = np.argsort(places)
            if rows.size == index.size:
                return _principal(self.weights, rows[order], scale[order])
            block = np.zeros((index.size, index.size))
            block[np.ix_(places, places)] = _principal(self.weights, rows, scale)
            return block
        if not isinstance(self.weights, Diagonal):
            columns = self.layout.columns(index)
            return columns.T @ self.weights.apply(columns)
        entries = self.weights.entries
        if self.layout.sparse is not None:
            chosen = self.layout.sparse[:, index]
            return (chosen.T @ chosen.multiply(entries[:, None])).toarray()
        columns = self.layout.columns(index)
        if self.height < entries.size:
            columns, entries = columns[self.active], entries[self.active]
        if entries.min() == entries.max():
            return entries[0] * (columns.T @ columns)
        if entries.min() < 0:
            return columns.T @ (entries[:, None] * columns)
        columns = np.sqrt(entries)[:, None] * columns
        return columns.T @ columns

    def _remembered_gram(self, index: Index) -> Array:
        """Faces mostly shrink, so the last block usually holds the next one."""
        width = self.map.shape[1]
        known, gram = self.layout.gram or (index[:0], np.zeros((0, 0)))
        places = np.searchsorted(known, index)
        if not known.size or places[-1] >= known.size or (known[places] != index).any():
            known = np.union1d(known, index)
            if known.size > 2 * index.size:
                known = index
            if 2 * known.size > width and self.map.shape[0] * width <= MOST_COPIED_ENTRIES:
                known = np.arange(width)
            self.layout.gram = known, (gram := self._gram(known))
            places = np.searchsorted(known, index)
        return gram if known.size == index.size else gram.take(places, axis=0).take(places, axis=1)


class Hessian:
    """`layouts` is a cache, by term, that outlives this point."""

    def __init__(
        self, point: Point, layouts: dict[int, Layout], weights: list[LinearMap] | None = None
    ) -> None:
        terms = point.objective.smooth.terms
        weights = weights or point.hessians
        self.parts = []
        for position, (term, weight) in enumerate(zip(terms, weights)):
            if position not in layouts or layouts[position].map is not term.map:
                layouts[position] = Layout(term.map)
            if isinstance(weight, DiagonalPlusRankOnes) and not weight.bends:
                weight = Diagonal(weight.entries)
            if (part := Part(term, layouts[position], weight)).height:
                self.parts.append(part)

    @property
    def product_cost(self) -> float:
        return sum(part.product_cost for part in self.parts)

    def apply(self, vector: Array) -> Array:
        total = np.zeros(vector.size)
        for part in self.parts:
            total += part.apply(vector)
        return total

    @cached_property
    def groups(self) -> Index | None:
        """A guess at independent groups of entries, one in each row."""
        return next((part.layout.groups for part in self.parts if part.layout.groups is not None), None)

    def forget_groups(self) -> None:
        self.groups = None
        for part in self.parts:
            part.layout.groups = None

    @cached_property
    def group_rows(self) -> tuple[Array, Array]:
        """For each entry, its row within its own group's block: of the identity, and of the Hessian."""
        assert self.groups is not None
        units = np.empty((self.groups.size, self.groups.shape[1]))
        units[self.groups] = np.eye(self.groups.shape[1])
        return units, sum((part.apply_to_units(units) for part in self.parts), np.zeros(units.shape))

    def block_cost(self, size: int) -> float:
        return sum(part.block_cost(size) for part in self.parts)

    def block(self, index: Index) -> Array:
        block = np.zeros((index.size, index.size))
        for part in self.parts:
            part.add_block(block, index)
        return block


def split_by_width(vectors: Any, gains: Array) -> tuple[Any, Array, Array]:
    """U·diag(gains)·Uᵀ as a sparse matrix from U's narrow columns, and the wide ones with their gains."""
    vectors = sp.csc_array(vectors)
    is_wide = np.diff(vectors.indptr) > WIDE
    narrow = vectors[:, ~is_wide]
    return narrow.multiply(gains[~is_wide]) @ narrow.T, vectors[:, is_wide].toarray(), gains[is_wide]


def _principal(weights: LinearMap, rows: Index, scale: Array) -> Array:
    if isinstance(weights, Multiple) and isinstance(weights.inner, Dense):
        matrix = weights.inner.matrix
        block = (matrix if matrix.flags.c_contiguous else matrix.T)[rows[:, None], rows] * (
            weights.factor * scale
        )
    else:
        block = weights.columns(rows)[rows] * scale
    return block * scale[:, None]
