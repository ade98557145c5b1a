"""A set that the user gives as a function, with the checks that a certificate resting on it needs."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from fwmodel.arrays import Array, length
from fwmodel.oracles.base import Block
from fwmodel.threads import threads_for

REMEMBERED = 32
MOST_REMEMBERED_ENTRIES = 4_000_000
POSITIVE_PROBES = 4
# An answer that loses to an earlier one by less than this share of ‖cost‖·diameter is inexact, not wrong.
INEXACT = 1e-5


class UserOracle(Block):
    """The convex hull of the answers of `function`, which takes and returns flat, finite arrays."""

    def __init__(self, function: Callable[[Array], Array], size: int, name: str) -> None:
        self._function, self._size, self.name = function, size, name
        remembered = min(REMEMBERED, max(POSITIVE_PROBES, MOST_REMEMBERED_ENTRIES // size))
        self._answers: deque[Array] = deque(maxlen=remembered)
        self._diameter = 0.0

    @property
    def size(self) -> int:
        return self._size

    @property
    def has_prox(self) -> bool:
        return False

    def describe(self) -> str:
        return "the user's oracle"

    def minimize_linear(self, cost: Array) -> Array:
        if not self._answers:
            self._probe()
        # Every point is optimal at a cost of zero, where many oracles would divide by it.
        return (self._ask(cost) if cost.any() else self._answers[-1]).copy()

    def _probe(self) -> None:
        """An oracle that maximizes shows a gap of zero at its own answer. Two distinct answers expose it.

        Positive costs go first, since a shortest-path oracle takes no others.
        """
        rng = np.random.default_rng(0)
        for _ in range(POSITIVE_PROBES):
            cost = np.exp(rng.uniform(-6, 0, self.size))
            size = length(self._ask(cost))
            if self._diameter > 1e-9 * size:
                return
        answer = None
        with suppress(Exception):
            answer = self._function(-cost)
        if answer is not None:
            self._checked(-cost, answer)

    def _ask(self, cost: Array) -> Array:
        """The cost is scaled, exactly, to about one: an oracle may call a solver with absolute tolerances."""
        cost = np.ldexp(cost, 1 - np.frexp(np.abs(cost).max())[1])
        with threads_for(np.inf):
            return self._checked(cost, self._function(cost))

    def _checked(self, cost: Array, answer: Array) -> Array:
        rival = min(self._answers, key=cost.__matmul__, default=answer)
        loss = float(cost @ (answer - rival))
        self._diameter = max(self._diameter, length(answer - rival))
        if loss > length(cost) * (INEXACT * self._diameter + 1e-12 * length(answer)):
            raise ValueError(
                f"The oracle for {self.name} gave a negative gap: it returned a point with ⟨c, v⟩ = "
                f"{cost @ answer:.6g}, but one of its earlier answers has {cost @ rival:.6g}. It must "
                "minimize ⟨c, v⟩ over one fixed set, even when the problem is a Maximize. Check its sign."
            )
        self._answers.append(rival if loss > 0 else answer)
        return self._answers[-1]
