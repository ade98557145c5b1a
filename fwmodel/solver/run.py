"""A whole solve of a Model by our own oracles: the start, and then the loop or the multipliers."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fwmodel.arrays import Array
from fwmodel.model import Coupling, Model
from fwmodel.smooth.terms import Term
from fwmodel.solver.correctors.base import Corrector, ProximalCorrector
from fwmodel.solver.edges import has_edges, off_the_edge, retry_inside, with_closed_roots
from fwmodel.solver.feasibility import find_start
from fwmodel.solver.loop import minimize
from fwmodel.solver.monitor import Monitor
from fwmodel.solver.multipliers.augmented_lagrangian import AugmentedLagrangian
from fwmodel.solver.objective import Objective, Point
from fwmodel.solver.proposals import Check, Proposer
from fwmodel.solver.settings import HOPELESS_START, TIGHTENINGS
from fwmodel.solver.steps import ParameterFree, StepRule
from fwmodel.solver.termination import Ending, Goal, Run, allowed_gap, expect_flat_valley
from fwmodel.solver.whitening import Whitening
from fwmodel.threads import threads_for


@dataclass(frozen=True)
class Algorithm:
    rule: StepRule
    corrector: Corrector
    tol: float = 1e-6
    gap_reduction: float | None = None
    seed: int = 0

    @property
    def is_default(self) -> bool:
        """Hints, vertices and a start of the user's choosing belong to the other methods as they are."""
        return isinstance(self.rule, ParameterFree) and isinstance(self.corrector, ProximalCorrector)


def solve_model(model: Model, guess: Array | None, method: Algorithm, monitor: Monitor, check: Check) -> None:
    """Proposes endings until `check` takes one or progress ends. `guess` is NaN where nothing is known."""
    maps = [term.map for term in model.smooth.terms] + [coupling.map for coupling in model.couplings]
    with threads_for(sum(linear_map.blas_cost for linear_map in maps) + model.blocks.cost / 5):
        proposer = Proposer(check)
        if method.is_default and model.is_convex and (change := Whitening.of(model)):
            monitor.change_variables(change.to_original)
            model, proposer = change.applied(model), Proposer(check, change.to_original)
            guess = None if guess is None else change.from_original(guess)
        start = _start(model, guess, method, monitor)
        if start is None:
            check.proves_infeasible()
        elif model.couplings:
            tol = method.gap_reduction or method.tol
            AugmentedLagrangian(start.model, start.objective, start.x, tol, monitor, proposer).solve(
                method.rule, method.corrector
            )
        else:
            _solve_plain(model, start.objective.at(start.x), method, monitor, proposer)


@dataclass(frozen=True)
class Start:
    model: Model
    objective: Objective
    x: Array


def _start(model: Model, guess: Array | None, method: Algorithm, monitor: Monitor) -> Start | None:
    x = find_start(model, guess, method.seed, monitor)
    if x is None:
        return None
    model, is_unbounded = (
        model if model.is_convex else with_closed_roots(model),
        not model.blocks.has_linear_oracle,
    )
    cold = x
    if guess is not None and (has_edges(model) or (is_unbounded and method.is_default)):
        found = find_start(model, None, method.seed, monitor)
        cold = x if found is None else found
        if method.is_default and model.is_convex and _is_hopeless(model, x, cold):
            x = cold
        elif model.couplings or is_unbounded:
            x = off_the_edge(model, x, cold)
    return Start(
        model, Objective(model.smooth, model.blocks, model.is_convex, cold if has_edges(model) else None), x
    )


def _is_hopeless(model: Model, warm: Array, cold: Array) -> bool:
    """Values left by another problem can be so far out that their round-off would spoil the answer."""
    parts: list[Term | Coupling] = [*model.smooth.terms, *model.couplings]
    at_warm, at_cold = (
        np.array([np.abs(part.map.apply(x) + part.offset).max() for part in parts]) for x in (warm, cold)
    )
    return bool(at_cold.any() and at_warm.max() > HOPELESS_START * at_cold.max())


def _solve_plain(model: Model, point: Point, method: Algorithm, monitor: Monitor, proposer: Proposer) -> None:
    tol, allowed = method.tol if method.gap_reduction is None else 0.0, None
    goal = Goal(
        lambda at: allowed_gap(model.wrapper, tol, at.value),
        method.gap_reduction,
        is_ray=proposer.propose_ray,
        is_zero=lambda at, gap, is_idle: (
            proposer.looks_like_zero(at.value, gap, is_idle) and proposer.propose(at, at.value, gap, None, [])
        ),
    )

    def run_to(goal: Goal, start: Point) -> Run:
        return minimize(start, method.rule, method.corrector, goal, monitor)

    for tightening in TIGHTENINGS:
        run, interior = run_to(goal, point), point.objective.interior
        is_stuck = run.ending == Ending.STALLED or (run.ending == Ending.CONVERGED and goal.least_iterations)
        if is_stuck and model.barriers and model.is_convex and interior is not None:
            bare = replace(goal, is_ray=None, is_zero=Goal.is_zero)
            run = retry_inside(
                run, point.objective.at(interior), goal.allowed(run.point), partial(run_to, bare)
            )
        if method.gap_reduction and allowed is None:
            allowed = method.gap_reduction * run.first_gap
        if run.ending == Ending.DECIDED or proposer.propose(
            run.point, run.point.value, run.gap.size, allowed, []
        ):
            return
        if run.ending != Ending.CONVERGED or monitor.must_stop():
            return
        # The check saw more than the gap did: carried images had drifted, the duals lag, or a valley is open.
        point = run.point.refreshed()
        goal = goal.tightened(tightening * min(goal.allowed(run.point) or np.inf, run.gap.size))
        if not run.gap.is_proved:
            expect_flat_valley(method.corrector, point)
