"""Any bounded polytope, with the simplex method as its oracle."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fwmodel import deadline
from fwmodel.arrays import Array
from fwmodel.oracles import highs
from fwmodel.oracles.base import Block
from fwmodel.oracles.equilibration import equilibrate

MOST_REFINEMENTS = 6
# In a refinement, reduced costs this far above the ones in doubt only have to keep their sign.
LARGEST_COST = 1e7
# The share of its own size by which a vertex may miss a row.
MOST_VIOLATION = 1e-9
# HiGHS's tolerance on the scaled rows.
FEASIBLE = 1e-10
# A scaled limit this far out is dropped. HiGHS does so unasked from 1e20, and loses all digits well before.
FARTHEST_LIMIT = 1e15
HIGHS_OPTIONS = {
    "solver": "simplex",
    "presolve": "off",
    "primal_feasibility_tolerance": FEASIBLE,
    "dual_feasibility_tolerance": 1e-9,
}
DUAL_SIMPLEX, PRIMAL_SIMPLEX = 1, 4


class Vertex(NamedTuple):
    """A minimizer, with multipliers such that cost + matrixᵀ·row_forces + bound_forces = 0."""

    point: Array
    row_duals: Array
    bound_duals: Array


@dataclass(frozen=True, eq=False)
class Polytope(Block):
    """least ≤ matrix·z ≤ most and lower ≤ z ≤ upper, where z is x and then `hidden` more entries.

    Check `is_empty` and `is_bounded` before any other use.
    """

    matrix: sp.csr_array
    least: Array
    most: Array
    lower: Array
    upper: Array
    hidden: int = field(default=0, kw_only=True)

    @property
    def library(self) -> str | None:
        return "HiGHS"

    @property
    def size(self) -> int:
        return self.lower.size - self.hidden

    @property
    def has_prox(self) -> bool:
        return False

    def describe(self) -> str:
        return f"polytope of {self.least.size} rows, by a linear programming oracle"

    def extent(self) -> tuple[Array, Array]:
        return self.lower[: self.size], self.upper[: self.size]

    @cached_property
    def is_empty(self) -> bool:
        return not self._program.is_feasible()

    @cached_property
    def is_bounded(self) -> bool:
        """For a polyhedron that is not empty: whether it holds no ray. A limit like 1e30 is none."""
        return self._program.is_bounded()

    def minimize_linear(self, cost: Array) -> Array:
        return self.vertex(cost).point

    def vertex(self, cost: Array) -> Vertex:
        program = self._program
        scaled_cost = np.zeros(program.lower.size)
        scaled_cost[: self.size] = cost * program.column_scale[: self.size]
        point, duals = program.minimize(scaled_cost)
        point = np.clip(point[: self.size] * program.column_scale[: self.size], *self.extent())
        row_duals = -duals * program.row_scale
        return Vertex(point, row_duals, -cost - (row_duals @ self.matrix)[: self.size])

    @cached_property
    def _program(self) -> "LinearProgram":
        return LinearProgram(self)


class LinearProgram:
    """The polytope, scaled and with slacks, as matrix·z = target within bounds, in one HiGHS model.

    Only the cost ever changes, so each solve starts from the last basis.
    """

    def __init__(self, polytope: Polytope) -> None:
        self.row_scale, self.column_scale = equilibrate(
            polytope.matrix,
            np.array([polytope.least, polytope.most]),
            np.array([polytope.lower, polytope.upper]),
        )
        deadline.check_time()
        least, most = _within_reach(polytope.least * self.row_scale, polytope.most * self.row_scale)
        lower, upper = _within_reach(polytope.lower / self.column_scale, polytope.upper / self.column_scale)
        is_range = least < most
        scaled = sp.diags_array(self.row_scale) @ polytope.matrix @ sp.diags_array(self.column_scale)
        self.matrix = sp.hstack([scaled, -sp.eye_array(least.size, format="csc")[:, is_range]], format="csr")
        self.target = np.where(is_range, 0.0, least)
        self.lower = np.concatenate([lower, least[is_range]])
        self.upper = np.concatenate([upper, most[is_range]])
        self._sizes, self._transposed = abs(self.matrix), self.matrix.T
        self._is_boxed = bool(np.isfinite([lower, upper]).all())
        self._highs = highs.load(
            self.matrix, (self.target, self.target), (self.lower, self.upper), HIGHS_OPTIONS
        )

    def is_feasible(self) -> bool:
        return self._run(np.zeros(self.lower.size), "kInfeasible", "kUnboundedOrInfeasible")

    def is_bounded(self) -> bool:
        """A ray leaves a one-sided bound behind, or lies in a line, along which a random cost falls."""
        if self._is_boxed:
            return True
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        costs = [has_upper.astype(float) - has_lower]
        if not (has_lower | has_upper).all():
            costs.append(
                np.random.default_rng(0).uniform(0.5, 1.5, has_lower.size) * ~(has_lower | has_upper)
            )
        return all(self._run(cost, "kUnbounded", "kUnboundedOrInfeasible") for cost in costs)

    def minimize(self, cost: Array) -> tuple[Array, Array]:
        """A vertex that is optimal to round-off, and the rows' duals.

        HiGHS ignores reduced costs below its tolerance, which would make the gap too small. The reduced
        cost has the same minimizers as the cost, so it is magnified and solved again while any is in doubt.
        """
        duals, reduced, unit = np.zeros(self.target.size), cost, float(np.abs(cost).max()) or 1.0
        for _ in range(MOST_REFINEMENTS):
            self._run(np.clip(reduced / unit, -LARGEST_COST, LARGEST_COST))
            point, duals = self._point(), duals + unit * np.array(self._highs.getSolution().row_dual)
            reduced = cost - self._transposed @ duals
            room = np.where(reduced > 0, point - self.lower, self.upper - point)
            losses = np.abs(reduced) * np.minimum(room, max(np.abs(point).max(), 1.0))
            magnitudes = np.abs(cost) + self._sizes.T @ np.abs(duals)
            is_doubtful = (losses > 0) & (np.abs(reduced) > 1e-14 * magnitudes)
            if losses[is_doubtful].sum() <= 1e-13 * float(magnitudes @ np.abs(point)):
                break
            unit = float(np.abs(reduced[is_doubtful]).max())
        return point, duals

    def _run(self, cost: Array, *denials: str) -> bool:
        """True for a feasible, optimal vertex, and False for one of the statuses in `denials`."""
        highs.set_cost(self._highs, cost)
        for strategy in (DUAL_SIMPLEX, PRIMAL_SIMPLEX):
            highs.set_option(self._highs, "simplex_strategy", strategy)
            status = highs.run(self._highs)
            if status in denials or (status == "kOptimal" and self._is_on_rows(self._point())):
                return status == "kOptimal"
            highs.check(self._highs.clearSolver(), "a restart")
        raise highs.failure(f"found no accurate vertex (HiGHS ended with {status})")

    def _point(self) -> Array:
        return np.clip(self._highs.getSolution().col_value, self.lower, self.upper)

    def _is_on_rows(self, point: Array) -> bool:
        missed = np.abs(self.matrix @ point - self.target)
        return bool((missed <= MOST_VIOLATION * (self._sizes @ np.abs(point) + 1.0)).all())


def _within_reach(lower: Array, upper: Array) -> tuple[Array, Array]:
    return np.where(lower < -FARTHEST_LIMIT, -np.inf, lower), np.where(upper > FARTHEST_LIMIT, np.inf, upper)
