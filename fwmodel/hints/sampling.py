"""Estimates from gradients at seeded points of a bounded domain."""

from itertools import combinations

import numpy as np

from fwmodel.arrays import Array, length
from fwmodel.hints.geometry import Region
from fwmodel.smooth.terms import Smooth

VERTICES = 12
HALVINGS = 24
# Samples see only part of the set, so the largest ratio that they show is raised by this factor.
SAFETY = 2.0


def gradient_at(smooth: Smooth, x: Array) -> Array:
    """NaN outside f's domain."""
    images = smooth.images(x)
    return smooth.gradient(smooth.slopes(images)) if smooth.value(x, images) < np.inf else np.nan * x


def vertices_of(region: Region, rng: np.random.Generator) -> list[Array]:
    """Random vertices, and two opposite corners, which random costs would never find."""
    size = region.blocks.size
    costs = [np.ones(size), -np.ones(size), *rng.standard_normal((VERTICES, size))]
    return [region.blocks.minimize_linear(cost if region.takes_any_cost else np.abs(cost)) for cost in costs]


class Samples:
    """Pairs (‖x − y‖, ‖∇f(x) − ∇f(y)‖): between vertices, along the steepest bends, and ever closer."""

    def __init__(self, smooth: Smooth, region: Region, seed: int) -> None:
        self.smooth, self.region = smooth, region
        self.pairs: list[tuple[float, float]] = []
        self.slopes: list[float] = []
        vertices = vertices_of(region, np.random.default_rng(seed))
        points = [(x, gradient_at(smooth, x)) for x in [np.mean(vertices, axis=0), *vertices]]
        for first, second in combinations(points, 2):
            self._compare(first, second)
        if np.isfinite(self.pairs).all():
            for point in points[1:7]:
                self._zoom(point, points[0])
                self._follow_bend(point, points[0][0])

    def exponent(self) -> float | None:
        nu = round(min([1.0, *self.slopes]), 2)
        return nu if nu >= 0.05 and np.isfinite(self.pairs).all() else None

    def constant(self, nu: float) -> float:
        return SAFETY * max((change / distance**nu for distance, change in self.pairs), default=0.0)

    def _compare(self, first: tuple[Array, Array], second: tuple[Array, Array]) -> float:
        distance, change = length(first[0] - second[0]), length(first[1] - second[1])
        if distance > 1e-9 * length(first[0]):
            self.pairs.append((distance, change))
        return change

    def _zoom(self, first: tuple[Array, Array], second: tuple[Array, Array]) -> None:
        """Keep the half over which the gradient changes more. How fast that change shrinks gives ν."""
        changes = []
        for _ in range(HALVINGS):
            x = (first[0] + second[0]) / 2
            middle = x, gradient_at(self.smooth, x)
            halves = self._compare(first, middle), self._compare(middle, second)
            first, second = (first, middle) if halves[0] >= halves[1] else (middle, second)
            changes.append(max(halves))
        if changes[-1] > 1e-12 * length(first[1]):
            self.slopes.append(float(np.log2(changes[-9] / changes[-1])) / 8)

    def _follow_bend(self, point: tuple[Array, Array], towards: Array) -> None:
        """A power iteration through the oracle. Random pairs miss the top curvature in many dimensions."""
        blocks, (x, gradient) = self.region.blocks, point
        for _ in range(8):
            near = x + 1e-3 * (towards - x)
            change = gradient_at(self.smooth, near) - gradient
            self._compare(point, (near, gradient + change))
            if not (0 < length(change) < np.inf and self.region.takes_any_cost):
                return
            if blocks.has_prox:
                reach = 0.1 * length(towards - x) / length(change)
                metric = blocks.conform(np.ones(x.size))
                towards = x + 10 * (blocks.prox(np.zeros(x.size), x + reach * change, metric).point - x)
            else:
                towards = blocks.minimize_linear(-change)
