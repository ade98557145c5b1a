"""fwmodel beside solvers made for one problem, at equal accuracy.

A specialist is told the optimal value, or gets the loosest tolerance that reaches it. fwmodel must prove it.
"""

import sys
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from benchmarks import learning, problems, rivals, structured
from benchmarks.contest import (
    MOST_REPEATS,
    OURS,
    SECONDS_OF_REPEATS,
    Case,
    hold_contest,
    violation_of,
)
from benchmarks.measure import Capped, Failed, Stopwatch, cap_after, isolated
from benchmarks.problems import Builder
from benchmarks.rivals import Stop
from benchmarks.solvers import mean_and_lowest
from benchmarks.tables import Headline, Section, Setup, duration, served, times
from fwmodel.arrays import Array

ACCURACY = 1e-6
TOLERANCES = np.logspace(0, -12, 25).tolist()


class Specialist(NamedTuple):
    name: str
    module: str
    solve: Callable[..., Array]


class Match(NamedTuple):
    """`data` draws the numbers that `builder` does. The fastest of the `specialists` counts."""

    builder: Builder
    data: Callable[..., tuple[Any, ...]]
    sizes: dict[str, int]
    quick_sizes: dict[str, int]
    specialists: list[Specialist]


LASSOS = [
    Specialist("scikit-learn's Lasso", "sklearn", rivals.sklearn_lasso),
    Specialist("skglm's Lasso", "skglm", rivals.skglm_lasso),
]
LOGISTIC = [
    Specialist("scikit-learn's LIBLINEAR", "sklearn", rivals.liblinear_logistic),
    Specialist("skglm's SparseLogisticRegression", "skglm", rivals.skglm_logistic),
]
LIBLINEAR = [Specialist("scikit-learn's LinearSVC", "sklearn", rivals.liblinear_svm)]
LIBSVM = [Specialist("scikit-learn's SVC", "sklearn", rivals.libsvm)]
GLASSO = [Specialist("scikit-learn's graphical_lasso", "sklearn", rivals.sklearn_graphical_lasso)]
NNLS = [Specialist("SciPy's nnls", "scipy", rivals.lawson_hanson)]
SINKHORN = [Specialist("POT's sinkhorn", "ot", rivals.sinkhorn)]
POOLING = [Specialist("SciPy's isotonic_regression", "scipy", rivals.pool_adjacent_violators)]
SOFT_IMPUTE = [Specialist("soft-impute, written here in NumPy", "scipy", rivals.soft_impute)]
EMD = [Specialist("POT's emd", "ot", rivals.network_simplex)]
LBFGSB = [Specialist("SciPy's L-BFGS-B", "scipy", rivals.quasi_newton)]
COPT = [
    Specialist(f"copt's {variant} Frank-Wolfe", "copt", partial(rivals.frank_wolfe, variant))
    for variant in ("pairwise", "vanilla")
]

WIDE, TALL, SQUARE = {"m": 40, "n": 100}, {"m": 60, "n": 20}, {"n": 12}
TEXTS = {"m": 10_000, "n": 50_000}
MATCHES = [
    Match(problems.lasso, problems.lasso_data, {}, WIDE, LASSOS),
    Match(problems.sparse_lasso, problems.sparse_lasso_data, TEXTS, WIDE, LASSOS),
    Match(learning.sparse_l1_logistic, learning.sparse_logistic_data, TEXTS, WIDE, LOGISTIC),
    Match(learning.linear_svm, learning.linear_svm_data, {"m": 5000, "n": 200}, TALL, LIBLINEAR),
    Match(learning.kernel_svm_dual, learning.kernel_svm_data, {"n": 2000}, {"n": 40}, LIBSVM),
    Match(learning.graphical_lasso, learning.graphical_data, {"n": 100}, {"n": 6}, GLASSO),
    Match(learning.nnls, learning.nnls_data, {"m": 2000, "n": 1000}, TALL, NNLS),
    Match(structured.large_entropic_transport, structured.transport_data, {"n": 500}, SQUARE, SINKHORN),
    Match(structured.long_isotonic, structured.rising_data, {"n": 100_000}, {"n": 100}, POOLING),
    Match(
        learning.penalized_completion,
        learning.completion_data,
        {"n": 1000, "percent": 5},
        {"n": 15, "percent": 60},
        SOFT_IMPUTE,
    ),
]
# Each of these has a headline of its own, and stays out of the mean.
FURTHER_MATCHES = [
    Match(structured.exact_transport, structured.transport_data, {"n": 400}, SQUARE, EMD),
    Match(problems.simplex_least_squares, problems.simplex_data, {}, {"m": 30, "n": 60}, COPT),
    Match(problems.box_least_squares, problems.box_data, {}, TALL, LBFGSB),
]


