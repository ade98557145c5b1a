"""Numbered cases, and the verdict on each.

A case is a clean model in a disguise. Our answer is carried back to the clean twin and judged there, against
a planted optimum or Clarabel's, so the reference does not suffer from the disguise that is being tested.
"""

import time
import warnings
from dataclasses import dataclass
from functools import cached_property, lru_cache

import cvxpy as cp
import numpy as np

import fwmodel as fw
from tests.checks import TIGHT, clarabel_value, dual_error, holds, priced
from tests.differential import disguises
from tests.differential.draft import Draft
from tests.differential.families import FAMILIES

DISGUISES_PER_MODEL = 5
FINISHED = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
FAULTS = (
    "wrong status",
    "wrong value",
    "infeasible point",
    "false bound",
    "wrong duals",
    "wrong certificate",
    "no certificate",
    "crash",
)
UNJUDGED = "no reference"


@dataclass(frozen=True)
class Verdict:
    case: int
    name: str  # One of FINISHED or FAULTS, UNJUDGED, "refused", or the status of a solve that gave up.
    family: str
    disguises: list[str]
    library: str | None
    seconds: float
    details: str

    def __str__(self):
        return f"--case {self.case}: {self.name}: {self.details}"


def write(model, disguise=None, noise=None, twin=None):
    rng = np.random.default_rng([0, model])
    shares = np.array(list(FAMILIES.values()))
    family = list(FAMILIES)[rng.choice(len(shares), p=shares / shares.sum())]
    draft = Draft(rng, disguise, noise, twin)
    draft.words.append(family.__name__)
    return draft, draft.problem(family(draft))


def build(case):
    """The clean twin, and the disguised Draft and problem."""
    model, noise = case // DISGUISES_PER_MODEL, np.random.default_rng([1, case])
    twin = twin_of(model)
    return twin, *write(model, disguises.draw(noise, twin.draft.applicable), noise, twin.draft)


def judge(case, time_limit=5, solve=fw.solve):
    started, result = time.process_time(), None
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        twin, draft, problem = build(case)
        try:
            result = solve(problem, time_limit=time_limit)
        except fw.UnsupportedProblem as error:
            name, said = "refused", repr(error)
        except Exception as error:
            name, said = "crash", repr(error)
        else:
            name, said = twin.verdict(draft, result), " ".join(repr(result).split())
        right = twin.truth if isinstance(twin.truth, str | None) else twin.sign * draft.scale * twin.truth
    details = f"{' '.join(draft.words)}, n={draft.n}; {draft.disguise}; right: {right}; {said}"
    library, seconds = getattr(result, "library", None), time.process_time() - started
    return Verdict(case, name, draft.words[0], draft.disguise.labels, library, seconds, details)


