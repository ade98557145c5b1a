"""A whole solve of a Model: the start, and then the loop or the multipliers."""

from dataclasses import dataclass, field, replace

import numpy as np

from fwmodel.arrays import Array
from fwmodel.model import Model
from fwmodel.solver.correctors.base import Corrector, ProximalCorrector
from fwmodel.solver.edges import has_edges, off_the_edge, retry_inside, with_closed_roots
from fwmodel.solver.feasibility import find_start
from fwmodel.solver.loop import Ending, Run, minimize
from fwmodel.solver.monitor import Monitor
from fwmodel.solver.multipliers.augmented_lagrangian import AugmentedLagrangian
from fwmodel.solver.objective import Objective, Point
from fwmodel.solver.steps import ParameterFree, StepRule
from fwmodel.solver.termination import Goal, allowed_gap
from fwmodel.solver.valleys import has_open_valley, newton_follows_valleys
from fwmodel.solver.whitening import Whitening
from fwmodel.threads import threads_for


@dataclass(frozen=True)
class Settings:
    rule: StepRule
    corrector: Corrector
    tol: float = 1e-6
    gap_reduction: float | None = None
    seed: int = 0


@dataclass(frozen=True)
class Outcome:
    """In units of φ. `x` is None if there is no solution. `point` is the solver's own view of x."""

    ending: Ending
    x: Array | None = None
    point: Point | None = None
    value: float = np.nan
    gap: float = np.nan
    is_proved: bool = False
    violation: float = 0.0
    multipliers: list[Array] = field(default_factory=list)


def solve_model(model: Model, guess: Array | None, settings: Settings, monitor: Monitor) -> Outcome:
    """`guess` may be infeasible, and NaN where nothing is known."""
    maps = [term.map for term in model.smooth.terms] + [coupling.map for coupling in model.couplings]
    with threads_for(sum(linear_map.blas_cost for linear_map in maps) + model.blocks.cost / 5):
        # Hints and vertices belong to the user's own variables, so only the default method may change them.
        is_default = isinstance(settings.rule, ParameterFree) and isinstance(
            settings.corrector, ProximalCorrector
        )
        if is_default and model.is_convex and (change := Whitening.of(model)):
            return _solve_whitened(model, change, guess, settings, monitor)
        return _solve(model, guess, settings, monitor)


def _solve_whitened(
    model: Model, change: Whitening, guess: Array | None, settings: Settings, monitor: Monitor
) -> Outcome:
    monitor.to_original = change.to_original
    outcome = _solve(
        change.applied(model), None if guess is None else change.from_original(guess), settings, monitor
    )
    if outcome.point is None:
        return outcome
    # Going back rounds x, and the gap must hold at the point that is returned.
    x = change.to_original(outcome.point.x)
    value = Objective(model.smooth, model.blocks).at(x).value
    value += sum(part.block.value(part.argument(x)) for part in model.couplings if not part.is_constraint)
    gap = outcome.gap + max(value - outcome.value, 0.0)
    is_zero = outcome.gap > allowed_gap(model.wrapper, settings.tol, outcome.value)
    is_spoilt = (
        outcome.ending == Ending.CONVERGED
        and not is_zero
        and gap > allowed_gap(model.wrapper, settings.tol, value)
    )
    return replace(outcome, ending=Ending.STALLED if is_spoilt else outcome.ending, x=x, value=value, gap=gap)


def _solve(model: Model, guess: Array | None, settings: Settings, monitor: Monitor) -> Outcome:
    x = find_start(model, guess, settings.seed, monitor)
    if x is None:
        return Outcome(Ending.INFEASIBLE)
    model, interior = model if model.is_convex else with_closed_roots(model), None
    if has_edges(model):
        interior = x if guess is None else _cold_start(model, x, settings, monitor)
        if guess is not None and (model.couplings or not model.blocks.has_linear_oracle):
            x = off_the_edge(model, x, interior)
    objective = Objective(model.smooth, model.blocks, model.is_convex, interior)
    tol = settings.gap_reduction or settings.tol
    if model.couplings:
        run, residuals = AugmentedLagrangian(model, objective, x, tol, monitor).solve(
            settings.rule, settings.corrector
        )
        value, violation, multipliers = residuals.value, residuals.violation, residuals.multipliers
        is_binding = residuals.binding_rows(tol)
    else:
        run = _solve_plain(model, objective.at(x), settings, monitor)
        value, violation, multipliers, is_binding = run.point.value, 0.0, [], []
    is_estimate = run.ending == Ending.CONVERGED and model.is_convex and not run.gap.is_proved
    if is_estimate and has_open_valley(model, run.point.x, is_binding, tol):
        if not newton_follows_valleys(model):
            run = replace(run, ending=Ending.UNCONFIRMED)
        elif not objective.is_nearly_singular and settings.gap_reduction is None:
            objective.is_nearly_singular = True  # Newton's steps now pay for the factorization that sees it.
            run = _solve_plain(model, run.point, settings, monitor)
            value = run.point.value
    if run.ending in (Ending.INFEASIBLE, Ending.UNBOUNDED):
        return Outcome(run.ending)
    return Outcome(
        run.ending, run.point.x, run.point, value, run.gap.size, run.gap.is_proved, violation, multipliers
    )


def _cold_start(model: Model, warm: Array, settings: Settings, monitor: Monitor) -> Array:
    cold = find_start(model, None, settings.seed, monitor)
    return warm if cold is None else cold


def _solve_plain(model: Model, first: Point, settings: Settings, monitor: Monitor) -> Run:
    tol = settings.tol if settings.gap_reduction is None else 0.0
    goal = Goal(lambda point: allowed_gap(model.wrapper, tol, point.value), settings.gap_reduction)

    def run_from(start: Point) -> Run:
        return minimize(start, settings.rule, settings.corrector, goal, monitor)

    run = run_from(first)
    interior = first.objective.interior
    if run.ending == Ending.STALLED and model.barriers and model.is_convex and interior is not None:
        return retry_inside(run, first.objective.at(interior), goal.allowed(run.point), run_from)
    return run
