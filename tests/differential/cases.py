"""Random models, and the verdict on each.

Clarabel solves a twin in which variables, rows and objective are all of order one. Ours is the same problem
in other units, so the reference does not suffer from the scaling that is being tested.
"""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from hypothesis import strategies as st

import fwmodel as fw
from tests.checks import clarabel_value, dual_error
from tests.differential import parts

LOSSES = {**parts.SMOOTH_LOSSES, **parts.NONSMOOTH_LOSSES}
FAULTS = ("wrong optimal", "wrong status", "false bound", "wrong duals", "crash")


@dataclass(frozen=True)
class Case:
    loss: str
    map: str
    set: str
    regularizer: str | None
    extra: str | None
    size: int
    objective_scale: int
    row_scale: int
    units: tuple[int, int]
    seed: int
    start: int | None = None

    def build(self, is_scaled):
        """The problem, and what its objective and each of its rows were multiplied by."""
        rng = np.random.default_rng(self.seed)
        units = 10 ** rng.uniform(min(self.units), max(self.units), self.size)
        draft = parts.Draft(
            rng, self.size, units**is_scaled, 10.0 ** (self.row_scale * is_scaled), not is_scaled
        )
        parts.SETS[self.set](draft)
        if self.extra:
            parts.EXTRAS[self.extra](draft)
        image = parts.MAPS[self.map](draft)
        objective = LOSSES[self.loss](draft, image - draft.normal(image.size))
        if self.regularizer:
            objective += 10 ** draft.uniform(-2, 1) * parts.REGULARIZERS[self.regularizer](draft)
        scale = 10.0 ** (self.objective_scale * is_scaled)
        goal = draft.pick(lambda: cp.Minimize(scale * objective), lambda: cp.Maximize(-objective * scale))
        if is_scaled and self.start is not None:
            draft.x.save_value(10.0**self.start * (rng.random(self.size) - 0.2) / draft.units)
        return cp.Problem(goal, draft.constraints), scale, draft


def names(table):
    return st.sampled_from(list(table))


decades = st.just(0) | st.integers(-6, 6)
cases = st.builds(
    Case,
    loss=names(LOSSES),
    map=names(parts.MAPS),
    set=names(parts.SETS),
    regularizer=st.none() | names(parts.REGULARIZERS),
    extra=st.none() | names(parts.EXTRAS),
    size=st.integers(4, 24),
    objective_scale=decades,
    row_scale=decades,
    units=st.just((0, 0)) | st.tuples(st.integers(-6, 6), st.integers(-6, 6)),
    seed=st.integers(0, 10**6),
    start=st.none() | st.sampled_from([-30, -12, -4, 0, 1, 3]),
)


def verdict(case):
    """ "optimal", another honest status, "no reference" if Clarabel fails, or one of FAULTS; and details."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        twin, _, _ = case.build(is_scaled=False)
        problem, scale, draft = case.build(is_scaled=True)
        try:
            result = fw.solve(problem, time_limit=20)
        except Exception as error:
            return "crash", repr(error)
        try:
            expected = clarabel_value(twin)
        except cp.SolverError:
            return "no reference", result
        details = result, expected
        if not np.isfinite([expected, result.value]).all():
            return "optimal" if expected == result.value else "wrong status", details

        sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        for ours, its in zip(problem.variables(), twin.variables(), strict=True):
            its.save_value(ours.value * draft.units if ours is draft.x else ours.value)
        allowed = 1e-5 * abs(expected) + 1e-7
        if result.bound is not None and sign * (result.bound / scale - expected) > allowed / 5:
            return "false bound", details
        if result.status != cp.OPTIMAL:
            return result.status, details
        violation = max((np.max(constraint.violation()) for constraint in twin.constraints), default=0)
        reach = max(1, *(np.abs(variable.value).max() for variable in twin.variables()))
        is_truthful = abs(twin.objective.value - result.value / scale) <= allowed
        if not (
            is_truthful and violation <= 1e-6 * reach and sign * (twin.objective.value - expected) <= allowed
        ):
            return "wrong optimal", (*details, violation)

        for ours, its, factor in zip(problem.constraints, twin.constraints, draft.factors):
            for source, target in zip(ours.dual_variables, its.dual_variables):
                target.save_value(source.value * factor / scale)
        try:
            error = dual_error(twin, result.value / scale) if twin.constraints else 0
        except cp.SolverError:
            return "no reference", details
        except AssertionError:
            return "wrong duals", details
        return ("optimal" if error <= 100 * allowed else "wrong duals"), (*details, error)
