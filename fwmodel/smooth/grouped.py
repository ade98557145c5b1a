"""Smooth functions of a few numbers at a time: each run of `width` entries gives one value."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import rel_entr

from fwmodel.arrays import TINY, Array, row_norms
from fwmodel.linear import DiagonalPlusRankOnes, LinearMap, RankOnes, Sparse
from fwmodel.smooth.base import Curvature, Function, trend_away_from_zero
from fwmodel.smooth.elementwise import NONNEGATIVE, AbsPower


def _bent(diagonal: Array, vectors: Array, gains: Array) -> LinearMap:
    """For each row k: diag(diagonal[k]) + gains[k]·vectors[k]·vectors[k]ᵀ."""
    counts = np.full(len(vectors), vectors.shape[1])
    return DiagonalPlusRankOnes(diagonal.ravel(), [RankOnes(vectors.ravel(), counts, gains)])


@dataclass(frozen=True)
class LogSumExp(Function):
    width: int = 1

    def trend(self, lower: Array, upper: Array) -> Array:
        return np.ones(lower.size)

    def value(self, z: Array) -> Array:
        rows = z.reshape(-1, self.width)
        top = rows.max(axis=1)
        return top + np.log(np.exp(rows - top[:, None]).sum(axis=1))

    def gradient(self, z: Array, weights: Array) -> Array:
        return (weights[:, None] * self._shares(z)).ravel()

    def hessian(self, z: Array, weights: Array) -> LinearMap:
        shares = self._shares(z)
        return _bent(weights[:, None] * shares, shares, -weights)

    def _shares(self, z: Array) -> Array:
        rows = z.reshape(-1, self.width)
        shares = np.exp(rows - rows.max(axis=1, keepdims=True))
        return shares / shares.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class NormPower(Function):
    """‖z‖ₚ^power for p > 1 and power > 1."""

    p: float
    power: float
    width: int = 1
    limits = NONNEGATIVE

    def trend(self, lower: Array, upper: Array) -> Array:
        return trend_away_from_zero(lower, upper)

    def value(self, z: Array) -> Array:
        return row_norms(z.reshape(-1, self.width), self.p) ** self.power

    def gradient(self, z: Array, weights: Array) -> Array:
        norms, unit = self._polar(z)
        gains = weights * self.power / self.p * norms ** (self.power - 1)
        return np.repeat(gains, self.width) * AbsPower(self.p).derivative(unit)

    def hessian(self, z: Array, weights: Array) -> LinearMap:
        norms, unit = self._polar(z)
        sizes = norms if self.power >= 2 else np.where(norms > 0, norms, 1.0)
        gains = weights * self.power / self.p * sizes ** (self.power - 2)
        diagonal = np.repeat(gains, self.width) * AbsPower(self.p).second_derivative(unit)
        slopes = AbsPower(self.p).derivative(unit).reshape(-1, self.width)
        return _bent(diagonal, slopes, gains * (self.power / self.p - 1))

    def _polar(self, z: Array) -> tuple[Array, Array]:
        norms = row_norms(z.reshape(-1, self.width), self.p)
        return norms, z / np.repeat(np.where(norms > 0, norms, 1.0), self.width)


@dataclass(frozen=True)
class PowerMean(Function):
    """(Σ sharesᵢ·zᵢᵖ)^(1/p) on z > 0, for p < 1. At p = 0 it is the geometric mean Π zᵢ^sharesᵢ."""

    p: float
    shares: tuple[float, ...]
    curvature = Curvature.CONCAVE
    limits = NONNEGATIVE

    @property
    def width(self) -> int:
        return len(self.shares)

    def trend(self, lower: Array, upper: Array) -> Array:
        return np.ones(lower.size)

    def value(self, z: Array) -> Array:
        rows = np.where(z > 0, z, np.nan).reshape(-1, self.width)
        if self.p == 0:
            return np.exp(np.log(rows) @ self.shares)
        return (rows**self.p @ self.shares) ** (1 / self.p)

    def gradient(self, z: Array, weights: Array) -> Array:
        return (weights[:, None] * self._slopes(z)).ravel()

    def hessian(self, z: Array, weights: Array) -> LinearMap:
        slopes, gains = self._slopes(z), weights * (1 - self.p)
        return _bent(-gains[:, None] * slopes / z.reshape(slopes.shape), slopes, gains / self.value(z))

    def _slopes(self, z: Array) -> Array:
        return (z.reshape(-1, self.width) / self.value(z)[:, None]) ** (self.p - 1) * self.shares


@dataclass(frozen=True)
class SquareOverLinear(Function):
    """x²/y on y > 0, for pairs (x, y)."""

    width = 2
    limits = NONNEGATIVE

    def trend(self, lower: Array, upper: Array) -> Array:
        trend = trend_away_from_zero(lower, upper)
        trend[1::2] = -1
        return trend

    def value(self, z: Array) -> Array:
        return z[::2] ** 2 / np.where(z[1::2] > 0, z[1::2], np.nan)

    def gradient(self, z: Array, weights: Array) -> Array:
        ratio = z[::2] / z[1::2]
        return np.column_stack([2 * weights * ratio, -weights * ratio**2]).ravel()

    def hessian(self, z: Array, weights: Array) -> LinearMap:
        vectors = np.column_stack([np.ones(weights.size), -z[::2] / z[1::2]])
        return _bent(np.zeros(z.size), vectors, 2 * weights / z[1::2])


@dataclass(frozen=True)
class RelativeEntropy(Function):
    """x·log(x/y) on x ≥ 0 and y > 0, for pairs (x, y)."""

    width = 2

    def trend(self, lower: Array, upper: Array) -> Array:
        return np.tile([0.0, -1.0], lower.size // 2)

    def value(self, z: Array) -> Array:
        return rel_entr(z[::2], np.where(z[1::2] > 0, z[1::2], np.nan))

    def gradient(self, z: Array, weights: Array) -> Array:
        ratio = z[::2] / z[1::2]
        return np.column_stack([weights * (np.log(np.maximum(ratio, TINY)) + 1), -weights * ratio]).ravel()

    def hessian(self, z: Array, weights: Array) -> LinearMap:
        vectors = np.column_stack([np.ones(weights.size), -z[::2] / z[1::2]])
        return _bent(np.zeros(z.size), vectors, weights / np.maximum(z[::2], 1e-13 * z[1::2]))


@dataclass(frozen=True)
class PairProduct(Function):
    """x·y, for pairs (x, y)."""

    width = 2
    curvature = Curvature.UNKNOWN

    def value(self, z: Array) -> Array:
        return z[::2] * z[1::2]

    def gradient(self, z: Array, weights: Array) -> Array:
        return (weights[:, None] * z.reshape(-1, 2)[:, ::-1]).ravel()

    def hessian(self, z: Array, weights: Array) -> LinearMap:
        parts = (np.repeat(weights, 2), np.arange(z.size) ^ 1, np.arange(z.size + 1))
        return Sparse(sp.csr_array(parts, shape=(z.size, z.size)))