class Twin:
    """A clean model, with what is known of it. Values are those of the objective that is minimized."""

    def __init__(self, model):
        self.draft, self.problem = write(model)
        self.sign = -1 if isinstance(self.problem.objective, cp.Maximize) else 1
        self.duals = [dual for c in self.problem.constraints for dual in c.dual_variables]
        self.right_duals = []

    @cached_property
    def truth(self):
        """The optimal value, a status, or None if Clarabel is unsure."""
        if isinstance(planted := self.draft.truth, str):
            return planted
        found = self._solve_by_clarabel()
        return found if planted is None else planted

    def _solve_by_clarabel(self):
        """It gives the first duals known to be right, for a planted optimum too."""
        for settings in (TIGHT, {}):
            problem = cp.Problem(self.problem.objective, self.problem.constraints)
            try:
                problem.solve(solver="CLARABEL", **settings)
            except cp.SolverError:
                continue
            if problem.status == cp.OPTIMAL:
                if self.duals and all(dual.value is not None for dual in self.duals):
                    self.right_duals.append(self._flat_duals())
                return self.sign * problem.solution.opt_val
        return None

    def verdict(self, draft, result):
        if self.truth is None:
            return UNJUDGED
        status = self.truth if isinstance(self.truth, str) else cp.OPTIMAL
        if result.status in FINISHED and result.status != status:
            return "wrong status"
        if status == cp.OPTIMAL:
            return self._judge_solution(draft, result)
        if status == cp.UNBOUNDED and result.bound is not None and np.isfinite(result.bound):
            return "false bound"
        if result.status != status:
            return result.status
        return self._judge_farkas(draft) if status == cp.INFEASIBLE else self._judge_ray(draft, result)

    def _judge_solution(self, draft, result):
        if any(variable.value is None for variable in self._used(draft)):
            return "infeasible point" if result.status == cp.OPTIMAL else result.status
        point = self._clean_point(draft)
        has_duals = self._take_duals(draft)
        blur, row_blur = self._round_off(draft, point) if draft.resolution else (0, 0)
        allowed = 1e-5 * abs(self.truth) + 1e-7
        if result.bound is not None:
            if not self.sign * result.bound / draft.scale - self.truth <= allowed / 5 + blur:
                return "false bound"
        if result.status != cp.OPTIMAL:
            return result.status

        self._move_to(point)
        slack = 1e-6 * max(1, *(np.abs(value).max() for value in point)) + row_blur
        if not all(holds(constraint, slack) for constraint in self.problem.constraints):
            return "infeasible point"
        reached = self._objective()
        if not abs(reached - self.truth) <= allowed + blur:
            # A domain holds to the tolerance, but CVXPY's value is off or infinite just outside its edge.
            self._move_to([self._inwards(value) for value in point])
            reached = self._objective()
            self._move_to(point)
        values = np.array([reached, self.sign * result.value / draft.scale])
        if not np.all(np.abs(values - self.truth) <= allowed + blur):
            return "wrong value"
        return self._judge_duals(100 * (allowed + blur)) if has_duals else "wrong duals"

    def _judge_duals(self, allowed):
        """Duals near ones known to be right need no solve. Others must give the Lagrangian the optimum."""
        if not self.duals:
            return cp.OPTIMAL
        ours = self._flat_duals()
        try:
            for constraint in self.problem.constraints:
                priced(constraint)  # It asserts the dual's shape and cone.
            if any(
                np.abs(ours - right).max() <= 1e-3 * np.abs(right).max() + 1e-7 for right in self.right_duals
            ):
                return cp.OPTIMAL
            if not dual_error(self.problem, self.sign * self.truth) <= allowed:
                return "wrong duals"
        except AssertionError:
            return "wrong duals"
        except cp.SolverError:
            return UNJUDGED
        self.right_duals.append(ours)
        return cp.OPTIMAL

    def _judge_farkas(self, draft):
        """The priced constraints add up to one that no point meets, in a box far wider than the data."""
        if not self._take_duals(draft):
            return "no certificate"
        size = np.abs(self._flat_duals()).max()
        if not 0 < size < np.inf:
            return "wrong certificate"
        for dual in self.duals:
            dual.save_value(dual.value / size)
        try:
            total = sum(priced(constraint) for constraint in self.problem.constraints)
            box = [cp.abs(variable) <= 100 for variable in total.variables()]
            least = clarabel_value(cp.Problem(cp.Minimize(total), box))
        except AssertionError:
            return "wrong certificate"
        except cp.SolverError:
            return UNJUDGED
        return cp.INFEASIBLE if least > 1e-8 else "wrong certificate"

    def _judge_ray(self, draft, result):
        """Far along the ray, the constraints hold relative to the distance, and the objective still falls."""
        ray, far = getattr(result, "ray", None), 1e6
        if not ray:
            return "no certificate"
        steps = {variable.id: np.asarray(step) for variable, step in ray.items()}

        def along(length):
            for variable, _ in draft.unknowns:
                variable.save_value(length * steps.get(variable.id, np.zeros(variable.shape)))
            return self._clean_point(draft)

        # The long step keeps a shift from costing digits.
        direction = [end - start for start, end in zip(along(0), along(1e40))]
        size = max(np.abs(step).max() for step in direction)
        if not 0 < size < np.inf:
            return "wrong certificate"
        values = []
        for length in (2 * far, far):
            self._move_to([length / size * step for step in direction])
            values.append(self._objective())
        is_inside = all(holds(constraint, 1e-5 * far + 100) for constraint in self.problem.constraints)
        return cp.UNBOUNDED if is_inside and values[0] < values[1] else "wrong certificate"

    def _inwards(self, value):
        if np.ndim(value) == 2:
            return value + 1e-8 * np.eye(*value.shape)
        return value + 1e-7 * (self.draft.inside - value) if np.shape(value) == (self.draft.n,) else value

    def _round_off(self, draft, point):
        """What the disguise's resolution is worth in the objective, and in a constraint."""
        sides = [side for constraint in self.problem.constraints for side in constraint.args]
        rng, readings = np.random.default_rng(0), []
        for step in (0, draft.resolution, draft.resolution):
            self._move_to([value + step * rng.choice([-1, 1], np.shape(value)) for value in point])
            readings.append(np.concatenate([[self._objective()], *(np.ravel(side.value) for side in sides)]))
        changes = np.nan_to_num(np.abs(readings[1:] - readings[0]), posinf=0).max(axis=0)
        # Rows are rounded one by one, which moves the optimal value even where the gradient is zero.
        prices = min((np.abs(duals).sum() for duals in self.right_duals), default=0)
        floor = draft.resolution * (1 + abs(self.truth) + prices)
        return changes[0] + floor, changes[1:].max(initial=draft.resolution)

    def _used(self, draft):
        present = {variable.id for variable in self.problem.variables()}
        pairs = zip(draft.unknowns, self.draft.unknowns, strict=True)
        return {ours: (clean, its) for (ours, clean), (its, _) in pairs if its.id in present}

    def _clean_point(self, draft):
        return [clean.value for clean, _ in self._used(draft).values()]

    def _move_to(self, point):
        for variable, value in zip(self._used(self.draft), point, strict=True):
            is_symmetric = variable.ndim == 2 and variable.is_hermitian()
            variable.save_value((value + value.conj().T) / 2 if is_symmetric else value)

    def _objective(self):
        return self.sign * self.problem.objective.value

    def _take_duals(self, draft):
        """A clean constraint's dual is the sum over its copies. False if one is missing."""
        for constraint, copies in zip(self.problem.constraints, draft.rows, strict=True):
            for index, target in enumerate(constraint.dual_variables):
                shares = [(copy.dual_variables[index].value, factor) for copy, factor in copies]
                if any(value is None for value, _ in shares):
                    return False
                target.save_value(sum(value * factor for value, factor in shares) / draft.scale)
        return True

    def _flat_duals(self):
        return np.concatenate([np.ravel(dual.value) for dual in self.duals])


twin_of = lru_cache(maxsize=1)(Twin)
