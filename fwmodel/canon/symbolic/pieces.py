"""An expression as smooth pieces on open intervals, and what can be proved of one piece."""

from itertools import combinations, pairwise
from typing import Any, NamedTuple

import sympy
from sympy import oo
from sympy.core.relational import Relational
from sympy.functions.elementary.hyperbolic import HyperbolicFunction

R = sympy.Symbol("r", real=True)
POSITIVE = sympy.Dummy("t", positive=True)
SWITCHES = (sympy.Abs, sympy.sign, sympy.Heaviside, sympy.Max, sympy.Min, sympy.Piecewise)
HIGHEST_DEGREE = 300


class Unproved(Exception):
    """SymPy could not settle the question."""


class Piece(NamedTuple):
    formula: Any
    lower: Any = -oo
    upper: Any = oo

    def of(self, formula: Any) -> "Piece":
        return self._replace(formula=formula)

    def derivative(self, order: int = 1) -> "Piece":
        return self.of(self.formula.diff(R, order))

    def cut(self, points: list[Any]) -> list["Piece"]:
        inner = sorted({point for point in points if self.lower < point < self.upper}, key=float)
        return [Piece(self.formula, *ends) for ends in pairwise([self.lower, *inner, self.upper])]

    @property
    def sweep(self) -> Any:
        """The interval as the image of a symbol, which lets SymPy's assumptions see it."""
        if self.lower == -oo:
            return R if self.upper == oo else self.upper - POSITIVE
        if self.upper == oo:
            return self.lower + POSITIVE
        return (self.lower + self.upper * POSITIVE) / (1 + POSITIVE)

    @property
    def inside(self) -> Any:
        return self.sweep.subs({R: 0, POSITIVE: 1})

    def sample(self) -> Any:
        return self.formula.subs(R, self.inside).evalf(30)

    def at_end(self, side: int) -> Any:
        """The limit at the lower end for side 0, and at the upper end for side 1."""
        end = self.upper if side else self.lower
        if end.is_finite and (value := self.formula.subs(R, end)).is_real:
            return value
        inward = end + (-1) ** side * POSITIVE if end.is_finite else sympy.sign(end) / POSITIVE
        try:
            value = sympy.limit(self.formula.subs(R, inward), POSITIVE, 0)
        except (NotImplementedError, ValueError, sympy.PoleError) as error:
            raise Unproved from error
        if not (value.is_number and value.is_extended_real) or value.has(sympy.AccumBounds, sympy.Limit):
            raise Unproved
        return value

    def zeros(self) -> list[Any]:
        """Points that include every place where the formula changes sign or has an isolated zero."""
        formula = self.formula.rewrite(HyperbolicFunction, sympy.exp)
        if self._is_signed():
            return []
        if rate := _common_rate(formula):
            in_exponential = formula.subs(R, sympy.log(POSITIVE) / rate).expand(
                power_exp=True, multinomial=False
            )
            levels = Piece(in_exponential.subs(POSITIVE, R), sympy.S.Zero).zeros()
            points = [sympy.log(level) / rate for level in levels]
        else:
            factors = sympy.Mul.make_args(sympy.factor(sympy.together(formula)))
            points = [point for part in factors for point in self.of(_base(part))._roots()]
        return [point for point in points if self.lower < point < self.upper]

    def signs(self) -> set[int]:
        """The signs other than zero that the formula takes."""
        if (swept := self.formula.subs(R, self.sweep)).is_zero:
            return set()
        if swept.is_nonnegative or swept.is_nonpositive:
            return {1 if swept.is_nonnegative else -1}
        samples = [part.sample() for part in self.cut(self.zeros())]
        if not all(sample.is_real for sample in samples):
            raise Unproved
        return {int(sympy.sign(sample)) for sample in samples} - {0}

    def extremes(self) -> list[tuple[float, float]]:
        """The ends and the turning points, each with the value there."""
        found = [(point, self.formula.subs(R, point)) for point in self.derivative().zeros()]
        found += [(self.lower, self.at_end(0)), (self.upper, self.at_end(1))]
        return [(float(point), float(value)) for point, value in found]

    def _is_signed(self) -> bool:
        swept = self.formula.subs(R, self.sweep)
        return bool(not self.formula.has(R) or swept.is_positive or swept.is_negative)

    def _roots(self) -> list[Any]:
        """For a polynomial in one function of r, such as r itself or exp(r)."""
        if self._is_signed():
            return []
        polynomial = self.formula.as_poly()
        inner = [part for part in polynomial.gens if part.has(R)] if polynomial else []
        if len(inner) != 1 or polynomial.degree(inner[0]) > HIGHEST_DEGREE:
            raise Unproved
        polynomial = sympy.Poly(polynomial.as_expr(), inner[0])
        if polynomial.domain.is_ZZ or polynomial.domain.is_QQ:
            levels = polynomial.real_roots()
        elif polynomial.degree() <= 2:
            levels = [level for level in sympy.roots(polynomial) if level.is_real is not False]
        else:
            raise Unproved
        solved = [sympy.solveset(inner[0] - level, R, sympy.Reals) for level in levels]
        if not all(each.is_empty or isinstance(each, sympy.FiniteSet) for each in solved):
            raise Unproved
        return [point for each in solved for point in each]


