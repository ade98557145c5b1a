"""Side problems that only ask for a point: a start inside f's domain."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from cvxpy.error import SolverError

from fwmodel.arrays import Array
from fwmodel.errors import Obstacle, refusal
from fwmodel.model import Barrier, Coupling, Model
from fwmodel.oracles.base import Block
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.transformed import Rescaled
from fwmodel.smooth.terms import Smooth
from fwmodel.solver.correctors.choice import choose_corrector
from fwmodel.solver.equilibration import Equilibration
from fwmodel.solver.loop import minimize
from fwmodel.solver.monitor import Monitor
from fwmodel.solver.multipliers.envelope import EnvelopeTerm
from fwmodel.solver.objective import Objective
from fwmodel.solver.steps import ParameterFree
from fwmodel.solver.termination import Goal, Run


def shortfall(coupling: Coupling, argument: Array, penalty: Array) -> Array:
    """The argument minus its projection onto the coupling's set."""
    return argument - coupling.block.prox(np.zeros(argument.size), argument, penalty).point


def find_start(model: Model, guess: Array | None, seed: int, monitor: Monitor) -> Array | None:
    """A point of g's domain where f is finite, near `guess` if one is given. None if there is none."""
    objective = Objective(model.smooth, model.blocks)
    middle = np.nan_to_num((objective.lower + objective.upper) / 2, posinf=0.0, neginf=0.0)
    if not model.is_convex:
        # Factorizations are stationary wherever their columns are alike, so a symmetric start never leaves.
        rng, widths = np.random.default_rng(seed), objective.upper - objective.lower
        noise = rng.random(model.size) * np.minimum(widths, 1.0)
        middle = np.where(
            objective.lower > -np.inf, np.maximum(objective.lower, -noise[::-1]) + noise, noise - 0.5
        )
    cold = np.zeros(model.size) if model.is_convex else middle
    tried = [cold] if guess is None else [np.where(np.isfinite(guess), guess, cold), cold]
    for candidate in [*tried, middle]:
        x = _project(objective, candidate)
        if _is_inside(model, objective, x):
            return x
    x = _project(objective, cold)
    for count in range(1, len(model.barriers) + 1):
        # A barrier's own argument may be finite only inside the earlier ones.
        is_last = count == len(model.barriers) or model.barriers[count].cone.inner
        if is_last and (entered := _enter(model, model.barriers[:count], x, monitor)) is None:
            return _on_the_boundary(model, objective, x, monitor)
        x = entered if is_last and entered is not None else x
    return x if _is_inside(model, objective, x) else _escape_overflow(model, objective, x, monitor)


def _project(objective: Objective, x: Array) -> Array:
    """Distances are measured in each entry's own range, so that its units do not matter."""
    zeros, widths = np.zeros(x.size), objective.upper - objective.lower
    metric = 1 / np.where((widths > 1e-100) & (widths < 1e100), widths, 1.0) ** 2

    def nearest(block: Block, where: slice) -> Array:
        if isinstance(block, Separable):
            return x[where]
        if not block.has_prox:
            return block.minimize_linear(zeros[where])
        return block.domain().prox(zeros[where], x[where], block.conform(metric[where])).point

    return objective.clip(objective.blocks.join(nearest))


def _is_inside(model: Model, objective: Objective, x: Array) -> bool:
    if any(coupling.inner and not np.isfinite(coupling.argument(x)).all() for coupling in model.couplings):
        return False
    if objective.is_quadratic:
        return True
    point = objective.at(x)
    if not (point.value < np.inf and all(np.abs(slope).max() < 1e150 for slope in point.slopes)):
        return False
    return all(clears(barrier, x) for barrier in model.barriers)


def clears(barrier: Barrier, x: Array) -> bool:
    """Whether x is inside by more than round-off."""
    argument = barrier.cone.argument(x)
    if not np.isfinite(argument).all():
        return False
    # The units of a matrix's rows must not matter, so each diagonal entry sets its own scale.
    sizes = np.abs(argument).max() if isinstance(barrier.cone.block, Separable) else np.abs(argument)
    pushed = argument - (1e-13 * sizes + 1e-300) * barrier.inward
    return bool(
        np.abs(shortfall(barrier.cone, pushed, np.ones(pushed.size))).max() <= 2e-14 * np.abs(pushed).max()
    )


