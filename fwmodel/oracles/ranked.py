"""Sorted weights, Σ wᵢ·x₍ᵢ₎, as a penalty or under a limit, on a set that treats all its entries alike.

Such a problem keeps the order of its target. So each oracle sorts once, and then pools adjacent violators, as
in the proximal map of SLOPE (Bogdan, van den Berg, Sabatti, Su and Candès).
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.optimize import isotonic_regression

from fwmodel.arrays import EPSILON, Array, Index
from fwmodel.linear import Implicit
from fwmodel.oracles.base import Block, BlockDuals, Face, Proximal, Role, uniform
from fwmodel.oracles.budget import Budget
from fwmodel.oracles.pooling import runs_of
from fwmodel.oracles.separable import Separable

# A search for the limit's multiplier ends on an exact piece within tens of trials. This guards round-off.
MOST_TRIALS = 200


@dataclass(frozen=True, eq=False)
class Ranked(Block):
    """The penalty ⟨weights, x in falling order⟩ on `inner`, whose bounds and row are the same for all.

    `weights` fall, and are nonnegative. With `by_size`, the magnitudes of x take its place throughout, and
    `inner` is a box from zero.
    """

    weights: Array
    inner: Separable | Budget
    by_size: bool = False

    @classmethod
    def free(cls, weights: Array, by_size: bool) -> "Ranked":
        box = Separable.free(weights.size)
        return cls(weights, replace(box, lower=np.zeros(weights.size)) if by_size else box, by_size)

    @property
    def size(self) -> int:
        return self.weights.size

    @property
    def has_linear_oracle(self) -> bool:
        return self.inner.has_linear_oracle

    @property
    def cost(self) -> float:
        return 5e5 + 500.0 * self.size + self.inner.cost

    def describe(self) -> str:
        name = "sorted ℓ1 norm" if self.by_size else "sorted weights"
        is_open = isinstance(self._plain, Separable) and self._plain.is_plain
        return name if is_open else f"{name}, with {self._plain.describe()}"

    def value(self, x: Array) -> float:
        return float(self.weights @ np.sort(np.abs(x) if self.by_size else x)[::-1])

    def extent(self) -> tuple[Array, Array]:
        return self._plain.extent()

    def domain(self) -> Block:
        return self._plain

    def floor(self) -> float:
        return float(self.weights.sum() * self.inner.extent()[0][0])

    def conform(self, metric: Array) -> Array:
        return uniform(metric)

    def level_minimum(self, cost: Array, level: float) -> float:
        if self.inner.extent()[0][0] < 0:
            return -np.inf
        return level * min(1 - self.gauge(-cost), 0.0)

    def gauge(self, dual: Array) -> float:
        """The least multiple of the weights whose partial sums are above the dual's."""
        return float((np.cumsum(self.sort(dual)[0]) / np.cumsum(self.weights)).max())

    def minimize_linear(self, cost: Array) -> Array:
        gains, ranking = self.sort(-cost)
        return ranking.undo(self.best(gains, 1.0, self.inner))

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        targets, ranking = self.sort(anchor - cost / metric)
        return Shrunk(self, targets, 1 / metric[0]).proximal(ranking, metric[0], Role.PENALTY)

    def sort(self, x: Array) -> tuple[Array, "Ranking"]:
        signs = np.where(x < 0, -1.0, 1.0) if self.by_size else np.ones(x.size)
        order = np.argsort(-signs * x)
        return (signs * x)[order], Ranking(order, signs[order])

    def best(self, gains: Array, price: float, inner: Block) -> Array:
        """In falling order, as the gains are: the maximizer of ⟨gains − price·weights, v⟩."""
        levels = _falling(gains - price * self.weights)
        starts, counts = _pools(levels)
        means = np.add.reduceat(inner.minimize_linear(-levels), starts) / counts
        return np.clip(means.repeat(counts), *inner.extent())

    @cached_property
    def _plain(self) -> Separable | Budget:
        upper = self.inner.extent()[1]
        return Separable(-upper, upper) if self.by_size else self.inner


