"""Rules for the constraints. Each adds its conditions, and returns how to read its dual from the slots."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fwmodel.arrays import Array, Index
from fwmodel.canon.ir.forms import Form, interleave
from fwmodel.canon.ir.graph import Cone, Graph
from fwmodel.canon.ir.indices import marked
from fwmodel.canon.ir.kinks import Abs, Norm
from fwmodel.canon.ir.values import (
    Complex,
    Value,
    as_real,
    broadcast,
    imaginary_part,
    is_complex,
    matrices_of,
    packed_symmetric,
    real_part,
)
from fwmodel.canon.lowering.affine import by_runs
from fwmodel.canon.lowering.leaves import both_parts
from fwmodel.canon.lowering.round_off import without_round_off
from fwmodel.oracles.layouts import Symmetric
from fwmodel.smooth.grouped import PowerMean, RelativeEntropy

DualReader = Callable[[Array], Any]
# CVXPY puts an array of one entry in the place of these scalar atoms, and arithmetic hands its shape on.
WIDENED = {"quad_over_lin": (1,), "QuadForm": (1,), "dotsort": (1,), "tr_inv": (1, 1)}
ARITHMETIC = {"AddExpression", "NegExpression", "multiply", "MulExpression", "DivExpression"}


class OneEntry(np.ndarray):
    """The dual of a scalar constraint in the shape that CVXPY's solvers give it. It serves as a float too."""

    def __float__(self) -> float:
        return float(self.item())

    def __format__(self, style: str) -> str:
        return format(self.item(), style) if style else str(self)

    def __round__(self, digits: int | None = None) -> Any:
        return round(self.item(), digits)


def _shaped(flat: Array, shape: tuple[int, ...]) -> Any:
    return flat.reshape(shape) if shape else flat.item()


def _dual_shape(constraint: Any) -> tuple[int, ...]:
    """As CVXPY's solvers give it, which for `sum_squares(x) <= 1` is (1,)."""
    shape, seen, waiting = constraint.shape, set(), [] if constraint.shape else [*constraint.args]
    while waiting:
        name = type(part := waiting.pop()).__name__
        if name in WIDENED and not part.shape and not part.is_constant():
            shape = max(shape, WIDENED[name])
        elif name in ARITHMETIC and not part.shape and id(part) not in seen:
            seen.add(id(part))
            waiting += part.args
    return shape


def _comparison(cone: Cone, sign: float = 1.0) -> Callable[[Graph, Any, list[Value]], DualReader]:
    def rule(graph: Graph, constraint: Any, arguments: list[Value]) -> DualReader:
        shape = constraint.shape

        def difference(part: Callable[[Value], Form]) -> Form:
            sides = [
                broadcast(part(value), side.shape, shape) for value, side in zip(arguments, constraint.args)
            ]
            return graph.settled(sides[0] - sides[1] if len(sides) == 2 else sides[0].scaled(sign))

        if cone == Cone.ZERO and any(map(is_complex, arguments)):
            value = without_round_off(Complex(difference(real_part), difference(imaginary_part)))
            slots = graph.require(cone, both_parts(value))
            return lambda duals: _shaped(np.array([1, 1j]) @ duals[slots].reshape(2, -1), shape)
        slots = graph.require(cone, difference(as_real))
        if cone == Cone.ZERO:
            return lambda duals: _shaped(duals[slots], shape)
        dual_shape = _dual_shape(constraint)
        kind = np.ndarray if dual_shape == shape else OneEntry
        return lambda duals: _shaped(np.maximum(duals[slots], 0.0).view(kind), dual_shape)

    return rule


def _second_order(graph: Graph, constraint: Any, arguments: list[Value]) -> DualReader:
    value, shape, axis = arguments[1], constraint.args[1].shape, constraint.axis
    parts = (real_part, imaginary_part)[: 1 + is_complex(value)]
    forms, widths = zip(*(by_runs(part(value), shape, axis) for part in parts))
    width = sum(widths)
    node = graph.add_node(Norm(2.0, width) if width > 1 else Abs(), interleave(forms))
    slots = graph.require(Cone.NONPOSITIVE, Form.of(node.columns) - as_real(arguments[0]))

    def read(duals: Array) -> list[Array]:
        rows = -duals[node.slots].reshape(slots.size, -1)
        if len(parts) == 2:
            rows = rows[:, ::2] + 1j * rows[:, 1::2]
        return [duals[slots], rows[0, 0] if not shape else rows if axis else rows.T]

    return read


