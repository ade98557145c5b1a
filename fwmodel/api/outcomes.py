"""From the check's decision to the user's Result: signs, status and message."""

from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from fwmodel.api.options import Options
from fwmodel.api.referee import Decision
from fwmodel.api.result import Result
from fwmodel.canon.canonical import Canonical
from fwmodel.canon.ir.domains import edge_of
from fwmodel.solver.monitor import History, Monitor
from fwmodel.tables import counted

MOST_NAMED = 3
# The estimate of round-off leaves out that of folding constants, which a long sum multiplies.
MOST_ROUND_OFFS = 100


def result_of(decision: Decision, canonical: Canonical, monitor: Monitor, options: Options) -> Result:
    status = decision.status or (cp.USER_LIMIT if monitor.reason else cp.OPTIMAL_INACCURATE)
    sense, verdict = canonical.lowered.sense, decision.verdict
    served = f"{decision.library} served as the oracle, under fwmodel's check." if decision.library else ""
    common: dict[str, Any] = {
        "iterations": monitor.iterations,
        "history": History(monitor.records),
        "message": " ".join(filter(None, [_message(status, decision, canonical, monitor, options), served])),
        "library": decision.library,
    }
    if decision.ray is not None:
        return Result(status, -sense * np.inf, ray=canonical.read_ray(decision.ray), **common)
    if verdict is None:
        return Result(status, sense * np.inf if status == cp.INFEASIBLE else np.nan, **common)
    bound = None if verdict.bound is None else float(sense * verdict.bound)
    return Result(
        status,
        np.float64(sense * verdict.value + 0.0),
        float(verdict.gap),
        bound,
        verdict.violation,
        **common,
    )


def _message(
    status: str, decision: Decision, canonical: Canonical, monitor: Monitor, options: Options
) -> str:
    verdict = decision.verdict
    if status == cp.INFEASIBLE:
        return f"Infeasible: {canonical.emptiness or _clash(decision)}."
    if status == cp.UNBOUNDED:
        return "Unbounded: the objective improves without end along a feasible ray."
    if verdict is None:
        return f"The solve stopped before it had a point, because {monitor.reason}."
    if status == cp.USER_LIMIT:
        return f"The solve stopped before the gap met the tolerance, because {monitor.reason}."
    if verdict.failure and options.gap_reduction and canonical.assembly and not canonical.model.couplings:
        return (
            "Progress ended before the gap fell by gap_reduction. After a warm start the first gap is small: "
            "pass warm_start=False, or use tol."
        )
    if verdict.failure:
        return (
            f"Progress ended, but {verdict.failure}. Centre and rescale any raw data, "
            "loosen constraints that leave no room inside them, or pass a larger tol."
        )
    if canonical.assembly and not canonical.model.is_convex:
        return "The problem is nonconvex: this is a stationary point, and may not be the global optimum."
    if verdict.is_zero:
        return "The optimal value is zero, up to the round-off of the data."
    if verdict.bound is None:
        return "Some entries are unbounded, or nearly so: the gap is an estimate and there is no bound."
    return ""


def _clash(decision: Decision) -> str:
    """Names the constraints that the certificate prices."""
    graph, duals = decision.graph, decision.duals
    assert graph and duals is not None
    slots = np.concatenate([np.zeros(0, dtype=int), *(part.slots for part in graph.conditions)])
    labels = graph.labels_of(priced) if (priced := slots[duals[slots] != 0]).size else []
    stated = [label for label in labels if isinstance(getattr(label, "source", None), cp.Constraint)]
    names = list(dict.fromkeys(map(str, stated or labels)))
    if not names:
        return "no point meets all the constraints inside the objective's domain"
    others = [counted(len(names) - MOST_NAMED, "more constraint")] * (len(names) > MOST_NAMED)
    is_implied = 0 < len(stated) < len(labels) or any(map(edge_of, graph.nodes))
    domains = ", given the variables' attributes and the atoms' domains" * is_implied
    return f"no point meets {' and '.join(names[:MOST_NAMED] + others)}{domains}"


def value_as_written(problem: cp.Problem, value: float, round_off: float, tol: float) -> float | None:
    """CVXPY's own value at the stored point, where ours has lost digits by multiplying a shift out.

    None if ours is accurate, or if CVXPY's is further off than round-off explains, as at a domain's edge.
    """
    if round_off > tol * abs(value):
        with suppress(RecursionError):
            if abs((written := np.float64(problem.objective.value)) - value) <= MOST_ROUND_OFFS * round_off:
                return written
    return None
