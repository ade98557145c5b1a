"""`fw.operator`: a matrix that CVXPY neither copies nor looks into."""

from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.error import SolverError
from scipy.sparse.linalg import LinearOperator

from fwmodel.arrays import Array
from fwmodel.canon.ir import memo
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.ir.values import Value, dense
from fwmodel.canon.lowering.affine import along, linear
from fwmodel.linear import Dense, LinearMap, Sparse
from fwmodel.linear.distributed import Distributed, is_dask_array
from fwmodel.linear.external import External, MatrixFree, Streamed, check_finite, is_ready_for_blas


def operator(matrix: Any) -> "Operator":
    """Wrap a real matrix, so that `operator(matrix) @ x` is a CVXPY expression that holds no copy of it.

    `matrix` is a NumPy array or memmap, a SciPy sparse matrix or LinearOperator, or a Dask array.
    Each solve reads it anew. Only method="fw" can solve a problem with such an expression.
    """
    if isinstance(matrix, Operator):
        return matrix
    has_chunks = is_dask_array(matrix)
    if not (isinstance(matrix, np.ndarray | LinearOperator) or sp.issparse(matrix) or has_chunks):
        raise TypeError(
            "fw.operator takes a NumPy array or memmap, a SciPy sparse matrix or LinearOperator, or a Dask "
            f"array, but got {type(matrix).__name__}. Convert it with numpy.asarray, "
            "scipy.sparse.linalg.aslinearoperator or dask.array.from_array."
        )
    if np.isnan(matrix.shape).any():
        raise ValueError("The Dask array's shape is unknown. Call its compute_chunk_sizes() first.")
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise ValueError(f"fw.operator takes a matrix with rows and columns, but got shape {matrix.shape}.")
    if np.dtype(matrix.dtype).kind not in "fiub":
        raise TypeError(
            f"fw.operator takes real numbers, but got {matrix.dtype}. "
            "For a complex matrix, wrap its real and imaginary parts separately."
        )
    stored = matrix._meta if has_chunks else matrix
    if np.ma.isMaskedArray(stored) or (has_chunks and not isinstance(stored, np.ndarray)):
        raise TypeError(f"fw.operator cannot read a {type(stored).__name__} here. Use plain NumPy arrays.")
    return Operator(matrix)


class Operator:
    """What `fw.operator` returns. It has `shape` and `T`, and goes on the left of `@`."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self.shape = (int(matrix.shape[0]), int(matrix.shape[1]))

    @property
    def T(self) -> "Operator":
        # SciPy's transpose of a LinearOperator would conjugate every vector twice.
        return Operator(self._matrix.H if isinstance(self._matrix, LinearOperator) else self._matrix.T)

    def __matmul__(self, other: Any) -> "OperatorProduct":
        return OperatorProduct(other, self)

    def _misplaced(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError(
            f"{self} can stand only on the left of @, before an expression. "
            "Write X @ op as (op.T @ X.T).T, and 2 * op @ x as 2 * (op @ x)."
        )

    __array__ = __rmatmul__ = __mul__ = __rmul__ = __neg__ = _misplaced

    def __deepcopy__(self, memo: dict[int, Any]) -> "Operator":
        return self

    def __repr__(self) -> str:
        return f"fw.operator({self.shape[0]}×{self.shape[1]})"

    def _linear_map(self) -> LinearMap:
        """A new one each time: maps remember facts about their data, which the user is free to change."""
        matrix = self._matrix
        if isinstance(matrix, LinearOperator):
            return MatrixFree(matrix)
        if sp.issparse(matrix):
            kind = sp.csc_array if matrix.format == "csc" else sp.csr_array
            shared = kind(matrix, dtype=float)
            # SciPy would sort and merge the user's entries in place.
            return Sparse(shared if shared.has_canonical_format else shared.copy())
        if is_dask_array(matrix):
            return Distributed(matrix)
        is_plain = is_ready_for_blas(matrix) and not isinstance(matrix, np.memmap)
        return Dense(np.asarray(matrix)) if is_plain else Streamed(matrix)


class OperatorProduct(AffAtom):
    """operator @ argument, for a vector or a matrix."""

    def __init__(self, argument: Any, wrapped: Operator) -> None:
        self.wrapped = wrapped
        super().__init__(argument)

    def get_data(self) -> list[Operator]:
        return [self.wrapped]

    def name(self) -> str:
        return f"{self.wrapped} @ ({self.args[0].name()})"

    def shape_from_args(self) -> tuple[int, ...]:
        (height, width), shape = self.wrapped.shape, self.args[0].shape
        if len(shape) not in (1, 2) or shape[0] != width:
            raise ValueError(
                f"{self.wrapped} multiplies a vector or matrix with {width} rows, but got shape {shape}."
            )
        return (height, *shape[1:])

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_incr(self, idx: int) -> bool:
        return False

    def numeric(self, values: list[Any]) -> Array:
        linear_map, value = self.wrapped._linear_map(), np.asarray(dense(values[0]))
        real = linear_map.apply(value.real.astype(float))
        return real + 1j * linear_map.apply(value.imag.astype(float)) if value.dtype.kind == "c" else real

    def graph_implementation(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise SolverError(
            f'CVXPY\'s own solvers cannot read {self.wrapped}. Solve the problem with method="fw", '
            "or write the product with the matrix itself."
        )

    def lowering_rule(self, graph: Graph, atom: Any, arguments: list[Value]) -> Value:
        memo.release(self.wrapped._matrix)
        linear_map = self.wrapped._linear_map()
        if isinstance(linear_map, MatrixFree):
            linear_map.check_adjoint()
        elif not isinstance(linear_map, External):
            check_finite(linear_map)
        product = along(linear_map, 1, self.size // self.shape[0])
        return linear(lambda _, forms: forms[0].mapped(product))(graph, atom, arguments)
