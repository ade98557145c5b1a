"""φ = f + g, and points that carry their images."""

from functools import cached_property

import numpy as np

from fwmodel.arrays import EPSILON, Array
from fwmodel.linear import LinearMap
from fwmodel.oracles.product import Product
from fwmodel.smooth.terms import Images, Smooth
from fwmodel.solver import settings
from fwmodel.solver.dual_estimates import DualEstimates
from fwmodel.solver.linsys.layout import Layout
from fwmodel.solver.scales import diagonal_metric, row_curvature


class Objective:
    """`interior` is a point well inside f's domain. It is needed if f's curvature has no bound."""

    def __init__(
        self, smooth: Smooth, blocks: Product, is_convex: bool = True, interior: Array | None = None
    ) -> None:
        self.smooth, self.blocks, self.is_convex, self.interior = smooth, blocks, is_convex, interior
        self.lower, self.upper = blocks.extent()
        self.is_quadratic = all(term.is_quadratic for term in smooth.terms)
        self.dual_estimates = DualEstimates(smooth.terms)
        # Set when a direction turns out too flat for the Hessian's own digits to show.
        self.is_nearly_singular = False
        # What Newton steps have learned about the terms' maps, for a probe to use again.
        self.layouts: dict[int, Layout] = {}
        self._metric: Array | None = None

    def at(self, x: Array) -> "Point":
        return Point(self, x, self.smooth.images(x), is_fresh=True)

    def moved(self, point: "Point", x: Array, changes: Images, size: float = 1.0) -> "Point":
        """The point x, whose images are `point`'s plus size·changes."""
        images = [image + size * change for image, change in zip(point.images, changes)]
        for term, before, after in zip(self.smooth.terms, point.images, images):
            if size == 1 and not term.is_quadratic:
                # What cancellation leaves of a zero could pass for a point inside the term's domain.
                after[np.abs(after) <= settings.CANCELLED * np.abs(before)] = 0.0
        return Point(self, x, images)

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def metric(self, point: "Point") -> Array:
        """A positive diagonal that stands in for f's Hessian, kept until `forget_metric`."""
        if self._metric is None:
            self._metric = self.blocks.conform(self._raw_metric(point))
        return self._metric

    def cautious_metric(self, point: "Point") -> Array:
        """For estimates of the gap. Near an edge the curvature is huge, but only over a tiny distance."""
        metric = self.metric(point)
        return metric if self.interior is None else self.blocks.conform(np.fmin(metric, self._ceiling))

    @cached_property
    def _ceiling(self) -> Array:
        assert self.interior is not None
        return settings.EDGE_CURVATURE * self._raw_metric(self.at(self.interior))

    def _raw_metric(self, point: "Point") -> Array:
        diagonal = np.zeros(point.x.size)
        for term, image, slope, hessian in zip(self.smooth.terms, point.images, point.slopes, point.hessians):
            diagonal += term.map.column_energy(row_curvature(term, image, slope, hessian))
        return diagonal_metric(diagonal, point.x, point.gradient, self.upper - self.lower)

    def forget_metric(self) -> None:
        self._metric = None

    @cached_property
    def product_cost(self) -> float:
        """The time to push one vector through every map, in dense multiply-adds."""
        return sum(term.cost for term in self.smooth.terms)

    @cached_property
    def floor(self) -> float:
        """A lower bound on φ that needs no point, possibly −∞."""
        return self.smooth_floor + self.blocks.floor()

    @cached_property
    def smooth_floor(self) -> float:
        linear = self.smooth.linear
        ends = np.where(linear > 0, self.lower, np.where(linear < 0, self.upper, 0.0))
        return self.smooth.floor() + float(linear @ ends)


class Point:
    """`is_fresh` says that the images were computed from x, rather than carried along with it."""

    def __init__(self, objective: Objective, x: Array, images: Images, is_fresh: bool = False) -> None:
        self.objective, self.x, self.images, self.is_fresh = objective, x, images, is_fresh

    @cached_property
    def smooth_value(self) -> float:
        return self.objective.smooth.value(self.x, self.images)

    @cached_property
    def penalty(self) -> float:
        return self.objective.blocks.value(self.x)

    @property
    def value(self) -> float:
        return self.smooth_value + self.penalty

    @cached_property
    def slopes(self) -> list[Array]:
        return self.objective.smooth.slopes(self.images)

    def slopes_at(self, touches: dict[int, Array]) -> list[Array]:
        """With some terms, by position, touched at other images."""
        terms = self.objective.smooth.terms
        return [
            terms[at].slopes(touches[at]) if at in touches else slope for at, slope in enumerate(self.slopes)
        ]

    def refreshed(self) -> "Point":
        """With images computed from x, unless their round-off then puts it outside f's domain."""
        fresh = self if self.is_fresh else self.objective.at(self.x)
        return fresh if fresh.value < np.inf else self

    @cached_property
    def gradient(self) -> Array:
        return self.objective.smooth.gradient(self.slopes)

    @cached_property
    def hessians(self) -> list[LinearMap]:
        return [term.hessian(image) for term, image in zip(self.objective.smooth.terms, self.images)]

    @cached_property
    def noise(self) -> float:
        """Differences of f below this are round-off."""
        smooth = self.objective.smooth
        size = abs(self.smooth_value) + abs(smooth.constant) + float(np.abs(smooth.linear) @ np.abs(self.x))
        for term, image, slope in zip(smooth.terms, self.images, self.slopes):
            size += float(np.abs(slope) @ np.abs(term.argument(image)))
        return 4 * EPSILON * size

    @property
    def value_noise(self) -> float:
        return self.noise + 8 * EPSILON * abs(self.penalty)

    def slope(self, direction: Array, changes: Images) -> float:
        return self.objective.smooth.slope(self.slopes, direction, changes)

    def bend(self, end: "Point", changes: Images) -> float:
        """⟨∇f(end) − ∇f(here), direction⟩. The gradients are subtracted first, so nothing drowns."""
        terms = self.objective.smooth.terms
        return sum(
            float((after - before) @ term.argument(change))
            for term, before, after, change in zip(terms, self.slopes, end.slopes, changes)
        )
