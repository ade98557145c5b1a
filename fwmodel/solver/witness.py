"""Slopes of the terms that turn sharply, as Newton's model predicts them at the optimum.

Near a kink, or near r = 0 in |r|ᵖ with p < 2, a slope turns faster than a tangent can follow, or than r's
digits can show. The prediction is steady. It gives Newton's method a secant in place of the tangent, as in
a primal-dual method, and it gives the gap a better lower bound.
"""

import numpy as np

from fwmodel.arrays import Array
from fwmodel.linear import Diagonal, LinearMap
from fwmodel.oracles.separable import Separable
from fwmodel.smooth.elementwise import AbsPower, PosPower
from fwmodel.smooth.terms import Images, Term
from fwmodel.solver.envelope import Envelope, EnvelopeTerm

# A prediction keeps this share of its distance from the end of its range, so that no row is forgotten.
KEPT = 0.05


def is_rough(term: Term) -> bool:
    function = term.function
    return isinstance(function, AbsPower | PosPower) and function.p < 2 and bool(term.weights.min() > 0)


class PowerSlopes:
    """For a rough term. The first prediction is zero, which makes the step a reweighted least square."""

    def __init__(self, term: Term) -> None:
        assert isinstance(term.function, AbsPower | PosPower)
        self.term, self.p, self.aim = term, term.function.p, np.zeros(term.offset.size)

    def predict(self, pull: Array) -> None:
        self.aim = np.maximum(pull, 0.0) if isinstance(self.term.function, PosPower) else pull

    def secants(self, image: Array, pull: Array, tangents: Array) -> Array:
        largest = np.abs(image).max()
        run = np.abs(image - np.clip(self._touch(), -2 * largest, 2 * largest))
        return np.where(
            run > 1e-6 * np.abs(image), np.abs(pull - self.aim) / np.maximum(run, 1e-13 * largest), tangents
        )

    def shortfall(self, image: Array) -> float:
        """How far the tangent with the predicted slopes lies below the term."""
        touch = self._touch()
        return self.term.value(image) - self.term.value(touch) - float(self.aim @ (image - touch))

    def _touch(self) -> Array:
        return np.copysign((np.abs(self.aim) / (self.p * self.term.weights)) ** (1 / (self.p - 1)), self.aim)


class RowSlopes:
    """For the envelope of rows with limits or with kinks. The first prediction is the multiplier."""

    def __init__(self, envelope: Envelope, block: Separable) -> None:
        self.envelope, self.block, self.aim = envelope, block, envelope.multiplier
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
        block, stiffness = self.block, self.envelope.stiffness
        corner = block.kink.at if block.kink else np.where(self.aim > 0, block.upper, block.lower)
        slopes = (pull - self.aim) / (image - corner - (self.aim - self.envelope.multiplier) / stiffness)
        return np.maximum(tangents, np.where(slopes > 1e-12 * stiffness, np.minimum(slopes, stiffness), 0.0))


class Witness:
    """The predictions for all terms of f, by position."""

    def __init__(self, terms: tuple[Term, ...]) -> None:
        self._powers = {position: PowerSlopes(term) for position, term in enumerate(terms) if is_rough(term)}
        self._all: dict[int, PowerSlopes | RowSlopes] = dict(self._powers)
        for position, term in enumerate(terms):
            if isinstance(term, EnvelopeTerm) and not term.function.coupling.inner:
                block = term.function.coupling.block
                if isinstance(block, Separable) and (block.lower < block.upper).any():
                    self._all[position] = RowSlopes(term.function, block)
        self.has_bound = False

    def predict(self, pulls: list[Array], weights: list[LinearMap], changes: Images) -> None:
        """From a Newton step with these Hessians, and these changes of the images."""
        for position, slopes in self._all.items():
            slopes.predict(pulls[position] + weights[position].apply(changes[position]))
        self.has_bound = bool(self._powers)

    def secants(self, images: Images, pulls: list[Array], tangents: list[LinearMap]) -> list[LinearMap]:
        weights = list(tangents)
        for position, slopes in self._all.items():
            weights[position] = Diagonal(
                slopes.secants(images[position], pulls[position], tangents[position].diagonal())
            )
        return weights

    def minorant(self, images: Images, pulls: list[Array]) -> tuple[list[Array], float]:
        """Pulls whose linear function lies below f, and by how much at these images."""
        shortfall = sum(slopes.shortfall(images[position]) for position, slopes in self._powers.items())
        pulls = [
            self._powers[position].aim if position in self._powers else pull
            for position, pull in enumerate(pulls)
        ]
        return pulls, max(shortfall, 0.0) if shortfall < np.inf else np.inf
