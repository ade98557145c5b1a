"""Estimates of the optimal duals of terms that turn sharply, as in a primal-dual interior point method.

Near a kink, or near r = 0 in |r|ᵖ with p < 2, a slope turns faster than a tangent can follow, or than r's
digits can show. So each Newton step predicts the slopes at the optimum, and the next takes the secant towards
that prediction in place of the tangent. For powers, the prediction also gives the gap a better lower bound.
"""

import numpy as np

from fwmodel.arrays import Array, row_norms
from fwmodel.linear import Diagonal, DiagonalPlusRankOnes, LinearMap
from fwmodel.oracles.balls import Ball
from fwmodel.oracles.base import Role
from fwmodel.oracles.budget import Budget, face_along
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.support import Support
from fwmodel.smooth.elementwise import AbsPower, Huber, PosPower
from fwmodel.smooth.grouped import NormPower
from fwmodel.smooth.terms import Images, Term
from fwmodel.solver import settings
from fwmodel.solver.multipliers.envelope import Envelope

Tangent = Diagonal | DiagonalPlusRankOnes


def is_rough(term: Term) -> bool:
    function = term.function
    is_power = isinstance(function, AbsPower | PosPower | NormPower) and function.p < 2
    return (
        is_power
        and getattr(function, "power", 2) >= getattr(function, "p", 2)
        and bool(term.weights.min() > 0)
    )


class PowerDuals:
    """For a rough term. The first estimate is zero, which makes the step one of reweighted least squares."""

    def __init__(self, term: Term) -> None:
        assert isinstance(term.function, AbsPower | PosPower | NormPower)
        self.term, self.function, self.aim = term, term.function, np.zeros(term.offset.size)

    def predict(self, slope: Array) -> None:
        self.aim = np.maximum(slope, 0.0) if isinstance(self.function, PosPower) else slope

    def secant(self, image: Array, slope: Array, tangent: Tangent) -> LinearMap:
        largest = np.abs(image).max()
        run = np.abs(image - np.clip(self._touch(image), -2 * largest, 2 * largest))
        is_long = run > settings.SHORTEST_SECANT * np.abs(image)
        slopes = np.where(is_long, np.abs(slope - self.aim) / run, tangent.entries)
        slopes = np.fmin(slopes, settings.STEEPEST_SECANT * np.abs(slope).max() / largest)
        return DiagonalPlusRankOnes(slopes, getattr(tangent, "bends", []))

    def tangent(self, image: Array) -> tuple[Array, float]:
        """Where a tangent with about the predicted slopes touches the term, and how far it lies below it."""
        touch, term = self._touch(image), self.term
        return touch, term.value(image) - term.value(touch) - float(term.slopes(touch) @ (image - touch))

    def _touch(self, image: Array) -> Array:
        """Where the slopes are the estimated ones. A norm's power is taken as a multiple of its p-th."""
        function, gains = self.function, self.function.p * self.term.weights
        if isinstance(function, NormPower):
            norms = row_norms(image.reshape(-1, function.width), function.p)
            gains = np.repeat(
                self.term.weights * function.power * norms ** (function.power - function.p), function.width
            )
        return np.copysign((np.abs(self.aim) / gains) ** (1 / (function.p - 1)), self.aim)


class KinkDuals:
    """For the Moreau envelope of kinks at `corner`, between the slopes `low` and `high`."""

    def __init__(self, corner: Array, low: Array, high: Array, multiplier: Array, penalty: Array) -> None:
        self.corner, self.low, self.high, self.multiplier, self.penalty = (
            corner,
            low,
            high,
            multiplier,
            penalty,
        )
        self.aim = _recentred(multiplier, (low + high) / 2)

    def predict(self, slope: Array) -> None:
        kept = settings.KEPT_FROM_BOUNDARY
        self.aim = np.clip(
            slope, self.low + kept * (self.aim - self.low), (1 - kept) * self.high + kept * self.aim
        )

    def secant(self, image: Array, slope: Array, tangent: Tangent) -> LinearMap:
        slopes = (slope - self.aim) / (image - self.corner - (self.aim - self.multiplier) / self.penalty)
        counts = slopes > settings.FLATTEST_SECANT * self.penalty
        return Diagonal(np.maximum(tangent.entries, np.where(counts, np.minimum(slopes, self.penalty), 0.0)))


class LimitDuals(KinkDuals):
    """For the envelope of limits on rows: the corner is the limit to which the estimate points."""

    def __init__(self, lower: Array, upper: Array, multiplier: Array, penalty: Array) -> None:
        self.lower, self.upper, self.multiplier, self.penalty = lower, upper, multiplier, penalty
        self.aim, self.corner = multiplier, np.where(multiplier > 0, upper, lower)

    def predict(self, slope: Array) -> None:
        least = settings.KEPT_FROM_BOUNDARY * self.aim
        slope = np.where(np.where(slope > 0, self.upper, -self.lower) < np.inf, slope, 0.0)
        self.aim = np.where((slope * least >= 0) & (np.abs(slope) < np.abs(least)), least, slope)
        self.corner = np.where(self.aim > 0, self.upper, self.lower)


