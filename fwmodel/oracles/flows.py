"""Flows without capacities, each from one origin, whose oracle is a tree of shortest paths."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from fwmodel.arrays import Array, Index
from fwmodel.oracles.base import Block


class Trees(NamedTuple):
    """Shortest paths at `cost`: each node's distance, and the arc that leads to it, or −1."""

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
    _last: list[Trees] = field(default_factory=list, init=False, repr=False)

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
        graph = self._graph(np.ones(self.size))
        graph.sum_duplicates()
        count = connected_components(graph, connection="strong")[0]
        return bool(count < self.demands.size or (self.tails == self.heads)[self._open].any())

    @property
    def reaches_all(self) -> bool:
        return bool((self.trees(np.zeros(self.size)).arcs[self.destinations] >= 0).all())

    def is_exact_at(self, cost: Array) -> bool:
        return bool(cost[self._open].min() >= 0) or not self.has_cycles

    def minimize_linear(self, cost: Array) -> Array:
        arcs, count = self.trees(cost).arcs, self.demands.size
        reached = np.flatnonzero(arcs >= 0)
        # Each round adds the loads from twice as far down the trees. The last node stands above all.
        above, loads = np.full(count + 1, count), np.append(np.maximum(self.demands, 0.0), 0.0)
        above[reached] = self.tails[arcs[reached]]
        while above.min() < count:
            loads, above = loads + np.bincount(above, loads, count + 1), above[above]
        flows = np.zeros(self.size)
        flows[arcs[reached]] = loads[reached]
        return flows

    def paths(self, cost: Array, destinations: Index) -> sp.csr_array:
        """One row for each of these nodes, which marks the arcs of its shortest path."""
        arcs, rows, found = self.trees(cost).arcs, np.arange(destinations.size), []
        steps = arcs[destinations]
        while steps.size:
            found.append((rows, steps))
            steps = arcs[self.tails[steps]]
            rows, steps = rows[steps >= 0], steps[steps >= 0]
        rows, steps = (np.concatenate(parts) for parts in zip((rows, steps), *found))
        return sp.csr_array((np.ones(rows.size), (rows, steps)), shape=(destinations.size, self.size))

    def trees(self, cost: Array) -> Trees:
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
        distances, before, _ = dijkstra(
            self._graph(lengths), indices=self.origins, return_predecessors=True, min_only=True
        )
        # Of parallel arcs, the shortest is written last.
        used = self._open[before[self.heads[self._open]] == self.tails[self._open]]
        if used.size > np.count_nonzero(before >= 0):
            used = used[np.argsort(-lengths[used], kind="stable")]
        arcs = np.full(self.demands.size, -1)
        arcs[self.heads[used]] = used
        # No arc leads to a node that is out of reach, so any distance that is long enough suits it.
        distances = np.minimum(distances, distances[distances < np.inf].max()) * cost.any() + potentials
        self._last[:] = [Trees(cost.copy(), distances, arcs)]
        return self._last[0]

    def _potentials(self, cost: Array) -> Array:
        """Johnson's, by Bellman and Ford's rounds: with them added, no arc has a negative length."""
        potentials = np.zeros(self.demands.size)
        if cost.min() >= 0 or self.has_cycles:
            return potentials
        tails, heads, cost = self.tails[self._open], self.heads[self._open], cost[self._open]
        while ((offers := potentials[tails] + cost) < potentials[heads]).any():
            np.minimum.at(potentials, heads, offers)
        return potentials

    def _graph(self, lengths: Array) -> sp.csr_array:
        heads, starts = self._pattern
        return sp.csr_array(
            (lengths[self._open], heads.copy(), starts.copy()), shape=(self.demands.size,) * 2
        )

    @cached_property
    def _open(self) -> Index:
        """The arcs that may carry flow, by their tails."""
        arcs = np.flatnonzero(self.upper > 0)
        return arcs[np.argsort(self.tails[arcs], kind="stable")]

    @cached_property
    def _pattern(self) -> tuple[Index, Index]:
        starts = self.tails[self._open].searchsorted(np.arange(self.demands.size + 1))
        return self.heads[self._open].astype(np.int32), starts.astype(np.int32)
