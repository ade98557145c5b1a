"""The entries that a Newton step may move. Real solutions are sparse, so most can stay where they rest."""

from functools import cached_property

import numpy as np

from fwmodel.arrays import Array
from fwmodel.oracles.base import Face, Proximal
from fwmodel.oracles.cells import is_polyhedral, row_count
from fwmodel.oracles.restriction import has_full_curvature, resting, restrict
from fwmodel.oracles.spectral import Spectral
from fwmodel.smooth.terms import Images, QuadraticTerm, Term
from fwmodel.solver import settings
from fwmodel.solver.linsys.base import LinearSystem
from fwmodel.solver.linsys.choice import SystemChoice, choose_system, dense_cost
from fwmodel.solver.linsys.dense import DenseSystem
from fwmodel.solver.linsys.hessian import Hessian
from fwmodel.solver.objective import Objective, Point


class WorkingSet:
    """The problem on the entries in `index`, with a dense Hessian. Where that is too dear, on all entries.

    Building one is cheap: `cost` estimates a Newton step on it, and no matrix is computed until it is used.
    """

    def __init__(self, point: Point, hessian: Hessian, lipschitz: float) -> None:
        objective, size = point.objective, point.x.size
        self.hessian, self.blocks, self.index = hessian, objective.blocks, np.arange(size)
        self.x, self.gradient, self.metric = point.x, point.gradient, objective.metric(point)
        self.lipschitz, self.is_dense, self.cost = max(lipschitz, 1.0), True, 4 * settings.DENSE_CALL_WORK
        self.is_polyhedral = all(map(is_polyhedral, self.blocks.blocks))
        # With few rows and a strongly convex g, the dual is small and smooth, as in Sinkhorn's problem.
        height = sum(part.height for part in hessian.parts)
        self.suits_dual = has_full_curvature(self.blocks) and height < settings.FEW_ROWS * size
        self.is_truncated = False
        if size > settings.FEW_ENTRIES or hessian.block_cost(size) >= settings.CHEAP_STEP_WORK:
            self._choose(self.blocks.prox(self.gradient, self.x, self.lipschitz * self.metric))

    def _choose(self, proximal: Proximal) -> None:
        """The entries on the move and those that the proximal step moves most, unless all cost less."""
        hessian, is_chosen = self.hessian, ~resting(self.blocks, self.x)
        support, entering = (
            int(np.count_nonzero(is_chosen)),
            np.flatnonzero((proximal.point != self.x) & ~is_chosen),
        )
        room = max(settings.FEWEST_ENTERING, int(settings.ENTERING_SHARE * support))
        if is_truncated := entering.size > room:
            moves = (proximal.point[entering] - self.x[entering]) ** 2 * self.metric[entering]
            entering = entering[np.argpartition(-moves, room)[:room]]
        is_chosen[entering] = True
        blocks, index = restrict(self.blocks, is_chosen, self.x)

        solves = settings.POLYHEDRAL_SOLVES if self.is_polyhedral else settings.CURVED_SOLVES
        if any(isinstance(block, Spectral) for block in blocks.blocks):
            solves = settings.SPECTRAL_SOLVES
        on_chosen = on_all = np.inf
        if 0 < index.size <= settings.LARGEST_DENSE:
            response_cost = proximal.face().response.cost if index.size > support + entering.size else 0.0
            solve_cost = dense_cost((support + 2 * index.size) // 3, response_cost)
            on_chosen = hessian.block_cost(index.size) + solves * solve_cost
        if on_chosen > settings.CHEAP_STEP_WORK:
            self._choice: SystemChoice = choose_system(hessian, proximal.face(), not self.suits_dual, False)
            solves = solves if self._choice.is_exact else max(solves, settings.CURVED_SOLVES)
            on_all = solves * (self._choice.cost + 2 * hessian.product_cost)
        self.is_dense, self.cost = on_chosen <= on_all, min(on_chosen, on_all)
        if self.is_dense:
            self.blocks, self.index, self.is_truncated = blocks, index, is_truncated
            self.x, self.gradient, self.metric = self.x[index], self.gradient[index], self.metric[index]

    def apply(self, vector: Array) -> Array:
        return self._dense @ vector if self.is_dense else self.hessian.apply(vector)

    def system_on(self, face: Face, is_shifted: bool) -> tuple[LinearSystem, bool]:
        """The Hessian on a face, and whether its solves are exact."""
        if self.is_dense:
            return DenseSystem(self._dense.principal(face.index)), True
        choice = choose_system(self.hessian, face, is_shifted)
        return choice.build(face.index), choice.is_exact

    def whole_system(self) -> LinearSystem | None:
        """The Hessian on all of the working set, if factoring that is cheap."""
        if self.is_dense:
            return self._dense
        if self._choice.build == self.hessian.batched:
            return self.hessian.batched(self.index)
        size = self.x.size
        wide = sum(map(row_count, self.blocks.blocks)) + sum(
            part.split_cost(size)[1] for part in self.hessian.parts
        )
        is_cheap = size * wide**2 <= settings.MOST_WOODBURY_WORK and wide <= settings.FEW_ROWS * size
        return self.hessian.sparse(self.index) if self._choice.is_exact and is_cheap else None

    def root_cost(self) -> float:
        """The work of the Hessian's QR factorization, or infinity if there is no use for it."""
        entries = sum(part.map.shape[0] for part in self.hessian.parts) * self.x.size
        is_possible = self.is_dense and self.is_polyhedral and 0 < entries <= settings.MOST_COPIED_ENTRIES
        return float(entries) * self.x.size if is_possible else np.inf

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
        store = self.hessian.layouts[position].store
        return None if isinstance(term, QuadraticTerm) else store.apply(self.index, values)

    @cached_property
    def _dense(self) -> DenseSystem:
        return self.hessian.dense(self.index)
