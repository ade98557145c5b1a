"""The test for an objective that falls without end."""

import numpy as np

from fwmodel.arrays import Array
from fwmodel.smooth.terms import Term
from fwmodel.solver.multipliers.envelope import EnvelopeTerm
from fwmodel.solver.objective import Point
from fwmodel.solver.scales import row_magnitudes

# An entry this small, next to the entries that it was summed from, is taken for zero.
NEGLIGIBLE = 1e-11


class RayWatch:
    """Each time that the iterate has grown by a good factor, follows its latest move out to infinity."""

    def __init__(self, start: Point) -> None:
        objective = start.objective
        self._may_fall = not objective.blocks.has_linear_oracle and objective.floor == -np.inf
        self._last, self._looks = start.x, 0

    def sees_ray(self, point: Point) -> bool:
        if (
            not self._may_fall
            or np.abs(point.x).max() <= (10 if self._looks < 4 else 1.5) * np.abs(self._last).max()
        ):
            return False
        direction, self._last, self._looks = point.x - self._last, point.x, self._looks + 1
        return _falls_forever(point, direction)


def _falls_forever(point: Point, direction: Array) -> bool:
    objective = point.objective
    blocked = np.where(direction > 0, objective.upper, -objective.lower) < np.inf
    direction = np.where(blocked, 0.0, direction)
    far, metric = point.x + 1e15 * direction, objective.metric(point)
    for block, where in objective.blocks:
        blocked[where] |= not block.has_prox
        if block.has_prox:
            nearest = block.domain().prox(np.zeros(block.size), far[where], metric[where]).point
            direction[where] = (nearest - point.x[where]) / 1e15
    sizes = np.abs(direction)
    direction = np.where(blocked | (sizes <= NEGLIGIBLE * sizes.max()), 0.0, direction)
    changes = []
    for term, change in zip(objective.smooth.terms, objective.smooth.image_changes(direction)):
        magnitudes = row_magnitudes(term.map, np.zeros(term.offset.size), direction)
        if change.size > magnitudes.size:
            root = np.sqrt(np.abs(term.hessian(change).diagonal() / (2 * term.weights[0])))
            magnitudes = np.concatenate([magnitudes, root * (root @ magnitudes)])
        is_negligible = np.abs(change) <= NEGLIGIBLE * magnitudes
        changes.append(np.where(is_negligible | _stays_inside(term, change, magnitudes), 0.0, change))
    ends = [objective.moved(point, point.x + size * direction, changes, size) for size in (1e20, 1e40, 1e60)]
    near, middle, last = (end.value for end in ends)
    linear = float(np.abs(objective.smooth.linear) @ np.abs(direction))
    drops = near - middle, middle - last
    # A slope that is only what cancellation left over does not count. A logarithm's steady fall does.
    is_real = drops[1] > 1e60 * 1e-9 * linear or drops[1] < 1e15 * drops[0]
    return bool(near < point.value and drops[1] >= 0.99 * drops[0] > 0 and is_real)


def _stays_inside(term: Term, change: Array, magnitudes: Array) -> bool:
    """Whether the term is a constraint whose set holds the ray, perhaps on its boundary."""
    if (
        not isinstance(term, EnvelopeTerm)
        or term.function.coupling.inner
        or not term.function.coupling.is_constraint
    ):
        return False
    return bool((np.abs(term.function.split(1e20 * change).residual) <= 1e20 * NEGLIGIBLE * magnitudes).all())
