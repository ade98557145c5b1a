"""Tell round-off from data, where an equation between round-off and zero would be a real constraint."""

from typing import Any

import numpy as np

from fwmodel.arrays import Array, Mask
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Cone, Graph
from fwmodel.canon.ir.indices import marked
from fwmodel.canon.ir.values import Complex, Value, imaginary_part, real_part

# One part of a complex row, as a share of the other. Products such as U @ S @ Uᴴ leave 1e-15, inverses more.
NEGLIGIBLE_PART = 1e-12
# A matrix's skew part, as a share of its largest entry.
NEGLIGIBLE_SKEW = 1e-10


def without_round_off(value: Complex) -> Complex:
    """In each entry, a part that is round-off beside the other part becomes zero."""
    parts = value.real, value.imag
    slopes = [np.abs(_samples(part)).max(axis=0) for part in parts]
    cleaned = []
    for part, own, other, other_part in zip(parts, slopes, slopes[::-1], parts[::-1]):
        is_flat = own <= NEGLIGIBLE_PART * other
        size = other + np.abs(np.nan_to_num(other_part.offset, posinf=0.0, neginf=0.0))
        is_zero = is_flat & (np.abs(part.offset) <= NEGLIGIBLE_PART * size)
        cleaned.append(_zeroed(part, is_flat, is_zero))
    return Complex(*cleaned)


def require_hermitian(graph: Graph, value: Value, matrix: Any) -> None:
    """CVXPY's solvers impose this on the expression `matrix`, unless it is known to hold already."""
    order = matrix.shape[-1] if matrix.shape else 1
    rows, columns = np.triu_indices(order)
    above, below = rows * order + columns, columns * order + rows
    parts = real_part(value), imaginary_part(value)
    samples = [_samples(part) for part in parts]
    # Data of any size may be added to a Variable, so slopes and offsets each have their own scale.
    slope = NEGLIGIBLE_SKEW * max(np.abs(sample).max() for sample in samples)
    offset = NEGLIGIBLE_SKEW * max(np.abs(part.offset).max() for part in parts)
    for part, sample, sign in zip(parts, samples, (-1.0, 1.0)):
        is_flat = np.abs(sample[:, above] + sign * sample[:, below]).max(axis=0) <= slope
        is_zero = np.abs(part.offset[above] + sign * part.offset[below]) <= offset
        if (skew := marked(~(is_flat & is_zero))).size and not _is_declared_hermitian(matrix):
            form = part.take(above[skew]) + part.take(below[skew]).scaled(sign)
            graph.require(Cone.ZERO, _zeroed(form, is_flat[skew], is_zero[skew]))


def _is_declared_hermitian(matrix: Any) -> bool:
    """By a wrapper, or by CVXPY's looser test of a constant."""
    try:
        return bool(matrix.is_hermitian())
    except RecursionError:
        return False


def _samples(form: Form) -> Array:
    """The linear part at two points in general position. The time does not grow with unread columns."""
    columns = form.columns
    values = np.empty(columns.max(initial=0) + 1)
    samples = []
    for frequency in (1.0, np.e):
        values[columns] = np.cos(frequency * (columns + 1.0) ** 2)
        samples.append(form.linear_value(values))
    return np.array(samples)


def _zeroed(form: Form, slopes: Mask, offsets: Mask) -> Form:
    offset = np.where(offsets, 0.0, form.offset)
    return (form.scaled(1.0 - slopes) if slopes.any() else form).with_offset(offset)
