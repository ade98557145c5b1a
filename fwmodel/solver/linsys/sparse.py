"""Sparse systems with a few dense rows: by sparse LU, and Woodbury's identity for the rows."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from fwmodel.arrays import Array, Index, scale_rows
from fwmodel.linear import LinearMap
from fwmodel.linear.base import CHUNK_ENTRIES
from fwmodel.linear.tiles import row_slices
from fwmodel.solver import settings
from fwmodel.solver.linsys.base import FaceEquation, FactoredSystem, Inverse


@dataclass(frozen=True)
class SparseSystem(FactoredSystem):
    """H = diag(diagonal) + sparse + vectors·core·vectorsᵀ."""

    diagonal: Array
    sparse: sp.csc_array | None
    vectors: Array
    core: LinearMap

    def __matmul__(self, vector: Array) -> Array:
        product = self.diagonal * vector + self.vectors @ self.core.apply(vector @ self.vectors)
        return product if self.sparse is None else product + self.sparse @ vector

    def solve(self, equation: FaceEquation) -> Array:
        diagonal, divide = self.diagonal + equation.shift, equation.response.apply
        if self.sparse is not None or diagonal.any():
            divide = self._face_inverse(equation.response, diagonal, np.sqrt(equation.metric)[:, None])
        return _woodbury(divide, self.vectors, self.core)(equation.dual[:, None])[:, 0]

    def _face_inverse(self, response: LinearMap, diagonal: Array, root: Array) -> Any:
        """(I + P·S)⁻¹·P, where S is the sparse part. P's wide rank-one terms are an update of their own."""
        split = response.split_low_rank()
        assert split
        narrow, wide, gains = split_by_width(split[1], split[2])
        bent = diagonal[:, None] * wide
        if self.sparse is None and not narrow.nnz:
            divide: Inverse = partial(scale_rows, 1 / (1 + split[0].diagonal() * diagonal))
        else:
            curvature = sp.diags_array(diagonal)
            if self.sparse is not None:
                curvature, bent = curvature + self.sparse, bent + self.sparse @ wide
            matrix = ((split[0] + narrow) @ curvature).multiply(root).multiply(1 / root.T)
            scaled = _sparse_inverse(matrix + sp.eye_array(root.size), settings.PIVOT_THRESHOLD)
            divide = lambda columns: scaled(root * columns) / root  # noqa: E731
        eased = divide(wide * gains) if gains.size else wide
        small = np.eye(gains.size) + bent.T @ eased

        def solve(columns: Array) -> Array:
            plain = divide(response.apply(columns))
            return plain - eased @ np.linalg.solve(small, bent.T @ plain)

        return solve

    def augmented(self, scale: Array, diagonal: Array, rows: Array) -> "SparseSystem":
        """RᵀR would fill it in. Damping, and the same for the slacks, has to do instead."""
        sizes = sp.diags_array(scale, shape=(scale.size, rows.shape[1]), format="csc")
        least = settings.WOODBURY_DAMPING if self.vectors.size or len(rows) else settings.CHOLESKY_DAMPING
        total = np.full(rows.shape[1], least)
        total[: scale.size] = np.maximum(diagonal, least) + self.diagonal * scale**2
        sparse = None if self.sparse is None else sp.csc_array(sizes.T @ self.sparse @ sizes)
        return SparseSystem(total, sparse, sizes.T @ self.vectors, self.core)

    def factor(self, index: Index, diagonal: Array | None) -> Inverse:
        diagonal = self.diagonal[index] + (0.0 if diagonal is None else diagonal)
        divide: Inverse = partial(scale_rows, 1 / diagonal)
        if self.sparse is not None:
            block = self.sparse if index.size == self.diagonal.size else self.sparse[:, index][index]
            divide = _sparse_inverse(block + sp.diags_array(diagonal, format="csc"), 0.0)
        return _woodbury(divide, self.vectors[index], self.core)


def split_by_width(vectors: Any, gains: Array) -> tuple[Any, Array, Array]:
    """U·diag(gains)·Uᵀ as a sparse matrix from U's narrow columns, and the wide ones with their gains."""
    vectors = sp.csc_array(vectors)
    is_wide = np.diff(vectors.indptr) > settings.WIDE_ROW
    narrow = vectors[:, ~is_wide]
    return narrow.multiply(gains[~is_wide]) @ narrow.T, vectors[:, is_wide].toarray(), gains[is_wide]


def _sparse_inverse(matrix: Any, threshold: float) -> Inverse:
    return splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", threshold, options={"SymmetricMode": True}).solve


def _woodbury(divide: Any, vectors: Array, core: LinearMap) -> Inverse:
    """(M + vectors·core·vectorsᵀ)⁻¹, from M⁻¹. Chunks keep it from copying `vectors`."""
    size, rank = vectors.shape
    if not rank:
        return divide
    gram = np.hstack(
        [vectors.T @ divide(vectors[:, chunk]) for chunk in row_slices(rank, size, CHUNK_ENTRIES)]
    )
    small = np.eye(rank) + core.apply(gram)

    def solve(columns: Array) -> Array:
        plain = divide(columns)
        return plain - divide(vectors @ np.linalg.solve(small, core.apply(vectors.T @ plain)))

    return solve
