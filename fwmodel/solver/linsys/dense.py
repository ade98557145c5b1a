"""Dense systems: by Cholesky's method, or by QR where that has too few digits."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.blas import dgemm, dtrsv
from scipy.linalg.lapack import dpotrf, dpotrs

from fwmodel.arrays import Array, Index
from fwmodel.solver import settings
from fwmodel.solver.linsys.base import FaceEquation, FactoredSystem, Inverse
from fwmodel.threads import is_single


def _may_call_scipy(size: int) -> bool:
    return size <= settings.LARGEST_UNTHREADED or is_single()


@dataclass(frozen=True)
class DenseSystem(FactoredSystem):
    matrix: Array

    def __matmul__(self, vector: Array) -> Array:
        return self.matrix.dot(vector)

    def principal(self, index: Index) -> Array:
        """A copy of H[index, index], for a rising index."""
        is_whole = index.size == len(self.matrix)
        return self.matrix.copy() if is_whole else self.matrix.take(index, axis=0).take(index, axis=1)

    def solve(self, equation: FaceEquation) -> Array:
        """By LU of I + P·(H + shift). Pivoting is not blind to scale, so that is scaled first."""
        response, root = equation.response, np.sqrt(equation.metric)
        block = self.matrix / root
        block.flat[:: root.size + 1] += equation.shift / root
        matrix = response.apply(block)
        matrix *= root[:, None]
        matrix.flat[:: root.size + 1] += 1
        return np.linalg.solve(matrix, root * response.apply(equation.dual)) / root

    def augmented(self, scale: Array, diagonal: Array, rows: Array) -> "DenseSystem":
        size, width = scale.size, rows.shape[1]
        total = np.empty((size, size)) if size == width else np.zeros((width, width))
        scaled = np.multiply(self.matrix, scale, out=total[:size, :size])
        scaled *= scale[:, None]
        total.reshape(-1)[: size * (width + 1) : width + 1] += diagonal
        if len(rows) and _may_call_scipy(width):
            total = dgemm(1.0, rows.T, rows.T, 1.0, total.T, trans_b=True, overwrite_c=True).T
        elif len(rows):
            total += rows.T @ rows
        return DenseSystem(total)

    def factor(self, index: Index, diagonal: Array | None) -> Inverse:
        matrix = self.principal(index)
        if diagonal is not None:
            matrix.flat[:: index.size + 1] += diagonal
        if _may_call_scipy(index.size):
            lower, failure = dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)
            if failure:
                raise np.linalg.LinAlgError
        else:
            lower = np.asfortranarray(np.linalg.cholesky(matrix.T))

        def divide(columns: Array) -> Array:
            if index.size <= settings.LARGEST_BLOCK_SOLVE or columns.shape[1] > 1:
                return dpotrs(lower, columns, lower=1)[0]
            return dtrsv(lower, dtrsv(lower, columns[:, 0], lower=1), lower=1, trans=1)[:, None]

        return divide


@dataclass(frozen=True)
class RootSystem(FactoredSystem):
    """H = rootᵀ·root. Forming it would square the condition number, and lose the flattest directions."""

    root: Array

    def __matmul__(self, vector: Array) -> Array:
        return (self.root @ vector) @ self.root

    def solve(self, equation: FaceEquation) -> Array:
        return DenseSystem(self.root.T @ self.root).solve(equation)

    def augmented(self, scale: Array, diagonal: Array, rows: Array) -> "RootSystem":
        root = np.vstack([self.root * scale, np.diag(np.sqrt(diagonal))])
        return RootSystem(
            np.vstack([np.hstack([root, np.zeros((len(root), rows.shape[1] - scale.size))]), rows])
        )

    def factor(self, index: Index, diagonal: Array | None) -> Inverse:
        columns = self.root[:, index]
        upper = np.linalg.qr(
            columns if diagonal is None else np.vstack([columns, np.diag(diagonal**0.5)]), "r"
        )
        return lambda duals: dpotrs(upper, duals)[0]
