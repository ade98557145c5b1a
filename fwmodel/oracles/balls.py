"""Weighted ℓq balls, alone or cut by a box, with separable penalties."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fwmodel.arrays import EPSILON, Array, row_norms
from fwmodel.oracles.base import Block, Face, Forces, Proximal, Role, subgradient
from fwmodel.oracles.budget import face_along
from fwmodel.oracles.penalties import Kink, PowerPenalty, Ridge
from fwmodel.oracles.search import Trial, find_multipliers, row_sums, threshold
from fwmodel.oracles.separable import Separable


@dataclass(frozen=True, eq=False)
class Ball(Block):
    """`base`, with ‖(x_k − centre[k]) / radii[k]‖_q ≤ 1 for each run x_k of x, and 1 ≤ q < ∞.

    `radii` holds one half-axis per entry. The multiplier enters as a penalty on `base`, so `base`
    must have no kink if q = 1, and no curved penalty unless q is 1 or 2.
    """

    base: Separable
    q: float
    centre: Array
    radii: Array

    @classmethod
    def plain(cls, q: float, radii: Array) -> "Ball":
        return cls(Separable.free(radii.size), q, np.zeros(radii.shape), radii)

    @property
    def size(self) -> int:
        return self.base.size

    def describe(self) -> str:
        cut = "" if self.base.domain().is_plain else " cut by a box"
        repeats = f" × {len(self.radii)}" if len(self.radii) > 1 else ""
        return f"ℓ{self.q:g} ball{cut}{repeats}{self.base.describe_penalties()}"

    def value(self, x: Array) -> float:
        return self.base.value(x)

    def extent(self) -> tuple[Array, Array]:
        return self._within(1.0)

    def domain(self) -> "Ball":
        return replace(self, base=self.base.domain()) if self.base.penalties else self

    def floor(self) -> float:
        return self.base.floor()

    def minimize_linear(self, cost: Array) -> Array:
        if not self.base.is_plain:
            zeros = np.zeros(self.size)
            return self._solve(cost, zeros, zeros)[0]
        cost = cost.reshape(self.radii.shape) * self.radii
        sizes = np.abs(cost)
        if self.q == 1:
            unit = np.arange(cost.shape[1]) == sizes.argmax(axis=1)[:, None]
        else:
            # Dividing by the largest entry first keeps q near 1 from overflowing.
            largest = sizes.max(axis=1, keepdims=True)
            shape = (sizes / np.where(largest > 0, largest, 1.0)) ** (1 / (self.q - 1))
            unit = shape / np.maximum(row_sums(shape**self.q) ** (1 / self.q), 1.0)[:, None]
        return (self.centre - np.sign(cost) * unit * self.radii).ravel()

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        point, multipliers = self._solve(cost, anchor, metric)

        def face() -> Face:
            response = self._penalized(multipliers).response(point, metric)
            return face_along(response, self._normals(point) * (multipliers > 0)[:, None])

        def forces() -> Forces:
            total = subgradient(cost, anchor, metric, point)
            if self.q == 1:
                parts = self._penalized(multipliers).split(total, point)
                return {Role.SET: parts[Role.PENALTY], Role.BOUNDS: parts[Role.BOUNDS]}
            ball = (multipliers[:, None] * self._normals(point)).ravel()
            parts = self.base.split(total - ball, point)
            if self.q < 2:
                # Near the centre the normal turns faster than the point's digits can show.
                steep = (np.abs(self._unit(point)) < 1e-3) & (multipliers > 0)[:, None]
                rest = self.base.without_smooth(total, point) - parts[Role.PENALTY] - parts[Role.BOUNDS]
                ball = np.where(steep.ravel(), rest, ball)
            return {Role.SET: ball, **parts}

        return Proximal(point, face, forces)

    def _solve(self, cost: Array, anchor: Array, metric: Array) -> tuple[Array, Array]:
        shape = self.radii.shape
        unconstrained = self._roomy.solve(cost, anchor, metric)
        binding = row_norms(self._unit(unconstrained), self.q) > 1
        if not binding.any():
            return unconstrained, np.zeros(len(binding))

        def evaluate(multipliers: Array) -> Trial:
            penalized = self._penalized(multipliers)
            points = penalized.solve(cost, anchor, metric)
            norms = row_norms(self._unit(points), self.q)
            solved = ~binding | (np.abs(norms - 1) <= 8 * EPSILON)
            if solved.all():
                return Trial(points.reshape(shape), np.zeros(len(norms)), norms)
            rate = row_sums(penalized.response(points, metric).reshape(shape) * self._normals(points) ** 2)
            # Newton on norm^(1 − q), which is nearly linear in the multiplier.
            lift = norms - 1 if self.q == 1 else norms**self.q * (norms ** (self.q - 1) - 1) / (self.q - 1)
            return Trial(points.reshape(shape), np.where(solved, 0.0, norms - 1), lift / rate)

        force = np.abs(cost + metric * (self.centre.ravel() - anchor)).reshape(shape) * self.radii
        spread = row_norms(force, np.inf if self.q == 1 else self.q / (self.q - 1))
        stiffness = metric.reshape(shape) * self.radii**2
        if self.q == 1 and metric.all():
            guess = threshold(force / stiffness, 1 / stiffness, np.ones(len(force)))
        else:
            guess = spread - stiffness.min(axis=1) * shape[1] ** max(1 - 2 / self.q, 0)
        guess = np.where(binding, np.where(guess > 0, guess, np.where(spread > 0, spread / 2, 1.0)), 0.0)
        points, multipliers = find_multipliers(evaluate, guess, lambda: spread, least=0.0)
        return np.clip(points.ravel(), *self.base.extent()), multipliers

    def _penalized(self, multipliers: Array) -> Separable:
        """`base`, plus multiplier/q times each run's q-th power."""
        weights = (multipliers[:, None] * self._inverse_powers).ravel()
        base, centre = self._roomy, self.centre.ravel()
        if self.q == 1:
            return replace(base, kink=Kink(centre, weights, weights))
        if self.q != 2:
            return replace(base, curved=PowerPenalty(weights / self.q, centre, self.q))
        if base.ridge:
            weights = weights + base.ridge.curvature
            share = base.ridge.curvature / np.where(weights > 0, weights, 1.0)
            centre = centre + share * (base.ridge.centre - centre)
        return replace(base, ridge=Ridge(weights, centre))

    def _unit(self, points: Array) -> Array:
        return (points.reshape(self.radii.shape) - self.centre) / self.radii

    def _normals(self, points: Array) -> Array:
        unit = self._unit(points)
        return (unit if self.q == 2 else np.sign(unit) * np.abs(unit) ** (self.q - 1)) / self.radii

    def _within(self, radii: float) -> tuple[Array, Array]:
        lower, upper = (self.centre - radii * self.radii).ravel(), (self.centre + radii * self.radii).ravel()
        return np.clip(lower, *self.base.extent()), np.clip(upper, *self.base.extent())

    @cached_property
    def _inverse_powers(self) -> Array:
        return self.radii**-self.q

    @cached_property
    def _roomy(self) -> Separable:
        """`base` inside a box well clear of the ball, which keeps every trial point finite."""
        lower, upper = self._within(1e3 ** (1 / self.q) + 1)
        return replace(self.base, lower=lower, upper=upper)
