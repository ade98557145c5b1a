"""Raw data: collinear columns, huge offsets, units that differ, and huge limits that stand for infinity."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import fwmodel as fw
from tests.checks import assert_solves, clarabel_value

YEARS = np.arange(1990, 2021.0)
WAVE = np.sin((YEARS - 1990) / 5)
RNG = np.random.default_rng(0)
A, NOISE = np.column_stack([np.ones(50), RNG.standard_normal((50, 4))]), RNG.laplace(size=50)
LOSSES = {
    "squares": cp.sum_squares,
    "huber": lambda r: cp.sum(cp.huber(r, 0.1)),
    "p = 1.5": lambda r: cp.sum(cp.abs(r) ** 1.5),
    "absolute": cp.norm1,
    "largest": cp.norm_inf,
}


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_cubic_in_raw_years(loss, tol):
    x = cp.Variable(4)
    expected = clarabel_value(
        cp.Problem(cp.Minimize(LOSSES[loss](np.vander((YEARS - 2005) / 15, 4) @ x - WAVE)))
    )
    problem, seen = cp.Problem(cp.Minimize(LOSSES[loss](np.vander(YEARS, 4) @ x - WAVE))), []
    result = fw.solve(problem, tol=tol, callback=lambda state: seen.append(state.point[x]))
    assert result.status == cp.OPTIMAL and result.value == pytest.approx(expected, rel=max(tol, 1e-5))
    assert problem.objective.value == pytest.approx(result.value, rel=1e-6)
    np.testing.assert_allclose(seen[-1], x.value, rtol=0.1)


HOLDS = {
    "one sign": lambda x, signs: [signs[0] * x[0] >= 0],
    "all signs": lambda x, signs: [cp.multiply(signs, x) >= 0],
    "row": lambda x, signs: [signs[:2] @ x[:2] >= 0],
    "huge ball": lambda x, signs: [cp.norm(x) <= 1e20],
}


@pytest.mark.parametrize(("degree", "tol"), [(3, 1e-2), (4, 1e-6)])
@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize("loss", ["squares", "absolute", "largest"])
def test_a_valley_that_a_slack_constraint_hides_is_followed(loss, hold, degree, tol):
    x, target = cp.Variable(degree + 1), WAVE + 0.1 * np.random.default_rng(1).standard_normal(31)
    centred = np.vander((YEARS - 2005) / 15, degree + 1)
    expected = cp.Problem(cp.Minimize(LOSSES[loss](centred @ x - target))).solve(solver="CLARABEL")
    signs = np.sign(np.polynomial.Polynomial(x.value[::-1], domain=[1990, 2020]).convert().coef[::-1])
    objective = cp.Minimize(LOSSES[loss](np.vander(YEARS, degree + 1) @ x - target))
    result = fw.solve(cp.Problem(objective, HOLDS[hold](x, signs)), tol=tol, max_iters=400, warm_start=False)
    assert result.status == cp.OPTIMAL and result.value == pytest.approx(expected, rel=max(tol, 1e-5))


def trend_beside(kind, loss, degree):
    """A residual in raw years and other columns, its variable, the optimum and the signs there."""
    rng, height = np.random.default_rng(1), 400 if kind == "many" else 62
    years, others = np.resize(YEARS, height), rng.standard_normal((height, 80 if kind == "many" else 1))
    others = {"dummies": np.resize(np.eye(2), (height, 2)), "opposites": others[:, :1] * [1, -1]}.get(
        kind, others
    )
    target = np.resize(WAVE, height) + 0.1 * rng.standard_normal(height)
    centred = np.hstack([np.vander((years - 2005) / 15, degree + 1), others])
    x = cp.Variable(centred.shape[1])
    expected = cp.Problem(cp.Minimize(LOSSES[loss](centred @ x - target))).solve(solver="CLARABEL")
    signs = np.sign(np.polynomial.Polynomial(x.value[degree::-1], domain=[1990, 2020]).convert().coef[::-1])
    x.value, raw = None, np.hstack([np.vander(years, degree + 1), others])
    return (
        (fw.operator(aslinearoperator(raw)) if kind == "operator" else raw) @ x - target,
        x,
        expected,
        signs,
    )


@pytest.mark.parametrize("kind", ["dummies", "opposites", "operator", "many"])
@pytest.mark.parametrize("loss", ["squares", "absolute"])
def test_a_cubic_in_raw_years_beside_other_columns(loss, kind):
    residual, _, expected, _ = trend_beside(kind, loss, 3)
    result = fw.solve(cp.Problem(cp.Minimize(LOSSES[loss](residual))))
    assert result.status == cp.OPTIMAL and result.value == pytest.approx(expected, rel=1e-5)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("kind", ["dummies", "opposites", "operator", "many"])
@pytest.mark.parametrize("hold", ["one sign", "row"])
@pytest.mark.parametrize("loss", ["huber", "absolute"])
def test_other_columns_do_not_hide_a_valley(loss, hold, kind):
    residual, x, expected, signs = trend_beside(kind, loss, 4)
    constraints = HOLDS[hold](x, signs) + [x[-2:] >= 0] * (kind == "opposites")
    result = fw.solve(cp.Problem(cp.Minimize(LOSSES[loss](residual)), constraints), max_iters=100)
    if result.status == cp.OPTIMAL:
        assert result.value == pytest.approx(expected, rel=1e-5)
    else:  # Only these may give up. An operator cannot be whitened, and kinks need duals to many digits.
        assert kind == "operator" or (loss == "absolute" and (hold == "row" or kind == "many"))


def test_collinear_columns_that_cannot_cancel_leave_the_estimate_standing():
    x, intercept, places = cp.Variable(14, nonneg=True), cp.Variable(), np.linspace(0, 1, 50)
    peaks = np.exp(-((places[:, None] - np.linspace(0.3, 0.7, 14)) ** 2) / 0.05)
    assert np.linalg.cond(peaks) > 1e7
    residual = peaks @ x + intercept - (peaks[:, 3] + peaks[:, 10] + 0.01 * NOISE)
    assert_solves(cp.Problem(cp.Minimize(cp.norm1(residual))), proved=False)


@pytest.mark.parametrize("decades", [7, 9])
def test_a_flat_valley_beside_bounds(decades):
    rng, x = np.random.default_rng(1), cp.Variable(20)
    left, right = (np.linalg.qr(rng.standard_normal((height, 20)))[0] for height in (40, 20))
    matrix, target = left * np.logspace(0, -decades, 20) @ right, rng.standard_normal(40)
    best = np.linalg.lstsq(matrix, target)[0]
    result = fw.solve(
        cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - target)), [cp.multiply(np.sign(best), x) >= 0])
    )
    assert result.status == cp.OPTIMAL and result.iterations < 100
    assert result.value == pytest.approx(np.sum((target - left @ (left.T @ target)) ** 2), rel=1e-5)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("is_boxed", [False, True])
@pytest.mark.parametrize("loss", ["squares", "absolute"])
def test_timestamps_are_not_taken_for_an_exact_fit(loss, is_boxed):
    x, target = cp.Variable(5), A @ np.arange(5.0) + 0.1 * NOISE
    expected = clarabel_value(cp.Problem(cp.Minimize(LOSSES[loss](A @ x - target))))
    problem = cp.Problem(cp.Minimize(LOSSES[loss](A @ x - (target + 1.7e9))), [cp.abs(x) <= 1e10] * is_boxed)
    result = fw.solve(problem, max_iters=300)
    assert result.value == pytest.approx(expected, rel=1e-5)
    if (loss, is_boxed) == ("squares", True) and result.status == cp.OPTIMAL_INACCURATE:
        return  # The value is right, but round-off in the slope spans the whole box.
    assert result.status == cp.OPTIMAL
    # Each of the 50 residuals is known only to the spacing of its timestamp.
    assert result.gap <= 1e-6 * result.value + 50 * np.spacing(1.7e9)


@pytest.mark.parametrize("limit", [1e9, 1e20])
@pytest.mark.parametrize("region", [cp.abs, cp.norm, cp.norm1], ids=["box", "ball", "l1 ball"])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_huge_limit_that_stands_for_infinity(loss, region, limit):
    x = cp.Variable(5)
    objective = cp.Minimize(LOSSES[loss](A @ x - NOISE))
    assert_solves(
        cp.Problem(objective, [region(x) <= limit]), clarabel_value(cp.Problem(objective)), duals=False
    )


@pytest.mark.parametrize("span", [10, 1000])
def test_a_design_in_raw_units(span):
    w, powers = cp.Variable(101, nonneg=True), np.vander(np.linspace(0, 1, 101), 5)

    def design(points):
        return cp.Problem(cp.Maximize(cp.log_det(points.T @ cp.diag(w) @ points)), [cp.sum(w) == 1])

    expected = clarabel_value(design(np.linalg.qr(powers)[0])) + np.linalg.slogdet(powers.T @ powers)[1]
    result = fw.solve(design(powers * span ** np.arange(4.0, -1, -1)))
    assert result.status == cp.OPTIMAL and result.iterations < 40
    assert result.value == pytest.approx(expected + 20 * np.log(span), rel=1e-5)
