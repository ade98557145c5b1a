"""Directions in which the iterates run away, which may be rays."""

import numpy as np

from fwmodel.arrays import Array
from fwmodel.solver.objective import Point
from fwmodel.solver.settings import NEGLIGIBLE_IN_RAY, RAY_GROWTHS

# So far out, a projection onto g's domain is one onto its recession cone.
FAR = 1e15


class RayWatch:
    """Each time that the iterate has grown by a good factor, offers its latest move."""

    def __init__(self, start: Point) -> None:
        objective = start.objective
        self._may_fall = not objective.blocks.has_linear_oracle and objective.floor == -np.inf
        self._last, self._looks = start.x, 0

    def direction(self, point: Point) -> Array | None:
        growth = RAY_GROWTHS[min(self._looks, len(RAY_GROWTHS) - 1)]
        if not self._may_fall or np.abs(point.x).max() <= growth * np.abs(self._last).max():
            return None
        direction, self._last, self._looks = point.x - self._last, point.x, self._looks + 1
        objective = point.objective
        blocked = np.where(direction > 0, objective.upper, -objective.lower) < np.inf
        far, metric = point.x + FAR * np.where(blocked, 0.0, direction), objective.metric(point)
        for block, where in objective.blocks:
            blocked[where] |= not block.has_prox
            if block.has_prox:
                nearest = block.domain().prox(np.zeros(block.size), far[where], metric[where]).point
                direction[where] = (nearest - point.x[where]) / FAR
        sizes = np.abs(direction)
        direction[blocked | (sizes <= NEGLIGIBLE_IN_RAY * sizes.max())] = 0.0
        return direction if direction.any() else None
