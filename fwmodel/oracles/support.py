"""Penalties that are support functions: max, sum_largest and norms."""

from dataclasses import dataclass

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

    @property
    def cost(self) -> float:
        return self.dual.cost + 1.5e5 + 50.0 * self.size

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
        point = target - dual.point / metric
        if (np.abs(point) < 1e-3 * np.abs(target)).any():
            # The point is also the multiplier of `dual`, whose zeros and ties are free of cancellation.
            point = sum(
                (block_dual for role, block_dual in dual.duals().items() if role != Role.PENALTY), 0 * point
            )

        def face() -> Face:
            return Face(np.arange(self.size), complement(dual.face(), 1 / metric))

        return Proximal(point, face, lambda: {Role.PENALTY: dual.point})


def complement(face: Face, metric: Array) -> DiagonalPlusRankOnes:
    """metric − metric·response·metric on all entries: by Moreau's identity, the conjugate's response."""
    assert isinstance(face.response, DiagonalPlusRankOnes)
    index, kept = face.index, np.ones(metric.size)
    kept[index] -= metric[index] * face.response.entries
    bends = [
        RankOnes(metric[index] * bend.vector, bend.counts, -bend.gains).placed(index, metric.size)
        for bend in face.response.bends
    ]
    return DiagonalPlusRankOnes(metric * np.where(kept > 1e-15, kept, 0.0), bends)
