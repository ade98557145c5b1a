"""The fully corrective step: the same loop, with Newton steps, over the weights of the listed vertices."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fwmodel.arrays import Array
from fwmodel.linear import Dense, LinearMap, Placed, Sparse, Sum, compose, gather
from fwmodel.model import Model
from fwmodel.oracles.base import Block
from fwmodel.oracles.budget import Budget
from fwmodel.oracles.product import Product
from fwmodel.oracles.separable import Separable
from fwmodel.smooth.terms import Smooth, Term
from fwmodel.solver.correctors.active_set import ActiveSet
from fwmodel.solver.correctors.base import NewtonCorrector, ProximalCorrector
from fwmodel.solver.correctors.hulls import Hull, is_inside
from fwmodel.solver.loop import minimize
from fwmodel.solver.monitor import Monitor
from fwmodel.solver.objective import Objective, Point
from fwmodel.solver.steps import ParameterFree
from fwmodel.solver.termination import Goal

MOST_INNER_ITERATIONS = 20
# The gap over the listed vertices is cut to this share of the last gap over the whole set.
INNER_SHARE = 0.2


class Restriction:
    """φ as a function of z: each hull's weights, and then the entries of the blocks that have no hull.

    Vertices are measured from the current point, so what they share does not drown how they differ.
    """

    def __init__(self, point: Point, hulls: list[Hull]) -> None:
        objective, self.hulls, self.x = point.objective, hulls, point.x
        self.count = sum(hull.weights.size for hull in hulls)
        is_other = np.ones(point.x.size, dtype=bool)
        for hull in hulls:
            is_other[hull.where] = False
        self.others = np.flatnonzero(is_other)
        self.start = np.concatenate([*(hull.weights for hull in hulls), point.x[self.others]])

        smooth = objective.smooth
        constant = smooth.constant + float(smooth.linear @ np.where(is_other, 0.0, point.x))
        constant += sum(float(hull.weights @ hull.penalties) for hull in hulls)
        linear = [*(hull.scores(smooth.linear) for hull in hulls), smooth.linear[self.others]]
        restricted = Smooth(tuple(map(self._term, smooth.terms)), np.concatenate(linear), constant)
        blocks = [_simplex(hull.weights.size) for hull in hulls]
        blocks += [block for block, where in objective.blocks if is_other[where.start]]
        self.objective = Objective(restricted, Product(blocks), objective.is_convex)

    def read(self, z: Array) -> tuple[Array, list[Hull]]:
        x = self.x.copy()
        x[self.others] = z[self.count :]
        return x, [hull.weighted(z[where]) for hull, where in zip(self.hulls, self.objective.blocks.slices)]

    def _term(self, term: Term) -> Term:
        images = [hull.images(term.map) for hull in self.hulls]
        means = [hull.weights @ rows for hull, rows in zip(self.hulls, images)]
        spokes = [rows - mean for rows, mean in zip(images, means)]
        linear_map: LinearMap = Dense((spokes[0] if len(spokes) == 1 else np.vstack(spokes)).T)
        if self.others.size:
            width, entries = self.start.size, np.arange(self.start.size)
            spread = Sparse(gather(self.others, self.x.size).matrix.T)
            linear_map = Sum(
                [
                    Placed(linear_map, entries[: self.count], width),
                    Placed(compose(term.map, spread), entries[self.count :], width),
                ]
            )
        return replace(term, map=linear_map, offset=sum(means, term.offset))


def _simplex(size: int) -> Block:
    return Budget(
        Separable(np.zeros(size), np.full(size, np.inf)), np.ones((1, size)), np.ones(1), np.ones(1)
    )


class FullyCorrective(ActiveSet):
    name = "fully_corrective"
    patience = 30
    max_iters = 10_000
    memory = 10

    def __init__(self, is_late: Callable[[], bool]) -> None:
        super().__init__(is_late)
        self._convex, self._nonconvex = NewtonCorrector(is_late), ProximalCorrector(is_late)

    def correct(self, point: Point, hulls: list[Hull], gap: float) -> tuple[Array, list[Hull]]:
        if not point.objective.smooth.terms and point.objective.blocks.has_linear_oracle:
            return point.x, hulls
        restriction = Restriction(point, hulls)
        objective = restriction.objective
        start = objective.at(restriction.start)
        if not is_inside(start):
            return point.x, hulls
        monitor = Monitor(
            Model(objective.smooth, objective.blocks),
            MOST_INNER_ITERATIONS,
            np.inf,
            [lambda *_: self.is_late()],
        )
        enough = INNER_SHARE * min(gap, start.value - objective.floor)
        goal = Goal(lambda inner: enough, trusts_local=False)
        corrector = self._convex if objective.is_convex else self._nonconvex
        run = minimize(start, ParameterFree(), corrector, goal, monitor)
        if monitor.interrupted:
            raise KeyboardInterrupt
        return restriction.read(run.point.x)


class CorrectiveWhereNeeded(FullyCorrective):
    """Only blocks that have nothing but a linear oracle get vertices. The others join the inner problem."""

    @staticmethod
    def decomposes(block: Block) -> bool:
        return not block.has_prox
