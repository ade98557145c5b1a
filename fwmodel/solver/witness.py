"""Slopes of the losses |r|ᵖ with p < 2, as Newton's model predicts them at the optimum.

Near r = 0 such a slope turns faster than a tangent can follow, or than r's digits can show. The prediction
is steady. It gives Newton's method a secant in place of the tangent, and the gap a better lower bound.
"""

import numpy as np

from fwmodel.arrays import Array
from fwmodel.linear import Diagonal, LinearMap
from fwmodel.smooth.elementwise import AbsPower, PosPower
from fwmodel.smooth.terms import Images, Term


def is_rough(term: Term) -> bool:
    return (
        isinstance(term.function, AbsPower | PosPower)
        and term.function.p < 2
        and bool(term.weights.min() > 0)
    )


class Witness:
    """`pulls` holds the predictions, by the term's position."""

    def __init__(self, terms: tuple[Term, ...]) -> None:
        self._terms = {position: term for position, term in enumerate(terms) if is_rough(term)}
        self.pulls: dict[int, Array] = {}

    def predict(self, pulls: list[Array], weights: list[LinearMap], changes: Images) -> None:
        for position, term in self._terms.items():
            pull = pulls[position] + weights[position].apply(changes[position])
            self.pulls[position] = np.maximum(pull, 0.0) if isinstance(term.function, PosPower) else pull

    def secants(self, images: Images, pulls: list[Array], tangents: list[LinearMap]) -> list[LinearMap]:
        """The terms' Hessians, with secants towards the predictions. The first prediction is zero."""
        weights = list(tangents)
        for position, term in self._terms.items():
            image, largest = images[position], np.abs(images[position]).max()
            aim = self.pulls.get(position, 0 * image)
            run = image - np.clip(_argument(term, aim), -2 * largest, 2 * largest)
            is_apart = np.abs(run) > 1e-6 * np.abs(image)
            slopes = np.abs(pulls[position] - aim) / np.maximum(np.abs(run), 1e-13 * largest)
            weights[position] = Diagonal(np.where(is_apart, slopes, tangents[position].diagonal()))
        return weights

    def shortfall(self, images: Images) -> float:
        """How far the tangents with the predicted slopes lie below their losses, at these images."""
        total = 0.0
        for position, pull in self.pulls.items():
            term, touch = self._terms[position], _argument(self._terms[position], pull)
            total += (
                term.value(images[position]) - term.value(touch) - float(pull @ (images[position] - touch))
            )
        return max(total, 0.0) if total < np.inf else np.inf


def _argument(term: Term, pull: Array) -> Array:
    """Where the term has these slopes."""
    assert isinstance(term.function, AbsPower | PosPower)
    p = term.function.p
    return np.copysign((np.abs(pull) / (p * term.weights)) ** (1 / (p - 1)), pull)
