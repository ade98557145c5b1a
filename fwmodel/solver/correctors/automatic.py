"""The default corrector, which chooses between no correction, proximal steps and Newton's."""

from collections.abc import Callable

import numpy as np

from fwmodel.oracles.restriction import resting
from fwmodel.solver import settings
from fwmodel.solver.correctors.base import NewtonCorrector
from fwmodel.solver.correctors.race import Race
from fwmodel.solver.objective import Point
from fwmodel.solver.segment import Segment


class Automatic(NewtonCorrector):
    """Nothing while plain steps are fast. Then Newton steps where they look cheaper than proximal ones."""

    name = "auto"

    def __init__(self, is_late: Callable[[], bool]) -> None:
        super().__init__(is_late)
        self._is_plain, self._is_committed, self._may_jump = True, False, True
        self._gap, self._steps, self._batch, self._digits_per_step = np.inf, 0, 0, np.nan
        self._race = Race()

    def begin(self, point: Point) -> Point:
        self._gap, self._batch = np.inf, 0
        self._is_plain &= point.objective.blocks.has_linear_oracle
        self._race.cancel()
        return point

    def expect_flat_valley(self) -> None:
        self._is_plain, self._is_committed = False, True
        self.newton.damping = min(self.newton.damping, settings.VALLEY_DAMPING)
        self._race.cancel()

    def propose(self, segment: Segment, stepped: Point) -> Point | None:
        point, objective = segment.start, segment.start.objective
        digits, self._gap = np.log10(self._gap / np.float64(segment.gap)), segment.gap
        if (
            self._is_plain
            and digits > settings.FAST_DIGITS
            and (segment.iteration or not _is_corner(segment))
        ):
            return None
        self._is_plain = False
        if self._race.steps_left > 0:
            proposal = self.accelerated.propose(point, settings.LONGEST_BATCH)
            self._race.after_proximal(point.value - proposal.value, settings.LONGEST_BATCH)
            return proposal
        if self._batch:
            self._digits_per_step = max(digits / self._batch, 1e-3)
        to_go = np.clip(np.log10(segment.gap / np.float64(self.wanted_gap)), *settings.DIGITS_TO_GO)
        remaining = to_go / self._digits_per_step
        if objective.is_convex:
            step_cost = 2 * objective.product_cost + objective.blocks.cost + settings.STEP_WORK
            working = self.newton.prepare(point, self.accelerated.lipschitz)
            # In proximal steps: the price of one Newton step, and of all those that the solve would need.
            price = working.cost / step_cost
            is_exact = working.is_polyhedral and objective.is_quadratic
            whole_price = price * (settings.EXACT_STEPS if is_exact else settings.INEXACT_STEPS)
            self._is_committed |= self._is_due(remaining, whole_price)
            if self._is_committed or price < settings.CHEAP_STEPS:
                self._batch, self._may_jump = 0, False
                proposal, hessian = self._newton_or_proximal(point, stepped, working), working.hessian
                if self.newton.is_struggling and working.is_polyhedral and not working.suits_dual:
                    work = hessian.products * hessian.product_cost / step_cost
                    self._race.after_newton(point.value - proposal.value, work)
                return proposal
            self._may_jump &= working.is_polyhedral
            if self._may_jump and (
                jump := self._from_vertex(segment, stepped, settings.CHEAP_STEPS * step_cost)
            ):
                return jump
        longest = min(settings.FIRST_BATCH + self._steps // 2, settings.LONGEST_BATCH)
        self._batch = int(np.fmin(longest, 1.1 * remaining + 2))
        self._steps += self._batch
        return self.accelerated.propose(point, self._batch)

    def _is_due(self, remaining: float, price: float) -> bool:
        """Proximal steps are rent, and Newton's are the purchase: buy when the rent paid or due is higher."""
        is_forecast = (
            self._steps > settings.TRIAL_SHARE * price and remaining > settings.FORECAST_MARGIN * price
        )
        return self._steps > price or is_forecast

    def _from_vertex(self, segment: Segment, stepped: Point, budget: float) -> Point | None:
        """From a dense start, a working set grown from a vertex finds a sparse solution far sooner."""
        self._may_jump = False
        if not _is_corner(segment) or segment.point(1.0).value == np.inf:
            return None
        point: Point | None = segment.point(1.0)
        for _ in range(2):
            if not point or (working := self.newton.prepare(point)).cost > budget:
                return None
            point = self.newton.propose(point, working)
            if point and point.value < stepped.value:
                return point
        return None


def _is_corner(segment: Segment) -> bool:
    """Whether the vertex is a corner of a polytope, rather than a point on a curved boundary."""
    return bool(2 * resting(segment.start.objective.blocks, segment.vertex).sum() >= segment.vertex.size)
