"""The interface of a block: a closed convex function on some entries, known through its oracles."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from fwmodel.arrays import Array, Index
from fwmodel.linear import LinearMap


class Role(Enum):
    """The parts of a block that each have a multiplier of their own."""

    BOUNDS = auto()
    BUDGET = auto()
    SET = auto()
    PENALTY = auto()


BlockDuals = dict[Role, Array]


@dataclass(frozen=True)
class Face:
    """How a proximal point answers a small change of cost: dv[index] = −response·dcost[index]."""

    index: Index
    response: LinearMap


@dataclass(frozen=True)
class Proximal:
    """A proximal point, with its face and the parts of its subgradient on demand."""

    point: Array
    face: Callable[[], Face]
    duals: Callable[[], BlockDuals]


class Block(ABC):
    """A set, a penalty, or a penalty on a set."""

    @property
    def library(self) -> str | None:
        """The solver library that its oracle calls, if any."""
        return None

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    def has_linear_oracle(self) -> bool:
        """Whether ⟨cost, v⟩ + g(v) has a minimum for every cost."""
        return True

    @property
    def has_prox(self) -> bool:
        return True

    @property
    def cost(self) -> float:
        """The time of one `prox`, counted like a linear map's cost."""
        return 2e5 + 200.0 * self.size

    @abstractmethod
    def describe(self) -> str: ...

    def value(self, x: Array) -> float:
        """The penalty at a point of the set."""
        return 0.0

    def minimize_linear(self, cost: Array) -> Array:
        """argmin ⟨cost, v⟩ + g(v)."""
        raise TypeError(f"{self.describe()} has no linear oracle")

    def is_exact_at(self, cost: Array) -> bool:
        """Whether `minimize_linear` finds a true minimizer for this cost, so that a bound may rest on it."""
        return True

    def prox(self, cost: Array, anchor: Array, metric: Array) -> Proximal:
        """argmin ⟨cost, v⟩ + g(v) + ½·Σ metric·(v − anchor)², for a metric that `conform` returned."""
        raise TypeError(f"{self.describe()} has no proximal oracle")

    def vertex_near(self, cost: Array, anchor: Array) -> Array:
        """With neither oracle: a point of the set to step towards. `level_minimum` then gives the bound."""
        return anchor

    def tracker(self) -> Callable[[Array, Array, Array], Array]:
        """`prox` for a run of calls whose answers change slowly. It may be rough, but stays in the set."""
        return lambda cost, anchor, metric: self.prox(cost, anchor, metric).point

    def conform(self, metric: Array) -> Array:
        """A diagonal metric near the given one, in which `prox` is cheap."""
        return metric

    def extent(self) -> tuple[Array, Array]:
        """A box that holds the set."""
        return np.full(self.size, -np.inf), np.full(self.size, np.inf)

    def domain(self) -> "Block":
        """The set alone: the block itself if it has no penalty."""
        return self

    def floor(self) -> float:
        """A lower bound on the penalty."""
        return 0.0

    def level_minimum(self, cost: Array, level: float) -> float:
        """Without a linear oracle: a lower bound on ⟨cost, v⟩ + g(v) over g(v) ≤ level, or −∞."""
        return -np.inf


def subgradient(cost: Array, anchor: Array, metric: Array, point: Array) -> Array:
    """The subgradient of g that makes `point` the proximal point."""
    return metric * (anchor - point) - cost


def uniform(metric: Array) -> Array:
    return np.full(metric.size, metric.mean())
