"""Spellings that CVXPY's rules refuse, and rewrites that spare the solver its multipliers."""

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from tests.canon.support import (
    COVARIANCE,
    WEIGHTS,
    A,
    N,
    assert_recognized,
    b,
    c,
    canonical,
    cases,
    fit,
    maximize,
    minimize,
    normal,
    simplex,
)
from tests.checks import assert_solves, clarabel_value

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")

ROOT = np.linalg.cholesky(COVARIANCE).T
# A convex function that is not DCP, and the same function as CVXPY takes it.
TWINS = {
    "reciprocal": (lambda x: cp.sum(WEIGHTS / x), lambda x: WEIGHTS @ cp.inv_pos(x)),
    "negative denominator": (lambda x: -cp.sum(1 / (-x - 1)), lambda x: cp.sum(cp.inv_pos(x + 1))),
    "volatility": (lambda x: 3 * cp.sqrt(cp.quad_form(x, COVARIANCE)), lambda x: 3 * cp.norm(ROOT @ x)),
    "distance": (lambda x: cp.sqrt(x[0] ** 2 + 4 * x[1] ** 2), lambda x: cp.norm(cp.multiply([1, 2], x[:2]))),
    "smoothed absolute value": (
        lambda x: cp.sum(cp.sqrt(4 + cp.square(A @ x - b))),
        lambda x: cp.sum(cp.norm(cp.vstack([np.full(9, 2), A @ x - b]), axis=0)),
    ),
    "residual written twice": (lambda x: 0.5 * (A @ x - b).T @ (A @ x - b), lambda x: fit(x) / 2),
    "another offset": (lambda x: (A @ x - b).T @ (A @ x), lambda x: fit(x) + b @ (A @ x - b)),
}


@cases("pair", TWINS)
def test_convex_though_not_dcp(pair):
    x = cp.Variable(N)
    ours, twin = (minimize(loss(x) + c @ x, simplex(x)) for loss in pair)
    twin.solve(solver="CLARABEL")
    price = twin.constraints[1].dual_value
    assert_solves(ours, clarabel_value(twin), duals=False, proved=True)
    assert ours.constraints[1].dual_value == pytest.approx(price, rel=1e-2)


def test_ratios_reach_their_best_value():
    x, gains = cp.Variable(N), 1 + c**2
    assert_solves(
        minimize((c @ x) / (WEIGHTS @ x), simplex(x)), min(c / WEIGHTS), duals=False, nonconvex=True
    )
    best = 1 / clarabel_value(minimize(cp.norm(ROOT @ x), [x >= 0, gains @ x == 1]))
    for risk in (cp.norm(ROOT @ x), cp.sqrt(cp.quad_form(x, COVARIANCE))):
        assert_solves(maximize(gains @ x / risk, simplex(x)), best, duals=False, nonconvex=True)


def test_denominator_of_unknown_sign_is_never_convex():
    x = cp.Variable(bounds=[-1, 1])
    with pytest.raises(cp.DCPError, match="nonconvex=True"):
        fw.solve(minimize(1 / x))
    result = fw.solve(minimize(1 / x), nonconvex=True)
    assert result.value == pytest.approx(1) and result.bound is None
    with pytest.raises(fw.UnsupportedProblem, match="constraint"):
        fw.solve(minimize(x, [1 / x <= 2]), nonconvex=True)


def test_a_norm_can_be_maximized():
    x = cp.Variable(N)
    problem = maximize(cp.norm(A @ x), [cp.norm(x) <= 1])
    with pytest.raises(cp.DCPError, match="nonconvex=True"):
        fw.solve(problem)
    assert_solves(problem, np.linalg.norm(A, 2), duals=False, nonconvex=True)


def test_concave_penalty_needs_no_multipliers_and_keeps_its_start():
    x = cp.Variable(2)
    problem = minimize(cp.sum_squares(x + 3) + cp.sum(cp.log(0.01 + cp.abs(x))))
    assert not canonical(problem, nonconvex=True).model.couplings
    x.value = np.array([0.0, -3.0])
    assert fw.solve(problem, nonconvex=True).value == pytest.approx(problem.objective.value)
    assert x.value[0] == 0 and x.value[1] == pytest.approx(min(np.roots([2, 5.98, 0.94])), rel=1e-2)


def test_concave_penalty_behind_a_matrix_stays_in_its_domain():
    x = cp.Variable(N)
    problem = minimize(fit(x) + cp.sum(cp.log(1 + cp.abs(cp.diff(x)))))
    assert_solves(problem, fw.solve(problem, nonconvex=True).value, nonconvex=True)


