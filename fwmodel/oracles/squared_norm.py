"""The regularizer λ‖x‖ₚ² for 1 < p < 2, alone or on a box or simplex."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from fwmodel.arrays import Array, row_norms
from fwmodel.linear import DiagonalPlusRankOnes, RankOnes
from fwmodel.oracles.base import Block, Face, Proximal
from fwmodel.oracles.budget import Budget
from fwmodel.oracles.penalties import PowerPenalty
from fwmodel.oracles.separable import Separable


@dataclass(frozen=True, eq=False)
class SquaredNorm(Block):
    """`within`, plus ‖scale·(x − centre)‖ₚ². `within` must have no curved penalty.

    At a point of norm t the penalty has the slope of (2/p)·t^(2−p)·‖·‖ₚᵖ, which is separable.
    So each oracle is a search for the t that reproduces itself.
    """

    within: Separable | Budget
    p: float
    scale: Array
    centre: Array

    @property
    def size(self) -> int:
        return self.within.size

    @property
    def cost(self) -> float:
        return 8 * self._separated(1.0).cost

    def describe(self) -> str:
        return f"{self.within.describe()} with squared ℓ{self.p:g} norm"

    def value(self, x: Array) -> float:
        return self.within.value(x) + self._norm(x) ** 2

    def extent(self) -> tuple[Array, Array]:
        return self.within.extent()

    def domain(self) -> Block:
        return self.within.domain()

    def floor(self) -> float:
        return self.within.floor()

    def minimize_linear(self, cost: Array) -> Array:
        guess = float(row_norms((cost / self.scale)[None], self.p / (self.p - 1))[0]) / 2
        norm = self._fixed_norm(lambda block: block.minimize_linear(cost), guess)
        return self._separated(norm).minimize_linear(cost)

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        guess = self._norm(anchor) or self._norm(anchor - cost / metric)
        norm = self._fixed_norm(lambda block: block.prox(cost, anchor, metric).point, guess)
        inner = self._separated(norm).prox(cost, anchor, metric)

        def face() -> Face:
            face = inner.face()
            assert isinstance(face.response, DiagonalPlusRankOnes)
            if not face.index.size:
                return face
            unit = (self.scale * (inner.point - self.centre) / norm)[face.index]
            normal = self.scale[face.index] * np.sign(unit) * np.abs(unit) ** (self.p - 1)
            move = face.response.apply(normal)
            gain = -1 / (1 / (2 * (2 - self.p)) + normal @ move)
            bend = RankOnes(move, np.array([move.size]), np.array([gain]))
            return Face(face.index, DiagonalPlusRankOnes(face.response.entries, [*face.response.bends, bend]))

        return Proximal(inner.point, face, inner.duals)

    def _norm(self, x: Array) -> float:
        return float(row_norms((self.scale * (x - self.centre))[None], self.p)[0])

    def _separated(self, norm: float) -> Block:
        penalty = PowerPenalty(2 / self.p * norm ** (2 - self.p) * self.scale**self.p, self.centre, self.p)
        if isinstance(self.within, Separable):
            return replace(self.within, curved=penalty)
        return replace(self.within, base=replace(self.within.base, curved=penalty))

    def _fixed_norm(self, oracle: Callable[[Block], Array], guess: float) -> float:
        def mismatch(log_norm: float) -> float:
            reached = self._norm(oracle(self._separated(np.exp(log_norm))))
            # NaN comes from a point that overflowed.
            return float(np.log(max(reached, 1e-150) if reached < 1e150 else 1e150)) - log_norm

        # A larger t gives a point of smaller norm, so one step of the iteration brackets the root.
        first = float(np.log(guess or 1.0))
        second = first + mismatch(first)
        if (second - first) * mismatch(second) >= 0:
            return float(np.exp(second))
        return float(np.exp(brentq(mismatch, first, second, xtol=1e-15, disp=False)))
