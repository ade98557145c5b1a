"""f's Hessian, Σ AᵀWA over its terms, and its restriction to a face."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index, is_uniform
from fwmodel.linear import Dense, Diagonal, DiagonalPlusRankOnes, LinearMap
from fwmodel.linear.structured import BLAS3_SPEEDUP
from fwmodel.smooth.quadratic import Multiple
from fwmodel.smooth.terms import Term
from fwmodel.solver.linsys.layout import MOST_COPIED_ENTRIES, WIDE, Layout
from fwmodel.solver.objective import Point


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
        elif self.is_constant and self.layout.uses_store and isinstance(self.weights, Diagonal):
            block += self.layout.store.gram(index, self.weights.entries)
        else:
            block += self._gram(index)

    def root(self, index: Index) -> Array:
        """A matrix whose Gram matrix is the block on a face."""
        if isinstance(self.weights, Diagonal):
            return self.layout.columns(index) * np.sqrt(np.maximum(self.weights.entries, 0.0))[:, None]
        block = self._gram(index)
        sizes = np.sqrt(np.maximum(block.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(block / sizes / sizes[:, None])
        return (vectors * np.sqrt(np.maximum(values, 0.0))).T * sizes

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
            if not rows.size:
                return np.zeros((index.size, index.size))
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
        columns = columns * np.sqrt(entries)[:, None]
        return columns.T @ columns


class Hessian:
    """`layouts` is a cache, by term, that outlives this point."""

    def __init__(
        self, point: Point, layouts: dict[int, Layout], weights: list[LinearMap] | None = None
    ) -> None:
        terms = point.objective.smooth.terms
        self.layouts, self.weights = layouts, weights or point.hessians
        self.parts = []
        for position, (term, weight) in enumerate(zip(terms, self.weights)):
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
        """Independent groups of entries, one in each row, if one part has such and no other ties them."""
        groups = next((part.layout.groups for part in self.parts if part.layout.groups is not None), None)
        if groups is None:
            return None
        rng, probe = np.random.default_rng(0), np.zeros(groups.size)
        is_probed = rng.permutation(len(groups)) % 2 == 0
        probe[groups[is_probed]] = 1 + rng.random(groups[is_probed].shape)
        others = [part for part in self.parts if part.layout.groups is not groups or part.active is None]
        return None if any(part.apply(probe)[groups[~is_probed]].any() for part in others) else groups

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
        block, factor = (
            (matrix if matrix.flags.c_contiguous else matrix.T)[rows[:, None], rows],
            weights.factor,
        )
    else:
        block, factor = weights.columns(rows)[rows], 1.0
    block *= factor * scale[0] ** 2 if is_uniform(scale) else np.outer(factor * scale, scale)
    return block
