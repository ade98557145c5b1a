"""For a node and slopes that someone offers: an affine function with about those slopes that lies below it.

Each rule returns slopes, and the function's height at z. By the Fenchel-Young inequality they are valid
whatever was offered, so bad slopes can only make the gap or the residual larger.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, minres

from fwmodel.arrays import TINY, Array, row_norms
from fwmodel.canon.ir.domains import edge_of
from fwmodel.canon.ir.kinks import Abs, CompletionNorm, Kinked, Pos
from fwmodel.canon.ir.nodes import Node
from fwmodel.smooth.base import Elementwise, Function
from fwmodel.smooth.grouped import LogSumExp, NormPower, PowerMean, RelativeEntropy, SquareOverLinear
from fwmodel.smooth.matrix import MatrixFraction, TraceOf
from fwmodel.smooth.quadratic import Quadratic

Minorant = tuple[Array, float]
# Tangents are sought between these, where values and slopes stay finite.
NEAREST, FARTHEST = 1e-150, 1e30


def tangent(function: Function, z: Array, weights: Array, touch: Array | None = None) -> Minorant:
    """The tangent of ⟨weights, function⟩ at `touch`, which is z by default."""
    touch = z if touch is None else touch
    slopes = function.gradient(touch, weights)
    return slopes, float(weights @ function.value(touch) + slopes @ (z - touch))


def minorant(node: Node, z: Array, weights: Array, offered: Array) -> Minorant:
    """`weights` have the sign that makes the node convex."""
    function = node.function
    if isinstance(function, Kinked):
        slopes = _within_dual_ball(function, weights, offered)
        return slopes, float(slopes @ z)
    slopes = function.gradient(z, weights)
    if np.isfinite(slopes).all() and (np.abs(offered - slopes) <= 1e-12 * np.abs(slopes)).all():
        return tangent(function, z, weights)
    if isinstance(function, Elementwise):
        edge = edge_of(node)
        return _by_bisection(function, z, weights, offered, edge.least if edge else -np.inf)
    rule = next((rule for kind, rule in RULES.items() if isinstance(function, kind)), None)
    return rule(function, z, weights, offered) if rule else tangent(function, z, weights)


def _within_dual_ball(function: Kinked, weights: Array, offered: Array) -> Array:
    """A kink is the support function of a set, and Moreau's identity projects onto that set."""
    if isinstance(function, Abs | Pos):
        return np.clip(offered, -weights if isinstance(function, Abs) else 0.0, weights)
    if isinstance(function, CompletionNorm):  # A projection would take a full decomposition.
        return offered * np.fmin(weights[0] / function.completions.dual_norm(offered), 1.0)
    spread = np.repeat(weights, function.width)
    unit, ones = np.where(spread > 0, offered / spread, 0.0), np.ones(offered.size)
    unit = np.clip(unit, -1e3, 1e3)  # Far outside, the subtraction would lose the digits that are left.
    return spread * (unit - function.penalty(np.ones(weights.size)).prox(0 * ones, unit, ones).point)


def _by_bisection(function: Elementwise, z: Array, weights: Array, offered: Array, edge: float) -> Minorant:
    """The slope rises with z, so halving finds where it is the offered one. An edge supports lower ones."""

    def placed(level: Array) -> Array:
        return edge + np.exp(level) if edge > -np.inf else np.sinh(level) * NEAREST

    far = np.log(FARTHEST) if edge > -np.inf else np.arcsinh(FARTHEST / NEAREST)
    near = np.log(max(NEAREST, 1e-16 * abs(edge))) if edge > -np.inf else -far
    low, high = np.full(z.size, near), np.full(z.size, far)
    for _ in range(56):
        middle = (low + high) / 2
        is_below = weights * function.derivative(placed(middle)) < offered
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    own, options = weights * function.derivative(z), [z, placed(low), placed(high)]
    slopes = np.array([own, *(weights * function.derivative(touch) for touch in options[1:])])
    # At a far touch the height is a difference of huge numbers, so its round-off counts against it.
    values = np.array([weights * function.value(touch) for touch in options])
    heights = values + slopes * (z - options) - 1e-15 * np.abs(values)
    if edge > -np.inf:
        beyond = np.minimum(offered - slopes, 0.0)
        slopes, heights = slopes + beyond, heights + beyond * (z - edge)
    losses = (values[0] - heights) + np.abs(slopes - offered) * np.maximum(np.abs(z), 1.0)
    best = np.nan_to_num(losses, nan=np.inf).argmin(axis=0), np.arange(z.size)
    return slopes[best], float(heights[best].sum())


def _log_sum_exp(function: LogSumExp, z: Array, weights: Array, offered: Array) -> Minorant:
    return tangent(function, z, weights, np.log(np.maximum(offered, TINY)))


