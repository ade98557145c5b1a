"""Penalties that are support functions: max, sum_largest and norms."""

from dataclasses import dataclass, replace

import numpy as np

from fwmodel.arrays import Array
from fwmodel.linear import DiagonalPlusRankOnes, RankOnes
from fwmodel.oracles.base import Block, Face, Proximal, Role
from fwmodel.oracles.separable import Separable


@dataclass(frozen=True, eq=False)
class Support(Block):
    """z ↦ max ⟨y, z⟩ over y in `dual`, a bounded set. Its prox is a projection onto `dual`."""

    dual: Block
    name: str
    is_norm: bool = False
    has_linear_oracle = False

    @property
    def size(self) -> int:
        return self.dual.size

    def describe(self) -> str:
        return self.name

    def value(self, x: Array) -> float:
        return float(x @ self.dual.minimize_linear(-x))

    def domain(self) -> Block:
        return Separable.free(self.size)

    def floor(self) -> float:
        return 0.0 if self.is_norm else -np.inf

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        target = anchor - cost / metric
        dual = self.dual.prox(-target, np.zeros(self.size), 1 / metric)

        def face() -> Face:
            return Face(np.arange(self.size), complement(dual.face(), 1 / metric))

        return Proximal(target - dual.point / metric, face, lambda: {Role.PENALTY: dual.point})


def complement(face: Face, metric: Array) -> DiagonalPlusRankOnes:
    """metric − metric·response·metric on all entries: by Moreau's identity, the conjugate's response."""
    assert isinstance(face.response, DiagonalPlusRankOnes)
    index, kept = face.index, np.ones(metric.size)
    kept[index] -= metric[index] * face.response.entries
    bends = [replace(_widened(bend, index, metric), gains=-bend.gains) for bend in face.response.bends]
    return DiagonalPlusRankOnes(metric * np.where(kept > 1e-15, kept, 0.0), bends)


def _widened(bend: RankOnes, index: Array, scale: Array) -> RankOnes:
    vector = np.zeros(scale.size)
    vector[index] = scale[index] * bend.vector
    starts = index[np.cumsum(bend.counts)[:-1]]
    return RankOnes(vector, np.diff(np.concatenate([[0], starts, [scale.size]])), bend.gains)
