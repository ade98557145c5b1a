"""Maps over data that stays where and as it is: on disk, in single precision, or behind functions."""

from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index, length
from fwmodel.linear.base import LinearMap
from fwmodel.linear.tiles import tiled_product
from fwmodel.threads import threads_for


def check_finite(linear_map: LinearMap) -> None:
    """Raise a ValueError if the map holds NaN or infinity. It takes one product."""
    width = linear_map.shape[1]
    with np.errstate(all="ignore"):
        means = linear_map.apply(np.full(width, 1 / width))
    _check_rows(means, linear_map.shape)


def _check_rows(means: Array, shape: tuple[int, int]) -> None:
    if (faulty := np.flatnonzero(~np.isfinite(means))).size:
        raise ValueError(
            f"The data in fw.operator({shape[0]}×{shape[1]}) contains NaN or infinity, first in row "
            f"{faulty[0]}. Remove or fill in those entries."
        )


class External(LinearMap):
    """A pass over the data is dear, so NaN is looked for in what the passes return, not ahead of them."""

    @abstractmethod
    def product(self, x: Array, transposed: bool = False, squared: bool = False) -> Array:
        """The unchecked product with the matrix or its transpose, or with the squares of their entries."""

    def apply(self, x: Array) -> Array:
        return self._checked(self.product(x), x)

    def adjoint(self, y: Array) -> Array:
        return self._checked(self.product(y, transposed=True), y)

    def column_energy(self, weights: Array) -> Array:
        return self._checked(self.product(weights, transposed=True, squared=True), weights)

    def row_energy(self, weights: Array) -> Array:
        return self._checked(self.product(weights, squared=True), weights)

    def _checked(self, result: Array, given: Array | float = 0.0) -> Array:
        if not np.isfinite(result).all() and np.isfinite(given).all():
            # It may be only an overflow, which the mean of a row cannot have.
            _check_rows(self.product(np.full(self.shape[1], 1 / self.shape[1])), self.shape)
        return result


class Streamed(External):
    """A NumPy array of any real type and layout, or a memory map, converted one tile at a time."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = np.asarray(matrix)
        self.shape = (matrix.shape[0], matrix.shape[1])

    def product(self, x: Array, transposed: bool = False, squared: bool = False) -> Array:
        matrix = self.matrix.T if transposed else self.matrix
        return matrix @ x if is_ready_for_blas(matrix) and not squared else tiled_product(matrix, x, squared)

    @property
    def cost(self) -> float:
        return self.matrix.size * (1.0 if is_ready_for_blas(self.matrix) else 2.0)

    def columns(self, index: Index) -> Array:
        return self._checked(self.matrix[:, index].astype(float, copy=False))

    def rows(self, index: Index) -> sp.csr_array:
        return sp.csr_array(self._checked(self.matrix[index].astype(float, copy=False)))

    def to_dense(self) -> Array:
        return self._checked(self.matrix.astype(float, copy=False))

    def diagonal(self) -> Array:
        return self.matrix.diagonal().astype(float)


def is_ready_for_blas(matrix: Array) -> bool:
    return matrix.dtype == np.float64 and matrix.flags.forc and matrix.flags.aligned


class MatrixFree(LinearMap):
    """A SciPy LinearOperator."""

    def __init__(self, operator: Any) -> None:
        self.operator = operator
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))

    def apply(self, x: Array) -> Array:
        return _by_columns(self.operator.matvec, x, self.shape[0])

    def adjoint(self, y: Array) -> Array:
        return _by_columns(self.operator.rmatvec, y, self.shape[1])

    @property
    def cost(self) -> float:
        """Unknown, so about that of an FFT."""
        return 50.0 * sum(self.shape)

    @property
    def stored_entries(self) -> float:
        return np.inf

    def check_adjoint(self) -> None:
        """A wrong adjoint gives wrong gradients, and with them a false certificate."""
        rng = np.random.default_rng(0)
        x, noise = rng.standard_normal(self.shape[1]), rng.standard_normal(self.shape[0])
        image = self.apply(x)
        _check_rows(image, self.shape)
        # Along the image, a wrong factor shows in full. The noise shows any other fault.
        y = noise + image * (length(noise) / (length(image) or 1.0))
        try:
            pulled = self.adjoint(y)
        except NotImplementedError:
            raise TypeError(
                "The LinearOperator in fw.operator has no adjoint. Give it an rmatvec function."
            ) from None
        forward, backward = float(y @ image), float(pulled @ x)
        precision = 1e-5 if self.operator.dtype in (np.float32, np.float16) else 1e-9
        if not abs(forward - backward) <= precision * (
            length(y) * length(image) + length(pulled) * length(x)
        ):
            raise ValueError(
                f"The LinearOperator in fw.operator fails the adjoint test: y·matvec(x) is {forward:.12g}, "
                f"but rmatvec(y)·x is {backward:.12g}. Make rmatvec the exact transpose of matvec, and "
                "compute both in the precision of the operator's dtype."
            )


def _by_columns(product: Any, values: Array, height: int) -> Array:
    """Users' functions often expect flat vectors, work in place, or return the same buffer each time."""
    if values.ndim == 1:
        with threads_for(np.inf):
            result = np.asarray(product(values.astype(float)))
        if result.dtype.kind == "c":
            raise TypeError("The LinearOperator in fw.operator returned complex numbers. Take the real part.")
        return result.astype(float)
    results = np.empty((values.shape[1], height))
    for result, column in zip(results, values.T):
        result[:] = _by_columns(product, column, height)
    return results.T