@dataclass(frozen=True, eq=False)
class RankedLimit(Block):
    """The points at which `penalty` is at most `level`. Some point is below it."""

    penalty: Ranked
    level: float
    _last_multiplier: list[float] = field(default_factory=lambda: [0.0], init=False, repr=False)

    @property
    def size(self) -> int:
        return self.penalty.size

    @property
    def has_linear_oracle(self) -> bool:
        return self._hull.has_linear_oracle

    @property
    def cost(self) -> float:
        return 4 * self.penalty.cost

    def describe(self) -> str:
        return f"limit on the {self.penalty.describe()}"

    def extent(self) -> tuple[Array, Array]:
        return replace(self.penalty, inner=self._hull).extent()

    def conform(self, metric: Array) -> Array:
        return uniform(metric)

    @cached_property
    def lowest(self) -> Array:
        """The point of least penalty. Its entries are equal, and perhaps −∞."""
        inner = self.penalty.inner
        least = inner.least[0] / self.size if isinstance(inner, Budget) else -np.inf
        return np.maximum(inner.extent()[0], least)

    def minimize_linear(self, cost: Array) -> Array:
        gains, ranking = self.penalty.sort(-cost)
        return ranking.undo(self._best(gains))

    def _best(self, gains: Array) -> Array:
        """Kelley's cutting planes on the limit's multiplier, which end with a point on either side of it."""
        penalty, weights, gains = self.penalty, self.penalty.weights, gains / (np.abs(gains).max() or 1.0)
        over = penalty.best(gains, 0.0, self._hull)
        if weights @ over <= self.level:
            return over
        under = penalty.best(0 * gains, 1.0, self._hull)
        for _ in range(MOST_TRIALS):
            price = float(gains @ (over - under)) / float(weights @ (over - under))
            found, net = penalty.best(gains, price, self._hull), gains - price * weights
            noise = 8 * EPSILON * float((np.abs(gains) + price * weights) @ (np.abs(found) + np.abs(over)))
            if net @ (found - over) <= noise:
                break
            over, under = (found, under) if weights @ found > self.level else (over, found)
        return self._between(over, under)

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        targets, ranking = self.penalty.sort(anchor - cost / metric)
        found = Shrunk(self.penalty, targets, 0.0)
        if is_tight := bool(self.penalty.weights @ found.point > self.level):
            found = self._on_the_limit(found, self._last_multiplier[0] / metric[0])
            self._last_multiplier[0] = found.price * metric[0]
        return found.proximal(ranking, metric[0], Role.SET, is_tight)

    def _on_the_limit(self, found: "Shrunk", guess: float) -> "Shrunk":
        """Newton's method on the multiplier, in which the penalty is piecewise linear, inside a bracket."""
        weights, targets, over, under = self.penalty.weights, found.targets, found, None
        reach = (np.abs([targets, found.point]).max() + abs(self.level) / weights[0]) / weights[0]
        if 0 < guess < reach:
            found = Shrunk(self.penalty, targets, guess)
        for _ in range(MOST_TRIALS):
            excess = float(weights @ found.point) - self.level
            if abs(excess) <= 8 * EPSILON * float(weights @ np.abs(found.point)):
                return found
            over, under = (found, under) if excess > 0 else (over, found)
            high = under.price if under else np.inf
            price: float = found.price + excess / np.float64(found.along(weights) @ weights[found.free])
            if abs(price - found.price) <= 4 * EPSILON * found.price:
                price = found.price * (1 + np.sign(excess) * 8 * EPSILON)
            if not over.price < price < high:
                price = (over.price + high) / 2 if under else 4 * over.price + reach
            if not over.price < price < high or high - over.price <= 32 * EPSILON * over.price:
                break
            found = Shrunk(self.penalty, targets, price)
        # A far target leaves the multiplier too few digits.
        if self.has_linear_oracle and EPSILON * np.abs(targets).max() > np.ptp(self._hull.extent()):
            over.point = self._best(targets)
        else:
            over.point = self._between(over.point, under.point if under else self.lowest)
        return over

    def _between(self, over: Array, under: Array) -> Array:
        weights = self.penalty.weights
        share = (self.level - weights @ under) / (weights @ (over - under))
        return np.clip(under + share * (over - under), *self._hull.extent())

    @cached_property
    def _hull(self) -> Separable | Budget:
        """With the upper bound that the limit implies."""
        inner, weights = self.penalty.inner, self.penalty.weights
        box = inner.base if isinstance(inner, Budget) else inner
        if box.lower[0] > -np.inf:
            most = (self.level - box.lower[0] * weights[1:].sum()) / weights[0]
            box = replace(box, upper=np.minimum(box.upper, most))
        return replace(inner, base=box) if isinstance(inner, Budget) else box


