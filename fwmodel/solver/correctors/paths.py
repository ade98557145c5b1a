"""The corrector for flows: Bertsekas and Gafni's projected Newton method, over the paths found so far.

Each destination of each origin has its own active set. That is far more room than one for each tree would
give, so the oracle is called tens of times where that would take hundreds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index, Mask
from fwmodel.model import Model
from fwmodel.oracles.flows import Flows
from fwmodel.solver.correctors.base import Corrector
from fwmodel.solver.correctors.hulls import is_inside
from fwmodel.solver.objective import Objective, Point
from fwmodel.solver.segment import Segment, where_level

# f's maps are written out as sparse matrices. More entries would take gigabytes.
MOST_MAP_ENTRIES = 2e7
# Between oracle calls: Newton steps, until the gap over the known paths is this share of the last whole gap.
MOST_NEWTON_STEPS, INNER_SHARE = 4, 0.1
# In one Newton step: the faces that are tried, and the conjugate gradient steps on each.
MOST_FACES, MOST_PRODUCTS = 4, 15
# Those steps end at this share of the first squared residual, and the faces when one adds this share.
SOLVED, SETTLED = 1e-3, 0.02
# Levenberg and Marquardt's damping moves by this factor, within these limits.
DAMPING_FACTOR, LEAST_DAMPING, MOST_DAMPING = 3.0, 1e-8, 1e4
# A whole step is taken while its last slope is below this share of the first one's size.
OVERSHOOT = 0.3


@dataclass(frozen=True)
class PathFlows:
    """Row k of `paths` marks a path to destination owners[k], which carries amounts[k]."""

    paths: sp.csr_array
    owners: Index
    amounts: Array

    def flows(self) -> Array:
        return self.amounts @ self.paths

    def joined(self, paths: sp.csr_array, owners: Index, amounts: Array) -> "PathFlows":
        return PathFlows(
            sp.vstack([self.paths, paths], format="csr"),
            np.append(self.owners, owners),
            np.append(self.amounts, amounts),
        )

    def only(self, kept: Mask) -> "PathFlows":
        return self if kept.all() else PathFlows(self.paths[kept], self.owners[kept], self.amounts[kept])

    def least(self, values: Array) -> Array:
        """For each destination, over its paths."""
        least = np.full(self.owners.max() + 1, np.inf)
        np.minimum.at(least, self.owners, values)
        return least


# A solve may start from the answer of a side problem, which hands on nothing but x.
_LATEST: WeakKeyDictionary[Flows, PathFlows] = WeakKeyDictionary()


class PathNewton(Corrector):
    name = "paths"
    patience = 20
    max_iters = 10_000

    def __init__(self, is_late: Callable[[], bool]) -> None:
        super().__init__(is_late)
        self._known: PathFlows | None = None
        self._maps: list[sp.csr_array] = []
        self._damping = 1.0

    @staticmethod
    def suits(model: Model) -> bool:
        blocks, entries = model.blocks.blocks, sum(term.map.stored_entries for term in model.smooth.terms)
        is_network = len(blocks) == 1 and isinstance(blocks[0], Flows)
        return is_network and model.is_convex and not model.couplings and entries <= MOST_MAP_ENTRIES

    def begin(self, point: Point) -> Point:
        objective, block = point.objective, _block(point.objective)
        self._maps = [sp.csr_array(term.map.to_sparse().T) for term in objective.smooth.terms]
        demands, zeros = block.demands[block.destinations], np.zeros(block.size)

        def loaded(cost: Array) -> PathFlows:
            return PathFlows(block.paths(cost, block.destinations), np.arange(demands.size), demands)

        # `point` is the oracle's answer to no cost, or comes from an earlier run.
        empty = objective.at(zeros)
        tried = [_LATEST.get(block), loaded(zeros), loaded(empty.gradient) if is_inside(empty) else None]
        starts = [(first, known) for known in tried if known and is_inside(first := _at(objective, known))]
        point, self._known = min(starts, key=lambda start: start[0].value, default=(point, None))
        if self._known:
            _LATEST[block] = self._known
        return point

    def improve(self, segment: Segment, size: float) -> Point:
        start, stepped, before = segment.start, segment.point(size), self._known
        if before is None:
            return stepped
        block = _block(start.objective)
        point, known = self._corrected(start, _with_shorter(before, block, start.gradient), segment.gap)
        if stepped.value < point.value - 4 * start.value_noise:
            demands = block.demands[block.destinations]
            known = replace(before, amounts=(1 - size) * before.amounts).joined(
                block.paths(start.gradient, block.destinations), np.arange(demands.size), size * demands
            )
            point = stepped
        self._known = _LATEST[block] = known.only(known.amounts > 0)
        return point

    def _corrected(self, point: Point, known: PathFlows, gap: float) -> tuple[Point, PathFlows]:
        for count in range(MOST_NEWTON_STEPS):
            costs = known.paths @ point.gradient
            spare = float(known.amounts @ (costs - known.least(costs)[known.owners]))
            if not spare > 0 or (count and spare <= INNER_SHARE * gap) or self.is_late():
                break
            model = Detours(point, known, costs, self._maps, self._damping)
            change = model.minimize()
            end = replace(known, amounts=model.amounts(change))
            segment = Segment(point, end.flows(), -float(model.slopes @ change))
            if not segment.gap > 0:
                self._damp(DAMPING_FACTOR**2)
                continue
            last = segment.slope(1.0)
            is_whole = last <= OVERSHOOT * segment.gap
            size = 1.0 if is_whole else where_level(segment.slope, -segment.gap, last, 0.1)
            self._damp(1 / DAMPING_FACTOR if is_whole else DAMPING_FACTOR if size < 0.5 else 1.0)
            moved = replace(known, amounts=(1 - size) * known.amounts + size * end.amounts)
            if not is_inside(reached := _at(point.objective, moved)):
                break
            point, known = reached, moved
        return point, known

    def _damp(self, factor: float) -> None:
        self._damping = min(max(self._damping * factor, LEAST_DAMPING), MOST_DAMPING)


class Detours:
    """A damped quadratic model in the amounts of all paths but each destination's main one."""

    def __init__(
        self, point: Point, known: PathFlows, costs: Array, maps: list[sp.csr_array], damping: float
    ) -> None:
        owners, amounts = known.owners, known.amounts
        largest = np.flatnonzero(amounts == -known.least(-amounts)[owners])
        self.mains = np.empty(owners.max() + 1, dtype=np.int64)
        self.mains[owners[largest]] = largest
        mains = self.mains[owners]
        self.known, self.index = known, np.flatnonzero(mains != np.arange(owners.size))
        mains, self.owners = mains[self.index], owners[self.index]
        self.slopes, self.floors = costs[self.index] - costs[mains], -amounts[self.index]
        # Most arcs of a detour are the main path's too, and cancel.
        detours = known.paths[self.index] - known.paths[mains]
        self._parts, diagonal = [], np.zeros(self.index.size)
        for linear_map, hessian in zip(maps, point.hessians):
            images = detours @ linear_map
            self._parts.append((images, images.T, hessian))
            diagonal += images.power(2) @ hessian.diagonal()
        # Where f is flat, the second part keeps a move within the size of the flow itself.
        self._ridge = damping * (0.01 * diagonal + np.abs(self.slopes) / amounts[mains]) + 1e-12 * diagonal
        self._ease = np.where(diagonal + self._ridge > 0, 1 / (diagonal + self._ridge), 0.0)

    def amounts(self, change: Array) -> Array:
        amounts = self.known.amounts.copy()
        amounts[self.index] += change
        amounts[self.mains] -= np.bincount(self.owners, change, self.mains.size)
        return np.maximum(amounts, 0.0)

    def minimize(self) -> Array:
        """Conjugate gradients on one face after another, each followed by a projected search."""
        change, gradient, value = np.zeros(self.index.size), self.slopes, 0.0
        for _ in range(MOST_FACES):
            step = self._solve(-gradient, self._ease * ((change > self.floors) | (gradient < 0)))
            for size in 0.5 ** np.arange(12):
                tried = self._feasible(change + size * step)
                bent = self._apply(tried)
                if (reached := float(tried @ (self.slopes + bent / 2))) < value:
                    break
            else:
                break
            is_settled = size == 1 and value - reached < SETTLED * -reached
            change, gradient, value = tried, self.slopes + bent, reached
            if is_settled:
                break
        return change

    def _feasible(self, change: Array) -> Array:
        change = np.maximum(change, self.floors)
        taken, held = np.bincount(self.owners, change, self.mains.size), self.known.amounts[self.mains]
        return change * (held / np.maximum(taken, held))[self.owners]

    def _apply(self, change: Array) -> Array:
        product = self._ridge * change
        for images, transposed, hessian in self._parts:
            product += images @ hessian.apply(transposed @ change)
        return product

    def _solve(self, residual: Array, ease: Array) -> Array:
        step, direction = np.zeros(residual.size), ease * residual
        first = energy = float(residual @ direction)
        for _ in range(MOST_PRODUCTS):
            product = self._apply(direction)
            if not (energy > SOLVED * first and (curvature := float(direction @ product)) > 0):
                break
            step += energy / curvature * direction
            residual = residual - energy / curvature * product
            eased = ease * residual
            previous, energy = energy, float(residual @ eased)
            direction = eased + energy / previous * direction
        return step


def _block(objective: Objective) -> Flows:
    block = objective.blocks.blocks[0]
    assert isinstance(block, Flows)
    return block


def _at(objective: Objective, known: PathFlows) -> Point:
    return objective.at(objective.clip(known.flows()))


def _with_shorter(known: PathFlows, block: Flows, cost: Array) -> PathFlows:
    """With the shortest paths that beat all that are known, and so are new."""
    paths = block.paths(cost, block.destinations)
    lengths = paths @ cost
    better = np.flatnonzero(lengths < known.least(known.paths @ cost) - 1e-14 * np.abs(lengths))
    return known.joined(paths[better], better, np.zeros(better.size))
