"""Flows without capacities, each from one origin, whose oracle is a tree of shortest paths."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from fwmodel.arrays import Array, Index
from fwmodel.oracles.base import Block
from fwmodel.oracles.trees import Tree


class ShortestPaths(NamedTuple):
    """At `cost`: each node's distance, and the arc that leads to it, or −1."""

    cost: Array
    distances: Array
    arcs: Index


@dataclass(frozen=True, eq=False)
class Flows(Block):
    """Entry k flows from node tails[k] to heads[k], between zero and upper[k]. Nodes take in `demands`.

    Each commodity has its own copy of the nodes, one of which is in `origins`. An upper bound is zero or the
    commodity's whole demand, and so cuts off only flows around cycles. If there are cycles, a negative cost
    counts as zero, so the objective must rise in every entry. Check `reaches_all` before any other use.
    """

    tails: Index
    heads: Index
    upper: Array
    demands: Array
    origins: Index
    _last: list[ShortestPaths] = field(default_factory=list, init=False, repr=False)

    @property
    def size(self) -> int:
        return self.tails.size

    @property
    def has_prox(self) -> bool:
        return False

    def describe(self) -> str:
        count = self.origins.size
        return f"flows from {count} origin{'s' * (count != 1)}, by a shortest-path oracle"

    def extent(self) -> tuple[Array, Array]:
        return np.zeros(self.size), self.upper

    @cached_property
    def destinations(self) -> Index:
        return np.flatnonzero(self.demands > 0)

    @cached_property
    def has_cycles(self) -> bool:
        graph = self._graph(self.usable, np.ones(self.size))
        graph.sum_duplicates()
        count = connected_components(graph, connection="strong")[0]
        return bool(count < self.demands.size or (self.tails == self.heads)[self.usable].any())

    @property
    def reaches_all(self) -> bool:
        return bool((self.shortest(np.zeros(self.size)).arcs[self.destinations] >= 0).all())

    def is_exact_at(self, cost: Array) -> bool:
        return bool(cost[self.usable].min() >= 0) or not self.has_cycles

    def minimize_linear(self, cost: Array) -> Array:
        tree = Tree(self.tails, self.heads, self.demands, self.shortest(cost).arcs)
        return tree.flows(np.zeros(0, dtype=np.int64), np.zeros(0))

    def heaviest(self, x: Array, others: Index) -> Tree:
        """A tree along the largest flows of x. The nodes that no flow reaches keep their arcs in `others`."""
        used = self.usable[x[self.usable] > 0]
        arcs = self._search(used, 1 / x)[1]
        return Tree(self.tails, self.heads, self.demands, np.where(arcs >= 0, arcs, others))

    def shortest(self, cost: Array) -> ShortestPaths:
        for last in self._last:
            if np.array_equal(last.cost, cost):
                return last
        potentials = self._potentials(cost)
        if not cost.any():
            lengths = np.ones(self.size)  # Any tree will do, and one with few arcs is the better start.
        elif potentials.any():
            lengths = np.maximum(cost + potentials[self.tails] - potentials[self.heads], 0.0)
        else:
            lengths = np.maximum(cost, 0.0)
        distances, arcs = self._search(self.usable, lengths)
        # No arc leads to a node that is out of reach, so any distance that is long enough suits it.
        distances = np.minimum(distances, distances[distances < np.inf].max()) * cost.any() + potentials
        self._last[:] = [ShortestPaths(cost.copy(), distances, arcs)]
        return self._last[0]

    def _potentials(self, cost: Array) -> Array:
        """Johnson's, by Bellman and Ford's rounds: with them added, no arc has a negative length."""
        potentials = np.zeros(self.demands.size)
        if cost.min() >= 0 or self.has_cycles:
            return potentials
        tails, heads, cost = self.tails[self.usable], self.heads[self.usable], cost[self.usable]
        while ((offers := potentials[tails] + cost) < potentials[heads]).any():
            np.minimum.at(potentials, heads, offers)
        return potentials

    def _search(self, used: Index, lengths: Array) -> tuple[Array, Index]:
        """Dijkstra's, over some of the usable arcs: each node's distance, and the arc that leads to it."""
        distances, before, _ = dijkstra(
            self._graph(used, lengths), indices=self.origins, return_predecessors=True, min_only=True
        )
        used = used[before[self.heads[used]] == self.tails[used]]
        if used.size > np.count_nonzero(before >= 0):  # Of parallel arcs, the shortest is written last.
            used = used[np.argsort(-lengths[used], kind="stable")]
        arcs = np.full(self.demands.size, -1)
        arcs[self.heads[used]] = used
        return distances, arcs

    def _graph(self, used: Index, lengths: Array) -> sp.csr_array:
        count = self.demands.size
        starts = np.append(0, np.bincount(self.tails[used], minlength=count).cumsum())
        parts = lengths[used], self.heads[used].astype(np.int32), starts.astype(np.int32)
        return sp.csr_array(parts, shape=(count, count))

    @cached_property
    def usable(self) -> Index:
        """The arcs that may carry flow, by their tails."""
        arcs = np.flatnonzero(self.upper > 0)
        return arcs[np.argsort(self.tails[arcs], kind="stable")]
