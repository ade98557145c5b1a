"""f as a sum of terms ℓ(Ax + b), evaluated from their images so that a line search needs no product."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwmodel.arrays import Array
from fwmodel.linear import Dense, LinearMap
from fwmodel.smooth.base import Function
from fwmodel.smooth.elementwise import SQUARE
from fwmodel.smooth.quadratic import Quadratic


@dataclass(frozen=True, eq=False)
class Term:
    """⟨weights, function(map·x + offset)⟩. `label` is the user's expression, for messages."""

    function: Function
    weights: Array
    map: LinearMap
    offset: Array
    label: object = ""

    @property
    def is_quadratic(self) -> bool:
        return self.function == SQUARE

    @property
    def cost(self) -> float:
        """The time of one image, in dense multiply-adds."""
        return self.map.cost

    def image(self, x: Array) -> Array:
        """Whatever is affine in x and enough to evaluate the term."""
        return self.map.apply(x) + self.offset

    def image_change(self, direction: Array) -> Array:
        return self.map.apply(direction)

    def argument(self, image: Array) -> Array:
        return image

    def value(self, image: Array) -> float:
        return float(self.weights @ self.function.value(image))

    def slopes(self, image: Array) -> Array:
        """The gradient with respect to the function's argument."""
        return self.function.gradient(image, self.weights)

    def hessian(self, image: Array) -> LinearMap:
        return self.function.hessian(self.argument(image), self.weights)

    def floor(self) -> float:
        """A lower bound on the term, possibly −∞."""
        lower, upper = self.function.limits
        rising, falling = self.weights[self.weights > 0].sum(), self.weights[self.weights < 0].sum()
        return float((rising * lower if rising else 0.0) + (falling * upper if falling else 0.0))


@dataclass(frozen=True, eq=False)
class QuadraticTerm(Term):
    """A weighted zᵀQz. Its image holds z and Qz, so value and gradient need no further product with Q."""

    function: Quadratic
    is_quadratic = True

    @property
    def cost(self) -> float:
        return self.map.cost + self.function.matrix.cost / 2

    def image(self, x: Array) -> Array:
        return self._with_product(self.map.apply(x) + self.offset)

    def image_change(self, direction: Array) -> Array:
        return self._with_product(self.map.apply(direction))

    def argument(self, image: Array) -> Array:
        return image[: self.offset.size]

    def value(self, image: Array) -> float:
        return float(self.weights[0] * (self.argument(image) @ image[self.offset.size :]))

    def slopes(self, image: Array) -> Array:
        return 2 * self.weights[0] * image[self.offset.size :]

    def _with_product(self, z: Array) -> Array:
        matrix = self.function.matrix
        return np.concatenate(
            [z, matrix.apply_symmetric(z) if isinstance(matrix, Dense) else matrix.apply(z)]
        )


Images = Sequence[Array]


@dataclass(frozen=True, eq=False)
class Smooth:
    """f(x) = constant + ⟨linear, x⟩ + the sum of the terms."""

    terms: tuple[Term, ...]
    linear: Array
    constant: float = 0.0

    def images(self, x: Array) -> Images:
        return [term.image(x) for term in self.terms]

    def image_changes(self, direction: Array) -> Images:
        return [term.image_change(direction) for term in self.terms]

    def value(self, x: Array, images: Images) -> float:
        """+∞ outside the domain."""
        total = self.constant + float(self.linear @ x)
        for term, image in zip(self.terms, images):
            total += term.value(image)
        return total if -np.inf < total < np.inf else np.inf

    def slopes(self, images: Images) -> list[Array]:
        return [term.slopes(image) for term, image in zip(self.terms, images)]

    def gradient(self, slopes: Sequence[Array]) -> Array:
        gradient = self.linear
        for term, slope in zip(self.terms, slopes):
            gradient = gradient + term.map.adjoint(slope)
        return gradient

    def slope(self, slopes: Sequence[Array], direction: Array, changes: Images) -> float:
        """⟨∇f, direction⟩, from the images' changes along it."""
        total = float(self.linear @ direction)
        for term, slope, change in zip(self.terms, slopes, changes):
            total += float(slope @ term.argument(change))
        return total

    def floor(self) -> float:
        """A lower bound on f without its linear part, possibly −∞."""
        return self.constant + sum(term.floor() for term in self.terms)
