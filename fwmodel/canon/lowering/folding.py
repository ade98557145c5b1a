"""Evaluate an atom of constants. Sparse data stays sparse where it can."""

from typing import Any

import scipy.sparse as sp

from fwmodel.canon.ir.values import Value, dense

# CVXPY evaluates these on sparse matrices. Most others it gets wrong or refuses.
TAKE_SPARSE = {
    *("AddExpression", "NegExpression", "MulExpression", "multiply", "DivExpression", "QuadForm"),
    *("transpose", "index", "conj", "real", "imag", "Sum", "psd_wrap", "nsd_wrap", "symmetric_wrap"),
}
SPARSE_BUILDERS = {"Hstack": sp.hstack, "Vstack": sp.vstack, "kron": lambda parts: sp.kron(*parts)}
LARGEST_DENSE_DIAGONAL = 100


def folded(atom: Any, arguments: list[Value]) -> Any:
    name, dimensions = type(atom).__name__, {argument.ndim for argument in arguments}
    if name == "diag_vec" and atom.shape[0] > LARGEST_DENSE_DIAGONAL:
        return sp.diags_array(dense(arguments[0]).ravel(), offsets=atom.k, format="csr")
    if name in SPARSE_BUILDERS and dimensions == {2} and any(map(sp.issparse, arguments)):
        return sp.csr_array(SPARSE_BUILDERS[name]([sp.coo_array(argument) for argument in arguments]))
    if name not in TAKE_SPARSE or max(dimensions) > 2:
        arguments = [dense(argument) for argument in arguments]
    return atom.numeric(arguments)
