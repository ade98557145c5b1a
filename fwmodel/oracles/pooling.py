"""Least squares along a chain, with a price on each rise and each fall between neighbours.

    minimize ½·Σ metric·(x − target)² + Σ up[i]·max(x[i + 1] − x[i], 0) + down[i]·max(x[i] − x[i + 1], 0)

An infinite price forbids the move, and two zero prices end a chain. The last entry has such a pair.
"""

from collections import deque
from math import inf

import numpy as np
from scipy.optimize import isotonic_regression

from fwmodel.arrays import EPSILON, Array, Index, Mask

# One call of SciPy's, or one round of splitting, costs as much as this many entries do in a Python loop.
ENTRIES_PER_CALL = 100
# Splitting takes about 2·log₂ n rounds, but one for each period of a periodic signal.
MOST_ROUNDS = 40
# A guess that is still wrong after so many repairs is further off than a fresh start.
MOST_REPAIRS = 4


def pooled(target: Array, metric: Array, up: Array, down: Array, near: Array | None = None) -> Array:
    """The minimizer. Pooled entries are exactly equal. It is found sooner if `near` jumps where it does."""
    is_last = (up == 0) & (down == 0)
    ends = np.flatnonzero(is_last) + 1
    is_isotonic = not up.any() and np.count_nonzero(down == inf) + ends.size == target.size
    if is_isotonic and (ends.size - 1) * ENTRIES_PER_CALL <= target.size:
        runs = map(slice, np.append(0, ends[:-1]), ends)
        return np.concatenate([isotonic_regression(target[run], weights=metric[run]).x for run in runs])
    mass = metric * target
    x = None if near is None else _from_guess(mass, metric, up, down, is_last, near)
    if x is None:
        x = _by_splitting(mass, metric, up, down, is_last)
    return _in_order(x, metric, up, down, is_last)


def runs_of(is_last: Mask) -> tuple[Index, Index]:
    """The starts and lengths of the runs that end at the marked entries."""
    ends = np.flatnonzero(is_last) + 1
    starts = np.concatenate([[0], ends[:-1]])
    return starts, ends - starts


def _from_guess(
    mass: Array, metric: Array, up: Array, down: Array, is_last: Mask, near: Array
) -> Array | None:
    """Solves between the jumps of `near`, and drops those that then go the wrong way. None if that lasts."""
    signs = np.sign(np.diff(near))
    links = np.flatnonzero(signs * ~is_last[:-1])
    signs, x, is_due = signs[links], np.empty(mass.size), np.ones(mass.size, dtype=bool)
    prices, dropped = np.where(signs > 0, up[links], -down[links]), None
    for _ in range(MOST_REPAIRS):
        shifted, is_cut = mass.copy(), is_last.copy()
        shifted[links] += prices
        shifted[links + 1] -= prices
        is_cut[links] = True
        if dropped is not None:
            starts, counts = runs_of(is_cut)
            is_touched = np.zeros(starts.size, dtype=bool)
            is_touched[starts.searchsorted(dropped, side="right") - 1] = True
            is_due = is_touched.repeat(counts)
        x[is_due] = _by_splitting(*(part[is_due] for part in (shifted, metric, up, down, is_cut)))
        is_right = signs * (x[links + 1] - x[links]) >= 0
        if is_right.all():
            return x
        if 2 * np.count_nonzero(is_right) < links.size:
            break
        dropped, links, signs, prices = links[~is_right], links[is_right], signs[is_right], prices[is_right]
    return None


def _by_splitting(mass: Array, metric: Array, up: Array, down: Array, is_last: Mask) -> Array:
    """The taut string, found as quickhull finds a hull, in all runs at once.

    With a run held level, the link whose multiplier exceeds its price the most is a jump of the solution.
    """
    x, index, is_last = np.empty(mass.size), np.arange(mass.size), is_last.copy()
    for _ in range(MOST_ROUNDS):
        if index.size <= ENTRIES_PER_CALL:
            break
        starts, counts = runs_of(is_last)
        totals = np.add.reduceat(mass, starts)
        x[index] = levels = (totals / np.add.reduceat(metric, starts)).repeat(counts)
        multipliers = np.cumsum(metric * levels - mass)
        multipliers -= np.concatenate([[0.0], multipliers[starts[1:] - 1]]).repeat(counts)
        is_open, jumps = np.zeros(starts.size, dtype=bool), []
        for excess, prices, sign in ((multipliers - up, up, 1.0), (-multipliers - down, down, -1.0)):
            excess[is_last] = 0.0
            worst = np.maximum.reduceat(excess, starts)
            is_cut = worst > 4 * EPSILON * np.abs(totals)
            is_open |= is_cut
            links = np.flatnonzero(excess == np.where(is_cut, worst, np.nan).repeat(counts))
            jumps.append((links, sign * prices[links]))
        for links, prices in jumps:
            mass[links] += prices
            mass[links + 1] -= prices
            is_last[links] = True
        if not is_open.all():
            kept = np.flatnonzero(is_open.repeat(counts))
            index, mass, metric, up, down, is_last = (
                part[kept] for part in (index, mass, metric, up, down, is_last)
            )
    sides = (np.where(is_last, 0.0, side).tolist() for side in (up, down))
    x[index] = _by_messages(mass.tolist(), metric.tolist(), *sides)
    return x


def _by_messages(masses: list[float], metric: list[float], up: list[float], down: list[float]) -> list[float]:
    """Dynamic programming, in linear time whatever the data.

    The best cost so far, as a function of the current entry, has a piecewise linear derivative. It is
    a·x + b before the first knot and c·x + d after the last. A knot holds its place and both changes.
    """
    knots: deque[tuple[float, float, float]] = deque()
    a = b = c = d = 0.0
    limits = []
    for mass, weight, rise, fall in zip(masses, metric, up, down):
        a, b, c, d, low, high = a + weight, b - mass, c + weight, d - mass, -inf, inf
        if fall < inf:
            while knots and a * knots[0][0] + b < -fall:
                _, slope, height = knots.popleft()
                a, b = a + slope, b + height
            if not knots:
                a, b = c, d
            low = (-fall - b) / max(a, weight)
        if rise < inf:
            while knots and c * knots[-1][0] + d > rise:
                _, slope, height = knots.pop()
                c, d = c - slope, d - height
            if not knots:
                c, d = a, b
            high = (rise - d) / max(c, weight)
        if not (rise or fall):
            knots.clear()
            a, b, c, d, high = 0.0, 0.0, 0.0, 0.0, low
        else:
            if fall < inf:
                knots.appendleft((low, a, b + fall))
                a, b = 0.0, -fall
            if rise < inf:
                knots.append((high, -c, rise - d))
                c, d = 0.0, rise
        limits.append((low, high))
    x, entry = [], 0.0
    for low, high in reversed(limits):
        entry = low if entry < low else high if entry > high else entry
        x.append(entry)
    return x[::-1]


def _in_order(x: Array, metric: Array, up: Array, down: Array, is_last: Mask) -> Array:
    """Pools the neighbours that round-off has left in a forbidden order."""
    while True:
        steps = np.append(np.diff(x), 0.0)
        is_wrong = ((steps > 0) & (up == inf)) | ((steps < 0) & (down == inf))
        if not is_wrong.any():
            return x
        starts, counts = runs_of(is_last | ((steps != 0) & ~is_wrong))
        firsts = x[starts].repeat(counts)
        shifts = np.add.reduceat(metric * (x - firsts), starts) / np.add.reduceat(metric, starts)
        x = firsts + shifts.repeat(counts)
