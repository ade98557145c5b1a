"""The Newton subproblem where g is polyhedral: a quadratic program on one cell of g."""

from collections.abc import Callable

import numpy as np

from fwmodel.arrays import EPSILON, Array
from fwmodel.oracles.base import Block
from fwmodel.oracles.cells import PolyhedralCell, is_polyhedral
from fwmodel.solver import settings
from fwmodel.solver.correctors.newton.box_qp import BoxQP
from fwmodel.solver.correctors.newton.working_set import WorkingSet
from fwmodel.solver.linsys.base import DisjointRows, LinearSystem
from fwmodel.solver.linsys.dense import DenseSystem
from fwmodel.solver.multipliers.envelope import Envelope
from fwmodel.solver.objective import Point

# The cost, bounds, noise and side of a slack that is held at zero.
NO_SLACK = np.array([[0.0], [0.0], [0.0], [0.0], [-1.0]])


class PiecewiseQP:
    """Minimize ⟨cost, d⟩ + ½·dᵀ(H + damping·metric)d + g(x + d) over a working set."""

    def __init__(self, point: Point, working: WorkingSet, system: LinearSystem, damping: float) -> None:
        self.blocks: list[Block] = list(working.blocks.blocks)
        self.x, self.cost, self.metric = working.x, working.gradient, working.metric
        self.system, self.damping, self._size = system, damping, working.x.size
        for position, term in enumerate(point.objective.smooth.terms):
            if isinstance(term.function, Envelope) and self._has_room_for(term.function):
                self._add_slacks(term.function, point.images[position], working, position)

    def _has_room_for(self, envelope: Envelope) -> bool:
        block, count = envelope.coupling.block, self.x.size - self._size + envelope.penalty.size
        is_few = count <= max(settings.FEW_SLACKS, settings.SLACK_SHARE * self._size)
        is_simple = (
            isinstance(self.system, DenseSystem) and not envelope.coupling.inner and is_polyhedral(block)
        )
        return is_few and is_simple and not np.array_equal(*block.extent())

    def _add_slacks(self, envelope: Envelope, image: Array, working: WorkingSet, position: int) -> None:
        """An envelope is a square, minimized over a slack. With that as a variable, the model is exact."""
        size, end, penalty, hessian = self._size, self.x.size, envelope.penalty, working.hessian
        split, columns = envelope.split(image), hessian.layouts[position].columns(working.index)
        assert split.proximal and isinstance(self.system, DenseSystem)
        weighted, matrix = penalty[:, None] * columns, np.zeros((end + penalty.size,) * 2)
        matrix[:end, :end] = self.system.matrix
        matrix[:size, :size] += columns.T @ (weighted - hessian.weights[position].apply(columns))
        matrix[end:, :size], matrix[:size, end:] = -weighted, -weighted.T
        np.fill_diagonal(matrix[end:, end:], penalty)
        self.system = DenseSystem(matrix)
        self.metric = np.maximum(np.concatenate([self.metric, penalty]), matrix.diagonal())
        self.x = np.concatenate([self.x, split.proximal.point])
        self.cost = np.concatenate([self.cost, -split.multiplier])
        self.blocks.append(envelope.coupling.block)

    def minimize(self, is_late: Callable[[], bool]) -> Array | None:
        """The minimum on the cell around x, or None if that fails. The next step may cross a kink."""
        cell = PolyhedralCell.around(self.blocks, self.x, self.cost)
        side = cell.sides(self.x)
        own = cell.slope + cell.balancing_push(self.cost + cell.slope, (side == 0) / self.metric)
        # A row's dual is unknown, and NaN, if all its entries rest. Then they all get a chance.
        stays = side * (self.cost + own) <= settings.QP_TOLERANCE * np.abs(own)
        point = self._on_cell(cell, side * (stays | (cell.lower >= cell.upper)), is_late)
        return point[: self._size] if point is not None and np.isfinite(point).all() else None

    def _on_cell(self, cell: PolyhedralCell, side: Array, is_late: Callable[[], bool]) -> Array | None:
        """From the guess `side`, in units in which the Hessian's diagonal and the rows' lengths are one."""
        x, cost = self.x, self.cost
        scale = (self.metric + cell.curvature) ** -0.5
        lengths = np.sqrt(cell.row_sums((cell.normal * scale) ** 2))
        normal = cell.normal * scale / np.append(lengths, 1.0)[cell.row]
        rows = DisjointRows(cell.row, normal, cell.least < cell.most)
        system = self.system.kkt(scale, (self.damping * self.metric + cell.curvature) * scale**2, rows)
        if system is None:
            return None
        noise = 16 * EPSILON * (np.abs(cost) + np.abs(cell.slope))
        lower, upper = (cell.lower - x) / scale, (cell.upper - x) / scale
        table = np.array([(cost + cell.slope) * scale, lower, upper, noise * scale, side])
        if rows.has_slack.any():
            # A row with room gets a slack, which starts at its limit if the row does.
            least, most = np.minimum(cell.least, 0) / lengths, np.maximum(cell.most, 0) / lengths
            near, zeros = settings.AT_LIMIT * cell.row_sums(np.abs(normal * x / scale)), np.zeros(least.size)
            slacks = np.array([zeros, least, most, zeros, np.where(most <= near, 1, -1.0 * (least >= -near))])
            table = np.hstack([table, np.where(rows.has_slack, slacks, NO_SLACK), NO_SLACK])
        *program, guess = table.take(system.places, axis=1)
        try:
            solution = BoxQP(system, *program).solve(guess.astype(np.int8), is_late)
        except (np.linalg.LinAlgError, RuntimeError):
            return None
        move = np.empty(table.shape[1])
        move[system.places] = np.where(solution.side == 0, solution.move, np.inf * solution.side)
        return cell.placed(x, move[: x.size] * scale, scale**2)
