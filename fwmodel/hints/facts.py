"""What is known of each smooth function's gradient: its Hölder exponent, and a constant for each run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fwmodel.arrays import Array
from fwmodel.smooth import elementwise, grouped
from fwmodel.smooth.base import Elementwise, Function
from fwmodel.smooth.composite import Composite
from fwmodel.smooth.formula import Formula
from fwmodel.smooth.matrix import MatrixProduct
from fwmodel.smooth.quadratic import Quadratic

# Gives bounds on the function's argument, one row per run. Only some rules need to call it.
Ranges = Callable[[], tuple[Array, Array]]


class Fact(NamedTuple):
    """On each run, ‖Δgradient‖₂ ≤ gain·‖Δz‖₂^nu. An infinite gain says that the range is too wide."""

    nu: float
    gain: Array | float


def has_constant_hessian(function: Function) -> bool:
    return function == elementwise.SQUARE or isinstance(
        function, Quadratic | grouped.PairProduct | MatrixProduct
    )


def fact_of(function: Function, ranges: Ranges) -> Fact | None:
    """None where no rule applies."""
    rule = RULES.get(type(function))
    return rule(function, ranges) if rule else None


def best_exponent(function: Function) -> float:
    """The exponent that the function's form allows at best."""
    if isinstance(function, Composite):
        return min(best_exponent(stage.function) for stage in function.stages)
    if isinstance(function, grouped.NormPower):
        return min(function.p, function.power, 2.0) - 1
    if isinstance(function, elementwise.AbsPower | elementwise.PosPower):
        return min(function.p, 2.0) - 1
    return (function.nu or 1.0) if isinstance(function, Formula) else 1.0


def _steepest_at_an_end(function: Elementwise, ranges: Ranges) -> Fact:
    """For a second derivative whose size has no peak inside an interval."""
    ends = [np.abs(function.second_derivative(end.ravel())) for end in ranges()]
    return Fact(1.0, np.fmax(*ends))


def _power(function: elementwise.AbsPower | elementwise.PosPower, ranges: Ranges) -> Fact:
    p, is_even = function.p, isinstance(function, elementwise.AbsPower)
    if p <= 2:
        return Fact(p - 1, p * 2 ** (2 - p) if is_even else p)
    lower, upper = ranges()
    return Fact(1.0, p * (p - 1) * np.maximum(upper, -lower if is_even else 0.0).ravel() ** (p - 2))


def _singular_at_zero(function: Elementwise, ranges: Ranges) -> Fact:
    lower = ranges()[0].ravel()
    is_clear = lower + getattr(function, "shift", 0.0) > 0
    if isinstance(function, elementwise.NegativeEntropy):
        return Fact(1.0, np.where(is_clear, 1 / lower, np.inf))
    return Fact(1.0, np.where(is_clear, np.abs(function.second_derivative(lower)), np.inf))


def _norm_power(function: grouped.NormPower, ranges: Ranges) -> Fact | None:
    p, power = function.p, function.power
    if power <= 2 and p in (2, power):
        spread = function.width ** (1 - p / 2)
        return Fact(power - 1, power * 2 ** (2 - power) * spread)
    if min(p, power) < 2:
        return None
    reach = 1.0 if power == 2 else np.linalg.norm(np.abs(ranges()).max(axis=0), p, axis=1)
    return Fact(1.0, power * (max(p, power) - 1) * reach ** (power - 2))


def _square_over_linear(function: Function, ranges: Ranges) -> Fact:
    lower, upper = ranges()
    top, bottom = np.maximum(upper, -lower)[:, 0], lower[:, 1]
    return Fact(1.0, np.where(bottom > 0, 2 / bottom * (1 + (top / bottom) ** 2), np.inf))


def _relative_entropy(function: Function, ranges: Ranges) -> Fact:
    lower, upper = ranges()
    gain = 1 / lower[:, 0] + upper[:, 0] / lower[:, 1] ** 2
    return Fact(1.0, np.where(lower.min(axis=1) > 0, gain, np.inf))


def _formula(function: Formula, ranges: Ranges) -> Fact | None:
    if function.nu and function.holder_constant is not None:
        return Fact(function.nu, function.holder_constant)
    if function.nu != 1 or function.peaks is None:
        return None
    lower, upper = (end.ravel() for end in ranges())
    gain = np.maximum(*(np.abs(function.derivatives[2](end)) for end in (lower, upper)))
    for place, size in function.peaks:
        gain = np.where((lower <= place) & (place <= upper), np.maximum(gain, size), gain)
    return Fact(1.0, gain)


RULES: dict[type, Callable[[Any, Ranges], Fact | None]] = {
    elementwise.AbsPower: _power,
    elementwise.PosPower: _power,
    elementwise.Huber: lambda function, ranges: Fact(1.0, 2.0),
    elementwise.Logistic: lambda function, ranges: Fact(1.0, 0.25),
    elementwise.Exp: _steepest_at_an_end,
    elementwise.XExp: _steepest_at_an_end,
    elementwise.Log: _singular_at_zero,
    elementwise.Power: _singular_at_zero,
    elementwise.NegativeEntropy: _singular_at_zero,
    grouped.LogSumExp: lambda function, ranges: Fact(1.0, 0.5),
    grouped.NormPower: _norm_power,
    grouped.SquareOverLinear: _square_over_linear,
    grouped.RelativeEntropy: _relative_entropy,
    Formula: _formula,
}
