"""fwmodel beside solvers made for one problem, at equal accuracy.

A specialist is told the optimal value, and stops as soon as it is that close. fwmodel has to prove it.
"""

import contextlib
import io
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from benchmarks import problems
from benchmarks.contest import MOST_REPEATS, OURS, SECONDS_OF_REPEATS, Case, hold_contest
from benchmarks.measure import LONGEST_CAP, SLACK, Capped, Failed, Stopwatch, isolated
from benchmarks.problems import QUICK_SIZES, Builder
from benchmarks.tables import Headline, Section, Setup, duration, times
from fwmodel.arrays import Array

ACCURACY = 1e-6
Solve = Callable[[], float]


def _squares(matrix: Array, target: Array, x: Array) -> tuple[float, Array]:
    residual = matrix @ x - target
    return float(residual @ residual), 2 * (matrix.T @ residual)


def _simplex_oracle(
    descent: Array, x: Array, active: dict[int, float] | None
) -> tuple[Array, int, Any, float]:
    """In copt's form: the direction, the vertices that gain and lose weight, and the longest step."""
    best = int(descent.argmax())
    if active is None:
        direction, worst, longest = -x, None, 1.0
    else:
        support = np.flatnonzero(x > 0)
        worst = int(support[descent[support].argmin()])
        direction, longest = np.zeros(x.size), x[worst]
        direction[worst] = -1.0
    direction[best] += 1.0
    return direction, best, worst, longest


def frank_wolfe(variant: str, sizes: dict[str, int], goal: float) -> Solve:
    import copt

    matrix, target = problems.simplex_data(np.random.default_rng(0), **sizes)
    objective = partial(_squares, matrix, target)

    def solve() -> float:
        start = np.eye(1, matrix.shape[1])[0]
        with contextlib.redirect_stdout(io.StringIO()):
            found = copt.minimize_frank_wolfe(
                objective,
                start,
                _simplex_oracle,
                x0_rep=0,
                variant=variant,
                jac=True,
                max_iter=10**9,
                tol=0,
                callback=lambda state: bool(state["f_t"] > goal),
            )
        return objective(found.x)[0]

    return solve


def coordinate_descent(sizes: dict[str, int], goal: float) -> Solve:
    """It has no callback, so it gets the loosest tolerance that reaches the goal."""
    from sklearn.linear_model import Lasso

    matrix, target, penalty = problems.lasso_data(np.random.default_rng(0), **sizes)

    def solve(tolerance: float) -> float:
        model = Lasso(penalty / target.size, fit_intercept=False, tol=tolerance, max_iter=10**6)
        x = model.fit(matrix, target).coef_
        return float(0.5 * np.sum((matrix @ x - target) ** 2) + penalty * np.abs(x).sum())

    tolerances = np.logspace(-1, -12, 23)
    return partial(solve, next((tolerance for tolerance in tolerances if solve(tolerance) <= goal), 1e-12))


def quasi_newton(sizes: dict[str, int], goal: float) -> Solve:
    matrix, target = problems.box_data(np.random.default_rng(0), **sizes)

    def stop_at_goal(intermediate_result: Any) -> None:
        if intermediate_result.fun <= goal:
            raise StopIteration

    return lambda: (
        minimize(
            partial(_squares, matrix, target),
            np.full(matrix.shape[1], 0.5),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(0, 1),
            callback=stop_at_goal,
            options={"ftol": 0, "gtol": 0, "maxiter": 10**6, "maxfun": 10**6},
        ).fun
    )


class Match(NamedTuple):
    """`variants` prepare a solve from the sizes and the value to reach. The fastest one counts."""

    specialist: str
    builder: Builder
    variants: list[Callable[[dict[str, int], float], Solve]]


MATCHES = [
    Match(
        "copt's Frank-Wolfe",
        problems.simplex_least_squares,
        [partial(frank_wolfe, "pairwise"), partial(frank_wolfe, "vanilla")],
    ),
    Match("scikit-learn's Lasso", problems.lasso, [coordinate_descent]),
    Match("SciPy's L-BFGS-B", problems.box_least_squares, [quasi_newton]),
]


def _time_to_goal(prepare: Callable[..., Solve], sizes: dict[str, int], goal: float, cap: float) -> float:
    solve, seconds = prepare(sizes, goal), []
    while len(seconds) < MOST_REPEATS and sum(seconds) < SECONDS_OF_REPEATS:
        with (stopwatch := Stopwatch(cap)).running():
            value = solve()
        if not value <= goal:
            raise ArithmeticError(f"it ended at {value}, above {goal}")
        seconds.append(stopwatch.seconds)
    return median(seconds)


def specialists(setup: Setup) -> Section:
    section = Section(
        "Specialists, at equal accuracy", ["Problem", "Specialist", "Its time", OURS, "Speed-up"]
    )
    for match in MATCHES:
        name = match.builder.__name__
        if not setup.wants(name):
            continue
        sizes = QUICK_SIZES[name] if setup.quick else {}
        contest = hold_contest(Case(match.builder, sizes, setup.quick), peers=[])
        if not contest.is_accurate(OURS):
            raise Failed(f"fwmodel did not solve {name}")
        goal, best = contest.reference[0] * (1 + ACCURACY), LONGEST_CAP
        for prepare in match.variants:
            with contextlib.suppress(Capped):
                best = min(
                    best, isolated(_time_to_goal, prepare, sizes, goal, min(LONGEST_CAP, SLACK * best))
                )
        ours, is_capped = contest.trials[OURS].seconds, best == LONGEST_CAP
        figure = times(best / ours, is_capped)
        section.rows.append(
            [name, match.specialist, "> " * is_capped + duration(best), duration(ours), figure]
        )
        section.headlines.append(Headline(f"Against {match.specialist}", figure))
    return section
