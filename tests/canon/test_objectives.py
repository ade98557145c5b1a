"""Objectives as people write them."""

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
    cases,
    fit,
    maximize,
    minimize,
    normal,
    simplex,
)
from tests.checks import clarabel_value

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")

GRAM, P = A.T @ A, np.abs(A)


def affine_part(x):
    return b @ b - 2 * (b @ A) @ x


# Each equals ‖Ax − b‖².
LEAST_SQUARES = {
    "norm squared": lambda x: cp.norm(A @ x - b) ** 2,
    "square of norm": lambda x: cp.square(cp.norm(b - A @ x, 2)),
    "sum of squares": lambda x: cp.sum(cp.square(A @ x - b)),
    "weighted": lambda x: np.full(9, 4.0) @ cp.square((A @ x - b) / 2),
    "quad_over_lin": lambda x: 9 * cp.quad_over_lin(A @ x - b, 9),
    "quad_form": lambda x: cp.quad_form(x, GRAM) + affine_part(x),
    "assume_PSD": lambda x: cp.quad_form(x, GRAM, assume_PSD=True) + affine_part(x),
    "Parameter": lambda x: cp.quad_form(x, cp.Parameter((N, N), PSD=True, value=GRAM)) + affine_part(x),
    "matrix_frac": lambda x: cp.matrix_frac(x, np.linalg.inv(GRAM)) + affine_part(x),
    "half": lambda x: 0.5 * x.T @ (2 * GRAM) @ x + affine_part(x),
    "bracketed": lambda x: x.T @ (GRAM @ x) + affine_part(x),
    "two residuals": lambda x: (A @ x - b).T @ (A @ x - b),
    "multiply": lambda x: cp.sum(cp.multiply(x, GRAM @ x)) + affine_part(x),
    "double loop": lambda x: (
        sum(x[i] * x[j] * GRAM[i, j] for i in range(N) for j in range(N)) + affine_part(x)
    ),
    "difference": lambda x: cp.quad_form(x, GRAM + np.eye(N)) - cp.sum_squares(x) + affine_part(x),
    "row loop": lambda x: sum((A[i] @ x - b[i]) ** 2 for i in range(9)),
    "column loop": lambda x: cp.sum_squares(sum(x[j] * A[:, j] for j in range(N)) - b),
    "shape (1,)": lambda x: np.ones((1, 9)) @ cp.square(A @ x - b),
    "trace": lambda x: cp.trace((A @ x - b)[:, None] @ (A @ x - b)[None, :]),
}


@cases("spelling", LEAST_SQUARES)
def test_least_squares(spelling):
    x = cp.Variable(N)
    reference = minimize(fit(x), simplex(x))
    expected = clarabel_value(reference)
    problem = minimize(spelling(x), constraints := simplex(x))
    assert_recognized(problem, "simplex", expected, duals=False, tol=1e-10)
    assert constraints[1].dual_value == pytest.approx(reference.constraints[1].dual_value, rel=1e-4)


SMOOTH_AS_A_WHOLE = {
    "abs power": lambda x: cp.sum(cp.abs(A @ x - b) ** 1.5),
    "pnorm power": lambda x: cp.pnorm(A @ x - b, 1.3) ** 1.3,
    "rounded exponent": lambda x: cp.pnorm(A @ x - b, 1.2345678) ** 1.2345678,
    "pos power": lambda x: cp.sum(cp.pos(A @ x - b) ** 3),
    "square of neg": lambda x: cp.sum(cp.square(cp.neg(A @ x - b))),
    "lone norm": lambda x: 3 * cp.norm(A @ x - b) + 1,
    "lone high norm": lambda x: cp.pnorm(A @ x - b, 6),
    "Frobenius": lambda x: cp.norm(A @ cp.diag(x) - normal(9, N, seed=2), "fro"),
    "std": lambda x: cp.std(A @ x),
    "geo_mean": lambda x: -2 * cp.geo_mean(P[:4] @ x),
    "root": lambda x: -cp.sqrt(WEIGHTS @ x - cp.sum_squares(x) / 4),
    "log": lambda x: -cp.sum(cp.log(x)) + c @ x,
    "log_det": lambda x: -cp.log_det(A[:3] @ cp.diag(x) @ A[:3].T),
    "log_det by terms": lambda x: -cp.log_det(sum(x[j] * np.outer(A[:3, j], A[:3, j]) for j in range(N))),
}


