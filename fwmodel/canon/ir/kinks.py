"""The convex atoms that are not smooth. Each maps a run of `width` entries to one number."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from fwmodel.arrays import Array, row_norms
from fwmodel.oracles.balls import Ball
from fwmodel.oracles.base import Block
from fwmodel.oracles.budget import Budget
from fwmodel.oracles.completions import Completed, Completions
from fwmodel.oracles.groups import Groups
from fwmodel.oracles.layouts import Rectangular, Symmetric
from fwmodel.oracles.penalties import Kink
from fwmodel.oracles.ranked import Ranked
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.spectral import Spectral
from fwmodel.oracles.support import Support
from fwmodel.smooth.base import Curvature, trend_away_from_zero


class Kinked(ABC):
    curvature = Curvature.CONVEX

    @property
    def width(self) -> int:
        return 1

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, np.inf

    def output_size(self, input_size: int) -> int:
        return input_size // self.width

    def trend(self, lower: Array, upper: Array) -> Array:
        return trend_away_from_zero(lower, upper)

    @abstractmethod
    def value(self, z: Array) -> Array: ...

    @abstractmethod
    def penalty(self, weights: Array) -> Block:
        """⟨weights, value(z)⟩ as a block."""

    def facets(self) -> tuple[Array, Array] | None:
        """(places, signs), if the value is the largest of signs[k]·z[places[k]]."""
        return None


def l1_penalty(up: Array, down: Array) -> Separable:
    endless = np.full(up.size, np.inf)
    return Separable(-endless, endless, Kink(np.zeros(up.size), up, down))


@dataclass(frozen=True)
class Abs(Kinked):
    def value(self, z: Array) -> Array:
        return np.abs(z)

    def penalty(self, weights: Array) -> Block:
        return l1_penalty(weights, weights)

    def facets(self) -> tuple[Array, Array]:
        return np.array([0, 0]), np.array([1.0, -1.0])


@dataclass(frozen=True)
class Pos(Kinked):
    def trend(self, lower: Array, upper: Array) -> Array:
        return np.ones(lower.size)

    def value(self, z: Array) -> Array:
        return np.maximum(z, 0.0)

    def penalty(self, weights: Array) -> Block:
        return l1_penalty(weights, np.zeros(weights.size))

    def facets(self) -> tuple[Array, Array]:
        return np.array([0, 0]), np.array([1.0, 0.0])


@dataclass(frozen=True)
class Largest(Kinked):
    """The sum of the `count` largest entries. `count` may be fractional, and is below `width`."""

    width: int = 1
    count: float = 1.0
    limits = (-np.inf, np.inf)

    def trend(self, lower: Array, upper: Array) -> Array:
        return np.ones(lower.size)

    def value(self, z: Array) -> Array:
        shares = np.minimum(self.count - np.arange(np.ceil(self.count)), 1.0)
        return np.sort(z.reshape(-1, self.width), axis=1)[:, ::-1][:, : shares.size] @ shares

    def penalty(self, weights: Array) -> Block:
        caps = np.repeat(weights if self.count > 1 else np.full(weights.size, np.inf), self.width)
        totals = self.count * weights
        dual = Budget(
            Separable(np.zeros(caps.size), caps), np.ones((weights.size, self.width)), totals, totals
        )
        return Support(dual, "maximum" if self.count == 1 else f"sum of the {self.count:g} largest")

    def facets(self) -> tuple[Array, Array] | None:
        return (np.arange(self.width), np.ones(self.width)) if self.count == 1 else None


@dataclass(frozen=True, eq=False)
class SortedSum(Kinked):
    """⟨shares, z in falling order⟩, or of |z| with `by_size`. The shares fall to no less than zero.

    It takes one run.
    """

    shares: Array
    by_size: bool

    @property
    def width(self) -> int:
        return self.shares.size

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0 if self.by_size else -np.inf, np.inf

    @property
    def drops(self) -> Array:
        """It is the sum over k of drops[k] times the sum of the k + 1 largest."""
        return -np.diff(self.shares, append=0.0)

    def trend(self, lower: Array, upper: Array) -> Array:
        return trend_away_from_zero(lower, upper) if self.by_size else np.ones(lower.size)

    def value(self, z: Array) -> Array:
        return np.array([self.penalty(np.ones(1)).value(z)])

    def penalty(self, weights: Array) -> Ranked:
        return Ranked.free(weights[0] * self.shares, self.by_size)


@dataclass(frozen=True)
class Norm(Kinked):
    """The ℓp norm for 1 < p ≤ ∞."""

    p: float
    width: int = 1

    def value(self, z: Array) -> Array:
        return row_norms(z.reshape(-1, self.width), self.p)

    def penalty(self, weights: Array) -> Block:
        if self.p == 2:
            return Groups(l1_penalty(weights, weights), np.full(weights.size, self.width))
        dual = Ball.plain(1 / (1 - 1 / self.p), np.repeat(weights[:, None], self.width, axis=1))
        return Support(dual, f"ℓ{self.p:g} norm".replace("inf", "∞"), is_norm=True)

    def facets(self) -> tuple[Array, Array] | None:
        if self.p < np.inf:
            return None
        return np.tile(np.arange(self.width), 2), np.repeat([1.0, -1.0], self.width)


def is_euclidean(function: object) -> bool:
    return isinstance(function, Norm) and function.p == 2


@dataclass(frozen=True, eq=False)
class OfSpectrum(Kinked):
    """The sum of `inner` over a matrix's eigenvalues or singular values. It takes one matrix."""

    inner: Kinked
    layout: Rectangular | Symmetric
    name: str

    @property
    def width(self) -> int:
        return self.layout.size

    @property
    def limits(self) -> tuple[float, float]:
        return self.inner.limits

    def trend(self, lower: Array, upper: Array) -> Array:
        return np.zeros(lower.size)

    def value(self, z: Array) -> Array:
        return np.array([self.penalty(np.ones(1)).value(z)])

    def penalty(self, weights: Array) -> Block:
        inner = self.inner.penalty(np.repeat(weights, self.inner.output_size(self.layout.rank)))
        return Spectral(inner, self.layout, self.name)


@dataclass(frozen=True, eq=False)
class CompletionNorm(OfSpectrum):
    """It takes a few entries of the matrix. Its value is the nuclear norm of their completion, or more."""

    completions: Completions

    @classmethod
    def of(cls, completions: Completions) -> "CompletionNorm":
        return cls(Abs(), completions.layout, "nuclear norm", completions)

    @property
    def width(self) -> int:
        return self.completions.pattern.places.size

    def value(self, z: Array) -> Array:
        return np.array([self.completions.settled(z)[2]])

    def penalty(self, weights: Array) -> Block:
        return Completed(self.completions, float(weights[0]))
