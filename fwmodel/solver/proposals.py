"""What the solver puts to the check, and the little that it needs to know of the check."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from fwmodel.arrays import Array
from fwmodel.oracles.base import BlockDuals, Role
from fwmodel.solver.certificate import linearize
from fwmodel.solver.multipliers.envelope import EnvelopeTerm
from fwmodel.solver.objective import Point
from fwmodel.solver.settings import ZERO_FALLS


@dataclass(frozen=True)
class Outcome:
    """A point of the model, in units of φ. `point` is the solver's own view of x, perhaps whitened.

    `allowed` is the gap that `gap_reduction` asks for. `multipliers` are those of h.
    """

    x: Array
    point: Point
    value: float
    gap: float
    allowed: float | None
    multipliers: list[Array]

    @cached_property
    def touches(self) -> dict[int, Array]:
        """By term: an image other than x's own, whose tangent gives a better bound."""
        return linearize(self.point).touches if self.point.objective.dual_estimates.has_bound else {}

    @property
    def envelopes(self) -> list[EnvelopeTerm]:
        return [term for term in self.point.objective.smooth.terms if isinstance(term, EnvelopeTerm)]

    def duals(self) -> BlockDuals:
        """The parts of the subgradient of g that balances ∇f, from one proximal step."""
        point, objective = self.point, self.point.objective
        duals = {role: np.zeros(point.x.size) for role in Role}
        slope = objective.smooth.gradient(point.slopes_at(self.touches)) if self.touches else point.gradient
        for block, where in objective.blocks:
            if block.has_prox:
                parts = block.prox(slope[where], point.x[where], objective.metric(point)[where]).duals()
            else:
                parts = dict.fromkeys((Role.SET, Role.PENALTY), -slope[where])
            for role, dual in parts.items():
                duals[role][where] = dual
        return duals


class Check(Protocol):
    """Each method says whether the status is now decided, so that the solver can stop."""

    def accepts(self, outcome: Outcome) -> bool: ...

    def accepts_ray(self, x: Array, direction: Array) -> bool: ...

    def proves_infeasible(self) -> bool: ...


class Proposer:
    """Speaks to the check for one solve. `to_model` undoes a change of variables."""

    def __init__(self, check: Check, to_model: Callable[[Array], Array] = lambda x: x) -> None:
        self.check, self._to_model = check, to_model
        self._largest, self._asked_at = 0.0, np.inf

    def propose(
        self, point: Point, value: float, gap: float, allowed: float | None, multipliers: list[Array]
    ) -> bool:
        return self.check.accepts(Outcome(self._to_model(point.x), point, value, gap, allowed, multipliers))

    def propose_ray(self, point: Point, direction: Array) -> bool:
        origin = self._to_model(0 * direction)
        direction = direction * (1 + np.abs(origin).max() / np.abs(direction).max())
        return self.check.accepts_ray(self._to_model(point.x), self._to_model(direction) - origin)

    def looks_like_zero(self, value: float, gap: float, is_idle: bool) -> bool:
        """The check reads all the data, so it is asked only when the value has fallen far, and then again."""
        first, again, paused = ZERO_FALLS
        self._largest = max(self._largest, abs(value))
        is_due = self._largest > 0 and abs(value) <= min(first * self._largest, again * self._asked_at)
        if is_due or (is_idle and abs(value) <= max(paused * self._largest, gap)):
            self._asked_at = abs(value) or -1.0
            return True
        return False
