"""One model solved again as its Parameters change: large sweeps, and the small steps of a back-test."""

import tempfile
from importlib.util import find_spec
from pathlib import Path

import cvxpy as cp
import numpy as np
from numpy.random import Generator

import fwmodel as fw
from benchmarks import problems
from benchmarks.contest import OURS, PEER_ACCURACY, Case
from benchmarks.measure import LONGEST_CAP, Capped, Failed, Stopwatch, isolated
from benchmarks.solvers import HEADER, Standings, hold, speedup_of
from benchmarks.tables import Headline, Section, Setup, duration, times, tiny

ASSETS = 50


def frontier(rng: Generator, n: int = 1000) -> cp.Problem:
    """The Parameter is on the linear term, so that a peer can keep its factorization."""
    covariance, returns = problems.market(rng, n)
    weights, appetite = cp.Variable(n, nonneg=True), cp.Parameter(nonneg=True, name="factor")
    risk = cp.quad_form(weights, cp.psd_wrap(covariance))
    return cp.Problem(cp.Minimize(risk - appetite * (returns @ weights)), [cp.sum(weights) == 1])


def lasso_path(rng: Generator, m: int = 300, n: int = 1000) -> cp.Problem:
    matrix, target, penalty = problems.lasso_data(rng, m, n)
    return problems.lasso_fit(matrix, target, penalty * cp.Parameter(nonneg=True, name="factor"))


def resolves(setup: Setup) -> Section:
    count = 5 if setup.quick else 50
    section = Standings(f"{count} re-solves over a Parameter", HEADER)
    sweeps = [
        (frontier, {"n": 30}, 0.05, 5.0, ["SCS", "OSQP", "PIQP", "CLARABEL"]),
        (lasso_path, {"m": 20, "n": 40}, 20.0, 0.2, ["OSQP", "PIQP", "CLARABEL", "SCS"]),
    ]
    for builder, quick_sizes, first, last, peers in sweeps:
        sweep = [{"factor": factor} for factor in np.geomspace(first, last, count + 1).tolist()]
        hold(section, setup, Case(builder, quick_sizes if setup.quick else {}, sweep=sweep), peers)
    for contest in section.contests:
        measure = f"{count} re-solves of {contest.name}, against CVXPY's cached re-solves"
        section.headlines.append(Headline(measure, speedup_of(contest)))
    return section


def _utility(rng: Generator, weights: cp.Variable) -> cp.Expression:
    risk = cp.quad_form(weights, cp.psd_wrap(problems.market(rng, ASSETS)[0]))
    return cp.Parameter(ASSETS, name="returns") @ weights - risk


def long_only(rng: Generator) -> cp.Problem:
    weights = cp.Variable(ASSETS)
    return cp.Problem(cp.Maximize(_utility(rng, weights)), [cp.sum(weights) == 1, weights >= 0])


def with_turnover(rng: Generator) -> cp.Problem:
    """A cost on trades, a limit on leverage, and a limit on one sector."""
    weights = cp.Variable(ASSETS)
    trades = cp.norm1(weights - cp.Parameter(ASSETS, name="held"))
    limits = [cp.sum(weights) == 1, cp.norm1(weights) <= 1.6, cp.sum(weights[: ASSETS // 5]) <= 0.1]
    return cp.Problem(cp.Maximize(_utility(rng, weights) - 0.005 * trades), limits)


def _days(count: int) -> list[dict[str, np.ndarray]]:
    """Forecasts that drift. Holdings follow them by a rule, so that each solver gets the same problems."""
    rng = np.random.default_rng(1)
    forecasts = 0.05 + 0.05 * problems.correlated(rng, ASSETS, count + 100, 0.95).T[100:]
    tilts = np.maximum(forecasts - 0.05, 0)
    return [
        {"returns": today, "held": tilt / tilt.sum()}
        for today, tilt in zip(forecasts, np.roll(tilts, 1, axis=0))
    ]


def _back_test(solver: str, steps: int) -> tuple[float, float]:
    """The seconds that cvxportfolio's policy takes in all, and the final wealth."""
    fw.register()
    import cvxportfolio as cvx
    import pandas as pd

    rng, dates = np.random.default_rng(0), pd.bdate_range("2020-01-01", periods=301 + steps, tz="UTC")
    moves = 5e-4 + 0.01 * (rng.standard_normal((dates.size, 1)) + rng.standard_normal((dates.size, ASSETS)))
    returns = pd.DataFrame(moves, dates, [f"asset {number}" for number in range(ASSETS)]).assign(cash=0.0)
    objective = cvx.ReturnsForecast() - 5 * cvx.FullCovariance() - cvx.TransactionCost(a=5e-4, b=None)
    policy = cvx.SinglePeriodOptimization(objective, [cvx.LeverageLimit(1.6)], solver=solver)
    with tempfile.TemporaryDirectory() as folder, Stopwatch(LONGEST_CAP).running():
        data = cvx.UserProvidedMarketData(
            returns, cash_key="cash", min_history=pd.Timedelta(0), base_location=Path(folder)
        )
        result = cvx.MarketSimulator(market_data=data, base_location=Path(folder)).backtest(
            policy, dates[300]
        )
    # The first step compiles.
    return float(result.policy_times.iloc[1:].sum()), float(result.v.iloc[-1])


def _add_back_test(section: Section, steps: int) -> None:
    theirs, right = isolated(_back_test, "CLARABEL", steps)
    try:
        ours, wealth = isolated(_back_test, "FW", steps)
    except (Capped, Failed) as failure:
        row = [f"{type(failure).__name__.lower()}", "–", "–", "–", "not solved"]
    else:
        error = abs(wealth / right - 1)
        row = [
            duration(ours),
            "–",
            tiny(error),
            "–",
            times(theirs / ours) if error <= PEER_ACCURACY else "not solved",
        ]
    section.rows += [["cvxportfolio", OURS, *row], ["", "CLARABEL", duration(theirs), "–", "–", "–", ""]]
    section.headlines.append(
        Headline(f"{steps} steps of a cvxportfolio back-test, against Clarabel", row[-1])
    )


def repeated(setup: Setup) -> Section:
    count = 5 if setup.quick else 200
    section, days = (
        Standings(f"{count} re-solves of a portfolio of {ASSETS} assets", HEADER),
        _days(count + 1),
    )
    hold(
        section, setup, Case(long_only, {}, sweep=[{"returns": day["returns"]} for day in days]), ["CLARABEL"]
    )
    hold(section, setup, Case(with_turnover, {}, sweep=days), ["CLARABEL"])
    for contest in section.contests:
        measure = f"{count} small re-solves of {contest.name}, against Clarabel"
        section.headlines.append(Headline(measure, speedup_of(contest)))
    if setup.wants("cvxportfolio") and find_spec("cvxportfolio"):
        _add_back_test(section, count)
    return section
