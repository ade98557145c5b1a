"""One problem, solved by fwmodel and by CVXPY's solvers at their default options, each in its own process."""

import hashlib
import inspect
import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from statistics import median
from typing import Any

import cvxpy as cp
import numpy as np

import fwmodel  # noqa: F401 (it registers method="fw")
from benchmarks.measure import LONGEST_CAP, Capped, Failed, PeakMemory, Stopwatch, cap_after, isolated
from benchmarks.problems import Builder, box_fit

OURS = "fwmodel"
# The likely fastest comes first, because its time caps the others. PIQP takes only quadratic programs.
PEERS = ("PIQP", "CLARABEL", "SCS", "OSQP")
SCS_FIRST = ("PIQP", "SCS", "CLARABEL", "OSQP")
CAPPED, FAILED, UNSUPPORTED = "capped", "failed", "unsupported"
# A peer counts even if its answer is a hundred times rougher than ours may be.
OUR_ACCURACY, PEER_ACCURACY = 1e-5, 1e-3
MOST_REPEATS, SECONDS_OF_REPEATS = 5, 1.0
QUICK_CAP = 1.0


@dataclass(frozen=True)
class Case:
    """With a `sweep`, the Parameters take those values, by name, and the first solve is not timed."""

    builder: Builder
    sizes: dict[str, int]
    is_quick: bool = False
    sweep: Sequence[Mapping[str, Any]] = ()
    peer_cap: float = LONGEST_CAP

    @property
    def name(self) -> str:
        return self.builder.__name__

    @property
    def cap(self) -> float:
        """For the first peer."""
        return min(self.peer_cap, QUICK_CAP) if self.is_quick else self.peer_cap

    def build(self) -> cp.Problem:
        return self.builder(np.random.default_rng(0), **self.sizes)


@dataclass(frozen=True)
class Trial:
    """`values` has the objective after each solve. For a capped run, `seconds` is the cap."""

    status: str
    seconds: float = np.nan
    memory: int | None = None
    values: list[float] = field(default_factory=list)
    violation: float | None = None
    library: str | None = None


@dataclass
class Contest:
    """`reference` has the optimal values."""

    name: str
    reference: list[float]
    trials: dict[str, Trial] = field(default_factory=dict)

    def error(self, solver: str) -> float | None:
        values = self.trials[solver].values
        if not (values and self.reference):
            return None
        return float(
            np.max(np.abs(np.subtract(values, self.reference)) / np.maximum(np.abs(self.reference), 1e-6))
        )

    def is_accurate(self, solver: str) -> bool:
        trial, error = self.trials[solver], self.error(solver)
        if error is None or trial.violation is None or (solver == OURS and trial.status != cp.OPTIMAL):
            return False
        allowed = OUR_ACCURACY if solver == OURS else PEER_ACCURACY
        return error <= allowed and trial.violation <= allowed

    @property
    def rival(self) -> str | None:
        """The fastest peer that was accurate, or might have been had it not been capped."""
        peers = [solver for solver in self.trials if solver != OURS]
        able = [
            solver for solver in peers if self.trials[solver].status == CAPPED or self.is_accurate(solver)
        ]
        return min(able, key=lambda solver: self.trials[solver].seconds, default=None)

    @property
    def speedup(self) -> float | None:
        """Zero if fwmodel's answer was not accurate, and None if it had no rival."""
        if not self.is_accurate(OURS):
            return 0.0
        return self.trials[self.rival].seconds / self.trials[OURS].seconds if self.rival else None

    @property
    def is_lower_bound(self) -> bool:
        return bool(self.speedup and self.rival and self.trials[self.rival].status == CAPPED)


def hold_contest(case: Case, peers: Sequence[str] = PEERS, cache: Path | None = None) -> Contest:
    """A peer is capped a little above the best accurate peer before it. One not installed is left out."""
    try:
        contest = Contest(case.name, isolated(_reference, case))
    except Failed as failure:
        print(f"{case.name} has no reference value: {failure}", file=sys.stderr)
        contest = Contest(case.name, [])
    contest.trials[OURS] = _trial(case, OURS, LONGEST_CAP)
    cap = case.cap
    for solver in filter(_installed().__contains__, peers):
        trial = contest.trials[solver] = _cached_trial(case, solver, cap, cache)
        if contest.is_accurate(solver):
            cap = min(cap, cap_after(trial.seconds))
    return contest


