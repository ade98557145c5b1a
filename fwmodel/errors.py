"""The exception for problems that we cannot take."""

from cvxpy.error import SolverError


class UnsupportedProblem(SolverError):
    """The problem is outside what fwmodel solves. The message names the part, the reason and a way out."""
