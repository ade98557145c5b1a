"""Exact transport by column generation: HiGHS sees only the few routes that prices have ever favoured."""

import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError

from fwmodel.arrays import EPSILON, Array, Index
from fwmodel.oracles import highs
from fwmodel.oracles.marginals import SWEEPS_PER_STEP, Balancing, Regularizer, levelled, shifted
from fwmodel.oracles.polytope import (
    DUAL_SIMPLEX,
    HIGHS_OPTIONS,
    LARGEST_COST,
    MOST_REFINEMENTS,
    PRIMAL_SIMPLEX,
)

# Each row and column offers this many routes at first, and at most this many in each later round.
FIRST_ROUTES, LATER_ROUTES = 4, 2


def feasible_marginals(least: Array, most: Array, height: int) -> Array:
    """Marginals within the limits whose two totals agree, if any do. The lower limits are not negative."""
    total, sides = max(least[:height].sum(), least[height:].sum()), []
    for side in (slice(height), slice(height, None)):
        room = np.minimum(most[side] - least[side], total)
        sides.append(least[side] + room * (total - least[side].sum()) / (room.sum() or 1.0))
    return np.concatenate(sides)


def northwest_corner(marginals: Array, height: int) -> tuple[Index, Array]:
    """The routes of a vertex, which link all rows and columns, and its amounts on them."""
    ends = np.concatenate([np.cumsum(marginals[:height])[:-1], np.cumsum(marginals[height:])[:-1]])
    order = np.argsort(ends, kind="stable")
    routes = np.cumsum(np.append(0, np.where(order < height - 1, marginals.size - height, 1)))
    return routes, np.maximum(np.diff(ends[order], prepend=0.0, append=marginals[:height].sum()), 0.0)


