"""Weighted ℓq balls, alone or cut by a box, with separable penalties."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fwmodel.arrays import EPSILON, Array, row_norms, row_sums
from fwmodel.oracles.base import Block, BlockDuals, Face, Proximal, Role, subgradient
from fwmodel.oracles.budget import face_along
from fwmodel.oracles.penalties import Kink, PowerPenalty, Ridge, power_root
from fwmodel.oracles.search import Trial, find_multiplier, find_multipliers
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.thresholds import shrink, threshold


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

    @property
    def has_signs_only(self) -> bool:
        """Whether `base` has no penalty, and no bound but at the centre."""
        return self._signs is not None

    @property
    def cost(self) -> float:
        if self._signs is not None and self.q == 1:
            return 1.5e5 + 80.0 * self.size
        if self.base.penalties or len(self.radii) > 1:
            return 2e6 + 1000.0 * self.size
        return 2e5 + 60.0 * self.size if self.q == 2 else 6e5 + 400.0 * self.size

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
        if self._signs is None:
            zeros = np.zeros(self.size)
            return self._solve(cost, zeros, zeros)[0]
        cost = self._allowed(-cost.reshape(self.radii.shape)) * self.radii
        if self.q == 1 and len(cost) == 1:
            vertex, best = self.centre[0].copy(), np.abs(cost).argmax()
            vertex[best] += np.sign(cost[0, best]) * self.radii[0, best]
            return vertex
        if self.q == 2 and len(cost) == 1 and 1e-280 < (square := np.vdot(cost, cost)) < np.inf:
            return self._placed(cost / square**0.5)
        sizes = np.abs(cost)
        if self.q == 1:
            unit = np.arange(cost.shape[1]) == sizes.argmax(axis=1)[:, None]
        else:
            # Dividing by the largest entry first keeps q near 1 from overflowing.
            largest = sizes.max(axis=1, keepdims=True)
            shape = (sizes / np.where(largest > 0, largest, 1.0)) ** (1 / (self.q - 1))
            unit = shape / np.maximum(row_sums(shape**self.q) ** (1 / self.q), 1.0)[:, None]
        return self._placed(np.sign(cost) * unit)

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        found = None if self.base.penalties else self._project(cost, anchor, metric)
        point, multipliers = found or self._solve(cost, anchor, metric)

        def face() -> Face:
            response = self._penalized(multipliers).response(point, metric)
            return face_along(response, self._normals(point) * (multipliers > 0)[:, None])

        def duals() -> BlockDuals:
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

        return Proximal(point, face, duals)

    def _project(self, cost: Array, anchor: Array, metric: Array) -> tuple[Array, Array] | None:
        """The quick ways for a ball without penalties. None leaves the case to the general search."""
        target, count = anchor - cost / metric, len(self.radii)
        unit, curvatures = self._unit(target), metric.reshape(self.radii.shape) * self._squared_radii
        if self._signs is not None and self.q in (1, 2):
            unit = self._allowed(unit)
            norms = row_sums(np.abs(unit)) if self.q == 1 else np.sqrt(row_sums(unit * unit))
            largest = norms[norms.argmax()]
            if largest <= 1:
                return np.minimum(np.maximum(target, self.base.lower), self.base.upper), np.zeros(count)
            if self.q == 1:
                if not (found := shrink(np.abs(unit), 1 / curvatures, np.minimum(norms, 1.0), norms > 1)):
                    return None
                return self._placed(np.copysign(found[0], unit)), found[1]
            if self.q == 2 and largest < np.inf and (curvatures == curvatures[:, :1]).all():
                norms = np.maximum(norms, 1.0)
                return self._placed(unit / norms[:, None]), (norms - 1) * curvatures[:, 0]
        if count > 1 or self.q == 1:
            return None
        # This is the multiplier if the anchor is the answer, as it nearly is late in a solve.
        hint = cost.dot(self.centre[0] - anchor)
        return self._project_one(target, unit[0], curvatures[0], hint)

    def _project_one(
        self, target: Array, unit: Array, curvatures: Array, hint: float
    ) -> tuple[Array, Array] | None:
        q, sizes, is_cut = self.q, np.abs(unit), not self.base.is_plain
        dual = sizes * curvatures
        if is_cut:
            lower, upper = self._unit_box

        def evaluate(multiplier: float) -> tuple[Array, float, float]:
            root = (
                dual / (curvatures + multiplier)
                if q == 2
                else power_root(curvatures, multiplier, q - 1, dual)
            )
            point = free = np.copysign(root, unit)
            if is_cut:
                point = np.minimum(np.maximum(free, lower), upper)
                root = np.abs(point)
            normal = root if q == 2 else root ** (q - 1)
            power = normal.dot(root)
            if abs(power - 1) <= 8 * q * EPSILON:
                return point, 0.0, 0.0
            bend = multiplier if q == 2 else np.fmax(multiplier * (q - 1) * normal / root, 0.0)
            moves = normal / (curvatures + bend)
            rate = normal.dot(moves * (point == free) if is_cut else moves)
            # Newton on norm^(1 − q), which is nearly linear in the multiplier.
            return point, power - 1, power * (power ** (1 - 1 / q) - 1) / ((q - 1) * rate)

        nearest = np.minimum(np.maximum(target, self.base.lower), self.base.upper) if is_cut else target
        reach = np.abs(self._unit(nearest)[0]) if is_cut else sizes
        norm = (reach**q).sum() ** (1 / q)
        if norm <= 1:
            return nearest, np.zeros(1)
        radial = dual.dot(reach) * (norm - 1) / norm**2
        guess = hint if radial / 4 < hint < 4 * radial else radial
        if not (0 < guess < np.inf and (found := find_multiplier(evaluate, guess, lambda: guess, least=0.0))):
            return None
        point = self._placed(found[0][None])
        if is_cut:
            # A face is read off the point, so an entry at its bound must be there exactly.
            point = np.where(
                found[0] <= lower, self.base.lower, np.where(found[0] >= upper, self.base.upper, point)
            )
        return point, np.array([found[1]])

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

        dual = np.abs(cost + metric * (self.centre.ravel() - anchor)).reshape(shape) * self.radii
        spread = row_norms(dual, np.inf if self.q == 1 else self.q / (self.q - 1))
        curvatures = metric.reshape(shape) * self.radii**2
        if self.q == 1 and metric.all():
            guess = threshold(dual / curvatures, 1 / curvatures, np.ones(len(dual)))
        else:
            guess = spread - curvatures.min(axis=1) * shape[1] ** max(1 - 2 / self.q, 0)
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

    def _placed(self, unit: Array) -> Array:
        point = (self.centre + unit * self.radii).ravel()
        return (
            point if self.base.is_plain else np.minimum(np.maximum(point, self.base.lower), self.base.upper)
        )

    def _allowed(self, moves: Array) -> Array:
        """Moves from the centre, without those that `_signs` forbids."""
        if self.base.is_plain or self._signs is None:
            return moves
        return np.minimum(np.maximum(moves, self._signs[0]), self._signs[1])

    def _normals(self, points: Array) -> Array:
        unit = self._unit(points)
        return (unit if self.q == 2 else np.sign(unit) * np.abs(unit) ** (self.q - 1)) / self.radii

    def _within(self, radii: float) -> tuple[Array, Array]:
        lower, upper = (self.centre - radii * self.radii).ravel(), (self.centre + radii * self.radii).ravel()
        return np.clip(lower, *self.base.extent()), np.clip(upper, *self.base.extent())

    @cached_property
    def _signs(self) -> tuple[Array, Array] | None:
        """The bounds less the centre, if `base` does no more than fix signs: each is zero or infinite."""
        lower, upper = (bound.reshape(self.radii.shape) - self.centre for bound in self.base.extent())
        is_cone = all((np.isinf(bound) | (bound == 0)).all() for bound in (lower, upper))
        return (lower, upper) if is_cone and not self.base.penalties else None

    @cached_property
    def _unit_box(self) -> tuple[Array, Array]:
        return self._unit(self.base.lower).ravel(), self._unit(self.base.upper).ravel()

    @cached_property
    def _squared_radii(self) -> Array:
        return self.radii**2

    @cached_property
    def _inverse_powers(self) -> Array:
        return self.radii**-self.q

    @cached_property
    def _roomy(self) -> Separable:
        """`base` inside a box well clear of the ball, which keeps every trial point finite."""
        lower, upper = self._within(1e3 ** (1 / self.q) + 1)
        return replace(self.base, lower=lower, upper=upper)
