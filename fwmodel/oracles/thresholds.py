"""Projection onto weighted simplices, which is also the core of projection onto ℓ1 balls."""

import numpy as np

from fwmodel.arrays import EPSILON, TINY, Array, Mask, row_sums

LONGEST_SORT = 3000


def shrink(
    heights: Array, rates: Array, total: Array, binding: Mask | None = None
) -> tuple[Array, Array] | None:
    """max(heights − μ·rates, 0) and μ, for the `threshold` μ. None if round-off hides the answer.

    A row that is not `binding` meets its total at μ = 0.
    """
    level = threshold(heights, rates, total)
    if binding is not None:
        level[~binding] = 0.0
    kept = rates * -level[:, None]
    kept += heights
    np.maximum(kept, 0.0, out=kept)
    excess = row_sums(kept) - total
    error = np.abs(excess / (total + TINY)).max()
    if error <= 8 * EPSILON:
        return kept, level
    if not error <= 1e-9:
        return None
    # μ has run out of digits: take the last step on the points themselves.
    moves = rates * (kept > 0)
    moves *= (excess / (row_sums(moves) + TINY))[:, None]
    kept -= moves
    return (kept, level) if kept.min() >= 0 else None


def threshold(heights: Array, rates: Array, total: Array) -> Array:
    """For each row, the μ with Σ max(heights − μ·rates, 0) = total. Rates are positive."""
    count, width = heights.shape
    if count == 1:
        return np.array([_one_row(heights[0], rates[0], total[0])])
    if width <= 32 and count >= 50:
        return _short_rows(np.ascontiguousarray(heights.T), np.ascontiguousarray(rates.T), total)
    order = np.argsort(-heights / rates, axis=1) + np.arange(0, rates.size, width)[:, None]
    tops = heights.take(order).cumsum(axis=1)
    return ((tops - total[:, None]) / rates.take(order).cumsum(axis=1)).max(axis=1)


def _one_row(heights: Array, rates: Array, total: float) -> float:
    """Every subset of the entries gives a lower bound on μ, and the right subset gives μ itself."""
    ratios = heights / rates
    if heights.size > LONGEST_SORT:
        level = _one_row(heights[::32], rates[::32], total)
        while heights.size > LONGEST_SORT:
            level = max(level, (heights.sum() - total) / rates.sum())
            kept = np.flatnonzero(ratios > level)
            if kept.size in (0, heights.size):
                return level
            heights, rates, ratios = heights[kept], rates[kept], ratios[kept]
    if rates[0] == rates[-1] and (rates == rates[0]).all():
        heights = np.sort(heights)[::-1]
    else:
        order = ratios.argsort()[::-1]
        heights, rates = heights[order], rates[order]
    levels = (heights.cumsum() - total) / rates.cumsum()
    return levels[levels.argmax()]


def _short_rows(heights: Array, rates: Array, total: Array) -> Array:
    """Michelot's method, with one row per column: NumPy is slow along short rows."""
    level = np.maximum(
        ((heights - total) / rates).max(axis=0), (heights.sum(axis=0) - total) / rates.sum(axis=0)
    )
    ratios, kept, count = heights / rates, np.empty(heights.shape), heights.size
    while True:
        above = ratios > level
        previous, count = count, int(np.count_nonzero(above))
        if count >= previous:
            return level
        kept[:] = above
        tops, slopes = np.einsum("ij,ij->j", heights, kept), np.einsum("ij,ij->j", rates, kept)
        level = np.fmax(level, (tops - total) / slopes)


def capped_threshold(heights: Array, rates: Array, least: Array, most: Array, total: Array) -> Array:
    """For each row, about the μ with Σ clip(heights − μ·rates, least, most) = total. Limits are finite.

    Where a whole interval of μ will do, as at a vertex, this is its middle.
    """
    breaks = np.hstack([(heights - most) / rates, (heights - least) / rates])
    starts = np.arange(0, breaks.size, breaks.shape[1])
    order = breaks.argsort(axis=1) + starts[:, None]
    breaks, slopes = breaks.take(order), np.hstack([rates, -rates]).take(order).cumsum(axis=1)
    falls = np.zeros(breaks.shape)
    falls[:, 1:] = (slopes[:, :-1] * (breaks[:, 1:] - breaks[:, :-1])).cumsum(axis=1)
    wanted, level = row_sums(most) - total, 0.0
    for nudged in (wanted * (1 - 1e-14), wanted * (1 + 1e-14)):
        last = np.clip((falls < nudged[:, None]).sum(axis=1) - 1, 0, breaks.shape[1] - 2) + starts
        beyond = np.fmax((nudged - falls.take(last)) / slopes.take(last), 0.0)
        level = level + np.minimum(breaks.take(last) + beyond, breaks.take(last + 1)) / 2
    return np.asarray(level)
