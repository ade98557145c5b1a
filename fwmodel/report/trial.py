"""One timed solve of a cold problem, measured in the same way for every solver."""

import contextlib
import gc
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fwmodel.api.calls import solve
from fwmodel.api.result import Result
from fwmodel.errors import NotConvex, UnsupportedProblem
from fwmodel.solver.monitor import History

UNSUPPORTED, FAILED, TIMED_OUT = "unsupported", "error", "timeout"


@dataclass(frozen=True)
class Row:
    """One run in a comparison. What a run did not produce is None.

    Attributes:
        solver: the run's label.
        status: one of CVXPY's, or "unsupported", "error" or "timeout".
        value: the objective at the point returned.
        distance: how much worse `value` is than the best feasible one. Negative only at infeasible points.
        violation: the largest violation of a constraint, over the size of its sides where that exceeds 1.
        iterations: as the solver counts them.
        time: seconds, with compilation.
        message: what went wrong, or what the solver had to add.
        history: the iterates, for fwmodel's runs.
        library: the solver library that served as fwmodel's oracle, if one did.
    """

    solver: str
    status: str
    value: float | None = None
    distance: float | None = None
    violation: float | None = None
    iterations: int | None = None
    time: float | None = None
    message: str = ""
    history: History | None = None
    library: str | None = None


def run_trial(problem: cp.Problem, label: str, options: Mapping[str, Any], tick: Callable[[], None]) -> Row:
    """`options` are fwmodel's, unless they name a "solver". `tick` marks the timed part's start and end."""
    _warm_up(options.get("solver"))
    gc.collect()  # No run pays for the garbage of the one before.
    tick()
    started = time.perf_counter()
    try:
        result = problem.solve(**options) if "solver" in options else solve(problem, **options)
    except Exception as error:
        seconds = time.perf_counter() - started
        tick()
        if _is_refusal(error, problem, options.get("solver")):
            return Row(label, UNSUPPORTED, message=summary(error))
        return Row(label, FAILED, time=seconds, message=summary(error))
    seconds = time.perf_counter() - started
    tick()
    value, violation = _measured(problem) if problem.status in cp.settings.SOLUTION_PRESENT else (None, None)
    ours = problem.solver_stats.extra_stats if "solver" in options else result
    details = (ours.message, ours.history, ours.library) if isinstance(ours, Result) else ()
    counted = problem.solver_stats.num_iters
    iterations = None if counted is None or counted < 0 else counted  # HiGHS has negatives for unknown.
    return Row(label, problem.status, value, None, violation, iterations, seconds, *details)


def summary(error: BaseException) -> str:
    if obstacles := getattr(error, "obstacles", ()):
        return str(obstacles[0])
    first_line = str(error).strip().partition("\n")[0].removesuffix(" Specifically:")
    return f"{type(error).__name__}: {first_line[:300]}"


def _warm_up(solver: str | None) -> None:
    """Loading a solver's code is paid once in a session, so it is no part of a run."""
    x = cp.Variable(2)
    for objective in (x[0], cp.sum_squares(np.array([[1, 2], [3, 5]]) @ x - 3)):
        toy = cp.Problem(cp.Minimize(objective), [x >= 0, cp.sum(x) == 1])
        with contextlib.suppress(Exception):  # The run itself will report a solver that does not work.
            toy.solve(solver=solver) if solver else solve(toy, warm_start=False)


def _is_refusal(error: Exception, problem: cp.Problem, solver: str | None) -> bool:
    """CVXPY raises SolverError both for a solver that does not apply and for one that failed."""
    if solver is None:
        return isinstance(error, UnsupportedProblem | NotConvex)
    if isinstance(error, cp.SolverError):
        return not problem._cache.param_prog
    return isinstance(error, cp.error.DCPError)


def _measured(problem: cp.Problem) -> tuple[float, float]:
    conditions = problem.constraints + [part for variable in problem.variables() for part in variable.domain]
    try:
        value = float(problem.objective.value)
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        # The point is outside an atom's domain, perhaps only by round-off. The violation says how far.
        value, conditions = float(problem.solution.opt_val), conditions + problem.objective.expr.domain
    return value, max(map(_violation, conditions), default=0.0)


def _violation(constraint: Any) -> float:
    sides = np.concatenate([_magnitudes(side.value) for side in constraint.args])
    excess = _magnitudes(constraint.violation())
    if np.isnan(excess).any():
        return np.inf
    return float(excess.max(initial=0.0) / sides[np.isfinite(sides)].max(initial=1.0))


def _magnitudes(value: Any) -> Any:
    return np.abs(value.tocoo().data if sp.issparse(value) else np.ravel(value))
