"""Solve one harvested problem, and judge the answer by that of CVXPY's own solvers."""

import json
import math
import pickle
import warnings
from enum import StrEnum

import cvxpy as cp
import numpy as np
from cvxpy.lin_ops.lin_utils import ID_COUNTER

import fwmodel as fw

DECIDED = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
REFERENCES = {"CLARABEL": {}, "SCS": {"eps": 1e-8, "time_limit_secs": 10}}
STRICT = {"CLARABEL": {"tol_feas": 1e-11}}
MOST_VIOLATION = 1e-8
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
    for variable in problem.variables() + [
        dual for part in problem.constraints for dual in part.dual_variables
    ]:
        variable.save_value(None)
    return problem


def reference(path):
    """The status, value and duals' shapes from the first solver that decides, or None. It is kept on disk."""
    record = path.with_suffix(".reference")
    if not record.exists():
        record.write_text(json.dumps(_solved_by_cvxpy(path, REFERENCES)))
    return json.loads(record.read_text())


def _solved_by_cvxpy(path, solvers):
    for solver, options in solvers.items():
        problem = load(path)
        try:
            problem.solve(solver=solver, **options)
        except KeyboardInterrupt:
            raise
        except BaseException:  # Clarabel's panics are no Exceptions.
            continue
        value = problem.value if problem.solution.opt_val is None else problem.solution.opt_val
        # CVXPY calls a constant objective optimal even where it is infinite.
        is_decided = problem.status in DECIDED and value is not None
        if is_decided and math.isfinite(value) == (problem.status == cp.OPTIMAL):
            return problem.status, float(value), _dual_shapes(problem)
    return None


def _dual_shapes(problem):
    """By the places of the constraint and of the part, for the duals that have a value."""
    return {
        f"{type(constraint).__name__} {place}.{part}": list(np.shape(dual.value))
        for place, constraint in enumerate(problem.constraints)
        for part, dual in enumerate(constraint.dual_variables)
        if dual.value is not None
    }


def judge(path, time_limit):
    """A verdict, and a line that explains it."""
    with warnings.catch_warnings(action="ignore"):
        if (expected := reference(path)) is None:
            return Verdict.SKIPPED, "CVXPY's solvers do not decide it"
        try:
            result = fw.solve(problem := load(path), time_limit=time_limit)
        except (fw.UnsupportedProblem, cp.DCPError) as refusal:
            return Verdict.REFUSED, " ".join(str(refusal).splitlines()[1:2])
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            return Verdict.GAVE_UP if isinstance(error, cp.SolverError) else Verdict.CRASHED, repr(error)
        status, value, shapes = expected
        detail = f"{result.status} {result.value:.8g}, against {status} {value:.8g}"
        if result.status not in DECIDED:
            return Verdict.GAVE_UP, detail
        if result.status == cp.INFEASIBLE != status:
            status, value, _ = _solved_by_cvxpy(path, STRICT) or (None, None, None)
            if status is None:
                return Verdict.SKIPPED, f"{detail}, which a strict solve does not confirm"
        ours = _dual_shapes(problem)
        odd = [
            f"{key} is {ours.get(key)}, not {shape}"
            for key, shape in shapes.items()
            if ours.get(key) != shape
        ]
        if odd and result.status == status == cp.OPTIMAL:
            return Verdict.WRONG, f"the shape of the dual of {odd[0]}"
        is_same = result.status == status and (status != cp.OPTIMAL or _is_near(result.value, value))
        return Verdict.RIGHT if is_same or _is_better(problem, value) else Verdict.WRONG, detail


def _is_near(value, expected):
    return abs(value - expected) <= TOLERANCE * max(abs(expected), 1.0)


def _is_better(problem, value):
    """Whether our point is feasible by CVXPY and beats the reference, as where no optimum is attained."""
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    if problem.status != cp.OPTIMAL or sign * problem.value >= sign * value:
        return False
    sides = [
        problem.objective.expr,
        *(side for constraint in problem.constraints for side in constraint.args),
    ]
    rules = [*problem.constraints, *(rule for side in sides for rule in side.domain)]
    size = max(np.abs(side.value).max(initial=1.0) for side in sides)
    is_feasible = all(np.max(rule.violation()) <= MOST_VIOLATION * size for rule in rules)
    return is_feasible and _is_near(problem.objective.value, problem.value)
