"""From a SymPy expression to a Formula: check that it is smooth, and prove what can be proved."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from fwmodel.canon.symbolic.evaluation import Evaluator
from fwmodel.canon.symbolic.pieces import POSITIVE, Piece, R, Unproved, singular_points, without_switches
from fwmodel.smooth.base import Curvature
from fwmodel.smooth.formula import Formula

KINK_ADVICE = "Write that part with CVXPY's atoms, such as cp.abs or cp.maximum, or smooth it."


def formula_of(expression: Any) -> Formula:
    if not isinstance(expression, sympy.Expr) or expression.is_Matrix:
        raise TypeError(
            f"fw.loss takes a scalar SymPy expression, such as sympy.log(1 + r**2), but got {expression!r}."
        )
    if len(expression.free_symbols) != 1:
        names = ", ".join(sorted(map(str, expression.free_symbols))) or "none"
        raise ValueError(
            f"fw.loss needs exactly one symbol, but {expression} has {names}. "
            "Give any others their values with .subs()."
        )
    if expression.has(AppliedUndef, sympy.I, sympy.nan, sympy.zoo):
        raise ValueError(f"fw.loss needs a real formula of known functions, which {expression} is not.")
    return _analysed(expression)


@lru_cache(maxsize=64)
def _analysed(expression: Any) -> Formula:
    pieces, is_understood = _smooth_pieces(expression)
    try:
        orders = [[piece.derivative(order) for piece in pieces] for order in range(3)]
        formula = Formula(tuple(map(Evaluator, orders)), (float(pieces[0].lower), float(pieces[-1].upper)))
        for derivative in formula.derivatives:
            derivative(np.array([float(piece.inside) for piece in pieces]))
    except (NotImplementedError, NameError, TypeError, ValueError) as error:
        raise ValueError(
            f"fw.loss cannot differentiate and evaluate {expression}. Write it with elementary functions."
        ) from error
    formula = replace(
        formula, is_closed=bool(np.isfinite(formula.derivatives[0](np.array(formula.domain))).any())
    )
    for prove in PROOFS if is_understood else ():
        with suppress(Unproved, NotImplementedError, TypeError):  # SymPy's ways of saying that it cannot tell
            formula = replace(formula, **prove(pieces))
    return formula


def _smooth_pieces(expression: Any) -> tuple[list[Piece], bool]:
    """The pieces that make up the domain, and whether each is known to be smooth inside."""
    (symbol,) = expression.free_symbols
    try:
        pieces = without_switches(Piece(_exact(expression.xreplace({symbol: R}).doit())))
    except Unproved:
        raise ValueError(f"fw.loss cannot find where {expression} changes branch. {KINK_ADVICE}") from None
    is_understood = True
    try:
        pieces = [part for piece in pieces for part in piece.cut(singular_points(piece))]
        pieces = [piece for piece in pieces if piece.sample().is_real]
    except Unproved:
        is_understood = False
    if not pieces:
        raise ValueError(f"fw.loss needs a real formula, but {expression} is real on no interval.")
    if symbol.is_nonnegative and any(_flaw(*pair) for pair in pairwise(pieces) if pair[0].upper <= 0):
        pieces = [part for piece in pieces for part in piece.cut([sympy.S.Zero]) if part.lower >= 0] or pieces
    for left, right in pairwise(pieces):
        if flaw := _flaw(left, right):
            advice = "To use only its positive side, declare the symbol with positive=True."
            raise ValueError(
                f"fw.loss needs a continuous derivative on one interval, but {expression} has a {flaw} "
                f"at {symbol} = {left.upper}. {advice if flaw == 'gap' else KINK_ADVICE}"
            )
    return pieces, is_understood


def _exact(expression: Any) -> Any:
    """Floats as fractions, which proofs need. An exponent with a long fraction would make them endless."""
    exponents = {number for power in expression.atoms(sympy.Pow) for number in power.exp.atoms(sympy.Float)}
    fractions = {}
    for number in expression.atoms(sympy.Float):
        short = Fraction(float(number)).limit_denominator(100)
        if float(short) == float(number):
            fractions[number] = sympy.Rational(short)
        elif number not in exponents:
            fractions[number] = sympy.Rational(repr(float(number)))
    return expression.xreplace(fractions)


def _flaw(left: Piece, right: Piece) -> str:
    if left.upper != right.lower:
        return "gap"
    for order, name in enumerate(("jump", "kink")):
        try:
            before, after = float(left.derivative(order).at_end(1)), float(right.derivative(order).at_end(0))
        except Unproved:
            return name
        if not np.isfinite([before, after]).all():
            return name if order else "gap"
        # Constants such as δ²/2 were rounded before we saw them.
        nearby = [abs(piece.derivative(order).sample()) for piece in (left, right)]
        if abs(before - after) > 1e-14 * max(abs(before), *nearby):
            return name
    return ""


def _signs(pieces: list[Piece], order: int) -> set[int]:
    return {sign for piece in pieces for sign in piece.derivative(order).signs()}


def _curvature(pieces: list[Piece]) -> dict[str, Any]:
    signs = _signs(pieces, 2) or {1}
    return {"curvature": Curvature(sum(signs))}


def _trends(pieces: list[Piece]) -> dict[str, Any]:
    parts = [part for piece in pieces for part in piece.cut([sympy.S.Zero])]
    below, above = (
        _signs([part for part in parts if (part.lower >= 0) == side], 1) for side in (False, True)
    )
    return {"trends": (sum(below or above), sum(above or below))}


def _limits(pieces: list[Piece]) -> dict[str, Any]:
    try:
        values = [value for piece in pieces for _, value in piece.extremes()]
    except Unproved:
        signs = _signs(pieces, 0)
        return {"limits": (-np.inf if -1 in signs else 0.0, np.inf if 1 in signs else 0.0)}
    return {"limits": (min(values), max(values))}


def _smoothness(pieces: list[Piece]) -> dict[str, Any]:
    bends = [piece.derivative(2) for piece in pieces]
    rough = {
        left.upper
        for left, right in pairwise(bends)
        if left.at_end(1).is_infinite or right.at_end(0).is_infinite
    }
    if rough:
        return _rough_smoothness(bends, rough)
    try:
        peaks = tuple((place, abs(value)) for bend in bends for place, value in bend.extremes())
    except Unproved:
        return {"nu": 1.0}
    top = max(size for _, size in peaks)
    return {"nu": 1.0, "peaks": peaks, "holder_constant": top if top < np.inf else None}


def _rough_smoothness(bends: list[Piece], rough: set[Any]) -> dict[str, Any]:
    """If |ℓ″| ≤ C·|r − a|^(ν − 1), then ℓ′ is Hölder with the constant 2^(1 − ν)·C/ν."""
    sides = [(bend, bend.lower + POSITIVE) for bend in bends if bend.lower in rough]
    sides += [(bend, bend.upper - POSITIVE) for bend in bends if bend.upper in rough]
    try:
        leads = [bend.formula.subs(R, near).leadterm(POSITIVE) for bend, near in sides if bend.formula != 0]
    except (NotImplementedError, ValueError, sympy.PoleError) as error:
        raise Unproved from error
    nu = 1 + min(power for _, power in leads)
    if not 0 < nu < 1 or any(factor.has(POSITIVE) for factor, _ in leads):
        raise Unproved
    facts = {"nu": float(nu + 1) - 1}
    with suppress(Unproved):
        point, top = min(rough), 0.0
        for bend in bends:
            distance = R - point if bend.lower >= point else point - R
            scaled = bend.of(sympy.powsimp(sympy.expand_mul(bend.formula * distance ** (1 - nu))))
            top = max(top, *(abs(value) for _, value in scaled.extremes()))
        if top < np.inf:
            facts["holder_constant"] = float(2 ** (1 - nu) * top / nu)
    return facts


PROOFS: tuple[Callable[[list[Piece]], dict[str, Any]], ...] = (_curvature, _trends, _limits, _smoothness)
