"""Rules for the nonlinear atoms."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.power import PowerApprox
from cvxpy.error import ParameterError
from scipy.special import xlogy

from fwmodel.arrays import EPSILON, Array
from fwmodel.canon.ir import builders
from fwmodel.canon.ir.domains import require_nonnegative
from fwmodel.canon.ir.forms import Form, add, interleave, stack
from fwmodel.canon.ir.graph import Cone, Graph
from fwmodel.canon.ir.indices import marked
from fwmodel.canon.ir.kinks import Abs, Largest, Norm, OfSpectrum
from fwmodel.canon.ir.products import quadratic
from fwmodel.canon.ir.values import (
    Complex,
    Refused,
    Value,
    as_real,
    broadcast,
    dense,
    imaginary_part,
    is_complex,
    is_constant,
    matrices_of,
    packed_symmetric,
    real_embedding,
    real_part,
)
from fwmodel.canon.lowering.affine import Rule, along, by_runs, positions
from fwmodel.canon.lowering.round_off import require_hermitian
from fwmodel.linear import Dense
from fwmodel.oracles.layouts import Rectangular
from fwmodel.smooth import elementwise, grouped
from fwmodel.smooth.base import Curvature, Elementwise
from fwmodel.smooth.matrix import MatrixFraction, eigenvalue_sum
from fwmodel.smooth.quadratic import ROUND_OFF_EIGENVALUE


def entrywise(function: Elementwise) -> Rule:
    return lambda graph, atom, arguments: graph.apply(function, as_real(arguments[0]))


def magnitudes(graph: Graph, value: Value) -> Form:
    """A real form with the value's absolute values."""
    if isinstance(value, Complex):
        return graph.apply(Norm(2.0, 2), interleave([value.real, value.imag]))
    return real_part(value)


def scalar_of(graph: Graph, expression: Any) -> float:
    """An exponent or threshold, which may be a Parameter."""
    value = getattr(expression, "value", expression)
    if value is None:
        raise ParameterError(f"A Parameter in {graph.label} has no value. Set its .value before solving.")
    return float(value)


def power(graph: Graph, atom: Any, arguments: list[Value]) -> Value:
    form, p = as_real(arguments[0]), scalar_of(graph, atom.p)
    if p in (0, 1):
        return form if p else np.ones(atom.shape)
    # CVXPY's chain of second-order cones leaves the sign free only for 2, 4, 8, …
    is_even = p > 1 and (np.log2(p).is_integer() if isinstance(atom, PowerApprox) else p % 2 == 0)
    node = builders.multiple_of_node(graph, form)
    if node and (is_even or form.vals.min() > 0) and p > 0:
        inner = node.function
        if isinstance(inner, Norm) and abs(p - inner.p) <= 1e-3 and is_requested(atom.args[0], p):
            p = inner.p
        if smooth := builders.smooth_power(graph, form, p):
            return smooth
    if (found := builders.as_norm(graph, form)) and p * found[1] >= 1 - 1e-12:
        length = builders.norm(graph, found[0], found[1], found[0].size)
        return (
            length if builders.is_close(p * found[1], 1.0) else builders.powered(graph, length, p * found[1])
        )
    if p < 1:
        return graph.apply(elementwise.Power(p), form)
    if is_even:
        return graph.apply(elementwise.AbsPower(p), form)
    _require_affine_rows_nonnegative(graph, form)
    return graph.apply((elementwise.PosPower if graph.has_nodes(form) else elementwise.AbsPower)(p), form)


def _require_affine_rows_nonnegative(graph: Graph, form: Form) -> None:
    """CVXPY's solvers impose such a domain on an upper bound of each row, which binds affine rows only."""
    require_nonnegative(graph, form.take(marked(~graph.rows_with_nodes(form))))


def is_requested(norm_atom: Any, p: float) -> bool:
    return builders.is_close(float(getattr(norm_atom, "original_p", np.nan)), p)


