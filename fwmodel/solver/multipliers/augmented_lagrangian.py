"""The method of multipliers: h(Kx) becomes a sequence of f + g problems for the one loop."""

from dataclasses import replace

import numpy as np

from fwmodel.arrays import Array
from fwmodel.model import Model
from fwmodel.solver.correctors.base import Corrector, NewtonCorrector
from fwmodel.solver.feasibility import is_infeasible
from fwmodel.solver.loop import Ending, Run, minimize
from fwmodel.solver.monitor import Monitor
from fwmodel.solver.multipliers.envelope import EnvelopeTerm
from fwmodel.solver.multipliers.residuals import Standing
from fwmodel.solver.objective import Objective, Point
from fwmodel.solver.sizing import Sizing
from fwmodel.solver.steps import StepRule
from fwmodel.solver.termination import Gap, Goal, allowed_gap
from fwmodel.solver.zero import Zero

MOST_ROUNDS = 150
# Convergence is fast at the end, so the violation is driven this far below `tol` when it is cheap.
POLISH = 1e-3
# A round ends when its gap is this multiple of the multipliers' movement. After a Newton step the gap
# overstates the error by far, so those rounds can start looser.
LOOSEST, TIGHTEST = 2.0, 0.03


class Rounds:
    """One solve. Each round minimizes the augmented Lagrangian, then moves multipliers and stiffnesses."""

    def __init__(self, model: Model, plain: Objective, x: Array, tol: float, monitor: Monitor) -> None:
        """`plain` is f + g."""
        self.model, self.tol, self.monitor = model, tol, monitor
        self.sizing, self._ordinary = Sizing(model, model.couplings, x), plain.ordinary
        self.stiffnesses = self.sizing.stiffnesses(plain, x)
        self.multipliers = [np.zeros(stiffness.size) for stiffness in self.stiffnesses]
        self.floor = plain.floor + sum(coupling.block.floor() for coupling in model.couplings)
        self._standing = Standing(self._objective().at(x), model, self.sizing)
        self._zero, self._zero_level = Zero(self._standing.point), 0.0
        self._residuals, self._looseness = np.full(len(self.multipliers), np.inf), TIGHTEST
        self._stuck = self._stalls = 0
        self._may_be_infeasible = model.is_convex

    def solve(self, rule: StepRule, corrector: Corrector) -> tuple[Run, Standing]:
        """The returned gap is between the value with h itself, and the last round's lower bound."""
        goal = Goal(self._inner_allowed, is_final=self._is_final, trusts_local=False, least_iterations=1)
        self._looseness = LOOSEST if isinstance(corrector, NewtonCorrector) else TIGHTEST
        start, polishes = self._standing.point, 0
        accepted: tuple[Run, Standing] | None = None
        for _ in range(MOST_ROUNDS):
            before = self.monitor.iterations
            inner = minimize(start, rule, corrector, goal, self.monitor)
            standing = self._judged(inner.point)
            if inner.ending == Ending.UNBOUNDED:
                is_empty = is_infeasible(self.model, self.sizing, start.x, self.tol, self.monitor)
                return replace(inner, ending=Ending.INFEASIBLE if is_empty else Ending.UNBOUNDED), standing

            run = replace(inner, gap=self._whole_gap(inner, standing))
            if run.gap.is_met and (not accepted or standing.violation < accepted[1].violation):
                accepted = replace(run, ending=Ending.CONVERGED), standing
            if accepted:
                polishes += 1
                if (
                    accepted[1].violation <= POLISH * self.tol
                    or polishes > 4
                    or run.ending != Ending.CONVERGED
                ):
                    return accepted
            if run.ending == Ending.STOPPED:
                return run, standing

            self._stuck = self._stuck + 1 if standing.residuals.max() > 0.5 * self._residuals.max() else 0
            self._stalls += run.ending == Ending.STALLED
            if not accepted and self._proves_infeasible(standing):
                return replace(run, ending=Ending.INFEASIBLE), standing
            if self._stalls > 8 or self._stuck > 25:
                break
            self._update(inner, standing, self.monitor.iterations - before)
            start = Point(self._objective(), run.point.x, run.point.images, run.point.is_fresh)
        return accepted or (replace(run, ending=Ending.STALLED), standing)

    def _objective(self) -> Objective:
        model = self.model
        envelopes = map(EnvelopeTerm.of, model.couplings, self.multipliers, self.stiffnesses)
        smooth = replace(model.smooth, terms=(*model.smooth.terms, *envelopes))
        return Objective(smooth, model.blocks, model.is_convex, self._ordinary)

    def _judged(self, point: Point) -> Standing:
        if self._standing.point is not point:
            self._standing = Standing(point, self.model, self.sizing)
        return self._standing

    def _allowed(self, standing: Standing) -> float:
        if abs(standing.value) <= self._zero_level:
            return self._zero_level
        return allowed_gap(self.model.wrapper, self.tol, standing.value)

    def _inner_allowed(self, point: Point) -> float:
        standing = self._judged(point)
        # The distance to the floor also bounds the gap, but says nothing of the multipliers.
        rough = min(self._looseness * standing.movement, 0.5 * (point.value - point.objective.floor))
        return max(self._allowed(standing) / 2, rough)

    def _is_final(self, point: Point) -> bool:
        standing = self._judged(point)
        return standing.excess <= self._allowed(standing) and standing.violation <= self.tol

    def _whole_gap(self, inner: Run, standing: Standing) -> Gap:
        size = max(standing.value - inner.point.value + inner.gap.size, standing.unfair_gain)
        is_proved = inner.gap.is_proved
        self._zero.follow(inner.point)
        self._zero_level = 0.0
        if self.tol * abs(standing.value) <= size and standing.violation <= 1e-9:
            is_stuck = inner.ending == Ending.STALLED or self._stuck > 1 or not standing.movement
            self._zero_level = self._zero.level(inner.point, is_stuck)
            self._zero_level += standing.round_off(3e-13 if is_stuck else 3e-14)
        allowed, headroom = self._allowed(standing), max(standing.value - self.floor, 0.0)
        if headroom < size and (is_proved or headroom <= allowed):
            size, is_proved = headroom, True
        is_certified = is_proved or inner.ending == Ending.CONVERGED
        is_close = max(size, standing.unfair_gain) <= allowed and standing.violation <= self.tol
        return Gap(size, is_proved, is_certified and is_close)

    def _proves_infeasible(self, standing: Standing) -> bool:
        """The test is a solve of its own, so it runs once, when the residuals have stopped falling."""
        if not (self._may_be_infeasible and self._stuck >= 3 and standing.violation > self.tol):
            return False
        self._may_be_infeasible = False
        return is_infeasible(self.model, self.sizing, standing.point.x, self.tol, self.monitor)

    def _update(self, inner: Run, standing: Standing, iterations: int) -> None:
        residuals = standing.residuals
        if (
            inner.ending == Ending.STALLED
            and inner.gap.size > 10 * standing.excess
            and residuals.max() < 1e-5
        ):
            # Stiffness multiplies the round-off in the rows, and that has hidden the gap.
            growth = np.full(residuals.size, np.clip((standing.excess / inner.gap.size) ** 0.5, 1e-3, 0.03))
        elif standing.excess <= self._allowed(standing) / 4 and standing.violation <= POLISH * self.tol:
            growth = np.ones(residuals.size)
        else:
            growth = _growth(residuals, self._residuals, iterations)
        if self._stuck and inner.gap.size > 2 * TIGHTEST * standing.movement:
            self._looseness = max(self._looseness / 4, TIGHTEST)
        self.multipliers, self._residuals = [split.multiplier for split in standing.splits], residuals
        self.stiffnesses = [factor * old for factor, old in zip(growth, self.stiffnesses)]


def _growth(residuals: Array, previous: Array, iterations: int) -> Array:
    """Stiffer rows converge in fewer rounds, but make each round harder."""
    growth = np.where(residuals > 0.3 * previous, 8.0, np.where(residuals > 0.01 * previous, 5.0, 3.0))
    if iterations <= 1:
        growth = np.where(residuals < 0.3 * previous, np.where(previous < np.inf, 30.0, 3.0), growth)
    else:
        growth = np.minimum(growth, 10.0 if iterations <= 12 else 3.0 if iterations <= 40 else 1.5)
    return np.where(residuals >= 1e-3 * residuals.max(), growth, 1.0)