def _enter(model: Model, barriers: Sequence[Barrier], x: Array, monitor: Monitor) -> Array | None:
    cones = [barrier.cone for barrier in barriers]
    equilibration = Equilibration(model, cones, x)
    for margin in (0.1, 1e-3, 1e-6, 1e-9):
        sizes = [equilibration.rows(cone, x, np.maximum(equilibration.first, np.abs(x))) for cone in cones]
        margins: list[Array | None] = [
            margin * size * barrier.inward for size, barrier in zip(sizes, barriers)
        ]
        x = _approach(model, cones, sizes, margins, x, 0.1 * margin**2, monitor).point.x
        if all(clears(barrier, x) for barrier in barriers):
            return x
    return None


def _on_the_boundary(model: Model, objective: Objective, x: Array, monitor: Monitor) -> Array | None:
    """No point is strictly inside. That is infeasible, unless the atoms are finite on their boundary."""
    if objective.at(x).value < np.inf:
        return x
    cones = [barrier.cone for barrier in model.barriers if not barrier.cone.inner]
    closed = [barrier for barrier in model.barriers if barrier.is_closed]
    if not closed or any(barrier.cone.inner for barrier in closed):
        return None
    equilibration = Equilibration(model, cones, x)
    sizes = [equilibration.rows(cone, x, np.maximum(equilibration.first, np.abs(x))) for cone in cones]
    run = _approach(model, cones, sizes, [None] * len(cones), x, 1e-20, monitor)
    if run.point.value > 1e-20:
        return None
    if objective.at(run.point.x).value < np.inf:
        return run.point.x
    names = ", ".join(str(barrier.cone.label) for barrier in closed)
    reason = "every feasible point is on the edge of its domain, where its slope is infinite"
    raise refusal([Obstacle(names, reason, "Leave out the entries that the constraints force to zero")])


def _escape_overflow(model: Model, objective: Objective, x: Array, monitor: Monitor) -> Array:
    """Where an exponential overflows, least squares on the terms' arguments brings them into range."""
    point = objective.at(x)
    faulty = [
        term for term, image in zip(model.smooth.terms, point.images) if not abs(term.value(image)) < 1e150
    ]
    couplings = [
        Coupling(
            Separable(np.full(term.offset.size, -np.inf), np.zeros(term.offset.size)), term.map, term.offset
        )
        for term in faulty
    ]
    if couplings:
        sizes, margins = [np.ones(term.offset.size) for term in faulty], [None] * len(faulty)
        x = _approach(model, couplings, sizes, margins, x, 1.0, monitor).point.x
        if _is_inside(model, objective, x):
            return x
    names = ", ".join(str(term.label) for term in faulty) or "the objective"
    raise SolverError(
        f"Found no feasible point at which {names} is finite. Rescale its data so that it does not overflow, "
        "or give the variables values at which it is finite."
    )


def _approach(
    model: Model,
    couplings: Sequence[Coupling],
    sizes: Sequence[Array],
    margins: Sequence[Array | None],
    x: Array,
    enough: float,
    monitor: Monitor,
) -> Run:
    """Minimize the squared, scaled distance of the couplings' arguments from their sets, less the margins."""
    terms = []
    for coupling, size, margin in zip(couplings, sizes, margins):
        if margin is not None:
            coupling = replace(coupling, block=Rescaled(coupling.block, np.ones(size.size), -margin))
        terms.append(EnvelopeTerm.of(coupling, np.zeros(size.size), coupling.block.conform(size**-2.0)))
    objective = Objective(Smooth(tuple(terms), np.zeros(x.size)), model.blocks.domain())
    goal = Goal(lambda point: np.inf if point.value <= enough else 1e-5 * point.value, trusts_local=False)
    aside = monitor.aside(Model(objective.smooth, objective.blocks))
    corrector = choose_corrector("auto", aside.model, aside.is_late)
    run = minimize(objective.at(x), ParameterFree(), corrector, goal, aside)
    if aside.interrupted:
        raise KeyboardInterrupt
    return run
