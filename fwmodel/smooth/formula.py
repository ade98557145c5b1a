"""A smooth function of one number, given by functions for its value and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fwmodel.arrays import Array
from fwmodel.smooth.base import Curvature, Elementwise


@dataclass(frozen=True, eq=False)
class Formula(Elementwise):
    """`derivatives` holds the orders 0, 1 and 2. The other fields say only what has been proved.

    Attributes:
        domain, is_closed: an interval, and whether the value is finite at one of its ends.
        trends: the sign of the slope below zero and above it.
        nu, holder_constant: the derivative's exponent on bounded sets, and its constant on the whole domain.
        peaks: every point where the second derivative's size may peak, with that size.
    """

    derivatives: tuple[Callable[[Array], Array], ...]
    domain: tuple[float, float] = (-np.inf, np.inf)
    is_closed: bool = False
    curvature: Curvature = Curvature.UNKNOWN
    limits: tuple[float, float] = (-np.inf, np.inf)
    trends: tuple[int, int] = (0, 0)
    nu: float | None = None
    holder_constant: float | None = None
    peaks: tuple[tuple[float, float], ...] | None = None

    def trend(self, lower: Array, upper: Array) -> Array:
        below, above = self.trends
        return np.where(lower >= 0, above, np.where(upper <= 0, below, above * float(below == above)))

    def value(self, z: Array) -> Array:
        # An end where the slope is infinite counts as outside, so that no iterate lands on it.
        return self.derivatives[0](np.where(np.isin(z, self._steep_ends), np.nan, z))

    def derivative(self, z: Array) -> Array:
        return self.derivatives[1](z)

    def second_derivative(self, z: Array) -> Array:
        bends = self.derivatives[2](z)
        is_finite = np.isfinite(bends)
        cap = 1e6 * np.abs(bends[is_finite]).max(initial=0.0) or 1.0
        return np.where(is_finite, bends, np.nan_to_num(np.sign(bends)) * cap)

    @cached_property
    def _steep_ends(self) -> Array:
        ends = np.array([end for end in self.domain if np.isfinite(end)])
        return ends[~np.isfinite(self.derivative(ends))]