def _common_rate(formula: Any) -> Any:
    """The k for which the formula is a function of whole powers of exp(k·r) alone, or None."""
    calls = [call for call in formula.atoms(sympy.exp) if call.has(R)]
    rates = [call.args[0].diff(R) for call in calls]
    if formula.xreplace({call: sympy.Dummy() for call in calls}).has(R):
        return None
    if not rates or not all(rate.is_Rational for rate in rates):
        return None
    unit = abs(sympy.gcd_list(rates))
    if max(map(abs, rates)) > HIGHEST_DEGREE * unit:
        raise Unproved
    return unit


def _base(factor: Any) -> Any:
    return factor.base if factor.is_Pow else factor


def without_switches(piece: Piece) -> list[Piece]:
    """Cut the piece wherever Abs, Max, Piecewise or the like changes branch, innermost first."""
    nodes = sympy.postorder_traversal(piece.formula)
    switch = next((node for node in nodes if isinstance(node, SWITCHES) and node.has(R)), None)
    if switch is None:
        return [piece]
    if isinstance(switch, sympy.Piecewise):
        tests = [test.lhs - test.rhs for _, when in switch.args for test in when.atoms(Relational)]
    elif isinstance(switch, sympy.Max | sympy.Min):
        tests = [first - second for first, second in combinations(switch.args, 2)]
    else:
        tests = [switch.args[0]]
    parts = piece.cut([point for test in tests for point in piece.of(test).zeros()])
    branches = [part.of(part.formula.xreplace({switch: _branch(switch, part.inside)})) for part in parts]
    return [smooth for branch in branches for smooth in without_switches(branch)]


def _branch(switch: Any, point: Any) -> Any:
    if isinstance(switch, sympy.Piecewise):
        return next((formula for formula, when in switch.args if when.subs(R, point)), sympy.nan)
    if isinstance(switch, sympy.Max | sympy.Min):
        return (max if isinstance(switch, sympy.Max) else min)(
            switch.args, key=lambda arg: arg.subs(R, point)
        )
    if isinstance(switch, sympy.Abs):
        return switch.args[0] * sympy.sign(switch.args[0].subs(R, point))
    return switch.subs(R, point)


def singular_points(piece: Piece) -> list[Any]:
    """Where a logarithm, a root or a division meets zero. Only between these is the piece surely smooth."""
    smooth = (sympy.exp, sympy.sin, sympy.cos, sympy.sinh, sympy.cosh, sympy.tanh)
    smooth += (sympy.atan, sympy.asinh, sympy.erf, sympy.erfc)  # type: ignore[assignment]
    calls = [call for call in piece.formula.atoms(sympy.Function) if call.has(R)]
    if not all(isinstance(call, (sympy.log, *smooth)) for call in calls):
        raise Unproved
    risky = [call.args[0] for call in calls if isinstance(call, sympy.log)]
    powers = piece.formula.atoms(sympy.Pow)
    risky += [power.base for power in powers if not (power.exp.is_integer and power.exp.is_nonnegative)]
    return [point for part in risky for point in piece.of(part).zeros()]
