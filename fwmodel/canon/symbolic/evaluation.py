"""Pieces as a NumPy function."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import sympy
from sympy.codegen.rewriting import expm1_opt, log1p_opt, optimize

from fwmodel.arrays import Array
from fwmodel.canon.symbolic.pieces import Piece, R, Unproved


class Evaluator:
    """NaN outside the pieces. At a piece's end it gives the limit, since the formula may be 0/0 there."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self._parts = []
        self._ends: dict[float, float] = {}
        for piece in pieces:
            accurate = optimize(piece.formula, [log1p_opt, expm1_opt])
            quick = sympy.lambdify(R, accurate, ["scipy", "numpy"])
            wide = sympy.lambdify(R, piece.formula, "mpmath")
            self._parts.append((float(piece.lower), float(piece.upper), quick, wide))
            for side, end in enumerate((piece.lower, piece.upper)):
                if end.is_finite:
                    with suppress(Unproved):
                        self._ends[float(end)] = float(piece.at_end(side))

    @np.errstate(all="ignore")
    def __call__(self, z: Array) -> Array:
        values = np.full(z.shape, np.nan)
        for lower, upper, quick, wide in self._parts:
            inside = (lower < z) & (z < upper)
            values[inside] = quick(z[inside])
            # A formula such as log(cosh(r)) overflows on the way to a modest value. mpmath's numbers do not.
            for position in np.flatnonzero(inside & ~np.isfinite(values)):
                with suppress(ArithmeticError, TypeError, ValueError):
                    values[position] = float(wide(sympy.Float(z[position]).num))
                if not np.isfinite(values[position]):
                    break
        for end, value in self._ends.items():
            values[z == end] = value
        return values
