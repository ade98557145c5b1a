"""Any bounded polytope, with the simplex method as its oracle."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from cvxpy.error import SolverError

from fwmodel.arrays import Array
from fwmodel.oracles.base import Block

MOST_REFINEMENTS = 6
# In a refinement, reduced costs this far above the ones in doubt only have to keep their sign.
LARGEST_COST = 1e7
# The share of its own size by which a vertex may miss a row.
MOST_VIOLATION = 1e-9
# HiGHS's tolerances on the scaled rows: for vertices, and for calling the constraints inconsistent.
FEASIBLE, NEARLY_FEASIBLE = 1e-10, 1e-6
HIGHS_OPTIONS = {
    "output_flag": False,
    "solver": "simplex",
    "presolve": "off",
    "primal_feasibility_tolerance": FEASIBLE,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
DUAL_SIMPLEX, PRIMAL_SIMPLEX = 1, 4


class Vertex(NamedTuple):
    """A minimizer, with multipliers such that cost + matrixᵀ·row_forces + bound_forces = 0."""

    point: Array
    row_forces: Array
    bound_forces: Array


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

    @property
    def is_clearly_empty(self) -> bool:
        """Whether it stays empty when the rows may be missed by as much as rounded data would explain."""
        return self._program.is_clearly_infeasible()

    @cached_property
    def is_bounded(self) -> bool:
        """For a polyhedron that is not empty: whether it holds no ray."""
        return bool(np.isfinite([self.lower, self.upper]).all()) or self._program.is_bounded()

    def minimize_linear(self, cost: Array) -> Array:
        return self.vertex(cost).point

    def vertex(self, cost: Array) -> Vertex:
        program = self._program
        scaled_cost = np.zeros(program.lower.size)
        scaled_cost[: self.size] = cost * program.column_scale[: self.size]
        point, duals = program.minimize(scaled_cost)
        point = np.clip(point[: self.size] * program.column_scale[: self.size], *self.extent())
        row_forces = -duals * program.row_scale
        return Vertex(point, row_forces, -cost - (row_forces @ self.matrix)[: self.size])

    @cached_property
    def _program(self) -> "Program":
        return Program(self)


class Program:
    """The polytope, scaled and with slacks, as matrix·z = target within bounds, in one HiGHS model.

    Only the cost ever changes, so each solve starts from the last basis.
    """

    def __init__(self, polytope: Polytope) -> None:
        self.row_scale, self.column_scale = _scales(polytope)
        least, most = polytope.least * self.row_scale, polytope.most * self.row_scale
        is_range = least < most
        scaled = sp.diags_array(self.row_scale) @ polytope.matrix @ sp.diags_array(self.column_scale)
        self.matrix = sp.hstack([scaled, -sp.eye_array(least.size, format="csc")[:, is_range]], format="csr")
        self.target = np.where(is_range, 0.0, least)
        self.lower = np.concatenate([polytope.lower / self.column_scale, least[is_range]])
        self.upper = np.concatenate([polytope.upper / self.column_scale, most[is_range]])
        self._sizes, self._transposed = abs(self.matrix), self.matrix.T
        self._columns = np.arange(self.lower.size, dtype=np.int32)
        self._highs = self._load()

    def is_feasible(self) -> bool:
        return self._run(np.zeros(self.lower.size), "kInfeasible", "kUnboundedOrInfeasible")

    def is_clearly_infeasible(self) -> bool:
        self._highs.setOptionValue("primal_feasibility_tolerance", NEARLY_FEASIBLE)
        self._highs.run()
        self._highs.setOptionValue("primal_feasibility_tolerance", FEASIBLE)
        return bool(self._highs.getModelStatus().name == "kInfeasible")

    def is_bounded(self) -> bool:
        """A ray leaves a one-sided bound behind, or lies in a line, along which a random cost falls."""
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
        highs = self._highs
        highs.changeColsCost(cost.size, self._columns, cost)
        for strategy in (DUAL_SIMPLEX, PRIMAL_SIMPLEX):
            highs.setOptionValue("simplex_strategy", strategy)
            highs.run()
            status = highs.getModelStatus().name
            if status in denials or (status == "kOptimal" and self._is_on_rows(self._point())):
                return status == "kOptimal"
            highs.clearSolver()
        raise SolverError(
            f"The linear programming oracle found no accurate vertex (HiGHS ended with {status}). "
            'Rescale the linear constraints, or pass corrective="newton", which needs no such oracle.'
        )

    def _point(self) -> Array:
        return np.clip(self._highs.getSolution().col_value, self.lower, self.upper)

    def _is_on_rows(self, point: Array) -> bool:
        missed = np.abs(self.matrix @ point - self.target)
        return bool((missed <= MOST_VIOLATION * (self._sizes @ np.abs(point) + 1.0)).all())

    def _load(self) -> Any:
        import highspy  # Most solves never need it.

        highs, matrix = highspy.Highs(), self.matrix
        for name, value in HIGHS_OPTIONS.items():
            highs.setOptionValue(name, value)
        highs.addVars(self.lower.size, self.lower, self.upper)
        starts, indices = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        highs.addRows(self.target.size, self.target, self.target, matrix.nnz, starts, indices, matrix.data)
        return highs


def _scales(polytope: Polytope) -> tuple[Array, Array]:
    """Powers of two that bring the entries and limits near one, since HiGHS's tolerances are absolute."""
    entries = polytope.matrix.tocoo()
    logs, (height, width) = np.log2(np.abs(entries.data)), entries.shape
    rows, columns = np.zeros(height), np.zeros(width)
    for _ in range(6):
        rows = -_means(entries.row, logs + columns[entries.col], height)
        columns = -_means(entries.col, logs + rows[entries.row], width)
    limits = np.abs([polytope.least, polytope.most]) * 2**rows
    bounds = np.abs([polytope.lower, polytope.upper]) / 2**columns
    sizes = [size[(size > 0) & (size < np.inf)] for size in (limits, bounds)]
    # A loose limit says nothing about the size of a vertex, so the smaller kind decides.
    shift = min((np.log2(np.median(size)) for size in sizes if size.size), default=0.0)
    return 2 ** np.round(rows - shift), 2 ** np.round(columns + shift)


def _means(groups: Array, values: Array, count: int) -> Array:
    return np.bincount(groups, values, count) / np.maximum(np.bincount(groups, minlength=count), 1)
