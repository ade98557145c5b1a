"""Short text for CVXPY expressions. CVXPY's own prints whole matrices, and recurses without limit."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

INFIX = {
    "AddExpression": " + ",
    "MulExpression": " @ ",
    "multiply": " * ",
    "DivExpression": " / ",
    "Equality": " == ",
    "Inequality": " <= ",
}
CALLS = {
    "HuberAtom": "huber",
    "SuppFuncAtom": "suppfunc",
    "Pnorm": "pnorm",
    "PnormApprox": "pnorm",
    "Power": "power",
    "PowerApprox": "power",
    "QuadForm": "quad_form",
    "diag_vec": "diag",
    "diag_mat": "diag",
    "MatrixFrac": "matrix_frac",
    "GeoMean": "geo_mean",
    "GeoMeanApprox": "geo_mean",
}
LOWERCASE = {"Sum", "Trace", "Hstack", "Vstack", "Concatenate", "Prod"}
INVISIBLE = {"Promote", "broadcast_to", "psd_wrap", "nsd_wrap", "Homogenized"}
MOST_ARGUMENTS = 4


@dataclass(frozen=True, eq=False)
class Label:
    """An expression or constraint, put into words only when someone asks."""

    source: Any
    others: int = 0

    def __str__(self) -> str:
        return describe(self.source) + f" and {self.others} more" * bool(self.others)


def atom_name(expression: Any) -> str:
    name = type(expression).__name__
    return CALLS.get(name, name.lower() if name in LOWERCASE else name)


def describe(expression: Any, depth: int = 6) -> str:
    name = type(expression).__name__
    if isinstance(expression, cp.Constant):
        return _constant(expression)
    if isinstance(expression, cp.Variable | cp.Parameter):
        return expression.name()
    if name == "PartialProblem":
        return "partial_optimize(…)"
    if name == "perspective":
        return f"perspective({describe(expression.f, depth)}, {describe(expression.args[0])})"
    if not depth:
        return "…"
    if name in INVISIBLE:
        return describe(expression.args[0], depth)
    shown = expression.args[:MOST_ARGUMENTS]
    if name == "diag_vec" and type(shown[0]).__name__ == "reshape":  # cp.diag adds it.
        shown = shown[0].args
    parts = [describe(argument, depth - 1 if len(shown) < 3 else min(depth - 1, 4)) for argument in shown]
    tight = [
        f"({part})" if type(argument).__name__ == "AddExpression" else part
        for part, argument in zip(parts, shown)
    ]
    more = ["…"] * (len(expression.args) > len(shown))
    if hasattr(expression, "lowering_rule"):
        # Our own atoms name themselves, here around a stand-in that prints briefly.
        return expression.copy([cp.Variable(shown[0].shape, name=parts[0])]).name()
    if name in INFIX:
        is_loose = name in ("AddExpression", "Equality", "Inequality")
        return INFIX[name].join((parts if is_loose else tight) + more).replace("+ -", "- ")
    if name == "NegExpression":
        return f"-{tight[0]}"
    if name == "transpose":
        return f"{tight[0]}.T"
    if name in ("index", "special_index"):
        return f"{tight[0]}[{_key(expression.get_data()[-1])}]"
    if name == "PSD":
        return f"{parts[0].removesuffix(' - 0')} >> 0"
    if name == "quad_over_lin" and parts[1] == "1":
        return f"sum_squares({parts[0]})"
    if atom_name(expression) == "power":
        parts.append(describe(expression.p))
    if atom_name(expression) == "pnorm":
        parts.append(f"{float(expression.p):g}")
    if atom_name(expression) == "huber":
        parts.append(describe(expression.M))
    if name in ("sum_largest", "lambda_sum_largest"):
        parts.append(f"{expression.k:g}")
    if getattr(expression, "axis", None) is not None and name != "SOC":
        parts.append(f"axis={expression.axis}")
    return f"{atom_name(expression)}({', '.join(parts + more)})"


def _constant(constant: Any) -> str:
    if name := getattr(constant, "_name", None):
        return str(name)
    if constant.size == 1 and isinstance(constant.value, np.ndarray | np.number):
        number = constant.value.item()
        if isinstance(number, complex):
            return f"({number:.6g})" if number.real else f"{number.imag:.6g}j"
        return f"{number:.6g}"
    return f"const[{'×'.join(map(str, constant.shape))}]"


def _key(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(_key, key))
    if isinstance(key, slice):
        ends = ["" if end is None else str(end) for end in (key.start, key.stop)]
        return ":".join(ends + [str(key.step)] * (key.step not in (None, 1)))
    return str(key) if np.size(key) <= 4 else "…"
