"""A quadratic on one cell of g, brought to the scale and the form of a Program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index
from fwmodel.oracles.cells import Cell
from fwmodel.solver.correctors.newton.box_qp.program import Program
from fwmodel.solver.linsys.matrices import Batch, Single, SparsePlusThin, Squared

# The least damping that a Cholesky factorization bears.
CELL_DAMPING = 1e-12
# Woodbury's identity loses as many digits as the sparse part is near to singular.
THIN_DAMPING = 1e-9
# The cost, bounds, noise and side of a slack that is held at zero.
NO_SLACK = np.array([0.0, 0.0, 0.0, 0.0, -1.0])


class Curvature(NamedTuple):
    """H + damping·diag(metric). With `groups`, row i of `matrix` is H's within entry i's group."""

    matrix: Any
    groups: Index | None
    metric: Array
    damping: float

    def apply(self, move: Array) -> Array:
        product = self.damping * self.metric * move
        if self.groups is None:
            return product + self.matrix @ move
        product[self.groups] += np.einsum("gij,gj->gi", self.matrix[self.groups], move[self.groups])
        return product


def minimize_on(
    cell: Cell,
    x: Array,
    cost: Array,
    noise: Array,
    curvature: Curvature,
    side: Array,
    is_late: Callable[[], bool],
) -> tuple[Array, Array] | None:
    """The minimum on the cell and the rows' force there, from the guess `side`. None if that fails."""
    scale = (curvature.metric + cell.curvature) ** -0.5
    diagonal = (curvature.damping * curvature.metric + cell.curvature) * scale**2
    lengths = np.sqrt(cell.row_sums((cell.normal * scale) ** 2))
    normal = cell.normal * scale / np.append(lengths, 1.0)[cell.row]
    entries = np.array(
        [cost * scale, (cell.lower - x) / scale, (cell.upper - x) / scale, noise * scale, side]
    )

    # A row with room gets a slack, which starts at its limit if the row does.
    least, most = np.minimum(cell.least, 0) / lengths, np.maximum(cell.most, 0) / lengths
    near, zeros = 1e-12 * cell.row_sums(np.abs(normal * x / scale)), np.zeros(least.size)
    slacks = np.array([zeros, least, most, zeros, np.where(most <= near, 1, -1.0 * (least >= -near))])
    has_slack = cell.least < cell.most
    if curvature.groups is None:
        system: Single | Batch = _single(curvature.matrix, scale, diagonal, cell.row, normal, has_slack)
        entries, where = np.hstack([entries, slacks[:, has_slack]]), np.arange(x.size)
    else:
        where, row = curvature.groups.T, cell.row[curvature.groups]
        if (row != row[:, :1]).any() or np.count_nonzero(row[:, 0] >= 0) != least.size:
            return None
        entries, row = entries[:, where], row[:, 0]
        system = _batch(curvature.matrix, where, scale, diagonal, normal, np.append(has_slack, False)[row])
        if has_slack.any():
            slacks = np.column_stack([np.where(has_slack, slacks, NO_SLACK[:, None]), NO_SLACK])
            entries = np.concatenate([entries, slacks[:, None, row]], axis=1)

    try:
        answer = Program(system, *entries[:4]).solve(entries[4].astype(np.int8), is_late)
    except (np.linalg.LinAlgError, RuntimeError):
        return None
    move, push, count = np.empty(x.size), np.empty(x.size), len(where)
    move[where] = np.where(answer.side == 0, answer.move, np.inf * answer.side)[:count]
    push[where] = answer.push[:count]
    point = cell.placed(x, move * scale, scale**2)
    return (point, push / scale) if point is not None and np.isfinite(point).all() else None


def _single(
    matrix: Any, scale: Array, diagonal: Array, row: Index, normal: Array, has_slack: Array
) -> Single:
    """Adding RᵀR changes nothing where R·d = 0, and makes H definite across the rows."""
    size, extra = scale.size, int(has_slack.sum())
    rows, inside = np.zeros((has_slack.size, size + extra)), np.flatnonzero(row >= 0)
    rows[row[inside], inside] = normal[inside]
    rows[has_slack, size + np.arange(extra)] = -1.0
    if isinstance(matrix, SparsePlusThin):
        # RᵀR would fill it in. The damping, and the same for the slacks, has to do instead.
        sizes = sp.diags_array(scale, shape=(size, size + extra), format="csc")
        shift = np.append(diagonal, np.zeros(extra))
        shift = sp.diags_array(
            np.maximum(shift, THIN_DAMPING if matrix.left.size or len(rows) else CELL_DAMPING)
        )
        sparse = sp.csc_array(sizes.T @ matrix.sparse @ sizes + shift)
        return Single(SparsePlusThin(sparse, sizes.T @ matrix.left, sizes.T @ matrix.right), rows)
    if isinstance(matrix, Squared):
        root = np.vstack([matrix.root * scale, np.diag(np.sqrt(diagonal))])
        return Single(Squared(np.vstack([np.pad(root, ((0, 0), (0, extra))), rows])), rows)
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
