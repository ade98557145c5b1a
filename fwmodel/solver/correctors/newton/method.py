"""The proximal Newton method (Lee, Sun and Saunders) over a working set, with Levenberg-Marquardt damping."""

from collections.abc import Callable

import numpy as np

from fwmodel.arrays import Array
from fwmodel.solver import settings
from fwmodel.solver.correctors.newton.subproblem import Subproblem
from fwmodel.solver.correctors.newton.working_set import WorkingSet
from fwmodel.solver.linsys.hessian import Hessian
from fwmodel.solver.linsys.layout import Layout
from fwmodel.solver.multipliers.envelope import EnvelopeTerm
from fwmodel.solver.objective import Point
from fwmodel.solver.segment import Segment, where_level


class Newton:
    """Keeps the damping as low as the subproblems, and f's likeness to its model, allow.

    The dual method needs more damping than the active set method, so it has its own.
    """

    def __init__(self, is_late: Callable[[], bool]) -> None:
        self.is_late, self._failures = is_late, 0
        self.damping, self._dual_damping = settings.FIRST_DAMPING, settings.FIRST_DUAL_DAMPING
        self._layouts: dict[int, Layout] = {}

    @property
    def is_struggling(self) -> bool:
        """Whether the last subproblem did not settle on a face."""
        return self._failures > 0

    def prepare(self, point: Point, lipschitz: float = 1.0) -> WorkingSet:
        """Cheap: it holds an estimate of the step's cost, and computes no matrix yet."""
        point.objective.layouts = self._layouts
        weights = point.objective.dual_estimates.secants(point.images, point.slopes, point.hessians)
        return WorkingSet(point, Hessian(point, self._layouts, weights), lipschitz)

    def propose(self, point: Point, working: WorkingSet) -> Point | None:
        subproblem, objective = Subproblem(point, working, self.damping, self.is_late), point.objective
        is_settled = is_solved = False
        if not working.suits_dual:
            is_exact = self._by_pivoting(subproblem)
            if is_exact and objective.is_quadratic and (end := _whole_step(subproblem)):
                self._failures = 0
                return end
            most_solves = settings.MOST_IDLE_PIVOTS if self._failures > 1 else settings.MOST_FACE_SOLVES
            is_settled = is_solved = is_exact or subproblem.by_active_set(most_solves)
        self._failures = 0 if is_settled else self._failures + 1
        if not is_settled:
            subproblem.damping = self.damping = max(self.damping, self._dual_damping)
            is_solved = subproblem.by_duality(settings.MOST_DUAL_SOLVES)
        size, segment = _line_search(subproblem)
        if segment:
            objective.dual_estimates.predict(point.slopes, working.hessian.weights, segment.changes)
        self._adapt_damping(size if is_solved else 0.0, 1 if is_settled else subproblem.solves)
        eased = self._dual_damping * settings.DUAL_DAMPING_DECAY
        self._dual_damping = max(self.damping, eased) if is_settled else self.damping
        return segment.point(size) if segment and size else None

    def _adapt_damping(self, size: float, solves: int) -> None:
        """Raise it after a failure. After a good step lower it, the more the easier the subproblem was."""
        if size < settings.FAILED_STEP:
            self.damping = min(self.damping * settings.DAMPING_GROWTH, settings.MOST_DAMPING)
        elif size >= settings.GOOD_STEP:
            decay = next(factor for most, factor in settings.DAMPING_DECAYS if solves <= most)
            self.damping = max(self.damping * decay, settings.LEAST_DAMPING)

    def _by_pivoting(self, subproblem: Subproblem) -> bool:
        """QR replaces Cholesky's method once the least damping that this bears has held a step back."""
        objective, least = subproblem.point.objective, settings.CHOLESKY_DAMPING
        damping = max(0.0 if objective.is_quadratic else self.damping, least)
        can_use_qr = damping == least and _can_use_qr(subproblem.point, subproblem.working, np.inf)
        if can_use_qr and objective.is_nearly_singular:
            return subproblem.by_pivoting(settings.QR_DAMPING)
        is_solved = subproblem.by_pivoting(damping)
        objective.is_nearly_singular |= can_use_qr and subproblem.is_held_back(damping)
        return is_solved

    def probe(self, point: Point) -> float:
        """How far barely damped steps lower φ."""
        working, decrease = (
            WorkingSet(point, Hessian(point, point.objective.layouts, point.hessians), 1.0),
            0.0,
        )
        dampings = list(settings.PROBE_DAMPINGS)
        if _can_use_qr(
            point, working, np.inf if point.objective.is_nearly_singular else settings.CHEAP_QR_WORK
        ):
            dampings.insert(0, settings.QR_DAMPING)
        for damping in dampings:
            subproblem, by_qr = (
                Subproblem(point, working, damping, self.is_late),
                damping == settings.QR_DAMPING,
            )
            if by_qr:
                is_solved = subproblem.by_pivoting(damping)
            else:
                is_solved = subproblem.by_active_set(settings.PROBE_SOLVES) or subproblem.by_duality(
                    settings.PROBE_SOLVES
                )
            size, segment = _line_search(subproblem)
            if segment:
                decrease = max(decrease, point.value - segment.point(size).value)
            if is_solved and (size == 1 or not by_qr):
                break
        return decrease


def _can_use_qr(point: Point, working: WorkingSet, budget: float) -> bool:
    """An envelope is flat only as far as its next kink, so there a barely damped step would be useless."""
    terms = point.objective.smooth.terms
    return working.root_cost() < budget and not any(isinstance(term, EnvelopeTerm) for term in terms)


def _target(subproblem: Subproblem) -> Array:
    target = subproblem.point.x.copy()
    target[subproblem.working.index] = subproblem.best.x
    return target


def _whole_step(subproblem: Subproblem) -> Point | None:
    """An exact model needs no line search. Its point is computed afresh, so its gap needs no second look."""
    point = subproblem.point
    end = subproblem.working.fresh_point(point.objective, _target(subproblem))
    return end if end.value <= point.value - settings.ARMIJO * subproblem.best.descent else None


def _line_search(subproblem: Subproblem) -> tuple[float, Segment | None]:
    point, best = subproblem.point, subproblem.best
    if best.x is subproblem.x:
        return 0.0, None
    segment = Segment(point, _target(subproblem), best.descent)
    segment.changes = subproblem.working.image_changes(point, segment.direction)
    if best.descent <= subproblem.noise:
        is_harmless = segment.point(1.0).value <= point.value + 10 * subproblem.noise
        return (1.0, segment) if is_harmless else (0.0, None)
    if segment.change(1.0) <= -settings.ARMIJO * best.descent or (last := segment.slope(1.0)) <= 0:
        return 1.0, segment
    return where_level(segment.slope, -best.descent, last, settings.FINE_SEARCH), segment
