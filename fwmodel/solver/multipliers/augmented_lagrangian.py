"""The method of multipliers: h(Kx) becomes a sequence of f + g problems for the one loop."""

from dataclasses import replace

import numpy as np

from fwmodel.arrays import Array
from fwmodel.model import Model
from fwmodel.solver.correctors.base import Corrector, NewtonCorrector
from fwmodel.solver.equilibration import Equilibration
from fwmodel.solver.loop import minimize
from fwmodel.solver.monitor import Monitor
from fwmodel.solver.multipliers.envelope import EnvelopeTerm
from fwmodel.solver.multipliers.residuals import Residuals
from fwmodel.solver.objective import Objective, Point
from fwmodel.solver.proposals import Proposer
from fwmodel.solver.settings import (
    LOOSEST,
    MOST_POLISHES,
    MOST_ROUNDS,
    MOST_STALLS,
    MOST_STUCK_ROUNDS,
    POLISH,
    STUCK_BEFORE_FARKAS,
    TIGHTENINGS,
    TIGHTEST,
)
from fwmodel.solver.steps import StepRule
from fwmodel.solver.termination import Ending, Goal, Run, allowed_gap


class AugmentedLagrangian:
    """One solve. Each round minimizes the augmented Lagrangian, then moves multipliers and penalties."""

    def __init__(
        self, model: Model, plain: Objective, x: Array, tol: float, monitor: Monitor, proposer: Proposer
    ) -> None:
        """`plain` is f + g."""
        self.model, self.tol, self.monitor, self.proposer = model, tol, monitor, proposer
        self.equilibration, self._interior = Equilibration(model, model.couplings, x), plain.interior
        self.penalties = self.equilibration.penalties(plain, x)
        self.multipliers = [np.zeros(penalty.size) for penalty in self.penalties]
        self.floor = plain.floor + sum(coupling.block.floor() for coupling in model.couplings)
        self._residuals = Residuals(self._objective().at(x), model, self.equilibration)
        self._last_primal, self._looseness = np.full(len(self.multipliers), np.inf), TIGHTEST
        self._stuck = self._stalls = self._polishes = 0
        self._tightenings = iter(TIGHTENINGS)

    def solve(self, rule: StepRule, corrector: Corrector) -> None:
        goal = Goal(
            self._inner_allowed, None, self._is_final, False, 1, self.proposer.propose_ray, self._is_zero
        )
        self._looseness = LOOSEST if isinstance(corrector, NewtonCorrector) else TIGHTEST
        start = self._residuals.point
        for _ in range(MOST_ROUNDS):
            before = self.monitor.iterations
            inner = minimize(start, rule, corrector, goal, self.monitor)
            residuals = self._judged(inner.point)
            self._stuck = self._stuck + 1 if residuals.primal.max() > 0.5 * self._last_primal.max() else 0
            self._stalls += inner.ending == Ending.STALLED
            if inner.ending == Ending.DECIDED or self._is_decided(inner, residuals):
                return
            if (
                self.monitor.must_stop()
                or self._stalls > MOST_STALLS
                or self._stuck > MOST_STUCK_ROUNDS
                or not self.tol
            ):
                break
            self._update(inner, residuals, self.monitor.iterations - before)
            start = Point(self._objective(), inner.point.x, inner.point.images, inner.point.is_fresh)
        self._propose(residuals, inner.gap.size)

    def _is_decided(self, inner: Run, residuals: Residuals) -> bool:
        is_certified = inner.gap.is_proved or inner.ending == Ending.CONVERGED
        is_close = self._whole_gap(residuals, inner.gap.size) <= self._allowed(residuals)
        if is_certified and is_close and residuals.violation <= self.tol:
            self._polishes += 1
            is_polished = residuals.violation <= POLISH * self.tol or self._polishes > MOST_POLISHES
            if is_polished or inner.ending != Ending.CONVERGED:
                if self._propose(residuals, inner.gap.size):
                    return True
                self.tol, self._polishes = self.tol * next(self._tightenings), 0
            return False
        if self._stuck == STUCK_BEFORE_FARKAS and residuals.violation > self.tol and self.model.is_convex:
            return self.proposer.check.proves_infeasible()
        return self._is_zero(
            inner.point,
            inner.gap.size,
            inner.ending == Ending.STALLED or self._stuck > 1 or not residuals.movement,
        )

    def _is_zero(self, point: Point, inner_gap: float, is_idle: bool) -> bool:
        residuals = self._judged(point)
        is_due = self.proposer.looks_like_zero(
            residuals.value, self._whole_gap(residuals, inner_gap) if is_idle else 0.0, is_idle
        )
        return is_due and self._propose(residuals, inner_gap)

    def _propose(self, residuals: Residuals, inner_gap: float) -> bool:
        gap = self._whole_gap(residuals, inner_gap)
        return self.proposer.propose(residuals.point, residuals.value, gap, None, residuals.multipliers)

    def _whole_gap(self, residuals: Residuals, inner_gap: float) -> float:
        """Between the value with h itself, and the round's lower bound."""
        gap = min(residuals.value - residuals.point.value + inner_gap, max(residuals.value - self.floor, 0.0))
        return max(gap, residuals.priced_violation)

    def _objective(self) -> Objective:
        model = self.model
        envelopes = map(EnvelopeTerm.of, model.couplings, self.multipliers, self.penalties)
        smooth = replace(model.smooth, terms=(*model.smooth.terms, *envelopes))
        return Objective(smooth, model.blocks, model.is_convex, self._interior)

    def _judged(self, point: Point) -> Residuals:
        if self._residuals.point is not point:
            self._residuals = Residuals(point, self.model, self.equilibration)
        return self._residuals

    def _allowed(self, residuals: Residuals) -> float:
        return allowed_gap(self.model.wrapper, self.tol, residuals.value)

    def _inner_allowed(self, point: Point) -> float:
        residuals = self._judged(point)
        # The distance to the floor also bounds the gap, but says nothing of the multipliers.
        rough = min(self._looseness * residuals.movement, 0.5 * (point.value - point.objective.floor))
        return max(self._allowed(residuals) / 2, rough)

    def _is_final(self, point: Point) -> bool:
        residuals = self._judged(point)
        return residuals.excess <= self._allowed(residuals) and residuals.violation <= self.tol

    def _update(self, inner: Run, residuals: Residuals, iterations: int) -> None:
        primal = residuals.primal
        if inner.ending == Ending.STALLED and inner.gap.size > 10 * residuals.excess and primal.max() < 1e-5:
            # The penalty multiplies the round-off in the rows, and that has hidden the gap.
            growth = np.full(primal.size, np.clip((residuals.excess / inner.gap.size) ** 0.5, 1e-3, 0.03))
        elif residuals.excess <= self._allowed(residuals) / 4 and residuals.violation <= POLISH * self.tol:
            growth = np.ones(primal.size)
        else:
            growth = _growth(primal, self._last_primal, iterations)
        if self._stuck and inner.gap.size > 2 * TIGHTEST * residuals.movement:
            self._looseness = max(self._looseness / 4, TIGHTEST)
        self.multipliers, self._last_primal = [split.multiplier for split in residuals.splits], primal
        self.penalties = [factor * old for factor, old in zip(growth, self.penalties)]


def _growth(primal: Array, previous: Array, iterations: int) -> Array:
    """Stiffer rows converge in fewer rounds, but make each round harder."""
    growth = np.where(primal > 0.3 * previous, 8.0, np.where(primal > 0.01 * previous, 5.0, 3.0))
    if iterations <= 1:
        growth = np.where(primal < 0.3 * previous, np.where(previous < np.inf, 30.0, 3.0), growth)
    else:
        growth = np.minimum(growth, 10.0 if iterations <= 12 else 3.0 if iterations <= 40 else 1.5)
    return np.where(primal >= 1e-3 * primal.max(), growth, 1.0)
