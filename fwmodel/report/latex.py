"""CVXPY expressions as LaTeX, for notebooks. Large constants are shown by shape, and deep trees are cut."""

import re
from typing import Any

import cvxpy as cp

from fwmodel.canon.ir.text import INVISIBLE, MOST_ARGUMENTS, atom_name, describe

SYMBOLS = {
    **{mark: "\\" + mark for mark in "_$%&#{} "},
    "\\": r"\backslash{}",
    "^": r"\hat{}",
    "~": r"{\sim}",
    "<": r"{\lt}",
    ">": r"{\gt}",
    "…": r"\ldots{}",
}
GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|phi|chi|psi|omega"
    "|Gamma|Delta|Theta|Lambda|Pi|Sigma|Phi|Psi|Omega"
)
RELATIONS = {"Equality": " = ", "Inequality": r" \le "}
PRODUCTS = {"MulExpression": r"\,", "multiply": r" \cdot "}
# In these, # stands for the one argument.
TEMPLATES = {
    "abs": r"\left|#\right|",
    "norm1": r"\left\|#\right\|_1",
    "norm_inf": r"\left\|#\right\|_\infty",
    "normNuc": r"\left\|#\right\|_*",
    "sigma_max": r"\sigma_{\max}\left(#\right)",
    "lambda_max": r"\lambda_{\max}\left(#\right)",
    "log_det": r"\log\det\left(#\right)",
    "Trace": r"\operatorname{tr}\left(#\right)",
    "Zero": "# = 0",
    "NonNeg": r"# \ge 0",
    "NonPos": r"# \le 0",
}
LOOSE = {"AddExpression", "NegExpression"}
COMPOUND = LOOSE | {*PRODUCTS, "DivExpression", "Sum", "transpose", "index", "special_index"}


def literal(text: str) -> str:
    """Any text, safe in maths mode."""
    return "".join(SYMBOLS.get(mark, mark if mark.isprintable() else r"\ ") for mark in text)


def symbol(name: str) -> str:
    if GREEK.fullmatch(name):
        return rf"{{\{name}}}"
    return name if len(name) == 1 and name.isalpha() else rf"\mathrm{{{literal(name)}}}"


def typeset(expression: Any, depth: int = 8) -> str:
    expression = _visible(expression)
    if isinstance(expression, cp.Constant):
        return _constant(expression)
    if isinstance(expression, cp.Variable | cp.Parameter):
        return symbol(expression.name())
    if not depth:
        return r"\ldots{}"
    shown = expression.args[:MOST_ARGUMENTS]
    parts = [typeset(argument, depth - 1 if len(shown) < 3 else min(depth - 1, 4)) for argument in shown]
    parts += [r"\ldots{}"] * (len(expression.args) > len(shown))
    return _operator(expression, parts) or _function(expression, parts)


def _operator(expression: Any, parts: list[str]) -> str | None:
    name = type(expression).__name__

    def grouped(position: int, kinds: set[str]) -> str:
        is_open = type(_visible(expression.args[position])).__name__ in kinds
        return rf"\left({parts[position]}\right)" if is_open else parts[position]

    if name == "AddExpression":
        return " + ".join(parts).replace("+ -", "- ")
    if name in RELATIONS:
        return RELATIONS[name].join(parts)
    if name in PRODUCTS:
        return grouped(0, {"AddExpression", "Sum"}) + PRODUCTS[name] + grouped(1, LOOSE)
    if name == "DivExpression":
        return rf"\frac{{{parts[0]}}}{{{parts[1]}}}"
    if name == "NegExpression":
        return "-" + grouped(0, LOOSE)
    if name == "transpose":
        return rf"{{{grouped(0, COMPOUND)}}}^\top"
    if name in ("index", "special_index"):
        key = describe(expression, 1).rpartition("[")[2].removesuffix("]")
        return f"{{{grouped(0, COMPOUND)}}}_{{{literal(key)}}}"
    if name == "PSD":
        return parts[0].removesuffix(" - 0") + r" \succeq 0"
    if name == "Sum" and expression.axis is None:
        return r"\sum " + grouped(0, LOOSE)
    if atom_name(expression) == "power":
        return f"{{{grouped(0, COMPOUND | {name})}}}^{{{typeset(expression.p)}}}"
    return None


def _function(expression: Any, parts: list[str]) -> str:
    name, call = type(expression).__name__, atom_name(expression)
    axis = None if name == "SOC" else getattr(expression, "axis", None)
    if axis is None and name in TEMPLATES:
        return TEMPLATES[name].replace("#", parts[0])
    if axis is None and call == "pnorm":
        return rf"\left\|{parts[0]}\right\|_{{{float(expression.p):g}}}"
    if axis is None and call == "quad_over_lin" and parts[1] == "1":
        return rf"\left\|{parts[0]}\right\|_{'F' if expression.args[0].ndim > 1 else 2}^2"
    if call == "quad_form":
        vector = rf"\left({parts[0]}\right)" if expression.args[0].args else parts[0]
        matrix = rf"\left({parts[1]}\right)" if _visible(expression.args[1]).args else parts[1]
        return rf"{vector}^\top {matrix}\,{vector}"
    extras = [f"{float(expression.p):g}"] if call == "pnorm" else []
    extras += [] if axis is None else [rf"\mathrm{{axis}}={literal(str(axis))}"]
    return rf"\operatorname{{{literal(call)}}}\left({', '.join(parts + extras)}\right)"


def _visible(expression: Any) -> Any:
    while type(expression).__name__ in INVISIBLE:
        expression = expression.args[0]
    return expression


def _constant(constant: Any) -> str:
    text = describe(constant)
    if getattr(constant, "_name", None):
        return symbol(text)
    if text.startswith("const["):
        return r"[\cdot]_{" + r" \times ".join(map(str, constant.shape)) + "}"
    return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", text).replace("inf", r"\infty{}")
