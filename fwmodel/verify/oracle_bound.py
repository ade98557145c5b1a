"""The Frank-Wolfe bound, computed afresh from the model: tangents below f and h, and the oracle for g."""

from dataclasses import dataclass, field

import numpy as np

from fwmodel.arrays import Array
from fwmodel.model import Model


@dataclass(frozen=True)
class Tangents:
    """Where to lay the tangents. The bound is valid whatever this holds.

    Each term of f is touched at x, or at its image in `touches`, by position. Each part of h is touched at
    its proximal point for a multiplier and a positive penalty.
    """

    model: Model
    x: Array
    touches: dict[int, Array] = field(default_factory=dict)
    multipliers: list[Array] = field(default_factory=list)
    penalties: list[Array] = field(default_factory=list)


def oracle_bound(tangents: Tangents) -> float:
    """A lower bound on the objective to minimize, or −∞."""
    model, x = tangents.model, tangents.x
    smooth = model.smooth
    cost, height = smooth.linear, smooth.constant + float(smooth.linear @ x)
    for position, term in enumerate(smooth.terms):
        image = term.image(x)
        touch = tangents.touches.get(position, image)
        slopes = term.slopes(touch)
        height += term.value(touch) + float(slopes @ term.argument(image - touch))
        cost = cost + term.map.adjoint(slopes)
    for coupling, multiplier, penalty in zip(model.couplings, tangents.multipliers, tangents.penalties):
        image = coupling.map.apply(x) + coupling.offset
        argument = coupling.inner.value(image) if coupling.inner else image
        touch = coupling.block.prox(-multiplier, argument, penalty).point
        slopes = multiplier + penalty * (argument - touch)
        height += float(slopes @ (argument - touch)) + (
            0.0 if coupling.is_constraint else coupling.block.value(touch)
        )
        cost = cost + coupling.map.adjoint(
            coupling.inner.gradient(image, slopes) if coupling.inner else slopes
        )
    if not (np.isfinite(cost).all() and np.isfinite(height)):
        return -np.inf
    penalties = [block.value(x[where]) for block, where in model.blocks]
    # A point that beats `level` has this much to spend on any one block's penalty. No other point matters.
    level = height + sum(penalties)
    lowest, floor = height, _floor(model)
    for block, where in model.blocks:
        if not block.is_exact_at(cost[where]):
            return -np.inf
        if block.has_linear_oracle:
            vertex = np.clip(block.minimize_linear(cost[where]), *block.extent())
            lowest += float(cost[where] @ (vertex - x[where])) + block.value(vertex)
        elif floor > -np.inf:
            lowest += block.level_minimum(cost[where], max(level - floor, 0.0) + block.floor())
            lowest -= float(cost[where] @ x[where])
        else:
            return -np.inf
    return model.wrapper.value(max(min(lowest, level), floor)) if lowest > -np.inf else -np.inf


def _floor(model: Model) -> float:
    linear, (lower, upper) = model.smooth.linear, model.blocks.extent()
    return model.floor + float(linear @ np.where(linear > 0, lower, np.where(linear < 0, upper, 0.0)))
