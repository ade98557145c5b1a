"""The matrix H and the rows R of a program: one dense or sparse system, or a batch of small ones.

A vector of a batch has one column per member, so sums along the first axis serve both kinds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dposv, dpotrf, dpotrs
from scipy.sparse.linalg import splu

from fwmodel.arrays import Array, Index, Mask, scale_rows
from fwmodel.threads import is_single

# (force, target) ↦ (d, μ), where (H + diagonal)·d + Rᵀμ = force on the free entries, and R·d = target.
Solver = Callable[[Array, Array], tuple[Array, Array]]

# A row gives way by this much, which keeps its multiplier finite when it has no free entry.
COMPLIANCE = 1e-25
# SciPy's BLAS has threads of its own, which would fight NumPy's. Up to this size it uses none.
LARGEST_UNTHREADED = 120


class SparsePlusThin(NamedTuple):
    """sparse + left·rightᵀ."""

    sparse: sp.csc_array
    left: Array
    right: Array

    def __matmul__(self, vector: Array) -> Array:
        return self.sparse @ vector + self.left @ (vector @ self.right)


class Squared(NamedTuple):
    """rootᵀ·root. Forming it would square the condition number, and lose the flattest directions."""

    root: Array

    def __matmul__(self, vector: Array) -> Array:
        return (self.root @ vector) @ self.root


@dataclass(frozen=True)
class Single:
    matrix: Any
    rows: Array

    def apply(self, move: Array) -> Array:
        return self.matrix @ move

    def used(self, move: Array) -> Array:
        return self.rows @ move

    def push(self, multipliers: Array) -> Array:
        return multipliers @ self.rows

    def members(self, kept: Mask) -> "Single":
        return self

    def factor(self, is_free: Mask, diagonal: Array | None = None) -> Solver:
        index = np.flatnonzero(is_free)
        factored = FACTORIZATIONS.get(type(self.matrix), _cholesky)
        divide = (
            factored(self.matrix, index, 0.0 if diagonal is None else diagonal[index])
            if index.size
            else np.copy
        )
        rows = self.rows.take(index, axis=1)
        eased = divide(rows.T) if len(rows) else rows.T
        schur = rows @ eased
        schur.flat[:: len(rows) + 1] += COMPLIANCE

        def solve(force: Array, target: Array) -> tuple[Array, Array]:
            inner, multipliers = divide(force[index, None])[:, 0], target
            if len(rows):
                multipliers = dposv(schur, rows @ inner - target)[1]
                inner -= eased @ multipliers
            move = np.zeros(force.size)
            move[index] = inner
            return move, multipliers

        return solve


def _sparse_factors(
    matrix: SparsePlusThin, index: Index, diagonal: Array | float
) -> Callable[[Array], Array]:
    block = matrix.sparse if index.size == len(matrix.left) else matrix.sparse[:, index][index]
    if np.ndim(diagonal):
        block = block + sp.diags_array(diagonal, format="csc")
    if block.nnz == index.size:
        divide = partial(scale_rows, 1 / block.diagonal())
    else:
        divide = splu(block, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
    if not matrix.left.size:
        return divide
    eased, right = divide(matrix.left[index]), matrix.right[index]
    small = np.eye(right.shape[1]) + right.T @ eased

    def by_woodbury(columns: Array) -> Array:
        plain = divide(columns)
        return plain - eased @ np.linalg.solve(small, right.T @ plain)

    return by_woodbury


def _cholesky(matrix: Array, index: Index, diagonal: Array | float) -> Callable[[Array], Array]:
    """columns ↦ (matrix[index, index] + diagonal)⁻¹·columns."""
    matrix = matrix.copy() if index.size == len(matrix) else matrix.take(index, axis=0).take(index, axis=1)
    matrix.flat[:: index.size + 1] += diagonal
    if len(matrix) <= LARGEST_UNTHREADED or is_single():
        lower, failure = dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)
        if failure:
            raise np.linalg.LinAlgError
    else:
        lower = np.asfortranarray(np.linalg.cholesky(matrix.T))

    def divide(columns: Array) -> Array:
        if len(lower) <= 60 or columns.shape[1] > 3:
            return dpotrs(lower, columns, lower=1)[0]
        return np.array(
            [dtrsv(lower, dtrsv(lower, column, lower=1), lower=1, trans=1) for column in columns.T]
        ).T

    return divide


def _reflected(matrix: Squared, index: Index, diagonal: Array | float) -> Callable[[Array], Array]:
    columns = matrix.root[:, index]
    upper = np.linalg.qr(
        np.vstack([columns, np.diag(np.sqrt(diagonal))]) if np.ndim(diagonal) else columns, "r"
    )
    return lambda forces: dpotrs(upper, forces)[0]


FACTORIZATIONS: dict[type, Callable[..., Callable[[Array], Array]]] = {
    SparsePlusThin: _sparse_factors,
    Squared: _reflected,
}


@dataclass(frozen=True)
class Batch:
    """`matrix` is (k, k, members). Each member has one row, in `rows`, which may be zero."""

    matrix: Array
    rows: Array

    def apply(self, move: Array) -> Array:
        return np.einsum("ijg,jg->ig", self.matrix, move)

    def used(self, move: Array) -> Array:
        return np.einsum("ig,ig->g", self.rows, move)

    def push(self, multipliers: Array) -> Array:
        return self.rows * multipliers

    def members(self, kept: Mask) -> "Batch":
        return Batch(self.matrix.compress(kept, axis=-1), self.rows.compress(kept, axis=-1))

    def factor(self, is_free: Mask, diagonal: Array | None = None) -> Solver:
        """Cholesky's method on all members at once. A fixed entry gets an infinite pivot."""
        size = len(is_free)
        factor, inverses = np.empty(self.matrix.shape), np.empty(is_free.shape)
        for j in range(size):
            column = self.matrix[j:, j] - np.einsum("ilg,lg->ig", factor[j:, :j], factor[j, :j])
            pivot = column[0] if diagonal is None else column[0] + diagonal[j]
            inverses[j] = is_free[j] / np.sqrt(np.maximum(pivot, 1e-14))
            np.multiply(column, inverses[j], out=factor[j:, j])

        def forward(force: Array) -> Array:
            half = np.empty(force.shape)
            for j in range(size):
                half[j] = (force[j] - np.einsum("lg,lg->g", factor[j, :j], half[:j])) * inverses[j]
            return half

        rows = forward(self.rows)
        schur = np.einsum("ig,ig->g", rows, rows) + COMPLIANCE

        def solve(force: Array, target: Array) -> tuple[Array, Array]:
            move = forward(force)
            multipliers = (np.einsum("ig,ig->g", rows, move) - target) / schur
            move -= rows * multipliers
            for j in reversed(range(size)):
                move[j] = (move[j] - np.einsum("lg,lg->g", factor[j + 1 :, j], move[j + 1 :])) * inverses[j]
            return move, multipliers

        return solve
