"""The cell of a polyhedral g around a point: a box, cut by disjoint rows, on which g is quadratic."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import Array, Index
from fwmodel.oracles.balls import Ball
from fwmodel.oracles.base import Block
from fwmodel.oracles.budget import Budget
from fwmodel.oracles.penalties import Kink
from fwmodel.oracles.restriction import base_of


def is_polyhedral(block: Block) -> bool:
    base = base_of(block)
    return base is not None and not base.curved and not (isinstance(block, Ball) and block.q != 1)


def row_count(block: Block) -> int:
    return (
        len(block.rows) if isinstance(block, Budget) else len(block.radii) if isinstance(block, Ball) else 0
    )


class PolyhedralCell(NamedTuple):
    """lower ≤ v ≤ upper, and least ≤ Σ normal·(v − x) ≤ most over each row's entries.

    `row` is −1 for an entry in no row. `slope` and `curvature` are g's derivatives at x, within the cell.
    """

    lower: Array
    upper: Array
    slope: Array
    curvature: Array
    row: Index
    normal: Array
    least: Array
    most: Array

    @classmethod
    def around(cls, blocks: Sequence[Block], x: Array, cost: Array) -> "PolyhedralCell":
        """An entry that sits on a kink takes the side to which `cost` pushes it."""
        size, start, limits = x.size, 0, [np.zeros((2, 0))]
        lower, upper, slope, curvature, normal = np.zeros((5, size))
        row = np.full(size, -1)
        for block in blocks:
            where, start = slice(start, start + block.size), start + block.size
            base, here = base_of(block), x[where]
            assert base
            lower[where], upper[where] = base.lower, base.upper
            if base.ridge:
                curvature[where] = base.ridge.curvature
                slope[where] = base.ridge.curvature * (here - base.ridge.centre)
            # An ℓ1 ball bends at its centre, as a penalty with no weight would.
            kink = Kink(block.centre.ravel(), 0 * here, 0 * here) if isinstance(block, Ball) else base.kink
            if kink:
                pushed_up = (cost[where] + slope[where] < 0) & (kink.at < base.upper) | (
                    kink.at <= base.lower
                )
                is_above = np.where(here == kink.at, pushed_up, here > kink.at)
                sided = isinstance(block, Ball) | (kink.up + kink.down > 0)
                lower[where] = np.where(is_above & sided, np.maximum(base.lower, kink.at), base.lower)
                upper[where] = np.where(~is_above & sided, np.minimum(base.upper, kink.at), base.upper)
                slope[where] += np.where(is_above, kink.up, -kink.down)
            if isinstance(block, Ball):
                normals = np.where(is_above, 1.0, -1.0).reshape(block.radii.shape) / block.radii
                room = 1 - (normals * (here.reshape(normals.shape) - block.centre)).sum(axis=1)
                ends = np.array([np.full(room.size, -np.inf), room])
            elif isinstance(block, Budget):
                normals = block.rows
                ends = np.array([block.least, block.most]) - (normals * here.reshape(normals.shape)).sum(
                    axis=1
                )
            else:
                continue
            first = sum(part.shape[1] for part in limits)
            row[where] = np.repeat(np.arange(first, first + len(normals)), normals.shape[1])
            normal[where] = normals.ravel()
            limits.append(ends)
        least, most = np.concatenate(limits, axis=1)
        return cls(lower, upper, slope, curvature, row, normal, least, most)

    def sides(self, x: Array) -> Array:
        """−1 for an entry at its lower bound, 1 at its upper, and else 0."""
        return np.where(x <= self.lower, -1, x >= self.upper)

    def row_sums(self, values: Array) -> Array:
        return np.bincount(self.row + 1, values, self.least.size + 1)[1:]

    def balancing_push(self, slope: Array, weights: Array) -> Array:
        """The dual of the rows that best cancels `slope`, by least squares with these weights."""
        weighted = self.normal * weights
        multipliers = -self.row_sums(weighted * slope) / self.row_sums(weighted * self.normal)
        return self.normal * np.append(multipliers, 0.0)[self.row]

    def placed(self, x: Array, move: Array, weights: Array) -> Array | None:
        """x + move, with what round-off left of the rows' violation taken off the entries that are inside.

        An infinite move stands for the bound on that side. None if the rows cannot be made to hold.
        """
        point = np.minimum(np.maximum(x + move, self.lower), self.upper)
        for _ in range(4 if self.least.size else 0):
            used = self.row_sums(self.normal * (point - x))
            excess = used - np.minimum(np.maximum(used, self.least), self.most)
            if (
                np.abs(excess) <= 2e-15 * self.row_sums(np.abs(self.normal) * (np.abs(point) + np.abs(x)))
            ).all():
                return point
            give = self.normal * weights * ((point > self.lower) & (point < self.upper))
            steps = np.append(excess / np.maximum(self.row_sums(give * self.normal), 1e-300), 0.0)
            point = np.minimum(np.maximum(point - give * steps[self.row], self.lower), self.upper)
        return None if self.least.size else point
