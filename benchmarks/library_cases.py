"""Models of the four portfolio libraries. A case maps daily returns and a solver's name to weights.

It needs the `libraries` extra. Importing it registers `solver="FW"`, which skfolio must see on import.
"""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fwmodel as fw

fw.register()

import cvxportfolio as cvx  # noqa: E402
import pypfopt  # noqa: E402
import riskfolio  # noqa: E402
from skfolio import RiskMeasure, optimization, uncertainty_set  # noqa: E402

Case = Callable[[pd.DataFrame, str], Any]
# For the models that have a row for each pair of days, or a matrix cone.
FEW_DAYS, FEW_ASSETS = 60, 12


def market(assets: int, days: int, seed: int = 0) -> pd.DataFrame:
    """A market factor, four sectors and heavy-tailed noise."""
    rng = np.random.default_rng(seed)
    common = 0.008 * rng.standard_t(5, (days, 1)) * rng.uniform(0.5, 1.5, assets)
    sectors = 0.004 * rng.standard_normal((days, 4))[:, np.arange(assets) % 4]
    noise = rng.standard_t(5, (days, assets)) * rng.uniform(0.005, 0.015, assets)
    returns = common + sectors + noise
    returns += rng.uniform(0, 0.0012, assets) - returns.mean(axis=0)
    dates = pd.bdate_range("2015-01-01", periods=days, tz="UTC")
    return pd.DataFrame(returns, dates, [f"A{number}" for number in range(assets)])


def _equal(returns: pd.DataFrame) -> np.ndarray:
    return np.full(returns.shape[1], 1 / returns.shape[1])


def _first_sector(returns: pd.DataFrame) -> np.ndarray:
    return (np.arange(returns.shape[1]) % 4 == 0)[None].astype(float)


def _pypfopt(
    returns: pd.DataFrame,
    solver: str,
    goal: Callable[[Any], Any],
    kind: Any = pypfopt.EfficientFrontier,
    extra: Callable[[Any, pd.DataFrame], Any] | None = None,
    **options: Any,
) -> Any:
    data = 252 * returns.cov() if kind is pypfopt.EfficientFrontier else returns
    mean = returns.mean() * (252 if kind in (pypfopt.EfficientFrontier, pypfopt.EfficientSemivariance) else 1)
    model = kind(mean, data, solver=solver, **options)
    if extra:
        extra(model, returns)
    goal(model)
    return model.weights


def _pypfopt_cases() -> dict[str, Case]:
    def sectors(model: Any, returns: pd.DataFrame) -> None:
        sector_of = {name: position % 4 for position, name in enumerate(returns)}
        model.add_sector_constraints(sector_of, {0: 0.35}, {1: 0.1})

    def ridge(model: Any, returns: pd.DataFrame) -> None:
        model.add_objective(pypfopt.objective_functions.L2_reg, gamma=0.1)

    def costs(model: Any, returns: pd.DataFrame) -> None:
        model.add_objective(pypfopt.objective_functions.transaction_cost, w_prev=_equal(returns), k=0.005)

    def case(method: str, *arguments: Any, neutral: bool = False, **options: Any) -> Case:
        keywords = {"market_neutral": True} if neutral else {}
        return partial(_pypfopt, goal=lambda model: getattr(model, method)(*arguments, **keywords), **options)

    return {
        "least variance": case("min_volatility"),
        "Sharpe": case("max_sharpe"),
        "utility": case("max_quadratic_utility", 5),
        "target risk": case("efficient_risk", 0.2),
        "target return": case("efficient_return", 0.2),
        "market neutral": case("efficient_return", 0.1, neutral=True, weight_bounds=(-1, 1)),
        "sectors": case("min_volatility", extra=sectors),
        "Sharpe with sectors": case("max_sharpe", extra=sectors),
        "ridge": case("min_volatility", extra=ridge),
        "trading costs": case("max_quadratic_utility", 5, extra=costs),
        "semivariance": case("min_semivariance", kind=pypfopt.EfficientSemivariance),
        "semivariance, target return": case("efficient_return", 0.2, kind=pypfopt.EfficientSemivariance),
        "CVaR": case("min_cvar", kind=pypfopt.EfficientCVaR),
        "CVaR, target risk": case("efficient_risk", 0.025, kind=pypfopt.EfficientCVaR),
        "CDaR": case("min_cdar", kind=pypfopt.EfficientCDaR),
    }


