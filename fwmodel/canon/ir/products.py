"""Quadratic forms and inner products of two forms, each as one node whose curvature is known."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from cvxpy.settings import EIGVAL_TOL

from fwmodel.arrays import EPSILON, Array, Index, is_uniform
from fwmodel.canon.ir.builders import powered
from fwmodel.canon.ir.forms import Form, add
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.ir.indices import distinct, probes
from fwmodel.canon.ir.memo import remembered, up_to_transpose
from fwmodel.canon.ir.values import Refused
from fwmodel.linear import Dense, Diagonal, LinearMap, Scaled, matrix_map
from fwmodel.smooth.base import Curvature
from fwmodel.smooth.elementwise import SQUARE
from fwmodel.smooth.quadratic import Quadratic, curvature_of
from fwmodel.threads import threads_for

LARGEST_WRITTEN_OUT = 1e7
LARGEST_ALLOWANCE = 1e-6


def quadratic(graph: Graph, form: Form, matrix: Any, declared: Curvature = Curvature.UNKNOWN) -> Form:
    """formᵀ·matrix·form. A declared curvature is believed, unless the diagonal contradicts it."""
    matrix = up_to_transpose(matrix)
    # A small matrix is quicker to symmetrize than to test.
    if matrix.shape[0] < 100 or not remembered(matrix, "is symmetric", lambda: _is_symmetric(matrix)):
        matrix = (matrix + matrix.T) / 2
    diagonal = matrix.diagonal().copy()
    if sp.issparse(matrix):
        is_diagonal = matrix.count_nonzero() == np.count_nonzero(diagonal)
    else:
        is_diagonal = not matrix[0, 1:].any() and np.count_nonzero(matrix) == np.count_nonzero(diagonal)
    if is_diagonal:
        allowance = _allowance(diagonal)
        wrong = (diagonal * allowance < 0) & (np.abs(diagonal) <= abs(allowance))
        return graph.apply(SQUARE, form).total(np.where(wrong, 0.0, diagonal))
    if not declared or (declared * diagonal).min() < -1e-8 * np.abs(diagonal).max():
        declared = graph.shelf.recall("curvature", matrix, lambda: _curvature(matrix))
    # Stored by columns, a symmetric matrix multiplies a sparse vector by a few contiguous reads.
    matrix = matrix if sp.issparse(matrix) or matrix.flags.f_contiguous else matrix.T
    return graph.apply(Quadratic(matrix_map(matrix), declared), form)


def _curvature(matrix: Any) -> Curvature:
    diagonal = matrix.diagonal()
    return curvature_of(matrix) or curvature_of(matrix + _allowance(diagonal) * sp.eye_array(diagonal.size))


def _allowance(diagonal: Array) -> float:
    """CVXPY allows eigenvalues of the wrong sign up to a fixed size. So do we, if the diagonal dwarfs it."""
    return max(-EIGVAL_TOL, min(LARGEST_ALLOWANCE * diagonal[np.abs(diagonal).argmax()], EIGVAL_TOL))


def _is_symmetric(matrix: Any) -> bool:
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    probe = np.cos(np.arange(sizes.size) ** 2.0) / np.where(sizes > 0, sizes, sizes.max() or 1.0)
    forward = (matrix @ probe) * probe
    return bool(np.abs(forward - (probe @ matrix) * probe).max() <= 1e-11 * np.abs(forward).max())


def inner_product(graph: Graph, left: Form, right: Form) -> Form:
    """⟨left, right⟩ as one quadratic, whose curvature can be tested."""
    if factor := 1.0 if left is right else _factor_between(graph, left, right):
        return powered(graph, right, 2.0).total().scaled(factor)
    columns = distinct(np.concatenate([left.columns, right.columns]))
    if not columns.size:
        return Form(np.array([left.offset @ right.offset]))
    centre = np.zeros(graph.width)
    for side in (left, right):
        # Expanding about a factor's own zero keeps (x − c)ᵀQ(x − c) free of cancellation.
        if side.is_relabeling:
            centre[side.cols] = -side.offset / side.vals
    at_centre = []
    for side in (left, right):
        value = side.value(centre) if centre.any() else side.offset
        at_centre.append(np.where(np.abs(value) <= 64 * EPSILON * np.abs(side.offset), 0.0, value))
    first_order = [
        side.total(weights)
        for side, weights in ((left.shifted(-at_centre[0]), at_centre[1]), (right, at_centre[0]))
        if weights.any()
    ]
    matrix, factor = _second_order(graph, left, right, columns)
    shifted = Form.of(columns).shifted(-centre[columns])
    return add([quadratic(graph, shifted, matrix).scaled(factor), *first_order])


def _factor_between(graph: Graph, left: Form, right: Form) -> float:
    """c, if left is c·right, as where a residual is written out twice. Otherwise zero."""
    if not np.array_equal(left.columns, right.columns) or left.is_constant:
        return 0.0
    probe = probes(graph.width)[0]
    first, second = (np.append(side.linear_value(probe), side.offset) for side in (left, right))
    largest = np.abs(second).argmax()
    factor = float(first[largest] / second[largest])
    return factor if (np.abs(first - factor * second) <= 4 * EPSILON * np.abs(first)).all() else 0.0


def _second_order(graph: Graph, left: Form, right: Form, columns: Index) -> tuple[Any, float]:
    """The product's matrix and a factor, which lets c·xᵀQx use Q itself."""
    if left.stored_entries + right.stored_entries == np.inf and columns.size**2 > LARGEST_WRITTEN_OUT:
        raise Refused(
            "it multiplies a variable by a large operator's image", "Write it as cp.sum_squares(...)"
        )
    position = np.full(graph.width, -1)
    position[columns] = np.arange(columns.size)
    maps = [side.to_map(position, columns.size) for side in (left, right)]
    if left.is_relabeling or right.is_relabeling:
        thin, other = maps if left.is_relabeling else maps[::-1]
        core, factor = _without_factor(other)
        if isinstance(thin, Diagonal) and is_uniform(thin.entries) and isinstance(core, Dense):
            return core.matrix, factor * float(thin.entries[0])
        is_sparse = other.stored_entries <= 0.05 * columns.size**2
        return thin.to_sparse().T @ (other.to_sparse() if is_sparse else other.to_dense()), 1.0
    if max(part.stored_entries for part in maps) <= 0.05 * left.size * columns.size:
        return maps[0].to_sparse().T @ maps[1].to_sparse(), 1.0
    with threads_for(10.0 * left.size * columns.size):
        return maps[0].to_dense().T @ maps[1].to_dense(), 1.0


def _without_factor(linear_map: LinearMap) -> tuple[LinearMap, float]:
    if isinstance(linear_map, Scaled):
        scales = [scale for scale in (linear_map.left, linear_map.right) if scale is not None]
        if all(map(is_uniform, scales)):
            return linear_map.inner, float(np.prod([scale[0] for scale in scales]))
    return linear_map, 1.0
