"""The Newton subproblem where g is polyhedral: a quadratic program on one cell of g after another."""

from collections.abc import Callable

import numpy as np

from fwmodel.arrays import EPSILON, Array
from fwmodel.oracles.base import Block
from fwmodel.oracles.cells import Cell, is_polyhedral
from fwmodel.solver.correctors.newton.box_qp.scaling import Curvature, minimize_on
from fwmodel.solver.correctors.newton.working_set import WorkingSet
from fwmodel.solver.linsys.matrices import SparsePlusThin
from fwmodel.solver.multipliers.envelope import EnvelopeTerm
from fwmodel.solver.objective import Point

MOST_CELLS = 3
FEW_SLACKS = 150
# Asking for this little damping gets a factorization by QR, which can bear it.
DEEP_DAMPING = 1e-21


def cell_step(point: Point, working: WorkingSet, damping: float, is_late: Callable[[], bool]) -> Array | None:
    """The Newton point on the working set. None unless g is polyhedral, and H can be factored."""
    if not (working.is_polyhedral and working.x.size):
        return None
    if damping <= DEEP_DAMPING:
        return CellModel(working, Curvature(working.squared(), None, working.metric, damping)).minimize(
            is_late
        )
    hessian, groups = working.hessian, None if working.is_dense else working.hessian.groups
    matrix: Array | SparsePlusThin | None
    if working.is_dense:
        matrix = working.matrix
    else:
        matrix = working.sparse_matrix() if groups is None else hessian.group_rows[1]
    if matrix is None:
        return None
    model = CellModel(working, Curvature(matrix, groups, working.metric, damping))
    if working.is_dense:
        model.add_slacks(point, working)
    best = model.minimize(is_late)
    if best is not None and groups is not None:
        product = hessian.apply(move := best - working.x)
        error = product - model.curvature._replace(damping=0.0).apply(move)
        if np.abs(error).max() > 1e-4 * np.abs(product).max():
            # A tie between a few groups can slip past the first test.
            hessian.forget_groups()
            return None
    return None if best is None else best[: working.x.size]


class CellModel:
    """⟨cost, d⟩ + ½·⟨d, curvature·d⟩ + g(x + d)."""

    def __init__(self, working: WorkingSet, curvature: Curvature) -> None:
        self.blocks: list[Block] = list(working.blocks.blocks)
        self.x, self.cost, self.curvature = working.x, working.gradient, curvature

    def add_slacks(self, point: Point, working: WorkingSet) -> None:
        """An envelope is a square, minimized over a slack. With that as a variable, the model is exact."""
        size, hessian = self.x.size, working.hessian
        for position, (term, image) in enumerate(zip(point.objective.smooth.terms, point.images)):
            if not isinstance(term, EnvelopeTerm):
                continue
            coupling, penalty, end = term.function.coupling, term.function.penalty, self.x.size
            is_few = end - size + penalty.size <= max(FEW_SLACKS, size // 3)
            if coupling.inner or not (is_few and is_polyhedral(coupling.block)):
                continue
            if np.array_equal(*coupling.block.extent()):
                continue
            split, columns = term.function.split(image), hessian.layouts[position].columns(working.index)
            assert split.proximal
            pulled, matrix = penalty[:, None] * columns, np.zeros((end + penalty.size,) * 2)
            matrix[:end, :end] = self.curvature.matrix
            matrix[:size, :size] += columns.T @ (pulled - hessian.weights[position].apply(columns))
            matrix[end:, :size], matrix[:size, end:] = -pulled, -pulled.T
            np.fill_diagonal(matrix[end:, end:], penalty)
            metric = np.maximum(np.concatenate([self.curvature.metric, penalty]), matrix.diagonal())
            self.curvature = self.curvature._replace(matrix=matrix, metric=metric)
            self.x = np.concatenate([self.x, split.proximal.point])
            self.cost = np.concatenate([self.cost, -split.multiplier])
            self.blocks.append(coupling.block)

    def minimize(self, is_late: Callable[[], bool]) -> Array | None:
        """The best point found, if any. A further cell is entered where an entry wants to cross its kink."""
        x, cost, best = self.x, self.cost, None
        steady_push = turning_push = np.zeros(x.size)
        for count in range(MOST_CELLS):
            cell = Cell.around(self.blocks, x, cost + steady_push)
            side, own = cell.sides(x), cell.slope + turning_push * np.sign(cell.normal)
            if not count:
                own = own + cell.balancing_push(cost + own, (side == 0) / self.curvature.metric)
            # A row's force is unknown, and NaN, if all its entries rest. Then they all get a chance.
            enters = ~(side * (cost + steady_push + own) <= 1e-9 * np.abs(own)) & (cell.lower < cell.upper)
            enters &= cell.is_sided | (count == 0)
            if count and not enters.any():
                break
            noise = 16 * EPSILON * (np.abs(self.cost) + np.abs(cell.slope))
            found = minimize_on(cell, x, cost + cell.slope, noise, self.curvature, side * ~enters, is_late)
            if found is None:
                break
            best, push = found
            if not cell.is_sided.any():
                break
            x, cost = best, self.cost + self.curvature.apply(best - self.x)
            steady_push, turning_push = push * ~cell.turns, np.abs(push) * cell.turns
        return best
