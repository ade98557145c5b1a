"""The subproblem of a proximal Newton step, and the three methods that solve it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import EPSILON, Array
from fwmodel.oracles.base import Proximal
from fwmodel.solver import settings
from fwmodel.solver.correctors.newton.piecewise import PiecewiseQP
from fwmodel.solver.correctors.newton.working_set import WorkingSet
from fwmodel.solver.linsys.base import FaceEquation
from fwmodel.solver.objective import Point
from fwmodel.solver.segment import where_level


class TrialPoint(NamedTuple):
    """A point of g's domain. `descent` is the linearization's decrease there, and `gain` the model's."""

    x: Array
    descent: float
    gain: float
    bent: Array


class Subproblem:
    """Minimize ⟨∇f, d⟩ + ½·dᵀHd + ½·damping·dᵀDd + g(x + d), where D is the metric. `bent` stands for Hd.

    Each method improves `best`, and says whether it has solved the subproblem.
    """

    def __init__(
        self, point: Point, working: WorkingSet, damping: float, is_late: Callable[[], bool]
    ) -> None:
        self.point, self.working, self.damping, self.is_late = point, working, damping, is_late
        self.x, self.gradient, self.metric = working.x, working.gradient, working.metric
        self.penalty, self.zeros = working.blocks.value(self.x), np.zeros(self.x.size)
        self.best = TrialPoint(self.x, 0.0, 0.0, self.zeros)
        self.noise = point.value_noise + 4 * EPSILON * float(np.abs(self.gradient) @ np.abs(self.x))
        self.solves, self._is_exact = 0, True

    def by_pivoting(self, damping: float) -> bool:
        """Exactly, as a quadratic program, if g is polyhedral and H can be factored."""
        working = self.working
        if not (working.is_polyhedral and self.x.size):
            return False
        system = (
            working.hessian.root(working.index) if damping <= settings.QR_DAMPING else working.whole_system()
        )
        if not system:
            return False
        x = PiecewiseQP(self.point, working, system, damping).minimize(self.is_late)
        if x is None or (descent := self._descent(x)) < -self.noise:
            return False
        self.best = TrialPoint(x, descent, descent / 2, self.zeros)
        return True

    def is_held_back(self, damping: float) -> bool:
        """Whether this much damping, rather than f or g, is what limits the best move."""
        resistance = damping * self._size(self.best.x - self.x) ** 2
        return 10 * self.noise < self.best.descent < resistance / settings.NOTICEABLE_DAMPING

    def by_active_set(self, most_solves: int) -> bool:
        """The primal-dual active set method (Hintermüller, Ito and Kunisch): quick, but with no guarantee.

        It solves on the face of a proximal gradient step, and repeats from there.
        """
        move, idle, is_settled = self.zeros, 0, False
        lipschitz = max(self.working.lipschitz, self.damping)
        proximal = self._prox(move, move, lipschitz)
        first = self._size(proximal.point - self.x)
        for _ in range(most_solves):
            move = move + self._newton(proximal, move, lipschitz, settings.FACE_ACCURACY)
            proximal = self._prox(move, self.working.apply(move), lipschitz)
            residual, gain = self._size(proximal.point - self.x - move), self.best.gain
            candidate = self._consider(proximal.point)
            if residual <= settings.SETTLED * first and candidate.gain >= self.best.gain - self.noise:
                self.best, is_settled = candidate, True
            idle = 0 if self.best.gain > gain else idle + 1
            is_done = is_settled and (residual <= settings.SETTLED**2 * first or not self._is_exact)
            if is_done or idle >= settings.MOST_IDLE_PIVOTS or not residual < np.inf or self.is_late():
                break
        return is_settled

    def by_duality(self, most_solves: int) -> bool:
        """Semismooth Newton steps on the dual, as in SSNAL (Li, Sun and Toh): slower, but they converge."""
        move, bent = self.best.x - self.x, self.best.bent
        self.best = self.best._replace(gain=self._gain(move, bent, self.best.descent))
        dual, self.solves = self._prox(move, bent, self.damping), 0
        accuracy = settings.SMALL_DUAL_ACCURACY if self.working.suits_dual else settings.DUAL_ACCURACY
        while True:
            change = self._newton(dual, move, self.damping, accuracy)
            change_bent = self.working.apply(change)
            size, dual = self._search(dual, move, bent, change, change_bent)
            move, bent = move + size * change, bent + size * change_bent
            candidate = self._consider(dual.point)
            duality_gap = float((candidate.x - self.x - move) @ (candidate.bent - bent)) / 2
            is_over = not size or self.solves >= most_solves or self.is_late()
            if duality_gap > settings.DUAL_GAP * candidate.gain and (size == 1 or is_over):
                # With little damping the dual's point is noisy, but the move itself is accurate.
                self._consider(self._prox(move, bent, max(self.working.lipschitz, self.damping)).point)
            is_solved = self.best.gain >= (1 - settings.DUAL_GAP) * (candidate.gain + duality_gap) > 0
            if is_solved or is_over:
                return is_solved

    def _prox(self, move: Array, bent: Array, lipschitz: float) -> Proximal:
        """The model's proximal gradient step from `move`."""
        anchor = self.x + (1 - self.damping / lipschitz) * move
        return self.working.blocks.prox(self.gradient + bent, anchor, lipschitz * self.metric)

    def _newton(self, proximal: Proximal, move: Array, lipschitz: float, accuracy: float) -> Array:
        """The change of `move` that makes it equal its own proximal point, if the face stays."""
        face, change = proximal.face(), proximal.point - self.x - move
        index, self.solves = face.index, self.solves + 1
        if not index.size:
            return change
        metric = self.metric[index]
        dual, shift = lipschitz * metric * change[index], (self.damping - lipschitz) * metric
        change[index] -= face.response.apply(dual)
        dual -= self.working.apply(change)[index] + shift * change[index]
        system, self._is_exact = self.working.system_on(face, lipschitz != self.damping)
        try:
            answer = system.solve(FaceEquation(face.response, shift, dual, metric, accuracy))
        except (np.linalg.LinAlgError, RuntimeError):
            return change
        if np.isfinite(answer).all():
            change[index] += answer
        return change

    def _search(
        self, start: Proximal, move: Array, bent: Array, change: Array, change_bent: Array
    ) -> tuple[float, Proximal]:
        """A line search on the dual, whose gradient is H·(move − the proximal move)."""
        last_size, last = 0.0, start

        def slope(size: float) -> float:
            nonlocal last_size, last
            if size != last_size:
                last_size, last = (
                    size,
                    self._prox(move + size * change, bent + size * change_bent, self.damping),
                )
            return float(change_bent @ (move + size * change - (last.point - self.x)))

        if not (first := slope(0.0)) < 0:
            return 0.0, start
        if (end := slope(1.0)) > -settings.DUAL_GAP * first:
            slope(where_level(slope, first, end, settings.ROUGH_SEARCH))
        return last_size, last

    def _consider(self, x: Array) -> TrialPoint:
        move = x - self.x
        bent, descent = self.working.apply(move), self._descent(x)
        candidate = TrialPoint(x, descent, self._gain(move, bent, descent), bent)
        if candidate.gain > self.best.gain:
            self.best = candidate
        return candidate

    def _descent(self, x: Array) -> float:
        return self.penalty - self.working.blocks.value(x) - float(self.gradient @ (x - self.x))

    def _gain(self, move: Array, bent: Array, descent: float) -> float:
        return descent - (float(move @ bent) + self.damping * self._size(move) ** 2) / 2

    def _size(self, move: Array) -> float:
        return float(move @ (self.metric * move)) ** 0.5
