"""A whole solve of a Model: the start, the loop or the multipliers, and the forces that give the duals."""

from dataclasses import dataclass, field

import numpy as np

from fwmodel.arrays import Array
from fwmodel.model import Model
from fwmodel.oracles.base import Forces, Role
from fwmodel.solver.certificate import linearize
from fwmodel.solver.correctors import Corrector
from fwmodel.solver.feasibility import find_start
from fwmodel.solver.loop import Ending, minimize
from fwmodel.solver.monitor import Monitor
from fwmodel.solver.multipliers import Rounds
from fwmodel.solver.objective import Objective, Point
from fwmodel.solver.steps import StepRule
from fwmodel.solver.stopping import Goal, allowed_gap


@dataclass(frozen=True)
class Settings:
    rule: StepRule
    corrector: Corrector
    tol: float = 1e-6
    gap_reduction: float | None = None
    seed: int = 0


@dataclass(frozen=True)
class Outcome:
    """In units of φ. `point` is None if the problem is infeasible or unbounded."""

    ending: Ending
    point: Point | None = None
    value: float = np.nan
    gap: float = np.nan
    is_proved: bool = False
    violation: float = 0.0
    multipliers: list[Array] = field(default_factory=list)


def solve_model(model: Model, guess: Array | None, settings: Settings, monitor: Monitor) -> Outcome:
    """`guess` may be infeasible, and NaN where nothing is known."""
    x = find_start(model, guess, settings.seed, monitor)
    if x is None:
        return Outcome(Ending.INFEASIBLE)
    if model.couplings:
        tol = settings.gap_reduction or settings.tol
        run, standing = Rounds(model, x, tol, monitor).solve(settings.rule, settings.corrector)
        value, violation = standing.value, standing.violation
        multipliers = [split.multiplier for split in standing.splits]
    else:
        tol = settings.tol if settings.gap_reduction is None else 0.0
        goal = Goal(lambda point: allowed_gap(model.wrapper, tol, point.value), settings.gap_reduction)
        start = Objective(model.smooth, model.blocks, model.is_convex).at(x)
        run = minimize(start, settings.rule, settings.corrector, goal, monitor)
        value, violation, multipliers = run.point.value, 0.0, []
    if run.ending in (Ending.INFEASIBLE, Ending.UNBOUNDED):
        return Outcome(run.ending)
    return Outcome(run.ending, run.point, value, run.gap.size, run.gap.is_proved, violation, multipliers)


def dual_forces(model: Model, outcome: Outcome) -> tuple[Forces, list[Array], bool]:
    """What the duals are made from: the forces of g, the multipliers of h, and whether φ counts as flat.

    A loss at zero needs no constraint to hold it there, whatever forces the solve happened to end with.
    """
    assert outcome.point
    is_zero = outcome.ending == Ending.CONVERGED and 0 <= outcome.value <= 2 * outcome.gap
    is_flat = is_zero and model.floor == 0 and not model.smooth.linear.any()
    return _block_forces(outcome.point), outcome.multipliers, is_flat


def _block_forces(point: Point) -> Forces:
    """The parts of the subgradient of g that balances ∇f, from one proximal step."""
    objective = point.objective
    forces = {role: np.zeros(point.x.size) for role in Role}
    slope = linearize(point).cost if objective.witness.has_bound else point.gradient
    for block, where in objective.blocks:
        cost = slope[where]
        if block.has_prox:
            parts = block.prox(cost, point.x[where], objective.metric(point)[where]).forces()
        else:
            parts = {Role.SET: -cost}
        for role, force in parts.items():
            forces[role][where] = force
    return forces