def _skfolio(
    returns: pd.DataFrame,
    solver: str,
    kind: Any = optimization.MeanRisk,
    sized: Callable[[pd.DataFrame], dict[str, Any]] = lambda returns: {},
    days: int | None = None,
    **options: Any,
) -> Any:
    return kind(solver=solver, **options, **sized(returns)).fit(returns[:days]).weights_


def _skfolio_cases() -> dict[str, Case]:
    goals, cases = optimization.ObjectiveFunction, {}
    for measure in RiskMeasure:
        if not measure.name.startswith("ANNUALIZED"):
            days = FEW_DAYS if measure is RiskMeasure.GINI_MEAN_DIFFERENCE else None
            cases[f"least {measure.value}"] = {"risk_measure": measure, "days": days}
    for measure in (RiskMeasure.VARIANCE, RiskMeasure.SEMI_DEVIATION, RiskMeasure.CVAR, RiskMeasure.CDAR):
        cases[f"ratio to {measure.value}"] = {
            "risk_measure": measure,
            "objective_function": goals.MAXIMIZE_RATIO,
        }
    utility, gain = ({"objective_function": goal} for goal in (goals.MAXIMIZE_UTILITY, goals.MAXIMIZE_RETURN))
    cases |= {
        "utility": utility,
        "deviation limit": gain | {"max_standard_deviation": 0.0125},
        "CVaR limit": gain | {"max_cvar": 0.025},
        "return floor": {"min_return": 0.0008},
        "long and short": {"min_weights": -0.2, "max_short": 0.3},
        "penalties": {"min_weights": -1, "l1_coef": 1e-5, "l2_coef": 1e-4},
        "sectors": {"sized": lambda r: {"left_inequality": _first_sector(r), "right_inequality": [0.1]}},
        "trading costs": utility
        | {"transaction_costs": 1e-4, "sized": lambda r: {"previous_weights": _equal(r)}},
        "turnover limit": {"max_turnover": 0.02, "sized": lambda r: {"previous_weights": _equal(r)}},
        "uncertain mean": utility
        | {"mu_uncertainty_set_estimator": uncertainty_set.EmpiricalMuUncertaintySet()},
        "risk parity": {"kind": optimization.RiskBudgeting},
        "CVaR parity": {"kind": optimization.RiskBudgeting, "risk_measure": RiskMeasure.CVAR},
        "diversification": {"kind": optimization.MaximumDiversification},
    }
    return {name: partial(_skfolio, **options) for name, options in cases.items()}


