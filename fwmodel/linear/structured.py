"""Maps whose structure makes a product far cheaper than their matrix would."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.sparse as sp

from fwmodel.arrays import Array, Index, scale_rows
from fwmodel.linear.base import LinearMap
from fwmodel.linear.explicit import Dense, Sparse
from fwmodel.linear.external import External

# Matrix-matrix products run this many times faster per multiply-add than matrix-vector ones.
BLAS3_SPEEDUP = 5.0


class AlongAxis(LinearMap):
    """`inner` applied along the middle axis of a (before, k, after) array: A @ X, X @ B, cumsum by axis."""

    def __init__(self, inner: LinearMap, before: int, after: int) -> None:
        self.inner, self.before, self.after = inner, before, after
        self.shape = (before * inner.shape[0] * after, before * inner.shape[1] * after)

    def apply(self, x: Array) -> Array:
        return self._along(self.inner.apply, x)

    def adjoint(self, y: Array) -> Array:
        return self._along(self.inner.adjoint, y)

    @property
    def cost(self) -> float:
        return self.inner.cost * self.before * self.after / BLAS3_SPEEDUP + 2.0 * sum(self.shape)

    @property
    def blas_cost(self) -> float:
        return self.cost if self.inner.blas_cost else 0.0

    @property
    def stored_entries(self) -> float:
        return self.inner.stored_entries * self.before * self.after

    def rows(self, index: Index) -> sp.csr_array:
        height, width = self.inner.shape
        outer, middle, last = np.unravel_index(index, (self.before, height, self.after))
        rows = self.inner.rows(middle)
        first_column = np.repeat(outer * width * self.after + last, np.diff(rows.indptr))
        parts = (rows.data, first_column + rows.indices.astype(np.int64) * self.after, rows.indptr)
        return sp.csr_array(parts, shape=(index.size, self.shape[1]))

    def columns(self, index: Index) -> Array:
        height, width = self.inner.shape
        outer, middle, last = np.unravel_index(index, (self.before, width, self.after))
        columns = np.zeros((self.before, height, self.after, index.size))
        columns[outer, :, last, np.arange(index.size)] = self.inner.columns(middle).T
        return columns.reshape(self.shape[0], index.size)

    def column_energy(self, weights: Array) -> Array:
        if self._has_batched_energies:
            return self._along(self.inner.column_energy, weights)
        return super().column_energy(weights)

    def row_energy(self, weights: Array) -> Array:
        if self._has_batched_energies:
            return self._along(self.inner.row_energy, weights)
        return super().row_energy(weights)

    def diagonal(self) -> Array:
        return np.tile(np.repeat(self.inner.diagonal(), self.after), self.before)

    @property
    def _has_batched_energies(self) -> bool:
        """Whether `inner`'s energies take a matrix of weights, as its products do."""
        return isinstance(self.inner, Dense | Sparse | External | CumulativeSum)

    def _along(self, product: Callable[[Array], Array], values: Array) -> Array:
        size, batch = len(values) // (self.before * self.after), values.shape[1:]
        trailing = self.after * math.prod(batch)
        leading = values.reshape(self.before, size, trailing).swapaxes(0, 1)
        result = product(leading.reshape(size, self.before * trailing))
        height = self.before * len(result) * self.after
        return result.reshape(len(result), self.before, trailing).swapaxes(0, 1).reshape(height, *batch)