@dataclass(frozen=True)
class Ranking:
    """Place k of a sorted vector holds signs[k]·x[order[k]]."""

    order: Index
    signs: Array

    def undo(self, values: Array) -> Array:
        x = np.empty(values.size)
        x[self.order] = self.signs * values
        return x


class Shrunk:
    """The proximal point of price·penalty at unit metric, for targets in falling order."""

    def __init__(self, penalty: Ranked, targets: Array, price: float) -> None:
        self.penalty, self.targets, self.price = penalty, targets, price
        self.levels = _falling(targets - price * penalty.weights) if price else targets
        self._held = penalty.inner.prox(np.zeros(targets.size), self.levels, np.ones(targets.size))
        self.point = self._held.point

    @cached_property
    def _face(self) -> Face:
        return self._held.face()

    @property
    def free(self) -> Index:
        return self._face.index

    @cached_property
    def _means(self) -> tuple[sp.csr_array, sp.csc_array]:
        """A matrix with orthonormal rows that span the pools of the free entries, and its transpose."""
        starts, counts = _pools(self.levels[self.free] if self.price else self.free)
        parts = counts.repeat(counts) ** -0.5, np.arange(self.free.size), np.append(starts, self.free.size)
        rows = sp.csr_array(parts, shape=(starts.size, self.free.size))
        return rows, rows.T

    def along(self, values: Array) -> Array:
        """The projection onto the face, by free entry."""
        return self._projected(values[self.free])

    def _projected(self, values: Array) -> Array:
        if not self.free.size:
            return values
        rows, columns = self._means
        return self._face.response.apply(columns @ (rows @ values))

    def proximal(self, ranking: Ranking, metric: float, role: Role, is_tight: bool = False) -> Proximal:
        def face() -> Face:
            weights, signs = self.penalty.weights, ranking.signs[self.free, None]
            back = np.argsort(ranking.order[self.free])
            forth, normal = np.argsort(back), self.along(weights) * is_tight
            size = np.linalg.norm(normal)
            normal = normal / size if size > 1e-8 * weights[0] else 0 * normal

            def product(vectors: Array) -> Array:
                vectors = signs * vectors[forth]
                moves = self._projected(vectors) - np.outer(normal, normal @ vectors)
                return (signs / metric * moves)[back]

            response = Implicit((back.size, back.size), product, cost=2e5 + 100.0 * back.size)
            return Face(ranking.order[self.free][back], response)

        def duals() -> BlockDuals:
            parts = self._held.duals()
            parts.pop(Role.PENALTY)
            if self.penalty.by_size:  # What holds a magnitude at zero is the penalty's own kink.
                parts[Role.BOUNDS] = np.maximum(parts[Role.BOUNDS], 0.0)
            parts[role] = self.targets - self.point - sum(parts.values())
            return {name: metric * ranking.undo(dual) for name, dual in parts.items()}

        return Proximal(ranking.undo(self.point), face, duals)


def _falling(values: Array) -> Array:
    return isotonic_regression(values, increasing=False).x


def _pools(levels: Array) -> tuple[Index, Index]:
    return runs_of(np.append(levels[1:] != levels[:-1], True))
