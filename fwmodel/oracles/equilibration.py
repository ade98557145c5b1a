"""Units for a polytope's rows and columns in which a library's absolute tolerances mean what they should."""

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index
from fwmodel.deadline import check_time

# An entry says nothing of units below this share of its row's largest: as written, and once roughly scaled.
ROUND_OFF, NEGLIGIBLE = 1e-14, 1e-7
# Limits further than this factor from the most ordinary one stand for zero, or for no limit.
SPREAD = 1e10
# A tolerance of 1e-10 is lost in the round-off of a vertex much larger than this.
LARGEST_ENTRY = 1e4
GEOMETRIC_PASSES = 6


def equilibrate(matrix: sp.csr_array, limits: Array, bounds: Array) -> tuple[Array, Array]:
    """Powers of two for the rows and the columns, which bring the entries and the vertices near one.

    `limits` holds the lower and the upper limits of the rows, and `bounds` those of the columns.
    """
    with np.errstate(divide="ignore"):
        rows, columns, read = _balance(matrix)
        shift = _vertex_size(limits, rows, bounds[:, read], -columns[read])
        reach = np.log2(np.abs(bounds).max(axis=0))
    # Small entries ask for a large unit, in which a column's whole range could pass for zero.
    columns = np.minimum(columns + shift, np.where(reach > -np.inf, reach, np.inf))
    return 2 ** np.round(rows - shift), 2 ** np.round(columns)


def _balance(matrix: sp.csr_array) -> tuple[Array, Array, Index]:
    """Logarithms of scales, and the columns whose entries count.

    Geometric means undo any units, but one tiny entry throws them far off. Maxima do not see tiny
    entries, and so tell which to leave out.
    """
    entries, (height, width) = matrix.tocoo(), matrix.shape
    logs = np.log2(np.abs(entries.data))
    kept = logs > _maxima(entries.row, logs, height)[entries.row] + np.log2(ROUND_OFF)
    row, column, logs = entries.row[kept], entries.col[kept], logs[kept]

    def by_maxima(columns: Array) -> tuple[Array, Array]:
        rows = -_maxima(row, logs + columns[column], height)
        return rows, -_maxima(column, logs + rows[row], width)

    rows, columns = by_maxima(np.zeros(width))
    counts = logs + rows[row] + columns[column] > np.log2(NEGLIGIBLE)
    for _ in range(GEOMETRIC_PASSES):
        check_time()
        rows = -_means(row[counts], (logs + columns[column])[counts], height)
        columns = -_means(column[counts], (logs + rows[row])[counts], width)
    return *by_maxima(columns), np.unique(column)


def _vertex_size(limits: Array, row_logs: Array, bounds: Array, bound_logs: Array) -> float:
    """The logarithm of a typical entry of a vertex, once the matrix is balanced."""
    ends = np.hstack([limits, bounds])
    written = np.log2(np.abs(ends))
    logs = written + np.concatenate([row_logs, bound_logs])
    # A limit that rules out zero cannot be a loose one: every vertex is at least that large.
    least = logs[np.array([ends[0] > 0, ends[1] < 0])].max(initial=-np.inf)
    counts = np.isfinite(logs) & (logs >= least - np.log2(LARGEST_ENTRY))
    if not counts.any():
        return 0.0
    # Only as the user wrote them does 1e-17 beside 1 differ from 1 beside 1e17.
    ordinary = logs[counts][np.abs(written[counts]).argmin()]
    counts &= np.abs(logs - ordinary) <= np.log2(SPREAD)
    is_row = np.arange(ends.shape[1]) < row_logs.size
    # A loose limit says nothing about the size of a vertex, so the smaller kind decides.
    return min(float(np.median(logs[kind])) for kind in (counts & is_row, counts & ~is_row) if kind.any())


def _means(groups: Index, values: Array, count: int) -> Array:
    return np.bincount(groups, values, count) / np.maximum(np.bincount(groups, minlength=count), 1)


def _maxima(groups: Index, values: Array, count: int) -> Array:
    """Zero for an empty group."""
    maxima = np.full(count, -np.inf)
    np.maximum.at(maxima, groups, values)
    return np.where(maxima > -np.inf, maxima, 0.0)
