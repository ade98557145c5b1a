"""A smooth function of one number, given by functions for its value and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwmodel.arrays import Array
from fwmodel.smooth.base import Curvature, Elementwise


@dataclass(frozen=True, eq=False)
class Formula(Elementwise):
    """`derivatives` holds the orders 0, 1 and 2. The other fields say only what has been proved.

    `trends` is the sign of the slope below zero and above it. `nu` and `holder_constant` hold for the
    derivative on the whole line.
    """

    derivatives: tuple[Callable[[Array], Array], ...]
    curvature: Curvature = Curvature.UNKNOWN
    limits: tuple[float, float] = (-np.inf, np.inf)
    trends: tuple[int, int] = (0, 0)
    nu: float | None = None
    holder_constant: float | None = None

    def trend(self, lower: Array, upper: Array) -> Array:
        below, above = self.trends
        return np.where(lower >= 0, above, np.where(upper <= 0, below, above * (below == above))).astype(
            float
        )

    def value(self, z: Array) -> Array:
        return self._evaluated(0, z)

    def derivative(self, z: Array) -> Array:
        return self._evaluated(1, z)

    def second_derivative(self, z: Array) -> Array:
        return np.nan_to_num(self._evaluated(2, z), posinf=0.0, neginf=0.0)

    def _evaluated(self, order: int, z: Array) -> Array:
        # A constant formula gives one number.
        return np.asarray(self.derivatives[order](z), dtype=float) + np.zeros(z.shape)
