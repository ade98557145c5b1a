"""Maps built from other maps: scaled, placed in a wider space, chained, summed and block-diagonal."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index, is_range, scale_rows
from fwmodel.linear.base import CHUNK_ENTRIES, LinearMap
from fwmodel.linear.explicit import Dense, Diagonal, Sparse
from fwmodel.linear.tiles import row_slices

SMALL_ENTRIES = 40_000
LARGEST_DENSE = 25_000_000
LONGEST_CHAIN = 12


class Scaled(LinearMap):
    """diag(left)·inner·diag(right), with no copy of `inner`. None stands for ones."""

    def __init__(self, inner: LinearMap, left: Array | None = None, right: Array | None = None) -> None:
        if isinstance(inner, Scaled):
            left, right, inner = _product(left, inner.left), _product(right, inner.right), inner.inner
        self.inner: LinearMap = inner
        self.left: Array | None = left
        self.right: Array | None = right
        self.shape = inner.shape

    def apply(self, x: Array) -> Array:
        return _scaled(self.left, self.inner.apply(_scaled(self.right, x)))

    def adjoint(self, y: Array) -> Array:
        return _scaled(self.right, self.inner.adjoint(_scaled(self.left, y)))

    @property
    def cost(self) -> float:
        return self.inner.cost

    @property
    def blas_cost(self) -> float:
        return self.inner.blas_cost

    @property
    def stored_entries(self) -> float:
        return self.inner.stored_entries

    def columns(self, index: Index) -> Array:
        columns = _scaled(self.left, self.inner.columns(index))
        return columns if self.right is None else columns * self.right[index]

    def rows(self, index: Index) -> sp.csr_array:
        rows = self.inner.rows(index)
        if self.left is not None:
            rows = rows.multiply(self.left[index, None])
        return sp.csr_array(rows if self.right is None else rows.multiply(self.right))

    def column_energy(self, weights: Array) -> Array:
        energy = self.inner.column_energy(_scaled(_product(self.left, self.left), weights))
        return _scaled(_product(self.right, self.right), energy)

    def row_energy(self, weights: Array) -> Array:
        energy = self.inner.row_energy(_scaled(_product(self.right, self.right), weights))
        return _scaled(_product(self.left, self.left), energy)

    def diagonal(self) -> Array:
        return _scaled(_product(self.left, self.right), self.inner.diagonal())

    def split_low_rank(self) -> tuple[sp.csr_array, sp.csc_array, Array] | None:
        if self.left is None or self.right is None or not np.array_equal(self.left, self.right):
            return super().split_low_rank()
        if (split := self.inner.split_low_rank()) is None:
            return None
        scale = sp.diags_array(self.left)
        return sp.csr_array(scale @ split[0] @ scale), sp.csc_array(scale @ split[1]), split[2]


class Placed(LinearMap):
    """x ↦ inner(x[index]), for x of `width` entries. `index` has no repeats."""

    def __init__(self, inner: LinearMap, index: Index, width: int) -> None:
        self.inner, self.index = inner, index
        self.shape = (inner.shape[0], width)
        self._key: slice | Index = slice(index[0], index[-1] + 1) if is_range(index) else index

    def apply(self, x: Array) -> Array:
        return self.inner.apply(x[self._key])

    def adjoint(self, y: Array) -> Array:
        return self._spread(self.inner.adjoint(y))

    @property
    def cost(self) -> float:
        return self.inner.cost

    @property
    def blas_cost(self) -> float:
        return self.inner.blas_cost

    @property
    def stored_entries(self) -> float:
        return self.inner.stored_entries

    def columns(self, index: Index) -> Array:
        source = self._spread(np.arange(1.0, self.index.size + 1)).astype(int)[index] - 1
        if (source >= 0).all():
            return self.inner.columns(source)
        columns = np.zeros((self.shape[0], index.size))
        columns[:, source >= 0] = self.inner.columns(source[source >= 0])
        return columns

    def rows(self, index: Index) -> sp.csr_array:
        rows = self.inner.rows(index)
        parts = (rows.data, self.index[rows.indices], rows.indptr)
        return sp.csr_array(parts, shape=(index.size, self.shape[1]))

    def column_energy(self, weights: Array) -> Array:
        return self._spread(self.inner.column_energy(weights))

    def row_energy(self, weights: Array) -> Array:
        return self.inner.row_energy(weights[self._key])

    def _spread(self, values: Array) -> Array:
        spread = np.zeros((self.shape[1], *values.shape[1:]))
        spread[self._key] = values
        return spread


class Chain(LinearMap):
    """x ↦ outer(inner(x))."""

    def __init__(self, outer: LinearMap, inner: LinearMap) -> None:
        self.outer, self.inner = outer, inner
        self.shape = (outer.shape[0], inner.shape[1])

    def apply(self, x: Array) -> Array:
        return self.outer.apply(self.inner.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y))

    @property
    def cost(self) -> float:
        return self.outer.cost + self.inner.cost

    @property
    def blas_cost(self) -> float:
        return self.outer.blas_cost + self.inner.blas_cost

    @property
    def stored_entries(self) -> float:
        if np.inf in (counts := (self.outer.stored_entries, self.inner.stored_entries)):
            return np.inf
        return min(counts[0] * counts[1] / max(self.inner.shape[0], 1), float(self.shape[0]) * self.shape[1])

    def columns(self, index: Index) -> Array:
        outer, inner = self.outer, self.inner
        if isinstance(inner, Sparse) and not isinstance(outer, Sparse):
            chosen = inner.matrix[:, index].tocsr()
            used = np.flatnonzero(np.diff(chosen.indptr))
            if used.size <= index.size or self._reads_few_columns:
                return outer.columns(used) @ chosen[used]
        if (
            isinstance(outer, Sparse)
            and isinstance(inner, Dense)
            and outer.stored_entries < inner.shape[0] / 2
        ):
            used = np.unique(outer.to_sparse().indices)
            return outer.matrix[:, used] @ inner.matrix[np.ix_(used, index)]
        return outer.apply(inner.columns(index))

    def rows(self, index: Index) -> sp.csr_array:
        outer = self.outer.rows(index)
        used = np.unique(outer.indices)
        return sp.csr_array(outer[:, used] @ self.inner.rows(used))

    def column_energy(self, weights: Array) -> Array:
        if self._has_single_paths:
            return self.inner.column_energy(self.outer.column_energy(weights))
        if self._reads_few_columns:
            return np.concatenate([weights @ squares for _, squares in self._squared_columns()])
        return super().column_energy(weights)

    def row_energy(self, weights: Array) -> Array:
        if self._has_single_paths:
            return self.outer.row_energy(self.inner.row_energy(weights))
        if self._reads_few_columns:
            shares = (squares @ weights[where] for where, squares in self._squared_columns())
            return sum(shares, np.zeros(self.shape[0]))
        return super().row_energy(weights)

    @property
    def _has_single_paths(self) -> bool:
        """Whether each entry is one of `outer`'s times one of `inner`'s, so that the squares chain too."""
        outer, inner = self.outer, self.inner
        return (isinstance(outer, Sparse) and outer.reads_one) or (
            isinstance(inner, Sparse) and inner.writes_one
        )

    @property
    def _reads_few_columns(self) -> bool:
        """A matrix after a selection with repeats, such as that of a symmetric variable."""
        outer, inner = self.outer, self.inner
        is_selection = isinstance(inner, Sparse) and inner.reads_one
        return is_selection and isinstance(outer, Dense) and inner.shape[0] <= 4 * inner.shape[1]

    def _squared_columns(self) -> Iterator[tuple[slice, Array]]:
        for where in row_slices(self.shape[1], self.shape[0], CHUNK_ENTRIES):
            yield where, self.columns(np.arange(where.start, where.stop)) ** 2


class Sum(LinearMap):
    """Its energies leave out cross terms, so they are exact only if no two parts share an entry."""

    def __init__(self, parts: Sequence[LinearMap]) -> None:
        self.parts = tuple(parts)
        self.shape = parts[0].shape

    def apply(self, x: Array) -> Array:
        return _total([part.apply(x) for part in self.parts])

    def adjoint(self, y: Array) -> Array:
        return _total([part.adjoint(y) for part in self.parts])

    @property
    def cost(self) -> float:
        return sum(part.cost for part in self.parts)

    @property
    def blas_cost(self) -> float:
        return sum(part.blas_cost for part in self.parts)

    @property
    def stored_entries(self) -> float:
        return sum(part.stored_entries for part in self.parts)

    def columns(self, index: Index) -> Array:
        return _total([part.columns(index) for part in self.parts])

    def rows(self, index: Index) -> sp.csr_array:
        return _total([part.rows(index) for part in self.parts])

    def column_energy(self, weights: Array) -> Array:
        return _total([part.column_energy(weights) for part in self.parts])

    def row_energy(self, weights: Array) -> Array:
        return _total([part.row_energy(weights) for part in self.parts])

    def diagonal(self) -> Array:
        return _total([part.diagonal() for part in self.parts])


class BlockDiagonal(LinearMap):
    """Square maps down the diagonal."""

    def __init__(self, parts: Sequence[LinearMap]) -> None:
        self.parts = tuple(parts)
        ends = np.cumsum([0] + [part.shape[0] for part in parts]).tolist()
        self._slices = [slice(start, stop) for start, stop in zip(ends, ends[1:])]
        self.shape = (ends[-1], ends[-1])

    def apply(self, x: Array) -> Array:
        return np.concatenate([part.apply(x[where]) for part, where in zip(self.parts, self._slices)])

    def adjoint(self, y: Array) -> Array:
        return np.concatenate([part.adjoint(y[where]) for part, where in zip(self.parts, self._slices)])

    @property
    def cost(self) -> float:
        return sum(part.cost for part in self.parts)

    @property
    def blas_cost(self) -> float:
        return sum(part.blas_cost for part in self.parts)

    def diagonal(self) -> Array:
        return np.concatenate([part.diagonal() for part in self.parts])

    def split_low_rank(self) -> tuple[sp.csr_array, sp.csc_array, Array] | None:
        splits = [split for part in self.parts if (split := part.split_low_rank()) is not None]
        if len(splits) < len(self.parts):
            return None
        sparse, vectors, gains = zip(*splits)
        return (
            sp.block_diag(sparse, format="csr"),
            sp.block_diag(vectors, format="csc"),
            np.concatenate(gains),
        )


def compose(outer: LinearMap, inner: LinearMap) -> LinearMap:
    """x ↦ outer(inner(x)), multiplied out where that is cheap and copies no large data."""
    if isinstance(outer, Diagonal) and isinstance(inner, Diagonal):
        return Diagonal(outer.entries * inner.entries)
    if isinstance(outer, Diagonal):
        return inner if (outer.entries == 1).all() else Scaled(inner, left=outer.entries)
    if isinstance(inner, Diagonal):
        return outer if (inner.entries == 1).all() else Scaled(outer, right=inner.entries)
    chain = Chain(outer, inner)
    if isinstance(outer, Sparse) and isinstance(inner, Sparse):
        if chain.stored_entries <= 4 * (outer.stored_entries + inner.stored_entries):
            return Sparse(outer.matrix @ inner.matrix)
    elif isinstance(inner, Chain) and isinstance(outer, Sparse) and isinstance(inner.outer, Sparse):
        return Chain(compose(outer, inner.outer), inner.inner)
    if chain.stored_entries == np.inf:
        return chain
    entries, cost, depth = chain.shape[0] * chain.shape[1], chain.cost, _depth(chain)
    small = entries <= SMALL_ENTRIES and min(chain.shape) * cost <= 2e7
    # Unrolled recurrences nest without end, and share parts that a lazy product would apply many times.
    if small or depth > LONGEST_CHAIN or (depth > 3 and cost > 4 * entries):
        return Dense(chain.to_dense()) if entries <= LARGEST_DENSE else Sparse(chain.to_sparse())
    return chain


def _depth(linear_map: LinearMap) -> int:
    if isinstance(linear_map, Chain):
        return 1 + max(_depth(linear_map.outer), _depth(linear_map.inner))
    if isinstance(linear_map, Sum):
        return max(_depth(part) for part in linear_map.parts)
    return _depth(linear_map.inner) if isinstance(linear_map, Scaled | Placed) else 0


def _scaled(scale: Array | None, values: Array) -> Array:
    return values if scale is None else scale_rows(scale, values)


def _product(first: Array | None, second: Array | None) -> Array | None:
    return first if second is None else _scaled(first, second)


def _total(values: list[Array]) -> Array:
    return sum(values[1:], values[0])
