"""f's Hessian, Σ AᵀWA over its terms, and the linear systems that it makes on some of the entries."""

from functools import cached_property, reduce
from operator import iadd
from typing import Any

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import TINY, Array, Index, is_uniform
from fwmodel.linear import BlockDiagonal, Dense, Diagonal, DiagonalPlusRankOnes, LinearMap
from fwmodel.linear.structured import BLAS3_SPEEDUP
from fwmodel.smooth.quadratic import Multiple
from fwmodel.smooth.terms import Term
from fwmodel.solver import settings
from fwmodel.solver.linsys.batched import BatchedSystem, group_identity, keeps_apart
from fwmodel.solver.linsys.dense import DenseSystem, RootSystem
from fwmodel.solver.linsys.iterative import IterativeSystem
from fwmodel.solver.linsys.layout import Layout, with_rows_scaled
from fwmodel.solver.linsys.sparse import SparseSystem, split_by_width
from fwmodel.solver.objective import Point

# (V, C), which stands for V·C·Vᵀ.
Factors = tuple[Array, LinearMap]


class TermHessian:
    """One term's AᵀWA. `active` lists the rows that count, if W is diagonal."""

    def __init__(self, term: Term, layout: Layout, weights: LinearMap) -> None:
        if isinstance(weights, DiagonalPlusRankOnes) and not weights.bends:
            weights = Diagonal(weights.entries)
        self.is_constant, self.map, self.layout, self.weights = term.is_quadratic, term.map, layout, weights
        self.active = np.flatnonzero(weights.entries) if isinstance(weights, Diagonal) else None
        self.height = self.map.shape[0] if self.active is None else self.active.size
        self.is_diagonal = self.active is not None and bool(layout.selection)

    def apply(self, vector: Array) -> Array:
        return self.map.adjoint(self.weights.apply(self.map.apply(vector)))

    def block_cost(self, size: int) -> float:
        layout = self.layout
        if self.is_diagonal or (layout.selection and isinstance(self.weights, Multiple)):
            return settings.COPY_WORK * size**2
        if self.active is not None and layout.sparse is not None:
            products = float((layout.row_counts[self.active] ** 2).sum()) * (size / self.map.shape[1]) ** 2
            return settings.SPARSE_CALL_WORK + 3 * settings.SPARSE_WORK * products
        if self.thin_rank(size) == np.inf:
            return np.inf
        cost = self.height * size * (size / (2 * BLAS3_SPEEDUP) + settings.COPY_WORK)
        cost += 0.0 if self.active is not None else self.weights.cost * size / 2
        # A constant block is computed once for all steps.
        return cost / 2 if self.is_constant else cost

    def block(self, index: Index) -> Array:
        """A new matrix: the Hessian on these entries."""
        layout, weights = self.layout, self.weights
        if layout.selection:
            rows, scale = (values[index] for values in layout.selection)
            return _principal(weights, rows, scale)
        if not isinstance(weights, Diagonal):
            columns = layout.columns(index)
            return columns.T @ weights.apply(columns)
        entries = weights.entries
        if layout.sparse is not None:
            chosen = layout.sparse[:, index]
            return (chosen.T @ with_rows_scaled(chosen, entries)).toarray()
        if self.is_constant and layout.uses_store:
            return layout.store.gram(index, entries)
        columns = layout.columns(index)
        if self.height < entries.size:
            columns, entries = columns[self.active], entries[self.active]
        if entries.min() < 0:
            return columns.T @ (entries[:, None] * columns)
        columns = columns * np.sqrt(entries)[:, None]
        return columns.T @ columns

    def diagonal(self, index: Index) -> Array:
        """For a map that only selects entries."""
        assert self.layout.selection
        rows, scale = (values[index] for values in self.layout.selection)
        return np.where(scale != 0, self.weights.diagonal()[rows] * scale**2, 0.0)

    def root(self, index: Index) -> Array:
        """A matrix whose Gram matrix is the block."""
        if isinstance(self.weights, Diagonal):
            return self.layout.columns(index) * np.sqrt(np.maximum(self.weights.entries, 0.0))[:, None]
        block = self.block(index)
        sizes = np.sqrt(np.maximum(block.diagonal(), TINY))
        values, vectors = np.linalg.eigh(block / sizes / sizes[:, None])
        return (vectors * np.sqrt(np.maximum(values, 0.0))).T * sizes

    def thin_rank(self, size: int) -> float:
        """The rank of `factors`, or infinity if they would take too much memory."""
        fits = self.map.shape[0] * size <= settings.MOST_COPIED_ENTRIES and self.map.stored_entries < np.inf
        return float(self.height) if fits else np.inf

    def factors(self, index: Index) -> Factors:
        columns = self.map.columns(index)
        if self.height == len(columns):
            return columns.T, self.weights
        return columns[self.active].T, Diagonal(self.weights.diagonal()[self.active])

    def split_cost(self, size: int) -> tuple[float, float]:
        """For `split` on this many entries: the sparse part's entries, and the rank of the rest."""
        if self.is_diagonal or not self._weights_split:
            return 0.0, 0.0 if self.is_diagonal else self.thin_rank(size)
        sparse, vectors, _ = self._weights_split
        counts = np.ones(1) if self.layout.selection else self.layout.row_counts[sparse.diagonal() != 0]
        is_wide, spans = (
            (counts > settings.WIDE_ROW) & (sparse.nnz <= sparse.shape[0]),
            np.diff(vectors.indptr),
        )
        entries = float((counts[~is_wide] ** 2).sum()) * max(1.0, sparse.nnz / sparse.shape[0])
        entries += float((spans[spans <= settings.WIDE_ROW] ** 2).sum()) + sparse.nnz
        return entries * size / self.map.shape[1], float(is_wide.sum() + (spans > settings.WIDE_ROW).sum())

    def split(self, index: Index) -> tuple[Any, list[Factors]]:
        """The block as a sparse matrix, or None, and factors."""
        if not self._weights_split:
            return None, [self.factors(index)]
        matrix = self.map.to_sparse().tocsc() if self.layout.sparse is None else self.layout.sparse
        columns, (weights, vectors, gains) = matrix[:, index].tocsr(), self._weights_split
        narrow, wide, gains = split_by_width(columns.T @ vectors, gains)
        if weights.nnz > weights.shape[0]:
            return narrow + columns.T @ weights @ columns, [(wide, Diagonal(gains))]
        diagonal = weights.diagonal()
        rows, wide_rows, row_gains = split_by_width(columns[diagonal != 0].T, diagonal[diagonal != 0])
        return narrow + rows, [(wide, Diagonal(gains)), (wide_rows, Diagonal(row_gains))]

    def group_rows(self, units: Array) -> Array:
        if not self.is_constant or self.layout.group_rows is None:
            self.layout.group_rows = np.column_stack([self.apply(unit) for unit in units.T.copy()])
        return self.layout.group_rows

    @cached_property
    def _weights_split(self) -> tuple[sp.csr_array, sp.csc_array, Array] | None:
        return (
            self.weights.split_low_rank() if self.layout.selection or self.layout.sparse is not None else None
        )


