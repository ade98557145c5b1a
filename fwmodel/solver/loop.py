"""The conditional gradient loop: Algorithm 2 of Ito, Lu and He (2023), with a corrector after each step."""

from collections.abc import Callable
from itertools import count

import numpy as np

from fwmodel.deadline import OutOfTime
from fwmodel.solver.certificate import Linearization, linearize
from fwmodel.solver.correctors.base import Corrector
from fwmodel.solver.monitor import Monitor
from fwmodel.solver.objective import Point
from fwmodel.solver.segment import Segment
from fwmodel.solver.settings import CHEAP_METRIC, METRIC_EVERY, REFRESH_EVERY
from fwmodel.solver.steps import Step, StepRule
from fwmodel.solver.termination import Goal, Run, Termination

Oracle = Callable[[Point], Linearization]


def minimize(
    point: Point,
    rule: StepRule,
    corrector: Corrector,
    goal: Goal,
    monitor: Monitor,
    oracle: Oracle = linearize,
) -> Run:
    """Minimize f + g from `point`."""
    point, lipschitz = corrector.begin(point), None
    termination = Termination(goal, corrector, monitor, point)
    try:
        for t in count():
            found = oracle(point)  # The vertex v, and the gap δ.
            if run := termination.ending(point, found):
                return run
            segment = Segment(point, found.vertex, found.descent, t, termination.first_gap, lipschitz)
            step = _step(rule, segment)  # The size τ, and the estimate L.
            point, lipschitz = _refreshed(corrector.improve(segment, step.size), t), step.lipschitz
            monitor.stepped(step)
    except KeyboardInterrupt:
        monitor.interrupt()
    except OutOfTime:
        monitor.time_out()
    return termination.cut_short()


def _step(rule: StepRule, segment: Segment) -> Step:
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


def _refreshed(point: Point, t: int) -> Point:
    """Images drift as they are carried, and the metric goes stale as x moves."""
    objective = point.objective
    if objective.is_quadratic:
        is_stale = objective.floor == -np.inf and not objective.blocks.has_linear_oracle
    else:
        is_stale = objective.product_cost < CHEAP_METRIC or (t + 1) % METRIC_EVERY == 0
    if is_stale:
        objective.forget_metric()
    return point.refreshed() if (t + 1) % REFRESH_EVERY == 0 else point
