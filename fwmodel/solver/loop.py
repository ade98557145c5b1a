"""The conditional gradient loop."""

from dataclasses import dataclass
from enum import Enum, auto
from itertools import count

import numpy as np
from cvxpy.error import SolverError

from fwmodel.solver.certificate import Linearization, linearize
from fwmodel.solver.correctors.base import Corrector
from fwmodel.solver.correctors.newton.method import Newton
from fwmodel.solver.monitor import Monitor
from fwmodel.solver.objective import Point
from fwmodel.solver.rays import RayWatch
from fwmodel.solver.segment import Segment
from fwmodel.solver.steps import Step, StepRule
from fwmodel.solver.termination import Gap, Goal, Judge

REFRESH_EVERY = 200


class Ending(Enum):
    CONVERGED = auto()
    STALLED = auto()
    UNCONFIRMED = auto()
    STOPPED = auto()
    UNBOUNDED = auto()
    INFEASIBLE = auto()


@dataclass(frozen=True)
class Run:
    ending: Ending
    point: Point
    gap: Gap


def minimize(point: Point, rule: StepRule, corrector: Corrector, goal: Goal, monitor: Monitor) -> Run:
    """Minimize f + g from `point`. The gap that is returned was computed afresh at the point returned."""
    objective, point = point.objective, corrector.begin(point)
    judge, rays = Judge(goal, corrector.patience, point), RayWatch(point)
    best, lipschitz, ending = point, None, Ending.STOPPED
    try:
        for t in count():
            found = _linearize(point)
            judge.follow(point, found)
            gap = judge.assess(point, found)
            if not point.is_fresh and ((gap.is_met and goal.is_final(point)) or (t + 1) % REFRESH_EVERY == 0):
                point, found, gap = _certify(point, judge)
            if gap.is_met and not gap.is_proved:
                gap = _confirm(point, gap, judge, corrector, monitor)
            monitor.record(point.value, gap.size if gap.is_met else _raw(found), point.x, found.vertex)
            if gap.is_met and (t >= goal.least_iterations or monitor.must_stop()):
                return Run(Ending.CONVERGED, point, gap)
            best = point if point.value <= best.value + point.value_noise else best
            if rays.sees_ray(point):
                return Run(Ending.UNBOUNDED, point, gap)
            if monitor.must_stop() or judge.is_stalled:
                ending = Ending.STOPPED if monitor.reason else Ending.STALLED
                break

            segment = Segment(point, found.vertex, found.descent, t, judge.first_gap, lipschitz)
            corrector.wanted_gap = judge.allowed * found.descent / (_raw(found) or 1.0)
            corrector.allowed_gap = judge.allowed
            step = _take(rule, segment)
            point, lipschitz = corrector.improve(segment, step.size), step.lipschitz
            monitor.stepped(step)
            if _is_metric_stale(point, t):
                objective.forget_metric()
    except KeyboardInterrupt:
        monitor.interrupted, monitor.reason = True, "it was interrupted"
    point, found, gap = _certify(best, judge)
    if ending == Ending.STALLED and gap.is_met and gap.is_proved:
        ending = Ending.CONVERGED  # Only the drift of the images kept the gap open.
    return Run(ending, point, gap)


def _raw(found: Linearization) -> float:
    return found.proof if found.proof < np.inf else found.estimate


def _linearize(point: Point) -> Linearization:
    if not np.isfinite(point.gradient).all():
        terms = point.objective.smooth.terms
        faulty = [
            term.label
            for term, pull in zip(terms, point.pulls)
            if not np.isfinite(term.map.adjoint(pull)).all()
        ]
        raise SolverError(
            f"The gradient of {', '.join(map(str, faulty)) or 'f'} is not finite at a feasible point. "
            "Check its data for NaN and infinity, or rescale it so that it does not overflow."
        )
    return linearize(point)


def _certify(point: Point, judge: Judge) -> tuple[Point, Linearization, Gap]:
    """Images drift as they are carried, so a gap counts only when they are recomputed from x."""
    fresh = point if point.is_fresh else point.objective.at(point.x)
    if fresh.value == np.inf:
        return point, (found := _linearize(point)), Gap(_raw(found), False, False)
    found = _linearize(fresh)
    return fresh, found, judge.assess(fresh, found)


def _confirm(point: Point, gap: Gap, judge: Judge, corrector: Corrector, monitor: Monitor) -> Gap:
    """An unproved gap can miss a long, flat valley. A barely damped Newton step does not."""
    objective, goal = point.objective, judge.goal
    if not (objective.is_convex and objective.blocks.has_prox and point.x.size and goal.is_final(point)):
        return gap
    decrease = 2 * Newton(monitor.is_late).probe(point)
    if decrease <= max(gap.size, 100 * point.value_noise):
        return gap
    if decrease <= goal.allowed(point):
        return Gap(decrease, False, True)
    if gap.size:
        judge.caution *= min(decrease / gap.size, 10 * decrease / (goal.allowed(point) or gap.size))
    corrector.expect_flat_valley()
    objective.is_nearly_singular = True
    return Gap(decrease, False, False)


def _take(rule: StepRule, segment: Segment) -> Step:
    if not (segment.gap > 0 and segment.direction.any()):
        return Step(0.0, segment.lipschitz)
    step = rule(segment)
    step = step if isinstance(step, Step) else Step(step)
    if not (isinstance(step.size, int | float | np.floating) and 0 <= step.size <= 1):
        raise ValueError(f"The step rule {rule!r} returned {step.size!r}. It must return a number in [0, 1].")
    size = float(step.size)
    # A rule that never looks at φ can step out of its domain.
    while size and segment.point(size).smooth_value == np.inf:
        size /= 2
    return step._replace(size=size)


def _is_metric_stale(point: Point, t: int) -> bool:
    objective = point.objective
    if objective.is_quadratic:
        return objective.floor == -np.inf and not objective.blocks.has_linear_oracle
    return objective.product_cost < 1e6 or t % 4 == 3
