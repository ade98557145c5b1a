"""The Newton corrector: damped proximal Newton steps over a working set."""

from collections.abc import Callable

import numpy as np

from fwmodel.arrays import Array
from fwmodel.solver.correctors.newton.box_qp.scaling import CELL_DAMPING
from fwmodel.solver.correctors.newton.box_qp.step import DEEP_DAMPING
from fwmodel.solver.correctors.newton.subproblem import Subproblem
from fwmodel.solver.correctors.newton.working_set import WorkingSet
from fwmodel.solver.linsys.hessian import Hessian
from fwmodel.solver.linsys.layout import Layout
from fwmodel.solver.multipliers.envelope import EnvelopeTerm
from fwmodel.solver.objective import Point
from fwmodel.solver.segment import Segment, where_level

LEAST_DAMPING, MOST_DAMPING = 1e-14, 1e4
# Up to this much work, a probe takes the accurate factorization without waiting for a sign that it must.
CHEAP_ROOT = 5e6


class Newton:
    """Keeps the damping as low as the subproblems, and f's likeness to its model, allow.

    The dual method needs more damping than the active set method, so it has its own: `dual_damping`.
    """

    def __init__(self, is_late: Callable[[], bool]) -> None:
        self.is_late = is_late
        self.damping, self.dual_damping = 1e-5, 1e-3
        self.layouts: dict[int, Layout] = {}
        self._failures = 0

    def prepare(self, point: Point, lipschitz: float = 1.0) -> WorkingSet:
        """Cheap: it holds an estimate of the step's cost, and computes no matrix yet."""
        weights = point.objective.dual_estimates.secants(point.images, point.pulls, point.hessians)
        return WorkingSet(point, Hessian(point, self.layouts, weights), max(lipschitz, 1.0))

    def propose(
        self, point: Point, lipschitz: float = 1.0, working: WorkingSet | None = None
    ) -> Point | None:
        subproblem = Subproblem(
            point, working or self.prepare(point, lipschitz), self.damping, max(lipschitz, 1.0)
        )
        most_solves = 0 if subproblem.working.suits_dual else 3 if self._failures > 1 else 20
        is_exact = bool(most_solves) and self._by_cells(point, subproblem)
        if is_exact and point.objective.is_quadratic and (end := _whole_step(point, subproblem)):
            self._failures = 0
            return end
        is_settled = is_solved = is_exact or (
            bool(most_solves) and subproblem.by_faces(most_solves, self.is_late)
        )
        self._failures = 0 if is_settled else self._failures + 1
        if not is_settled:
            subproblem.damping = self.damping = max(self.damping, self.dual_damping)
            subproblem.stiffness = max(subproblem.stiffness, self.damping)
            is_solved = subproblem.by_duality(12, self.is_late)
        size, segment = _line_search(point, subproblem)
        if segment:
            point.objective.dual_estimates.predict(
                point.pulls, subproblem.working.hessian.weights, segment.changes
            )
        if not is_solved or size < 0.01:
            factor = 10.0
        elif size < 0.5:
            factor = 1.0
        else:
            factor = 0.01 if is_settled or subproblem.solves <= 1 else 0.1 if subproblem.solves <= 6 else 0.5
        self.damping = min(max(self.damping * factor, LEAST_DAMPING), MOST_DAMPING)
        self.dual_damping = max(self.damping, self.dual_damping / 3) if is_settled else self.damping
        return segment.point(size) if segment and size else None

    def _by_cells(self, point: Point, subproblem: Subproblem) -> bool:
        objective = point.objective
        damping = max(0.0 if objective.is_quadratic else self.damping, CELL_DAMPING)
        can_go_deep = damping == CELL_DAMPING and _has_root(point, subproblem.working, np.inf)
        if can_go_deep and objective.is_nearly_singular:
            return subproblem.by_cells(point, DEEP_DAMPING, self.is_late)
        is_solved = subproblem.by_cells(point, damping, self.is_late)
        objective.is_nearly_singular |= can_go_deep and subproblem.is_held_back(damping)
        return is_solved

    def probe(self, point: Point) -> float:
        """How far barely damped steps lower φ."""
        working, decrease = WorkingSet(point, Hessian(point, self.layouts), 1.0), 0.0
        if _has_root(point, working, np.inf if point.objective.is_nearly_singular else CHEAP_ROOT):
            subproblem = Subproblem(point, working, DEEP_DAMPING, 1.0)
            if subproblem.by_cells(point, DEEP_DAMPING, self.is_late):
                size, segment = _line_search(point, subproblem)
                if segment:
                    decrease = max(point.value - segment.point(size).value, 0.0)
                    if size == 1:
                        return decrease
        for damping in (LEAST_DAMPING, 1e-8):
            subproblem = Subproblem(point, working, damping, 1.0)
            is_solved = subproblem.by_faces(2, self.is_late) or subproblem.by_duality(2, self.is_late)
            size, segment = _line_search(point, subproblem)
            if segment:
                decrease = max(decrease, point.value - segment.point(size).value)
            if is_solved:
                break
        return decrease


def _has_root(point: Point, working: WorkingSet, budget: float) -> bool:
    """An envelope is flat only as far as its next kink, so there a barely damped step would be useless."""
    return working.root_cost() < budget and not any(
        isinstance(term, EnvelopeTerm) for term in point.objective.smooth.terms
    )


def _target(point: Point, subproblem: Subproblem) -> Array:
    target = point.x.copy()
    target[subproblem.working.index] = subproblem.best.x
    return target


def _whole_step(point: Point, subproblem: Subproblem) -> Point | None:
    """An exact model needs no line search. Its point is computed afresh, so its gap needs no second look."""
    end = subproblem.working.fresh_point(point.objective, _target(point, subproblem))
    return end if end.value <= point.value - 0.3 * subproblem.best.descent else None


def _line_search(point: Point, subproblem: Subproblem) -> tuple[float, Segment | None]:
    best = subproblem.best
    if best.x is subproblem.x:
        return 0.0, None
    segment = Segment(point, _target(point, subproblem), best.descent)
    segment.changes = subproblem.working.image_changes(point, segment.direction)
    if best.descent <= subproblem.noise:
        is_harmless = segment.point(1.0).value <= point.value + 10 * subproblem.noise
        return (1.0, segment) if is_harmless else (0.0, None)
    if segment.change(1.0) <= -0.3 * best.descent:
        return 1.0, segment
    last = segment.slope(1.0)
    size = 1.0 if last <= 0 else where_level(segment.slope, -best.descent, last, 0.1)
    return size, segment
