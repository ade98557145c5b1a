"""The Newton subproblem as a Program, on one cell of g after another."""

from collections.abc import Callable

import numpy as np

from fwmodel.arrays import EPSILON, Array, Index
from fwmodel.oracles.base import Block
from fwmodel.oracles.cells import Cell, is_polyhedral
from fwmodel.solver.box_qp.matrices import Batch, Single
from fwmodel.solver.box_qp.program import Program
from fwmodel.solver.envelope import EnvelopeTerm
from fwmodel.solver.objective import Point
from fwmodel.solver.working_set import WorkingSet

MOST_CELLS = 3
FEW_SLACKS = 150
LEAST_DAMPING = 1e-12


class CellModel:
    """⟨cost, d⟩ + ½·dᵀHd + g(x + d). With `groups`, row i of `matrix` is H's within entry i's group."""

    def __init__(self, working: WorkingSet, matrix: Array, groups: Index | None = None) -> None:
        self.blocks: list[Block] = list(working.blocks.blocks)
        self.x, self.cost, self.metric = working.x, working.gradient, working.metric
        self.matrix, self.groups = matrix, groups

    def add_slacks(self, point: Point, working: WorkingSet) -> None:
        """An envelope is a square, minimized over a slack. With that as a variable, the model is exact."""
        terms, size = point.objective.smooth.terms, self.x.size
        for position, (term, image) in enumerate(zip(terms, point.images)):
            if not isinstance(term, EnvelopeTerm):
                continue
            coupling, stiffness = term.function.coupling, term.function.stiffness
            known = working.hessian.weights[position]
            is_few = self.x.size - size + stiffness.size <= max(FEW_SLACKS, size // 3)
            if coupling.inner or not (is_few and is_polyhedral(coupling.block)):
                continue
            if np.array_equal(*coupling.block.extent()):
                continue
            split, columns = (
                term.function.split(image),
                working.hessian.layouts[position].columns(working.index),
            )
            assert split.proximal
            pulled, end = stiffness[:, None] * columns, self.x.size
            matrix = np.zeros((end + stiffness.size,) * 2)
            matrix[:end, :end] = self.matrix
            matrix[:size, :size] += columns.T @ (pulled - known.apply(columns))
            matrix[end:, :size], matrix[:size, end:] = -pulled, -pulled.T
            np.fill_diagonal(matrix[end:, end:], stiffness)
            self.matrix, self.metric = matrix, np.concatenate([self.metric, stiffness])
            self.metric[:size] = np.maximum(self.metric[:size], matrix.diagonal()[:size])
            self.x, self.cost = (
                np.concatenate([self.x, split.proximal.point]),
                np.concatenate([self.cost, -split.multiplier]),
            )
            self.blocks.append(coupling.block)

    def apply(self, move: Array) -> Array:
        if self.groups is None:
            return self.matrix @ move
        product = np.empty(move.size)
        product[self.groups] = np.einsum("gij,gj->gi", self.matrix[self.groups], move[self.groups])
        return product

    def minimize(self, damping: float, is_late: Callable[[], bool]) -> Array | None:
        """The best point found, or None if this method does not apply after all."""
        x, cost, best = self.x, self.cost, None
        shift, row_push, turning = (
            max(damping, LEAST_DAMPING) * self.metric,
            np.zeros(x.size),
            np.zeros(x.size),
        )
        for count in range(MOST_CELLS):
            cell = Cell.around(self.blocks, x, cost + row_push)
            side = (x >= cell.upper).astype(np.int8) - (x <= cell.lower) * (1 + (cell.lower >= cell.upper))
            if count:
                enters = side * (
                    cost + cell.slope + row_push + turning * np.sign(cell.normal)
                ) > 1e-9 * np.abs(cell.slope + turning)
                if not (enters := enters & cell.is_sided & (cell.lower < cell.upper)).any():
                    break
            else:
                enters = (cell.lower < cell.upper) & ((cell.row >= 0) | (side * (cost + cell.slope) > 0))
            found = self._on_cell(cell, x, cost, shift, np.where(enters, 0, side), is_late)
            if found is None:
                break
            best = x = found[0]
            if not cell.is_sided.any():
                break
            row_push, turning = found[1] * ~cell.turns, np.abs(found[1]) * cell.turns
            cost = self.cost + self.apply(x - self.x) + shift * (x - self.x)
        return best

    def _on_cell(
        self, cell: Cell, x: Array, cost: Array, shift: Array, side: Array, is_late: Callable[[], bool]
    ) -> tuple[Array, Array] | None:
        """The minimum on the cell, and the rows' force there."""
        scale = (self.metric + cell.curvature) ** -0.5
        normal = cell.normal * scale
        lengths = np.sqrt(cell.row_sums(normal**2))
        normal /= np.append(lengths, 1.0)[cell.row]
        noise = 16 * EPSILON * scale * (np.abs(self.cost) + np.abs(cell.slope))
        entries = np.array(
            [(cost + cell.slope) * scale, (cell.lower - x) / scale, (cell.upper - x) / scale, noise, side]
        )
        least, most = np.minimum(cell.least, 0) / lengths, np.maximum(cell.most, 0) / lengths
        # A row with room gets a slack, which starts at its limit if the row does.
        near = 1e-12 * cell.row_sums(np.abs(normal * x / scale))
        zeros = np.zeros(least.size)
        slacks = np.array([zeros, least, most, zeros, np.where(most <= near, 1, -1.0 * (least >= -near))])
        has_slack, diagonal = cell.least < cell.most, (shift + cell.curvature) * scale**2
        if self.groups is None:
            system: Single | Batch = _single(self.matrix, scale, diagonal, cell.row, normal, has_slack)
            entries, where = np.hstack([entries, slacks[:, has_slack]]), np.arange(x.size)
        else:
            where, row = self.groups.T, cell.row[self.groups]
            if (row != row[:, :1]).any() or np.count_nonzero(row[:, 0] >= 0) != least.size:
                return None
            entries, row = entries[:, where], row[:, 0]
            system = _batch(self.matrix, where, scale, diagonal, normal, np.append(has_slack, False)[row])
            if has_slack.any():
                slacks = np.column_stack([np.where(has_slack, slacks, NO_SLACK[:, None]), NO_SLACK])
                entries = np.concatenate([entries, slacks[:, None, row]], axis=1)
        try:
            answer = Program(system, *entries[:4]).solve(entries[4].astype(np.int8), is_late)
        except np.linalg.LinAlgError:
            return None
        move, push, count = np.empty(x.size), np.empty(x.size), len(where)
        move[where] = np.where(answer.side == 0, answer.move, np.inf * answer.side)[:count]
        push[where] = answer.push[:count]
        point = cell.placed(x, move * scale, scale**2)
        return (point, push / scale) if point is not None and np.isfinite(point).all() else None


NO_SLACK = np.array([0.0, 0.0, 0.0, 0.0, -1.0])


def _single(
    matrix: Array, scale: Array, diagonal: Array, row: Index, normal: Array, has_slack: Array
) -> Single:
    """Adding RᵀR changes nothing where R·d = 0, and makes H definite across the rows."""
    size, extra = scale.size, int(has_slack.sum())
    rows, inside = np.zeros((has_slack.size, size + extra)), np.flatnonzero(row >= 0)
    rows[row[inside], inside] = normal[inside]
    rows[has_slack, size + np.arange(extra)] = -1.0
    scaled = matrix * scale
    scaled *= scale[:, None]
    scaled.flat[:: size + 1] += diagonal
    if not len(rows):
        return Single(scaled, rows)
    total = np.multiply.outer(rows[0], rows[0]) if len(rows) == 1 else rows.T @ rows
    total[:size, :size] += scaled
    return Single(total, rows)


def _batch(
    matrix: Array, where: Index, scale: Array, diagonal: Array, normal: Array, has_slack: Array
) -> Batch:
    size, scales = len(where), scale[where]
    rows = np.vstack([normal[where], -1.0 * has_slack]) if has_slack.any() else normal[where]
    total = rows[:, None] * rows
    for place, entries in enumerate(where):
        total[place, :size] += matrix[entries].T * scales * scales[place]
    total[np.arange(size), np.arange(size)] += diagonal[where]
    return Batch(total, rows)


def cell_step(point: Point, working: WorkingSet, damping: float, is_late: Callable[[], bool]) -> Array | None:
    """The Newton point on the working set. None unless g is polyhedral, and H dense or in groups."""
    hessian = working.hessian
    if not all(map(is_polyhedral, working.blocks.blocks)):
        return None
    if working.is_dense:
        model = CellModel(working, working.matrix)
        model.add_slacks(point, working)
    elif hessian.groups is not None:
        model = CellModel(working, hessian.group_rows[1], hessian.groups)
    else:
        return None
    best = model.minimize(damping, is_late)
    if best is not None and not working.is_dense:
        product = hessian.apply(best - model.x)
        if np.abs(product - model.apply(best - model.x)).max() > 1e-4 * np.abs(product).max():
            # Something ties the groups together after all.
            hessian.forget_groups()
            return None
    return None if best is None else best[: working.x.size]
