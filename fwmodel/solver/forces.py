"""The forces that hold the solution in place. The canonicalizer makes the duals from them."""

import numpy as np

from fwmodel.arrays import Array
from fwmodel.model import Model
from fwmodel.oracles.base import Forces, Role
from fwmodel.solver.certificate import linearize
from fwmodel.solver.loop import Ending
from fwmodel.solver.objective import Point
from fwmodel.solver.run import Outcome
from fwmodel.solver.zero import Zero


def dual_forces(model: Model, outcome: Outcome) -> tuple[Forces, list[Array], bool]:
    """What the duals are made from: the forces of g, the multipliers of h, and whether φ counts as flat.

    A loss at zero needs no constraint to hold it there, whatever forces the solve happened to end with.
    """
    assert outcome.point
    return _block_forces(outcome.point), outcome.multipliers, _is_loss_at_zero(model, outcome)


def _is_loss_at_zero(model: Model, outcome: Outcome) -> bool:
    point, value = outcome.point, outcome.value
    is_loss = model.floor == 0 and not model.smooth.linear.any()
    if not (point and is_loss and outcome.ending == Ending.CONVERGED):
        return False
    if value <= 2 * outcome.gap or not model.wrapper.layers:
        return value <= 2 * outcome.gap
    # A gap can round to zero before the value does, and a wrapper's slope there magnifies what is left.
    at_origin = sum(term.value(term.image(0 * point.x)) for term in model.smooth.terms) or np.inf
    return value <= 1e-16 * at_origin and value <= Zero(point).level(point, False)


def _block_forces(point: Point) -> Forces:
    """The parts of the subgradient of g that balances ∇f, from one proximal step."""
    objective = point.objective
    forces = {role: np.zeros(point.x.size) for role in Role}
    slope = linearize(point).cost if objective.dual_estimates.has_bound else point.gradient
    for block, where in objective.blocks:
        cost = slope[where]
        if block.has_prox:
            parts = block.prox(cost, point.x[where], objective.metric(point)[where]).forces()
        else:
            parts = {Role.SET: -cost}
        for role, force in parts.items():
            forces[role][where] = force
    return forces
