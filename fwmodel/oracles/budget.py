"""A separable block cut by one linear row per group: simplices, knapsacks, the SVM dual's set."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fwmodel.arrays import EPSILON, Array, compact, is_uniform, row_sums
from fwmodel.linear import DiagonalPlusRankOnes, RankOnes
from fwmodel.oracles.base import Block, BlockDuals, Face, Proximal, Role, subgradient
from fwmodel.oracles.penalties import Entropy
from fwmodel.oracles.search import Trial, find_multiplier, find_multipliers
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.thresholds import capped_threshold, shrink, threshold


@dataclass(frozen=True, eq=False)
class Budget(Block):
    """`base`, with least[k] ≤ ⟨rows[k], x_k⟩ ≤ most[k] for each run x_k of x. No row holds a zero."""

    base: Separable
    rows: Array
    least: Array
    most: Array

    @property
    def size(self) -> int:
        return self.base.size

    @cached_property
    def has_linear_oracle(self) -> bool:
        return self._tight.has_linear_oracle

    @cached_property
    def is_simplex(self) -> bool:
        """Whether each run is a simplex, perhaps weighted or shifted, with no penalty."""
        return self._is_uncapped and not self.base.penalties

    @property
    def cost(self) -> float:
        if self.is_simplex:
            return 1e5 + 60.0 * self.size
        return (3e5 if len(self.rows) == 1 else 2e6) + 6 * self.base.cost

    def describe(self) -> str:
        shape = "box cut by a row" if np.isfinite([self.base.lower, self.base.upper]).any() else "slab"
        if self._has_corner:
            shape = "simplex" if self._is_uncapped else "capped simplex"
        repeats = f" × {len(self.rows)}" if len(self.rows) > 1 else ""
        return shape + repeats + self.base.describe_penalties()

    def value(self, x: Array) -> float:
        return self.base.value(x)

    def extent(self) -> tuple[Array, Array]:
        return self._tight.extent()

    def domain(self) -> "Budget":
        return replace(self, base=self.base.domain()) if self.base.penalties else self

    def floor(self) -> float:
        return self.base.floor()

    def minimize_linear(self, cost: Array) -> Array:
        if self.is_simplex:
            return self._best_corner(cost)
        if not (self.base.ridge or self.base.curved):
            return self._fill_cheapest_first(cost)
        if self._is_softmax:
            return self._softmax(cost)
        zeros = np.zeros(self.size)
        return self._solve(self._tight, cost, zeros, zeros)[0]

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        found = self._project(anchor - cost / metric, metric) if self.is_simplex else None
        point, multipliers = found or self._solve(self._roomy, cost, anchor, metric)

        def face() -> Face:
            active = (multipliers != 0) | (self.least == self.most)
            return face_along(self.base.response(point, metric), self.rows * active[:, None])

        def duals() -> BlockDuals:
            budget = (multipliers[:, None] * self.rows).ravel()
            rest = subgradient(cost, anchor, metric, point) - budget
            return {Role.BUDGET: budget, **self.base.split(rest, point)}

        return Proximal(point, face, duals)

    def _project(self, target: Array, metric: Array) -> tuple[Array, Array] | None:
        """The closed form for simplices. None leaves the case to the search."""
        shape, lower = self.rows.shape, self.base.lower
        heights, rates = (
            (target if self._is_standard else target - lower).reshape(shape),
            1 / metric.reshape(shape),
        )
        if not self._is_standard:
            heights, rates = heights * self.rows, rates * self.rows**2
        total, binding = self._room[1], None
        if self._has_slack:
            usage = row_sums(np.maximum(heights, 0.0))
            total = np.minimum(np.maximum(usage, self._room[0]), total)
            binding = total != usage
            if not binding.any():
                return np.maximum(target, lower), np.zeros(len(total))
        if not (found := shrink(heights, rates, total, binding)):
            return None
        kept, multipliers = found
        point = kept.ravel() if self._is_standard else lower + (kept / self.rows).ravel()
        if self._has_upper:
            np.minimum(point, self.base.upper, out=point)
        return point, multipliers

    def _solve(self, base: Separable, cost: Array, anchor: Array, metric: Array) -> tuple[Array, Array]:
        rows, shape = self.rows, self.rows.shape
        target, binding = self.most, np.ones(len(rows), dtype=bool)
        if self._has_slack:
            unconstrained = base.solve(cost, anchor, metric)
            usage = row_sums(rows * unconstrained.reshape(shape))
            target = np.clip(usage, self.least, self.most)
            binding = target != usage
            if not binding.any():
                return unconstrained, np.zeros(len(rows))

        # The last trial's steps that moved its points, and that the multipliers have yet to take.
        owed = np.zeros(len(rows))

        def evaluate(multipliers: Array) -> Trial:
            owed[:] = 0.0
            flat = base.solve(cost + (multipliers[:, None] * rows).ravel(), anchor, metric)
            points = flat.reshape(shape)
            used = rows * points
            excess, magnitude = row_sums(used) - target, row_sums(np.abs(used))
            solved = np.abs(excess) <= 8 * EPSILON * magnitude
            if solved.all():
                return Trial(points, np.zeros(len(rows)), excess)
            moves = base.response(flat, metric).reshape(shape) * rows
            step = excess / row_sums(moves * rows)
            if self._is_exponential:
                # The sum is nearly exponential in the multiplier, so Newton's method runs on its logarithm.
                shares = excess / (target - self._spent_at_corner)
                step = np.where(np.abs(shares) > 1e-6, step * (1 + shares) * np.log1p(shares) / shares, step)
            near = ~solved & (np.abs(excess) <= 1e-9 * magnitude)
            if near.any():
                # The multiplier has run out of digits: take the last step on the points themselves.
                moved = np.clip(flat - (step[:, None] * moves).ravel(), *base.extent()).reshape(shape)
                near &= np.abs(row_sums(rows * moved) - target) <= 8 * EPSILON * magnitude
                points, solved = np.where(near[:, None], moved, points), solved | near
                owed[near] = step[near]
            return Trial(points, np.where(solved, 0.0, excess), step)

        def spread() -> Array:
            return np.abs((cost - metric * anchor).reshape(shape) / rows).max(axis=1)

        guess = np.where(binding, self._guess(base, cost, anchor, metric, target), 0.0)
        if len(rows) == 1:
            along = _along_row(base, rows[0], target[0], cost, anchor, metric)
            if found := find_multiplier(along, guess[0], lambda: spread()[0] / 8):
                return found[0], np.array([found[1]])
        points, multipliers = find_multipliers(evaluate, guess, spread)
        return np.minimum(np.maximum(points.ravel(), base.lower), base.upper), multipliers + owed

    def _guess(self, base: Separable, cost: Array, anchor: Array, metric: Array, target: Array) -> Array:
        rows, shape = self.rows, self.rows.shape
        if base.ridge:
            cost, metric = (
                cost + base.ridge.curvature * (anchor - base.ridge.centre),
                metric + base.ridge.curvature,
            )
        if self._is_uncapped and not (base.curved or base.kink) and metric.all():
            heights = rows * (anchor - cost / metric - base.lower).reshape(shape)
            return threshold(heights, rows**2 / metric.reshape(shape), target - self._spent_at_corner)
        if shape[1] <= 600 and not (base.curved or base.kink) and metric.all() and base.held.all():
            ends = [rows * bound.reshape(shape) for bound in base.extent()]
            heights, rates = rows * (anchor - cost / metric).reshape(shape), rows**2 / metric.reshape(shape)
            if np.isfinite(
                guess := capped_threshold(heights, rates, np.minimum(*ends), np.maximum(*ends), target)
            ).all():
                return guess
        if self._is_exponential and base.curved:
            # The answer without the proximal term, which matters only for entries that are large.
            scores = (-cost / base.curved.weights - 1).reshape(shape)
            top = scores.max(axis=1)
            total = row_sums(rows * np.exp(scores - top[:, None])) / (target - self._spent_at_corner)
            if (metric * (anchor - base.lower) < base.curved.weights).all():
                return (top + np.log(total)) * base.curved.weights[0] / rows[0, 0]
        # Else suppose that the anchor's face is still the right one.
        if base.curved:
            cost = cost + np.nan_to_num(base.curved.slope(anchor - base.curved.centre), posinf=0, neginf=0)
        moves = base.response(anchor, metric).reshape(shape) * rows
        guess = -row_sums(moves * cost.reshape(shape)) / row_sums(moves * rows)
        if np.isfinite(guess).all():
            return guess
        return np.where(np.isfinite(guess), guess, -(cost.reshape(shape) / rows).min(axis=1))

    def _best_corner(self, cost: Array) -> Array:
        rates = cost.reshape(self.rows.shape)
        if not self._is_standard:
            rates = rates / self.rows
        elif len(rates) == 1:
            vertex, cheapest = np.zeros(cost.size), cost.argmin()
            vertex[cheapest] = max(self.most[0] if cost[cheapest] < 0 else self.least[0], 0.0)
            return vertex
        best = rates.argmin(axis=1) + np.arange(0, self.size, self.rows.shape[1])
        spend = np.where(rates.take(best) < 0, self.most, self.least) - self._spent_at_corner
        vertex = self.base.lower.copy()
        vertex[best] += np.maximum(spend, 0.0) / self.rows.take(best)
        return np.minimum(vertex, self.base.upper) if self._has_upper else vertex

    def _softmax(self, cost: Array) -> Array:
        assert self.base.curved
        scores = (-cost / self.base.curved.weights).reshape(self.rows.shape)
        shares = np.exp(scores - scores.max(axis=1, keepdims=True))
        totals = (self.most - self._spent_at_corner) / row_sums(shares * self.rows)
        return self.base.lower + (shares * totals[:, None]).ravel()

    def _fill_cheapest_first(self, cost: Array) -> Array:
        """A continuous knapsack. A kink cuts its entry into two items."""
        rows, shape, kink = self.rows, self.rows.shape, self.base.kink
        if len(rows) == 1 and not kink and (vertex := self._fill_equal_items(cost)) is not None:
            return vertex
        lower, upper = self.extent()
        items = [(cost, upper - lower)]
        if kink:
            middle = np.clip(kink.at, lower, upper)
            items = [(cost - kink.down, middle - lower), (cost + kink.up, upper - middle)]
        rates = np.hstack([slope.reshape(shape) / rows for slope, _ in items])
        room = np.hstack([span.reshape(shape) * np.abs(rows) for _, span in items])
        empty = np.where(rows > 0, lower.reshape(shape), upper.reshape(shape))
        spent = row_sums(rows * empty)
        amount = np.clip(row_sums(room * (rates < 0)), self.least - spent, self.most - spent)
        order = np.argsort(rates, axis=1) + np.arange(0, rates.size, rates.shape[1])[:, None]
        ranked = room.take(order)
        before = np.hstack([np.zeros((len(rows), 1)), ranked[:, :-1].cumsum(axis=1)])
        filled = np.empty(rates.size)
        filled[order] = np.minimum(np.maximum(amount[:, None] - before, 0.0), ranked)
        vertex = empty + filled.reshape(len(rows), len(items), -1).sum(axis=1) / rows
        return np.minimum(np.maximum(vertex.ravel(), lower), upper)

    def _fill_equal_items(self, cost: Array) -> Array | None:
        """A knapsack whose items take equal room needs a selection, not a sort."""
        if not self._item_room:
            return None
        (empty, full), row, room = self._ends, self.rows[0], self._item_room
        rates, spent = cost / row, row @ empty
        amount = min(max(room * np.count_nonzero(rates < 0), self.least[0] - spent), self.most[0] - spent)
        whole = min(max(int(amount / room), 0), cost.size - 1)
        order = rates.argpartition(whole)
        vertex, taken, last = empty.copy(), order[:whole], order[whole]
        vertex[taken] = full[taken]
        rest = empty[last] + (amount - whole * room) / row[last]
        vertex[last] = min(max(rest, self._tight.lower[last]), self._tight.upper[last])
        return vertex

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        """The corners of the extent that use the least and the most of the budget."""
        (lower, upper), rising = self.extent(), self.rows.ravel() > 0
        return np.where(rising, lower, upper), np.where(rising, upper, lower)

    @cached_property
    def _item_room(self) -> float:
        """The budget that each entry can use, if that is the same for all; else zero."""
        room = (self._ends[1] - self._ends[0]) * self.rows.ravel()
        return float(room[0]) if is_uniform(room) else 0.0

    @cached_property
    def _has_slack(self) -> bool:
        return bool((self.least < self.most).any())

    @cached_property
    def _has_upper(self) -> bool:
        return bool(np.isfinite(self.base.upper).any())

    @cached_property
    def _is_standard(self) -> bool:
        return bool((self.rows == 1).all() and not self.base.lower.any())

    @cached_property
    def _room(self) -> tuple[Array, Array]:
        return self.least - self._spent_at_corner, self.most - self._spent_at_corner

    @cached_property
    def _implied(self) -> tuple[Array, Array]:
        """The bounds on each entry that follow from the row and the other entries' bounds."""
        ends = [self.rows * bound.reshape(self.rows.shape) for bound in self.base.extent()]
        least = (self.least[:, None] - _sum_of_others(np.maximum(*ends), np.inf)) / self.rows
        most = (self.most[:, None] - _sum_of_others(np.minimum(*ends), -np.inf)) / self.rows
        return compact(np.minimum(least, most).ravel()), compact(np.maximum(least, most).ravel())

    @cached_property
    def _tight(self) -> Separable:
        lower, upper = (compact(np.clip(bound, *self.base.extent())) for bound in self._implied)
        return replace(self.base, lower=lower, upper=upper)

    @cached_property
    def _roomy(self) -> Separable:
        """`base` inside a box that never binds, which keeps trial points near the set."""
        lower, upper = self.extent()
        margin = np.abs(lower) + np.abs(upper)
        margin = 1e3 * np.where(margin > 0, margin, 1.0)
        lower, upper = (
            np.maximum(self.base.lower, lower - margin),
            np.minimum(self.base.upper, upper + margin),
        )
        return replace(self.base, lower=compact(lower), upper=compact(upper))

    @cached_property
    def _has_corner(self) -> bool:
        return bool(
            (self.rows > 0).all() and np.isfinite(self.base.lower).all() and (self.most < np.inf).all()
        )

    @cached_property
    def _is_uncapped(self) -> bool:
        return self._has_corner and bool((self.base.upper >= self._implied[1]).all())

    @cached_property
    def _spent_at_corner(self) -> Array:
        return row_sums(self.rows * self.base.lower.reshape(self.rows.shape))

    @cached_property
    def _is_exponential(self) -> bool:
        return self._is_softmax and len(self.rows) > 1

    @cached_property
    def _is_softmax(self) -> bool:
        entropy = self.base.curved
        if not isinstance(entropy, Entropy) or len(self.base.penalties) > 1 or not self._is_uncapped:
            return False
        exact = (self.least == self.most).all() and (entropy.centre == self.base.lower).all()
        return bool(exact) and is_uniform(entropy.weights) and is_uniform(self.rows)


