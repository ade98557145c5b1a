"""ℓp regression on scikit-learn's diabetes data, over every set and with every regularizer."""

import cvxpy as cp
import numpy as np
import pytest
from sklearn.datasets import load_diabetes

from tests.canon.support import cases, minimize
from tests.checks import assert_solves

FEATURES, TARGET = load_diabetes(return_X_y=True)
TARGET = (TARGET - TARGET.mean()) / TARGET.std()
WEIGHTS = np.linspace(0.5, 2.0, 10)


def simplex(x):
    return [x >= 0, cp.sum(x) == 10]


def box(x):
    return [x >= -1, x <= 3]


SETS = {
    **{f"ℓ{q} ball": lambda x, q=q: [cp.norm(x, q) <= 4] for q in (1, 1.5, 2, 3, np.inf)},
    "shifted, weighted ball": lambda x: [cp.norm(cp.multiply(WEIGHTS, x - 1), 3) <= 4],
    "simplex": simplex,
    "solid simplex": lambda x: [x >= 0, cp.sum(x) <= 10],
    "capped simplex": lambda x: [*simplex(x), x <= 2],
    "weighted simplex": lambda x: [x >= 0, WEIGHTS @ x == 10],
    "simplex in each row": lambda x: [x >= 0, cp.sum(x.reshape((2, 5), order="C"), axis=1) == 4],
    "box": box,
    "product": lambda x: [*simplex(x[:4]), cp.norm(x[4:8]) <= 2, *box(x[8:])],
}
REGULARIZERS = {
    "ridge": lambda x: cp.sum_squares(x),
    "cube": lambda x: 0.2 * cp.sum(cp.abs(x - 1) ** 3),
    "squared ℓ1.5 norm": lambda x: 0.5 * cp.pnorm(x, 1.5) ** 2,
    "elastic net": lambda x: 2 * cp.norm1(x) + 0.5 * cp.sum_squares(x),
    "entropy": lambda x: -2 * cp.sum(cp.entr(x)),
    "KL": lambda x: 2 * cp.sum(cp.kl_div(x, WEIGHTS)),
}

pytestmark = [pytest.mark.parametrize("p", [1.3, 1.5, 2]), pytest.mark.filterwarnings("ignore:::cvxpy")]


def assert_regresses(p, x, penalty, constraints):
    residual = FEATURES @ x - TARGET
    loss = cp.sum_squares(residual) if p == 2 else cp.sum(cp.abs(residual) ** p)
    assert_solves(minimize(loss + penalty, constraints), duals=False, proved=True)


@cases("constraints", SETS)
def test_set(p, constraints):
    x = cp.Variable(10)
    assert_regresses(p, x, 0, constraints(x))


@cases("constraints", {"alone": lambda x: [], "box": box, "simplex": simplex})
@cases("penalty", REGULARIZERS)
def test_regularizer(p, penalty, constraints):
    x = cp.Variable(10)
    assert_regresses(p, x, penalty(x), constraints(x))


def test_ridge_on_a_ball(p):
    x = cp.Variable(10)
    assert_regresses(p, x, cp.sum_squares(x), [cp.norm(x, 3) <= 2])
