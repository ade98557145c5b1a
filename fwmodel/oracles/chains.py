"""Ordered sets and total variation in one dimension: prices on the steps between neighbouring entries."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fwmodel.arrays import Array, Index, Mask
from fwmodel.linear import DiagonalPlusRankOnes, RankOnes
from fwmodel.oracles.base import Block, BlockDuals, Face, Proximal, Role
from fwmodel.oracles.pooling import pooled, runs_of
from fwmodel.oracles.separable import Separable

# Pooling adds weights up and takes them off again, which loses the digits of their ratio.
WIDEST_METRIC = 1e8


@dataclass(frozen=True, eq=False)
class Chains(Block):
    """`base`, plus up[i] for each unit by which x[i + 1] is above x[i], and down[i] for each unit below.

    An infinite price is an ordering, and two zero prices end a chain. Along a chain, `base` has the same
    bounds and kink for all entries, so it acts after the pooling, and keeps its order and its ties. Its
    ridge is positive everywhere, and is even too if there is a kink.
    """

    base: Separable
    up: Array
    down: Array
    _last_answer: list[tuple[Array, Array]] = field(default_factory=list, init=False, repr=False)
    _last_levels: list[Array] = field(default_factory=list, init=False, repr=False)

    @property
    def size(self) -> int:
        return self.base.size

    @property
    def has_linear_oracle(self) -> bool:
        return self.base.has_linear_oracle

    @property
    def cost(self) -> float:
        return 5e5 + (600.0 if self._is_priced else 150.0) * self.size

    def describe(self) -> str:
        names = ["ordered set"] * bool(np.isinf([self.up, self.down]).any())
        name = " with ".join(names + ["total variation"] * self._is_priced) or "chain"
        if (count := self._runs[0].size) > 1:
            name += f" on {count} chains"
        is_bounded = np.isfinite(self.base.extent()).any()
        return name + " within bounds" * bool(is_bounded) + self.base.describe_penalties()

    def value(self, x: Array) -> float:
        if not self._is_priced:
            return self.base.value(x)
        steps, (up, down) = np.diff(x), self._finite_prices
        return self.base.value(x) + float(np.maximum(up[:-1] * steps, -down[:-1] * steps).sum())

    def extent(self) -> tuple[Array, Array]:
        return self.base.extent()

    def domain(self) -> Block:
        if not (self._is_priced or self.base.penalties):
            return self
        up, down = (np.where(prices == np.inf, np.inf, 0.0) for prices in (self.up, self.down))
        return Chains(self.base.domain(), up, down) if up.any() or down.any() else self.base.domain()

    def conform(self, metric: Array) -> Array:
        if not self.base.kink:
            return np.maximum(metric, metric.max() / WIDEST_METRIC)
        starts, counts = self._runs
        return (np.add.reduceat(metric, starts) / counts).repeat(counts)

    def minimize_linear(self, cost: Array) -> Array:
        for known, answer in self._last_answer:
            if np.array_equal(known, cost):
                return answer.copy()
        if self.base.ridge:
            answer = self.prox(cost, self.base.ridge.centre, np.zeros(self.size)).point
        else:
            # Each level set of the pooled cost solves the problem over two values.
            answer = self.base.minimize_linear(-pooled(-cost, np.ones(self.size), self.up, self.down))
        self._last_answer[:] = [(cost.copy(), answer.copy())]
        return answer

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        if ridge := self.base.ridge:
            cost, metric = cost + ridge.curvature * (anchor - ridge.centre), metric + ridge.curvature
        target, plain = anchor - cost / metric, self._plain
        levels = pooled(target, metric, self.up, self.down, *self._last_levels)
        self._last_levels[:] = [levels.copy()]
        if plain.kink:
            # Round-off in the metric must not part the entries of a pool.
            point = plain.solve(np.zeros(self.size), levels, metric[self._runs[0]].repeat(self._runs[1]))
        else:
            point = levels if plain.is_plain else np.clip(levels, plain.lower, plain.upper)

        def face() -> Face:
            index = np.flatnonzero(plain.response(point, metric))
            if not index.size:
                return Face(index, DiagonalPlusRankOnes(np.zeros(0), []))
            starts, counts = runs_of((self._is_last | np.append(np.diff(levels) != 0, True))[index])
            pools = RankOnes(np.ones(index.size), counts, 1 / np.add.reduceat(metric[index], starts))
            return Face(index, DiagonalPlusRankOnes(np.zeros(index.size), [pools]))

        def duals() -> BlockDuals:
            parts = plain.split(metric * (levels - point), point)
            at_ends = self._at_ends(parts[Role.BOUNDS])
            links = metric * (target - levels) + parts[Role.BOUNDS] - at_ends
            return {Role.PENALTY: parts[Role.PENALTY], Role.BOUNDS: at_ends, Role.SET: links}

        return Proximal(point, face, duals)

    def _at_ends(self, dual: Array) -> Array:
        """A rising chain needs its lower bound only at its first entry, and its upper only at its last."""
        starts, counts = self._runs
        rises = np.logical_and.reduceat((self.down == np.inf) | self._is_last, starts)
        moved = np.where(rises.repeat(counts), 0.0, dual)
        moved[starts] += rises * np.add.reduceat(np.minimum(dual, 0.0), starts)
        moved[starts + counts - 1] += rises * np.add.reduceat(np.maximum(dual, 0.0), starts)
        return moved

    @cached_property
    def _plain(self) -> Separable:
        return replace(self.base, ridge=None)

    @cached_property
    def _is_last(self) -> Mask:
        return (self.up == 0) & (self.down == 0)

    @cached_property
    def _runs(self) -> tuple[Index, Index]:
        return runs_of(self._is_last)

    @cached_property
    def _finite_prices(self) -> list[Array]:
        return [np.where(prices < np.inf, prices, 0.0) for prices in (self.up, self.down)]

    @cached_property
    def _is_priced(self) -> bool:
        return any(prices.any() for prices in self._finite_prices)
