"""An optimum of zero ends as optimal, and nothing else passes for one."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from tests.checks import clarabel_value

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((30, 10)), RNG.standard_normal(30)
DENSE = RNG.dirichlet(np.ones(10))
SPARSE = np.array([0.2, 0, 0, 0.5, 0, 0, 0, 0.3, 0, 0])

LOSSES = {
    "squares": lambda x, at: cp.sum_squares(A @ x - A @ at),
    "wide": lambda x, at: cp.sum_squares(A[:4] @ x - A[:4] @ at),
    "distance": lambda x, at: cp.sum_squares(x - at),
    "norm": lambda x, at: cp.norm(A @ x - A @ at),
    "p = 1.2": lambda x, at: cp.sum(cp.abs(A @ x - A @ at) ** 1.2),
    "p = 4": lambda x, at: cp.sum((A @ x - A @ at) ** 4),
    "squared norm": lambda x, at: cp.pnorm(A @ x - A @ at, 1.5) ** 2 + cp.sum_squares(x - at),
    "huber": lambda x, at: cp.sum(cp.huber(A @ x - A @ at, 0.1)),
    "hinge": lambda x, at: cp.sum_squares(cp.pos(A @ x - A @ at)),
    "form": lambda x, at: cp.quad_form(x - at, A.T @ A),
    "expanded form": lambda x, at: cp.quad_form(x, A.T @ A) - 2 * (A.T @ A @ at) @ x + at @ A.T @ A @ at,
    "divergence": lambda x, at: cp.sum(cp.kl_div(np.abs(A) @ x, np.abs(A) @ at)),
    "prior": lambda x, at: cp.sum(cp.kl_div(x, DENSE)),
    "absolute": lambda x, at: cp.norm1(A @ x - A @ at),
    "largest": lambda x, at: cp.norm_inf(A @ x - A @ at),
}
SETS = {
    "free": lambda x, at: [],
    "simplex": lambda x, at: [x >= 0, cp.sum(x) == 1],
    "ball": lambda x, at: [cp.norm(x, 3) <= 2],
    "rows": lambda x, at: [x >= 0, A[:2] @ x <= np.maximum(A[:2] @ at, A[:2] @ DENSE), cp.sum(x) == 1],
}


@pytest.mark.parametrize(("at", "scale"), [(DENSE, 1e-9), (SPARSE, 1e9)], ids=["dense", "sparse"])
@pytest.mark.parametrize("region", SETS)
@pytest.mark.parametrize("loss", LOSSES)
def test_an_exact_fit_is_optimal(loss, region, at, scale):
    x = cp.Variable(10)
    result = fw.solve(cp.Problem(cp.Minimize(scale * LOSSES[loss](x, at)), SETS[region](x, at)))
    assert result.status == cp.OPTIMAL and abs(result.value) <= 1e-9 * scale and result.iterations < 400


@pytest.mark.parametrize("loss", [name for name in LOSSES if name not in ("divergence", "prior")])
def test_an_optimum_at_the_origin_is_reached_from_afar(loss):
    x = cp.Variable(10)
    x.value = 100 * B[:10]
    result = fw.solve(cp.Problem(cp.Minimize(LOSSES[loss](x, np.zeros(10)))))
    assert result.status == cp.OPTIMAL and abs(result.value) <= 1e-9


def test_a_logistic_loss_on_separable_data_ends():
    x = cp.Variable(10)
    result = fw.solve(cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(np.sign(A @ B[:10]), A @ x))))))
    assert result.status == cp.OPTIMAL and result.value <= 1e-15


@pytest.mark.parametrize("weight", [1e3, 1e5, 1e7, 1e9])
def test_a_huge_term_does_not_excuse_the_others(weight):
    x = cp.Variable(10)
    fit, row = cp.sum_squares(A @ x - B), B[:10] @ x - 1
    expected = clarabel_value(cp.Problem(cp.Minimize(fit), [row == 0]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = fw.solve(cp.Problem(cp.Minimize(fit + (weight * row) ** 2)), max_iters=300)
    assert result.status == cp.OPTIMAL and result.value == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("loss", [lambda r: cp.sum(cp.exp(r) + cp.exp(-r)), lambda r: cp.sum(r**8)])
def test_a_long_fall_is_not_taken_for_zero(loss):
    x = cp.Variable(10)
    problem = cp.Problem(cp.Minimize(loss(A @ x - B)))
    expected = clarabel_value(problem)
    x.value = np.full(10, 20.0)
    result = fw.solve(problem)
    assert result.status == cp.OPTIMAL and result.value == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("level", [1e4, 1e7])
def test_a_small_residual_of_uncentred_data_is_not_taken_for_zero(level):
    x, intercept = cp.Variable(10), cp.Variable()
    result = fw.solve(cp.Problem(cp.Minimize(cp.sum_squares(A @ x + intercept - (B + level)))))
    expected = np.linalg.lstsq(np.column_stack([A, np.ones(30)]), B)[1][0]
    assert result.status == cp.OPTIMAL and result.value == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_a_norm_at_zero_needs_no_constraint_to_hold_it(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    matrix, bound = rng.standard_normal((2, 4)), x >= 0
    fw.solve(cp.Problem(cp.Minimize(cp.norm(matrix @ x - matrix @ rng.random(4))), [bound]))
    np.testing.assert_allclose(bound.dual_value, 0, atol=1e-9)


def test_the_message_says_when_zero_stood_in_for_the_tolerance():
    x = cp.Variable(10)
    result = fw.solve(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - A @ DENSE)), [cp.norm(x) <= 2]))
    assert result.gap > 1e-6 * result.value and "zero" in result.message
