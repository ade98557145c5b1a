"""A general set as data, and what a library answers about it."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index
from fwmodel.oracles.base import Block


@dataclass(frozen=True)
class Cones:
    """A product of cones, in this order of rows.

    A semidefinite cone of order n holds its upper triangle by rows, with √2 off the diagonal. An exponential
    cone is y·exp(x/y) ≤ z, and a power cone |z| ≤ xᵃ·y¹⁻ᵃ.
    """

    zero: int
    nonnegative: int
    second_order: list[int]
    semidefinite: list[int]
    exponential: int
    powers: list[float]

    @property
    def linear(self) -> int:
        return self.zero + self.nonnegative

    @property
    def is_polyhedral(self) -> bool:
        return not (self.second_order or self.semidefinite or self.exponential or self.powers)

    @cached_property
    def of_row(self) -> Index:
        """The number of each row's cone. The rows of one cone must be scaled together."""
        triangles = [order * (order + 1) // 2 for order in self.semidefinite]
        widths = (
            [1] * self.linear + self.second_order + triangles + [3] * (self.exponential + len(self.powers))
        )
        return np.repeat(np.arange(len(widths)), widths)


@dataclass(frozen=True, eq=False)
class GeneralSet(Block):
    """The x with matrix·x + offset in the cones."""

    matrix: sp.csr_array
    offset: Array
    cones: Cones

    has_prox = False

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def describe(self) -> str:
        return f"general set of {self.offset.size} rows"


class Finding(Enum):
    MINIMUM = auto()
    EMPTY = auto()
    RAY = auto()
    NOTHING = auto()


class Answer(NamedTuple):
    """A claim, which only the check can make a status. `duals` lie in the dual cones.

    At a minimum, hessian·x + cost = matrixᵀ·duals. For an empty set the left side is zero. A ray is in `x`.
    """

    finding: Finding
    x: Array
    duals: Array
