"""Transport plans: nonnegative matrices, row by row, with given sums along both axes."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError

from fwmodel.arrays import Array, Index, scale_rows
from fwmodel.linear import LinearMap
from fwmodel.oracles.base import Block, BlockDuals, Face, Proximal, Role
from fwmodel.oracles.marginals import LEAST_DAMPING, Balancing, Laplacian, Regularizer, shifted, sums_of
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.sifting import Sifting, feasible_marginals, northwest_corner

# The multipliers' system loses the digits of this ratio.
WIDEST_METRIC = 1e8
# An empty route whose metric is far below that of the routes in use makes a projection a linear program.
FLATTEST_ROUTE = 0.1


class Priced(NamedTuple):
    """A minimizer for `cost`, with the multipliers of the sums."""

    cost: Array
    plan: Array
    multipliers: Array


@dataclass(frozen=True, eq=False)
class Transport(Block):
    """The sums of the `height` rows, and then of the columns, lie between `least` and `most`.

    `base` has the lower bound zero, and may have a positive ridge and an even entropy. With either, or with
    `has_prox`, the limits are equal. The set is neither empty nor a point at zero.
    """

    base: Separable
    least: Array
    most: Array
    height: int
    has_prox: bool = False
    _last: dict[str, Priced] = field(default_factory=dict, init=False, repr=False)

    @property
    def size(self) -> int:
        return self.base.size

    @property
    def library(self) -> str | None:
        return None if self.base.penalties else "HiGHS"

    @property
    def cost(self) -> float:
        return 3e6 + self.size * (300.0 + min(self._shape))

    def describe(self) -> str:
        method = "a solve for the duals" if self.base.penalties else "column generation"
        height, width = self._shape
        name = f"transport polytope of {height} × {width}{self.base.describe_penalties()}"
        return name if self.has_prox else f"{name}, whose oracle is {method}"

    def value(self, x: Array) -> float:
        return self.base.value(x)

    def floor(self) -> float:
        return self.base.floor()

    def extent(self) -> tuple[Array, Array]:
        return self.base.lower, np.minimum.outer(self.most[: self.height], self.most[self.height :]).ravel()

    def domain(self) -> Block:
        return replace(self, base=self.base.domain()) if self.base.penalties else self

    def conform(self, metric: Array) -> Array:
        floor = metric.max() / WIDEST_METRIC
        if last := self._last.get("prox"):
            typical = np.exp(np.average(np.log(metric), weights=last.plan.ravel()))
            floor = max(floor, FLATTEST_ROUTE * typical)
        return np.maximum(metric, floor)

    def minimize_linear(self, cost: Array) -> Array:
        return self._priced(cost).plan.ravel().copy()

    def multipliers(self, cost: Array) -> tuple[Array, Array]:
        """Those of the sums and those of the bounds, where the cost is least."""
        _, plan, multipliers = self._priced(cost)
        # The bounds already keep a sum from falling below zero, so they take that part.
        multipliers = np.where(self.least > 0, multipliers, np.maximum(multipliers, 0.0))
        dual = -shifted(cost.reshape(self._shape), multipliers).ravel()
        return multipliers, np.minimum(self.base.without_smooth(dual, plan.ravel()), 0.0)

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        solved = self._balanced("prox", cost - metric * anchor, metric)
        # A proximal point is only a proposal, so it may be rough. It must be feasible.
        point = (solved.plan if solved.is_exact else _rounded(solved.plan, self.least)).flatten()

        def face() -> Face:
            response = solved.regularizer.response(solved.plan)
            index = np.flatnonzero(response)
            return Face(index, OnMarginals(response, index, LEAST_DAMPING * solved.typical_response))

        def duals() -> BlockDuals:
            sums = shifted(np.zeros(self._shape), solved.multipliers).ravel()
            rest = self.base.without_smooth(metric * (anchor - point) - cost - sums, point)
            return {Role.SET: sums, Role.BOUNDS: np.minimum(rest, 0.0)}

        return Proximal(point, face, duals)

    def _priced(self, cost: Array) -> Priced:
        if (last := self._last.get("linear")) and np.array_equal(last.cost, cost):
            return last
        if self.base.penalties:
            solved = self._balanced("linear", cost, None)
            if not solved.is_exact:
                del self._last["linear"]
                raise SolverError(
                    "The transport oracle could not match the marginals. Rescale the cost, or pass "
                    'corrective="newton", which needs no such oracle.'
                )
            found = solved.plan, solved.multipliers
        elif cost.any():
            found = self._sifting.minimize(cost.reshape(self._shape))
        else:
            found = np.zeros(self._shape), np.zeros(self.least.size)
            np.put(
                found[0],
                *northwest_corner(feasible_marginals(self.least, self.most, self.height), self.height),
            )
        self._last["linear"] = Priced(cost.copy(), *found)
        return self._last["linear"]

    def _balanced(self, kind: str, cost: Array, curvature: Array | None) -> Balancing:
        if ridge := self.base.ridge:
            cost = cost - ridge.curvature * ridge.centre
            curvature = ridge.curvature if curvature is None else curvature + ridge.curvature
        regularizer = Regularizer(
            None if curvature is None else curvature.reshape(self._shape),
            float(self.base.curved.weights[0]) if self.base.curved else 0.0,
        )
        last = self._last.get(kind)
        solved = Balancing(cost.reshape(self._shape), self.least, regularizer).solve(
            last.multipliers if last else None
        )
        self._last[kind] = Priced(cost, solved.plan, solved.multipliers)
        return solved

    @property
    def _shape(self) -> tuple[int, int]:
        return self.height, self.least.size - self.height

    @cached_property
    def _sifting(self) -> Sifting:
        return Sifting(self.least, self.most, self.height)


class OnMarginals(LinearMap):
    """The entries' own responses, less what the multipliers take back to keep the marginals."""

    def __init__(self, response: Array, index: Index, damping: Array) -> None:
        self.shape, self._own = (index.size, index.size), response.flat[index]
        rows, columns = np.divmod(index, response.shape[1])
        ends = np.column_stack([rows, len(response) + columns]).ravel()
        parts = np.ones(ends.size), ends, np.arange(0, ends.size + 1, 2)
        self._spread = sp.csr_array(parts, shape=(index.size, damping.size))
        self._sums, self._laplacian = self._spread.T, Laplacian(response, damping)

    def apply(self, x: Array) -> Array:
        multipliers = self._laplacian.solve(self._sums @ scale_rows(self._own, x))
        return scale_rows(self._own, x - self._spread @ multipliers)

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    @property
    def cost(self) -> float:
        return 1e5 + 50.0 * self._own.size + self._spread.shape[1] ** 2


def _rounded(plan: Array, marginals: Array) -> Array:
    """A plan nearby that has the marginals: shrink what is over, and share out what is then missing."""
    supply, demand = np.split(marginals, [len(plan)])
    plan = plan * np.fmin(supply / plan.sum(axis=1), 1.0)[:, None]
    plan *= np.fmin(demand / plan.sum(axis=0), 1.0)
    rows, columns = np.split(np.maximum(marginals - sums_of(plan), 0.0), [len(plan)])
    return plan + np.outer(rows, columns / (columns.sum() or 1.0))
