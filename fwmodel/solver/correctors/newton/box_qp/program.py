"""The program, and two ways to find the face on which its solution lies."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import Array, Mask
from fwmodel.solver.linsys.matrices import Batch, Single

MOST_PIVOTS, MOST_INTERIOR_STEPS = 14, 40


class Answer(NamedTuple):
    """`side` is −1 for an entry at its lower bound, 1 at its upper, and else 0. `push` is Rᵀμ."""

    move: Array
    side: Array
    push: Array
    is_exact: Mask


class Program(NamedTuple):
    """Minimize ⟨cost, d⟩ + ½·dᵀHd over lower ≤ d ≤ upper and R·d = 0. H has about a unit diagonal.

    Zero is feasible. `noise` is the round-off in the cost.
    """

    system: Single | Batch
    cost: Array
    lower: Array
    upper: Array
    noise: Array

    def members(self, kept: Mask) -> "Program":
        if kept.all():
            return self
        return Program(self.system.members(kept), *(part.compress(kept, axis=-1) for part in self[1:]))

    def solve(self, side: Array, is_late: Callable[[], bool]) -> Answer:
        """Pivoting from a guess at the face is quick. Where it wanders, the central path is safe."""
        answer = self._pivot(side, MOST_PIVOTS, is_late)
        if answer.is_exact.all() or is_late():
            return answer
        rest = self.members(is_open := ~answer.is_exact)
        rough = rest._follow_path(answer.move[..., is_open] if is_open.ndim else answer.move, is_late)
        exact = rest._pivot(rough.side, 3, is_late)
        distance = np.where(rough.side < 0, rough.move - rest.lower, rest.upper - rough.move)
        rough = rough._replace(side=rough.side * (distance <= 1e-7 * np.abs(rough.move).max(axis=0)))
        return _merged(
            answer, is_open, Answer(*(np.where(exact.is_exact, *pair) for pair in zip(exact, rough)))
        )

    def _pivot(
        self, side: Array, rounds: int, is_late: Callable[[], bool], record: Array | None = None
    ) -> Answer:
        """The primal-dual active set method. It gives up when three rounds have not cut the wrong guesses."""
        system, is_free = self.system, side == 0
        move = np.where(is_free, 0.0, np.where(side < 0, self.lower, self.upper))
        inner, multipliers = system.factor(is_free)(-self.cost - system.apply(move), -system.used(move))
        move += inner
        push = system.push(multipliers)
        slope = self.cost + system.apply(move) + push
        leaves = (move > self.upper).astype(np.int8) - (move < self.lower)
        enters = (side * slope > self.noise) & (self.lower < self.upper)
        leaving, free = (leaves != 0).sum(axis=0), is_free.sum(axis=0)
        wrong = leaving + enters.sum(axis=0)
        rows_hold = (np.abs(system.push(system.used(move))) <= 1e-9 * np.abs(move).max(axis=0)).all(axis=0)
        answer = Answer(move, side, push, (wrong == 0) & rows_hold)
        # A face that is still shrinking fast makes each further round cheaper.
        fewest, idle = (wrong, 0 * wrong) if record is None else (record[0], record[1] + (5 * leaving < free))
        record = np.array([np.minimum(fewest, wrong), np.where(wrong <= 0.8 * fewest, 0, idle)])
        goes_on = (wrong > 0) & (record[1] < 3)
        if rounds == 1 or not goes_on.any() or is_late():
            return answer
        # Slopes outside the box mislead, so while many entries are leaving the face, none may enter.
        enters &= 10 * leaving <= free
        side = np.where(enters, 0, side + leaves)
        if not goes_on.all():
            side, record = side[:, goes_on], record[:, goes_on]
        return _merged(answer, goes_on, self.members(goes_on)._pivot(side, rounds - 1, is_late, record))

    def _follow_path(self, hint: Array, is_late: Callable[[], bool]) -> Answer:
        """Mehrotra's interior point method. `hint` shows how far the solution may be.

        `slack` and `price` stack the lower bounds on the upper ones.
        """
        system, is_free = self.system, self.lower < self.upper
        has = np.array([self.lower > -np.inf, self.upper < np.inf]) & is_free
        count, width = np.maximum(has.sum(axis=(0, 1)), 1), self.upper - self.lower
        steepness = self._typical(self.cost)
        reach = np.abs(np.minimum(np.maximum(hint, self.lower), self.upper)).max(axis=0)
        reach = np.fmin(np.fmax(reach, steepness), 1e7 * steepness)
        margin = np.minimum(reach, width / 2)
        move = np.minimum(np.maximum(0.0, self.lower + margin), self.upper - margin)
        slack = np.where(has, np.array([move - self.lower, self.upper - move]), 1.0)
        steepness = np.maximum(steepness, self._typical(self.cost + system.apply(move)))
        price, push = has * steepness * margin / slack, np.zeros(move.shape)
        shrunk = ~has
        for _ in range(MOST_INTERIOR_STEPS):
            bent, product = system.apply(move), slack * price
            gap, value = product.sum(axis=(0, 1)), (move * (self.cost + bent / 2)).sum(axis=0)
            is_open = gap > 1e-8 * np.abs(value) + (self.noise * np.abs(move)).sum(axis=0)
            if not is_open.any() or is_late():
                break
            ratio = price / slack
            solve, force, target = (
                system.factor(is_free, ratio[0] + ratio[1]),
                -self.cost - bent - push,
                -system.used(move),
            )
            aim, size = np.zeros(slack.shape), 1.0
            for share in (1.0, 0.995):
                change, multipliers = solve(force + aim[0] - aim[1], target)
                slack_change = has * np.array([change, -change])
                price_change = aim - price - ratio * slack_change
                fastest = np.fmax(-slack_change / slack, -price_change / price).max(axis=(0, 1))
                size = is_open * share / np.maximum(fastest, share)
                if share == 1:
                    reached = ((slack + size * slack_change) * (price + size * price_change)).sum(axis=(0, 1))
                    centre = np.maximum(reached / np.maximum(gap, 1e-300), 0.02) ** 3 * gap / count
                    aim = has * (centre - size * slack_change * price_change) / slack
            move, push = move + size * change, push + size * system.push(multipliers)
            shrunk = np.where(is_open, slack_change * price < price_change * slack, shrunk)
            slack, price = slack + size * slack_change, price + size * price_change
        is_held = has & shrunk
        side = np.where(is_free, is_held[1].astype(np.int8) - is_held[0], -1)
        return Answer(move, side, push, np.zeros(side.shape[1:], dtype=bool))

    def _typical(self, slope: Array) -> Array:
        """The size of a slope's entries, less what the rows can balance."""
        rest = (slope - self.system.push(self.system.used(slope))) * (self.lower < self.upper)
        return np.sqrt((rest**2).mean(axis=0)) + 1e-100


def _merged(answer: Answer, where: Mask, part: Answer) -> Answer:
    if where.all():
        return part
    for whole, values in zip(answer, part):
        whole[..., where] = values
    return answer
