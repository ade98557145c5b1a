"""The search for one multiplier per row, shared by budgets and balls."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import EPSILON, TINY, Array


class Trial(NamedTuple):
    """The rows' points at some multipliers. `excess` falls as a multiplier rises, and is 0 when solved."""

    points: Array
    excess: Array
    newton_step: Array


def find_multipliers(
    evaluate: Callable[[Array], Trial], guess: Array, spread: Callable[[], Array], least: float = -np.inf
) -> tuple[Array, Array]:
    """Safeguarded Newton on all rows at once. Returns the points and the multipliers.

    Where the excess jumps across zero, as it does for a linear cost, the points on both sides are blended.
    """
    multipliers, trial = guess, evaluate(guess)
    if not trial.excess.any():
        return trial.points, multipliers
    below, above = _Side(trial, least), _Side(trial, np.inf)
    stride = np.where(np.isfinite(stride := spread()) & (stride > 0), stride, 1.0)
    stride = np.maximum(stride, np.abs(guess))
    for count in range(300):
        below.update(trial, multipliers, trial.excess > 0)
        above.update(trial, multipliers, trial.excess < 0)
        resolution = 4 * EPSILON * np.abs(multipliers) + TINY
        width = above.multipliers - below.multipliers
        open_rows = (np.abs(trial.excess) > 0) & ~((width <= resolution) & (below.excess > 0))
        if not open_rows.any():
            break
        way = np.sign(trial.excess)
        newton = multipliers + way * np.maximum(np.abs(trial.newton_step), resolution / 2)
        trusted = (newton > below.multipliers) & (newton < above.multipliers)
        if count > 8 and count % 2:
            trusted &= (np.abs(trial.newton_step) <= 1e-6 * np.abs(multipliers)) & (count < 24)
        if not trusted[open_rows].all():
            outward = np.clip(multipliers + way * stride, -1 / TINY, 1 / TINY)
            newton = np.where(
                trusted, newton, np.where(width < np.inf, _between(below, above, count), outward)
            )
            growth = 4.0 ** max(1, count - 8)
            stride = np.where(trusted, stride, np.maximum(growth * stride, np.abs(multipliers)))
        if (newton == multipliers)[open_rows].all():
            break
        multipliers = np.where(open_rows, newton, multipliers)
        trial = evaluate(multipliers)
    jumps = (trial.excess != 0) & (below.excess > 0) & (above.excess < 0)
    if not jumps.any():
        return trial.points, multipliers
    # Starting from the side nearer to the root keeps a distant side from swamping it.
    shares = np.minimum(below.excess, -above.excess) / (below.excess - above.excess)
    from_below = (below.excess < -above.excess)[:, None]
    near, far = (
        np.where(from_below, below.points, above.points),
        np.where(from_below, above.points, below.points),
    )
    blend = np.where(shares[:, None] > 0, near + shares[:, None] * (far - near), near)
    return np.where(jumps[:, None], blend, trial.points), multipliers


class _Side:
    """The nearest trial so far on one side of each row's root."""

    def __init__(self, trial: Trial, multiplier: float) -> None:
        self.points = trial.points
        self.excess = np.zeros(trial.excess.size)
        self.multipliers = np.full(trial.excess.size, multiplier)

    def update(self, trial: Trial, multipliers: Array, rows: Array) -> None:
        if rows.all():
            self.points, self.excess, self.multipliers = trial.points, trial.excess, multipliers
        elif rows.any():
            self.points = np.where(rows[:, None], trial.points, self.points)
            self.excess = np.where(rows, trial.excess, self.excess)
            self.multipliers = np.where(rows, multipliers, self.multipliers)


def _between(below: _Side, above: _Side, count: int) -> Array:
    """Take turns at the secant and at halving; a bracket over many decades is halved in the exponent."""
    low, high = below.multipliers, above.multipliers
    small, large = np.minimum(np.abs(low), np.abs(high)), np.maximum(np.abs(low), np.abs(high))
    deepest = np.maximum(1e-4 ** max(1, count - 8) * large, TINY)
    geometric = np.sign(low + high) * np.sqrt(np.maximum(small, deepest)) * np.sqrt(large)
    straddles = (low < 0) & (high > 0)
    middle = np.where(~straddles & (large > 16 * small), geometric, (low + high) / 2)
    if count > 8:
        middle[straddles] = 0.0
    if count % 2:
        return middle
    secant = low + (high - low) * (below.excess / (below.excess - above.excess))
    return np.where((secant > low) & (secant < high), secant, middle)


def find_multiplier(
    evaluate: Callable[[float], tuple[Array, float, float]],
    guess: float,
    stride: Callable[[], float],
    least: float = -np.inf,
) -> tuple[Array, float] | None:
    """The quick search for a single row: `evaluate` returns the fields of a trial, with plain numbers.

    With an excess of zero, the step is one that the point has already taken.
    None means a hard case, such as a jump, which is left to `find_multipliers`.
    """
    multiplier, low, high, reach = guess, least, np.inf, 0.0
    low_excess = high_excess = np.nan
    for count in range(30):
        point, excess, step = evaluate(multiplier)
        if excess == 0:
            return point, multiplier + step
        if excess > 0:
            low, low_excess = multiplier, excess
        elif excess < 0:
            high, high_excess = multiplier, excess
        else:
            return None
        multiplier += step
        if low < multiplier < high:
            continue
        if high - low == np.inf:
            reach = 4 * reach or stride()
            multiplier = low + reach if excess > 0 else high - reach
        else:
            share = low_excess / (low_excess - high_excess)
            multiplier = low + (high - low) * (share if count % 2 and 0 < share < 1 else 0.5)
        if not low < multiplier < high:
            return None
    return None
