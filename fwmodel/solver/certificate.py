"""The oracle call at a point, and what it proves about the distance to the optimal value."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from cvxpy.error import SolverError

from fwmodel.arrays import Array
from fwmodel.oracles.base import Block
from fwmodel.solver.objective import Point

FAR = 1e4


class Linearization(NamedTuple):
    """`descent` is the paper's δ at `vertex`. `proof` bounds φ(x) − φ*, and is infinite without one.

    With an unbounded block, `estimate` is the gap over a box of the iterate's own size, and `local`
    over a box within which the metric's quadratic stays below |φ|. `cost` is the slope of f's minorant.
    """

    vertex: Array
    descent: float
    proof: float
    estimate: float
    local: float
    cost: Array
    # The images at which the minorant touches f's terms, where those are not x's own.
    touches: dict[int, Array] = {}

    @property
    def gap(self) -> float:
        return self.proof if self.proof < np.inf else self.estimate


def linearize(point: Point) -> Linearization:
    objective, estimates = point.objective, point.objective.dual_estimates
    if not np.isfinite(point.gradient).all():
        terms = zip(objective.smooth.terms, point.slopes)
        faulty = [str(term.label) for term, slope in terms if not np.isfinite(term.map.adjoint(slope)).all()]
        raise SolverError(
            f"The gradient of {', '.join(faulty) or 'f'} is not finite at a feasible point. "
            "Check its data for NaN and infinity, or rescale it so that it does not overflow."
        )
    found = _against(point, point.gradient)
    if not (estimates.has_bound and objective.is_convex):
        return found
    touches, shortfall = estimates.minorant(point.images)
    if not (estimates.is_ripe(shortfall / np.float64(abs(point.value))) and shortfall < found.estimate):
        return found
    other = _against(point, objective.smooth.gradient(point.slopes_at(touches)))
    if not other.gap + shortfall < found.gap:
        return found
    proof, estimate, local = (gap + shortfall for gap in (other.proof, other.estimate, other.local))
    return Linearization(found.vertex, found.descent, proof, estimate, local, other.cost, touches)


def without_far_limits(point: Point, found: Linearization) -> Linearization | None:
    """The estimates as if the sets that reach very far were unbounded. None if there are no such sets.

    A limit of 10⁹ that stands for infinity multiplies the gradient's round-off, and keeps the proof open.
    """
    objective = point.objective
    root = np.sqrt(objective.cautious_metric(point))
    reach, far = max(abs(point.value) ** 0.5, float(np.abs(root * point.x).max(initial=0.0))), []
    for block, where in objective.blocks:
        if block.has_prox and (root * np.abs(found.vertex - point.x))[where].max() > FAR * reach:
            far.append(block)
    return _against(point, found.cost, far) if far else None


def _against(point: Point, cost: Array, far: Sequence[Block] = ()) -> Linearization:
    objective, x = point.objective, point.x
    blocks = objective.blocks
    if blocks.has_linear_oracle and not far:
        vertex = objective.clip(blocks.minimize_linear(cost))
        gap = max(float(cost @ (x - vertex)) + point.penalty - blocks.value(vertex), 0.0)
        return Linearization(vertex, gap, gap, gap, gap, cost)

    # A block with no linear oracle gets a proximal term centred at x: the paper's strongly convex case.
    metric, vertex, loose = objective.cautious_metric(point), np.empty(x.size), np.zeros(x.size, dtype=bool)
    descent = proof = 0.0
    headroom = point.value - objective.floor
    for block, where in blocks:
        is_bounded = block.has_linear_oracle and not any(block is other for other in far)
        if is_bounded:
            vertex[where] = block.minimize_linear(cost[where])
        elif not block.has_prox:
            vertex[where] = block.vertex_near(cost[where], x[where])
        else:
            vertex[where], loose[where] = block.prox(cost[where], x[where], metric[where]).point, True
        penalty = block.value(x[where])
        share = float(cost[where] @ (x[where] - vertex[where])) + penalty - block.value(vertex[where])
        descent += share
        if not is_bounded:
            lowest = (
                block.level_minimum(cost[where], headroom + block.floor()) if headroom < np.inf else -np.inf
            )
            share = float(cost[where] @ x[where]) + penalty - lowest
        proof += share
    descent = max(descent, 0.0)
    if not loose.any():
        proof = max(proof, 0.0)
        return Linearization(objective.clip(vertex), descent, proof, proof, proof, cost)
    root = np.sqrt(metric[loose])
    residuals = root * np.abs(x - vertex)[loose]
    widths = root * (objective.upper - objective.lower)[loose]
    near = max(abs(point.value) ** 0.5, float(residuals.max()))
    wide = max(near, float((root * np.abs(x[loose])).max()))
    estimate, local = (descent + float(residuals @ np.minimum(widths, reach)) for reach in (wide, near))
    return Linearization(
        objective.clip(vertex), descent, max(proof, 0.0) if proof < np.inf else np.inf, estimate, local, cost
    )
