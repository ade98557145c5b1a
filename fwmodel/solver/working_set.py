"""The entries that a Newton step may move. Real solutions are sparse, so most can stay where they rest."""

from functools import cached_property

import numpy as np

from fwmodel.arrays import Array, Index
from fwmodel.oracles.base import Face
from fwmodel.oracles.cells import is_polyhedral
from fwmodel.oracles.restriction import has_full_curvature, resting, restrict
from fwmodel.oracles.spectral import Spectral
from fwmodel.smooth.terms import Images, QuadraticTerm
from fwmodel.solver.face_systems import LARGEST_DENSE, Plan, dense_plan, plan_for
from fwmodel.solver.hessian import Hessian
from fwmodel.solver.objective import Point

# Up to this many entries, choosing among them costs more than it saves.
FEW = 100
FEWEST_ENTERING = 100
# How many linear solves a subproblem usually takes. A spectral set's faces turn, so it takes more.
SOLVES = 4


class WorkingSet:
    """The problem on the entries in `index`, with a dense Hessian. Where that is too dear, on all entries.

    Building one is cheap: `cost` estimates a Newton step on it, and no matrix is computed until it is used.
    """

    def __init__(self, point: Point, hessian: Hessian, stiffness: float) -> None:
        objective, size = point.objective, point.x.size
        self.hessian, self.blocks, self.index = hessian, objective.blocks, np.arange(size)
        self.x, self.gradient, self.metric = point.x, point.gradient, objective.metric(point)
        self.is_dense, self.cost = True, 2e6
        # With few rows and a strongly convex g, the dual is small and smooth, as in Sinkhorn's problem.
        self.suits_dual = (
            has_full_curvature(self.blocks) and 3 * sum(part.height for part in hessian.parts) < size
        )
        if size <= FEW and hessian.block_cost(size) < 1e7:
            return
        proximal = self.blocks.prox(self.gradient, self.x, stiffness * self.metric)
        moves, is_chosen = (
            np.abs(proximal.point - self.x) * np.sqrt(self.metric),
            ~resting(self.blocks, self.x),
        )
        entering, support = np.flatnonzero((moves > 0) & ~is_chosen), int(np.count_nonzero(is_chosen))
        room = max(FEWEST_ENTERING, 2 * support // 3)
        is_chosen[
            entering if entering.size <= room else entering[np.argpartition(-moves[entering], room)[:room]]
        ] = True
        blocks, index = restrict(self.blocks, is_chosen, self.x)
        self.cost, solves = (
            np.inf,
            SOLVES * (3 if any(isinstance(part, Spectral) for part in blocks.blocks) else 1),
        )
        if 0 < index.size <= LARGEST_DENSE:
            is_whole = index.size > np.count_nonzero(is_chosen)
            response_cost = proximal.face().response.cost if is_whole else 0.0
            solve_cost = dense_plan(None, (support + 2 * index.size) // 3, response_cost).cost
            self.cost = hessian.block_cost(index.size) + solves * solve_cost
        on_all = np.inf
        if self.cost > 1e7:
            on_all = solves * (
                plan_for(hessian, proximal.face(), not self.suits_dual, False).cost + 2 * hessian.product_cost
            )
            if hessian.groups is not None and all(map(is_polyhedral, self.blocks.blocks)):
                on_all /= 2  # Most groups settle after one or two solves.
        if self.cost <= on_all:
            self.blocks, self.index = blocks, index
            self.x, self.gradient, self.metric = self.x[index], self.gradient[index], self.metric[index]
        else:
            self.is_dense, self.cost = False, on_all

    def apply(self, vector: Array) -> Array:
        return self.matrix @ vector if self.is_dense else self.hessian.apply(vector)

    def image_changes(self, point: Point, direction: Array) -> Images:
        """For a move within the working set, whose columns are at hand as a rule."""
        changes = []
        for position, term in enumerate(point.objective.smooth.terms):
            store, is_plain = self.hessian.layouts[position].store, not isinstance(term, QuadraticTerm)
            change = store.apply(self.index, direction[self.index]) if is_plain else None
            changes.append(term.image_change(direction) if change is None else change)
        return changes

    def block(self, index: Index) -> Array:
        return (
            self.matrix.take(index, axis=0).take(index, axis=1)
            if self.is_dense
            else self.hessian.block(index)
        )

    def plan(self, face: Face, is_shifted: bool) -> Plan:
        return (
            dense_plan(None, face.index.size, 0.0)
            if self.is_dense
            else plan_for(self.hessian, face, is_shifted)
        )

    @cached_property
    def matrix(self) -> Array:
        return self.hessian.block(self.index)
