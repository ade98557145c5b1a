"""Blocks seen through a change of variables."""

from dataclasses import dataclass, replace

import numpy as np

from fwmodel.arrays import Array
from fwmodel.linear import Chain, Dense, Scaled
from fwmodel.oracles.base import Block, Face, Proximal, uniform


@dataclass(frozen=True, eq=False)
class Rescaled(Block):
    """`inner` at scale·x + shift, entry by entry. No scale is zero."""

    inner: Block
    scale: Array
    shift: Array

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def has_linear_oracle(self) -> bool:
        return self.inner.has_linear_oracle

    @property
    def cost(self) -> float:
        return self.inner.cost

    def describe(self) -> str:
        return self.inner.describe()

    def value(self, x: Array) -> float:
        return self.inner.value(self.scale * x + self.shift)

    def conform(self, metric: Array) -> Array:
        return self.inner.conform(metric / self.scale**2) * self.scale**2

    def extent(self) -> tuple[Array, Array]:
        ends = [self._back(bound) for bound in self.inner.extent()]
        return np.minimum(*ends), np.maximum(*ends)

    def domain(self) -> Block:
        return self if self.inner.domain() is self.inner else replace(self, inner=self.inner.domain())

    def floor(self) -> float:
        return self.inner.floor()

    def level_minimum(self, cost: Array, level: float) -> float:
        return self.inner.level_minimum(cost / self.scale, level) - float(cost @ (self.shift / self.scale))

    def minimize_linear(self, cost: Array) -> Array:
        return self._back(self.inner.minimize_linear(cost / self.scale))

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        inner = self.inner.prox(cost / self.scale, self.scale * anchor + self.shift, metric / self.scale**2)

        def face() -> Face:
            face = inner.face()
            ease = 1 / self.scale[face.index]
            return Face(face.index, Scaled(face.response, ease, ease))

        return Proximal(
            self._back(inner.point),
            face,
            lambda: {role: self.scale * dual for role, dual in inner.duals().items()},
        )

    def _back(self, point: Array) -> Array:
        return (point - self.shift) / self.scale


@dataclass(frozen=True, eq=False)
class Rotated(Block):
    """A bounded set `inner`, at basisᵀ·x for an orthogonal basis. With a weighted ℓ2 ball: an ellipsoid."""

    inner: Block
    basis: Array

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def cost(self) -> float:
        return self.inner.cost + 3.0 * self.basis.size

    def describe(self) -> str:
        return "ellipsoid"

    def conform(self, metric: Array) -> Array:
        return uniform(metric)

    def extent(self) -> tuple[Array, Array]:
        lower, upper = self.inner.extent()
        middle, reach = self.basis @ (lower + upper) / 2, np.abs(self.basis) @ (upper - lower) / 2
        return middle - reach, middle + reach

    def minimize_linear(self, cost: Array) -> Array:
        return self.basis @ self.inner.minimize_linear(cost @ self.basis)

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        inner = self.inner.prox(cost @ self.basis, anchor @ self.basis, metric)

        def face() -> Face:
            face = inner.face()
            basis = self.basis[:, face.index]
            return Face(np.arange(self.size), Chain(Dense(basis), Chain(face.response, Dense(basis.T))))

        return Proximal(
            self.basis @ inner.point,
            face,
            lambda: {role: self.basis @ dual for role, dual in inner.duals().items()},
        )
