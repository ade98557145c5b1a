"""The entries that a Newton step may move. Real solutions are sparse, so most can stay where they rest."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index
from fwmodel.oracles.base import Face, Proximal
from fwmodel.oracles.cells import is_polyhedral, row_count
from fwmodel.oracles.restriction import has_full_curvature, resting, restrict
from fwmodel.oracles.spectral import Spectral
from fwmodel.smooth.terms import Images, QuadraticTerm, Term
from fwmodel.solver.linsys.face_systems import LARGEST_DENSE, Plan, dense_plan, plan_for
from fwmodel.solver.linsys.hessian import Hessian
from fwmodel.solver.linsys.layout import MOST_COPIED_ENTRIES
from fwmodel.solver.linsys.matrices import SparsePlusThin, Squared
from fwmodel.solver.objective import Objective, Point

# Up to this many entries, choosing among them costs more than it saves.
FEW = 100
FEWEST_ENTERING = 100
# The interior point method works on all entries, where a solve on a face reads only those that move.
MOST_THIN_WORK = 3e7
# What a subproblem usually takes, in linear solves. Pivoting is cheap, and a spectral set's faces turn.
SOLVES, POLYHEDRAL_SOLVES, SPECTRAL_SOLVES = 4, 2, 12


class WorkingSet:
    """The problem on the entries in `index`, with a dense Hessian. Where that is too dear, on all entries.

    Building one is cheap: `cost` estimates a Newton step on it, and no matrix is computed until it is used.
    """

    def __init__(self, point: Point, hessian: Hessian, stiffness: float) -> None:
        objective, size = point.objective, point.x.size
        self.hessian, self.blocks, self.index = hessian, objective.blocks, np.arange(size)
        self.x, self.gradient, self.metric = point.x, point.gradient, objective.metric(point)
        self.is_dense, self.cost, self._is_factored = True, 2e6, False
        self.is_polyhedral = all(map(is_polyhedral, self.blocks.blocks))
        # With few rows and a strongly convex g, the dual is small and smooth, as in Sinkhorn's problem.
        self.suits_dual = (
            has_full_curvature(self.blocks) and 3 * sum(part.height for part in hessian.parts) < size
        )
        if size > FEW or hessian.block_cost(size) >= 1e7:
            self._choose(self.blocks.prox(self.gradient, self.x, stiffness * self.metric))

    def _choose(self, proximal: Proximal) -> None:
        """The entries on the move and those that the proximal step moves most, unless all cost less."""
        hessian, is_chosen = self.hessian, ~resting(self.blocks, self.x)
        moves = np.abs(proximal.point - self.x) * np.sqrt(self.metric)
        entering, support = np.flatnonzero((moves > 0) & ~is_chosen), int(np.count_nonzero(is_chosen))
        if entering.size > (room := max(FEWEST_ENTERING, 2 * support // 3)):
            entering = entering[np.argpartition(-moves[entering], room)[:room]]
        is_chosen[entering] = True
        blocks, index = restrict(self.blocks, is_chosen, self.x)

        is_spectral = any(isinstance(block, Spectral) for block in blocks.blocks)
        solves = POLYHEDRAL_SOLVES if self.is_polyhedral else SPECTRAL_SOLVES if is_spectral else SOLVES
        on_chosen = on_all = np.inf
        if 0 < index.size <= LARGEST_DENSE:
            response_cost = proximal.face().response.cost if index.size > np.count_nonzero(is_chosen) else 0.0
            solve_cost = dense_plan(None, (support + 2 * index.size) // 3, response_cost).cost
            on_chosen = hessian.block_cost(index.size) + solves * solve_cost
        if on_chosen > 1e7:
            plan = plan_for(hessian, proximal.face(), not self.suits_dual, False)
            on_all = (solves if plan.is_exact else max(solves, SOLVES)) * (
                plan.cost + 2 * hessian.product_cost
            )
            self._is_factored = plan.is_exact
        self.is_dense, self.cost = on_chosen <= on_all, min(on_chosen, on_all)
        if self.is_dense:
            self.blocks, self.index = blocks, index
            self.x, self.gradient, self.metric = self.x[index], self.gradient[index], self.metric[index]

    def apply(self, vector: Array) -> Array:
        return self.matrix @ vector if self.is_dense else self.hessian.apply(vector)

    def image_changes(self, point: Point, direction: Array) -> Images:
        """For a move within the working set, whose columns are at hand as a rule."""
        changes = []
        for position, term in enumerate(point.objective.smooth.terms):
            change = self._stored_product(position, term, direction[self.index])
            changes.append(term.image_change(direction) if change is None else change)
        return changes

    def fresh_point(self, objective: Objective, x: Array) -> Point:
        """Like `objective.at`, but from the columns at hand if x is zero outside the working set."""
        values, images = x[self.index], []
        is_within = np.count_nonzero(values) == np.count_nonzero(x)
        for position, term in enumerate(objective.smooth.terms):
            product = self._stored_product(position, term, values) if is_within else None
            images.append(term.image(x) if product is None else product + term.offset)
        return Point(objective, x, images, is_fresh=True)

    def _stored_product(self, position: int, term: Term, values: Array) -> Array | None:
        if isinstance(term, QuadraticTerm):
            return None
        return self.hessian.layouts[position].store.apply(self.index, values)

    def block(self, index: Index) -> Array:
        return (
            self.matrix.take(index, axis=0).take(index, axis=1)
            if self.is_dense
            else self.hessian.block(index)
        )

    def root_cost(self) -> float:
        """The work of `squared`, or infinity if it does not apply."""
        height = sum(part.map.shape[0] for part in self.hessian.parts)
        is_possible = self.is_dense and self.is_polyhedral and 0 < height * self.x.size <= MOST_COPIED_ENTRIES
        return float(height) * self.x.size**2 if is_possible else np.inf

    def squared(self) -> Squared:
        return Squared(
            np.asarray(np.linalg.qr(np.vstack([part.root(self.index) for part in self.hessian.parts]), "r"))
        )

    def sparse_matrix(self) -> SparsePlusThin | None:
        """The whole Hessian, if the plan is to factor it, and it and g have few wide rows between them."""
        size, parts = self.x.size, self.hessian.parts
        wide = sum(map(row_count, self.blocks.blocks)) + sum(part.split_cost(size)[1] for part in parts)
        if not self._is_factored or size * wide**2 > MOST_THIN_WORK or 3 * wide > size:
            return None
        total, lefts, rights = sp.csc_array((size, size)), [np.zeros((size, 0))], [np.zeros((size, 0))]
        for share, its_lefts, its_rights in (part.split(self.index) for part in parts):
            lefts, rights = lefts + its_lefts, rights + its_rights
            if share is not None:
                total = total + (sp.diags_array(share) if isinstance(share, np.ndarray) else share)
        return SparsePlusThin(total, np.hstack(lefts), np.hstack(rights))

    def plan(self, face: Face, is_shifted: bool) -> Plan:
        return (
            dense_plan(None, face.index.size, 0.0)
            if self.is_dense
            else plan_for(self.hessian, face, is_shifted)
        )

    @cached_property
    def matrix(self) -> Array:
        return self.hessian.block(self.index)
