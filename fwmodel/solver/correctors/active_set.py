"""Correctors that keep the iterate as a convex combination of vertices, and so need only a linear oracle."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from fwmodel.arrays import Array
from fwmodel.oracles.base import Block
from fwmodel.solver.correctors.base import Corrector
from fwmodel.solver.correctors.hulls import (
    Hull,
    combined,
    first_hulls,
    is_inside,
    joint_decomposition,
    recall,
    remember,
)
from fwmodel.solver.objective import Point
from fwmodel.solver.segment import Segment, where_level

# Steps among the known vertices end when those offer too little. This only guards against a crawl.
MOST_LOCAL_STEPS = 1000


class ActiveSet(Corrector, ABC):
    """Follows the paper's step in the weights, and then lets `correct` move them.

    A penalty in g counts as the weighted mean of its values at the vertices. That is an upper bound, and
    it is tight at the optimum.
    """

    # For how many iterations a vertex without weight stays on the list.
    memory = 0

    def __init__(self, is_late: Callable[[], bool]) -> None:
        super().__init__(is_late)
        self._has_begun = False

    @staticmethod
    def decomposes(block: Block) -> bool:
        return block.domain().has_linear_oracle

    @abstractmethod
    def correct(self, point: Point, hulls: list[Hull], gap: float) -> tuple[Array, list[Hull]]:
        """Better hulls, and an x for the other entries. `gap` is from the last oracle call."""

    def begin(self, point: Point) -> Point:
        is_first, self._has_begun = not self._has_begun, True
        if not is_first or recall(point.x, self._parts(point)):
            return point
        return self._settle(point, point.x, first_hulls(point, self._parts(point))) or point

    def improve(self, segment: Segment, size: float) -> Point:
        start = segment.start
        listed = [hull.including(segment.vertex[hull.where]) for hull in self._hulls_at(start)]
        if any(hull.penalties.any() for hull, _ in listed):
            # The step rule saw g itself, so its step may raise the upper bound.
            excess = sum(
                hull.weights @ hull.penalties - hull.block.value(start.x[hull.where]) for hull, _ in listed
            )
            segment = Segment(start, segment.vertex, segment.gap + excess)
            size = _least_along(segment)
        while size and not is_inside(segment.point(size)):
            size /= 2
        stepped, hulls = segment.point(size), [hull.towards(corner, size) for hull, corner in listed]
        corrected = self._settle(start, *self.correct(stepped, hulls, segment.gap))
        return corrected or self._settle(start, stepped.x, hulls) or start

    def decomposition(self, point: Point) -> tuple[Callable[[int], Array], Array]:
        return joint_decomposition(point.x, self._hulls_at(point))

    def _parts(self, point: Point) -> list[tuple[Block, slice]]:
        return [(block, where) for block, where in point.objective.blocks if self.decomposes(block)]

    def _hulls_at(self, point: Point) -> list[Hull]:
        """A point of unknown origin stands in for a vertex."""
        parts = self._parts(point)
        return recall(point.x, parts) or [
            Hull.of(block, where, point.x[None, where]) for block, where in parts
        ]

    def _settle(self, near: Point, x: Array, hulls: list[Hull]) -> Point | None:
        """The point, made afresh so that it never drifts from the weights. None if it is outside."""
        hulls = [hull.aged(self.memory) for hull in hulls]
        point = near.objective.at(near.objective.clip(combined(x, hulls)))
        if not is_inside(point):
            return None
        remember(point.x, hulls)
        return point


class Away(ActiveSet):
    """After each step towards the best vertex, a step away from the worst one that has weight."""

    name = "away"

    def correct(self, point: Point, hulls: list[Hull], gap: float) -> tuple[Array, list[Hull]]:
        corrected = []
        for hull in hulls:
            scores = hull.scores(point.gradient)
            others = hull.weights.copy()
            others[_worst(hull, scores)] = 0.0
            if others.any():
                point, hull = _slide(point, hull, others / others.sum(), scores)
            corrected.append(hull)
        return self._step_unbounded(point), corrected

    def _step_unbounded(self, point: Point) -> Array:
        """Blocks with no vertices take a proximal step of their own."""
        objective, end = point.objective, point.x.copy()
        for block, where in objective.blocks:
            if not self.decomposes(block):
                end[where] = block.prox(
                    point.gradient[where], end[where], objective.metric(point)[where]
                ).point
        if np.array_equal(end, point.x):
            return point.x
        descent = float(point.gradient @ (point.x - end)) + point.penalty - objective.blocks.value(end)
        segment = Segment(point, end, descent)
        return segment.point(_least_along(segment)).x


class Pairwise(Away):
    """Blended pairwise steps: weight moves from the worst listed vertex to the best.

    The oracle is called again only when the list no longer offers half of the last gap.
    """

    name = "pairwise"
    memory = 5

    def correct(self, point: Point, hulls: list[Hull], gap: float) -> tuple[Array, list[Hull]]:
        hulls = list(hulls)
        for count in range(MOST_LOCAL_STEPS):
            all_scores = [hull.scores(point.gradient) for hull in hulls]
            spreads = [scores[_worst(hull, scores)] - scores.min() for hull, scores in zip(hulls, all_scores)]
            if not max(spreads) > 0 or (count and sum(spreads) < gap / 2) or self.is_late():
                break
            chosen = int(np.argmax(spreads))
            hull, scores = hulls[chosen], all_scores[chosen]
            moved, worst = hull.weights.copy(), _worst(hull, scores)
            moved[scores.argmin()] += moved[worst]
            moved[worst] = 0.0
            point, hulls[chosen] = _slide(point, hull, moved, scores)
            if hulls[chosen] is hull:
                break
        return self._step_unbounded(point), hulls


def _worst(hull: Hull, scores: Array) -> int:
    return int(np.where(hull.weights > 0, scores, -np.inf).argmax())


def _slide(point: Point, hull: Hull, weights: Array, scores: Array) -> tuple[Point, Hull]:
    """The best point on the way from the hull's weights to these."""
    end = point.x.copy()
    end[hull.where] = hull.vertices.combined(weights)
    segment = Segment(point, end, float(scores @ (hull.weights - weights)))
    size = _least_along(segment)
    return (segment.point(size), hull.towards(weights, size)) if size else (point, hull)


def _least_along(segment: Segment) -> float:
    if not segment.gap > 0:
        return 0.0
    last = segment.slope(1.0)
    if last <= 0:
        return 1.0
    return where_level(segment.slope, -segment.gap, last if last < np.inf else np.inf, 0.01)