class MaximumDuals(KinkDuals):
    """For the envelope of a maximum, or of a sum of the largest: the corner is the level that those reach."""

    def __init__(self, dual: Budget | Ball, multiplier: Array, penalty: Array) -> None:
        self.dual, self.multiplier, self.penalty = dual, multiplier, penalty
        self.low, self.high = self._extent = dual.extent()
        self.aim = np.zeros(0)

    def secant(self, image: Array, slope: Array, tangent: Tangent) -> LinearMap:
        dual, target = self.dual, image + self.multiplier / self.penalty
        duals = dual.prox(-target, np.zeros(image.size), 1 / self.penalty).duals()
        if not self.aim.size:
            self.aim = _recentred(self.multiplier, np.full(slope.size, np.abs(slope).mean()))
        if isinstance(dual, Budget):
            self.corner, normals = duals[Role.BUDGET], dual.rows
        else:
            signs = np.copysign(1.0, target)
            normals = signs.reshape(dual.radii.shape) / dual.radii
            levels = np.abs(duals[Role.SET].reshape(normals.shape) * dual.radii).max(axis=1, keepdims=True)
            self.corner, self.aim = (levels * normals).ravel(), signs * np.abs(self.aim)
            self.low, self.high = self._extent[0] * (signs < 0), self._extent[1] * (signs > 0)
        slopes = np.maximum(
            super().secant(image, slope, tangent).diagonal(), settings.FLATTEST_SECANT * self.penalty
        )
        return face_along(slopes, normals).response if self.corner.any() else tangent


def _recentred(multiplier: Array, centre: Array) -> Array:
    return multiplier + settings.RECENTRING * (centre - multiplier) if multiplier.any() else centre


def _duals_of(term: Term) -> PowerDuals | KinkDuals | None:
    function = term.function
    if is_rough(term):
        return PowerDuals(term)
    if isinstance(function, Huber | PosPower) and term.weights.min() > 0:
        # Huber's loss is the envelope of a kink, and a squared hinge that of a limit.
        zeros, penalty = np.zeros(term.offset.size), 2 * term.weights
        if isinstance(function, Huber):
            return KinkDuals(
                zeros, -function.threshold * penalty, function.threshold * penalty, zeros, penalty
            )
        return LimitDuals(zeros - np.inf, zeros, zeros, penalty) if function.p == 2 else None
    if not isinstance(function, Envelope) or function.coupling.inner:
        return None
    block, state = function.coupling.block, (function.multiplier, function.penalty)
    if isinstance(block, Separable) and (block.lower < block.upper).any():
        kink = block.kink
        return (
            KinkDuals(kink.at, -kink.down, kink.up, *state) if kink else LimitDuals(*block.extent(), *state)
        )
    dual = block.dual if isinstance(block, Support) else None
    is_maximum = isinstance(dual, Budget) or (isinstance(dual, Ball) and dual.q == 1)
    return MaximumDuals(dual, *state) if is_maximum and isinstance(dual, Budget | Ball) else None


class DualEstimates:
    """The estimates for all terms of f, by position."""

    def __init__(self, terms: tuple[Term, ...]) -> None:
        self._all = {position: duals for position, term in enumerate(terms) if (duals := _duals_of(term))}
        self._powers = {key: duals for key, duals in self._all.items() if isinstance(duals, PowerDuals)}
        self.has_bound, self._predictions, self._ripe_at = False, 0, np.inf

    def predict(self, slopes: list[Array], weights: list[LinearMap], changes: Images) -> None:
        """From a Newton step with these Hessians, and these changes of the images."""
        for position, duals in self._all.items():
            duals.predict(slopes[position] + weights[position].apply(changes[position]))
        self.has_bound, self._predictions = bool(self._powers), self._predictions + 1

    def secants(self, images: Images, slopes: list[Array], tangents: list[LinearMap]) -> list[LinearMap]:
        weights = list(tangents)
        for position, duals in self._all.items():
            if isinstance(tangent := tangents[position], Tangent):
                weights[position] = duals.secant(images[position], slopes[position], tangent)
        return weights

    def minorant(self, images: Images) -> tuple[dict[int, Array], float]:
        """By term, where to touch f for a lower bound, and how far that lies below f at these images."""
        touches, shortfall = {}, 0.0
        for position, duals in self._powers.items():
            touches[position], share = duals.tangent(images[position])
            shortfall += share
        return touches, max(shortfall, 0.0) if shortfall < np.inf else np.inf

    def is_ripe(self, relative_shortfall: float) -> bool:
        """The shortfall goes with the square of x's error, so its bound waits until x is accurate too."""
        if relative_shortfall <= settings.SMALL_SHORTFALL:
            self._ripe_at = min(self._ripe_at, self._predictions + 2)
        return relative_shortfall <= settings.NEGLIGIBLE_SHORTFALL or self._predictions >= self._ripe_at
