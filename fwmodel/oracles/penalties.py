"""Convex penalties on single entries. A weight of zero leaves an entry out."""

from dataclasses import dataclass

import numpy as np
from scipy.special import wrightomega, xlogy

from fwmodel.arrays import Array


@dataclass(frozen=True)
class Kink:
    """Σ up·max(x − at, 0) + down·max(at − x, 0)."""

    at: Array
    up: Array
    down: Array

    def value(self, x: Array) -> float:
        shifted = x - self.at
        return float(np.maximum(self.up * shifted, -self.down * shifted).sum())


@dataclass(frozen=True)
class Ridge:
    """Σ ½·curvature·(x − centre)²."""

    curvature: Array
    centre: Array

    def value(self, x: Array) -> float:
        return float(self.curvature @ (x - self.centre) ** 2) / 2


@dataclass(frozen=True)
class PowerPenalty:
    """Σ weights·|x − centre|ᵖ, for p > 1."""

    weights: Array
    centre: Array
    p: float

    def value(self, x: Array) -> float:
        return float(self.weights @ np.abs(x - self.centre) ** self.p)

    def floor(self) -> float:
        return 0.0

    def slope(self, shifted: Array) -> Array:
        return self.weights * self.p * np.copysign(np.abs(shifted) ** (self.p - 1), shifted)

    def curvature(self, shifted: Array) -> Array:
        return self.weights * self.p * (self.p - 1) * np.abs(shifted) ** (self.p - 2)

    def balance(self, dual: Array, curvatures: Array) -> Array:
        """The u with curvatures·u + slope(u) = dual."""
        return np.copysign(power_root(curvatures, self.weights * self.p, self.p - 1, np.abs(dual)), dual)


@dataclass(frozen=True)
class Entropy:
    """Σ weights·u·log u, where u = x − centre ≥ 0."""

    weights: Array
    centre: Array

    def value(self, x: Array) -> float:
        shifted = np.maximum(x - self.centre, 0.0)
        return float(self.weights @ xlogy(shifted, shifted))

    def floor(self) -> float:
        return -float(self.weights.sum()) / np.e

    def slope(self, shifted: Array) -> Array:
        return self.weights * (np.log(shifted) + 1)

    def curvature(self, shifted: Array) -> Array:
        return self.weights / shifted

    def balance(self, dual: Array, curvatures: Array) -> Array:
        """The u with curvatures·u + slope(u) = dual."""
        exponent, ratio = dual / self.weights - 1, curvatures / self.weights
        root = np.exp(np.minimum(exponent, 300.0))
        if not curvatures.any():
            return root
        load = ratio * root
        root /= 1 + load
        # That is right to round-off for most entries, and Wright's function is slow.
        hard = np.flatnonzero(load > 1e-8)
        root[hard] = wrightomega(exponent[hard] + np.log(ratio[hard])) / ratio[hard]
        return root


def power_root(linear: Array, curved: Array | float, exponent: float, target: Array) -> Array:
    """The y ≥ 0 with linear·y + curved·y^exponent = target."""
    if exponent >= 1:
        return _convex_root(linear, curved, exponent, target)
    return _convex_root(curved, linear, 1 / exponent, target) ** (1 / exponent)


def _convex_root(linear: Array | float, curved: Array | float, exponent: float, target: Array) -> Array:
    """`power_root` for an exponent of at least one, where Newton's method falls to it from above."""
    if exponent == 2:
        half = linear / 2
        radical = half * half + curved * target
        if radical.min() > 1e-290 and radical.max() < np.inf:
            return target / (half + np.sqrt(radical))
    y = np.where(target > 0, np.minimum(target / linear, (target / curved) ** (1 / exponent)), 0.0)
    for _ in range(60):
        bend = curved * y ** (exponent - 1)
        step = np.fmax(((linear + bend) * y - target) / (linear + exponent * bend), 0.0)
        y = y - step
        if not (step > 1e-8 * y).any():
            break
    return y
