"""The method of multipliers: h(Kx) becomes a sequence of f + g problems for the one loop."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from fwmodel.arrays import EPSILON, Array
from fwmodel.model import Model
from fwmodel.solver.correctors import Corrector
from fwmodel.solver.envelope import EnvelopeTerm
from fwmodel.solver.feasibility import is_infeasible, shortfall
from fwmodel.solver.loop import Ending, Run, minimize
from fwmodel.solver.monitor import Monitor
from fwmodel.solver.objective import Objective, Point
from fwmodel.solver.scales import zero_levels
from fwmodel.solver.sizing import Sizing
from fwmodel.solver.steps import StepRule
from fwmodel.solver.stopping import Gap, Goal, allowed_gap

MOST_ROUNDS = 150
# Convergence is fast at the end, so the violation is driven this far below `tol` when it is cheap.
POLISH = 1e-3


class Standing:
    """A point of an inner problem, judged by the problem with h itself."""

    def __init__(self, point: Point, model: Model, sizing: Sizing) -> None:
        self.point, self.model, self.sizing = point, model, sizing
        count = len(model.smooth.terms)
        self.terms = [term for term in point.objective.smooth.terms if isinstance(term, EnvelopeTerm)]
        self.splits = [term.function.split(image) for term, image in zip(self.terms, point.images[count:])]
        self.value = model.smooth.value(point.x, point.images[:count]) + point.penalty
        for coupling, split in zip(model.couplings, self.splits):
            self.value += 0.0 if coupling.is_constraint else coupling.block.value(split.argument)

    @property
    def movement(self) -> float:
        """How far the multipliers are about to move, in units of φ."""
        return sum(
            float(term.function.stiffness @ split.residual**2) for term, split in zip(self.terms, self.splits)
        )

    @cached_property
    def sizes(self) -> list[Array]:
        typical = self.sizing.typical(self.point.x)
        return [self.sizing.rows(coupling, self.point.x, typical) for coupling in self.model.couplings]

    @cached_property
    def shortfalls(self) -> list[Array]:
        return [
            shortfall(coupling, split.argument, term.function.stiffness)
            if coupling.is_constraint
            else 0 * split.residual
            for coupling, term, split in zip(self.model.couplings, self.terms, self.splits)
        ]

    @property
    def violation(self) -> float:
        return max(float(np.abs(missing / size).max()) for missing, size in zip(self.shortfalls, self.sizes))

    @property
    def residuals(self) -> Array:
        return np.array([np.abs(split.residual / size).max() for split, size in zip(self.splits, self.sizes)])

    @property
    def unfair_gain(self) -> float:
        """To first order, how far the violation has let the value fall below the optimum."""
        return sum(
            float(np.abs(split.multiplier) @ np.abs(missing))
            for split, missing in zip(self.splits, self.shortfalls)
        )

    @property
    def excess(self) -> float:
        """The part of the gap that no work on the inner problem can remove."""
        return max(self.value - self.point.value, self.unfair_gain)

    @cached_property
    def magnitude(self) -> float:
        """The size of the Lagrangian's parts before they cancel."""
        parts = sum(float(np.abs(split.multiplier) @ size) for split, size in zip(self.splits, self.sizes))
        return parts + self.point.value_noise / (4 * EPSILON)


