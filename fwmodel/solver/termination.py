"""When a run of the loop is over. An ending is only a proposal: `verify` decides the status."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import Array
from fwmodel.model import Wrapper
from fwmodel.solver.certificate import Linearization, without_far_limits
from fwmodel.solver.correctors.base import Corrector
from fwmodel.solver.correctors.newton.method import Newton
from fwmodel.solver.monitor import Monitor
from fwmodel.solver.objective import Point
from fwmodel.solver.rays import RayWatch
from fwmodel.solver.settings import IDLE_BEFORE_ESTIMATES, PROGRESS, VISIBLE_DECREASE


class Ending(Enum):
    CONVERGED = auto()
    STALLED = auto()
    STOPPED = auto()
    # The check has accepted a ray, a certificate of infeasibility, or a value of zero.
    DECIDED = auto()


class Gap(NamedTuple):
    size: float
    is_proved: bool
    is_met: bool


@dataclass(frozen=True)
class Run:
    ending: Ending
    point: Point
    gap: Gap
    first_gap: float = np.nan


@dataclass(frozen=True)
class Goal:
    """`allowed` gives the gap that is small enough at a point.

    `is_final` says whether stopping there ends the whole solve, so that an estimated gap needs confirming.
    No gap can decide a ray or an optimum of zero, so `is_ray` and `is_zero` put those to the check. The
    latter is told the gap, and whether progress has paused.
    """

    allowed: Callable[[Point], float]
    gap_reduction: float | None = None
    is_final: Callable[[Point], bool] = lambda point: True
    trusts_local: bool = True
    least_iterations: int = 0
    is_ray: Callable[[Point, Array], bool] | None = None
    is_zero: Callable[[Point, float, bool], bool] = lambda point, gap, is_idle: False

    def tightened(self, gap: float) -> "Goal":
        return replace(self, allowed=lambda point: gap, gap_reduction=None, least_iterations=1)


def allowed_gap(wrapper: Wrapper, tol: float, value: float) -> float:
    """A gap in φ that is at most `tol` relative in the user's objective."""
    allowed = tol * abs(wrapper.value(value))
    if not wrapper.layers:
        return allowed
    gap = float(np.nan_to_num(allowed / np.float64(wrapper.slope(value)), posinf=tol * abs(value)))
    while wrapper.gap(value, gap) > allowed and gap > 0:
        gap /= 2
    return gap


class Termination:
    """Follows one run of the loop."""

    def __init__(self, goal: Goal, corrector: Corrector, monitor: Monitor, first: Point) -> None:
        self.goal, self.corrector, self.monitor, self._rays = goal, corrector, monitor, RayWatch(first)
        self.first_gap, self._caution = np.nan, 1.0
        self._best = first, Gap(np.inf, False, False)
        self._least_value = self._least_gap = np.inf
        self._count = self._idle = 0

    def ending(self, point: Point, found: Linearization) -> Run | None:
        goal, monitor = self.goal, self.monitor
        self._follow(point, found)
        gap = self._confirmed(point, self._gap(point, found))
        monitor.record(point.value, gap.size if gap.is_met else found.gap, point.x, found.vertex)
        if point.value <= self._best[0].value + point.value_noise:
            self._best = point, gap
        ray = self._rays.direction(point) if goal.is_ray else None
        if goal.is_ray and ray is not None and goal.is_ray(point, ray):
            return Run(Ending.DECIDED, point, gap, self.first_gap)
        if gap.is_met and (self._count > goal.least_iterations or monitor.must_stop()):
            return Run(Ending.CONVERGED, point, gap, self.first_gap)
        if goal.is_zero(point, gap.size, self._idle == 2):
            return Run(Ending.DECIDED, point, gap, self.first_gap)
        if monitor.must_stop() or self._idle > self.corrector.patience + self._count // 4:
            return self.cut_short()
        return None

    def cut_short(self) -> Run:
        return Run(Ending.STOPPED if self.monitor.reason else Ending.STALLED, *self._best, self.first_gap)

    def _follow(self, point: Point, found: Linearization) -> None:
        self.first_gap = self.first_gap if self._count else found.gap
        self._count, self._idle = self._count + 1, self._idle + 1
        if found.gap < PROGRESS * self._least_gap:
            self._least_gap, self._idle = found.gap, 0
        if point.value < self._least_value - VISIBLE_DECREASE * point.value_noise:
            self._least_value, self._idle = point.value, 0

    def _gap(self, point: Point, found: Linearization) -> Gap:
        objective, goal = point.objective, self.goal
        is_proved = found.proof < np.inf
        size, allowed = found.proof if is_proved else self._caution * found.estimate, goal.allowed(point)
        self.corrector.allowed_gap = allowed
        self.corrector.wanted_gap = allowed * found.descent / (found.gap or 1.0)
        if goal.gap_reduction is not None and size <= goal.gap_reduction * self.first_gap:
            return Gap(size, is_proved and objective.is_convex, True)
        headroom = max(point.value - objective.floor, 0.0)
        if headroom < size and (is_proved or headroom <= allowed):
            size, is_proved = headroom, True
        if size > allowed and self._idle > IDLE_BEFORE_ESTIMATES:
            # Round-off in the gradient can keep a proof, or the wider estimate, out of reach.
            near = without_far_limits(point, found) or (None if objective.blocks.has_linear_oracle else found)
            if (
                near
                and (weaker := self._caution * (near.local if goal.trusts_local else near.estimate))
                <= allowed
            ):
                return Gap(weaker, False, True)
        is_round_off = max(abs(point.value), size) <= 4 * point.value_noise
        return Gap(size, is_proved and objective.is_convex, size <= allowed or is_round_off)

    def _confirmed(self, point: Point, gap: Gap) -> Gap:
        """An estimated gap can miss a long, flat valley. A barely damped Newton step does not."""
        objective, is_estimate = point.objective, gap.is_met and not gap.is_proved
        if not (is_estimate and objective.is_convex and objective.blocks.has_prox and point.x.size):
            return gap
        if not self.goal.is_final(point):
            return gap
        decrease, allowed = 2 * Newton(self.monitor.is_late).probe(point), self.goal.allowed(point)
        if decrease <= max(gap.size, VISIBLE_DECREASE * point.value_noise):
            return gap
        if decrease > allowed:
            if gap.size:
                self._caution *= min(decrease / gap.size, 10 * decrease / (allowed or gap.size))
            expect_flat_valley(self.corrector, point)
        return Gap(decrease, False, decrease <= allowed)


def expect_flat_valley(corrector: Corrector, point: Point) -> None:
    corrector.expect_flat_valley()
    point.objective.is_nearly_singular = True
