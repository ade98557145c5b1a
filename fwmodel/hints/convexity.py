"""ρ and κ: how fast ⟨∇f(x), v⟩ + g(v) grows away from the oracle's answer."""

from typing import NamedTuple

import numpy as np

from fwmodel.arrays import Array, length, row_norms
from fwmodel.hints.geometry import Region, diameter
from fwmodel.hints.sampling import gradient_at, vertices_of
from fwmodel.model import Model
from fwmodel.oracles.balls import Ball
from fwmodel.oracles.base import Block
from fwmodel.oracles.budget import Budget
from fwmodel.oracles.penalties import Entropy, PowerPenalty
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.squared_norm import SquaredNorm
from fwmodel.oracles.transformed import Rescaled, Rotated

DESCENT_STEPS = 100


class Growth(NamedTuple):
    """At least (kappa/rho)·‖v − v*‖^rho in the ℓ_norm norm. As norm ≤ 2, that holds in ℓ2 as well."""

    rho: float
    kappa: float
    norm: float = 2.0
    is_proved: bool = True


def growth_of(model: Model, region: Region, seed: int) -> Growth | None:
    """None unless every block grows. A κ of zero marks a ball on which ∇f seems to vanish."""
    moving = [(block, where) for block, where in model.blocks if not np.array_equal(*block.extent())]
    penalties = [_of_penalty(block) for block, _ in moving]
    if not moving or not all(found or _is_ball(block) for found, (block, _) in zip(penalties, moving)):
        return None
    points = [] if all(penalties) else _descent(model, region, seed)
    growths = [
        found or _of_ball(block, [(x[where], gradient[where]) for x, gradient in points])
        for found, (block, where) in zip(penalties, moving)
    ]
    return growths[0] if len(growths) == 1 else _joined(growths, [block for block, _ in moving])


def _joined(growths: list[Growth], blocks: list[Block]) -> Growth | None:
    """On a bounded block, growth of one order gives growth of any higher order."""
    rho = max(growth.rho for growth in growths)
    rates = [
        growth.kappa
        / growth.rho
        / (diameter(block.domain()) ** (rho - growth.rho) if growth.rho < rho else 1)
        for growth, block in zip(growths, blocks)
    ]
    is_proved = all(growth.is_proved for growth in growths)
    kappa = rho * min(rates) * len(growths) ** (1 - rho / 2)
    return Growth(rho, kappa, 2.0, is_proved) if kappa or not is_proved else None


def _of_penalty(block: Block) -> Growth | None:
    if isinstance(block, SquaredNorm):
        own = Growth(2.0, 2 * (block.p - 1) * float(block.scale.min()) ** 2, block.p)
        return max(own, _of_penalty(block.within) or own, key=lambda growth: growth.kappa)
    base = block.base if isinstance(block, Ball | Budget) else block
    if not isinstance(base, Separable):
        return None
    (lower, upper), curved = block.extent(), base.curved
    moves = lower < upper
    curvature = base.ridge.curvature if base.ridge else np.zeros(base.size)
    if isinstance(curved, Entropy):
        curvature = curvature + np.where(curved.weights > 0, curved.weights / (upper - curved.centre), 0.0)
        domain = block.domain()
        if curved.weights.min() > 0 and domain.has_linear_oracle:
            # Pinsker's inequality, by Cauchy-Schwarz: Σ w·d²/u ≥ ‖d‖₁² / Σ u/w.
            mass = float((domain.minimize_linear(-1 / curved.weights) - curved.centre) @ (1 / curved.weights))
            if mass > 0 and 1 / mass >= (1 - 1e-12) * curvature[moves].min():
                return Growth(2.0, float(f"{1 / mass:.14g}"), 1.0)
    if curvature[moves].min() > 0:
        return Growth(2.0, float(curvature[moves].min()))
    if isinstance(curved, PowerPenalty) and curved.p >= 2 and curved.weights[moves].min() > 0:
        p = curved.p
        in_own_norm = p * 2 ** (2 - p) * curved.weights[moves].min()
        return Growth(float(p), float(in_own_norm * moves.sum() ** (1 - p / 2)))
    return None


def _is_ball(block: Block) -> bool:
    """Only a whole ball is uniformly convex: a cut gives it a flat face."""
    if isinstance(block, Rotated | Rescaled):
        return _is_ball(block.inner)
    if not (isinstance(block, Ball) and block.q > 1) or block.base.penalties:
        return False
    lower, upper = (block.centre - block.radii).ravel(), (block.centre + block.radii).ravel()
    return bool((block.base.lower <= lower).all() and (block.base.upper >= upper).all())


def _of_ball(ball: Block, points: list[tuple[Array, Array]]) -> Growth:
    """κ is the ball's modulus times the least dual norm of ∇f on it, which `points` only samples."""
    if isinstance(ball, Rotated):
        turned = [(x @ ball.basis, slope @ ball.basis) for x, slope in points]
        return _of_ball(ball.inner, turned)._replace(norm=2.0)
    if isinstance(ball, Rescaled):
        inner = _of_ball(
            ball.inner, [(ball.scale * x + ball.shift, slope / ball.scale) for x, slope in points]
        )
        return inner._replace(kappa=inner.kappa * float(np.abs(ball.scale).min()) ** inner.rho)
    assert isinstance(ball, Ball)
    q, rho, shape = ball.q, max(2.0, float(ball.q)), ball.radii.shape
    kappa = 0.0
    if points:
        slopes = np.array([row_norms(slope.reshape(shape) * ball.radii, q / (q - 1)) for _, slope in points])
        reach = row_norms((points[-1][0].reshape(shape) - ball.centre) / ball.radii, q)
        if reach.min() > 1 - 1e-6 and (slopes.min(axis=0) > 1e-6 * slopes.max(axis=0)).all():
            modulus = q - 1 if q <= 2 else 2 ** (2 - q) * ball.size ** (1 - q / 2)
            kappa = float(modulus * (slopes.min(axis=0) / ball.radii.max(axis=1) ** rho).min())
    return Growth(rho, kappa, min(float(q), 2.0) if shape[0] == 1 else 2.0, False)


def _descent(model: Model, region: Region, seed: int) -> list[tuple[Array, Array]]:
    """Points with their gradients: vertices, then proximal gradient steps, which end near the minimum."""
    smooth, blocks = model.smooth, model.blocks
    vertices = vertices_of(region, np.random.default_rng(seed)) if region.is_bounded else []
    unit = blocks.conform(np.ones(blocks.size))
    x = blocks.prox(np.zeros(blocks.size), np.zeros(blocks.size), unit).point
    points = [(point, gradient_at(smooth, point)) for point in [*vertices, x]]
    points = [point for point in points if np.isfinite(point[1]).all()]
    if not points:
        return []
    x, gradient = points[-1]
    lipschitz = length(gradient) / (length(x - points[0][0]) or 1.0) or 1.0
    for _ in range(DESCENT_STEPS):
        moved = blocks.prox(gradient, x, lipschitz * unit).point
        if length(moved - x) <= 1e-9 * length(x):
            break
        slope = gradient_at(smooth, moved)
        if (slope - gradient) @ (moved - x) <= lipschitz * unit @ (moved - x) ** 2:
            x, gradient, lipschitz = moved, slope, lipschitz / 2
            points.append((x, gradient))
        else:
            lipschitz *= 3
    return points
