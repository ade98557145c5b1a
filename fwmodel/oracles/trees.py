"""A spanning tree of a network from its origins, which makes the flows on the other arcs free variables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import EPSILON, Array, Index

# A load below this share of the terms that it is the difference of is round-off.
DUST = 64 * EPSILON


@dataclass(frozen=True, eq=False)
class Tree:
    """arcs[j] leads to node j, and is −1 at an origin or out of reach. The rest describes the network."""

    tails: Index
    heads: Index
    demands: Array
    arcs: Index

    def flows(self, closers: Index, amounts: Array) -> Array:
        """The flows that meet the demands, with these amounts on these arcs outside the tree."""
        count, flows = self.arcs.size, np.zeros(self.tails.size)
        leaving, entering = (np.bincount(ends[closers], amounts, count) for ends in (self.tails, self.heads))
        loads = self._below(np.maximum(self.demands, 0.0) + leaving)
        if closers.size:
            rest = loads - self._below(entering)
            loads = np.where(rest > DUST * loads, rest, 0.0)
        flows[self.arcs[self._reached]], flows[closers] = loads[self._reached], np.maximum(amounts, 0.0)
        return flows

    def closers(self, x: Array, cost: Array, usable: Index) -> Index:
        """The arcs outside the tree that carry flow, and the best short cut to each node with flow."""
        branches, is_closer = self.arcs[self._reached], x > 0
        distances = self._from_origin(cost[branches])
        distances[(self.arcs < 0) & (self.demands >= 0)] = np.inf
        offers = np.full(self.arcs.size, -np.inf)
        offers[self._reached] = np.where(x[branches] > 0, distances[self._reached], -np.inf)
        through = distances[self.tails] + cost
        better = usable[((through < offers[self.heads]) & ~is_closer)[usable]]
        np.minimum.at(offers, self.heads[better], through[better])
        is_closer[better[through[better] == offers[self.heads[better]]]] = True
        is_closer[branches] = False
        return np.flatnonzero(is_closer)

    def cycles(self, closers: Index) -> sp.csr_array:
        """One row for each: how the flows change if it takes one unit from the tree's path to its head."""
        depths = self._from_origin(np.ones(self._reached.size))
        rows, near, far = np.arange(closers.size), self.tails[closers], self.heads[closers]
        found = [(rows, closers, np.ones(rows.size))]
        while (is_open := near != far).any():
            rows, near, far = rows[is_open], near[is_open], far[is_open]
            is_near = depths[near] >= depths[far]
            steps = self.arcs[np.where(is_near, near, far)]
            found.append((rows, steps, np.where(is_near, 1.0, -1.0)))
            near, far = np.where(is_near, self.tails[steps], near), np.where(is_near, far, self.tails[steps])
        rows, steps, signs = (np.concatenate(parts) for parts in zip(*found))
        return sp.csr_array((signs, (rows, steps)), shape=(closers.size, self.tails.size))

    def _below(self, values: Array) -> Array:
        """The sum over each node's subtree."""
        sums = np.append(values, 0.0)
        for above in self._ancestors:
            sums = sums + np.bincount(above, sums, sums.size)
        return sums[:-1]

    def _from_origin(self, lengths: Array) -> Array:
        sums = np.zeros(self.arcs.size + 1)
        sums[self._reached] = lengths
        for above in self._ancestors:
            sums = sums + sums[above]
        return sums[:-1]

    @cached_property
    def _reached(self) -> Index:
        return np.flatnonzero(self.arcs >= 0)

    @cached_property
    def _ancestors(self) -> list[Index]:
        """Each node's at 1, 2, 4, … arcs above it, for pointer jumping. One more node stands above all."""
        top = self.arcs.size
        found = [np.full(top + 1, top)]
        found[0][self._reached] = self.tails[self.arcs[self._reached]]
        while found[-1].min() < top:
            found.append(found[-1][found[-1]])
        return found[:-1]
