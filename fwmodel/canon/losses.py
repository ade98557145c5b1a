"""Losses from SymPy: a one-variable expression as an elementwise CVXPY atom."""

from typing import Any

import numpy as np
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.error import SolverError

from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.graph import Graph
from fwmodel.canon.ir.values import Value, as_real
from fwmodel.smooth.base import Curvature
from fwmodel.smooth.formula import Formula


def loss(expression: Any) -> "LossFunction":
    """Turn a SymPy expression in one symbol into a function that applies it to each entry.

    >>> cauchy = fw.loss(sympy.log(1 + r**2))
    >>> objective = cp.Minimize(cp.sum(cauchy(A @ x - b)))

    The expression must have a continuous derivative on one interval. Unless SymPy proves it convex,
    minimizing it needs `nonconvex=True`.
    """
    return LossFunction(expression)


class LossFunction:
    """What `loss` returns. Call it on a CVXPY expression."""

    def __init__(self, expression: Any) -> None:
        from fwmodel.canon.symbolic.analysis import formula_of

        self.expression, self._formula = expression, formula_of(expression)

    def __call__(self, argument: Any) -> "Loss":
        return Loss(argument, self)

    def __repr__(self) -> str:
        return f"loss({self.expression})"

    def __reduce__(self) -> tuple[Any, ...]:
        # The generated functions do not pickle, so a copy derives them again.
        return LossFunction, (self.expression,)


class Loss(Elementwise):
    def __init__(self, argument: Any, function: LossFunction) -> None:
        self._function = function
        super().__init__(argument)

    @property
    def _formula(self) -> Formula:
        return self._function._formula

    def lowering_rule(self, graph: Graph, atom: Any, arguments: list[Value]) -> Form:
        return graph.apply(self._formula, as_real(arguments[0]))

    def graph_implementation(self, *arguments: Any, **named: Any) -> Any:
        raise SolverError(
            f"Only fwmodel can solve a problem with fw.{self._function!r}, as it has no conic form. "
            'Call problem.solve(method="fw"), or write the loss with CVXPY\'s atoms.'
        )

    def get_data(self) -> list[Any]:
        return [self._function]

    def name(self) -> str:
        return f"{self._function!r}({self.args[0].name()})"

    @Elementwise.numpy_numeric
    def numeric(self, values: list[Any]) -> Any:
        z = np.asarray(values[0], dtype=float)
        return self._formula.derivatives[0](z.ravel()).reshape(z.shape)

    def sign_from_args(self) -> tuple[bool, bool]:
        lower, upper = self._formula.limits
        return lower >= 0, upper <= 0

    def is_atom_convex(self) -> bool:
        return self._formula.curvature == Curvature.CONVEX

    def is_atom_concave(self) -> bool:
        return self._formula.curvature == Curvature.CONCAVE

    def is_incr(self, idx: int) -> bool:
        return self._trend() > 0

    def is_decr(self, idx: int) -> bool:
        return self._trend() < 0

    def _trend(self) -> float:
        argument = self.args[0]
        lower, upper = 0.0 if argument.is_nonneg() else -np.inf, 0.0 if argument.is_nonpos() else np.inf
        return float(self._formula.trend(np.array([lower]), np.array([upper]))[0])

    def _domain(self) -> list[Any]:
        (lower, upper), argument = self._formula.domain, self.args[0]
        return ([argument >= lower] if lower > -np.inf else []) + (
            [argument <= upper] if upper < np.inf else []
        )

    def _grad(self, values: list[Any]) -> list[Any]:
        z = np.asarray(values[0], dtype=float)
        slopes = self._formula.derivative(z.ravel()).reshape(z.shape)
        return [self.elemwise_grad_to_diag(slopes, z.size, z.size) if np.isfinite(slopes).all() else None]
