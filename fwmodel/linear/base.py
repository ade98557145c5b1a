"""The interface of a linear map. Only `apply` and `adjoint` are required."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index

PROBES = 8
CHUNK_ENTRIES = 2_000_000


class LinearMap(ABC):
    """A real linear map. Its products take one vector, or a matrix with one vector per column."""

    shape: tuple[int, int]

    @abstractmethod
    def apply(self, x: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, y: Array) -> Array: ...

    @property
    def cost(self) -> float:
        """The time of one product, counted in dense multiply-adds."""
        return 10.0 * sum(self.shape)

    @property
    def blas_cost(self) -> float:
        """The part of `cost` that BLAS's threads may shorten."""
        return self.cost

    @property
    def stored_entries(self) -> float:
        """About how many entries `to_sparse` would hold; infinite if it should never be called."""
        return float(self.shape[0]) * self.shape[1]

    def columns(self, index: Index) -> Array:
        """The chosen columns, dense."""
        return self.apply(_unit_vectors(self.shape[1], index))

    def rows(self, index: Index) -> sp.csr_array:
        """The chosen rows, sparse."""
        step = max(1, CHUNK_ENTRIES // max(self.shape))
        chunks = [index[start : start + step] for start in range(0, max(index.size, 1), step)]
        parts = [sp.csr_array(self.adjoint(_unit_vectors(self.shape[0], chunk)).T) for chunk in chunks]
        return sp.vstack(parts, format="csr")

    def to_dense(self) -> Array:
        height, width = self.shape
        return self.adjoint(np.eye(height)).T if height < width else self.apply(np.eye(width))

    def to_sparse(self) -> sp.csr_array:
        return self.rows(np.arange(self.shape[0]))

    def split_low_rank(self) -> tuple[sp.csr_array, sp.csc_array, Array] | None:
        """A symmetric map as (S, U, gains), meaning S + U·diag(gains)·Uᵀ with S sparse; None if dense."""
        if self.stored_entries > 100 * self.shape[0] + 10_000:
            return None
        return self.to_sparse(), sp.csc_array((self.shape[0], 0)), np.zeros(0)

    def column_energy(self, weights: Array) -> Array:
        """The diagonal of Aᵀ·diag(weights)·A. Exact for explicit maps, else estimated by probes."""
        if min(self.shape) <= 2 * PROBES:
            return weights @ self.to_dense() ** 2
        return _probed_energy(self.adjoint, weights)

    def row_energy(self, weights: Array) -> Array:
        """The diagonal of A·diag(weights)·Aᵀ, exact or estimated like `column_energy`."""
        if min(self.shape) <= 2 * PROBES:
            return self.to_dense() ** 2 @ weights
        return _probed_energy(self.apply, weights)

    def diagonal(self) -> Array:
        """The diagonal of a square map. A large matrix-free map gives an estimate of its mean."""
        if self.shape[1] <= 2 * PROBES:
            return self.to_dense().diagonal()
        signs = _probes(self.shape[1], 1)[0]
        return np.full(signs.size, signs @ self.apply(signs) / signs.size)


def _unit_vectors(size: int, index: Index) -> Array:
    vectors = np.zeros((size, index.size))
    vectors[index, np.arange(index.size)] = 1.0
    return vectors


def _probed_energy(product: Callable[[Array], Array], weights: Array) -> Array:
    root, total = np.sqrt(weights), np.zeros(())
    for signs in _probes(weights.size):
        total = total + product(root * signs) ** 2
    return total / PROBES


def _probes(size: int, count: int = PROBES) -> Array:
    # Not ±1: equal entries of a row would cancel exactly, and the estimate would be zero.
    return (np.random.default_rng(0).random((count, size)) - 0.5) * 12**0.5