class Sifting:
    """The rows' and then the columns' sums lie between `least` and `most`. A solve starts from the last.

    The model's first columns are those sums, so that every row is an equality and costs may be shifted.
    """

    def __init__(self, least: Array, most: Array, height: int) -> None:
        self.shape, self.marginals = (height, least.size - height), feasible_marginals(least, most, height)
        # HiGHS's tolerances are absolute.
        self.mass = 2.0 ** np.round(np.log2(self.marginals.mean()))
        self.least, self.most = least / self.mass, most / self.mass
        self.routes, self.is_listed = np.zeros(0, dtype=np.int64), np.zeros(self.shape, dtype=bool)
        sums, zeros = -sp.eye_array(least.size, format="csr"), np.zeros(least.size)
        self._highs = highs.load(sums, (zeros, zeros), (self.least, self.most), HIGHS_OPTIONS)

    def minimize(self, cost: Array) -> tuple[Array, Array]:
        """A vertex that is optimal to round-off, and the multipliers of the sums."""
        multipliers, strategy = np.zeros(self.marginals.size), PRIMAL_SIMPLEX
        if not self.routes.size:
            multipliers, strategy = self._list_first_routes(cost), DUAL_SIMPLEX
        reduced = shifted(cost, multipliers)
        unit = _typical(reduced.flat[self.routes]) or _typical(multipliers) or _typical(cost) or 1.0
        for _ in range(MOST_REFINEMENTS):
            # Reduced costs have the same minimizers, and can be magnified past HiGHS's tolerance.
            base, prices = multipliers, np.concatenate([-multipliers, reduced.flat[self.routes]])
            highs.set_cost(self._highs, _scaled(prices, unit))
            while True:
                amounts, duals = self._run(strategy)
                multipliers, strategy = base - unit * duals, PRIMAL_SIMPLEX
                reduced = shifted(cost, multipliers)
                noise = 64 * EPSILON * float(np.abs(multipliers).max())
                entering = _cheapest(np.where(self.is_listed, np.inf, reduced), LATER_ROUTES, -noise)
                if not entering.size:
                    break
                self._list(entering, _scaled(cost.flat[entering] + self._at_ends(base, entering), unit))
            prices = np.concatenate([-multipliers, reduced.flat[self.routes]])
            lower, upper = np.zeros(prices.size), np.full(prices.size, np.inf)
            lower[: self.least.size], upper[: self.least.size] = self.least, self.most
            unit = float(
                np.abs(prices[np.where(prices > 0, amounts - lower, upper - amounts) > 1e-9]).max(initial=0)
            )
            if unit <= noise:
                break
        plan = np.zeros(self.shape)
        plan.flat[self.routes] = self.mass * np.maximum(amounts[self.least.size :], 0.0)
        return plan, multipliers

    def _list_first_routes(self, cost: Array) -> Array:
        """Those that a blurred plan favours, and a vertex's for feasibility. Returns rough multipliers."""
        multipliers = levelled(cost)
        reduced = shifted(cost, multipliers)
        near = min(2 * FIRST_ROUTES, self.shape[1] - 1)
        if blur := float(np.partition(reduced, near, axis=1)[:, near].mean()) / FIRST_ROUTES:
            blurred = Balancing(
                np.minimum(reduced / blur, 1e6), self.marginals / self.mass, Regularizer(None, 1.0)
            )
            blurred.approach()
            blurred.sweep(0.0, 2 * SWEEPS_PER_STEP)
            reduced = blurred.reduced
        corner = northwest_corner(self.marginals, self.shape[0])[0]
        routes = np.union1d(corner, _cheapest(reduced, FIRST_ROUTES, np.inf))
        self._list(routes, np.zeros(routes.size))
        return multipliers

    def _at_ends(self, multipliers: Array, routes: Index) -> Array:
        rows, columns = np.divmod(routes, self.shape[1])
        return multipliers[rows] + multipliers[self.shape[0] + columns]

    def _list(self, routes: Index, prices: Array) -> None:
        count, (rows, columns) = routes.size, np.divmod(routes, self.shape[1])
        ends = np.column_stack([rows, self.shape[0] + columns]).astype(np.int32).ravel()
        starts, bounds = np.arange(0, 2 * count, 2, dtype=np.int32), (np.zeros(count), np.full(count, np.inf))
        added = self._highs.addCols(count, prices, *bounds, ends.size, starts, ends, np.ones(ends.size))
        highs.check(added, "the routes")
        self.routes = np.concatenate([self.routes, routes])
        self.is_listed.flat[routes] = True

    def _run(self, strategy: int) -> tuple[Array, Array]:
        for attempt in (strategy, DUAL_SIMPLEX + PRIMAL_SIMPLEX - strategy):
            highs.set_option(self._highs, "simplex_strategy", attempt)
            if (status := highs.run(self._highs)) == "kOptimal":
                solution = self._highs.getSolution()
                return np.array(solution.col_value), np.array(solution.row_dual)
            highs.check(self._highs.clearSolver(), "a restart")
        raise SolverError(
            f"The transport oracle found no vertex (HiGHS ended with {status}). "
            "Rescale the cost, or pass libraries=False, which needs no such oracle."
        )


def _typical(values: Array) -> float:
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes)) if sizes.size else 0.0


def _scaled(prices: Array, unit: float) -> Array:
    return np.clip(prices / unit, -LARGEST_COST, LARGEST_COST)


def _cheapest(reduced: Array, count: int, limit: float) -> Index:
    """The `count` cheapest routes of each row and of each column, of those that cost less than `limit`."""
    found, width = [], reduced.shape[1]
    for lines, strides in ((reduced, (width, 1)), (reduced.T, (1, width))):
        chosen = np.flatnonzero(lines.min(axis=1) < limit)
        lines, each = np.ascontiguousarray(lines[chosen]), np.arange(chosen.size)
        for _ in range(count):
            places = lines.argmin(axis=1)
            found.append((strides[0] * chosen + strides[1] * places)[lines[each, places] < limit])
            lines[each, places] = np.inf
    return np.unique(np.concatenate(found))