def _semidefinite(graph: Graph, constraint: Any, arguments: list[Value]) -> DualReader:
    shape = constraint.args[0].shape
    packed = [packed_symmetric(matrix, shape[-1]) for matrix in matrices_of(arguments[0], shape)]
    slots = np.array([graph.require(Cone.SEMIDEFINITE, form, layout) for form, layout in packed])
    layout = Symmetric(shape[-1], is_complex(arguments[0]))
    return lambda duals: layout.unpack(-duals[slots]).reshape(shape)


def _exponential(graph: Graph, constraint: Any, arguments: list[Value]) -> DualReader:
    """y·exp(x/y) ≤ z is x + y·log(y/z) ≤ 0."""
    x, y, z = map(as_real, arguments)
    node = graph.add_node(RelativeEntropy(), interleave([y, z]))
    slots = graph.require(Cone.NONPOSITIVE, x + Form.of(node.columns))
    sides = slots, node.slots[::2], node.slots[1::2]
    return lambda duals: [(-duals[side]).reshape(constraint.args[0].shape) for side in sides]


def _power(graph: Graph, constraint: Any, arguments: list[Value]) -> DualReader:
    """|z| ≤ xᵃ·y¹⁻ᵃ."""
    x, y, z = map(as_real, arguments[:3])
    exponents = np.broadcast_to(np.ravel(constraint.alpha.value), z.size)
    slots = _under_means(graph, interleave([x, y]), z, np.column_stack([exponents, 1 - exponents]))

    def read(duals: Array) -> list[Array]:
        on_x, on_y, above, below = duals[slots].reshape(4, *constraint.args[0].shape)
        return [-on_x, -on_y, below - above]

    return read


def _power_of_many(graph: Graph, constraint: Any, arguments: list[Value]) -> DualReader:
    """|z| ≤ Π Wᵢ^aᵢ, along an axis of W."""
    shape, axis = constraint.args[0].shape, constraint.axis
    factors, width = by_runs(as_real(arguments[0]), shape, axis)
    shares = by_runs(real_part(np.asarray(constraint.alpha.value)), shape, axis)[0].offset.reshape(-1, width)
    slots = _under_means(graph, factors, as_real(arguments[1]), shares / shares.sum(axis=1, keepdims=True))

    def read(duals: Array) -> list[Array]:
        on_factors = -duals[slots[:-2].T if axis else slots[:-2]]
        is_column = on_factors.shape[1] == 1  # CVXPY's solvers give a vector for it.
        return [on_factors.ravel() if is_column else on_factors, duals[slots[-1]] - duals[slots[-2]]]

    return read


def _under_means(graph: Graph, factors: Form, z: Form, shares: Array) -> Index:
    """±z ≤ the geometric mean of each run, with one node for each distinct row of shares.

    Returns the slots, with a row for each factor, and then for z and −z.
    """
    width = shares.shape[1]
    slots = np.zeros((width + 2, z.size), dtype=np.int64)
    distinct, kinds = np.unique(shares, axis=0, return_inverse=True)
    for kind, weights in enumerate(distinct):
        rows = marked(kinds.ravel() == kind)
        runs = factors.take((rows[:, None] * width + np.arange(width)).ravel())
        node = graph.add_node(PowerMean(0.0, tuple(weights.tolist())), runs)
        slots[:width, rows] = node.slots.reshape(-1, width).T
        for place, side in ((width, z), (width + 1, -z)):
            slots[place, rows] = graph.require(Cone.NONPOSITIVE, side.take(rows) - Form.of(node.columns))
    return slots


CONSTRAINT_RULES = {
    "Equality": _comparison(Cone.ZERO),
    "Zero": _comparison(Cone.ZERO),
    "Inequality": _comparison(Cone.NONPOSITIVE),
    "NonPos": _comparison(Cone.NONPOSITIVE),
    "NonNeg": _comparison(Cone.NONPOSITIVE, -1.0),
    "SOC": _second_order,
    "PSD": _semidefinite,
    "ExpCone": _exponential,
    "PowCone3D": _power,
    "PowConeND": _power_of_many,
}
