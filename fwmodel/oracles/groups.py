"""Blocks that see groups of entries only through their Euclidean norms."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fwmodel.arrays import Array, Index, row_norms
from fwmodel.linear import DiagonalPlusRankOnes, RankOnes
from fwmodel.oracles.base import Block, Face, Proximal, Role, subgradient


@dataclass(frozen=True, eq=False)
class Groups(Block):
    """`inner` at the norms of consecutive groups. With an ℓ1 ball or penalty: a group-norm ball or lasso."""

    inner: Block
    counts: Index

    @cached_property
    def size(self) -> int:
        return int(self.counts.sum())

    @property
    def has_linear_oracle(self) -> bool:
        return self.inner.has_linear_oracle

    @property
    def cost(self) -> float:
        return self.inner.cost + 1e5 + 40.0 * self.size

    def describe(self) -> str:
        return f"group-norm {'ball' if self.has_linear_oracle else 'penalty'} of {self.counts.size} groups"

    def value(self, x: Array) -> float:
        return self.inner.value(self._norms(x))

    def conform(self, metric: Array) -> Array:
        return self._spread(np.add.reduceat(metric, self._starts) / self.counts)

    def extent(self) -> tuple[Array, Array]:
        reach = self._spread(self.inner.extent()[1])
        return -reach, reach

    def domain(self) -> Block:
        return self if self.inner.domain() is self.inner else replace(self, inner=self.inner.domain())

    def floor(self) -> float:
        return self.inner.floor()

    def level_minimum(self, cost: Array, level: float) -> float:
        return self.inner.level_minimum(-self._norms(cost), level)

    def minimize_linear(self, cost: Array) -> Array:
        norms = self._norms(cost)
        return -cost * self._spread(self.inner.minimize_linear(-norms) / np.where(norms > 0, norms, 1.0))

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        target, group_metric = anchor - cost / metric, metric[self._starts]
        norms = self._norms(target)
        inner = self.inner.prox(np.zeros(norms.size), norms, group_metric)
        shrink = inner.point / np.where(norms > 0, norms, 1.0)
        point = target * self._spread(shrink)

        def face() -> Face:
            radial = inner.face()
            assert isinstance(radial.response, DiagonalPlusRankOnes)
            # A group whose norm is pinned can still turn.
            moving = shrink != 0
            moving[radial.index] = True
            groups, index = np.flatnonzero(moving), np.flatnonzero(self._spread(moving))
            counts, places = self.counts[groups], np.searchsorted(groups, radial.index)
            unit = target[index] / np.repeat(np.where(norms > 0, norms, 1.0)[groups], counts)
            along = np.zeros(groups.size)
            along[places] = radial.response.entries
            across = np.where(norms[groups] > 0, (shrink / group_metric)[groups], along)
            bends = [RankOnes(unit, counts, along - across)]
            for bend in radial.response.bends:
                wide = bend.placed(places, groups.size)
                runs = np.add.reduceat(counts, np.cumsum(wide.counts) - wide.counts)
                bends.append(RankOnes(unit * np.repeat(wide.vector, counts), runs, wide.gains))
            return Face(index, DiagonalPlusRankOnes(np.repeat(across, counts), bends))

        role = Role.SET if self.has_linear_oracle else Role.PENALTY
        return Proximal(point, face, lambda: {role: subgradient(cost, anchor, metric, point)})

    def _norms(self, x: Array) -> Array:
        largest = np.abs(x).max() or 1.0
        return largest * np.sqrt(np.add.reduceat((x / largest) ** 2, self._starts))

    def _spread(self, values: Array) -> Array:
        return np.repeat(values, self.counts)

    @cached_property
    def _starts(self) -> Index:
        return np.cumsum(self.counts) - self.counts


@dataclass(frozen=True, eq=False)
class SecondOrderCones(Block):
    """‖z‖₂ ≤ t for each of `count` runs (t, z) of `width` entries."""

    count: int
    width: int
    has_linear_oracle = False

    @property
    def size(self) -> int:
        return self.count * self.width

    def describe(self) -> str:
        return "second-order cone" + (f" × {self.count}" if self.count > 1 else "")

    def conform(self, metric: Array) -> Array:
        return np.repeat(metric.reshape(self.count, -1).mean(axis=1), self.width)

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        target = (anchor - cost / metric).reshape(self.count, -1)
        heights, norms = target[:, 0], row_norms(target[:, 1:], 2)
        outside = norms > np.abs(heights)
        keep = np.where(outside, (1 + heights / np.where(outside, norms, 1.0)) / 2, heights > 0)
        rows = target * keep[:, None]
        rows[outside, 0] = (keep * norms)[outside]
        point = rows.ravel()

        def face() -> Face:
            along = np.where(outside[:, None], target / np.where(outside, norms, 1.0)[:, None], 0.0)
            against = -along
            along[:, 0] = against[:, 0] = outside
            counts, ease = np.full(self.count, self.width), 1 / metric[:: self.width]
            bends = [
                RankOnes(along.ravel(), counts, (1 - keep) * ease / 2),
                RankOnes(against.ravel(), counts, -keep * ease / 2),
            ]
            return Face(np.arange(self.size), DiagonalPlusRankOnes(np.repeat(keep * ease, self.width), bends))

        return Proximal(point, face, lambda: {Role.SET: subgradient(cost, anchor, metric, point)})
