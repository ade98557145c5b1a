"""Symmetric maps that are diagonal but for one rank-one term per group of entries."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index, scale_rows
from fwmodel.linear.base import LinearMap


@dataclass(frozen=True)
class RankOnes:
    """Σₖ gains[k]·uₖuₖᵀ, where uₖ is the k-th run of `vector`, of counts[k] ≥ 1 entries."""

    vector: Array
    counts: Index
    gains: Array

    def apply(self, x: Array) -> Array:
        if self.counts.size == 1:
            return np.multiply.outer(self.vector, self.gains[0] * (self.vector @ x))
        sums = np.add.reduceat(scale_rows(self.vector, x), np.cumsum(self.counts) - self.counts, axis=0)
        return scale_rows(self.vector, np.repeat(scale_rows(self.gains, sums), self.counts, axis=0))

    def placed(self, index: Index, size: int) -> "RankOnes":
        """The same terms on the entries `index`, in rising order, of a vector of `size` entries."""
        vector = np.zeros(size)
        vector[index] = self.vector
        starts = index[np.cumsum(self.counts)[:-1]]
        return RankOnes(vector, np.diff(np.concatenate([[0], starts, [size]])), self.gains)

    def vectors(self) -> sp.csc_array:
        starts = np.concatenate([[0], np.cumsum(self.counts)])
        parts = (self.vector, np.arange(self.vector.size), starts)
        return sp.csc_array(parts, shape=(self.vector.size, self.counts.size))


class DiagonalPlusRankOnes(LinearMap):
    def __init__(self, entries: Array, bends: Sequence[RankOnes]) -> None:
        self.entries = entries
        self.bends = tuple(bend for bend in bends if bend.counts.size)
        self.shape = (entries.size, entries.size)

    def apply(self, x: Array) -> Array:
        product = scale_rows(self.entries, x)
        for bend in self.bends:
            product += bend.apply(x)
        return product

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def diagonal(self) -> Array:
        return self.entries + sum(np.repeat(bend.gains, bend.counts) * bend.vector**2 for bend in self.bends)

    def split_low_rank(self) -> tuple[sp.csr_array, sp.csc_array, Array]:
        vectors = [sp.csc_array((self.shape[0], 0))] + [bend.vectors() for bend in self.bends]
        gains = np.concatenate([np.zeros(0)] + [bend.gains for bend in self.bends])
        return sp.diags_array(self.entries, format="csr"), sp.hstack(vectors, format="csc"), gains
