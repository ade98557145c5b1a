"""Many small independent systems, solved all at once: one for each column of X in E @ X, say."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwmodel.arrays import Array, Index, Mask
from fwmodel.solver import settings
from fwmodel.solver.linsys.base import DisjointRows, FaceEquation, KKTSolver, KKTSystem, LinearSystem


def keeps_apart(product: Callable[[Array], Array], groups: Index, index: Index | slice) -> bool:
    """Whether a matrix on `index` ties no two groups, which is when it commutes with scaling each group."""
    rng, scale = np.random.default_rng(0), np.empty(groups.size)
    scale[groups] = rng.random((len(groups), 1))
    probe = rng.random(groups.size)[index]
    plain = scale[index] * product(probe)
    error = np.abs(product(scale[index] * probe) - plain).max(initial=0.0)
    return bool(error <= settings.WEAKEST_TIE * np.abs(plain).max(initial=0.0))


def group_identity(groups: Index) -> Array:
    """For each entry, its row of the identity within its own group."""
    units = np.empty((groups.size, groups.shape[1]))
    units[groups] = np.eye(groups.shape[1])
    return units


@dataclass(frozen=True)
class BatchedSystem(LinearSystem):
    """Each row of `groups` lists one group's entries. rows[i] is the Hessian's row within entry i's group."""

    groups: Index
    rows: Array
    index: Index

    def __matmul__(self, vector: Array) -> Array:
        spread = np.zeros(self.groups.size)
        spread[self.index] = vector
        spread[self.groups] = np.einsum("gij,gj->gi", self.rows[self.groups], spread[self.groups])
        return spread[self.index]

    def solve(self, equation: FaceEquation) -> Array:
        index, groups, response = self.index, self.groups, equation.response
        matrices, duals = group_identity(groups), np.zeros(groups.size)
        matrices[index] += response.apply(self.rows[index] + equation.shift[:, None] * matrices[index])
        duals[index] = response.apply(equation.dual)
        duals[groups] = np.linalg.solve(matrices[groups], duals[groups][..., None])[..., 0]
        return duals[index]

    def kkt(self, scale: Array, diagonal: Array, rows: DisjointRows) -> KKTSystem | None:
        """On all entries. None unless each row covers exactly one group."""
        places, count = np.ascontiguousarray(self.groups.T), rows.has_slack.size
        own = rows.row[places[0]]
        if (rows.row[places] != own).any() or np.count_nonzero(own >= 0) != count:
            return None
        size, scales, normals = len(places), scale[places], rows.normal[places]
        if rows.has_slack.any():
            normals = np.vstack([normals, -1.0 * np.append(rows.has_slack, False)[own]])
        total = normals[:, None] * normals
        for place, entries in enumerate(places):
            total[place, :size] += self.rows[entries].T * scales * scales[place]
        total[np.arange(size), np.arange(size)] += diagonal[places]
        if rows.has_slack.any():
            places = np.vstack([places, scale.size + np.where(own >= 0, own, count)])
        return BatchedKKTSystem(total, normals, places)


class BatchedKKTSystem(KKTSystem):
    """`matrix` is (k, k, members). Each member has one row, in `rows`, which may be zero."""

    def __init__(self, matrix: Array, rows: Array, places: Index) -> None:
        self.matrix, self.rows, self.places = matrix, rows, places

    def apply(self, move: Array) -> Array:
        return np.einsum("ijg,jg->ig", self.matrix, move)

    def used(self, move: Array) -> Array:
        return np.einsum("ig,ig->g", self.rows, move)

    def push(self, multipliers: Array) -> Array:
        return self.rows * multipliers

    def members(self, kept: Mask) -> KKTSystem:
        return BatchedKKTSystem(
            *(part.compress(kept, axis=-1) for part in (self.matrix, self.rows, self.places))
        )

    def factor(self, is_free: Mask, diagonal: Array | None = None) -> KKTSolver:
        """Cholesky's method on all members at once. A fixed entry gets an infinite pivot."""
        size = len(is_free)
        factor, inverses = np.empty(self.matrix.shape), np.empty(is_free.shape)
        for j in range(size):
            column = self.matrix[j:, j] - np.einsum("ilg,lg->ig", factor[j:, :j], factor[j, :j])
            pivot = column[0] if diagonal is None else column[0] + diagonal[j]
            inverses[j] = is_free[j] / np.sqrt(np.maximum(pivot, settings.LEAST_DAMPING))
            np.multiply(column, inverses[j], out=factor[j:, j])

        def forward(dual: Array) -> Array:
            half = np.empty(dual.shape)
            for j in range(size):
                half[j] = (dual[j] - np.einsum("lg,lg->g", factor[j, :j], half[:j])) * inverses[j]
            return half

        rows = forward(self.rows)
        schur = np.einsum("ig,ig->g", rows, rows) + settings.ROW_COMPLIANCE

        def solve(dual: Array, target: Array) -> tuple[Array, Array]:
            move = forward(dual)
            multipliers = (np.einsum("ig,ig->g", rows, move) - target) / schur
            move -= rows * multipliers
            for j in reversed(range(size)):
                move[j] = (move[j] - np.einsum("lg,lg->g", factor[j + 1 :, j], move[j + 1 :])) * inverses[j]
            return move, multipliers

        return solve
