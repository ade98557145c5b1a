"""The form that the solver takes, as plain data: minimize f(x) + g(x) + h(Kx)."""

from dataclasses import dataclass

import numpy as np

from fwmodel.arrays import Array
from fwmodel.linear import LinearMap
from fwmodel.oracles.base import Block
from fwmodel.oracles.product import Product
from fwmodel.smooth.base import Function
from fwmodel.smooth.terms import Smooth


@dataclass(frozen=True, eq=False)
class Coupling:
    """One part of h: `block` at inner(map·x + offset). The block is a set or a penalty, never both."""

    block: Block
    map: LinearMap
    offset: Array
    inner: Function | None = None
    is_constraint: bool = True
    label: object = ""

    def argument(self, x: Array) -> Array:
        image = self.map.apply(x) + self.offset
        return self.inner.value(image) if self.inner else image


@dataclass(frozen=True, eq=False)
class Barrier:
    """f is finite only strictly inside `cone`. Adding `inward` to its argument moves it inside.

    `is_closed` says that the user's atom has a finite value on the boundary too.
    """

    cone: Coupling
    inward: Array
    is_closed: bool = False


@dataclass(frozen=True)
class Layer:
    """The rising map t ↦ shift + scale·(sign·t)^power, or with power None, shift + scale·exp(sign·t)."""

    power: float | None
    sign: float
    scale: float
    shift: float

    def value(self, t: float) -> float:
        if self.power is None:
            return self.shift + self.scale * float(np.exp(self.sign * t))
        return self.shift + self.scale * float(np.float64(max(self.sign * t, 0.0)) ** self.power)

    def slope(self, t: float) -> float:
        if self.power is None:
            return self.sign * (self.value(t) - self.shift)
        return (
            self.sign
            * self.scale
            * self.power
            * float(np.float64(max(self.sign * t, 0.0)) ** (self.power - 1))
        )


@dataclass(frozen=True)
class Wrapper:
    """The rising function that turns φ back into the objective to minimize. Innermost layer first."""

    layers: tuple[Layer, ...] = ()

    def value(self, t: float) -> float:
        for layer in self.layers:
            t = layer.value(t)
        return t

    def slope(self, t: float) -> float:
        slope = 1.0
        for layer in self.layers:
            slope, t = slope * layer.slope(t), layer.value(t)
        return slope

    def gap(self, t: float, gap: float) -> float:
        return self.value(t) - self.value(t - gap) if self.layers else gap


@dataclass(frozen=True, eq=False)
class Model:
    """φ = smooth + blocks + couplings. The user's objective is sense·wrapper(φ)."""

    smooth: Smooth
    blocks: Product
    couplings: tuple[Coupling, ...] = ()
    barriers: tuple[Barrier, ...] = ()
    wrapper: Wrapper = Wrapper()
    sense: float = 1.0
    is_convex: bool = True

    @property
    def size(self) -> int:
        return self.blocks.size

    @property
    def floor(self) -> float:
        """A lower bound on φ without its linear part, possibly −∞."""
        return self.smooth.floor() + self.blocks.floor() + sum(part.block.floor() for part in self.couplings)
