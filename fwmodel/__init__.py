"""A certified conditional gradient solver for structured CVXPY problems.

Importing it registers `problem.solve(method="fw")`. The public interface is `__all__`.
"""

import cvxpy

from fwmodel import heap, plot, steps
from fwmodel.api.calls import compile, solve, solve_method
from fwmodel.api.register import register, unregister
from fwmodel.api.result import Result
from fwmodel.canon.losses import loss
from fwmodel.canon.operators import operator
from fwmodel.errors import UnsupportedProblem
from fwmodel.hints import Hints
from fwmodel.report.compare import compare
from fwmodel.report.explain import explain

__version__ = "0.1.0"

cvxpy.Problem.register_solve("fw", solve_method)
heap.keep_freed_memory()

__all__ = [
    "Hints",
    "Result",
    "UnsupportedProblem",
    "compare",
    "compile",
    "explain",
    "loss",
    "operator",
    "plot",
    "register",
    "solve",
    "steps",
    "unregister",
]
