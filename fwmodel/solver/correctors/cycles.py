"""The corrector for flows: a truncated Newton method over the cycles of a spanning tree.

The tree is a basis, as in the network simplex method, and follows the largest flows. Each other arc that
carries flow, or that would save cost, closes one cycle. A step moves flow around all of them at once, for all
commodities, so one oracle call can open thousands of routes.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index
from fwmodel.model import Model
from fwmodel.oracles.flows import Flows
from fwmodel.oracles.trees import DUST
from fwmodel.solver.correctors.base import Corrector
from fwmodel.solver.correctors.hulls import is_inside
from fwmodel.solver.objective import Objective, Point
from fwmodel.solver.segment import Segment, where_level

# f's maps are written out as sparse matrices. More entries would take gigabytes.
MOST_MAP_ENTRIES = 2e7
# The Newton steps between oracle calls.
NEWTON_STEPS = 2
# In one Newton step: the faces that are tried, and the conjugate gradient steps on each.
MOST_FACES, MOST_PRODUCTS = 4, 40
# Those steps end at this share of the first squared residual, and the faces when one adds this share.
SOLVED, SETTLED = 0.01, 0.02
# Levenberg and Marquardt's damping moves by this factor, within these limits.
DAMPING_FACTOR, LEAST_DAMPING, MOST_DAMPING = 3.0, 1e-8, 1e4
# A whole step is taken while its last slope is below this share of the first one's size.
OVERSHOOT = 0.3
# The damping rises if the bounds leave a step less than POOR of its gain, and falls above GOOD.
POOR, GOOD = 0.05, 0.2
# The sizes that the projected search tries.
SIZES = 0.25 ** np.arange(6)
# Where f is flat along a cycle, a damping of this share of slope over room keeps the move finite.
FLAT_DAMPING = 0.01


class CycleNewton(Corrector):
    name = "cycles"
    patience = 20
    max_iters = 10_000

    def __init__(self, is_late: Callable[[], bool]) -> None:
        super().__init__(is_late)
        self._maps: list[sp.csr_array] = []
        self._damping = 1.0

    @staticmethod
    def suits(model: Model) -> bool:
        blocks, entries = model.blocks.blocks, sum(term.map.stored_entries for term in model.smooth.terms)
        is_network = len(blocks) == 1 and isinstance(blocks[0], Flows)
        return is_network and model.is_convex and not model.couplings and entries <= MOST_MAP_ENTRIES

    def begin(self, point: Point) -> Point:
        """The shortest paths of the empty network are a better start, as a rule."""
        objective = point.objective
        self._maps = [sp.csr_array(term.map.to_sparse().T) for term in objective.smooth.terms]
        if not is_inside(empty := objective.at(np.zeros(point.x.size))):
            return point
        loaded = objective.at(objective.clip(_block(objective).minimize_linear(empty.gradient)))
        return loaded if is_inside(loaded) and loaded.value < point.value else point

    def propose(self, segment: Segment, stepped: Point) -> Point | None:
        point = segment.start
        shortest = _block(point.objective).shortest(point.gradient).arcs
        for _ in range(NEWTON_STEPS):
            if self._maps and not self.is_late():
                point = self._step(point, shortest) or point
        return point

    def _step(self, point: Point, shortest: Index) -> Point | None:
        block = _block(point.objective)
        tree = block.heaviest(point.x, shortest)
        if not (closers := tree.closers(point.x, point.gradient, block.usable)).size:
            return None
        model = Rerouting(point, tree.cycles(closers), self._maps, self._damping)
        change, kept = model.minimize()
        end = tree.flows(closers, point.x[closers] + change)
        segment = Segment(point, end, -float(model.slopes @ change))
        # Only a flow that runs in a circle can exceed its commodity's whole demand.
        if not segment.gap > 0 or (end > block.upper * (1 + DUST)).any():
            self._damp(DAMPING_FACTOR**2)
            return None
        last = segment.slope(1.0)
        size = 1.0 if last <= OVERSHOOT * segment.gap else where_level(segment.slope, -segment.gap, last, 0.1)
        if size < 0.5 or kept < POOR:
            self._damp(DAMPING_FACTOR)
        elif size == 1 and kept > GOOD:
            self._damp(1 / DAMPING_FACTOR)
        reached = point.objective.at(point.objective.clip(point.x + size * segment.direction))
        return reached if is_inside(reached) else None

    def _damp(self, factor: float) -> None:
        self._damping = min(max(self._damping * factor, LEAST_DAMPING), MOST_DAMPING)


class Rerouting:
    """A damped quadratic model in the amounts sent around the cycles."""

    def __init__(self, point: Point, cycles: sp.csr_array, maps: list[sp.csr_array], damping: float) -> None:
        self.slopes, self._starts = cycles @ point.gradient, cycles.indptr[:-1]
        self._counts, self._signs = np.diff(cycles.indptr), cycles.data
        is_used = np.zeros(point.x.size, dtype=bool)
        is_used[cycles.indices] = True
        self._arcs, self._held = (np.cumsum(is_used) - 1)[cycles.indices], point.x[is_used]
        held = point.x[cycles.indices]
        self.floors = -self._least(np.where(self._signs > 0, held, np.inf))
        self.ceilings = self._least(np.where(self._signs < 0, held, np.inf))
        self._parts, diagonal = [], np.zeros(self.slopes.size)
        for linear_map, hessian in zip(maps, point.hessians):
            images = cycles @ linear_map
            self._parts.append((images, images.T, hessian))
            diagonal += images.power(2) @ hessian.diagonal()
        room = np.where(self.ceilings < np.inf, self.ceilings, 0.0) - self.floors
        steepness = np.abs(self.slopes) / np.where(room > 0, room, np.inf)
        self._ridge = damping * (diagonal + FLAT_DAMPING * steepness)
        self._ease = np.where(diagonal + self._ridge > 0, 1 / (diagonal + self._ridge), 0.0)

    def minimize(self) -> tuple[Array, float]:
        """Conjugate gradients on one face after another, each followed by a projected search.

        Also returns the share of the first face's gain that the bounds left.
        """
        change, gradient, value, kept = np.zeros(self.slopes.size), self.slopes, 0.0, 0.0
        for _ in range(MOST_FACES):
            is_free = np.where(gradient < 0, change < self.ceilings, change > self.floors)
            step = self._solve(-gradient, self._ease * is_free)
            for size in SIZES:
                tried = self._feasible(change + size * step)
                bent = self._apply(tried)
                if (reached := float(tried @ (self.slopes + bent / 2))) < value:
                    break
            else:
                break
            kept = kept or 2 * reached / np.float64(gradient @ step)
            is_settled = size == 1 and value - reached < SETTLED * -reached
            change, gradient, value = tried, self.slopes + bent, reached
            if is_settled:
                break
        return change, kept

    def _feasible(self, change: Array) -> Array:
        """The cycles that together overdraw an arc are cut back alike, to what it holds."""
        change, held = np.clip(change, self.floors, self.ceilings), self._held
        for _ in range(held.size):
            moves = change.repeat(self._counts) * self._signs
            drawn = np.bincount(self._arcs, np.maximum(-moves, 0.0), held.size)
            left = held + np.bincount(self._arcs, moves, held.size)
            if not (is_overdrawn := left < -DUST * drawn).any():
                break
            shares = np.where(is_overdrawn, held / drawn, 1.0)
            change = change * self._least(np.where(moves < 0, shares[self._arcs], 1.0))
        return change

    def _least(self, values: Array) -> Array:
        """For each cycle, over its arcs."""
        return np.minimum.reduceat(values, self._starts)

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
