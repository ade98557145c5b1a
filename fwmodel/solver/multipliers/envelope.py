"""A coupling made smooth: its augmented Lagrangian term is a Moreau envelope."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwmodel.arrays import Array
from fwmodel.linear import Diagonal, DiagonalPlusRankOnes, Implicit, LinearMap, Placed
from fwmodel.model import Coupling
from fwmodel.oracles.base import Proximal
from fwmodel.oracles.support import complement
from fwmodel.smooth.base import Function
from fwmodel.smooth.terms import Term


class Split(NamedTuple):
    """The block's argument, the nearby point that the block prefers, and the multiplier between them."""

    argument: Array
    proximal: Proximal | None
    residual: Array
    multiplier: Array


class Envelope(Function):
    """z ↦ min over s of h(s) + ⟨multiplier, u − s⟩ + ½·Σ penalty·(u − s)², where u = inner(z)."""

    def __init__(self, coupling: Coupling, multiplier: Array, penalty: Array) -> None:
        self.coupling, self.multiplier, self.penalty = coupling, multiplier, penalty
        self._last: tuple[Array, Split] | None = None

    @property
    def width(self) -> int:
        return self.coupling.offset.size

    @property
    def limits(self) -> tuple[float, float]:
        return self.coupling.block.floor() - float(self.multiplier**2 @ (0.5 / self.penalty)), np.inf

    def split(self, z: Array) -> Split:
        if self._last is None or self._last[0] is not z:
            argument = self.coupling.inner.value(z) if self.coupling.inner else z
            proximal, residual = None, np.full(argument.size, np.nan)
            if np.isfinite(argument).all():
                proximal = self.coupling.block.prox(-self.multiplier, argument, self.penalty)
                residual = argument - proximal.point
            self._last = z, Split(argument, proximal, residual, self.multiplier + self.penalty * residual)
        return self._last[1]

    def value(self, z: Array) -> Array:
        split = self.split(z)
        total = split.residual @ (self.multiplier + split.multiplier) / 2
        if split.proximal and not self.coupling.is_constraint:
            total += self.coupling.block.value(split.proximal.point)
        return np.array([total])

    def gradient(self, z: Array, weights: Array) -> Array:
        multiplier = self.split(z).multiplier
        return self.coupling.inner.gradient(z, multiplier) if self.coupling.inner else multiplier

    def hessian(self, z: Array, weights: Array) -> LinearMap:
        split, inner = self.split(z), self.coupling.inner
        outer = self._outer_hessian(split)
        if not inner:
            return outer
        jacobian, bend = inner.jacobian(z), inner.hessian(z, split.multiplier)

        def product(changes: Array) -> Array:
            return jacobian.adjoint(outer.apply(jacobian.apply(changes))) + bend.apply(changes)

        return Implicit((z.size, z.size), product, cost=2 * jacobian.cost + bend.cost)

    def _outer_hessian(self, split: Split) -> LinearMap:
        assert split.proximal
        face, size = split.proximal.face(), self.penalty.size
        if isinstance(face.response, DiagonalPlusRankOnes):
            hessian = complement(face, self.penalty)
            return hessian if hessian.bends else Diagonal(hessian.entries)
        penalty, response = Diagonal(self.penalty), Placed(face.response, face.index, size)

        def product(changes: Array) -> Array:
            duals = penalty.apply(changes)
            return duals - penalty.apply(response.adjoint(duals[face.index]))

        return Implicit((size, size), product, cost=face.response.cost)


@dataclass(frozen=True, eq=False)
class EnvelopeTerm(Term):
    function: Envelope

    @classmethod
    def of(cls, coupling: Coupling, multiplier: Array, penalty: Array) -> "EnvelopeTerm":
        envelope = Envelope(coupling, multiplier, penalty)
        return cls(envelope, np.ones(1), coupling.map, coupling.offset, coupling.label)

    @property
    def cost(self) -> float:
        return self.map.cost + self.function.coupling.block.cost / 2

    def full_curvature(self, image: Array) -> Array:
        """The Hessian's diagonal if every row were active."""
        inner, penalty = self.function.coupling.inner, self.function.penalty
        return inner.jacobian(image).column_energy(penalty) if inner else penalty
