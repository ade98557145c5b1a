"""The four portfolio libraries on `solver="FW"`. Each problem that they build is checked against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from fwmodel.report.copies import freeze, thaw
from tests.libraries.installed import needs_libraries

needs_libraries()

from benchmarks.library_cases import CASES, market  # noqa: E402

RETURNS = market(assets=20, days=150)


@pytest.fixture(autouse=True)
def registered():
    fw.register(time_limit=20)
    yield
    fw.unregister()


def holds(constraint, slack):
    """For the last two cones, CVXPY's `violation` would solve a problem."""
    if not isinstance(constraint, cp.ExpCone | cp.PowCone3D):
        return np.max(constraint.violation()) <= slack
    x, y, z = (np.ravel(side.value, "F") for side in constraint.args[:3])
    if isinstance(constraint, cp.ExpCone):
        return np.all(x - slack <= (y + slack) * np.log((z + slack) / (y + slack)))
    share = np.ravel(constraint.alpha.value, "F")
    return np.all(np.abs(z) - slack <= (x + slack) ** share * (y + slack) ** (1 - share))


@pytest.fixture
def solves(monkeypatch):
    """For each solve: its Result, whether its constraints hold, and a cold copy of its problem."""
    seen, solve = [], cp.Problem.solve

    def watched(problem, *arguments, **options):
        if options.get("solver") != "FW":
            return solve(problem, *arguments, **options)
        twin, _ = thaw(freeze(problem, None))
        value = solve(problem, *arguments, **options)
        size = max(1.0, *(np.abs(variable.value).max() for variable in problem.variables()))
        is_feasible = all(holds(constraint, 1e-5 * size) for constraint in problem.constraints)
        seen.append((problem.solver_stats.extra_stats, is_feasible, twin))
        return value

    monkeypatch.setattr(cp.Problem, "solve", watched)
    return seen


def clarabel_value(problem, size):
    """Clarabel's tolerances are absolute for small values, and daily variances are near 1e-5."""
    size = size if size < 0.1 else 1.0
    scaled = cp.Problem(type(problem.objective)(problem.objective.expr / size), problem.constraints)
    try:
        return size * scaled.solve(solver="CLARABEL", ignore_dpp=True)
    except cp.SolverError:  # As on skfolio's CVaR parity.
        return size * scaled.solve(solver="SCS", ignore_dpp=True, eps=1e-9)


@pytest.mark.parametrize(
    ("library", "name"), [(library, name) for library in CASES for name in CASES[library]]
)
def test_it_agrees_with_clarabel(library, name, solves):
    weights = CASES[library][name](RETURNS, "FW")
    assert solves and np.isfinite(weights).all()
    for result, is_feasible, twin in solves:
        assert (result.status, result.solver) == ("optimal", "FWMODEL")
        assert result.value == pytest.approx(clarabel_value(twin, abs(result.value)), rel=1e-5)
        assert is_feasible


def test_skfolios_fallback_runs_when_we_stop_far_away():
    from skfolio.optimization import MeanRisk

    model = MeanRisk(solver="FW", solver_params={"max_iters": 0}, fallback=MeanRisk()).fit(RETURNS)
    np.testing.assert_allclose(model.weights_, MeanRisk().fit(RETURNS).weights_)


def test_riskfolios_next_solver_runs_when_we_stop_far_away():
    import riskfolio

    portfolio = riskfolio.Portfolio(returns=RETURNS)
    portfolio.assets_stats()
    expected = portfolio.optimization(obj="MinRisk")
    portfolio.solvers, portfolio.sol_params = ["FW", "CLARABEL"], {"FW": {"max_iters": 0}, "CLARABEL": {}}
    np.testing.assert_allclose(portfolio.optimization(obj="MinRisk"), expected)


def test_skfolios_workers_can_be_registered():
    import joblib
    from skfolio.model_selection import WalkForward, cross_val_predict
    from skfolio.optimization import MeanRisk

    folds = WalkForward(train_size=100, test_size=25)
    with joblib.parallel_config("loky", initializer=fw.register):
        ours = cross_val_predict(MeanRisk(solver="FW"), RETURNS, cv=folds, n_jobs=2)
    np.testing.assert_allclose(
        ours.returns, cross_val_predict(MeanRisk(), RETURNS, cv=folds).returns, atol=1e-4
    )
