"""Variables become columns, with their attributes as conditions. Constants are checked, and never copied."""

from collections.abc import Sequence, Sized
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fwmodel.arrays import Array, Index, compact
from fwmodel.canon.ir.forms import Form, stack
from fwmodel.canon.ir.graph import Cone, Graph
from fwmodel.canon.ir.values import Complex, Refused, Value, imaginary_part, real_part, unpacked_symmetric
from fwmodel.oracles.layouts import Symmetric


@dataclass(frozen=True, eq=False)
class Unknown:
    """A Variable as an isometric function of its columns, with the bounds that its attributes give."""

    variable: Any
    columns: Index
    value: Form | Complex
    lower: Array | None = None
    upper: Array | None = None

    def read(self, values: Array) -> Any:
        """The Variable's value, as a native solver would store it."""
        flat = real_part(self.value).value(values)
        if self.lower is not None and self.upper is not None:
            flat = np.minimum(np.maximum(flat, self.lower), self.upper)
        if isinstance(self.value, Complex):
            flat = flat + 1j * self.value.imag.value(values)
        array = flat.reshape(self.variable.shape)
        return sp.diags_array(array.diagonal()) if self.variable.attributes["diag"] else array

    def read_direction(self, changes: Array) -> Any:
        """Its part of a direction, which no bound limits."""
        return replace(self, lower=None, upper=None).read(changes)

    def guess(self, values: Array) -> None:
        """Write the Variable's current value, if it has one, into its columns."""
        current = self.variable.value if self.variable.sparse_idx is None else self.variable.value_sparse
        if current is None:
            return
        flat = (current.toarray() if sp.issparse(current) else np.asarray(current)).ravel()
        if flat.size == self.variable.size:
            values[self.columns] = 0.0
            real_part(self.value).pull_back(flat.real.astype(float), values)
            if isinstance(self.value, Complex):
                self.value.imag.pull_back(flat.imag.astype(float), values)


def lower_variable(graph: Graph, variable: Any, family: int, bounds: list[Array], is_split: bool) -> Unknown:
    """`is_split` asks for a plain square matrix as its symmetric part plus its skew part."""
    attributes, size = variable.attributes, variable.size
    if any(isinstance(flag, Sized) or flag for flag in (attributes["boolean"], attributes["integer"])):
        raise Refused("it is an integer variable", "Relax it to bounds, or use a mixed-integer solver")
    value: Value
    if size and any(attributes[name] for name in ("symmetric", "PSD", "NSD", "hermitian")):
        columns, value = _symmetric_matrices(graph, variable, family)
    elif is_split:
        layout = Symmetric(variable.shape[0], is_complex=True)
        columns = graph.new_columns(layout.size, family)
        parts = unpacked_symmetric(Form.of(columns), layout)
        value = parts.real + parts.imag
    else:
        places = np.arange(size)
        if attributes["diag"]:
            places = np.arange(variable.shape[0]) * (variable.shape[0] + 1)
        elif variable.sparse_idx is not None:
            places = np.ravel_multi_index(tuple(variable.sparse_idx), variable.shape)
        columns = graph.new_columns(places.size * (1 + bool(attributes["complex"])), family)
        value = Form.of(columns[: places.size]).spread(places, size)
        if attributes["complex"]:
            value = Complex(value, Form.of(columns[places.size :]).spread(places, size))
        elif attributes["imag"]:
            value = Complex(Form(np.zeros(size)), value)
    signs = attributes["nonneg"] or attributes["pos"], attributes["nonpos"] or attributes["neg"]
    if not (bounds or any(signs)):
        return Unknown(variable, columns, value)
    ends = bounds or [np.array(-np.inf), np.array(np.inf)]
    lower, upper = ((np.zeros(variable.shape) + end).ravel() for end in ends)
    lower, upper = (
        np.maximum(lower, 0.0) if signs[0] else lower,
        np.minimum(upper, 0.0) if signs[1] else upper,
    )
    form = real_part(value)
    if lower.max() > -np.inf:
        graph.require(Cone.NONPOSITIVE, (-form).shifted(lower))
    if upper.min() < np.inf:
        graph.require(Cone.NONPOSITIVE, form.shifted(-upper))
    np.maximum.at(graph.lower, form.cols, lower[form.rows] / form.vals)
    np.minimum.at(graph.upper, form.cols, upper[form.rows] / form.vals)
    return Unknown(variable, columns, value, compact(lower), compact(upper))


def _symmetric_matrices(graph: Graph, variable: Any, family: int) -> tuple[Index, Value]:
    """One symmetric or Hermitian matrix, or a batch of them."""
    attributes, order, count = variable.attributes, variable.shape[-1], prod(variable.shape[:-2])
    if attributes["symmetric"] and variable.is_complex():  # Both parts are symmetric.
        layout, copies = Symmetric(order), 1 if attributes["imag"] else 2
        columns = graph.new_columns(copies * count * layout.size, family)
        parts = [
            stack([unpacked_symmetric(Form.of(one), layout) for one in part])
            for part in columns.reshape(copies, count, layout.size)
        ]
        return columns, Complex(parts[0] if copies == 2 else Form(np.zeros(variable.size)), parts[-1])
    layout, matrices = Symmetric(order, variable.is_complex()), []
    columns = graph.new_columns(count * layout.size, family)
    for one in columns.reshape(count, layout.size):
        matrices.append(unpacked_symmetric(Form.of(one), layout))
        if attributes["PSD"] or attributes["NSD"]:
            graph.require(Cone.SEMIDEFINITE, Form.of(one).scaled(1.0 if attributes["PSD"] else -1.0), layout)
            (graph.lower if attributes["PSD"] else graph.upper)[one[:order]] = 0.0
    real = stack([real_part(matrix) for matrix in matrices])
    return columns, Complex(real, stack([matrix.imag for matrix in matrices])) if layout.is_complex else real


def plain_semidefinite(constraints: Sequence[Any]) -> set[int]:
    """The ids of plain Variables X with X >> C, and no bounds, which are exact only on X's own entries."""
    found: dict[str, set[int]] = {"PSD": set(), "Inequality": set()}
    for constraint in constraints:
        if (name := type(constraint).__name__) in found:
            terms = constraint.args[0].args if name == "PSD" else ()
            found[name] |= {
                term.id
                for term in (*constraint.args, *terms)
                if isinstance(term, cp.Variable)
                and term.ndim == 2
                and term.shape[0] == term.shape[1]
                and all(value is None or value is False for value in term.attributes.values())
            }
    return found["PSD"] - found["Inequality"]


def as_constant(value: Any, shape: tuple[int, ...]) -> Value:
    if sp.issparse(value):
        return value if value.dtype.kind in "fc" else value.astype(float)
    array = np.asarray(value)
    if array.dtype not in (np.float64, np.complex128):
        array = array.astype(complex if array.dtype.kind == "c" else float)
    return array if array.shape == shape else array.reshape(shape)


def flaw_of(constant: Value) -> str:
    """The word NaN or infinity, or nothing. One pass with no temporary settles the usual case."""
    if not isinstance(constant, np.ndarray):
        constant = (constant if constant.format in ("csr", "csc") else constant.tocoo()).data
    flat = constant.ravel(order="K")
    if np.isfinite(np.vdot(flat, flat)):
        return ""
    return "NaN" if np.isnan(flat).any() else "infinity" if np.isinf(flat).any() else ""


def both_parts(value: Value) -> Form:
    return stack([real_part(value), imaginary_part(value)])
