"""Every affine atom, against CVXPY's own evaluation."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from fwmodel.canon.ir.forms import FEW_ENTRIES
from fwmodel.canon.lowering.affine import AFFINE_RULES
from fwmodel.canon.lowering.walk import lower
from tests.canon.support import canonical, cases, minimize, normal

pytestmark = pytest.mark.filterwarnings("ignore")


class Parts:
    """Operands of one size and kind, with values."""

    def __init__(self, n, kind):
        self.n, self.kind, self._count = n, kind, 0
        self.x, self.y, self.t = self.operand(n), self.operand(n), self.operand()
        self.X, self.R, self.T = self.operand(n, n), self.operand(n, 4), self.operand(2, n, 3)

    def numbers(self, *shape):
        self._count += 1
        real = normal(*shape, seed=self._count)
        return real + 1j * normal(*shape, seed=100 + self._count) if self.kind == "complex" else real

    def operand(self, *shape):
        if self.kind == "folded":
            return cp.Parameter(shape, value=self.numbers(*shape))
        if self.kind == "folded sparse":
            values = self.numbers(*shape)
            return cp.Constant(sp.csr_array(values * (values > 0)) if len(shape) == 2 else values)
        if self.kind == "product" and shape:
            size = int(np.prod(shape))
            width = FEW_ENTRIES // size + 12
            inner = cp.Variable(width, value=self.numbers(width))
            return cp.reshape(self.numbers(size, width) @ inner + self.numbers(size), shape, order="C")
        return cp.Variable(shape, complex=self.kind == "complex", value=self.numbers(*shape))

    def data(self, *shape):
        values = self.numbers(*shape)
        if self.kind == "parameter":
            return cp.Parameter(shape, value=values)
        if "sparse" in self.kind and len(shape) == 2:
            return cp.Constant(sp.coo_array(values * (values > 0)))
        return cp.Constant(values)


EXPRESSIONS = {
    "add": lambda v: v.x - 2 * v.y + v.t + v.data(v.n),
    "broadcast": lambda v: v.X + v.x + v.R[:, :1] + v.data(v.n, v.n),
    "broadcast_to": lambda v: cp.broadcast_to(v.x, (2, 3, v.n)),
    "cancel": lambda v: v.x + v.y - v.x,
    "left product": lambda v: v.data(v.n + 1, v.n) @ v.x,
    "right product": lambda v: v.x @ v.data(v.n, v.n + 1),
    "both sides": lambda v: v.data(v.n + 2, v.n) @ v.X @ v.data(v.n, v.n + 1),
    "dot": lambda v: v.data(v.n) @ v.x + v.y @ v.data(v.n),
    "vector and matrix": lambda v: v.data(v.n) @ v.X + v.X @ v.data(v.n),
    "chain": lambda v: v.data(v.n, v.n) @ (v.data(v.n, v.n) @ v.x - v.y) + v.data(v.n, v.n) @ v.x,
    "batched": lambda v: v.data(4, v.n) @ v.T @ v.data(3, 2),
    "batched data": lambda v: v.data(2, 4, v.n) @ v.T + v.data(2, 4, v.n) @ v.R[:, :3],
    "batched data on the right": lambda v: v.T @ v.data(2, 3, 2),
    "multiply": lambda v: cp.multiply(v.data(v.n, v.n), v.X) + cp.multiply(v.x, v.data(v.n, v.n)),
    "scalar times matrix": lambda v: v.t * v.data(v.n, 4) + v.data() * v.R,
    "divide": lambda v: v.x / v.data(v.n) + v.y / 3,
    "sum": lambda v: cp.sum(v.X) + cp.sum(v.X, axis=0) + cp.sum(v.R, axis=1, keepdims=True),
    "sum of axes": lambda v: cp.sum(v.T, axis=(0, 2)) + cp.sum(v.T, axis=-1)[0],
    "mean": lambda v: cp.mean(v.R, axis=0),
    "trace": lambda v: cp.trace(v.X) + cp.trace(v.data(v.n, v.n) @ v.X),
    "cumsum": lambda v: cp.cumsum(v.x) + cp.cumsum(v.X, axis=0) + cp.cumsum(v.X, axis=1),
    "cumsum in three axes": lambda v: cp.cumsum(v.T, axis=1),
    "diff": lambda v: cp.diff(v.X, 2, axis=1),
    "slices": lambda v: v.X[::-1, 1] + v.X[-1] + v.x[0] + v.T[1, :, -1],
    "lists": lambda v: v.X[[0, 2, 0], [1, 1, 1]] + v.x[[2, 2, 1]],
    "chosen rows": lambda v: v.X[[2, 0]] + v.X[:, [1, 2]].T,
    "masks": lambda v: v.X[normal(v.n, v.n) > 0],
    "new axis": lambda v: v.x[:, None] + v.y[None, :],
    "empty slice": lambda v: cp.sum(v.x[np.zeros(v.n, dtype=bool)]) + v.y,
    "reshape": lambda v: cp.reshape(v.R, (4, v.n), order="F") + cp.reshape(v.R, (4, v.n), order="C"),
    "vec": lambda v: cp.vec(v.R, order="F") - v.R.flatten(order="C"),
    "transpose": lambda v: v.X.T - v.X.H,
    "axes": lambda v: cp.transpose(v.T, (1, 2, 0)) + cp.moveaxis(v.T, [0], [2]),
    "hstack": lambda v: cp.hstack([v.x, v.t, v.data(2), v.y]),
    "vstack": lambda v: cp.vstack([v.X, v.x, v.data(2, v.n)]),
    "bmat": lambda v: cp.bmat([[v.X, v.R], [v.R.T, v.data(4, 4)]]),
    "concatenate": lambda v: cp.concatenate([v.T, 2 * v.T, v.data(2, v.n, 1)], axis=2),
    "stack": lambda v: cp.stack([v.x, v.y], axis=1),
    "diagonal": lambda v: cp.diag(v.X) + cp.sum(cp.diag(v.X, 1)) + cp.diag(v.X, -2)[0],
    "diagonal matrix": lambda v: cp.diag(v.x) + cp.diag(v.y[1:], 1) + cp.diag(v.y[2:], -2),
    "diagonal of a column": lambda v: cp.diag(v.R[:, :1]),
    "sandwich": lambda v: v.data(7, v.n) @ cp.diag(v.x) @ v.data(v.n, 8),
    "half sandwiches": lambda v: v.data(v.n, v.n) @ cp.diag(v.x) + cp.diag(v.y) @ v.data(v.n, v.n),
    "long sandwich": lambda v: v.data(3, 7) @ (v.data(7, v.n) @ cp.diag(v.x)) @ v.data(v.n, 8) @ v.data(8),
    "upper_tri": lambda v: cp.upper_tri(v.X),
    "vec_to_upper_tri": lambda v: cp.vec_to_upper_tri(v.x[:3]),
    "kron": lambda v: cp.kron(v.data(2, 3), v.R) + cp.kron(v.R, v.data(2, 3)),
    "outer": lambda v: cp.outer(v.data(3), v.x),
    "convolve": lambda v: cp.convolve(v.data(v.n), v.x),
    "conv": lambda v: cp.conv(v.data(3), v.x),
    "parts": lambda v: cp.real(v.x) + 2 * cp.imag(v.y) + cp.conj(v.x),
    "vdot": lambda v: cp.vdot(v.data(v.n, 4), v.R),
    "einsum": lambda v: cp.einsum("ij,jk->ik", v.data(2, v.n), v.R),
    "partial_trace": lambda v: cp.partial_trace(v.X, (2, v.n // 2), 1),
    "partial_transpose": lambda v: cp.partial_transpose(v.X, (2, v.n // 2), 0),
    "wraps": lambda v: cp.psd_wrap(v.X) + cp.hermitian_wrap(v.X),
}


def dense_twin(expression):
    """CVXPY cannot evaluate every atom on sparse data, so the reference has it dense."""
    if isinstance(expression, cp.Constant) and sp.issparse(expression.value):
        return cp.Constant(expression.value.toarray())
    return expression.copy([dense_twin(part) for part in expression.args]) if expression.args else expression


def assert_lowers(expression):
    """The lowered rows have the expression's value, both as a Form and as a linear map with an adjoint."""
    expected = dense_twin(expression).value
    expected = np.ravel(expected.toarray() if sp.issparse(expected) else expected)
    lowered = lower(minimize(0, [cp.Zero(expression)]))
    graph, values = lowered.graph, np.zeros(lowered.graph.width)
    for unknown in lowered.unknowns:
        unknown.guess(values)
    form = graph.conditions[-1].form
    linear_map = form.to_map(np.arange(graph.width), graph.width)
    for rows in (form.value(values), form.flattened().value(values), linear_map.apply(values) + form.offset):
        found = rows if rows.size == expected.size else np.array([1, 1j]) @ rows.reshape(2, -1)
        np.testing.assert_allclose(found, expected, atol=1e-10 * np.abs(expected).max())
    dual = normal(form.size)
    assert linear_map.adjoint(dual) @ values == pytest.approx(dual @ form.linear_value(values), abs=1e-7)


