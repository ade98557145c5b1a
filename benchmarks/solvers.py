"""The parts that set fwmodel against CVXPY's solvers: large, small and coupled models, and re-solves."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from statistics import geometric_mean, median

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from benchmarks import problems
from benchmarks.contest import CAPPED, OURS, UNSUPPORTED, Case, Contest, hold_contest
from benchmarks.coupled import MODELS
from benchmarks.problems import HARDER, QUICK_SIZES, STANDARD, Builder
from benchmarks.tables import Headline, Section, Setup, duration, megabytes, served, times, tiny

HEADER = ["Problem", "Solver", "Time", "Extra memory", "Objective error", "Violation", "Speed-up"]


@dataclass
class Standings(Section):
    contests: list[Contest] = field(default_factory=list)

    def add(self, contest: Contest) -> None:
        self.contests.append(contest)
        self.rows += [
            _row(contest, solver)
            for solver, trial in contest.trials.items()
            if solver == OURS or trial.status != UNSUPPORTED
        ]
        print(f"{contest.name}: {_speedup(contest)}", file=sys.stderr)

    @property
    def speedups(self) -> list[float]:
        return [contest.speedup for contest in self.contests if contest.speedup is not None]


def _speedup(contest: Contest) -> str:
    if contest.speedup is None:
        return "no accurate peer"
    return times(contest.speedup, contest.is_lower_bound) if contest.speedup else "not solved"


def _row(contest: Contest, solver: str) -> Sequence[str]:
    trial, is_ours = contest.trials[solver], solver == OURS
    if trial.status == CAPPED:
        time = f"> {duration(trial.seconds)}"
    elif not trial.values:
        time = trial.status
    else:
        time = duration(trial.seconds) + ("" if contest.is_accurate(solver) else " (inaccurate)")
    figures = time, megabytes(trial.memory), tiny(contest.error(solver)), tiny(trial.violation)
    return (
        contest.name if is_ours else "",
        served(solver, trial.library),
        *figures,
        _speedup(contest) if is_ours else "",
    )


def standard(setup: Setup) -> Section:
    return _family(setup, "Standard problems", STANDARD)


def harder(setup: Setup) -> Section:
    return _family(setup, "Harder variants", HARDER)


def _family(setup: Setup, title: str, builders: Mapping[str, Builder]) -> Section:
    section = Standings(title, HEADER)
    for name in filter(setup.wants, builders):
        case = Case(builders[name], QUICK_SIZES[name] if setup.quick else {}, setup.quick)
        section.add(hold_contest(case, cache=setup.peer_cache))
    if speedups := section.speedups:
        found = geometric_mean(speedups) if min(speedups) else 0.0
        is_bound = any(contest.is_lower_bound for contest in section.contests)
        measure = f"{title} ({len(speedups)}), against the fastest CVXPY solver on each"
        section.headlines += [
            Headline(f"{measure}: geometric mean", times(found, is_bound)),
            Headline(f"{title}: lowest", times(min(speedups))),
        ]
    return section


def small(setup: Setup) -> Section:
    section = Standings("Small models", HEADER)
    # The sector limits are not a simple set.
    names = [name for name in STANDARD if name != "sector_portfolio" and setup.wants(name)]
    for name in names:
        section.add(hold_contest(Case(STANDARD[name], QUICK_SIZES[name], setup.quick), ["CLARABEL"]))
    if section.speedups:
        middle = median(section.speedups)
        measure = "Small models, against Clarabel: median"
        section.headlines.append(Headline(measure, times(middle)))
    return section


def coupled(setup: Setup) -> Section:
    """These show where multipliers lose."""
    section = Standings("Coupled and nonsmooth models", HEADER)
    for name in filter(setup.wants, MODELS):
        section.add(
            hold_contest(
                Case(MODELS[name], {"n": 30 if setup.quick else 200}, setup.quick), cache=setup.peer_cache
            )
        )
    return section


def frontier(rng: Generator, n: int = 1000) -> cp.Problem:
    """The Parameter is on the linear term, so that a peer can keep its factorization."""
    covariance, returns = problems.market(rng, n)
    weights, appetite = cp.Variable(n, nonneg=True), cp.Parameter(nonneg=True)
    risk = cp.quad_form(weights, cp.psd_wrap(covariance))
    return cp.Problem(cp.Minimize(risk - appetite * (returns @ weights)), [cp.sum(weights) == 1])


def lasso_path(rng: Generator, m: int = 300, n: int = 1000) -> cp.Problem:
    matrix, target, penalty = problems.lasso_data(rng, m, n)
    return problems.lasso_fit(matrix, target, penalty * cp.Parameter(nonneg=True))


def resolves(setup: Setup) -> Section:
    count = 5 if setup.quick else 50
    section = Standings(f"{count} re-solves over a Parameter", HEADER)
    sweeps: list[tuple[Builder, dict[str, int], float, float]] = [
        (frontier, {"n": 30}, 0.05, 5.0),
        (lasso_path, {"m": 20, "n": 40}, 20.0, 0.2),
    ]
    for builder, quick_sizes, first, last in sweeps:
        if setup.wants(builder.__name__):
            sweep = np.geomspace(first, last, count + 1).tolist()
            case = Case(builder, quick_sizes if setup.quick else {}, setup.quick, sweep)
            section.add(contest := hold_contest(case, cache=setup.peer_cache))
            measure = f"{count} re-solves of {case.name}, against CVXPY's cached re-solves"
            section.headlines.append(Headline(measure, _speedup(contest)))
    return section
