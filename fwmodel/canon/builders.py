"""Nonlinear nodes, built in a normal form so that every spelling of one function gives the same node."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import EPSILON
from fwmodel.canon.forms import Form, add
from fwmodel.canon.graph import Graph, Node
from fwmodel.canon.kinks import Abs, Largest, Norm, Pos
from fwmodel.canon.values import Refused
from fwmodel.linear import matrix_map
from fwmodel.smooth.base import Curvature
from fwmodel.smooth.elementwise import SQUARE, AbsPower, PosPower
from fwmodel.smooth.grouped import NormPower
from fwmodel.smooth.quadratic import Quadratic, curvature_of

LARGEST_WRITTEN_OUT = 1e7


def multiple_of_node(graph: Graph, form: Form) -> Node | None:
    """The runs of one node, if each row of the form is a multiple of one of its outputs."""
    node = graph.sole_node(form) if form.is_selection else None
    if node is None or form.offset.any() or not node.is_divisible:
        return None
    return node.subset(graph.run[form.cols].astype(np.int64))


def is_close(first: float, second: float) -> bool:
    """CVXPY rounds a norm's exponent to a fraction, but not a power's."""
    return abs(first - second) <= 1e-12 * abs(second)


def smooth_power(graph: Graph, form: Form, p: float) -> Form | None:
    """|form|ᵖ without the kink or root inside it, where that exists."""
    node = multiple_of_node(graph, form)
    if node is None:
        return None
    inner, scale = node.function, np.abs(form.vals) ** p
    if isinstance(inner, Abs | Pos | AbsPower | PosPower):
        exponent = p * getattr(inner, "p", 1.0)
        is_even = isinstance(inner, Abs | AbsPower)
        if is_close(exponent, 1.0):
            return graph.apply_instead(Abs() if is_even else Pos(), node).scaled(scale)
        if exponent > 1:
            return graph.apply_instead((AbsPower if is_even else PosPower)(exponent), node).scaled(scale)
    if isinstance(inner, Norm | NormPower) and inner.p < np.inf:
        exponent = p * getattr(inner, "power", 1.0)
        if is_close(exponent, inner.p):
            return graph.apply_instead(AbsPower(inner.p), node).sums(inner.width).scaled(scale)
        if exponent > 1:
            return graph.apply_instead(NormPower(inner.p, exponent, inner.width), node).scaled(scale)
    return None


def powered(graph: Graph, form: Form, p: float) -> Form:
    """|form|ᵖ for p > 1."""
    return smooth_power(graph, form, p) or graph.apply(AbsPower(p), form)


def as_norm(graph: Graph, form: Form) -> tuple[Form, float] | None:
    """(z, p), if a scalar form is Σ|z|ᵖ."""
    node = graph.sole_node(form)
    if form.size > 1 or node is None or not isinstance(node.function, AbsPower):
        return None
    if form.offset.any() or form.vals.min() < 0:
        return None
    runs = graph.run[form.cols].astype(np.int64)
    return node.argument.take(runs).scaled(form.vals ** (1 / node.function.p)), node.function.p


def without_abs(graph: Graph, form: Form) -> Form:
    """A form with the same absolute values."""
    node = multiple_of_node(graph, form)
    return node.argument.scaled(form.vals) if node and node.function == Abs() else form


def absolute(graph: Graph, form: Form) -> Form:
    if graph.has_nodes(form):
        lower, upper = graph.interval(form)
        if ((lower >= 0) | (upper <= 0)).all():
            return form.scaled(np.where(lower >= 0, 1.0, -1.0))
    return graph.apply(Abs(), form)


def positive_part(graph: Graph, form: Form) -> Form:
    if graph.has_nodes(form) and (graph.interval(form)[0] >= 0).all():
        return form
    return graph.apply(Pos(), form)


def norm(graph: Graph, form: Form, p: float, width: int) -> Form:
    """The ℓp norm of each run, for p ≥ 1."""
    if width == form.size and not form.products and form.cols.size:
        # A mask leaves rows of zeros, which would hide that the norm reads plain entries.
        form = form.take(np.flatnonzero((form.counts > 0) | (form.offset != 0)))
        width = form.size
    if p == 1 or width == 1:
        return absolute(graph, form).sums(width)
    form = without_abs(graph, form)
    node = multiple_of_node(graph, form)
    if p == np.inf and graph.has_nodes(form) and graph.interval(form)[0].min() >= 0:
        return graph.apply(Largest(width), form)
    if node and isinstance(node.function, Norm) and node.function.p == p:
        form, width = (
            node.argument.scaled(np.repeat(form.vals, node.function.width)),
            width * node.function.width,
        )
    return graph.apply(Norm(p, width), form)


def largest(graph: Graph, form: Form, width: int, count: float = 1.0) -> Form:
    """The sum of the `count` largest entries of each run."""
    if count >= width:
        return form.sums(width)
    if count < 1:
        return largest(graph, form, width).scaled(count)
    node = multiple_of_node(graph, form)
    if count == 1 and node and node.function == Abs() and form.vals.min() > 0:
        return norm(graph, form, np.inf, width)
    return graph.apply(Largest(width, count), form)


def quadratic(graph: Graph, form: Form, matrix: Any, curvature: Curvature) -> Form:
    """formᵀ·matrix·form, for a symmetric matrix."""
    diagonal = matrix.diagonal()
    if sp.issparse(matrix):
        is_diagonal = matrix.count_nonzero() == np.count_nonzero(diagonal)
    else:
        is_diagonal = not matrix[0, 1:].any() and np.count_nonzero(matrix) == np.count_nonzero(diagonal)
    if is_diagonal:
        return graph.apply(SQUARE, form).total(diagonal)
    # Stored by columns, a symmetric matrix multiplies a sparse vector by a few contiguous reads.
    matrix = matrix if sp.issparse(matrix) or matrix.flags.f_contiguous else matrix.T
    return graph.apply(Quadratic(matrix_map(matrix), curvature), form)


def inner_product(graph: Graph, left: Form, right: Form) -> Form:
    """⟨left, right⟩ as one quadratic, whose curvature can be tested."""
    if left is right:
        return powered(graph, left, 2.0).total()
    columns = np.unique(np.concatenate([left.columns, right.columns]))
    if not columns.size:
        return Form(np.array([left.offset @ right.offset]))
    position, centre = np.full(graph.width, -1), np.zeros(graph.width)
    position[columns] = np.arange(columns.size)
    for side in (left, right):
        # Expanding about a factor's own zero keeps (x − c)ᵀQ(x − c) free of cancellation.
        if side.is_relabeling:
            centre[side.cols] = -side.offset / side.vals
    if left.stored_entries + right.stored_entries == np.inf and columns.size**2 > LARGEST_WRITTEN_OUT:
        raise Refused(
            "it multiplies a variable by a large operator's image", "Write it as cp.sum_squares(...)"
        )
    maps = [side.to_map(position, columns.size) for side in (left, right)]
    if left.is_relabeling or right.is_relabeling:
        thin, other = maps if left.is_relabeling else maps[::-1]
        is_sparse = other.stored_entries <= 0.05 * columns.size**2
        product = thin.to_sparse().T @ (other.to_sparse() if is_sparse else other.to_dense())
    elif max(part.stored_entries for part in maps) <= 0.05 * left.size * columns.size:
        product = maps[0].to_sparse().T @ maps[1].to_sparse()
    else:
        product = maps[0].to_dense().T @ maps[1].to_dense()
    matrix = (product + product.T) / 2
    at_centre = []
    for side in (left, right):
        value = side.value(centre)
        at_centre.append(np.where(np.abs(value) <= 64 * EPSILON * np.abs(side.offset), 0.0, value))
    first_order = [left.shifted(-at_centre[0]).total(at_centre[1]), right.total(at_centre[0])]
    shifted = Form.of(columns).shifted(-centre[columns])
    return add([quadratic(graph, shifted, matrix, curvature_of(matrix)), *first_order])
