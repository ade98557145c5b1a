"""Transport polytopes, in their usual spellings and under each kind of cost."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import fwmodel as fw
from fwmodel.canon.pipeline import canonicalize
from fwmodel.deadline import OutOfTime
from fwmodel.oracles.marginals import Balancing, Regularizer, sums_of
from fwmodel.oracles.separable import Separable
from fwmodel.oracles.transport import Transport
from tests.checks import assert_solves

M, N = 18, 24
DATA = np.random.default_rng(0)
SOURCES, SINKS = DATA.random((M, 2)), DATA.random((N, 2))
C = ((SOURCES[:, None] - SINKS) ** 2).sum(axis=2)
A, B = DATA.dirichlet(np.full(M, 3.0)), DATA.dirichlet(np.full(N, 3.0))
GAPS = np.where(np.arange(M) % 5 == 0, 0.0, A) / A[np.arange(M) % 5 > 0].sum()
WALLS = np.where(DATA.random((M, N)) < 0.3, 1e4, 0.0)


def price(X, cost=C):
    return cp.sum(cp.multiply(cost, X))


def sums(X, a=A):
    return [cp.sum(X, axis=1) == a, cp.sum(X, axis=0) == B, X >= 0]


HELD = {
    "linear": lambda X: (price(X), sums(X)),
    "by products": lambda X: (
        cp.trace(C.T @ X),
        [np.ones(M) @ X == B, 3 * X @ np.ones(N) == 3 * A, X >= 0, X <= 1],
    ),
    "by loops": lambda X: (
        -price(X),
        [cp.sum(X[:, j]) == B[j] for j in range(N)] + [A[i] - cp.sum(X[i]) == 0 for i in range(M)] + [X >= 0],
    ),
    "spare supply": lambda X: (price(X), [cp.sum(X, axis=1) <= 1.4 * A, cp.sum(X, axis=0) >= B, X >= 0]),
    "profits": lambda X: (price(X, C - 0.1), [cp.sum(X, axis=1) <= 2 * A, cp.sum(X, axis=0) >= B, X >= 0]),
    "barred routes": lambda X: (price(X, C + WALLS), sums(X)),
    "empty sources": lambda X: (price(X), sums(X, GAPS)),
    "rounded totals": lambda X: (price(X), sums(X, A * (1 + 1e-12))),
    "ridge": lambda X: (price(X) + 0.5 * cp.sum_squares(X), sums(X, GAPS)),
    "projection": lambda X: (price(cp.square(X - C / 20), 1 + C), sums(X)),
    "entropy": lambda X: (price(X) - 0.01 * cp.sum(cp.entr(X)), sums(X)[:2]),
    "entropy, empty sources": lambda X: (price(X) - 0.1 * cp.sum(cp.entr(X)), sums(X, GAPS)),
    "little entropy": lambda X: (price(X) - 1e-5 * cp.sum(cp.entr(X)), sums(X)),
    "divergence": lambda X: (cp.sum(cp.kl_div(X, np.exp(-20 * C))), sums(X)),
    "ridge and entropy": lambda X: (price(X) + 9 * cp.sum_squares(X) - 0.01 * cp.sum(cp.entr(X)), sums(X)),
    "entropy and a fit": lambda X: (
        9 * cp.sum_squares(X @ SINKS) + price(X) - 0.05 * cp.sum(cp.entr(X)),
        sums(X),
    ),
    "uneven entropy": lambda X: (price(X) - price(cp.entr(X), 0.1 + C), sums(X)),
    "power": lambda X: (price(X) + 100 * cp.sum(X**3), sums(X)),
    "logarithm": lambda X: (price(X) - 1e-3 * cp.sum(cp.log(X)), sums(X)),
}
OTHERS = {
    "capacities": lambda X: (price(X), [*sums(X), X <= 0.02]),
    "a side row": lambda X: (price(X), [*sums(X), X[0, 0] + X[1, 1] >= 0.01]),
    "low rank": lambda X: (price(X) + cp.sum_squares(X @ SINKS), sums(X)),
}


def build(spelling):
    objective, constraints = spelling(cp.Variable((M, N)))
    return cp.Problem(cp.Minimize(objective), constraints)


@pytest.mark.parametrize("name", HELD | OTHERS)
def test_spelling(name):
    problem = build((HELD | OTHERS)[name])
    assert isinstance(canonicalize(problem).model.blocks.blocks[0], Transport) == (name in HELD)
    assert_solves(problem, proved=True if name in HELD else None)


def test_unequal_totals_are_infeasible():
    assert fw.solve(build(lambda X: (price(X), sums(X, 1.01 * A)))).status == cp.INFEASIBLE


def test_linear_oracle_is_exact_from_one_cost_to_the_next():
    rng, order = np.random.default_rng(1), 40
    ones, bounds = np.ones(2 * order), Separable(np.zeros(order**2), np.full(order**2, np.inf))
    block = Transport(bounds, ones, ones, order)
    noise = rng.normal(size=(order, order))
    costs = [
        noise,
        1e-150 * noise.T,
        rng.integers(0, 3, noise.shape) + 1e-9 * noise,
        1e12 * (noise > 0) + noise.T,
    ]
    for cost in [*costs, 1e6 * noise[0] + noise, np.ones(noise.shape), 0 * noise]:
        plan = block.minimize_linear(cost.ravel()).reshape(cost.shape)
        np.testing.assert_allclose(sums_of(plan), 1.0, rtol=1e-12)
        assert plan.min() >= 0
        assert np.vdot(cost, plan) == pytest.approx(cost[linear_sum_assignment(cost)].sum(), rel=1e-12, abs=0)


@pytest.mark.parametrize("weight", [1.0, 1e-3, 1e-8])
def test_entropic_plan_matches_marginals_with_thin_tails(weight):
    grid = np.linspace(0, 1, 60)
    bumps = np.exp(-(((grid - [[0.2], [0.7]]) / [[0.05], [0.12]]) ** 2))
    marginals, cost = (bumps / bumps.sum(axis=1)[:, None]).ravel(), np.subtract.outer(grid, grid) ** 2
    with np.errstate(all="ignore"):
        solved = Balancing(cost, marginals, Regularizer(None, weight)).solve()
    np.testing.assert_allclose(sums_of(solved.plan), marginals, rtol=1e-9, atol=1e-14)
    slopes = cost + np.add.outer(*solved.multipliers.reshape(2, -1)) + weight * (1 + np.log(solved.plan))
    assert slopes.min() > -1e-12 and np.abs(slopes[solved.plan > 1e-90]).max() < 1e-12


def test_a_time_limit_inside_an_oracle_keeps_the_point(monkeypatch):
    calls = iter(range(5))

    def run_out():
        if next(calls, None) is None:
            raise OutOfTime

    monkeypatch.setattr("fwmodel.oracles.marginals.check_time", run_out)
    problem = build(HELD["power"])
    with pytest.warns(UserWarning):
        result = fw.solve(problem)
    assert result.status == cp.USER_LIMIT and result.value == pytest.approx(problem.objective.value)
    assert max(constraint.violation().max() for constraint in problem.constraints) < 1e-9
