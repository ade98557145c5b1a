"""The five cases of the paper's complexity table, and its theorems' bounds for a finished run."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from fwmodel.arrays import Array
from fwmodel.model import Wrapper


class Rate(NamedTuple):
    """δ_t ≤ ε takes O(ε^−order) iterations, or with an order of zero, O(log 1/ε)."""

    case: str
    order: Fraction

    def expression(self) -> Any:
        import sympy

        epsilon = sympy.Symbol("epsilon", positive=True)
        return epsilon ** -sympy.Rational(self.order) if self.order else sympy.log(1 / epsilon)

    def __str__(self) -> str:
        return f"O(ε^(-{self.order}))" if self.order else "O(log(1/ε))"


def rate_of(is_convex: bool, nu: float, rho: float | None) -> Rate:
    """Without `rho`, the domain must be bounded."""
    exact_nu, exact_rho = (Fraction(number).limit_denominator(10**6) for number in (nu, rho or 0))
    exact_nu = exact_nu or Fraction(nu)
    order = (exact_rho - 1 - exact_nu) / (exact_rho * exact_nu) if rho else 1 / exact_nu
    if not is_convex:
        case = "(ii) nonconvex f, uniformly convex structure" if rho else "(i) nonconvex f, bounded domain"
        return Rate(case, 1 + order)
    if not rho:
        return Rate("(iii) convex f, bounded domain", order)
    if not order:
        return Rate("(iv) smooth convex f, strongly convex structure", order)
    return Rate("(v) convex f, uniformly convex structure", order)


class Recurrence(NamedTuple):
    """Each step lowers φ by at least share·δ·min(1, δ^alpha/scale), where δ is the least gap so far."""

    share: float
    alpha: float
    scale: float

    @classmethod
    def on_bounded(cls, share: float, nu: float, constant: float, diameter: float) -> "Recurrence":
        return cls(share, 1 / nu, np.float64(constant * diameter ** (1 + nu)) ** (1 / nu))

    @classmethod
    def on_uniform(cls, share: float, nu: float, constant: float, rho: float, kappa: float) -> "Recurrence":
        scale = np.float64(constant * (rho / kappa) ** ((1 + nu) / rho)) ** (1 / nu)
        return cls(share, (rho - 1 - nu) / (rho * nu), scale)

    def holds_from(self, values: Array, gaps: Array) -> int:
        """The first iterate from which every step of a run keeps the promise, up to round-off."""
        best = np.minimum.accumulate(gaps)[:-1]
        promised = self.share * best * np.fmin(1.0, best**self.alpha / self.scale)
        noise = 1e-12 * (np.abs(values[:-1]) + np.abs(values[0]))
        return int(np.flatnonzero(-np.diff(values) < promised - noise).max(initial=-1)) + 1

    def gap_bound(self, fall: float, count: int) -> Array:
        """On the least gap, for any f, if φ falls by at most `fall` in all."""
        mean = fall / (self.share * np.arange(1, count + 1))
        return np.maximum(mean, (self.scale * mean) ** (1 / (1 + self.alpha)))

    def convex_bounds(self, errors: Array) -> tuple[Array, Array]:
        """On φ − φ* and on the least gap, from upper bounds on the early errors. Infinite where silent."""
        share, alpha, scale = self
        t = np.arange(errors.size)
        if alpha == 0:
            slowness = max(1.0, scale) / share
            error = errors[0] * np.exp(-t / slowness)
            halfway = errors[0] * np.exp(-((t + 2) // 2) / slowness)
            return error, np.where(t >= 2 * slowness, np.e ** (1 / np.e) * halfway, np.inf)
        warm_up = np.ceil(np.fmax(np.log(errors[0] / share) - np.log(scale) / alpha, 0.0) / share)
        if not warm_up < errors.size:
            return np.full(t.size, np.inf), np.full(t.size, np.inf)
        first = errors[int(warm_up)]
        speed = share * first**alpha / scale

        def error_at(t: Array) -> Array:
            return np.where(t >= warm_up, first * (1 + alpha * speed * (t - warm_up)) ** (-1 / alpha), np.inf)

        halfway = error_at((t + warm_up + 1) // 2)
        return error_at(t), np.where(t >= warm_up + 2 / speed, np.e ** (1 / np.e) * halfway, np.inf)


def run_bounds(
    recurrence: Recurrence, start: int, values: Array, gaps: Array, is_convex: bool
) -> dict[str, Array]:
    """In units of φ, for a run that never rises and keeps the recurrence from iterate `start`."""
    gap = np.full(values.size, gaps[0])
    # The last iterate has taken no step, so it inherits the bound of the one before.
    gap[start:-1] = recurrence.gap_bound(max(values[start] - values[-1], 0.0), values.size - start - 1)
    if not is_convex:
        return {"gap": np.concatenate([gap[:-1], gap[-2:-1]])}
    errors = np.maximum(values - (values - gaps).max(), 0.0)
    error = np.full(values.size, errors[0])
    later_error, later_gap = recurrence.convex_bounds(errors[start:])
    error[start:] = np.fmin(error[start:], later_error)
    gap[start:-1] = np.fmin(gap[start:-1], later_gap[:-1])
    return {"error": error, "gap": np.concatenate([gap[:-1], gap[-2:-1]])}


def unwrapped(wrapper: Wrapper, values: Array) -> Array:
    """The values of φ at which the wrapper has these values."""
    for layer in reversed(wrapper.layers):
        inner = np.maximum((values - layer.shift) / layer.scale, 0.0)
        values = layer.sign * (np.log(inner) if layer.power is None else inner ** (1 / layer.power))
    return values