def _riskfolio(
    returns: pd.DataFrame,
    solver: str,
    method: str = "optimization",
    limits: Callable[[pd.DataFrame], dict[str, Any]] = lambda returns: {},
    **options: Any,
) -> Any:
    if options["rm"] in ("GMD", "TG", "KT"):
        returns = returns.iloc[:FEW_DAYS, : FEW_ASSETS // (2 if options["rm"] == "KT" else 1)]
    portfolio = riskfolio.Portfolio(returns=returns, **limits(returns))
    portfolio.assets_stats(method_kurt="hist" if options["rm"] == "KT" else None)
    portfolio.solvers = [solver]
    return getattr(portfolio, method)(**options).to_numpy()


def _riskfolio_cases() -> dict[str, Case]:
    measures = "MV MAD MSV FLPM SLPM CVaR EVaR RLVaR WR RG CVRG MDD ADD CDaR EDaR UCI GMD TG KT"
    cases: dict[str, Any] = {f"least {rm}": {"rm": rm, "obj": "MinRisk"} for rm in measures.split()}
    cases |= {f"ratio to {rm}": {"rm": rm, "obj": "Sharpe"} for rm in ("MV", "MAD", "CVaR")}
    limits = {
        "long and short": lambda r: {"sht": True},
        "effective assets": lambda r: {"nea": r.shape[1] // 2},
        "sectors": lambda r: {"ainequality": _first_sector(r), "binequality": np.array([[0.1]])},
        "turnover limit": lambda r: {"allowTO": True, "benchweights": pd.DataFrame(_equal(r), r.columns)},
        "tracking limit": lambda r: {"allowTE": True, "TE": 0.002},
        "CVaR limit": lambda r: {"upperCVaR": 0.025},
    }
    cases |= {name: {"rm": "MV", "obj": "Utility", "limits": each} for name, each in limits.items()}
    cases["Kelly"] = {"rm": "MV", "obj": "Utility", "kelly": "exact"}
    cases["risk parity"] = {"rm": "MV", "method": "rp_optimization"}
    return {name: partial(_riskfolio, **options) for name, options in cases.items()}


def backtest(
    returns: pd.DataFrame, solver: str, model: Callable[[], Any], steps: int = 5, horizon: int | None = None
) -> Any:
    objective, constraints = model()
    options = {"solver": solver, "fallback_solver": None}
    if horizon:
        policy = cvx.MultiPeriodOptimization(objective, constraints, planning_horizon=horizon, **options)
    else:
        policy = cvx.SinglePeriodOptimization(objective, constraints, **options)
    with tempfile.TemporaryDirectory() as folder:
        data = cvx.UserProvidedMarketData(
            returns.assign(cash=0.0),
            volumes=1e7 + 0 * returns,
            cash_key="cash",
            min_history=pd.Timedelta(0),
            base_location=Path(folder),
        )
        simulator = cvx.MarketSimulator(market_data=data, base_location=Path(folder))
        return simulator.backtest(policy, start_time=returns.index[-steps - 1]).w.to_numpy()[-1]


def _cvxportfolio_cases() -> dict[str, Case]:
    def case(
        risk: Callable[[], Any] = cvx.FullCovariance,
        cost: Callable[[], Any] | None = None,
        limits: Callable[[], list[Any]] = lambda: [cvx.LongOnly(applies_to_cash=True)],
        **options: Any,
    ) -> Case:
        def model() -> Any:
            objective = cvx.ReturnsForecast() - 5 * risk()
            return objective - cost() if cost else objective, limits()

        return partial(backtest, model=model, **options)

    def leverage() -> list[Any]:
        return [cvx.LeverageLimit(2)]

    spread = partial(cvx.TransactionCost, a=1e-4, b=None)
    return {
        "long only": case(),
        "diagonal risk": case(cvx.DiagonalCovariance),
        "factor risk": case(partial(cvx.FactorModelCovariance, num_factors=3), limits=leverage),
        "worst-case risk": case(lambda: cvx.WorstCaseRisk([cvx.FullCovariance(), cvx.DiagonalCovariance()])),
        "forecast error": case(
            lambda: cvx.FullCovariance() + 0.05 * cvx.RiskForecastError(), limits=leverage
        ),
        "spread and leverage": case(cost=spread, limits=leverage),
        "market impact": case(cost=partial(cvx.TransactionCost, a=1e-4, b=1.0), limits=leverage),
        "borrowing fees": case(cost=partial(cvx.HoldingCost, short_fees=5), limits=leverage),
        "neutral": case(limits=lambda: [*leverage(), cvx.DollarNeutral(), cvx.MaxWeights(0.1)]),
        "turnover limit": case(limits=lambda: [*leverage(), cvx.TurnoverLimit(0.1)]),
        "three periods": case(cost=spread, limits=leverage, horizon=3),
    }


CASES: dict[str, dict[str, Case]] = {
    "PyPortfolioOpt": _pypfopt_cases(),
    "skfolio": _skfolio_cases(),
    "Riskfolio-Lib": _riskfolio_cases(),
    "cvxportfolio": _cvxportfolio_cases(),
}