def huber(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
    form = builders.without_abs(graph, magnitudes(graph, arguments[0]))
    return graph.apply(elementwise.Huber(scalar_of(graph, atom.M)), form)


def xexp(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
    _require_affine_rows_nonnegative(graph, form := as_real(arguments[0]))
    return graph.apply(elementwise.XExp(), form)


def broadcast_all(graph: Graph, atom: Any, arguments: list[Value]) -> list[Form]:
    return [
        graph.settled(broadcast(as_real(value), part.shape, atom.shape))
        for value, part in zip(arguments, atom.args)
    ]


def relative_entropy(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
    x, y = broadcast_all(graph, atom, arguments)
    x, y = (_within_domain(graph, side) for side in (x, y))
    if x.is_constant:
        used = marked(x.offset)
        require_nonnegative(graph, y.take(marked(x.offset == 0)))
        logs = graph.apply(elementwise.Log(), y.take(used)).spread(used, x.size) if used.size else x
        return logs.scaled(-x.offset).shifted(xlogy(x.offset, x.offset))
    if y.is_constant:
        graph.require(Cone.ZERO, x.take(marked(y.offset == 0)))
        return graph.apply(elementwise.NegativeEntropy(), x) - x.scaled(
            np.log(np.where(y.offset > 0, y.offset, 1.0))
        )
    return graph.apply(grouped.RelativeEntropy(), interleave([x, y]))


def _within_domain(graph: Graph, side: Form) -> Form:
    """A negative constant becomes a condition that no point meets, and zero stands in for it."""
    if not side.is_constant:
        return side
    require_nonnegative(graph, side.take(marked(side.offset < 0)))
    return Form(np.maximum(side.offset, 0.0))


def kl_divergence(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
    x, y = broadcast_all(graph, atom, arguments)
    return add([relative_entropy(graph, atom, arguments), -x, y])


def quad_over_lin(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
    form, width = by_runs(magnitudes(graph, arguments[0]), atom.args[0].shape, getattr(atom, "axis", None))
    if is_constant(arguments[1]):
        if (denominator := float(dense(arguments[1]).real.item())) <= 0:
            raise ValueError(f"{graph.label} needs a positive denominator, but it is {denominator:g}.")
        return builders.powered(graph, form, 2.0).sums(width).scaled(1 / denominator)
    below = as_real(arguments[1]).take(np.zeros(form.size, dtype=np.int64))
    return graph.apply(
        grouped.SquareOverLinear(), interleave([builders.without_abs(graph, form), below])
    ).sums(width)


def quad_form(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
    value, matrix = arguments
    if is_constant(value):
        weights = np.outer(dense(value).conj(), dense(value)).ravel()
        return real_part(matrix).total(weights.real) - imaginary_part(matrix).total(weights.imag)
    if not is_constant(matrix):
        raise Refused("both of its arguments are variable", "Make the matrix a constant or a Parameter")
    form = real_part(value)
    if is_complex(value):
        form, blocks = stack([form, value.imag]), [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
        matrix = sp.block_array(blocks, format="csr") if sp.issparse(matrix) else np.block(blocks)
    matrix = matrix.real if is_complex(matrix) else matrix
    matrix = matrix if matrix.ndim == 2 else matrix.reshape(1, 1)
    return quadratic(graph, form, matrix, _declared_curvature(atom.args[1]))


def _declared_curvature(matrix: Any) -> Curvature:
    """What a wrapper promises, or what CVXPY checked when a Parameter got its value."""
    name, attributes = type(matrix).__name__, matrix.attributes if type(matrix) is cp.Parameter else {}
    if name == "psd_wrap" or attributes.get("PSD"):
        return Curvature.CONVEX
    return Curvature.CONCAVE if name == "nsd_wrap" or attributes.get("NSD") else Curvature.UNKNOWN


def p_norm(exponent: Callable[[Any], float]) -> Rule:
    def rule(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
        form, width = by_runs(magnitudes(graph, arguments[0]), atom.args[0].shape, atom.axis)
        if (p := exponent(atom)) >= 1:
            return builders.norm(graph, form, p, width)
        return graph.apply(grouped.PowerMean(p, (1.0,) * width), form)

    return rule


def geo_mean(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
    shape, axis = atom.args[0].shape, getattr(atom, "axis", None)
    axes = list(range(len(shape))) if axis is None else list(np.atleast_1d(axis))
    runs = np.moveaxis(positions(shape), axes[::-1], range(-len(axes), 0)).reshape(atom.size, -1)
    runs, shares = runs[:, getattr(atom, "_keep", slice(None))], np.array([float(share) for share in atom.w])
    form = as_real(arguments[0]).take(runs[:, shares > 0].ravel())
    if form.size == atom.size:  # The mean of one entry is that entry, whatever its sign.
        return form
    return graph.apply(grouped.PowerMean(0.0, tuple(shares[shares > 0])), form)


def log_sum_exp(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
    form, width = by_runs(as_real(arguments[0]), atom.args[0].shape, atom.axis)
    return form if width == 1 else graph.apply(grouped.LogSumExp(width), form)


def extreme_of_entries(sign: float) -> Rule:
    """max, min and sum_largest."""

    def rule(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
        form, width = by_runs(as_real(arguments[0]), atom.args[0].shape, getattr(atom, "axis", None))
        return builders.largest(
            graph, form.scaled(sign), width, scalar_of(graph, getattr(atom, "k", 1))
        ).scaled(sign)

    return rule


def extreme_of_arguments(sign: float) -> Rule:
    """maximum and minimum."""

    def rule(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
        forms = sorted(
            (form.scaled(sign) for form in broadcast_all(graph, atom, arguments)),
            key=lambda form: not form.is_constant,
        )
        if len(forms) == 2 and forms[0].is_constant:
            return (forms[0] + builders.positive_part(graph, forms[1] - forms[0])).scaled(sign)
        return builders.largest(graph, interleave(forms), len(forms)).scaled(sign)

    return rule


def cumulative_maximum(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
    shape = atom.args[0].shape or (1,)
    axis = (atom.axis or 0) % len(shape)
    prefixes = np.minimum.outer(np.arange(shape[axis]), np.arange(shape[axis]))
    places = np.moveaxis(np.take(positions(shape), prefixes, axis=axis), axis + 1, -1)
    return builders.largest(graph, as_real(arguments[0]).take(places.ravel()), shape[axis])


def dotsort(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
    form, given = as_real(arguments[0]), dense(arguments[1]).ravel()
    weights = np.sort(np.concatenate([given, np.zeros(form.size - given.size)]))[::-1]
    return builders.sorted_sum(graph, form, weights)


def trace_of(scalar: Elementwise, sign: float = 1.0) -> Rule:
    def rule(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
        order, value = _order(atom.args[0]), arguments[0]
        if is_complex(value):
            return graph.apply(eigenvalue_sum(scalar, 2 * order), real_embedding(value, order, order)).scaled(
                sign / 2
            )
        return graph.apply(eigenvalue_sum(scalar, order), value).scaled(sign)

    return rule


def matrix_fraction(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
    top, bottom = arguments
    order = _order(atom.args[1])
    count = atom.args[0].size // order
    require_hermitian(graph, bottom, atom.args[1])
    parts = [real_part(top), real_part(bottom)]
    if is_complex(top) or is_complex(bottom):
        parts, order = [parts[0], imaginary_part(top), real_embedding(bottom, order, order)], 2 * order
    if parts[-1].is_constant:
        return _fraction_over_constant(graph, stack(parts[:-1]), parts[-1].offset.reshape(order, order))
    return graph.apply(MatrixFraction(order, count), stack(parts))


def _fraction_over_constant(graph: Graph, top: Form, matrix: Array) -> Form:
    """A sum of squares. The matrix must be semidefinite, and the columns of `top` must lie in its range."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1.0
    spectrum, basis = np.linalg.eigh((matrix + matrix.T) / (2 * scale * scale[:, None]))
    is_null = spectrum <= 4 * len(matrix) * EPSILON * spectrum[-1]
    require_nonnegative(graph, Form(spectrum[spectrum < -ROUND_OFF_EIGENVALUE]))
    rows = basis.T / scale / np.sqrt(np.where(is_null, 1.0, spectrum))[:, None]
    outside, inside = (
        top.mapped(along(Dense(part), 1, top.size // len(matrix))) if len(part) else Form(np.zeros(1))
        for part in (rows[is_null], rows[~is_null])
    )
    if is_null.any():
        graph.require(Cone.ZERO, graph.settled(outside))
    return builders.powered(graph, graph.settled(inside), 2.0).total()


def singular_values(is_nuclear: bool) -> Rule:
    def rule(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
        _order(atom.args[0])
        value, shape = arguments[0], (*atom.args[0].shape, 1, 1)
        layout = Rectangular(shape[0], shape[1], is_complex(value))
        form = stack([value.real, value.imag]) if is_complex(value) else value
        if layout.rank == 1:
            return builders.norm(graph, form, 2.0, form.size)
        inner, name = (Abs(), "nuclear norm") if is_nuclear else (Norm(np.inf, layout.rank), "spectral norm")
        return graph.apply(OfSpectrum(inner, layout, name), form)

    return rule


def largest_eigenvalues(graph: Graph, atom: Any, arguments: list[Value]) -> Form:
    matrices = matrices_of(arguments[0], atom.args[0].shape)
    return stack([_largest_eigenvalues(graph, atom, matrix) for matrix in matrices])


def _largest_eigenvalues(graph: Graph, atom: Any, matrix: Value) -> Form:
    order, count = (1, *atom.args[0].shape)[-1], scalar_of(graph, getattr(atom, "k", 1))
    require_hermitian(graph, matrix, atom.args[0])
    form, layout = packed_symmetric(matrix, order)
    if count >= order:
        return form.take(np.arange(order)).total()
    name = "largest eigenvalue" if count <= 1 else f"sum of the {count:g} largest eigenvalues"
    return graph.apply(OfSpectrum(Largest(order, max(count, 1.0)), layout, name), form).scaled(
        min(count, 1.0)
    )


def _order(matrix: Any) -> int:
    if matrix.ndim > 2:
        raise Refused("its argument is a batch of matrices", "Apply it to each matrix in a loop")
    return matrix.shape[0] if matrix.shape else 1


SMOOTH_RULES: dict[str, Rule] = {
    "exp": entrywise(elementwise.Exp()),
    "log": entrywise(elementwise.Log()),
    "log1p": entrywise(elementwise.Log(1.0)),
    "logistic": entrywise(elementwise.Logistic()),
    "entr": lambda graph, atom, arguments: -graph.apply(elementwise.NegativeEntropy(), as_real(arguments[0])),
    "xexp": xexp,
    "huber": huber,
    "Power": power,
    "PowerApprox": power,
    "rel_entr": relative_entropy,
    "kl_div": kl_divergence,
    "quad_over_lin": quad_over_lin,
    "QuadForm": quad_form,
    "log_sum_exp": log_sum_exp,
    "GeoMean": geo_mean,
    "GeoMeanApprox": geo_mean,
    "log_det": trace_of(elementwise.Log()),
    "tr_inv": trace_of(elementwise.Power(-1.0)),
    "von_neumann_entr": trace_of(elementwise.NegativeEntropy(), -1.0),
    "MatrixFrac": matrix_fraction,
}

NONSMOOTH_RULES: dict[str, Rule] = {
    "abs": lambda graph, atom, arguments: builders.absolute(graph, magnitudes(graph, arguments[0])),
    "norm1": p_norm(lambda atom: 1.0),
    "norm_inf": p_norm(lambda atom: np.inf),
    "Pnorm": p_norm(lambda atom: float(atom.p)),
    "PnormApprox": p_norm(lambda atom: float(atom.p)),
    "max": extreme_of_entries(1.0),
    "min": extreme_of_entries(-1.0),
    "sum_largest": extreme_of_entries(1.0),
    "maximum": extreme_of_arguments(1.0),
    "minimum": extreme_of_arguments(-1.0),
    "cummax": cumulative_maximum,
    "dotsort": dotsort,
    "normNuc": singular_values(is_nuclear=True),
    "sigma_max": singular_values(is_nuclear=False),
    "lambda_max": largest_eigenvalues,
    "lambda_sum_largest": largest_eigenvalues,
}
