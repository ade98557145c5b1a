"""Quadratic forms, and the test of their curvature."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf
from scipy.sparse.linalg import splu

from fwmodel.arrays import Array
from fwmodel.linear import LinearMap, Scaled
from fwmodel.smooth.base import Curvature, Function
from fwmodel.threads import threads_for

# Eigenvalues down to minus this, at unit diagonal, are taken for the round-off of forming MᵀM.
ROUND_OFF_EIGENVALUE = 1e-10


@dataclass(frozen=True, eq=False)
class Quadratic(Function):
    """zᵀQz, for symmetric Q."""

    matrix: LinearMap
    curvature: Curvature = Curvature.CONVEX

    @property
    def width(self) -> int:
        return self.matrix.shape[0]

    @property
    def limits(self) -> tuple[float, float]:
        lower = 0.0 if self.curvature == Curvature.CONVEX else -np.inf
        return lower, 0.0 if self.curvature == Curvature.CONCAVE else np.inf

    def value(self, z: Array) -> Array:
        return np.array([z @ self.matrix.apply(z)])

    def gradient(self, z: Array, weights: Array) -> Array:
        return 2 * weights[0] * self.matrix.apply(z)

    def hessian(self, z: Array, weights: Array) -> LinearMap:
        return Multiple(self.matrix, 2 * float(weights[0]))


class Multiple(Scaled):
    """A symmetric map times a number."""

    def __init__(self, inner: LinearMap, factor: float) -> None:
        super().__init__(inner, left=np.full(inner.shape[0], factor))
        self.factor = factor


def curvature_of(matrix: Any) -> Curvature:
    """Whether a symmetric matrix, dense or sparse, is positive or negative semidefinite."""
    for curvature in (Curvature.CONVEX, Curvature.CONCAVE):
        if _is_semidefinite(matrix, int(curvature)):
            return curvature
    return Curvature.UNKNOWN


def _is_semidefinite(matrix: Any, sign: int) -> bool:
    diagonal = sign * matrix.diagonal()
    top = diagonal.max(initial=0.0)
    if top == 0:
        return not abs(matrix).max()
    if diagonal.min() < -1e-15 * top:
        return False
    # A Cholesky factorization is blind to scaling, so a shift in proportion to the diagonal is enough.
    shift = ROUND_OFF_EIGENVALUE * diagonal + 1e-14 * top * (diagonal <= 0)
    if not sp.issparse(matrix):
        shifted = np.multiply(matrix, sign, dtype=float)
        shifted[np.diag_indices_from(shifted)] += shift
        with threads_for(4.0 * shifted.size):
            return not dpotrf(shifted.T, overwrite_a=True, clean=False)[1]
    try:
        shifted = sp.csc_array(sign * matrix + sp.diags_array(shift))
        factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
