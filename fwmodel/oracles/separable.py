"""A box with penalties on single entries: every oracle is a formula, entry by entry."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fwmodel.arrays import Array, Mask
from fwmodel.linear import DiagonalPlusRankOnes
from fwmodel.oracles.base import Block, BlockDuals, Face, Proximal, Role, subgradient
from fwmodel.oracles.penalties import Entropy, Kink, PowerPenalty, Ridge


@dataclass(frozen=True, eq=False)
class Separable(Block):
    """lower ≤ x ≤ upper, with up to three penalties. Bounds may be infinite."""

    lower: Array
    upper: Array
    kink: Kink | None = None
    ridge: Ridge | None = None
    curved: PowerPenalty | Entropy | None = None

    @classmethod
    def free(cls, size: int) -> "Separable":
        return cls(np.full(size, -np.inf), np.full(size, np.inf))

    @property
    def size(self) -> int:
        return self.lower.size

    @cached_property
    def penalties(self) -> list[Kink | Ridge | PowerPenalty | Entropy]:
        return [part for part in (self.kink, self.ridge, self.curved) if part]

    @cached_property
    def is_plain(self) -> bool:
        """No bounds and no penalties."""
        return not (self.penalties or any(self._sides))

    @cached_property
    def held(self) -> Mask:
        """The entries that no linear cost can push to infinity."""
        held = np.isfinite(self.lower) & np.isfinite(self.upper)
        if self.ridge:
            held |= self.ridge.curvature > 0
        return held | (self.curved.weights > 0) if self.curved else held

    @cached_property
    def has_linear_oracle(self) -> bool:
        return bool(self.held.all())

    @property
    def cost(self) -> float:
        return 2e5 + 300.0 * self.size if self.curved else 2e4 + 12.0 * self.size

    def describe(self) -> str:
        finite = np.isfinite(self.lower), np.isfinite(self.upper)
        bounds = "box" if np.all(finite) else "one-sided bounds" if np.any(finite) else "free"
        return bounds + self.describe_penalties()

    def describe_penalties(self) -> str:
        names = ["ℓ1 penalty"] * bool(self.kink) + ["ridge"] * bool(self.ridge)
        if self.curved:
            names.append("entropy" if isinstance(self.curved, Entropy) else f"ℓ{self.curved.p:g} power")
        return " with " + " and ".join(names) if names else ""

    def value(self, x: Array) -> float:
        return sum(part.value(x) for part in self.penalties)

    def minimize_linear(self, cost: Array) -> Array:
        if not self.penalties and np.count_nonzero(cost) == cost.size:
            return np.where(cost > 0, self.lower, self.upper)
        zeros = np.zeros(self.size)
        return self.solve(cost, zeros, zeros)

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        point = self.solve(cost, anchor, metric)

        def face() -> Face:
            response = self.response(point, metric)
            index = np.flatnonzero(response)
            return Face(index, DiagonalPlusRankOnes(response[index], []))

        return Proximal(point, face, lambda: self.split(subgradient(cost, anchor, metric, point), point))

    def extent(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def domain(self) -> "Separable":
        return Separable(self.lower, self.upper) if self.penalties else self

    def floor(self) -> float:
        return self.curved.floor() if self.curved else 0.0

    def level_minimum(self, cost: Array, level: float) -> float:
        if not self.kink or self.ridge or self.curved:
            return -np.inf
        if not any(self._sides):
            # Without bounds, the raised penalty holds every entry at its kink.
            factor = float(np.fmax(-cost / self.kink.up, cost / self.kink.down).max(initial=1.0)) * (
                1 + 1e-15
            )
            return (
                float(cost @ self.kink.at) - (factor - 1) * level if np.isfinite(factor * level) else -np.inf
            )
        rising, falling = (cost < 0) & (self.upper == np.inf), (cost > 0) & (self.lower == -np.inf)
        ratios = np.concatenate(
            [-cost[rising] / self.kink.up[rising], cost[falling] / self.kink.down[falling]]
        )
        # Raising the penalty by this factor holds every entry, and costs at most (factor − 1)·level.
        factor = float(ratios.max(initial=1.0)) * (1 + 1e-15)
        if not np.isfinite(factor * level):
            return -np.inf
        raised = replace(self, kink=Kink(self.kink.at, factor * self.kink.up, factor * self.kink.down))
        point = raised.minimize_linear(cost)
        return float(cost @ point) + raised.value(point) - (factor - 1) * level

    def solve(self, cost: Array, anchor: Array, metric: Array) -> Array:
        """The proximal point. The metric may be zero, and then the answer may be infinite."""
        if self.ridge:
            cost = cost + self.ridge.curvature * (anchor - self.ridge.centre)
            metric = metric + self.ridge.curvature
        if self.kink:
            above = self._smooth_root(cost + self.kink.up, anchor, metric)
            below = self._smooth_root(cost - self.kink.down, anchor, metric)
            point = np.fmin(np.fmax(self.kink.at, above), below)
        else:
            point = self._smooth_root(cost, anchor, metric)
            if point.size and not metric[metric.argmin()]:
                point = np.where(np.isnan(point), anchor, point)
        has_lower, has_upper = self._sides
        if has_lower:
            np.maximum(point, self.lower, out=point)
        return np.minimum(point, self.upper, out=point) if has_upper else point

    def response(self, point: Array, metric: Array) -> Array:
        """−d point / d cost, entry by entry."""
        moves = (point > self.lower) & (point < self.upper)
        if self.kink:
            moves &= (point != self.kink.at) | (self.kink.up + self.kink.down == 0)
        if self.ridge:
            metric = metric + self.ridge.curvature
        if self.curved:
            metric = metric + np.fmax(self.curved.curvature(point - self.curved.centre), 0.0)
        return np.fmax(moves / metric, 0.0)

    def split(self, dual: Array, point: Array) -> BlockDuals:
        """Share a subgradient between the kink and the bounds, after the smooth penalties take theirs."""
        dual = self.without_smooth(dual, point)
        kink = np.zeros(self.size)
        if self.kink:
            least = np.where(point > self.kink.at, self.kink.up, -self.kink.down)
            most = np.where(point < self.kink.at, -self.kink.down, self.kink.up)
            kink = np.clip(dual, least, most)
        least, most = np.where(point <= self.lower, -np.inf, 0.0), np.where(point >= self.upper, np.inf, 0.0)
        return {Role.PENALTY: kink, Role.BOUNDS: np.clip(dual - kink, least, most)}

    def without_smooth(self, dual: Array, point: Array) -> Array:
        """A subgradient less the slopes of the smooth penalties."""
        if self.ridge:
            dual = dual - self.ridge.curvature * (point - self.ridge.centre)
        if self.curved:
            slope = self.curved.slope(point - self.curved.centre)
            dual = np.where(np.isinf(slope), 0.0, dual - np.nan_to_num(slope))
        return dual

    @cached_property
    def _sides(self) -> tuple[bool, bool]:
        """Whether any lower bound is finite, and whether any upper one is."""
        return bool(np.isfinite(self.lower).any()), bool(np.isfinite(self.upper).any())

    def _smooth_root(self, cost: Array, anchor: Array, metric: Array) -> Array:
        """Where the slope vanishes, ignoring bounds and kink. NaN where it vanishes everywhere."""
        plain = anchor - cost / metric
        if not self.curved:
            return plain
        centre = self.curved.centre
        root = centre + self.curved.balance(metric * (anchor - centre) - cost, metric)
        return np.where(self.curved.weights > 0, root, plain)
