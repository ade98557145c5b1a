"""The Newton corrector: a damped proximal Newton step, found by linear solves on faces of g."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import Array
from fwmodel.oracles.base import Proximal
from fwmodel.solver.face_systems import System, plan_for
from fwmodel.solver.hessian import Hessian, Layout
from fwmodel.solver.objective import Point
from fwmodel.solver.segment import Segment, where_level

LEAST_DAMPING = 1e-14
MOST_SOLVES = 12


class Candidate(NamedTuple):
    """A point of g's domain. `descent` is the linearization's decrease there, and `gain` the model's."""

    x: Array
    descent: float
    gain: float
    bent: Array


class Subproblem:
    """Minimize ⟨∇f, d⟩ + ½·dᵀHd + ½·damping·dᵀDd + g(x + d), where D is the metric.

    A Newton step on the face of a proximal gradient step solves it when that face is the right one.
    Otherwise Newton steps go on in the dual, which is smooth, so that a line search makes them converge.
    """

    def __init__(self, point: Point, hessian: Hessian, damping: float, lipschitz: float) -> None:
        self.point, self.hessian, self.damping = point, hessian, damping
        self.stiffness = max(lipschitz, 1.0, damping)
        self.metric, self.blocks = point.objective.metric(point), point.objective.blocks
        self.best = Candidate(point.x, 0.0, 0.0, np.zeros(point.x.size))
        self.noise = point.value_noise + 1e-15 * float(np.abs(point.gradient) @ np.abs(point.x))
        self.solves, self.work = 0, 0.0

    def solve(self, accuracy: float, most_solves: int, is_late: Callable[[], bool]) -> bool:
        """Improves `best`, and says whether it is near the minimum."""
        move = bent = np.zeros(self.point.x.size)
        first = self._prox(move, bent, self.stiffness)
        guess = self._newton(first, move, self.stiffness, accuracy)
        guess_bent = self.hessian.apply(guess)
        polished = self._prox(guess, guess_bent, self.stiffness)
        residual = self._size(polished.point - self.point.x - guess)
        candidate = self._consider(polished.point)
        if residual <= 0.1 * self._size(first.point - self.point.x) and candidate.gain > -self.noise:
            self.best = candidate
            return True
        dual, change, change_bent = self._prox(move, bent, self.damping), guess, guess_bent
        while True:
            size, dual = self._search(dual, move, bent, change, change_bent)
            move, bent = move + size * change, bent + size * change_bent
            candidate = self._consider(dual.point)
            duality_gap = float((candidate.x - self.point.x - move) @ (candidate.bent - bent)) / 2
            if duality_gap <= 0.02 * candidate.gain:
                return True
            is_stuck = not size and self.solves > 1
            if size == 1 or is_stuck or self.solves >= most_solves:
                # With little damping the dual's point is noisy, but the move itself is accurate.
                self._consider(self._prox(move, bent, self.stiffness).point)
                if self.best.gain >= 0.98 * (candidate.gain + duality_gap) > 0:
                    return True
            if is_stuck or self.solves >= most_solves or is_late():
                return False
            change = self._newton(dual, move, self.damping, accuracy / 10)
            change_bent = self.hessian.apply(change)

    def _prox(self, move: Array, bent: Array, stiffness: float) -> Proximal:
        anchor = self.point.x + (1 - self.damping / stiffness) * move
        self.work += self.blocks.cost
        return self.blocks.prox(self.point.gradient + bent, anchor, stiffness * self.metric)

    def _newton(self, proximal: Proximal, move: Array, stiffness: float, accuracy: float) -> Array:
        """The change of `move` that makes it equal its own proximal point, if the face stays."""
        face, metric = proximal.face(), stiffness * self.metric
        change = proximal.point - self.point.x - move
        self.solves += 1
        if not face.index.size:
            return change
        force, shift = metric * change, (self.damping - stiffness) * self.metric
        change[face.index] -= face.response.apply(force[face.index])
        if change.any():
            force -= self.hessian.apply(change) + shift * change
        plan = plan_for(self.hessian, face)
        self.work += plan.cost + 3 * self.hessian.product_cost
        try:
            answer = plan.solve(System(self.hessian, face, shift, force, self.metric, accuracy))
        except (np.linalg.LinAlgError, RuntimeError):
            return change
        if np.isfinite(answer).all():
            change[face.index] += answer
        return change

    def _search(
        self, start: Proximal, move: Array, bent: Array, change: Array, change_bent: Array
    ) -> tuple[float, Proximal]:
        """A line search on the dual, whose gradient is H·(move − the proximal move)."""
        trials = {0.0: start}

        def slope(size: float) -> float:
            if size not in trials:
                trials[size] = self._prox(move + size * change, bent + size * change_bent, self.damping)
            return float(change_bent @ (move + size * change - (trials[size].point - self.point.x)))

        first = slope(0.0)
        if not first < 0:
            return 0.0, start
        last = slope(1.0)
        size = 1.0 if last <= -1e-6 * first else where_level(slope, first, last, 0.3)
        return size, trials[size]

    def _consider(self, x: Array) -> Candidate:
        move = x - self.point.x
        bent = self.hessian.apply(move)
        descent = self.point.penalty - self.blocks.value(x) - float(self.point.gradient @ move)
        gain = descent - (float(move @ bent) + self.damping * self._size(move) ** 2) / 2
        candidate = Candidate(x, descent, gain, bent)
        if gain > self.best.gain:
            self.best = candidate
        return candidate

    def _size(self, move: Array) -> float:
        return float(move @ (self.metric * move)) ** 0.5