@lru_cache
def _installed() -> list[str]:
    return cp.installed_solvers()


def _cached_trial(case: Case, solver: str, cap: float, cache: Path | None) -> Trial:
    if cache is None:
        return _trial(case, solver, cap)
    source = inspect.getsource(sys.modules[case.builder.__module__])
    recipe = hashlib.sha256(
        repr((source, case.sizes, case.is_quick, case.sweep, cp.__version__)).encode()
    ).hexdigest()
    key = f"{case.name} {solver} {recipe[:12]}"
    known = json.loads(cache.read_text()) if cache.exists() else {}
    if key not in known or (known[key]["status"] == CAPPED and known[key]["seconds"] < cap):
        known[key] = asdict(_trial(case, solver, cap))
        cache.write_text(json.dumps(known, indent=1))
    return Trial(**known[key])


def _trial(case: Case, solver: str, cap: float) -> Trial:
    try:
        return isolated(_repeated, case, {"method": "fw"} if solver == OURS else {"solver": solver}, cap)
    except Capped:
        return Trial(CAPPED, cap)
    except Failed as failure:
        if "cannot solve this problem" in str(failure):
            return Trial(UNSUPPORTED)
        print(f"{solver} failed on {case.name}: {failure}", file=sys.stderr)
        return Trial(FAILED)


def _reference(case: Case) -> list[float]:
    """A tighter solve of our own. The peers' errors against it show whether it can be believed."""
    return _run(case, {"method": "fw", "tol": 1e-8, "time_limit": LONGEST_CAP}, None).values


def _repeated(case: Case, options: dict[str, Any], cap: float) -> Trial:
    """A tiny solve first loads the solver's code. Short runs are repeated on new copies, for a median."""
    box_fit(np.eye(2), np.ones(2)).solve(**options)
    trials = [_run(case, options, cap, with_memory=True)]
    repeats = 1 if case.is_quick else MOST_REPEATS
    while len(trials) < repeats and sum(trial.seconds for trial in trials) < SECONDS_OF_REPEATS:
        trials.append(_run(case, options, cap))
    return replace(trials[0], seconds=median(trial.seconds for trial in trials))


def _run(case: Case, options: dict[str, Any], cap: float | None, with_memory: bool = False) -> Trial:
    problem, stopwatch = case.build(), Stopwatch(cap)
    memory = PeakMemory() if with_memory else None
    status, peak, library, values, violations = cp.OPTIMAL, None, None, [], []
    for position, setting in enumerate(case.sweep or [{}]):
        for name, value in setting.items():
            problem.param_dict[name].value = value
        with (Stopwatch(cap and LONGEST_CAP) if case.sweep and not position else stopwatch).running():
            problem.solve(**options)
        peak = memory.extra_bytes() if memory else None
        if problem.status not in cp.settings.SOLUTION_PRESENT:
            return Trial(problem.status, stopwatch.seconds, peak)
        status = status if problem.status == cp.OPTIMAL else problem.status
        library = library or getattr(problem.solver_stats.extra_stats, "library", None)
        values.append(_objective(problem))
        violations.append(violation_of(problem))
    return Trial(status, stopwatch.seconds, peak, values, max(violations), library)


def _objective(problem: cp.Problem) -> float:
    """At the point returned, unless an entry such as −1e-12 puts that point outside the domain."""
    value = float(problem.objective.value)
    return value if np.isfinite(value) else float(problem.solution.opt_val)


def violation_of(problem: cp.Problem) -> float:
    """The largest, relative to the constraint's sides where those exceed 1."""
    violations = [0.0]
    for constraint in problem.constraints:
        size = max(1.0, *(np.abs(side.value).max() for side in constraint.args))
        violations.append(float(np.max(constraint.violation()) / size))
    return max(violations)
