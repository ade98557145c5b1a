"""The epigraph of a penalty: a norm or eigenvalue bounded by a variable."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from fwmodel.arrays import Array, scale_rows
from fwmodel.linear import Diagonal, Implicit
from fwmodel.oracles.base import Block, Face, Proximal, Role, subgradient


@dataclass(frozen=True, eq=False)
class Epigraph(Block):
    """The pairs (t, z) with penalty(z) ≤ t. A projection is the penalty's prox at the right weight."""

    penalty: Block
    has_linear_oracle = False

    @property
    def size(self) -> int:
        return self.penalty.size + 1

    @property
    def cost(self) -> float:
        return 10 * self.penalty.cost

    def describe(self) -> str:
        return f"epigraph of the {self.penalty.describe()}"

    def conform(self, metric: Array) -> Array:
        return np.concatenate([metric[:1], self.penalty.conform(metric[1:])])

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        target = anchor - cost / metric
        height, rest, zeros = target[0], target[1:], np.zeros(self.size - 1)
        overshoot = self.penalty.value(rest) - height
        if overshoot <= 0:
            inside = Face(np.arange(self.size), Diagonal(1 / metric))
            return Proximal(target, lambda: inside, lambda: {Role.SET: np.zeros(self.size)})

        def shrunk(rise: float) -> Proximal:
            return self.penalty.prox(zeros, rest, metric[1:] / (metric[0] * rise))

        def excess(rise: float) -> float:
            return self.penalty.value(shrunk(rise).point) - height - rise if rise else overshoot

        rise = (
            overshoot
            if excess(overshoot) >= 0
            else brentq(excess, 0, overshoot, xtol=1e-300, rtol=1e-15, disp=False)
        )
        rise = rise or overshoot
        inner, weight = shrunk(rise), metric[0] * rise
        point = np.concatenate([[height + rise], inner.point])

        def face() -> Face:
            face = inner.face()
            ease = np.concatenate([[1 / metric[0]], np.full(face.index.size, 1 / weight)])
            normal = np.concatenate([[-1.0], (metric[1:] * (rest - inner.point))[face.index] / weight])

            def loose(vectors: Array) -> Array:
                return scale_rows(ease, np.concatenate([vectors[:1], face.response.apply(vectors[1:])]))

            move = loose(normal)

            def product(vectors: Array) -> Array:
                return loose(vectors) - np.outer(move, move @ vectors / (move @ normal))

            index = np.concatenate([[0], face.index + 1])
            return Face(index, Implicit((index.size, index.size), product, cost=face.response.cost))

        return Proximal(point, face, lambda: {Role.SET: subgradient(cost, anchor, metric, point)})
