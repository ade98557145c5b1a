"""The segment from an iterate to a vertex: all that a step rule sees."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fwmodel.arrays import Array, length
from fwmodel.smooth.terms import Images
from fwmodel.solver import settings
from fwmodel.solver.objective import Point


class Segment:
    """The points x + τ·(v − x) for 0 ≤ τ ≤ 1. No method costs a matrix product after the first.

    Attributes:
        iteration: t, counted from zero.
        gap: δ_t, the decrease that the linearization promises at τ = 1.
        first_gap: δ_0.
        lipschitz: the estimate that the rule returned at the previous iteration, or None.
    """

    def __init__(
        self,
        start: Point,
        vertex: Array,
        gap: float,
        iteration: int = 0,
        first_gap: float = np.nan,
        lipschitz: float | None = None,
    ) -> None:
        self.start, self.vertex, self.gap = start, vertex, gap
        self.iteration, self.first_gap, self.lipschitz = iteration, first_gap, lipschitz
        self.direction = vertex - start.x
        self._last: tuple[float, Point] = 0.0, start

    def length(self, order: float = 2) -> float:
        """‖v − x‖."""
        return length(self.direction) if order == 2 else float(np.linalg.norm(self.direction, order))

    def change(self, size: float) -> float:
        """φ(x + size·(v − x)) − φ(x), or +∞ outside the domain.

        Where that difference would drown in round-off, it comes from directional derivatives instead.
        """
        change = self.point(size).value - self.start.value
        if abs(change) > settings.CLEAR_OF_NOISE * self.start.value_noise:
            return change
        return size * (self.slope(size) - self.gap) / 2

    def slope(self, size: float) -> float:
        """The derivative of f along the segment, plus g(v) − g(x). It is −δ at zero, and +∞ outside."""
        end = self.point(size)
        return self.start.bend(end, self.changes) - self.gap if end.smooth_value < np.inf else np.inf

    def point(self, size: float) -> Point:
        if size != self._last[0]:
            objective = self.start.objective
            x = self.vertex if size == 1 else objective.clip(self.start.x + size * self.direction)
            self._last = size, objective.moved(self.start, x, self.changes, size)
        return self._last[1]

    @cached_property
    def changes(self) -> Images:
        smooth = self.start.objective.smooth
        if self.start.objective.product_cost > settings.CALL_WORK:
            # A sparse vertex needs only a few columns. Far from x, the subtraction loses nothing.
            is_sparse = settings.SPARSE_VERTEX * np.count_nonzero(self.vertex) < np.count_nonzero(
                self.direction
            )
            if is_sparse and self.length() > settings.FAR_VERTEX * length(self.start.x):
                return [far - near for far, near in zip(smooth.images(self.vertex), self.start.images)]
        return smooth.image_changes(self.direction)


def where_level(slope: Callable[[float], float], first: float, last: float, share: float) -> float:
    """A τ in [0, 1] where a rising slope is between share·first and zero. first < 0 < last are its ends.

    This is the Illinois variant of regula falsi, with a bisection every third trial.
    """
    low, high, aim = 0.0, 1.0, share * first / 4
    below, above = first - aim, last - aim
    for count in range(settings.MOST_TRIALS):
        size = low + (high - low) * below / (below - above) if above < np.inf else np.nan
        if not low < size < high or count % 3 == 2:
            # The slope may turn within a tiny share of the segment, so halve in the exponent.
            middle = (low * high) ** 0.5 if 8 * low < high else (low + high) / 2
            size = middle or high / 2 ** (1 + count // 3)
        reached = slope(size)
        if share * first <= reached <= -1e-6 * share * first:
            return size
        if reached < 0:
            low, below, above = size, reached - aim, above / 2
        else:
            high, above = size, reached - aim if reached < np.inf else np.inf
        if high - low <= 1e-3 * share * high:
            break
    return low
