"""Slopes of the terms that turn sharply, as Newton's model predicts them at the optimum.

Near a kink, or near r = 0 in |r|ᵖ with p < 2, a slope turns faster than a tangent can follow, or than r's
digits can show. The prediction is steady. It gives Newton's method a secant in place of the tangent, as in
a primal-dual method, and it gives the gap a better lower bound.
"""

import numpy as np

from fwmodel.arrays import Array, row_norms
from fwmodel.linear import Diagonal, DiagonalPlusRankOnes, LinearMap
from fwmodel.oracles.penalties import Kink
from fwmodel.oracles.separable import Separable
from fwmodel.smooth.elementwise import AbsPower, Huber, PosPower
from fwmodel.smooth.grouped import NormPower
from fwmodel.smooth.terms import Images, Term
from fwmodel.solver.multipliers.envelope import Envelope

# A prediction keeps this share of its distance from the end of its range, so that no row is forgotten.
KEPT = 0.05


def is_rough(term: Term) -> bool:
    function = term.function
    is_power = isinstance(function, AbsPower | PosPower | NormPower) and function.p < 2
    return (
        is_power
        and getattr(function, "power", 2) >= getattr(function, "p", 2)
        and bool(term.weights.min() > 0)
    )


class PowerSlopes:
    """For a rough term. The first prediction is zero, which makes the step a reweighted least square."""

    def __init__(self, term: Term) -> None:
        assert isinstance(term.function, AbsPower | PosPower | NormPower)
        self.term, self.function, self.aim = term, term.function, np.zeros(term.offset.size)

    def predict(self, pull: Array) -> None:
        self.aim = np.maximum(pull, 0.0) if isinstance(self.function, PosPower) else pull

    def secants(self, image: Array, pull: Array, tangents: Array) -> Array:
        largest = np.abs(image).max()
        run = np.abs(image - np.clip(self._touch(image), -2 * largest, 2 * largest))
        slopes = np.where(run > 1e-6 * np.abs(image), np.abs(pull - self.aim) / run, tangents)
        # A stiffer row would turn the round-off in its image into errors in the next prediction.
        return np.fmin(slopes, 1e9 * np.abs(pull).max() / largest)

    def tangent(self, image: Array) -> tuple[Array, float]:
        """The slopes of a tangent that are near the prediction, and how far it lies below the term."""
        touch = self._touch(image)
        pull = self.term.pull(touch) if isinstance(self.function, NormPower) else self.aim
        return pull, self.term.value(image) - self.term.value(touch) - float(pull @ (image - touch))

    def _touch(self, image: Array) -> Array:
        """Where the slopes are the predicted ones. A norm's power is taken as a multiple of its p-th."""
        function, gains = self.function, self.function.p * self.term.weights
        if isinstance(function, NormPower):
            norms = row_norms(image.reshape(-1, function.width), function.p)
            gains = np.repeat(
                self.term.weights * function.power * norms ** (function.power - function.p), function.width
            )
        return np.copysign((np.abs(self.aim) / gains) ** (1 / (function.p - 1)), self.aim)


class RowSlopes:
    """For the Moreau envelope of rows with limits or with kinks. The first prediction is the multiplier."""

    def __init__(self, block: Separable, multiplier: Array, penalty: Array) -> None:
        self.block, self.multiplier, self.penalty, self.aim = block, multiplier, penalty, multiplier
        if block.kink:
            middle = (block.kink.up - block.kink.down) / 2
            self.aim = self.aim + 0.01 * (middle - self.aim) if self.aim.any() else middle

    def predict(self, pull: Array) -> None:
        aim, block = self.aim, self.block
        if block.kink:
            low, high = -block.kink.down, block.kink.up
            self.aim = np.clip(pull, low + KEPT * (aim - low), high - KEPT * (high - aim))
        else:
            pull = np.where(np.where(pull > 0, block.upper, -block.lower) < np.inf, pull, 0.0)
            self.aim = np.where((pull * aim >= 0) & (np.abs(pull) < KEPT * np.abs(aim)), KEPT * aim, pull)

    def secants(self, image: Array, pull: Array, tangents: Array) -> Array:
        block, penalty = self.block, self.penalty
        corner = block.kink.at if block.kink else np.where(self.aim > 0, block.upper, block.lower)
        slopes = (pull - self.aim) / (image - corner - (self.aim - self.multiplier) / penalty)
        return np.maximum(tangents, np.where(slopes > 1e-12 * penalty, np.minimum(slopes, penalty), 0.0))


def _slopes(term: Term) -> PowerSlopes | RowSlopes | None:
    """Huber's loss is the envelope of a kink, and a squared hinge that of a limit."""
    function = term.function
    if isinstance(function, Envelope):
        block = function.coupling.block
        has_room = isinstance(block, Separable) and (block.lower < block.upper).any()
        if isinstance(block, Separable) and has_room and not function.coupling.inner:
            return RowSlopes(block, function.multiplier, function.penalty)
    elif is_rough(term):
        return PowerSlopes(term)
    elif isinstance(function, Huber | PosPower) and term.weights.min() > 0:
        zeros, far, penalty = np.zeros(term.offset.size), np.full(term.offset.size, np.inf), 2 * term.weights
        if isinstance(function, Huber):
            slope = penalty * function.threshold
            return RowSlopes(Separable(-far, far, Kink(zeros, slope, slope)), zeros, penalty)
        if function.p == 2:
            return RowSlopes(Separable(-far, zeros), zeros, penalty)
    return None


class DualEstimates:
    """The predictions for all terms of f, by position."""

    def __init__(self, terms: tuple[Term, ...]) -> None:
        self._all = {position: slopes for position, term in enumerate(terms) if (slopes := _slopes(term))}
        self._powers = {key: slopes for key, slopes in self._all.items() if isinstance(slopes, PowerSlopes)}
        self.has_bound, self._predictions, self._ripe_at = False, 0, np.inf

    def predict(self, pulls: list[Array], weights: list[LinearMap], changes: Images) -> None:
        """From a Newton step with these Hessians, and these changes of the images."""
        for position, slopes in self._all.items():
            slopes.predict(pulls[position] + weights[position].apply(changes[position]))
        self.has_bound, self._predictions = bool(self._powers), self._predictions + 1

    def secants(self, images: Images, pulls: list[Array], tangents: list[LinearMap]) -> list[LinearMap]:
        weights = list(tangents)
        for position, slopes in self._all.items():
            tangent = tangents[position]
            assert isinstance(tangent, Diagonal | DiagonalPlusRankOnes)
            entries = slopes.secants(images[position], pulls[position], tangent.entries)
            weights[position] = (
                Diagonal(entries)
                if isinstance(tangent, Diagonal)
                else DiagonalPlusRankOnes(entries, tangent.bends)
            )
        return weights

    def minorant(self, images: Images, pulls: list[Array]) -> tuple[list[Array], float]:
        """Pulls whose linear function lies below f, and by how much at these images."""
        pulls, shortfall = list(pulls), 0.0
        for position, slopes in self._powers.items():
            pulls[position], share = slopes.tangent(images[position])
            shortfall += share
        return pulls, max(shortfall, 0.0) if shortfall < np.inf else np.inf

    def is_ripe(self, relative_shortfall: float) -> bool:
        """The shortfall goes with the square of x's error, so its bound waits until x is accurate too."""
        if relative_shortfall <= 1e-6:
            self._ripe_at = min(self._ripe_at, self._predictions + 2)
        return relative_shortfall <= 1e-11 or self._predictions >= self._ripe_at