@pytest.mark.parametrize(
    "kind", ["plain", "complex", "sparse", "parameter", "product", "folded", "folded sparse"]
)
@cases("build", EXPRESSIONS)
def test_value(build, kind):
    # At the larger size, matrices stay lazy products.
    for size in (4, 46) if kind in ("plain", "sparse", "product") else (4,):
        assert_lowers(build(Parts(size, kind)))


def test_every_rule_is_exercised():
    waiting, seen = [build(Parts(4, "complex")) for build in EXPRESSIONS.values()], set()
    for expression in waiting:
        seen.add(type(expression).__name__)
        waiting += expression.args
    assert {name for name in AFFINE_RULES if not name.endswith("_wrap")} <= seen


@pytest.mark.parametrize("attribute", ["symmetric", "PSD", "NSD", "hermitian", "diag", "imag", "sparsity"])
def test_structured_variable(attribute):
    root = normal(4, 4) + (1j * normal(4, 4, seed=1) if attribute == "hermitian" else 0)
    gram = root @ root.conj().T
    value = {"NSD": -gram, "diag": sp.diags_array(root[0]), "imag": 1j * root}.get(attribute, gram)
    pattern = ([3, 0, 1], [0, 2, 1])
    variable = cp.Variable((4, 4), **{attribute: pattern if attribute == "sparsity" else True})
    with warnings.catch_warnings(action="ignore"):
        variable.save_value(value)
    assert_lowers(normal(3, 4) @ variable)


def test_large_matrix_stays_a_product_and_is_not_copied():
    x, matrix = cp.Variable(80), cp.Constant(normal(70, 80))
    term = canonical(minimize(cp.sum(cp.logistic(matrix @ x)))).model.smooth.terms[0]
    assert np.shares_memory(term.map.matrix, matrix.value)
