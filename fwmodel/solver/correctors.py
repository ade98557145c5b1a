"""Correctors propose a better point after the paper's step. A proposal is kept only if it lowers φ."""

from collections.abc import Callable

import numpy as np

from fwmodel.arrays import Array
from fwmodel.solver.face_systems import plan_for
from fwmodel.solver.hessian import Hessian
from fwmodel.solver.newton import Newton
from fwmodel.solver.objective import Point
from fwmodel.solver.proximal import Accelerated
from fwmodel.solver.segment import Segment

# The interpreter's share of one proximal step, in dense multiply-adds.
STEP_OVERHEAD = 3e5
# About how many linear solves Newton's method needs from start to end.
NEWTON_SOLVES = 10


class Corrector:
    """No correction: the paper's algorithm alone. One corrector serves every run of the loop in a solve."""

    name = "none"
    patience = 200
    max_iters = 100_000

    def __init__(self, is_late: Callable[[], bool]) -> None:
        self.is_late = is_late

    def begin(self, point: Point) -> None:
        """Called at the start of each run of the loop."""

    def expect_flat_valley(self) -> None:
        """Called when a small gradient has turned out to hide a large decrease."""

    def propose(self, segment: Segment, stepped: Point) -> Point | None:
        return None

    def decomposition(self, point: Point) -> tuple[list[Array], Array] | None:
        """The point as a convex combination, (vertices, weights), if this corrector keeps one."""
        return None

    def improve(self, segment: Segment, size: float) -> Point:
        stepped = segment.point(size)
        proposal = self.propose(segment, stepped)
        # Within round-off φ cannot tell them apart, and the proposal has the smaller gap.
        if proposal and proposal.value <= stepped.value + 4 * segment.start.value_noise:
            return proposal
        return stepped


class ProximalCorrector(Corrector):
    name = "proximal"
    patience = 20
    max_iters = 10_000

    def __init__(self, is_late: Callable[[], bool]) -> None:
        super().__init__(is_late)
        self.accelerated = Accelerated(is_late)

    def propose(self, segment: Segment, stepped: Point) -> Point | None:
        return self.accelerated.propose(segment.start, 10)


class NewtonCorrector(ProximalCorrector):
    name = "newton"
    patience = 8

    def __init__(self, is_late: Callable[[], bool]) -> None:
        super().__init__(is_late)
        self.newton = Newton(is_late)

    def propose(self, segment: Segment, stepped: Point) -> Point | None:
        proposal = self.newton.propose(segment.start, self.accelerated.lipschitz)
        if proposal and proposal.value <= stepped.value + 4 * segment.start.value_noise:
            return proposal
        return self.accelerated.propose(proposal or segment.start, 5)


class Automatic(NewtonCorrector):
    """Nothing while plain steps are fast; then proximal steps, until Newton steps look cheaper.

    The choice rests on counted work, not on the clock, so that a solve repeats exactly.
    """

    name = "auto"

    def __init__(self, is_late: Callable[[], bool]) -> None:
        super().__init__(is_late)
        self._is_plain, self._is_newton = True, False
        self._gap, self._spent, self._batch, self._steps = np.inf, 0.0, 0, 0

    def begin(self, point: Point) -> None:
        self._gap = np.inf
        self._is_plain &= point.objective.blocks.has_linear_oracle

    def expect_flat_valley(self) -> None:
        self._is_plain, self._is_newton = False, True
        self.newton.damping = min(self.newton.damping, 1e-9)

    def propose(self, segment: Segment, stepped: Point) -> Point | None:
        point, ratio = segment.start, segment.gap / np.float64(self._gap)
        self._gap = segment.gap
        if self._is_plain and ratio < 0.25 and self._suits_plain_steps(segment, stepped):
            return None
        self._is_plain = False
        objective = point.objective
        step_cost = 2 * objective.product_cost + objective.blocks.cost + STEP_OVERHEAD
        if objective.is_convex and not self._is_newton and self._steps:
            self._is_newton = self._is_newton_cheaper(point, ratio, step_cost)
        if self._is_newton:
            return super().propose(segment, stepped)
        self._batch = min(3 + self._steps // 2, 20)
        self._steps, self._spent = self._steps + self._batch, self._spent + self._batch * step_cost
        return self.accelerated.propose(point, self._batch)

    def _suits_plain_steps(self, segment: Segment, stepped: Point) -> bool:
        return segment.iteration > 0 or stepped.value < segment.start.value

    def _is_newton_cheaper(self, point: Point, ratio: float, step_cost: float) -> bool:
        assert self.accelerated.last
        solve_cost = plan_for(Hessian(point, self.newton.layouts), self.accelerated.last.face()).cost
        newton_cost = NEWTON_SOLVES * (solve_cost + 3 * step_cost)
        if solve_cost < 4 * step_cost or self._spent > newton_cost:
            return True
        # At the rate of the last batch, what would five more digits cost?
        remaining = self._batch * step_cost * np.log(1e-5) / np.log(np.clip(ratio, 1e-5, 0.9))
        return bool(self._spent > newton_cost / 5 and remaining > 2 * newton_cost)
