"""When a run is over: the gap meets the goal, the optimum is zero, or progress has ended."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwmodel.model import Wrapper
from fwmodel.solver.certificate import Linearization, without_far_limits
from fwmodel.solver.objective import Point
from fwmodel.solver.zero import Zero


@dataclass(frozen=True)
class Goal:
    """`allowed` gives the gap that is small enough at a point.

    `is_final` says whether stopping there ends the whole solve, so that an unproved gap needs confirming.
    """

    allowed: Callable[[Point], float]
    gap_reduction: float | None = None
    is_final: Callable[[Point], bool] = lambda point: True
    trusts_local: bool = True
    least_iterations: int = 0


def allowed_gap(wrapper: Wrapper, tol: float, value: float) -> float:
    """A gap in φ that is at most `tol` relative in the user's objective."""
    allowed = tol * abs(wrapper.value(value))
    if not wrapper.layers:
        return allowed
    gap = float(np.nan_to_num(allowed / np.float64(wrapper.slope(value)), posinf=tol * abs(value)))
    while wrapper.gap(value, gap) > allowed and gap > 0:
        gap /= 2
    return gap


class Gap(NamedTuple):
    size: float
    is_proved: bool
    is_met: bool


class Judge:
    """Follows one run of the loop. `patience` is how many iterations without progress count as a stall."""

    def __init__(self, goal: Goal, patience: int, first: Point) -> None:
        self.goal, self.patience, self._zero = goal, patience, Zero(first)
        self.first_gap = self.first_value = np.nan
        self.caution, self.allowed = 1.0, 0.0
        self._value = self._gap = self._halved = np.inf
        self._count = self._idle = self._since_halved = 0

    @property
    def is_stalled(self) -> bool:
        return self._idle > self.patience + self._count // 4

    def follow(self, point: Point, found: Linearization) -> None:
        gap = found.proof if found.proof < np.inf else found.estimate
        if not self._count:
            self.first_gap, self.first_value = gap, point.value
        self._count, self._idle, self._since_halved = self._count + 1, self._idle + 1, self._since_halved + 1
        self._zero.follow(point)
        if gap < 0.9 * self._gap:
            self._gap, self._idle = gap, 0
        if point.value < self._value - 100 * point.value_noise:
            self._value, self._idle = point.value, 0
        if abs(point.value) < self._halved / 2:
            self._halved, self._since_halved = abs(point.value), 0

    def assess(self, point: Point, found: Linearization) -> Gap:
        objective, goal = point.objective, self.goal
        is_proved = found.proof < np.inf
        size = found.proof if is_proved else self.caution * found.estimate
        if goal.gap_reduction is not None and size <= goal.gap_reduction * self.first_gap:
            return Gap(size, is_proved and objective.is_convex, True)
        allowed = self.allowed = goal.allowed(point)
        headroom = max(point.value - objective.floor, 0.0)
        if headroom < size and (is_proved or headroom <= allowed or self._is_zero(point, headroom)):
            size, is_proved = headroom, True
        if size > allowed and self._idle > 3:
            # Round-off in the gradient can keep a proof, or the wider estimate, out of reach.
            near = without_far_limits(point, found) or (None if objective.blocks.has_linear_oracle else found)
            if (
                near
                and (weaker := self.caution * (near.local if goal.trusts_local else near.estimate)) <= allowed
            ):
                return Gap(weaker, False, True)
        return Gap(size, is_proved and objective.is_convex, size <= allowed or self._is_zero(point, size))

    def _is_zero(self, point: Point, gap: float) -> bool:
        level, fallen = max(abs(point.value), gap), abs(self.first_value - point.value)
        if level <= 4 * point.value_noise:
            return True
        # The full test reads all the data, so it waits for a sign that it could pass.
        looks_small = level <= 1e-16 * max(fallen, self.first_gap) or level <= 1e4 * point.value_noise
        if not (looks_small or self._idle == 2 or self.is_stalled or self._count % 64 == 63):
            return False
        is_slow = self._since_halved > (8 if level <= 1e-20 * fallen else 200)
        return level <= self._zero.level(point, self.is_stalled or is_slow)
