"""Systems known only by their products."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwmodel.arrays import Array, Index
from fwmodel.solver import settings
from fwmodel.solver.linsys.base import FaceEquation, LinearSystem


@dataclass(frozen=True)
class IterativeSystem(LinearSystem):
    """H is the block on `index` of a matrix with `size` rows, which `product` multiplies by."""

    product: Callable[[Array], Array]
    index: Index
    size: int

    def __matmul__(self, vector: Array) -> Array:
        spread = np.zeros(self.size)
        spread[self.index] = vector
        return self.product(spread)[self.index]

    def solve(self, equation: FaceEquation) -> Array:
        """Conjugate gradients with P as the preconditioner. P⁻¹·direction is carried along, never formed."""
        response, residual, answer = equation.response, equation.dual, np.zeros(self.index.size)
        direction, unscaled = response.apply(residual), residual
        energy = float(residual @ direction)
        target = equation.accuracy**2 * energy
        for _ in range(settings.MOST_PRODUCTS):
            if not energy > max(target, 0.0):
                break
            product = unscaled + self @ direction + equation.shift * direction
            curvature = float(direction @ product)
            if not curvature > 0:
                break
            answer += energy / curvature * direction
            residual = residual - energy / curvature * product
            eased = response.apply(residual)
            previous, energy = energy, float(residual @ eased)
            direction, unscaled = (
                eased + energy / previous * direction,
                residual + energy / previous * unscaled,
            )
        return answer
