"""Smooth functions of one number."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, xlogy

from fwmodel.arrays import TINY, Array
from fwmodel.smooth.base import Curvature, Elementwise, trend_away_from_zero

NONNEGATIVE = (0.0, np.inf)


class Rising(Elementwise):
    def trend(self, lower: Array, upper: Array) -> Array:
        return np.ones(lower.size)


@dataclass(frozen=True)
class AbsPower(Elementwise):
    """|z|ᵖ for p > 1."""

    p: float
    limits = NONNEGATIVE

    def trend(self, lower: Array, upper: Array) -> Array:
        return trend_away_from_zero(lower, upper)

    def value(self, z: Array) -> Array:
        return z * z if self.p == 2 else np.abs(z) ** self.p

    def derivative(self, z: Array) -> Array:
        return 2 * z if self.p == 2 else np.copysign(self.p * np.abs(z) ** (self.p - 1), z)

    def second_derivative(self, z: Array) -> Array:
        if self.p == 2:
            return np.full(z.size, 2.0)
        sizes = np.abs(z)
        if self.p < 2:
            sizes = np.maximum(sizes, 1e-13 * (sizes.max() or 1e13))
        return self.p * (self.p - 1) * sizes ** (self.p - 2)


SQUARE = AbsPower(2.0)


@dataclass(frozen=True)
class PosPower(Rising):
    """max(z, 0)ᵖ for p > 1."""

    p: float
    limits = NONNEGATIVE

    def value(self, z: Array) -> Array:
        return np.maximum(z, 0.0) ** self.p

    def derivative(self, z: Array) -> Array:
        return self.p * np.maximum(z, 0.0) ** (self.p - 1)

    def second_derivative(self, z: Array) -> Array:
        return AbsPower(self.p).second_derivative(z) * (z > 0)


@dataclass(frozen=True)
class Power(Elementwise):
    """zᵖ on z > 0, for p < 1: roots are concave, and negative powers convex."""

    p: float
    limits = NONNEGATIVE

    @property
    def curvature(self) -> Curvature:
        return Curvature.CONCAVE if self.p > 0 else Curvature.CONVEX

    def trend(self, lower: Array, upper: Array) -> Array:
        return np.full(lower.size, np.sign(self.p))

    def value(self, z: Array) -> Array:
        # Zero counts as outside: the slope is infinite there.
        return np.where(z > 0, z, np.nan) ** self.p

    def derivative(self, z: Array) -> Array:
        return self.p * z ** (self.p - 1)

    def second_derivative(self, z: Array) -> Array:
        return self.p * (self.p - 1) * z ** (self.p - 2)


@dataclass(frozen=True)
class ClosedRoot(Power):
    """A root that is to be minimized, and so draws z to zero. There it has the slope of a tiny z."""

    def value(self, z: Array) -> Array:
        return z**self.p

    def derivative(self, z: Array) -> Array:
        return super().derivative(np.maximum(z, 1e-20 * (z.max() or 1.0)))

    def second_derivative(self, z: Array) -> Array:
        return np.zeros(z.size)


@dataclass(frozen=True)
class Huber(Elementwise):
    """z² within `threshold` of zero, and its tangent beyond."""

    threshold: float
    limits = NONNEGATIVE

    def trend(self, lower: Array, upper: Array) -> Array:
        return trend_away_from_zero(lower, upper)

    def value(self, z: Array) -> Array:
        inside = np.clip(z, -self.threshold, self.threshold)
        return inside * (2 * z - inside)

    def derivative(self, z: Array) -> Array:
        return 2 * np.clip(z, -self.threshold, self.threshold)

    def second_derivative(self, z: Array) -> Array:
        return 2.0 * (np.abs(z) <= self.threshold)


@dataclass(frozen=True)
class Logistic(Rising):
    """log(1 + eᶻ)."""

    limits = NONNEGATIVE

    def value(self, z: Array) -> Array:
        return np.maximum(z, 0.0) + np.log1p(np.exp(-np.abs(z)))

    def derivative(self, z: Array) -> Array:
        return expit(z)

    def second_derivative(self, z: Array) -> Array:
        tail = np.exp(-np.abs(z))
        return tail / (1 + tail) ** 2


@dataclass(frozen=True)
class Exp(Rising):
    limits = NONNEGATIVE

    def value(self, z: Array) -> Array:
        return np.exp(z)

    def derivative(self, z: Array) -> Array:
        return np.exp(z)

    def second_derivative(self, z: Array) -> Array:
        return np.exp(z)


@dataclass(frozen=True)
class XExp(Rising):
    """z·eᶻ on z ≥ 0. It continues as its tangent below zero, where round-off may stray."""

    limits = NONNEGATIVE

    def value(self, z: Array) -> Array:
        return z * np.exp(np.maximum(z, 0.0))

    def derivative(self, z: Array) -> Array:
        z = np.maximum(z, 0.0)
        return (1 + z) * np.exp(z)

    def second_derivative(self, z: Array) -> Array:
        return (2 + z) * np.exp(z) * (z >= 0)


@dataclass(frozen=True)
class Log(Rising):
    """log(shift + z). A shift of one is evaluated by `log1p`."""

    shift: float = 0.0
    curvature = Curvature.CONCAVE

    def value(self, z: Array) -> Array:
        return np.log1p(z) if self.shift == 1 else np.log(self.shift + z)

    def derivative(self, z: Array) -> Array:
        return 1 / (self.shift + z)

    def second_derivative(self, z: Array) -> Array:
        return -1 / (self.shift + z) ** 2


@dataclass(frozen=True)
class NegativeEntropy(Elementwise):
    """z·log z on z ≥ 0. At zero, the slope is that of the smallest positive number."""

    limits = (-1 / np.e, np.inf)

    def value(self, z: Array) -> Array:
        return xlogy(z, z)

    def derivative(self, z: Array) -> Array:
        return np.log(np.maximum(z, TINY)) + 1

    def second_derivative(self, z: Array) -> Array:
        return 1 / np.maximum(z, 1e-13 * (z.max() or 1e13))