class OuterProducts(LinearMap):
    """w ↦ left·diag(w)·rightᵀ, flattened by rows."""

    def __init__(self, left: Array, right: Array) -> None:
        self.left, self.right = left, right
        self.shape = (len(left) * len(right), left.shape[1])

    def apply(self, x: Array) -> Array:
        if x.ndim == 2:
            return np.array([self.apply(column) for column in x.T]).reshape(-1, self.shape[0]).T
        return ((self.left * x) @ self.right.T).ravel()

    def adjoint(self, y: Array) -> Array:
        if y.ndim == 2:
            return np.array([self.adjoint(column) for column in y.T]).reshape(-1, self.shape[1]).T
        return np.einsum("ij,ij->j", self.left, y.reshape(len(self.left), -1) @ self.right)

    @property
    def cost(self) -> float:
        return self.shape[0] * self.shape[1] / BLAS3_SPEEDUP + 6.0 * self.left.size

    def columns(self, index: Index) -> Array:
        return (self.left[:, None, index] * self.right[None, :, index]).reshape(self.shape[0], index.size)

    def rows(self, index: Index) -> sp.csr_array:
        return sp.csr_array(self.left[index // len(self.right)] * self.right[index % len(self.right)])

    def to_dense(self) -> Array:
        return self.columns(np.arange(self.shape[1]))

    def column_energy(self, weights: Array) -> Array:
        return OuterProducts(self.left**2, self.right**2).adjoint(weights)

    def row_energy(self, weights: Array) -> Array:
        return OuterProducts(self.left**2, self.right**2).apply(weights)


class CumulativeSum(LinearMap):
    def __init__(self, size: int) -> None:
        self.shape = (size, size)

    def apply(self, x: Array) -> Array:
        return np.cumsum(x, axis=0)

    def adjoint(self, y: Array) -> Array:
        return np.cumsum(y[::-1], axis=0)[::-1]

    def column_energy(self, weights: Array) -> Array:
        return self.adjoint(weights)

    def row_energy(self, weights: Array) -> Array:
        return self.apply(weights)

    def diagonal(self) -> Array:
        return np.ones(self.shape[0])


class Convolution(LinearMap):
    """Full convolution with a fixed kernel, by FFT."""

    def __init__(self, kernel: Array, size: int) -> None:
        self.kernel = kernel
        self.shape = (size + kernel.size - 1, size)
        self._length = scipy.fft.next_fast_len(self.shape[0], real=True)

    def apply(self, x: Array) -> Array:
        return self._filter(self._spectrum, x)[: self.shape[0]]

    def adjoint(self, y: Array) -> Array:
        return self._filter(self._spectrum.conj(), y)[: self.shape[1]]

    @property
    def cost(self) -> float:
        return 100.0 * self._length

    @property
    def stored_entries(self) -> float:
        return float(self.kernel.size * self.shape[1])

    def rows(self, index: Index) -> sp.csr_array:
        offsets = -np.arange(self.kernel.size)
        return sp.diags_array(list(self.kernel), offsets=offsets, shape=self.shape, format="csr")[index]

    def to_dense(self) -> Array:
        return self.to_sparse().toarray()

    def column_energy(self, weights: Array) -> Array:
        return np.maximum(Convolution(self.kernel**2, self.shape[1]).adjoint(weights), 0.0)

    def row_energy(self, weights: Array) -> Array:
        return np.maximum(Convolution(self.kernel**2, self.shape[1]).apply(weights), 0.0)

    @cached_property
    def _spectrum(self) -> Array:
        return scipy.fft.rfft(self.kernel, self._length)

    def _filter(self, spectrum: Array, values: Array) -> Array:
        filtered = scale_rows(spectrum, scipy.fft.rfft(values, self._length, axis=0))
        return scipy.fft.irfft(filtered, self._length, axis=0)


class Implicit(LinearMap):
    """A map given by functions that multiply a matrix of column vectors. One function means symmetric.

    `scales`, if given, stands in for the diagonal in preconditioners.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        forward: Callable[[Array], Array],
        backward: Callable[[Array], Array] | None = None,
        cost: float = 0.0,
        scales: Array | None = None,
    ) -> None:
        self.shape, self._scales = shape, scales
        self._forward, self._backward, self._cost = forward, backward or forward, cost

    def apply(self, x: Array) -> Array:
        return self._forward(x) if x.ndim == 2 else self._forward(x[:, None])[:, 0]

    def adjoint(self, y: Array) -> Array:
        return self._backward(y) if y.ndim == 2 else self._backward(y[:, None])[:, 0]

    @property
    def cost(self) -> float:
        return max(self._cost, super().cost)

    def diagonal(self) -> Array:
        return super().diagonal() if self._scales is None else self._scales