def solve_coupled(
    model: Model, x: Array, rule: StepRule, corrector: Corrector, tol: float, monitor: Monitor
) -> tuple[Run, Standing]:
    """The returned gap is between the value with h itself, and the last inner problem's lower bound."""
    sizing = Sizing(model, model.couplings, x)
    plain = Objective(model.smooth, model.blocks)
    stiffnesses = sizing.stiffnesses(plain, x)
    multipliers = [np.zeros(stiffness.size) for stiffness in stiffnesses]
    floor = plain.floor + sum(coupling.block.floor() for coupling in model.couplings)
    previous, zero_level, may_be_infeasible = np.full(len(multipliers), np.inf), 0.0, True
    stuck = stalls = polishes = 0
    accepted: tuple[Run, Standing] | None = None
    last: Point | None = None

    @lru_cache(maxsize=1)
    def judged(point: Point) -> Standing:
        return Standing(point, model, sizing)

    def allowed(standing: Standing) -> float:
        if abs(standing.value) <= zero_level:
            return zero_level
        return allowed_gap(model.wrapper, tol, standing.value)

    def inner_allowed(point: Point) -> float:
        standing = judged(point)
        return max(allowed(standing) / 2, 2 * standing.movement)

    def is_final(point: Point) -> bool:
        standing = judged(point)
        return standing.excess <= allowed(standing) and standing.violation <= tol

    goal = Goal(inner_allowed, is_final=is_final, trusts_local=False, least_iterations=1)
    for _ in range(MOST_ROUNDS):
        envelopes = map(EnvelopeTerm.of, model.couplings, multipliers, stiffnesses)
        smooth = replace(model.smooth, terms=(*model.smooth.terms, *envelopes))
        before = monitor.iterations
        objective = Objective(smooth, model.blocks, model.is_convex)
        start = objective.at(x) if last is None else Point(objective, x, last.images, last.is_fresh)
        run = minimize(start, rule, corrector, goal, monitor)
        last, standing = run.point, judged(run.point)
        if run.ending == Ending.UNBOUNDED:
            is_empty = is_infeasible(model, sizing, x, tol, monitor)
            return replace(run, ending=Ending.INFEASIBLE if is_empty else Ending.UNBOUNDED), standing

        x, violation, residuals = run.point.x, standing.violation, standing.residuals
        zero_level = (
            max(zero_level, 1e-11 * standing.magnitude)
            if run.ending == Ending.STALLED or stuck
            else zero_level
        )
        zero_level = max(zero_level, 1e-13 * standing.magnitude)
        if abs(standing.value) <= 2 * run.gap.size:
            zero_level = max(zero_level, zero_levels(run.point)[1])
        gap = Gap(max(standing.value - run.point.value + run.gap.size, 0.0), run.gap.is_proved, False)
        if standing.value - floor < gap.size and (
            gap.is_proved or standing.value - floor <= allowed(standing)
        ):
            gap = Gap(max(standing.value - floor, 0.0), True, False)
        is_certified = gap.is_proved or run.ending == Ending.CONVERGED
        is_met = (
            is_certified and max(gap.size, standing.unfair_gain) <= allowed(standing) and violation <= tol
        )
        run = replace(run, gap=gap._replace(is_met=is_met))
        if is_met and (not accepted or violation < accepted[1].violation):
            accepted = replace(run, ending=Ending.CONVERGED), standing
        polishes += bool(accepted)
        if accepted and (
            accepted[1].violation <= POLISH * tol or polishes > 4 or run.ending != Ending.CONVERGED
        ):
            return accepted
        if run.ending == Ending.STOPPED:
            return run, standing

        stuck = stuck + 1 if residuals.max() > 0.5 * previous.max() else 0
        if stuck >= 3 and violation > tol and may_be_infeasible and model.is_convex:
            if is_infeasible(model, sizing, x, tol, monitor):
                return replace(run, ending=Ending.INFEASIBLE), standing
            may_be_infeasible = False
        stalls += run.ending == Ending.STALLED
        if stalls > 8 or stuck > 25:
            break
        multipliers = [split.multiplier for split in standing.splits]
        if run.ending == Ending.STALLED and run.gap.size > 10 * standing.excess:
            # Stiffness multiplies the round-off in the rows, and that has hidden the gap.
            growth = np.full(residuals.size, 0.03)
        elif standing.excess <= allowed(standing) / 4 and violation <= POLISH * tol:
            growth = np.ones(residuals.size)
        else:
            growth = _growth(residuals, previous, monitor.iterations - before)
        stiffnesses, previous = [factor * old for factor, old in zip(growth, stiffnesses)], residuals
    return accepted or (replace(run, ending=Ending.STALLED), standing)


def _growth(residuals: Array, previous: Array, iterations: int) -> Array:
    """Stiffer rows converge in fewer rounds, but make each round harder."""
    growth = np.where(residuals > 0.3 * previous, 8.0, np.where(residuals > 0.01 * previous, 5.0, 3.0))
    growth = np.minimum(growth, 10.0 if iterations <= 12 else 3.0 if iterations <= 40 else 1.5)
    return np.where(residuals >= 1e-3 * residuals.max(), growth, 1.0)
