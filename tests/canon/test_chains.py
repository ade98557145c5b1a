"""Orderings and total variation, in their usual spellings."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import isotonic_regression

import fwmodel as fw
from fwmodel.canon.pipeline import canonicalize
from fwmodel.oracles.chains import Chains
from fwmodel.oracles.pooling import pooled
from tests.checks import assert_solves

N = 60
DATA = np.random.default_rng(0)
Y, W = np.linspace(-1, 2, N) + DATA.normal(size=N), DATA.uniform(0.5, 2, N)
A, ORDER, D = DATA.normal(size=(40, N)), DATA.permutation(N), np.diff(np.eye(N), axis=0)


def fit(x):
    return cp.sum_squares(x - Y)


def grid(x):
    return x.reshape((6, 10), order="C")


HELD = {
    "rising": lambda x: (fit(x), [cp.diff(x) >= 0]),
    "falling": lambda x: (cp.sum_squares(x + Y), [x[1:] <= x[:-1], x[-1] >= -1, x[0] <= 0]),
    "row by row": lambda x: (W @ cp.square(x - Y), [x[i] <= x[i + 1] for i in range(N - 1)]),
    "scaled matrix": lambda x: (fit(x), [(W[1:, None] * D) @ x >= 0, x >= 0, x <= 1]),
    "in another order": lambda x: (fit(x), [cp.diff(x[ORDER]) >= 0]),
    "on slices": lambda x: (fit(x), [cp.diff(x[:20]) >= 0, cp.diff(x[30::2]) <= 0]),
    "unimodal": lambda x: (fit(x), [cp.diff(x[:41]) >= 0, cp.diff(x[40:]) <= 0, x >= 0]),
    "rows of a matrix": lambda x: (fit(x), [cp.diff(grid(x), axis=1) >= 0]),
    "fixed ends": lambda x: (fit(x), [cp.diff(x) >= 0, x[0] == 0, x[-1] == 1]),
    "regression": lambda x: (cp.sum_squares(A @ x - Y[:40]), [cp.diff(x) >= 0]),
    "logistic": lambda x: (cp.sum(cp.logistic(x)) - (Y > 0) @ x, [cp.diff(x) >= 0, cp.abs(x) <= 3]),
    "poisson": lambda x: (cp.sum(x) - np.exp(Y) @ cp.log(x), [cp.diff(x) >= 0]),
    "linear": lambda x: (-Y @ x, [cp.diff(x) >= 0, x[0] >= -1, x[-1] <= 2]),
    "tv": lambda x: (fit(x) + cp.tv(x), []),
    "weighted tv in a box": lambda x: (fit(x) + W[1:] @ cp.abs(cp.diff(x)), [x >= 0, x <= 1]),
    "tv by a matrix": lambda x: (cp.sum(cp.huber(x - Y)) + cp.norm1(sp.csr_array(D) @ x), [x >= 0]),
    "fused lasso": lambda x: (cp.sum_squares(A @ x - Y[:40]) + 2 * cp.tv(x) + cp.norm1(x), [x <= 0.1]),
    "fused signal": lambda x: (fit(x) + cp.tv(x) + cp.norm1(x), []),
    "fused, weighted": lambda x: (W @ cp.square(x - Y) + cp.tv(x) + cp.norm1(x), []),
    "nearly isotonic": lambda x: (fit(x) + cp.sum(cp.neg(cp.diff(x))), []),
    "tv and order": lambda x: (fit(x) + 3 * cp.tv(x) + cp.sum(cp.pos(-D @ x)), [cp.diff(x[9:]) >= 0]),
    "missing data": lambda x: (cp.sum_squares((x - Y)[::3]) + cp.tv(x), [cp.abs(x) <= 1]),
}
SHARED = {
    "uneven bounds": lambda x: (fit(x), [cp.diff(x) >= 0, x >= W - 2, x <= W]),
    "a total": lambda x: (fit(x), [cp.diff(x) >= 0, cp.sum(x) == 10, x >= 0]),
    "uneven kinks": lambda x: (fit(x) + cp.tv(x) + W @ cp.abs(x), []),
    "tv with an end fixed": lambda x: (fit(x) + cp.tv(x), [x[0] == 3]),
}
OTHERS = {
    "both axes": lambda x: (fit(x), [cp.diff(grid(x), axis=0) >= 0, cp.diff(grid(x), axis=1) >= 0]),
    "a cycle": lambda x: (fit(x) + cp.tv(x) + cp.abs(x[0] - x[-1]), []),
    "a tree": lambda x: (fit(x), [x[1:] >= x[np.arange(N - 1) // 2]]),
    "growth": lambda x: (fit(x), [x[1:] >= 1.01 * x[:-1]]),
    "limited steps": lambda x: (fit(x), [cp.diff(x) >= 0, cp.diff(x) <= 0.05]),
}


def build(spelling):
    objective, constraints = spelling(cp.Variable(N))
    return cp.Problem(cp.Minimize(objective), constraints)


@pytest.mark.parametrize("name", HELD | SHARED | OTHERS)
def test_spelling(name):
    problem = build((HELD | SHARED | OTHERS)[name])
    model = canonicalize(problem).model
    assert any(isinstance(block, Chains) for block in model.blocks.blocks) == (name not in OTHERS)
    assert bool(model.couplings) == (name not in HELD)
    assert_solves(problem)


@pytest.mark.parametrize("corrective", ["none", "away", "pairwise", "fully_corrective", "proximal", "newton"])
def test_named_correctors(corrective):
    x = cp.Variable(6)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - Y[:6] - np.arange(6))), [cp.diff(x) >= 0, x >= 1, x <= 2]
    )
    assert_solves(problem, corrective=corrective, proved=True)


def test_helper_variable_gets_the_pull_of_its_kink():
    x, steps = cp.Variable(N), cp.Variable(N - 1)
    assert_solves(cp.Problem(cp.Minimize(fit(x) + W[1:] @ cp.abs(steps)), [steps == -2 * cp.diff(x)]))


def test_crossed_ends_are_infeasible():
    problem = build(lambda x: (fit(x), [cp.diff(x) >= 0, x[0] >= 1, x[-1] <= 0]))
    assert fw.solve(problem).status == cp.INFEASIBLE


@pytest.mark.parametrize("is_ordered", [False, True])
def test_a_poisson_fit_has_no_ray(is_ordered):
    x, counts = cp.Variable(3), np.array([3.0, 4.0, 5.0])
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(x)) - counts @ x), [cp.diff(x) >= 0] * is_ordered)
    assert_solves(problem, counts @ (1 - np.log(counts)))


def test_a_rising_ray_is_unbounded():
    assert fw.solve(build(lambda x: (-W @ x, [cp.diff(x) >= 0]))).status == cp.UNBOUNDED


def test_long_isotonic_fit_takes_one_step():
    y, x = np.linspace(0, 3, 20_000) + DATA.normal(size=20_000), cp.Variable(20_000)
    result = fw.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.diff(x) >= 0]))
    assert result.status == cp.OPTIMAL and result.iterations <= 2
    np.testing.assert_allclose(x.value, isotonic_regression(y).x, atol=1e-9)


@pytest.mark.parametrize("signal", ["noise", "periodic", "level"])
@pytest.mark.parametrize("size", [200, 3000])
def test_pooling_meets_the_optimality_conditions(signal, size):
    rng, time = np.random.default_rng(size), np.arange(size)
    target = {"noise": rng.normal(size=size), "periodic": np.sin(time) * (3 + time), "level": 0.1 + 0 * time}[
        signal
    ]
    for prices in ([0.7], [0.0, 0.3, 5.0, np.inf], [30.0, 40.0]):
        metric, (up, down) = rng.uniform(0.1, 3, size), rng.choice(prices, (2, size))
        up[-1] = down[-1] = 0.0
        near = pooled(target + rng.normal(0, 0.02, size), metric, up, down)
        x = pooled(target, metric, up, down)
        np.testing.assert_allclose(pooled(target, metric, up, down, near), x, atol=1e-7)
        multipliers, steps = np.cumsum(metric * (x - target)), np.append(np.diff(x), 0.0)
        assert (multipliers <= np.where(steps < 0, -down, up) + 1e-7).all()
        assert (multipliers >= np.where(steps > 0, up, -down) - 1e-7).all()
