"""Maps given by a stored matrix. None of them copies it."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dsymv

from fwmodel.arrays import Array, Index, scale_rows
from fwmodel.linear.bands import sparse_product
from fwmodel.linear.base import LinearMap
from fwmodel.linear.tiles import tiled_product
from fwmodel.threads import is_single

# Below this many entries a full product is quicker than looking for zeros.
COLUMN_READ_ENTRIES = 100_000


class Dense(LinearMap):
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.shape = (matrix.shape[0], matrix.shape[1])

    def apply(self, x: Array) -> Array:
        return _product(self.matrix, x)

    def adjoint(self, y: Array) -> Array:
        return _product(self.matrix.T, y)

    def apply_symmetric(self, x: Array) -> Array:
        """`apply` for a matrix that is symmetric. Reading one triangle takes half the time."""
        matrix = self.matrix if self.matrix.flags.f_contiguous else self.matrix.T
        suits = matrix.size > COLUMN_READ_ENTRIES and matrix.flags.f_contiguous and matrix.dtype == float
        if not (suits and is_single()):  # SciPy's threads would fight NumPy's.
            return self.apply(x)
        return dsymv(1.0, matrix, x) if _sparse_support(matrix, x) is None else _product(matrix, x)

    @property
    def cost(self) -> float:
        return float(self.matrix.size)

    def columns(self, index: Index) -> Array:
        return self.matrix.T[index].T

    def rows(self, index: Index) -> sp.csr_array:
        return sp.csr_array(self.matrix[index])

    def to_dense(self) -> Array:
        return self.matrix

    def column_energy(self, weights: Array) -> Array:
        if weights.ndim == 1 and weights.size and (weights == weights[0]).all():
            return weights[0] * self._column_squares
        return tiled_product(self.matrix.T, weights, squared=True)

    def row_energy(self, weights: Array) -> Array:
        if (support := _sparse_support(self.matrix, weights)) is not None:
            return tiled_product(self.columns(support), weights[support], squared=True)
        return tiled_product(self.matrix, weights, squared=True)

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    @cached_property
    def _column_squares(self) -> Array:
        return np.einsum("ij,ij->j", self.matrix, self.matrix)


def _product(matrix: Array, x: Array) -> Array:
    if (support := _sparse_support(matrix, x)) is None:
        return matrix @ x
    if not matrix.flags.f_contiguous or support.size * len(matrix) < COLUMN_READ_ENTRIES:
        return x[support] @ matrix.T[support]
    # A sparse row adds the columns up where they lie, with no copy.
    return (sp.csr_array((x[support], support, [0, support.size]), shape=(1, x.size)) @ matrix.T)[0]


def _sparse_support(matrix: Array, x: Array) -> Index | None:
    """Where x is not zero, if reading those columns beats reading the whole matrix."""
    if x.ndim > 1 or matrix.size <= COLUMN_READ_ENTRIES:
        return None
    # A strided column wastes most of each cache line that it reads.
    limit = x.size // (3 if matrix.flags.f_contiguous else 25)
    return np.flatnonzero(x) if np.count_nonzero(x) <= limit else None


class Sparse(LinearMap):
    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix if isinstance(matrix, sp.csr_array | sp.csc_array) else sp.csr_array(matrix)
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))

    def apply(self, x: Array) -> Array:
        return sparse_product(self.matrix, x)

    def adjoint(self, y: Array) -> Array:
        return sparse_product(self._transposed, y)

    @property
    def cost(self) -> float:
        return 6.0 * (self.matrix.nnz + self.shape[0])

    @property
    def blas_cost(self) -> float:
        return 0.0

    @property
    def stored_entries(self) -> float:
        return float(self.matrix.nnz)

    def columns(self, index: Index) -> Array:
        return self.matrix[:, index].toarray()

    def rows(self, index: Index) -> sp.csr_array:
        return self.to_sparse()[index]

    def to_dense(self) -> Array:
        return self.matrix.toarray()

    def to_sparse(self) -> sp.csr_array:
        return self.matrix.tocsr()

    def column_energy(self, weights: Array) -> Array:
        return sparse_product(self._squares.T, weights)

    def row_energy(self, weights: Array) -> Array:
        return sparse_product(self._squares, weights)

    def diagonal(self) -> Array:
        return self.matrix.diagonal()

    @cached_property
    def reads_one(self) -> bool:
        """Whether no row has more than one entry."""
        return _has_single_entries(self.matrix)

    @cached_property
    def writes_one(self) -> bool:
        """Whether no column has more than one entry."""
        return _has_single_entries(self._transposed)

    @cached_property
    def _transposed(self) -> Any:
        return self.matrix.T

    @cached_property
    def _squares(self) -> Any:
        matrix = self.matrix
        if not matrix.has_canonical_format:
            return matrix.copy().power(2)
        return type(matrix)((matrix.data**2, matrix.indices, matrix.indptr), shape=self.shape)


class Diagonal(LinearMap):
    def __init__(self, entries: Array) -> None:
        self.entries = entries
        self.shape = (entries.size, entries.size)

    def apply(self, x: Array) -> Array:
        return scale_rows(self.entries, x)

    def adjoint(self, y: Array) -> Array:
        return scale_rows(self.entries, y)

    @property
    def stored_entries(self) -> float:
        return float(self.entries.size)

    def rows(self, index: Index) -> sp.csr_array:
        return gather(index, self.shape[1], self.entries[index]).matrix

    def column_energy(self, weights: Array) -> Array:
        return weights * self.entries**2

    def row_energy(self, weights: Array) -> Array:
        return weights * self.entries**2

    def diagonal(self) -> Array:
        return self.entries


def _has_single_entries(matrix: Any) -> bool:
    if matrix.nnz > matrix.shape[0]:
        return False
    counts = np.diff(matrix.indptr) if matrix.format == "csr" else np.bincount(matrix.indices)
    return bool(counts.max(initial=0) <= 1)


def gather(index: Index, width: int, scale: Array | None = None) -> Sparse:
    """The map x ↦ scale·x[index]."""
    entries = np.ones(index.size) if scale is None else scale
    return Sparse(sp.csr_array((entries, index, np.arange(index.size + 1)), shape=(index.size, width)))


def matrix_map(matrix: Any) -> LinearMap:
    """The map of a dense or sparse matrix."""
    return Sparse(matrix) if sp.issparse(matrix) else Dense(matrix)