def _norm_power(function: NormPower, z: Array, weights: Array, offered: Array) -> Minorant:
    """By Hölder's inequality, and then Young's."""
    rows, power = offered.reshape(weights.size, -1), function.power
    norms = row_norms(rows, function.p / (function.p - 1))
    if power == 1:
        slopes = (rows * np.fmin(weights / norms, 1.0)[:, None]).ravel()
        return slopes, float(slopes @ z)
    reach = np.where(weights > 0, (norms / (power * weights)) ** (1 / (power - 1)), 0.0)
    slopes = (rows * (weights > 0)[:, None]).ravel()
    return slopes, float(slopes @ z - (1 - 1 / power) * norms @ reach)


def _power_mean(function: PowerMean, z: Array, weights: Array, offered: Array) -> Minorant:
    """Prices support the mean if they buy a unit of it for no less than its weight."""
    prices = np.maximum(-offered, TINY**0.5).reshape(weights.size, -1)
    logs = (np.log(prices) - np.log(function.shares)) / (function.p - 1)
    cheapest = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), np.log(TINY)))
    unit_price = (prices * cheapest).sum(axis=1) / function.value(cheapest.ravel())
    slopes = -(prices * np.fmax(-weights / unit_price, 1.0)[:, None]).ravel()
    return slopes, float(slopes @ z)


def _perspective(
    z: Array, offered: Array, needed: Callable[[Array], Array], allowed: Callable[[Array, Array], Array]
) -> Minorant:
    """For pairs (x, y). A slope in x needs a price on y: raise the price or cut the slope, if less."""
    slope, price = offered[::2], np.maximum(-offered[1::2], 0.0)
    raised, cut = np.fmax(price, needed(slope)), allowed(slope, price)
    is_raised = raised - price <= np.nan_to_num(np.abs(cut - slope), nan=np.inf)
    slopes = np.column_stack([np.where(is_raised, slope, cut), -np.where(is_raised, raised, price)]).ravel()
    return slopes, float(slopes @ z)


def _relative_entropy(function: RelativeEntropy, z: Array, weights: Array, offered: Array) -> Minorant:
    return _perspective(
        z,
        offered,
        lambda slope: np.where(
            weights > 0, weights * np.exp(slope / weights - 1), np.where(slope > 0, np.inf, 0)
        ),
        lambda slope, price: np.minimum(
            slope, np.where(weights > 0, weights * (np.log(price / weights) + 1), 0)
        ),
    )


def _square_over_linear(function: SquareOverLinear, z: Array, weights: Array, offered: Array) -> Minorant:
    return _perspective(
        z,
        offered,
        lambda slope: slope**2 / (4 * weights),
        lambda slope, price: np.copysign(np.minimum(np.abs(slope), 2 * np.sqrt(weights * price)), slope),
    )


def _trace_of(function: TraceOf, z: Array, weights: Array, offered: Array) -> Minorant:
    """The conjugate of a spectral function is the spectral function of the conjugate."""
    order = function.order
    matrices = offered.reshape(-1, order, order)
    spectra, bases = np.linalg.eigh((matrices + matrices.swapaxes(1, 2)) / 2)
    along = np.einsum("kij,kil,klj->kj", bases, z.reshape(matrices.shape), bases, optimize=True).ravel()
    slopes, height = _by_bisection(function.scalar, along, np.repeat(weights, order), spectra.ravel(), 0.0)
    return ((bases * slopes.reshape(-1, 1, order)) @ bases.swapaxes(1, 2)).ravel(), height


def _matrix_fraction(function: MatrixFraction, z: Array, weights: Array, offered: Array) -> Minorant:
    order, split = function.order, function.order * function.count
    top, price = offered[:split].reshape(order, -1) * (weights[0] > 0), -offered[split:].reshape(order, order)
    needed = top @ top.T / (4 * weights[0] or 1.0)
    spare, basis = np.linalg.eigh((price + price.T) / 2 - needed)
    slopes = np.concatenate([top.ravel(), -(needed + (basis * np.maximum(spare, 0.0)) @ basis.T).ravel()])
    return slopes, float(slopes @ z)


def _quadratic(function: Quadratic, z: Array, weights: Array, offered: Array) -> Minorant:
    missing = (offered - function.gradient(z, weights)) / (2 * weights[0])
    if not np.isfinite(missing).all():
        return tangent(function, z, weights)
    scale = np.abs(function.matrix.diagonal()) ** -0.5
    scale[np.isinf(scale)] = 0.0
    matrix = LinearOperator(function.matrix.shape, lambda move: scale * function.matrix.apply(scale * move))
    move = minres(matrix, scale * missing, rtol=1e-8, maxiter=200)[0]
    return tangent(function, z, weights, z + scale * np.nan_to_num(move))


RULES: dict[type, Callable[[Any, Array, Array, Array], Minorant]] = {
    LogSumExp: _log_sum_exp,
    NormPower: _norm_power,
    PowerMean: _power_mean,
    RelativeEntropy: _relative_entropy,
    SquareOverLinear: _square_over_linear,
    TraceOf: _trace_of,
    MatrixFraction: _matrix_fraction,
    Quadratic: _quadratic,
}
