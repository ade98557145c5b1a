"""The plan with given marginals that minimizes a linear cost plus a ridge, an entropy, or both.

Each entry is a function of its reduced cost, so the unknowns are one multiplier for each row and column.
They are found by Sinkhorn's scaling and by damped Newton steps, while the cost grows from nothing.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve

from fwmodel.arrays import EPSILON, Array, scale_rows
from fwmodel.deadline import check_time
from fwmodel.oracles.penalties import Entropy

# The share by which a marginal may be missed: in the end, and at the first stage.
EXACT, ROUGH = 1e-13, 0.1
# From one stage to the next, the cost grows and the share that may be missed shrinks by these factors.
GROWTH, TIGHTENING = 4.0, 2.0
# Entropy's entries stay within e to these powers of the total: products of two are never subnormal.
LEAST_EXPONENT, MOST_EXPONENT = -230.0, 50.0
# A marginal of zero would need an infinite multiplier. It is raised to this share of the total.
LEAST_MARGINAL = 1e-40
# A Newton step costs about as much as this many sweeps of Sinkhorn's.
SWEEPS_PER_STEP = 50
MOST_STEPS, MOST_WARM_STEPS = 300, 20
LEAST_DAMPING = 1e-13


@dataclass(frozen=True, eq=False)
class Regularizer:
    """Σ ½·curvature·X² + entropy·X·log X on X ≥ 0. The curvature is None or positive."""

    curvature: Array | None
    entropy: float

    def plan(self, reduced: Array, total: float) -> Array:
        if not self.entropy:
            return np.maximum(-reduced, 0.0) / self.curvature
        exponents = reduced * (-1 / self.entropy)
        if self.curvature is None:
            exponents -= 1
            np.clip(exponents, np.log(total) + LEAST_EXPONENT, np.log(total) + MOST_EXPONENT, out=exponents)
            return np.exp(exponents, out=exponents)
        exponents = np.maximum(exponents, np.log(total) + LEAST_EXPONENT + 1).ravel()
        unit = Entropy(np.ones(1), np.zeros(1))
        return unit.balance(exponents, self.curvature.ravel() / self.entropy).reshape(reduced.shape)

    def response(self, plan: Array) -> Array:
        """−d plan / d cost, entry by entry."""
        if self.curvature is None:
            return plan / self.entropy
        return plan / (self.entropy + self.curvature * plan) if self.entropy else (plan > 0) / self.curvature

    def conjugate(self, plan: Array) -> float:
        ridge = 0.0 if self.curvature is None else float(np.vdot(plan, self.curvature * plan)) / 2
        return ridge + (self.entropy * float(plan.sum()) if self.entropy else 0.0)


class Laplacian:
    """How the marginals answer the multipliers, factored on its shorter side. `damping` is positive."""

    def __init__(self, response: Array, damping: Array) -> None:
        self._height, self._is_wide = len(response), response.shape[0] < response.shape[1]
        long, short = self._sides(damping)
        self._response = response = response.T if self._is_wide else response
        self._pivots = response.sum(axis=1) + long
        root = response / np.sqrt(self._pivots)[:, None]
        if 30 * np.count_nonzero(root) < root.size and len(root) > 200:
            sparse = sp.csr_array(root)
            links = -(sparse.T @ sparse).toarray()
        else:
            links = -(root.T @ root)
        # The diagonal is summed from the links, since subtracting would lose the damping.
        np.fill_diagonal(links, 0.0)
        np.fill_diagonal(
            links, short + (long / self._pivots) @ response - (1 + LEAST_DAMPING) * links.sum(axis=1)
        )
        self._factor = cho_factor(links.T, overwrite_a=True, check_finite=False)

    def solve(self, sums: Array) -> Array:
        (long, short), ease = self._sides(sums), 1 / self._pivots
        short = cho_solve(self._factor, short - self._response.T @ scale_rows(ease, long), check_finite=False)
        long = scale_rows(ease, long - self._response @ short)
        return np.concatenate([short, long] if self._is_wide else [long, short])

    def _sides(self, values: Array) -> tuple[Array, Array]:
        rows, columns = values[: self._height], values[self._height :]
        return (columns, rows) if self._is_wide else (rows, columns)


def sums_of(plan: Array) -> Array:
    """The rows' sums, and then the columns'."""
    return np.concatenate([plan @ np.ones(plan.shape[1]), np.ones(len(plan)) @ plan])


def shifted(cost: Array, multipliers: Array) -> Array:
    reduced = cost + multipliers[: len(cost), None]
    reduced += multipliers[len(cost) :]
    return reduced


def levelled(cost: Array) -> Array:
    """Multipliers that make the least cost in each row and column zero."""
    rows = -cost.min(axis=1)
    return np.concatenate([rows, -(cost + rows[:, None]).min(axis=0)])


class Balancing:
    """One solve. `marginals` holds the rows' and then the columns', and both have the same total.

    The multipliers are added into `reduced` as they change, which keeps the plan's digits where the cost
    is far larger than the regularizer.
    """

    def __init__(self, cost: Array, marginals: Array, regularizer: Regularizer) -> None:
        self.cost, self.regularizer, self.total = cost, regularizer, float(marginals.sum()) / 2
        self.marginals = np.maximum(marginals, LEAST_MARGINAL * self.total)
        self.multipliers, self.reduced, self.plan = np.zeros(marginals.size), cost, cost
        self._is_scaling = regularizer.curvature is None
        # Scaling gets even a tiny marginal right. Newton's steps see only what round-off leaves of it.
        self._sizes = self.marginals + (0.0 if self._is_scaling else 1e-2 * marginals.max())
        self._damping = 1.0

    def solve(self, start: Array | None = None) -> "Balancing":
        if start is not None:
            self._move_to(start, shifted(self.cost, start))
            if self._miss() < 1 and self._settle(EXACT, MOST_WARM_STEPS):
                return self
        self.approach()
        self._settle(EXACT, MOST_STEPS)
        return self

    @property
    def is_exact(self) -> bool:
        """Round-off may end the steps a little short of their aim."""
        return self._miss() < 100 * EXACT

    def approach(self) -> None:
        """Roughly solves at ever larger shares of the cost, and leaves off at the whole of it."""
        multipliers = levelled(self.cost)
        reduced, mean = shifted(self.cost, multipliers), self.total / self.cost.size
        self._damping = 1.0
        curvature, entropy = self.regularizer.curvature, self.regularizer.entropy
        ridge = 0.0 if curvature is None else mean / float(np.mean(1 / curvature))
        share = min(GROWTH * (ridge + entropy) / np.float64(reduced.mean()), 1.0)
        multipliers, reduced = share * multipliers, share * reduced
        level = ridge + entropy * (np.log(mean) + 1)
        multipliers[: len(reduced)] -= level
        self._move_to(multipliers, reduced - level)
        allowed = ROUGH
        while share < 1:
            self._settle(allowed, MOST_STEPS)
            # A route that is missed now lies further off at each later stage, so those are solved better.
            allowed = max(allowed / TIGHTENING, 10 * EXACT)
            growth = min(GROWTH, 1 / share)
            share = share * growth if growth == GROWTH else 1.0
            multipliers, reduced = growth * self.multipliers, growth * self.reduced
            # Each row keeps its largest entry, and so does each column that would lose all.
            rows = self.reduced.min(axis=1) * (1 - growth)
            reduced += rows[:, None]
            columns = np.minimum(self.reduced.min(axis=0) - reduced.min(axis=0), 0.0)
            self._move_to(multipliers + np.concatenate([rows, columns]), reduced + columns)

    def _move_to(self, multipliers: Array, reduced: Array, plan: Array | None = None) -> None:
        self.multipliers, self.reduced = multipliers, reduced
        self.plan = self.regularizer.plan(reduced, self.total) if plan is None else plan
        self.excess = sums_of(self.plan) - self.marginals

    def _miss(self) -> float:
        return float(np.abs(self.excess).sum()) / self.total

    def _is_within(self, excess: Array, share: float) -> bool:
        if share > EXACT:
            return bool(np.abs(excess).sum() <= share * self.total)
        return bool((np.abs(excess) <= share * self._sizes).all())

    def _settle(self, share: float, most_steps: int) -> bool:
        for step in range(most_steps):
            check_time()
            if self._is_scaling and not self._is_within(self.excess, share):
                self.sweep(share, 2 * SWEEPS_PER_STEP if step == 0 else 2)
            if self._is_within(self.excess, share):
                return True
            if not self._newton_step():
                break
        return False

    def sweep(self, share: float, most: int) -> None:
        """Sinkhorn's scaling, for entropy alone."""
        plan, height = self.plan, len(self.plan)
        supply, demand = self.marginals[:height], self.marginals[height:]
        sums, excess = plan @ np.ones(demand.size), np.zeros(self.marginals.size)
        for count in range(most):
            rows = supply / sums
            columns = demand / (rows @ plan)
            sums = plan @ columns
            if count % 4 == 3:
                excess[:height] = rows * sums - supply
                if self._is_within(2 * excess, share):
                    break
        change = -self.regularizer.entropy * np.log(np.concatenate([rows, columns]))
        self._move_to(self.multipliers + change, shifted(self.reduced, change))

    def _newton_step(self) -> bool:
        regularizer, excess, miss = self.regularizer, self.excess, self._miss()
        damping = max(self._damping * min(miss, 1.0), LEAST_DAMPING) * self.typical_response
        change = Laplacian(regularizer.response(self.plan), damping).solve(excess)
        slope, before = float(change @ excess), regularizer.conjugate(self.plan)
        for halvings in range(40):
            size = 0.5**halvings
            reduced = shifted(self.reduced, size * change)
            plan = regularizer.plan(reduced, self.total)
            gain = before - regularizer.conjugate(plan) - size * float(change @ self.marginals)
            if size * slope < 1e3 * EPSILON * before:
                # The dual's values would drown, so its gain comes from its slopes.
                gain = size * (slope + float(change @ (sums_of(plan) - self.marginals))) / 2
            if gain > 0.1 * size * slope:
                self._damping = min(max(self._damping * (2.0**halvings if halvings else 0.25), 1e-8), 1e8)
                self._move_to(self.multipliers + size * change, reduced, plan)
                return True
        return False

    @cached_property
    def typical_response(self) -> Array:
        """Of an entry that holds a whole marginal, for each row and column."""
        curvature, (height, width) = self.regularizer.curvature, self.cost.shape
        ridge = (
            0.0 if curvature is None else np.repeat([width, height], [height, width]) / sums_of(1 / curvature)
        )
        return 1 / (ridge + self.regularizer.entropy / self.marginals)