HOMES = {
    "free": lambda x, y: [],
    "box": lambda x, y: [x >= -0.05, 2 * x <= 0.3],
    "box cut by a row": lambda x, y: [x >= -0.05, x <= 0.3, cp.sum(x) == 0.6],
    "helper": lambda x, y: [y == 2 * x - 0.1, cp.abs(y) <= 0.4],
}


@cases("home", HOMES)
@pytest.mark.parametrize("kink", [cp.abs, cp.pos, cp.neg])
def test_kink_under_a_smooth_atom_is_split(home, kink):
    x, y = cp.Variable(N), cp.Variable(N)
    problem = minimize(fit(x) + cp.square(cp.sum(kink(0.1 - 2 * x))), home(x, y))
    assert not canonical(problem).model.couplings
    assert_solves(problem)


def test_limit_on_the_largest_entries_is_linear():
    x, y = cp.Variable(N), cp.Variable(N)
    problem = minimize(fit(x), [y == 2 * x, cp.sum_largest(y, 2) <= 0.9, *simplex(x)])
    assert not any("largest" in part.block.describe() for part in canonical(problem).model.couplings)
    assert_solves(problem)


def test_worst_case_adds_one_variable():
    x = cp.Variable(N)
    problem = minimize(cp.max(cp.norm(A - x[None], axis=1)), simplex(x))
    assert canonical(problem).model.size == N + 1
    assert_solves(problem)


def likelihood(X):
    return cp.trace(COVARIANCE @ X) - cp.log_det(X)


SYMMETRIC = {
    "graphical lasso": (
        "free with ℓ1 penalty",
        lambda X: minimize(likelihood(X) + 0.1 * cp.norm1(X), [X >> 0]),
    ),
    "ball": ("ℓ1 ball", lambda X: minimize(likelihood(X), [cp.sum(cp.abs(X)) <= 3, X >> 0])),
    "elastic net": (
        "free with ℓ1 penalty and ridge",
        lambda X: minimize(cp.sum_squares(X - normal(N, N)) + cp.norm1(X)),
    ),
    "entropy": (
        "simplex with entropy",
        lambda X: maximize(cp.sum(cp.entr(2 * X)) + cp.trace(COVARIANCE @ X), [cp.sum(X) == 1]),
    ),
    "cone that is not implied": ("semidefinite cone", lambda X: minimize(likelihood(X), [X >> np.eye(N)])),
}


@cases("case", SYMMETRIC)
def test_symmetric_variable_joins_g(case):
    assert_recognized(case[1](cp.Variable((N, N), symmetric=True)), case[0], proved=None)


@pytest.mark.parametrize("size", [cp.abs, cp.square])
def test_entries_that_a_helper_repeats_keep_their_duals(size):
    x, y = cp.Variable(N), cp.Variable(N)
    assert_solves(minimize(fit(x), [y == x, cp.sum(size(cp.hstack([x, y, y[:2]]))) <= 0.3]))


def test_groups_of_different_sizes_are_one_block():
    x = cp.Variable(N)
    penalty = 3 * cp.norm(x[[0, 3]]) + 9 * cp.norm(x[[1, 2, 4]] - 0.1)
    assert_recognized(minimize(fit(x) + penalty), "group-norm penalty of 2 groups", proved=None)


def test_quadratic_forms_in_a_loop_are_one_term():
    X = cp.Variable((6, N))
    risk = sum((k + 1) * cp.quad_form(X[k] - c, COVARIANCE) for k in range(5)) - cp.quad_form(
        X[5], -COVARIANCE
    )
    problem = minimize(risk, [X >= 0, cp.sum(X, axis=1) == 1])
    assert len(canonical(problem).model.smooth.terms) == 1
    assert_solves(problem)


def test_matrix_that_cvxpy_calls_semidefinite_is_convex():
    x, factor = cp.Variable(N), 0.01 * A[:2]
    problem = minimize(cp.quad_form(x, factor.T @ factor - 1e-11 * np.eye(N)) + 1e-4 * c @ x, simplex(x))
    assert_solves(
        problem, clarabel_value(minimize(cp.sum_squares(factor @ x) + 1e-4 * c @ x, simplex(x))), duals=False
    )
    with pytest.raises(cp.DCPError, match="psd_wrap"):
        fw.solve(
            minimize(cp.quad_form(x, 1e-12 * (COVARIANCE - 0.9 * np.diag(COVARIANCE.diagonal()))), simplex(x))
        )


def test_constant_objective_has_zero_duals():
    x = cp.Variable(N)
    problem = minimize(3, [A[:2] @ x == A[:2].mean(axis=1), cp.norm(x) <= 1, x >= 0])
    assert fw.solve(problem).value == 3
    assert not any(np.any(constraint.dual_value) for constraint in problem.constraints)
