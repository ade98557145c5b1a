"""Smooth functions of matrices, flattened by rows. Each takes one matrix, or one pair, at a time."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs, dtrtri

from fwmodel.arrays import Array
from fwmodel.linear import Implicit, LinearMap
from fwmodel.smooth.base import Curvature, Elementwise, Function
from fwmodel.smooth.elementwise import NONNEGATIVE, Log, Power


class MatrixFunction(Function):
    """A function that takes exactly one run, so that it never merges with another."""

    @abstractmethod
    def bend(self, z: Array, weights: Array, directions: Array) -> Array:
        """The Hessian's product with each row of `directions`."""

    def hessian(self, z: Array, weights: Array) -> LinearMap:
        return Implicit(
            (z.size, z.size), lambda vectors: self.bend(z, weights, vectors.T).T, cost=z.size**1.5
        )


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.swapaxes(-1, -2)) / 2


@dataclass(frozen=True)
class TraceOf(Function):
    """The sum of `scalar` over the eigenvalues of a positive definite matrix: log_det, tr_inv, entropy."""

    scalar: Elementwise
    order: int

    @property
    def width(self) -> int:
        return self.order**2

    @property
    def curvature(self) -> Curvature:
        return self.scalar.curvature

    @property
    def limits(self) -> tuple[float, float]:
        return self.order * self.scalar.limits[0], self.order * self.scalar.limits[1]

    def value(self, z: Array) -> Array:
        if not np.isfinite(z).all():
            return np.full(z.size // self.width, np.nan)
        spectrum = np.linalg.eigvalsh(self._matrices(z))
        return self.scalar.value(np.where(spectrum > 0, spectrum, np.nan)).sum(axis=1)

    def gradient(self, z: Array, weights: Array) -> Array:
        spectrum, basis = self._eigenpairs(z)
        slopes = weights[:, None] * self.scalar.derivative(spectrum)
        return ((basis * slopes[:, None, :]) @ basis.swapaxes(1, 2)).ravel()

    def hessian(self, z: Array, weights: Array) -> LinearMap:
        spectrum, basis = self._eigenpairs(z)
        slopes = self.scalar.derivative(spectrum)
        apart = spectrum[:, :, None] - spectrum[:, None, :]
        middle = spectrum[:, None, :] + apart / 2
        close = np.abs(apart) <= 1e-5 * middle
        secants = (slopes[:, :, None] - slopes[:, None, :]) / np.where(close, 1.0, apart)
        tangents = self.scalar.second_derivative(middle.ravel()).reshape(middle.shape)
        gains = weights[:, None, None] * np.where(close, tangents, secants)
        inverse = basis.swapaxes(1, 2)

        def product(vectors: Array) -> Array:
            rotated = _symmetric(inverse @ vectors.T.reshape(-1, *basis.shape) @ basis)
            return (basis @ (gains * rotated) @ inverse).reshape(-1, z.size).T

        return Implicit((z.size, z.size), product, cost=2.0 * z.size * self.order)

    def _eigenpairs(self, z: Array) -> tuple[Array, Array]:
        matrices = self._matrices(z)
        if not np.isfinite(z).all():
            return np.nan * matrices[:, 0], np.nan * matrices
        return np.linalg.eigh(matrices)

    def _matrices(self, z: Array) -> Array:
        return _symmetric(z.reshape(-1, self.order, self.order))


class ThroughInverse(TraceOf):
    """log det X or tr X⁻¹, by Cholesky's method. Unlike eigenvalues, that is blind to the rows' units."""

    def value(self, z: Array) -> Array:
        lower = self._cholesky(z)
        if self.scalar == Log():
            return 2 * np.log(lower.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return self._inverses(lower).trace(axis1=1, axis2=2)

    def gradient(self, z: Array, weights: Array) -> Array:
        inverses = self._inverses(self._cholesky(z))
        return (weights[:, None, None] * (inverses if self.scalar == Log() else -inverses @ inverses)).ravel()

    def hessian(self, z: Array, weights: Array) -> LinearMap:
        left = self._inverses(self._cholesky(z))
        right = weights[:, None, None] * (-left if self.scalar == Log() else 2 * left @ left)
        ends = left.diagonal(axis1=1, axis2=2)[:, :, None] * right.diagonal(axis1=1, axis2=2)[:, None]

        def product(vectors: Array) -> Array:
            return (
                _symmetric(left @ _symmetric(vectors.T.reshape(-1, *left.shape)) @ right)
                .reshape(-1, z.size)
                .T
            )

        return Implicit(
            (z.size, z.size), product, cost=float(z.size * self.order), scales=_symmetric(ends).ravel()
        )

    def _cholesky(self, z: Array) -> Array:
        """NaN for a matrix that is not positive definite."""
        factors = [dpotrf(matrix, lower=1) for matrix in self._matrices(z)]
        return np.array([lower * np.nan if failure else lower for lower, failure in factors])

    def _inverses(self, lower: Array) -> Array:
        halves = np.array([dtrtri(factor, lower=1)[0] for factor in lower])
        return halves.swapaxes(1, 2) @ halves


def eigenvalue_sum(scalar: Elementwise, order: int) -> TraceOf:
    return (ThroughInverse if scalar in (Log(), Power(-1)) else TraceOf)(scalar, order)


@dataclass(frozen=True, eq=False)
class MatrixFraction(MatrixFunction):
    """trace(XᵀP⁻¹X) for positive definite P. z holds X, of shape (order, count), and then P."""

    order: int
    count: int
    limits = NONNEGATIVE

    @property
    def width(self) -> int:
        return self.order * (self.count + self.order)

    def value(self, z: Array) -> Array:
        top, factor = self._factored(z)
        return np.array([np.vdot(top, dpotrs(factor, top)[0])])

    def gradient(self, z: Array, weights: Array) -> Array:
        top, factor = self._factored(z)
        solved = dpotrs(factor, top)[0]
        return weights[0] * np.concatenate([2 * solved.ravel(), -(solved @ solved.T).ravel()])

    def bend(self, z: Array, weights: Array, directions: Array) -> Array:
        top, factor = self._factored(z)
        inverse = dpotrs(factor, np.eye(self.order))[0]
        solved = inverse @ top
        top_change = directions[:, : top.size].reshape(-1, *top.shape)
        bottom_change = _symmetric(directions[:, top.size :].reshape(-1, self.order, self.order))
        change = inverse @ (top_change - bottom_change @ solved)
        parts = [change, -_symmetric(change @ solved.T)]
        return 2 * weights[0] * np.hstack([part.reshape(len(directions), -1) for part in parts])

    def _factored(self, z: Array) -> tuple[Array, Array]:
        """X, and the Cholesky factor of P: NaN if there is none."""
        split = self.order * self.count
        factor, failure = dpotrf(_symmetric(z[split:].reshape(self.order, self.order)))
        return z[:split].reshape(self.order, self.count), np.nan * factor if failure else factor


@dataclass(frozen=True, eq=False)
class MatrixProduct(MatrixFunction):
    """U @ V. z holds U, of shape (height, depth), and then V, of shape (depth, breadth)."""

    height: int
    depth: int
    breadth: int
    curvature = Curvature.UNKNOWN

    @property
    def width(self) -> int:
        return self.depth * (self.height + self.breadth)

    def output_size(self, input_size: int) -> int:
        return self.height * self.breadth

    def value(self, z: Array) -> Array:
        left, right = self._factors(z)
        return (left @ right).ravel()

    def gradient(self, z: Array, weights: Array) -> Array:
        left, right = self._factors(z)
        slope = weights.reshape(*weights.shape[:-1], self.height, self.breadth)
        parts = [slope @ right.swapaxes(-1, -2), (slope.swapaxes(-1, -2) @ left).swapaxes(-1, -2)]
        return np.concatenate([part.reshape(*part.shape[:-2], -1) for part in parts], axis=-1)

    def bend(self, z: Array, weights: Array, directions: Array) -> Array:
        return self.gradient(directions, weights)

    def jacobian(self, z: Array) -> LinearMap:
        left, right = self._factors(z)

        def forward(vectors: Array) -> Array:
            left_change, right_change = self._factors(vectors.T)
            return (left_change @ right + left @ right_change).reshape(vectors.shape[1], -1).T

        shape = (self.output_size(z.size), z.size)
        return Implicit(shape, forward, lambda slopes: self.gradient(z, slopes.T).T)

    def _factors(self, z: Array) -> tuple[Array, Array]:
        split, batch = self.height * self.depth, z.shape[:-1]
        return z[..., :split].reshape(*batch, -1, self.depth), z[..., split:].reshape(*batch, self.depth, -1)
