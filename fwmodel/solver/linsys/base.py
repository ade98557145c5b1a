"""The one interface to a linear system, whether it is dense, sparse, batched or solved by iteration."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from fwmodel.arrays import Array, Index, Mask
from fwmodel.linear import LinearMap
from fwmodel.solver import settings

# columns ↦ M⁻¹·columns, for a matrix M that has been factored.
Inverse = Callable[[Array], Array]
# (dual, target) ↦ (d, μ), where (H + diagonal)·d + Rᵀμ = dual on the free entries, and R·d = target.
KKTSolver = Callable[[Array, Array], tuple[Array, Array]]


class FaceEquation(NamedTuple):
    """(P⁻¹ + H + diag(shift))·e = dual on a face of g, where P is the face's response.

    P is singular across the face, so it is never inverted. `metric` is about H's diagonal.
    """

    response: LinearMap
    shift: Array
    dual: Array
    metric: Array
    accuracy: float


class DisjointRows(NamedTuple):
    """R. Entry i has the coefficient normal[i] in row[i], or −1 for no row. A row may also have a slack."""

    row: Index
    normal: Array
    has_slack: Mask


class LinearSystem(ABC):
    """f's Hessian H, on some of the entries."""

    @abstractmethod
    def __matmul__(self, vector: Array) -> Array: ...

    @abstractmethod
    def solve(self, equation: FaceEquation) -> Array: ...

    def kkt(self, scale: Array, diagonal: Array, rows: DisjointRows) -> "KKTSystem | None":
        """With scale·H·scale + diagonal for H. None if that cannot be factored."""
        return None


class KKTSystem(ABC):
    """H and R of a quadratic program, or of a batch of them with one column of each vector per member.

    `places` locates its unknowns among H's entries, followed by one slack for each row, and a spare one.
    """

    places: Index

    @abstractmethod
    def apply(self, move: Array) -> Array:
        """H·move."""

    @abstractmethod
    def used(self, move: Array) -> Array:
        """R·move."""

    @abstractmethod
    def push(self, multipliers: Array) -> Array:
        """Rᵀ·multipliers."""

    @abstractmethod
    def factor(self, is_free: Mask, diagonal: Array | None = None) -> KKTSolver: ...

    def members(self, kept: Mask) -> "KKTSystem":
        return self


class FactoredSystem(LinearSystem):
    @abstractmethod
    def factor(self, index: Index, diagonal: Array | None) -> Inverse:
        """H[index, index] + diagonal."""

    @abstractmethod
    def augmented(self, scale: Array, diagonal: Array, rows: Array) -> "FactoredSystem":
        """scale·H·scale + diagonal, as wide as `rows`. Adding RᵀR changes nothing where R·d = 0."""

    def kkt(self, scale: Array, diagonal: Array, rows: DisjointRows) -> KKTSystem:
        size, slack, inside = scale.size, np.flatnonzero(rows.has_slack), np.flatnonzero(rows.row >= 0)
        matrix = np.zeros((rows.has_slack.size, size + slack.size))
        matrix[rows.row[inside], inside] = rows.normal[inside]
        matrix[slack, size + np.arange(slack.size)] = -1.0
        places = np.concatenate([np.arange(size), size + slack])
        return SchurSystem(self.augmented(scale, diagonal, matrix), matrix, places)


class SchurSystem(KKTSystem):
    """The range-space method: factor H, and then the rows' Schur complement."""

    def __init__(self, system: FactoredSystem, rows: Array, places: Index) -> None:
        self.system, self.rows, self.places = system, rows, places

    def apply(self, move: Array) -> Array:
        return self.system @ move

    def used(self, move: Array) -> Array:
        return self.rows.dot(move)

    def push(self, multipliers: Array) -> Array:
        return multipliers.dot(self.rows)

    def factor(self, is_free: Mask, diagonal: Array | None = None) -> KKTSolver:
        index, count = is_free.nonzero()[0], len(self.rows)
        divide: Inverse = np.copy
        if index.size:
            divide = self.system.factor(index, None if diagonal is None else diagonal[index])
        if count:
            rows = self.rows.take(index, axis=1)
            eased = divide(rows.T)
            schur = rows.dot(eased)
            schur.flat[:: count + 1] += settings.ROW_COMPLIANCE

        def solve(dual: Array, target: Array) -> tuple[Array, Array]:
            inner, multipliers = divide(dual[index][:, None])[:, 0], target
            if count:
                multipliers = dposv(schur, rows.dot(inner) - target)[1]
                inner -= eased.dot(multipliers)
            move = np.zeros(dual.size)
            move[index] = inner
            return move, multipliers

        return solve
