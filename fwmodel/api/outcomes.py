"""From the solver's Outcome to the user's Result: units, status and message."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from fwmodel.api.options import Options
from fwmodel.api.result import Result
from fwmodel.model import Model
from fwmodel.solver.loop import Ending
from fwmodel.solver.monitor import History, Monitor
from fwmodel.solver.run import Outcome
from fwmodel.solver.termination import allowed_gap

STATUSES = {
    Ending.CONVERGED: cp.OPTIMAL,
    Ending.STALLED: cp.OPTIMAL_INACCURATE,
    Ending.UNCONFIRMED: cp.OPTIMAL_INACCURATE,
    Ending.STOPPED: cp.USER_LIMIT,
    Ending.UNBOUNDED: cp.UNBOUNDED,
    Ending.INFEASIBLE: cp.INFEASIBLE,
}


def result_of(model: Model, outcome: Outcome, monitor: Monitor, options: Options, seconds: float) -> Result:
    status = STATUSES[outcome.ending]
    common: dict[str, Any] = {
        "iterations": monitor.iterations,
        "solve_time": seconds,
        "history": History(monitor.records),
        "message": _message(model, outcome, monitor, options),
    }
    if outcome.point is None:
        return Result(status, model.sense * (np.inf if status == cp.INFEASIBLE else -np.inf), **common)
    value, gap = model.wrapper.value(outcome.value), float(model.wrapper.gap(outcome.value, outcome.gap))
    bound = float(model.sense * (value - gap)) if outcome.is_proved else None
    return Result(status, np.float64(model.sense * value + 0.0), gap, bound, outcome.violation, **common)


def revalued(result: Result, value: float, sense: float) -> Result:
    """A stand-in for a kink can lag behind the kink itself, so the model's value is not the user's."""
    if not np.isfinite(value) or result.gap is None:
        return result
    return replace(
        result, value=np.float64(value), gap=max(result.gap + sense * float(value - result.value), 0.0)
    )


def _message(model: Model, outcome: Outcome, monitor: Monitor, options: Options) -> str:
    if outcome.ending == Ending.STOPPED:
        return f"The solve stopped before the gap met the tolerance, because {monitor.reason}."
    if outcome.ending == Ending.STALLED and options.gap_reduction and not model.couplings:
        return (
            "Progress ended before the gap fell by gap_reduction. After a warm start the first gap is small: "
            "pass warm_start=False, or use tol."
        )
    if outcome.ending == Ending.STALLED:
        return "Progress ended before the gap met the tolerance. Rescale the data, or pass a larger tol."
    if outcome.ending == Ending.UNCONFIRMED:
        return (
            "Some columns are so nearly collinear that the estimated gap may be far too small. "
            "Centre and scale the data, or pass a smaller tol."
        )
    if outcome.ending == Ending.INFEASIBLE:
        return "Infeasible: no point meets all the constraints inside the objective's domain."
    if outcome.ending == Ending.UNBOUNDED:
        return "Unbounded: the objective improves without end along a feasible ray."
    if not model.is_convex:
        return "The problem is nonconvex: this is a stationary point, and may not be the global optimum."
    if options.gap_reduction is None and outcome.gap > allowed_gap(model.wrapper, options.tol, outcome.value):
        return "The optimal value is zero, up to the round-off of the data."
    return (
        ""
        if outcome.is_proved
        else "Some entries are unbounded, or nearly so: the gap is an estimate and there is no bound."
    )