def time_to_optimum(
    match: Match, solve: Callable[..., Array], case: Case, optimum: float, cap: float | None
) -> float:
    """The answer is judged by the CVXPY model, outside the time."""
    # A tiny solve first loads the specialist's code, and compiles skglm's.
    solve(Stop(np.inf, 1e-2), *match.data(np.random.default_rng(0), **match.quick_sizes))
    problem, data = case.build(), match.data(np.random.default_rng(0), **case.sizes)
    goal, (variable,) = optimum + ACCURACY * abs(optimum), problem.variables()

    def run(tolerance: float) -> float:
        with (stopwatch := Stopwatch(cap)).running():
            variable.save_value(solve(Stop(goal, tolerance), *data))
        return stopwatch.seconds

    for tolerance in TOLERANCES:
        try:
            seconds = [run(tolerance)]
        except FloatingPointError:  # The graphical lasso can leave its domain at a loose tolerance.
            continue
        if violation_of(problem) <= ACCURACY and problem.objective.value <= goal:
            while len(seconds) < MOST_REPEATS and sum(seconds) < SECONDS_OF_REPEATS:
                seconds.append(run(tolerance))
            return median(seconds)
    raise ArithmeticError(f"it ended at {problem.objective.value}, above {goal}")


def _play(match: Match, setup: Setup, section: Section) -> tuple[float, bool] | None:
    """The speed-up, and whether it is only a lower bound. None if no specialist took part."""
    case = Case(match.builder, match.quick_sizes if setup.quick else match.sizes, setup.quick)
    present = [specialist for specialist in match.specialists if find_spec(specialist.module)]
    if not (setup.wants(case.name) and present):
        return None
    contest = hold_contest(case, peers=[])
    if not contest.is_accurate(OURS):
        section.rows.append([case.name, "–", "–", contest.trials[OURS].status, "not solved"])
        return 0.0, False
    entries, cap = [], setup.peer_cap
    for name, _, solve in present:
        try:
            entries.append(
                (isolated(time_to_optimum, match, solve, case, contest.reference[0], cap), False, name)
            )
            cap = min(cap, cap_after(entries[-1][0]))
        except Capped:
            entries.append((cap, True, name))
        except Failed as failure:
            print(f"{name} failed on {case.name}: {failure}", file=sys.stderr)
    ours = contest.trials[OURS]
    our_time = served(duration(ours.seconds), ours.library)
    if not entries:
        section.rows.append([case.name, "–", "failed", our_time, "no accurate peer"])
        return None
    seconds, is_capped, name = min(entries)
    figure = seconds / ours.seconds, is_capped
    section.rows.append([case.name, name, "> " * is_capped + duration(seconds), our_time, times(*figure)])
    print(f"{case.name}: {times(*figure)}", file=sys.stderr)
    return figure


def specialists(setup: Setup) -> Section:
    section = Section(
        "Specialists, at equal accuracy", ["Problem", "Specialist", "Its time", OURS, "Speed-up"]
    )
    figures = [figure for match in MATCHES if (figure := _play(match, setup, section))]
    section.headlines += mean_and_lowest("Specialists' problems", "the fastest specialist on each", figures)
    for match in FURTHER_MATCHES:
        if figure := _play(match, setup, section):
            section.headlines.append(Headline(f"Against {section.rows[-1][1]}", times(*figure)))
    return section
