"""`gp=True`: a geometric program is solved as the convex problem that CVXPY's log-log transform gives."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.error import DGPError, ParameterError
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp

from fwmodel.api.options import Options
from fwmodel.api.result import Result, State
from fwmodel.api.writeback import write_back
from fwmodel.solver.monitor import History


class LogLog:
    """`problem` is the user's, in the logarithms of its variables, constraints and objective."""

    def __init__(self, original: cp.Problem) -> None:
        if not isinstance(original, cp.Problem):
            raise TypeError(f"Expected a cvxpy.Problem, but got {type(original).__name__}.")
        for parameter in original.parameters():
            if parameter.value is None:
                raise ParameterError(f"The Parameter {parameter.name()} has no value. Set its .value first.")
        if not original.is_dgp():
            parts = [part for part in (original.objective, *original.constraints) if not part.is_dgp()]
            raise DGPError(
                f"gp=True needs a geometric program, but this breaks the DGP rules: {parts[0]}. "
                "Declare Variables and Parameters with pos=True, or leave out gp=True for a convex problem."
            )
        reduction = Dgp2Dcp()
        self.problem, inverse = reduction.apply(original)
        self._original, self._logs = original, list(reduction.canon_methods._variables.items())
        by_id = {constraint.id: constraint for constraint in self.problem.constraints}
        self._constraints = [(each, by_id[inverse.cons_id_map[each.id]]) for each in original.constraints]
        self._sense = -1.0 if isinstance(original.objective, cp.Maximize) else 1.0
        for variable, log in self._logs:
            if variable.value is not None and np.all(variable.value > 0):
                log.save_value(np.log(variable.value))

    def shifted(self, shift: float) -> cp.Problem:
        objective = self.problem.objective
        return cp.Problem(type(objective)(objective.expr + shift), self.problem.constraints)

    def point(self, logs: dict[Any, Any]) -> dict[Any, Any]:
        """The user's Variables, from the values of their logarithms."""
        return {
            variable: None if logs.get(log) is None else np.exp(logs[log]) for variable, log in self._logs
        }

    def restored(self, item: Any, shift: float) -> dict[str, Any]:
        """The value and gap of a Result, State or Record, in the user's units."""
        value = np.exp(item.value - shift)
        gap = None if item.gap is None else float(abs(value * np.expm1(-self._sense * item.gap)))
        return {"value": value, "gap": gap}

    def watched(self, options: Options, shift: float) -> Options:
        """The options for the transformed problem. The callback still sees the user's own variables."""
        callback = options.callback

        def watch(state: State) -> object:
            assert callback
            point, vertex = (lambda read=read: self.point(read()) for read in (state._point, state._vertex))
            return callback(replace(state, **self.restored(state, shift), _point=point, _vertex=vertex))

        return replace(options, gp=False, callback=callback and watch)

    def write_back(self, result: Result) -> None:
        """As with CVXPY's solvers, the duals are those of the transformed constraints."""
        point = self.point({log: log.value for _, log in self._logs})
        duals = [(ours, log.dual_value) for ours, log in self._constraints if log.dual_value is not None]
        write_back(self._original, result, list(point.items()), duals, 0.0)


def solve_geometric(problem: cp.Problem, options: Options, solve: Callable[..., Result]) -> Result:
    started, form, shift = time.perf_counter(), LogLog(problem), 0.0
    result = solve(form.problem, form.watched(options, shift))
    if _misses_tolerance(result, options):
        # A relative error in the objective is an absolute one in its logarithm. They agree where that is 1.
        shift, spent = 1.0 - result.value, result.iterations
        rest = replace(
            options,
            warm_start=True,
            max_iters=options.max_iters and max(options.max_iters - spent, 0),
            time_limit=options.time_limit and max(options.time_limit - (time.perf_counter() - started), 0.0),
        )
        result = solve(form.shifted(shift), form.watched(rest, shift))
        result = replace(result, iterations=result.iterations + spent)
    with np.errstate(all="ignore"):
        result = replace(
            result,
            **form.restored(result, shift),
            bound=None if result.bound is None else float(np.exp(result.bound - shift)),
            solve_time=time.perf_counter() - started,
            history=History([record._replace(**form.restored(record, shift)) for record in result.history]),
            vertices=None,
            weights=None,
        )
    form.write_back(result)
    return result


def _misses_tolerance(result: Result, options: Options) -> bool:
    if result.gap is None or options.gap_reduction or not np.isfinite(result.value):
        return False
    if result.status == cp.OPTIMAL_INACCURATE:
        return abs(result.value) < 1
    return result.status == cp.OPTIMAL and result.gap > options.tol