def _along_row(
    base: Separable, row: Array, target: float, cost: Array, anchor: Array, metric: Array
) -> Callable[[float], tuple[Array, float, float]]:
    """The trials of a single row, as `find_multiplier` takes them."""
    sizes = np.abs(row)

    def evaluate(multiplier: float) -> tuple[Array, float, float]:
        point = base.solve(cost + multiplier * row, anchor, metric)
        excess, magnitude = row.dot(point) - target, sizes.dot(np.abs(point))
        if abs(excess) <= 8 * EPSILON * magnitude < np.inf:
            return point, 0.0, 0.0
        moves = base.response(point, metric) * row
        step = excess / moves.dot(row)
        if abs(excess) <= 1e-9 * magnitude:
            moved = np.minimum(np.maximum(point - step * moves, base.lower), base.upper)
            if abs(row.dot(moved) - target) <= 8 * EPSILON * magnitude:
                return moved, 0.0, step
        return point, excess, step

    return evaluate


def face_along(response: Array, normals: Array) -> Face:
    """The face whose entries answer by `response`, but keep level along each row of `normals`."""
    index = np.flatnonzero(response)
    moves = response.reshape(normals.shape) * normals
    curvatures = row_sums(moves * normals)
    counts = np.bincount(index // normals.shape[1], minlength=len(normals))
    gains = np.where(curvatures > 1e-290, -1 / curvatures, 0.0)
    bend = RankOnes(moves.take(index), counts[counts > 0], gains[counts > 0])
    return Face(index, DiagonalPlusRankOnes(response[index], [bend]))


def _sum_of_others(values: Array, infinity: float) -> Array:
    infinite = np.isinf(values)
    finite = np.where(infinite, 0.0, values)
    others_infinite = infinite.sum(axis=1, keepdims=True) > infinite
    return np.where(others_infinite, infinity, row_sums(finite)[:, None] - finite)
