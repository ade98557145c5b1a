"""The epigraph of a penalty: a norm or eigenvalue bounded by a variable."""

from dataclasses import dataclass

import numpy as np

from fwmodel.arrays import EPSILON, Array, scale_rows
from fwmodel.linear import Diagonal, Implicit
from fwmodel.oracles.base import Block, Face, Proximal, Role, subgradient


@dataclass(frozen=True, eq=False)
class Epigraph(Block):
    """The pairs (t, z) with penalty(z) ≤ t. A projection is the penalty's prox at the right weight.

    The penalty must be positively homogeneous.
    """

    penalty: Block
    has_linear_oracle = False

    @property
    def size(self) -> int:
        return self.penalty.size + 1

    @property
    def cost(self) -> float:
        return 5 * self.penalty.cost

    def describe(self) -> str:
        return f"epigraph of the {self.penalty.describe()}"

    def conform(self, metric: Array) -> Array:
        return np.concatenate([metric[:1], self.penalty.conform(metric[1:])])

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        target = anchor - cost / metric
        height, rest = target[0], target[1:]
        overshoot = self.penalty.value(rest) - height
        if overshoot <= 0:
            inside = Face(np.arange(self.size), Diagonal(1 / metric))
            return Proximal(target, lambda: inside, lambda: {Role.SET: np.zeros(self.size)})
        rise, inner = self._rise(height, rest, metric, overshoot)
        weight, point = metric[0] * rise, np.concatenate([[height + rise], inner.point])

        def face() -> Face:
            face = inner.face()
            ease = np.concatenate([[1 / metric[0]], np.full(face.index.size, 1 / weight)])
            normal = np.concatenate([[-1.0], inner.duals()[Role.PENALTY][face.index]])

            def loose(vectors: Array) -> Array:
                return scale_rows(ease, np.concatenate([vectors[:1], face.response.apply(vectors[1:])]))

            move = loose(normal)

            def product(vectors: Array) -> Array:
                return loose(vectors) - np.outer(move, move @ vectors / (move @ normal))

            index = np.concatenate([[0], face.index + 1])
            return Face(index, Implicit((index.size, index.size), product, cost=face.response.cost))

        return Proximal(point, face, lambda: {Role.SET: subgradient(cost, anchor, metric, point)})

    def _rise(self, height: float, rest: Array, metric: Array, overshoot: float) -> tuple[float, Proximal]:
        """How far t rises, and z's proximal point there. Newton's method, kept inside a bracket."""
        low, high, rise = 0.0, overshoot, overshoot
        for _ in range(60):
            inner = self.penalty.prox(np.zeros(rest.size), rest, metric[1:] / (metric[0] * rise))
            slopes, face = inner.duals()[Role.PENALTY], inner.face()
            # The penalty is homogeneous, so its value is its slope times the point.
            excess = float(slopes @ inner.point) - height - rise
            if abs(excess) <= 16 * EPSILON * (float(np.abs(slopes) @ np.abs(rest)) + abs(height) + rise):
                break
            low, high = (rise, high) if excess > 0 else (low, rise)
            if high - low <= 1e-14 * high:
                break
            slopes = slopes[face.index]
            newton = rise + excess / (1 + float(slopes @ face.response.apply(slopes)) / rise)
            rise = newton if low < newton < high else (low * high) ** 0.5 if low else high / 8
        return rise, inner
