"""Solve one harvested problem, and judge the answer by that of CVXPY's own solvers."""

import json
import math
import pickle
import warnings
from enum import StrEnum

import cvxpy as cp
from cvxpy.lin_ops.lin_utils import ID_COUNTER

import fwmodel as fw

DECIDED = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
REFERENCES = {"CLARABEL": {}, "SCS": {"eps": 1e-8, "time_limit_secs": 10}}
# Of the value, or of one if that is larger. Clarabel's own error reaches a tenth of it on some cones.
TOLERANCE = 1e-4


class Verdict(StrEnum):
    RIGHT = "right"
    WRONG = "wrong"
    REFUSED = "refused"
    CRASHED = "crashed"
    GAVE_UP = "gave up"
    SKIPPED = "skipped"


def name_of(path):
    return pickle.loads(path.read_bytes())[0]


def load(path):
    # CVXPY numbers its objects from one in each process, so new ones would collide with the problem's.
    ID_COUNTER.count = max(ID_COUNTER.count, 10**9)
    problem = cp.Problem(*pickle.loads(path.read_bytes())[1:])
    for variable in problem.variables():
        variable.save_value(None)
    return problem


def reference(path):
    """The status and value from the first solver that decides, or None. It is kept beside the problem."""
    record = path.with_suffix(".reference")
    if not record.exists():
        record.write_text(json.dumps(_solved_by_cvxpy(path)))
    return json.loads(record.read_text())


def _solved_by_cvxpy(path):
    for solver, options in REFERENCES.items():
        problem = load(path)
        try:
            problem.solve(solver=solver, **options)
        except Exception:
            continue
        # CVXPY calls a constant objective optimal even where it is infinite.
        if problem.status in DECIDED and (
            problem.status != cp.OPTIMAL or math.isfinite(problem.solution.opt_val)
        ):
            return problem.status, float(problem.solution.opt_val)
    return None


def judge(path, time_limit):
    """A verdict, and a line that explains it."""
    with warnings.catch_warnings(action="ignore"):
        if (expected := reference(path)) is None:
            return Verdict.SKIPPED, "CVXPY's solvers do not decide it"
        try:
            result = fw.solve(load(path), time_limit=time_limit)
        except (fw.UnsupportedProblem, cp.DCPError) as refusal:
            return Verdict.REFUSED, " ".join(str(refusal).splitlines()[1:2])
        except Exception as error:
            return Verdict.GAVE_UP if isinstance(error, cp.SolverError) else Verdict.CRASHED, repr(error)
    status, value = expected
    detail = f"{result.status} {result.value:.8g}, against {status} {value:.8g}"
    if result.status not in DECIDED:
        return Verdict.GAVE_UP, detail
    is_near = status != cp.OPTIMAL or abs(result.value - value) <= TOLERANCE * max(abs(value), 1.0)
    return Verdict.RIGHT if result.status == status and is_near else Verdict.WRONG, detail
