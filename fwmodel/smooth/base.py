"""The interface of a smooth atom."""

from abc import ABC, abstractmethod
from enum import IntEnum

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array
from fwmodel.linear import Diagonal, LinearMap, Sparse


class Curvature(IntEnum):
    """The values multiply like signs: a negative weight turns convex into concave."""

    CONVEX = 1
    CONCAVE = -1
    UNKNOWN = 0


class Function(ABC):
    """A smooth map from each run of `width` entries of z to one number.

    It takes any number of runs at once, so equal functions merge into one term.
    Outside its domain the value is NaN or infinite.
    """

    @property
    def width(self) -> int:
        return 1

    @property
    def curvature(self) -> Curvature:
        return Curvature.CONVEX

    @property
    def limits(self) -> tuple[float, float]:
        """Bounds on the value over the whole domain."""
        return -np.inf, np.inf

    def trend(self, lower: Array, upper: Array) -> Array:
        """For each entry of z, within bounds: 1 if the value rises with it, -1 if it falls, else 0."""
        return np.zeros(lower.size)

    def output_size(self, input_size: int) -> int:
        return input_size // self.width

    @abstractmethod
    def value(self, z: Array) -> Array: ...

    @abstractmethod
    def gradient(self, z: Array, weights: Array) -> Array:
        """The gradient of ⟨weights, value(z)⟩."""

    @abstractmethod
    def hessian(self, z: Array, weights: Array) -> LinearMap:
        """The Hessian of ⟨weights, value(z)⟩. It only guides steps, so infinite entries may be capped."""

    def jacobian(self, z: Array) -> LinearMap:
        runs = z.size // self.width
        slopes = self.gradient(z, np.ones(runs))
        if self.width == 1:
            return Diagonal(slopes)
        parts = (slopes, np.arange(z.size), np.arange(runs + 1) * self.width)
        return Sparse(sp.csr_array(parts, shape=(runs, z.size)))


class Elementwise(Function):
    """A function of one number, applied to every entry."""

    @abstractmethod
    def derivative(self, z: Array) -> Array: ...

    @abstractmethod
    def second_derivative(self, z: Array) -> Array: ...

    def gradient(self, z: Array, weights: Array) -> Array:
        return weights * self.derivative(z)

    def hessian(self, z: Array, weights: Array) -> LinearMap:
        return Diagonal(weights * self.second_derivative(z))


def trend_away_from_zero(lower: Array, upper: Array) -> Array:
    """The trend of an even convex function."""
    return np.where(lower >= 0, 1.0, np.where(upper <= 0, -1.0, 0.0))
