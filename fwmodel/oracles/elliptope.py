"""Semidefinite matrices with a fixed diagonal: the set of the max-cut relaxation."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import EPSILON, Array, length
from fwmodel.oracles.base import Block
from fwmodel.oracles.decompositions import Decomposition
from fwmodel.oracles.krylov import probes
from fwmodel.oracles.layouts import Symmetric


class Dual(NamedTuple):
    """cost − Diag(prices) is semidefinite. `direction` is its null vector, scaled by the diagonal's roots."""

    cost: Array
    prices: Array
    direction: Array


@dataclass(frozen=True, eq=False)
class Elliptope(Block):
    """X ⪰ 0 with diag(X) = diagonal > 0.

    Minimizing a linear function over it is the whole problem, so it has no linear oracle. Its bound comes
    from the spectraplex around it, with prices on the diagonal: one eigenvalue. The prices are read off the
    last point that `vertex_near` saw. Any prices give a true bound, and those of the optimum a tight one.
    """

    diagonal: Array
    layout: Symmetric
    _seen: list[tuple[Array, Dual]] = field(default_factory=list, repr=False)

    has_linear_oracle = has_prox = False

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def cost(self) -> float:
        return 5e5 + self.size * (100.0 + self.layout.rank)

    @cached_property
    def roots(self) -> Array:
        return np.sqrt(self.diagonal)

    def describe(self) -> str:
        return "semidefinite matrices with a fixed diagonal"

    def extent(self) -> tuple[Array, Array]:
        upper = self.layout.pack(np.outer(self.roots, self.roots) * (1 + 1j * self.layout.is_complex))
        upper = upper.real * (1 + 8 * EPSILON)
        lower, order = -upper, self.layout.rank
        lower[:order] = upper[:order] = self.diagonal
        return lower, upper

    def minimize_linear(self, cost: Array) -> Array:
        """Only for a cost of zero, which asks for a start. Symmetry would make that a critical point."""
        if cost.any():
            return super().minimize_linear(cost)
        # Some optimum has a rank below √(2n), and half of that is usually enough.
        width = min(self.layout.rank, 2 + int((self.layout.rank / 2) ** 0.5))
        factor = probes(self.layout.rank, width * (1 + self.layout.is_complex))
        return self.gram(factor.view(complex) if self.layout.is_complex else factor)

    def gram(self, factor: Array) -> Array:
        """factor·factorᴴ, with the rows scaled to meet the diagonal."""
        factor = factor * (self.roots / np.linalg.norm(factor, axis=1))[:, None]
        point = self.layout.pack(factor @ factor.conj().T)
        point[: self.layout.rank] = self.diagonal
        return point

    def vertex_near(self, cost: Array, anchor: Array) -> Array:
        """The cut that the signs of the lowest eigenvector make."""
        direction = self.dual(cost, anchor).direction
        return self.gram(np.where(np.abs(direction) > 1e-100, direction, 1.0)[:, None])

    def level_minimum(self, cost: Array, level: float) -> float:
        return float(self.dual(cost).prices @ self.diagonal)

    def dual(self, cost: Array, anchor: Array | None = None) -> Dual:
        """A feasible point of the dual problem, from the multipliers that `anchor` would have if optimal."""
        if anchor is None:
            anchor = self._seen[0][0] if self._seen else self.minimize_linear(np.zeros(self.size))
        for point, dual in self._seen:
            if np.array_equal(point, anchor) and np.array_equal(dual.cost, cost):
                return dual
        slack = self.layout.unpack(cost)
        shares = np.einsum("ij,ji->i", slack, self.layout.unpack(anchor)).real
        slack *= -self.roots
        slack *= self.roots[:, None]
        slack.flat[self.layout.diagonal] += shares
        # The eigenvalue is multiple at the optimum and close to the next, where Lanczos is slow and unsure.
        top = Decomposition(slack, True).top(is_direct=True)
        shift = top.spectrum[0] + 4 * EPSILON * length(slack)
        self._seen[:] = [(anchor, Dual(cost.copy(), (shares - shift) / self.diagonal, top.left[:, 0]))]
        return self._seen[0][1]