class Newton:
    """Keeps the damping as low as the subproblems, and f's likeness to its model, allow."""

    def __init__(self, is_late: Callable[[], bool]) -> None:
        self.is_late = is_late
        self.damping = 1e-3
        self.layouts: dict[int, Layout] = {}
        self.work = 0.0

    def propose(self, point: Point, lipschitz: float = 1.0) -> Point | None:
        subproblem = Subproblem(point, Hessian(point, self.layouts), self.damping, lipschitz)
        is_solved = subproblem.solve(0.03, MOST_SOLVES, self.is_late)
        size, following = _line_search(subproblem)
        self.work = subproblem.work
        if not is_solved or size < 0.01:
            factor = 10.0
        elif size < 0.5:
            factor = 2.0 if size < 0.1 else 1.0
        else:
            factor = 0.01 if subproblem.solves <= 2 else 0.1 if subproblem.solves <= 6 else 0.5
        self.damping = min(max(self.damping * factor, LEAST_DAMPING), 1e4)
        return following

    def probe(self, point: Point) -> float:
        """How far barely damped steps lower φ."""
        hessian, decrease = Hessian(point, self.layouts), 0.0
        for damping in (LEAST_DAMPING, 1e-8):
            subproblem = Subproblem(point, hessian, damping, 1.0)
            is_solved = subproblem.solve(0.01, 3, self.is_late)
            if following := _line_search(subproblem)[1]:
                decrease = max(decrease, point.value - following.value)
            if is_solved:
                break
        return decrease


def _line_search(subproblem: Subproblem) -> tuple[float, Point | None]:
    point, best = subproblem.point, subproblem.best
    if best.x is point.x:
        return 0.0, None
    segment = Segment(point, best.x, best.descent)
    if best.descent <= subproblem.noise:
        is_harmless = segment.point(1.0).value <= point.value + 10 * subproblem.noise
        return (1.0, segment.point(1.0)) if is_harmless else (0.0, None)
    if segment.change(1.0) <= -0.3 * best.descent:
        return 1.0, segment.point(1.0)
    last = segment.slope(1.0)
    size = 1.0 if last <= 0 else where_level(segment.slope, -best.descent, last, 0.1)
    return size, segment.point(size) if size else None