class Hessian:
    """`weights` has each term's W. `layouts` is a cache, by term, that outlives this point."""

    def __init__(self, point: Point, layouts: dict[int, Layout], weights: list[LinearMap]) -> None:
        self.size, self.layouts, self.weights, self.parts = point.x.size, layouts, weights, []
        self.products = 0
        for position, (term, weight) in enumerate(zip(point.objective.smooth.terms, weights)):
            if position not in layouts or layouts[position].map is not term.map:
                layouts[position] = Layout(term.map)
            if (part := TermHessian(term, layouts[position], weight)).height:
                self.parts.append(part)

    @property
    def product_cost(self) -> float:
        return sum(2 * part.map.cost + part.weights.cost + settings.CALL_WORK / 3 for part in self.parts)

    def block_cost(self, size: int) -> float:
        return sum(part.block_cost(size) for part in self.parts)

    def apply(self, vector: Array) -> Array:
        self.products += 1
        return sum((part.apply(vector) for part in self.parts), np.zeros(vector.size))

    @cached_property
    def groups(self) -> Index | None:
        """Independent groups of entries, one in each row, if one part has such and no other ties them."""
        groups = next((part.layout.groups for part in self.parts if part.layout.groups is not None), None)
        others = (part for part in self.parts if part.layout.groups is not groups or part.active is None)
        is_apart = groups is not None and all(keeps_apart(part.apply, groups, slice(None)) for part in others)
        return groups if is_apart else None

    def dense(self, index: Index) -> DenseSystem:
        blocks = (part.block(index) for part in self.parts if not part.is_diagonal)
        matrix = next(blocks, None)
        matrix = np.zeros((index.size, index.size)) if matrix is None else reduce(iadd, blocks, matrix)
        matrix.flat[:: index.size + 1] += self._diagonal(index)
        return DenseSystem(matrix)

    def root(self, index: Index) -> RootSystem:
        return RootSystem(np.asarray(np.linalg.qr(np.vstack([part.root(index) for part in self.parts]), "r")))

    def sparse(self, index: Index) -> SparseSystem:
        total, factors = None, []
        for share, its_factors in (part.split(index) for part in self.parts if not part.is_diagonal):
            factors += its_factors
            if share is not None and share.nnz:
                total = sp.csc_array(share if total is None else total + share)
        return SparseSystem(self._diagonal(index), total, *_joined(factors, index.size))

    def low_rank(self, index: Index) -> SparseSystem:
        factors = [part.factors(index) for part in self.parts]
        return SparseSystem(np.zeros(index.size), None, *_joined(factors, index.size))

    def batched(self, index: Index) -> BatchedSystem:
        assert self.groups is not None
        return BatchedSystem(self.groups, self._group_rows, index)

    def iterative(self, index: Index) -> IterativeSystem:
        return IterativeSystem(self.apply, index, self.size)

    def _diagonal(self, index: Index) -> Array:
        return sum((part.diagonal(index) for part in self.parts if part.is_diagonal), np.zeros(index.size))

    @cached_property
    def _group_rows(self) -> Array:
        assert self.groups is not None
        units = group_identity(self.groups)
        first, *others = (part.group_rows(units) for part in self.parts)
        return sum(others, first)


def _joined(factors: list[Factors], size: int) -> Factors:
    if len(factors) > 1:
        return np.hstack([vectors for vectors, _ in factors]), BlockDiagonal([core for _, core in factors])
    return factors[0] if factors else (np.zeros((size, 0)), Diagonal(np.zeros(0)))


def _principal(weights: LinearMap, rows: Index, scale: Array) -> Array:
    if isinstance(weights, Multiple) and isinstance(weights.inner, Dense):
        matrix, factor = weights.inner.matrix, weights.factor
        matrix = matrix if matrix.flags.c_contiguous else matrix.T
        is_flat = matrix.flags.c_contiguous  # One index is far quicker than two.
        block = matrix.take(rows[:, None] * len(matrix) + rows) if is_flat else matrix[rows[:, None], rows]
    else:
        block, factor = weights.columns(rows)[rows], 1.0
    block *= factor * scale[0] ** 2 if is_uniform(scale) else np.outer(factor * scale, scale)
    return block
