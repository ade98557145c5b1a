"""Sorted weights, `dotsort` and `sum_largest`, as penalties and under limits."""

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from tests.canon.support import canonical, cases, minimize, normal
from tests.checks import assert_solves

N = 50
A, B = normal(70, N), normal(70, N) @ (normal(N) * (np.arange(N) < 8)) + normal(70)
W = np.repeat([3.0, 2.0, 1.5, 1.0, 0.5], N // 5)


def fit(x):
    return cp.sum_squares(A @ x - B)


def budget(x):
    return [x >= 0, cp.sum(x) == 1]


def slope(x):
    return cp.dotsort(cp.abs(x), W)


HELD = {
    "SLOPE": lambda x: (fit(x) + 9 * slope(x), []),
    "logistic SLOPE": lambda x: (cp.sum(cp.logistic(cp.multiply(np.sign(B), A @ x))) + slope(x), []),
    "SLOPE in a box": lambda x: (fit(x) + 9 * slope(x), [cp.abs(x) <= 0.4]),
    "nonnegative SLOPE": lambda x: (fit(x) + 9 * slope(x), [x >= 0]),
    "scaled and shifted": lambda x: (fit(x) + 9 * slope(cp.multiply(W - 1.2, x) - 0.1), []),
    "largest sizes": lambda x: (fit(x) + 50 * cp.sum_largest(cp.abs(x), 7), []),
    "a ball": lambda x: (fit(x), [2 * slope(x) <= 9]),
    "a ball of the largest sizes": lambda x: (fit(x), [cp.sum_largest(cp.abs(x), 4) <= 2]),
    "a slack limit": lambda x: (fit(x), [slope(x) <= 900]),
    "concentration": lambda x: (fit(x), [*budget(x), cp.sum_largest(x, 5) <= 0.4]),
    "with caps": lambda x: (fit(x), [*budget(x), x <= 0.1, cp.sum_largest(x, 5) <= 0.4]),
    "with shorts": lambda x: (fit(x), [3 * cp.sum(x) == 3, cp.sum_largest(x, 5) <= 0.9]),
    "the smallest": lambda x: (fit(x), [*budget(x), cp.sum_smallest(x, 10) >= 0.05]),
    "a linear cost": lambda x: (A[0] @ x, [x >= 0, cp.sum(x) <= 1, cp.dotsort(x, W) <= 2]),
    "a penalty on a simplex": lambda x: (fit(x) + 90 * cp.dotsort(x, W), budget(x)),
    "weights of both signs": lambda x: (fit(x) + 30 * cp.dotsort(x, W - W.mean()), []),
    "few weights": lambda x: (fit(x) + 30 * cp.dotsort(x, [1.0, 3.0, 2.0]), [x >= -0.2, x <= 1]),
    "a start on the bounds": lambda x: (fit(x), [x <= 0, cp.dotsort(x, W[:9]) <= -1]),
    "a limit alone": lambda x: (fit(x), [cp.sum_largest(x, 40) <= -1]),
}
OTHERS = {
    "uneven caps": lambda x: (fit(x), [*budget(x), x <= W / 20, cp.sum_largest(x, 5) <= 0.4]),
    "a sector": lambda x: (fit(x), [*budget(x), cp.sum(x[:20]) <= 0.2, cp.sum_largest(x, 5) <= 0.4]),
    "two limits": lambda x: (fit(x), [*budget(x), cp.sum_largest(x, 5) <= 0.4, cp.sum_largest(x, 9) <= 0.6]),
    "long and short": lambda x: (fit(x) + 9 * slope(x), [cp.sum(x) == 1]),
    "residuals": lambda x: (slope(A[:N, :9] @ x[:9] - B[:N]), []),
    "a limit on residuals": lambda x: (cp.sum_squares(x), [cp.dotsort(A @ x - B, W) <= 40]),
    "of convex terms": lambda x: (fit(x) + 9 * cp.dotsort(cp.exp(x), W[::10]), []),
    "squared": lambda x: (fit(x) + slope(x) ** 2, []),
    "a single point": lambda x: (fit(x), [*budget(x), cp.sum_largest(x, 5) <= 0.1]),
}


def build(spelling):
    return minimize(*spelling(cp.Variable(N)))


@cases("spelling", HELD)
def test_sorted_weights_join_g(spelling):
    problem = build(spelling)
    model = canonical(problem).model
    assert "sorted" in model.blocks.describe() and not model.couplings
    assert assert_solves(problem).library is None


@pytest.mark.parametrize("libraries", [True, False])
@cases("spelling", OTHERS)
def test_sorted_weights_beside_other_things(spelling, libraries):
    assert_solves(build(spelling), libraries=libraries)


@pytest.mark.parametrize("corrective", ["pairwise", "fully_corrective"])
def test_the_linear_oracle_alone_solves_it(corrective):
    assert_solves(build(HELD["concentration"]), corrective=corrective, proved=True)


def test_a_limit_below_the_even_share_is_infeasible():
    x = cp.Variable(N)
    assert fw.solve(minimize(fit(x), [*budget(x), cp.sum_largest(x, 5) <= 0.09])).status == cp.INFEASIBLE


def test_weights_may_be_a_parameter():
    x, weights = cp.Variable(N), cp.Parameter(N, nonneg=True)
    problem = minimize(fit(x) + cp.dotsort(cp.abs(x), weights))
    for weights.value in (W, 9 * W, np.ones(N), np.zeros(N)):
        assert_solves(problem)
