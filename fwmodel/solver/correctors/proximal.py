"""The proximal corrector: accelerated proximal gradient steps in a diagonal metric."""

from collections.abc import Callable

import numpy as np

from fwmodel.arrays import Array
from fwmodel.oracles.base import Block
from fwmodel.smooth.terms import Images
from fwmodel.solver import settings
from fwmodel.solver.objective import Point


class AcceleratedGradient:
    """FISTA with backtracking, and O'Donoghue and Candès's gradient restart. Momentum outlives a call."""

    def __init__(self, is_late: Callable[[], bool]) -> None:
        self.is_late = is_late
        self.lipschitz = 1.0
        self._tracker: tuple[Block, Callable[[Array, Array, Array], Array]] | None = None
        self._current: Point | None = None
        self._previous: Point | None = None
        self._age = 0

    def propose(self, point: Point, steps: int) -> Point:
        if (
            self._current is None
            or self._current.x is not point.x
            or self._current.objective is not point.objective
        ):
            self._previous, self._age = None, 0
        for _ in range(steps):
            ahead = self._extrapolate(point)
            following = self._step(ahead)
            if following is None:
                self._previous, self._age = None, 0
                break
            metric = point.objective.metric(point)
            overshot = (ahead.x - following.x) @ (metric * (following.x - point.x)) > 0
            if not point.objective.is_convex and following.value > point.value + point.value_noise:
                following, overshot = point, True
            self._age = 0 if overshot else self._age + 1
            self._previous, point = point, following
            if self.is_late():
                break
        self._current = point
        return point

    def _extrapolate(self, point: Point) -> Point:
        if self._previous is None or not self._age:
            return point
        share = self._age / (self._age + 3)
        changes = [now - before for now, before in zip(point.images, self._previous.images)]
        ahead = point.objective.moved(point, point.x + share * (point.x - self._previous.x), changes, share)
        if point.objective.is_quadratic or (
            ahead.smooth_value < np.inf and np.isfinite(ahead.gradient).all()
        ):
            return ahead
        self._age = 0
        return point

    def _step(self, point: Point) -> Point | None:
        objective = point.objective
        metric = objective.metric(point)
        if self._tracker is None or self._tracker[0] is not objective.blocks:
            self._tracker = objective.blocks, objective.blocks.tracker()
        for _ in range(settings.MOST_TRIALS):
            x = self._tracker[1](point.gradient, point.x, self.lipschitz * metric)
            direction = x - point.x
            squared = float(direction @ (metric * direction))
            if not 0 < squared < np.inf:
                break
            changes = objective.smooth.image_changes(direction)
            following = objective.moved(point, x, changes)
            curvature = 2 * _excess(point, following, direction, changes) / squared
            if curvature <= self.lipschitz:
                is_low = curvature <= settings.LOW_CURVATURE * self.lipschitz
                decay = settings.FAST_LIPSCHITZ_DECAY if is_low else settings.LIPSCHITZ_DECAY
                self.lipschitz = max(decay * self.lipschitz, settings.LEAST_LIPSCHITZ)
                return following
            least, most = settings.LIPSCHITZ_GROWTH
            self.lipschitz *= min(max(least, settings.LIPSCHITZ_MARGIN * curvature / self.lipschitz), most)
        self.lipschitz = 1.0
        return None


def _excess(start: Point, end: Point, direction: Array, changes: Images) -> float:
    """How far f is above its tangent. Slopes give that for a quadratic, and where values would drown."""
    if not start.objective.is_quadratic:
        excess = end.smooth_value - start.smooth_value - start.slope(direction, changes)
        if not abs(excess) <= settings.CLEAR_OF_NOISE * start.noise:
            return excess
    return start.bend(end, changes) / 2
