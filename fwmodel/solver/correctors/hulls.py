"""A block's point as a convex combination of its oracle's answers."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fwmodel.arrays import Array, Mask
from fwmodel.linear import LinearMap
from fwmodel.oracles.base import Block
from fwmodel.solver.correctors.vertices import Vertices
from fwmodel.solver.objective import Point

MOST_HERDED_ENTRIES = 20_000_000


@dataclass(frozen=True, eq=False)
class Hull:
    """x[where] = weights·vertices. `penalties` holds g at each vertex, and `idle` its time without weight."""

    block: Block
    where: slice
    vertices: Vertices
    penalties: Array
    weights: Array
    idle: Array
    _images: dict[LinearMap, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, block: Block, where: slice, points: Array) -> "Hull":
        """The mean of the rows of `points`."""
        vertices, counts = np.unique(points, axis=0, return_counts=True) if len(points) > 1 else (points, 1)
        penalties = np.array([block.value(vertex) for vertex in vertices])
        zeros = np.zeros(len(vertices))
        return cls(block, where, Vertices.of(block, vertices), penalties, zeros + counts / len(points), zeros)

    def including(self, vertex: Array) -> tuple["Hull", Array]:
        """The same point with `vertex` on the list, and the weights that mean that vertex alone."""
        hull, place = self, self.vertices.place_of(vertex)
        if place is None:
            place = self.weights.size
            hull = replace(
                self,
                vertices=self.vertices.joined(vertex),
                penalties=np.append(self.penalties, self.block.value(vertex)),
                weights=np.append(self.weights, 0.0),
                idle=np.append(self.idle, 0.0),
                _images=dict(self._images),
            )
        return hull, (np.arange(hull.weights.size) == place).astype(float)

    def weighted(self, weights: Array) -> "Hull":
        weights = np.maximum(weights, 0.0)
        return replace(self, weights=weights / weights.sum())

    def towards(self, weights: Array, size: float) -> "Hull":
        return self.weighted((1 - size) * self.weights + size * weights)

    def aged(self, memory: int) -> "Hull":
        """One iteration later, without the vertices that have had no weight for more than `memory`."""
        idle = np.where(self.weights > 0, 0.0, self.idle + 1)
        return replace(self, idle=idle).only(idle <= memory)

    def only(self, kept: Mask) -> "Hull":
        if kept.all():
            return self
        penalties, weights, idle = (part[kept] for part in (self.penalties, self.weights, self.idle))
        images = {linear_map: rows[kept[: len(rows)]] for linear_map, rows in self._images.items()}
        return Hull(self.block, self.where, self.vertices.only(kept), penalties, weights, idle, images)

    def images(self, linear_map: LinearMap) -> Array:
        """One row for each vertex: its image under a map of all of x. Each is computed once."""
        known = self._images.get(linear_map, np.zeros((0, linear_map.shape[0])))

        def image(place: int) -> Array:
            spread = np.zeros(linear_map.shape[1])
            spread[self.where] = self.vertices.vertex(place)
            return linear_map.apply(spread)

        if missing := range(len(known), self.weights.size):
            known = self._images[linear_map] = np.vstack([known, *map(image, missing)])
        return known

    def scores(self, gradient: Array) -> Array:
        """The linearization at each vertex, less its value at the point."""
        scores = self.vertices.products(gradient[self.where]) + self.penalties
        return scores - self.weights @ scores


# By the identity of x, for as long as anything holds it. A solve may return an earlier iterate, or start
# from the answer of a side problem, and in both cases only x is handed on.
_DECOMPOSED: dict[int, list[Hull]] = {}


def remember(x: Array, hulls: list[Hull]) -> None:
    _DECOMPOSED[id(x)] = hulls
    weakref.finalize(x, _DECOMPOSED.pop, id(x), None)


def recall(x: Array, parts: Sequence[tuple[Block, slice]]) -> list[Hull] | None:
    """The hulls that x was made from, if they are of these very blocks."""
    hulls = _DECOMPOSED.get(id(x), [])
    return hulls if [id(hull.block) for hull in hulls] == [id(block) for block, _ in parts] else None


def combined(x: Array, hulls: Sequence[Hull]) -> Array:
    """A copy of x with the hulls' points in their places."""
    x = x.copy()
    for hull in hulls:
        x[hull.where] = hull.vertices.combined(hull.weights)
    return x


def is_inside(point: Point) -> bool:
    """Whether the loop can go on from here."""
    return point.smooth_value < np.inf and bool(np.abs(point.gradient).max() < 1e150)


def first_hulls(point: Point, parts: Sequence[tuple[Block, slice]]) -> list[Hull]:
    """One vertex for each block, or where f is infinite there, a mixture that is inside f's domain.

    Each new vertex pulls the mean towards `point`, which is inside. If that takes too long, `point` itself
    stands in for a vertex.
    """
    objective, x = point.objective, point.x
    cost, total, found = point.gradient, np.zeros(x.size), []
    for count in range(1, 2 + min(4 * x.size + 50, MOST_HERDED_ENTRIES // x.size)):
        vertex = x.copy()
        for block, where in parts:
            vertex[where] = block.minimize_linear(cost[where])
        found.append(objective.clip(vertex))
        total += found[-1]
        cost = total / count - x
        # Looking a little further out rejects a mean that only round-off puts inside.
        if is_inside(objective.at(x + (1 + 1e-6) * cost)):
            break
    else:
        found = [x]
    points = np.array(found)
    return [Hull.of(block, where, points[:, where]) for block, where in parts]


def joint_decomposition(x: Array, hulls: Sequence[Hull]) -> tuple[Callable[[int], Array], Array]:
    """Whole vertices, by place, and their weights, from laying each hull's side by side along [0, 1]."""
    hulls = [hull.only(hull.weights > 0) for hull in hulls]
    ends = [np.cumsum(hull.weights)[:-1] for hull in hulls]
    cuts = np.unique(np.concatenate([[0.0, 1.0], *ends]).clip(max=1.0))
    parts = [(hull.where, hull.vertices, its.searchsorted(cuts, "right")) for hull, its in zip(hulls, ends)]

    def vertex(place: int) -> Array:
        whole = x.copy()
        for where, vertices, places in parts:
            whole[where] = vertices.vertex(places[place])
        return whole

    return vertex, np.diff(cuts)
