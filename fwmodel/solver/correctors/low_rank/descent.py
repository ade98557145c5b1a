"""Limited-memory BFGS on the factor, along the limit that holds it, with a diagonal preconditioner."""

from collections.abc import Callable

import numpy as np

from fwmodel.arrays import Array, length
from fwmodel.solver.correctors.low_rank.lifted import Iterate, Lifted

# Pairs of a step and its change of gradient that are kept.
MEMORY = 8
MOST_HALVINGS = 30


def error(iterate: Iterate) -> float:
    """‖S·W‖/‖W‖, which is in the units of the eigenvalues of S."""
    return length(iterate.residual) / (length(iterate.factor) or 1.0)


def descend(
    lifted: Lifted, iterate: Iterate, enough: float, most_steps: int, is_late: Callable[[], bool]
) -> Iterate:
    """Until `error` is down to `enough`. The columns should start orthogonal."""
    geometry, shape, dtype = lifted.geometry, iterate.factor.shape, iterate.factor.dtype
    bends, shifts = lifted.curvatures(iterate)
    memory, gain = Memory(_flat(iterate.factor).size), 1.0

    def precondition(vector: Array) -> Array:
        scaled = vector.view(dtype).reshape(shape) * ease
        if iterate.held:
            scaled -= normal * (geometry.inner(iterate.factor, scaled) / reach)
        return _flat(scaled)

    for count in range(most_steps):
        if error(iterate) <= enough or is_late():
            break
        factor, gradient = iterate.factor, _flat(iterate.residual)
        if count % 4 == 0:
            metric = (
                bends * np.einsum("ij,ij->j", factor, factor.conj()).real + shifts if bends.any() else shifts
            )
            ease = 1 / (metric + error(iterate))
        normal = factor * ease
        reach = geometry.inner(factor, normal)
        direction = -memory.solve(gradient, lambda vector, gain=gain: gain * precondition(vector))  # type: ignore[misc]
        following = _search(lifted, iterate, direction.view(dtype).reshape(shape))
        if following is None:
            if memory.is_empty:
                break
            memory, gain = Memory(gradient.size), 1.0
            continue
        step, change = _flat(following.factor - factor), _flat(following.residual) - gradient
        if following.held != iterate.held:
            memory = Memory(gradient.size)
        elif (bend := step @ change) > 1e-10 * length(step) * length(change):
            memory.add(step, change)
            gain = bend / (change @ _flat(change.view(dtype).reshape(shape) * ease))
        else:
            # Leaving a saddle, where the pairs that are kept would only hold the steps back.
            memory, gain = Memory(gradient.size), 4 * gain
        iterate = following
    return iterate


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

    def solve(self, gradient: Array, first_guess: Callable[[Array], Array]) -> Array:
        """The estimate of the inverse Hessian, times the gradient."""
        shares = self._inverse @ (self._steps @ gradient)
        middle = first_guess(gradient - shares @ self._changes)
        return middle + ((self._bends * shares - self._changes @ middle) @ self._inverse) @ self._steps
