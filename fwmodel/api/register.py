"""`solver="FW"`, for libraries that let their user name a solver and no more.

CVXPY hands a custom solver only the cone program, and we need the tree. So this file wraps the private
`Problem._solve` and adds an entry to `SOLVER_MAP_CONIC`. Nothing else of ours patches CVXPY.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import cvxpy as cp
from cvxpy.reductions.solvers import defines
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

from fwmodel.api.calls import solve_quietly, warn_if_inaccurate
from fwmodel.api.options import SOLVER_NAME, Options
from fwmodel.api.result import Result

# Libraries take any point for an answer. This is about what Clarabel still calls `optimal_inaccurate`.
NEAR = 1e-4


class _Entry(ConicSolver):
    """Lists us in `cvxpy.installed_solvers()`, and holds the defaults."""

    def __init__(self, defaults: dict[str, Any]) -> None:
        self.defaults = defaults

    def name(self) -> str:
        return SOLVER_NAME

    def import_solver(self) -> None:
        """Being here, we are installed."""

    def _refuse(self, *arguments: Any, **options: Any) -> Any:
        raise cp.SolverError('solver="FW" builds no cone program. Call problem.solve(solver="FW") instead.')

    apply = invert = solve_via_data = cite = _refuse


def register(**defaults: Any) -> None:
    """Make `problem.solve(solver="FW")` reach fwmodel, with these options unless a solve gives its own.

    Call it before importing a library that lists the installed solvers on import, as skfolio does.
    Calling it again replaces the defaults.
    """
    Options.read(defaults)
    solve = getattr(cp.Problem, "_solve", None)
    names = list(inspect.signature(solve).parameters) if callable(solve) else []
    if names[1:2] != ["solver"] or not isinstance(getattr(defines, "SOLVER_MAP_CONIC", None), dict):
        raise RuntimeError(
            f"fw.register() does not work with CVXPY {cp.__version__}, which has changed Problem._solve or "
            'SOLVER_MAP_CONIC. Use problem.solve(method="fw"), or install CVXPY 1.9.'
        )
    assert solve
    if not hasattr(solve, "fwmodel_wrapper"):
        cp.Problem._solve = _wrapped(solve, names[1:])
    defines.SOLVER_MAP_CONIC[SOLVER_NAME] = _Entry(defaults)


def unregister() -> None:
    """Undo `register`. `method="fw"` keeps working."""
    defines.SOLVER_MAP_CONIC.pop(SOLVER_NAME, None)
    solve = cp.Problem._solve
    # Under someone else's wrapper ours has to stay. Without the entry it passes every call on.
    if solve is getattr(solve, "fwmodel_wrapper", False):
        cp.Problem._solve = vars(solve)["__wrapped__"]


def _wrapped(original: Callable[..., Any], names: list[str]) -> Callable[..., Any]:
    @functools.wraps(original)
    def wrapper(problem: cp.Problem, *positional: Any, **keywords: Any) -> Any:
        solver = positional[0] if positional else keywords.get("solver")
        entry = defines.SOLVER_MAP_CONIC.get(SOLVER_NAME)
        if not (isinstance(entry, _Entry) and isinstance(solver, str) and solver.upper() == SOLVER_NAME):
            return original(problem, *positional, **keywords)
        given = dict(zip(names, positional), **keywords)
        return _solve(problem, Options.read(entry.defaults | given))

    vars(wrapper)["fwmodel_wrapper"] = wrapper
    return wrapper


def _solve(problem: cp.Problem, options: Options) -> float:
    state, values = dict(vars(problem)), [(variable, variable._value) for variable in _variables(problem)]
    result = solve_quietly(problem, options)
    if _is_far(result, max(NEAR, options.tol)):
        vars(problem).update(state)
        for variable, value in values:
            variable._value = value
        raise cp.SolverError(
            f"Solver 'FW' found no point that is proved to be near the optimum: {result!r}\n"
            'Try another solver. To get that point anyway, use problem.solve(method="fw").'
        )
    warn_if_inaccurate(result, stacklevel=5)
    return result.value


def _is_far(result: Result, allowed: float) -> bool:
    if result.status not in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE) or result.solver != "FWMODEL":
        return False
    # Short of the optimum, a gap that is only an estimate can be far too small.
    if result.bound is None or result.gap is None:
        return True
    return not (result.gap <= allowed * abs(result.value) and (result.violation or 0.0) <= allowed)


def _variables(problem: cp.Problem) -> list[Any]:
    """All that a solve writes to, duals too. `Problem.variables` would overflow the stack on a deep tree."""
    seen, waiting = {}, [problem.objective, *problem.constraints]
    waiting += [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    while waiting:
        if id(node := waiting.pop()) not in seen:
            seen[id(node)] = node
            waiting += getattr(node, "args", ())
    return [node for node in seen.values() if isinstance(node, cp.Variable)]
