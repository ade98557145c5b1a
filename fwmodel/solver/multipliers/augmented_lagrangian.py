"""The method of multipliers: h(Kx) becomes a sequence of f + g problems for the one loop."""

from dataclasses import replace

import numpy as np

from fwmodel.arrays import Array
from fwmodel.model import Model
from fwmodel.solver.correctors.base import Corrector, NewtonCorrector
from fwmodel.solver.equilibration import Equilibration
from fwmodel.solver.feasibility import is_infeasible
from fwmodel.solver.loop import Ending, Run, minimize
from fwmodel.solver.monitor import Monitor
from fwmodel.solver.multipliers.envelope import EnvelopeTerm
from fwmodel.solver.multipliers.residuals import Residuals
from fwmodel.solver.objective import Objective, Point
from fwmodel.solver.settings import LOOSEST, MOST_ROUNDS, POLISH, TIGHTEST
from fwmodel.solver.steps import StepRule
from fwmodel.solver.termination import Gap, Goal, allowed_gap
from fwmodel.solver.zero import Zero


class AugmentedLagrangian:
    """One solve. Each round minimizes the augmented Lagrangian, then moves multipliers and penalties."""

    def __init__(self, model: Model, plain: Objective, x: Array, tol: float, monitor: Monitor) -> None:
        """`plain` is f + g."""
        self.model, self.tol, self.monitor = model, tol, monitor
        self.equilibration, self._interior = Equilibration(model, model.couplings, x), plain.interior
        self.penalties = self.equilibration.penalties(plain, x)
        self.multipliers = [np.zeros(penalty.size) for penalty in self.penalties]
        self.floor = plain.floor + sum(coupling.block.floor() for coupling in model.couplings)
        self._residuals = Residuals(self._objective().at(x), model, self.equilibration)
        self._zero, self._zero_level = Zero(self._residuals.point), 0.0
        self._last_primal, self._looseness = np.full(len(self.multipliers), np.inf), TIGHTEST
        self._stuck = self._stalls = 0
        self._may_be_infeasible = model.is_convex

    def solve(self, rule: StepRule, corrector: Corrector) -> tuple[Run, Residuals]:
        """The returned gap is between the value with h itself, and the last round's lower bound."""
        goal = Goal(self._inner_allowed, is_final=self._is_final, trusts_local=False, least_iterations=1)
        self._looseness = LOOSEST if isinstance(corrector, NewtonCorrector) else TIGHTEST
        start, polishes = self._residuals.point, 0
        accepted: tuple[Run, Residuals] | None = None
        for _ in range(MOST_ROUNDS):
            before = self.monitor.iterations
            inner = minimize(start, rule, corrector, goal, self.monitor)
            residuals = self._judged(inner.point)
            if inner.ending == Ending.UNBOUNDED:
                is_empty = is_infeasible(self.model, self.equilibration, start.x, self.tol, self.monitor)
                return replace(inner, ending=Ending.INFEASIBLE if is_empty else Ending.UNBOUNDED), residuals

            run = replace(inner, gap=self._whole_gap(inner, residuals))
            if run.gap.is_met and (not accepted or residuals.violation < accepted[1].violation):
                accepted = replace(run, ending=Ending.CONVERGED), residuals
            if accepted:
                polishes += 1
                if (
                    accepted[1].violation <= POLISH * self.tol
                    or polishes > 4
                    or run.ending != Ending.CONVERGED
                ):
                    return accepted
            if run.ending == Ending.STOPPED:
                return run, residuals

            self._stuck = self._stuck + 1 if residuals.primal.max() > 0.5 * self._last_primal.max() else 0
            self._stalls += run.ending == Ending.STALLED
            if not accepted and self._proves_infeasible(residuals):
                return replace(run, ending=Ending.INFEASIBLE), residuals
            if self._stalls > 8 or self._stuck > 25:
                break
            self._update(inner, residuals, self.monitor.iterations - before)
            start = Point(self._objective(), run.point.x, run.point.images, run.point.is_fresh)
        return accepted or (replace(run, ending=Ending.STALLED), residuals)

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
        if abs(residuals.value) <= self._zero_level:
            return self._zero_level
        return allowed_gap(self.model.wrapper, self.tol, residuals.value)

    def _inner_allowed(self, point: Point) -> float:
        residuals = self._judged(point)
        # The distance to the floor also bounds the gap, but says nothing of the multipliers.
        rough = min(self._looseness * residuals.movement, 0.5 * (point.value - point.objective.floor))
        return max(self._allowed(residuals) / 2, rough)

    def _is_final(self, point: Point) -> bool:
        residuals = self._judged(point)
        return residuals.excess <= self._allowed(residuals) and residuals.violation <= self.tol

    def _whole_gap(self, inner: Run, residuals: Residuals) -> Gap:
        size = max(residuals.value - inner.point.value + inner.gap.size, residuals.priced_violation)
        is_proved = inner.gap.is_proved
        self._zero.follow(inner.point)
        self._zero_level = 0.0
        if self.tol * abs(residuals.value) <= size and residuals.violation <= 1e-9:
            is_stuck = inner.ending == Ending.STALLED or self._stuck > 1 or not residuals.movement
            self._zero_level = self._zero.level(inner.point, is_stuck)
            self._zero_level += residuals.round_off(3e-13 if is_stuck else 3e-14)
        allowed, headroom = self._allowed(residuals), max(residuals.value - self.floor, 0.0)
        if headroom < size and (is_proved or headroom <= allowed):
            size, is_proved = headroom, True
        is_certified = is_proved or inner.ending == Ending.CONVERGED
        is_close = max(size, residuals.priced_violation) <= allowed and residuals.violation <= self.tol
        return Gap(size, is_proved, is_certified and is_close)

    def _proves_infeasible(self, residuals: Residuals) -> bool:
        """The test is a solve of its own, so it runs once, when the residuals have stopped falling."""
        if not (self._may_be_infeasible and self._stuck >= 3 and residuals.violation > self.tol):
            return False
        self._may_be_infeasible = False
        return is_infeasible(self.model, self.equilibration, residuals.point.x, self.tol, self.monitor)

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
