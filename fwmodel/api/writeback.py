"""Store a solution in the problem, as a native solver would."""

from typing import Any

from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from fwmodel.api.result import Result

Pairs = list[tuple[Any, Any]]


def write_back(problem: Any, result: Result, variables: Pairs, duals: Pairs, compile_time: float) -> None:
    """`Problem.unpack` would evaluate the objective again: slowly on large data, and recursively."""
    for constraint in problem.constraints:
        for dual in constraint.dual_variables:
            dual.save_value(None)
    for variable, value in variables:
        variable.save_value(value)
    for constraint, value in duals:
        if isinstance(value, list):  # One part for each argument of a cone.
            for dual, part in zip(constraint.dual_variables, value):
                dual.save_value(part)
        else:
            constraint.save_dual_value(value)
    primal, dual = (
        {item.id: value for item, value in pairs if value is not None} for pairs in (variables, duals)
    )
    problem._solution = Solution(result.status, result.value, primal, dual, {})
    problem._status, problem._value = result.status, result.value
    problem._compilation_time, problem._solve_time = compile_time, result.solve_time - compile_time
    problem._solver_stats = SolverStats(
        "FWMODEL", problem._solve_time, compile_time, result.iterations, result
    )