@cases("loss", SMOOTH_AS_A_WHOLE)
def test_smooth_as_a_whole(loss):
    x = cp.Variable(N)
    assert_recognized(minimize(loss(x), simplex(x)), "simplex")


def test_root_of_a_quadratic():
    x = cp.Variable(N)
    expected = clarabel_value(minimize(cp.norm(A @ x) / 3, simplex(x)))
    problem = minimize(cp.sqrt(cp.quad_form(x, COVARIANCE)), simplex(x))
    assert_recognized(problem, "simplex", expected, duals=False)


def test_signs_and_weights_under_maximize():
    x = cp.Variable((N, 1))
    utility = -1 * (cp.sum(cp.logistic(A @ x) / 9) - c @ x) / 2
    assert_recognized(maximize(utility, simplex(x)), "simplex")


def test_one_variable_for_each_entry():
    entries = [cp.Variable(nonneg=True) for _ in range(N)]
    assert_recognized(minimize(fit(cp.hstack(entries)), [sum(entries) == 1]), "simplex")


@pytest.mark.parametrize("decades", [0, 7])
def test_singular_and_ill_conditioned_matrices_are_convex(decades):
    factor = normal(8, 20) * np.logspace(0, -decades, 8)[:, None]
    x, linear = cp.Variable(20), normal(20)
    expected = clarabel_value(minimize(cp.sum_squares(factor @ x) + linear @ x, simplex(x)))
    problem = minimize(cp.quad_form(x, factor.T @ factor) + linear @ x, simplex(x))
    assert_recognized(problem, "simplex", expected, duals=False)


NONCONVEX = {
    "indefinite": lambda x: cp.quad_form(x, COVARIANCE - np.eye(N)),
    "product": lambda x: x[0] * x[1],
    "concave": lambda x: cp.sum(cp.sqrt(x)) + cp.sum_squares(x),
    "square of a difference": lambda x: cp.square(cp.sum_squares(x) - 0.5),
}


@cases("loss", NONCONVEX)
def test_nonconvex_objective_is_refused(loss):
    x = cp.Variable(N)
    with pytest.raises(cp.DCPError, match="nonconvex=True"):
        fw.solve(minimize(loss(x), simplex(x)))


SCALED = {
    "simplex": lambda x: (fit(x), simplex(x)),
    "lasso": lambda x: (fit(x) + 3 * cp.norm1(x), []),
    "free": lambda x: (cp.sum(cp.huber(A @ x - b)), []),
    "lone norm": lambda x: (cp.norm(A @ x - b), [cp.pnorm(x, 3) <= 0.3]),
    "entropy": lambda x: (c @ x - cp.sum(cp.entr(x)), simplex(x)),
    "coupled": lambda x: (fit(x), [*simplex(x), A[:2] @ x <= A[:2].mean(axis=1)]),
}


@cases("build", SCALED)
def test_scale_of_the_objective_changes_nothing(build):
    x = cp.Variable(N)
    objective, constraints = build(x)
    answers = []
    for scale in (1.0, 0.5, 1e-9, 1e9):
        result = fw.solve(minimize(scale * objective, constraints), warm_start=False, tol=1e-9)
        assert result.status == cp.OPTIMAL
        duals = [np.ravel(constraint.dual_value) / scale for constraint in constraints]
        answers.append(np.concatenate([[result.value / scale], x.value, *duals]))
        np.testing.assert_allclose(answers[-1], answers[0], atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("start", [None, np.full(N, 0.2), np.eye(N)[0], WEIGHTS / WEIGHTS.sum(), 9 * c])
def test_zero_gradient_at_the_optimum_from_any_start(start):
    x = cp.Variable(N, value=start)
    assert_recognized(minimize(cp.sum_squares(A @ (x - 0.2)), simplex(x)), "simplex", 0.0)


@pytest.mark.parametrize("loss", [lambda z: cp.sum(z**1.5), lambda z: -cp.sum(cp.entr(z))])
def test_optimum_on_the_edge_of_a_domain(loss):
    x = cp.Variable(N)
    problem = minimize(loss(0.1 * x - 0.03) + 50 * WEIGHTS @ x, [x <= 1])
    result = fw.solve(problem)
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(15 * WEIGHTS.sum(), rel=1e-5)
    assert np.isfinite(problem.objective.value)
