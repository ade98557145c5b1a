"""Quadratic programs over a box and a few rows: by block pivoting, and by an interior point method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import TINY, Array, Mask
from fwmodel.solver import settings
from fwmodel.solver.linsys.base import KKTSystem


class QPSolution(NamedTuple):
    """`side` is −1 for an entry at its lower bound, 1 at its upper, and else 0."""

    move: Array
    side: Array
    is_exact: Mask


class BoxQP(NamedTuple):
    """Minimize ⟨cost, d⟩ + ½·dᵀHd over lower ≤ d ≤ upper and R·d = 0. H has about a unit diagonal.

    Zero is feasible. `noise` is the round-off in the cost.
    """

    system: KKTSystem
    cost: Array
    lower: Array
    upper: Array
    noise: Array

    def members(self, kept: Mask) -> "BoxQP":
        if kept.all():
            return self
        return BoxQP(self.system.members(kept), *(part.compress(kept, axis=-1) for part in self[1:]))

    def solve(self, side: Array, is_late: Callable[[], bool]) -> QPSolution:
        """Pivoting from a guess at the face is quick. Where it wanders, the central path is safe."""
        answer = self._pivot(side, settings.MOST_PIVOTS, is_late)
        if answer.is_exact.all() or is_late():
            return answer
        rest = self.members(is_open := ~answer.is_exact)
        rough = rest._follow_path(answer.move[..., is_open] if is_open.ndim else answer.move, is_late)
        exact = rest._pivot(rough.side, settings.MOST_IDLE_PIVOTS, is_late)
        distance = np.where(rough.side < 0, rough.move - rest.lower, rest.upper - rough.move)
        rough = rough._replace(
            side=rough.side * (distance <= settings.QP_ACTIVE * np.abs(rough.move).max(axis=0))
        )
        return _merged(
            answer, is_open, QPSolution(*(np.where(exact.is_exact, *pair) for pair in zip(exact, rough)))
        )

    def _pivot(
        self, side: Array, rounds: int, is_late: Callable[[], bool], record: Array | None = None
    ) -> QPSolution:
        """Block principal pivoting (Júdice and Pires). It gives up when the wrong guesses stop falling."""
        system, is_free = self.system, side == 0
        move = np.where(is_free, 0.0, np.where(side < 0, self.lower, self.upper))
        inner, multipliers = system.factor(is_free)(-self.cost - system.apply(move), -system.used(move))
        move += inner
        slope = self.cost + system.apply(move) + system.push(multipliers)
        leaves = (move > self.upper).astype(np.int8) - (move < self.lower)
        enters = (side * slope > self.noise) & (self.lower < self.upper)
        wrong = ((leaves != 0) | enters).sum(axis=0)
        # Near the optimum the move is what is left when the rows' dual has cancelled the cost.
        allowed = settings.QP_TOLERANCE * np.abs(move).max(axis=0) + (self.noise * is_free).max(axis=0)
        rows_hold = (np.abs(system.push(system.used(move))) <= allowed).all(axis=0)
        answer = QPSolution(move, side, (wrong == 0) & rows_hold)
        fewest, idle = (wrong, 0 * wrong) if record is None else (record[0], record[1] + 1)
        record = np.array(
            [np.minimum(fewest, wrong), np.where(wrong <= settings.PIVOT_PROGRESS * fewest, 0, idle)]
        )
        goes_on = (wrong > 0) & (record[1] < settings.MOST_IDLE_PIVOTS)
        if rounds == 1 or not goes_on.any() or is_late():
            return answer
        side = np.where(enters, 0, side + leaves)
        if not goes_on.all():
            side, record = side[:, goes_on], record[:, goes_on]
        return _merged(answer, goes_on, self.members(goes_on)._pivot(side, rounds - 1, is_late, record))

    def _follow_path(self, hint: Array, is_late: Callable[[], bool]) -> QPSolution:
        """Mehrotra's predictor-corrector method. `hint` shows how far the solution may be.

        `slack` and `price` stack the lower bounds on the upper ones.
        """
        system, is_free = self.system, self.lower < self.upper
        has = np.array([self.lower > -np.inf, self.upper < np.inf]) & is_free
        count, width = np.maximum(has.sum(axis=(0, 1)), 1), self.upper - self.lower
        steepness = self._typical(self.cost)
        reach = np.abs(np.minimum(np.maximum(hint, self.lower), self.upper)).max(axis=0)
        reach = np.fmin(np.fmax(reach, steepness), steepness / settings.QP_ACTIVE)
        margin = np.minimum(reach, width / 2)
        move = np.minimum(np.maximum(0.0, self.lower + margin), self.upper - margin)
        slack = np.where(has, np.array([move - self.lower, self.upper - move]), 1.0)
        steepness = np.maximum(steepness, self._typical(self.cost + system.apply(move)))
        price, push = has * steepness * margin / slack, np.zeros(move.shape)
        shrunk = ~has
        for _ in range(settings.MOST_INTERIOR_STEPS):
            bent, product = system.apply(move), slack * price
            gap, value = product.sum(axis=(0, 1)), (move * (self.cost + bent / 2)).sum(axis=0)
            is_open = gap > settings.QP_GAP * np.abs(value) + (self.noise * np.abs(move)).sum(axis=0)
            if not is_open.any() or is_late():
                break
            ratio = price / slack
            solve, dual, target = (
                system.factor(is_free, ratio[0] + ratio[1]),
                -self.cost - bent - push,
                -system.used(move),
            )
            aim, size = np.zeros(slack.shape), 1.0
            for share in (1.0, settings.TO_BOUNDARY):
                change, multipliers = solve(dual + aim[0] - aim[1], target)
                slack_change = has * np.array([change, -change])
                price_change = aim - price - ratio * slack_change
                fastest = np.fmax(-slack_change / slack, -price_change / price).max(axis=(0, 1))
                size = is_open * share / np.maximum(fastest, share)
                if share == 1:
                    reached = ((slack + size * slack_change) * (price + size * price_change)).sum(axis=(0, 1))
                    centre = (
                        np.maximum(reached / np.maximum(gap, TINY), settings.LEAST_CENTRING) ** 3
                        * gap
                        / count
                    )
                    aim = has * (centre - size * slack_change * price_change) / slack
            move, push = move + size * change, push + size * system.push(multipliers)
            shrunk = np.where(is_open, slack_change * price < price_change * slack, shrunk)
            slack, price = slack + size * slack_change, price + size * price_change
        is_held = has & shrunk
        side = np.where(is_free, is_held[1].astype(np.int8) - is_held[0], -1)
        return QPSolution(move, side, np.zeros(side.shape[1:], dtype=bool))

    def _typical(self, slope: Array) -> Array:
        """The size of a slope's entries, less what the rows can balance."""
        rest = (slope - self.system.push(self.system.used(slope))) * (self.lower < self.upper)
        return np.sqrt((rest**2).mean(axis=0)) + TINY ** (1 / 3)


def _merged(answer: QPSolution, where: Mask, part: QPSolution) -> QPSolution:
    if where.all():
        return part
    for whole, values in zip(answer, part):
        whole[..., where] = values
    return answer
