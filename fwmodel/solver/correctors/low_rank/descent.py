"""Limited-memory BFGS on the factor, along the limit that holds it, with a diagonal preconditioner."""

from collections.abc import Callable

import numpy as np

from fwmodel.arrays import Array, length
from fwmodel.solver.correctors.low_rank.lifted import Iterate, Lifted

# Pairs of a step and its change of gradient that are kept.
MEMORY = 8
MOST_HALVINGS = 30
# The preconditioner follows W at this interval.
REFRESH_EVERY = 4
# A factor that grows by more than this in one descent may be on its way to infinity.
MOST_GROWTH = 1e3


def error(iterate: Iterate) -> float:
    """‖S·W‖/‖W‖, which is in the units of the eigenvalues of S."""
    return length(iterate.residual) / (length(iterate.factor) or 1.0)


def descend(
    lifted: Lifted, iterate: Iterate, enough: float, most_steps: int, is_late: Callable[[], bool]
) -> Iterate:
    """Until `error` is down to `enough`, or W has grown a lot. The columns should start orthogonal."""
    curvatures, farthest = lifted.curvatures(iterate), MOST_GROWTH * length(iterate.factor)
    memory, gain = Memory(_flat(iterate.factor).size), 1.0
    for count in range(most_steps):
        if error(iterate) <= enough or length(iterate.factor) > farthest or is_late():
            break
        if count % REFRESH_EVERY == 0:
            preconditioner = Preconditioner(lifted, iterate, *curvatures)
        gradient = _flat(iterate.residual)
        direction = memory.solve(-gradient, preconditioner, gain)
        following = _search(lifted, iterate, _shaped(direction, iterate.factor))
        if following is None:
            if memory.is_empty:
                break
            memory, gain = Memory(gradient.size), 1.0
            continue
        step, change = _flat(following.factor - iterate.factor), _flat(following.residual) - gradient
        if following.held != iterate.held:
            memory, preconditioner = Memory(gradient.size), Preconditioner(lifted, following, *curvatures)
        elif (bend := step @ change) > 1e-10 * length(step) * length(change):
            memory.add(step, change)
            gain = bend / (change @ preconditioner(change))
        else:
            # Leaving a saddle, where the pairs that are kept would only hold the steps back.
            memory, gain = Memory(gradient.size), 4 * gain
        iterate = following
    return iterate


class Preconditioner:
    """The inverse of a diagonal plus a few stiff rows, by Woodbury's formula, along a held limit."""

    def __init__(self, lifted: Lifted, iterate: Iterate, bends: Array, shifts: Array) -> None:
        self._geometry, self._factor = lifted.geometry, iterate.factor
        squares = np.einsum("ij,ij->j", iterate.factor, iterate.factor.conj()).real
        self._ease = 1 / (bends * squares + shifts + error(iterate))
        self._normal: Array | None = None
        if iterate.held:
            normal = self._factor * self._ease
            self._normal = normal / self._geometry.inner(self._factor, normal)
        self._eased: Array | None = None
        if rows := [_flat(row) for row in lifted.stiff_rows(iterate)]:
            eased = np.array([self(row) for row in rows])
            sizes, mixes = np.linalg.eigh(eased @ np.array(rows).T)
            # A cap on the curvature keeps the difference below positive definite.
            self._eased = (mixes / np.sqrt(1 + (1 + 1e-9) * np.abs(sizes))).T @ eased

    def __call__(self, vector: Array) -> Array:
        scaled = _shaped(vector, self._factor) * self._ease
        if self._normal is not None:
            scaled -= self._normal * self._geometry.inner(self._factor, scaled)
        return _flat(scaled) if self._eased is None else _flat(scaled) - (self._eased @ vector) @ self._eased


def _search(lifted: Lifted, start: Iterate, direction: Array) -> Iterate | None:
    """Armijo's rule. Where values would drown in round-off, slopes stand in for them."""
    slope = 2 * np.vdot(start.residual, direction).real
    if not slope < 0:
        return None
    size = min(1.0, length(start.factor) / length(direction))
    for _ in range(MOST_HALVINGS):
        end = lifted.at(start.factor + size * direction, start.held)
        change = end.value - start.value if end else np.inf
        if end and abs(change) <= start.noise:
            change = size * (slope / 2 + np.vdot(end.residual, direction).real)
        if change <= 1e-4 * size * slope:
            return end
        size *= max(0.1, slope * size / (2 * (slope * size - change)))
    return None


def _flat(factor: Array) -> Array:
    return factor.reshape(-1).view(float)


def _shaped(vector: Array, like: Array) -> Array:
    return vector.view(like.dtype).reshape(like.shape)


class Memory:
    """The two-loop recursion as matrix products, in the compact form of Byrd, Nocedal and Schnabel."""

    def __init__(self, size: int) -> None:
        self._steps, self._changes = np.zeros((2, MEMORY, size))
        # The inverse of the triangle of products stepᵢ·changeⱼ, for i no later than j, and its diagonal.
        self._inverse, self._bends = np.zeros((MEMORY, MEMORY)), np.zeros(MEMORY)
        self._count = 0

    @property
    def is_empty(self) -> bool:
        return not self._count

    def add(self, step: Array, change: Array) -> None:
        slot, self._count = self._count % MEMORY, self._count + 1
        self._steps[slot], self._changes[slot] = step, change
        self._inverse[slot] = self._inverse[:, slot] = 0.0
        products = self._steps @ change
        self._bends[slot] = bend = products[slot]
        self._inverse[:, slot] = self._inverse @ products / -bend
        self._inverse[slot, slot] = 1 / bend

    def solve(self, gradient: Array, first_guess: Callable[[Array], Array], gain: float = 1.0) -> Array:
        """The estimate of the inverse Hessian, times the gradient."""
        shares = self._inverse @ (self._steps @ gradient)
        middle = gain * first_guess(gradient - shares @ self._changes)
        return middle + ((self._bends * shares - self._changes @ middle) @ self._inverse) @ self._steps
