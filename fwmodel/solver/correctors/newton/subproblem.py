"""The subproblem of a proximal Newton step, solved by linear systems on faces of g."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import Array
from fwmodel.oracles.base import Face, Proximal
from fwmodel.solver.correctors.newton.box_qp.step import cell_step
from fwmodel.solver.correctors.newton.working_set import WorkingSet
from fwmodel.solver.linsys.face_systems import System
from fwmodel.solver.objective import Point
from fwmodel.solver.segment import where_level


class Candidate(NamedTuple):
    """A point of g's domain. `descent` is the linearization's decrease there, and `gain` the model's."""

    x: Array
    descent: float
    gain: float
    bent: Array


class Subproblem:
    """Minimize ⟨∇f, d⟩ + ½·dᵀHd + ½·damping·dᵀDd + g(x + d), where D is the metric. `bent` stands for Hd."""

    def __init__(self, point: Point, working: WorkingSet, damping: float, stiffness: float) -> None:
        self.working, self.damping, self.stiffness = working, damping, max(stiffness, damping)
        self.x, self.gradient, self.metric, self.blocks = (
            working.x,
            working.gradient,
            working.metric,
            working.blocks,
        )
        self.penalty = self.blocks.value(self.x)
        self.zeros = np.zeros(self.x.size)
        self.best = Candidate(self.x, 0.0, 0.0, self.zeros)
        self.noise = point.value_noise + 1e-15 * float(np.abs(self.gradient) @ np.abs(self.x))
        self.solves, self.is_exact = 0, True

    def by_cells(self, point: Point, damping: float, is_late: Callable[[], bool]) -> bool:
        """Solve it exactly as a small quadratic program, if it is one. Says whether that worked."""
        x = cell_step(point, self.working, damping, is_late)
        if x is None:
            return False
        descent = self.penalty - self.blocks.value(x) - float(self.gradient @ (x - self.x))
        if descent < -self.noise:
            return False
        self.best = Candidate(x, descent, descent / 2, self.zeros)
        return True

    def is_held_back(self, damping: float) -> bool:
        """Whether this much damping, rather than f or g, is what limits the best move."""
        return 10 * self.noise < self.best.descent < 100 * damping * self._size(self.best.x - self.x) ** 2

    def by_faces(self, most_solves: int, is_late: Callable[[], bool]) -> bool:
        """Solve on the face of a proximal gradient step, and repeat from there. Says whether that settled.

        This is the primal-dual active set method: few steps as a rule, but with no guarantee.
        """
        move = self.zeros
        proximal = self._prox(move, move, self.stiffness)
        first, face = self._size(proximal.point - self.x), proximal.face()
        idle, is_settled = 0, False
        for _ in range(most_solves):
            move = move + self._newton(proximal, face, move, self.stiffness, 0.03)
            bent = self.working.apply(move)
            proximal = self._prox(move, bent, self.stiffness)
            residual, gain = self._size(proximal.point - self.x - move), self.best.gain
            candidate = self._consider(proximal.point)
            if residual <= 0.1 * first and candidate.gain >= self.best.gain - self.noise:
                self.best, is_settled = candidate, True
            if (
                (is_settled and (residual <= 0.01 * first or not self.is_exact))
                or not residual < np.inf
                or is_late()
            ):
                break
            face = proximal.face()
            idle = 0 if self.best.gain > gain else idle + 1
            if idle > 2:
                break
        return is_settled

    def by_duality(self, most_solves: int, is_late: Callable[[], bool]) -> bool:
        """Newton steps on the dual, which is smooth, so that a line search makes them converge."""
        move, bent = self.best.x - self.x, self.best.bent
        self.best = self.best._replace(gain=self._gain(move, bent, self.best.descent))
        dual, self.solves = self._prox(move, bent, self.damping), 0
        # The residual starts out in the stiff directions, so a rough solve would miss all the others.
        accuracy = 1e-6 if self.working.suits_dual else 0.003
        while True:
            change = self._newton(dual, dual.face(), move, self.damping, accuracy)
            change_bent = self.working.apply(change)
            size, dual = self._search(dual, move, bent, change, change_bent)
            move, bent = move + size * change, bent + size * change_bent
            candidate = self._consider(dual.point)
            duality_gap = float((candidate.x - self.x - move) @ (candidate.bent - bent)) / 2
            is_over = not size or self.solves >= most_solves or is_late()
            if duality_gap > 0.02 * candidate.gain and (size == 1 or is_over):
                # With little damping the dual's point is noisy, but the move itself is accurate.
                self._consider(self._prox(move, bent, self.stiffness).point)
            if self.best.gain >= 0.98 * (candidate.gain + duality_gap) > 0:
                return True
            if is_over:
                return False

    def _prox(self, move: Array, bent: Array, stiffness: float) -> Proximal:
        anchor = self.x + (1 - self.damping / stiffness) * move
        return self.blocks.prox(self.gradient + bent, anchor, stiffness * self.metric)

    def _newton(
        self, proximal: Proximal, face: Face, move: Array, stiffness: float, accuracy: float
    ) -> Array:
        """The change of `move` that makes it equal its own proximal point, if the face stays."""
        change = proximal.point - self.x - move
        self.solves += 1
        if not face.index.size:
            return change
        force, shift = stiffness * self.metric * change, (self.damping - stiffness) * self.metric
        change[face.index] -= face.response.apply(force[face.index])
        force -= self.working.apply(change) + shift * change
        plan = self.working.plan(face, stiffness != self.damping)
        self.is_exact = plan.is_exact
        try:
            answer = plan.solve(
                System(self.working.hessian, self.working.block, face, shift, force, self.metric, accuracy)
            )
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
            return float(change_bent @ (move + size * change - (trials[size].point - self.x)))

        first = slope(0.0)
        if not first < 0:
            return 0.0, start
        last = slope(1.0)
        size = 1.0 if last <= -0.02 * first else where_level(slope, first, last, 0.3)
        return size, trials[size]

    def _consider(self, x: Array) -> Candidate:
        move = x - self.x
        bent = self.working.apply(move)
        descent = self.penalty - self.blocks.value(x) - float(self.gradient @ move)
        candidate = Candidate(x, descent, self._gain(move, bent, descent), bent)
        if candidate.gain > self.best.gain:
            self.best = candidate
        return candidate

    def _gain(self, move: Array, bent: Array, descent: float) -> float:
        return descent - (float(move @ bent) + self.damping * self._size(move) ** 2) / 2

    def _size(self, move: Array) -> float:
        return float(move @ (self.metric * move)) ** 0.5
