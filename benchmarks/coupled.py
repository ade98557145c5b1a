"""Models that need multipliers. Each takes a generator and a size."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from fwmodel.arrays import Array


def market(rng: Generator, n: int) -> tuple[Array, Array]:
    loadings = 0.1 * rng.standard_normal((n, 5)) + 0.02
    return 0.05 + 0.05 * rng.standard_normal(n), loadings @ loadings.T + np.diag(rng.uniform(0.02, 0.2, n))


def sector_limits(rng: Generator, n: int) -> cp.Problem:
    mean, covariance = market(rng, n)
    sectors = np.eye(5)[np.arange(n) % 5].T
    w = cp.Variable(n, nonneg=True)
    limits = [cp.sum(w) == 1, w <= 0.2, sectors @ w <= 0.22, mean @ w >= 0.08]
    return cp.Problem(cp.Minimize(cp.quad_form(w, covariance)), limits)


def risk_cap(rng: Generator, n: int) -> cp.Problem:
    mean, covariance = market(rng, n)
    w = cp.Variable(n, nonneg=True)
    return cp.Problem(cp.Maximize(mean @ w), [cp.sum(w) == 1, cp.quad_form(w, covariance) <= 0.015])


def leverage_limit(rng: Generator, n: int) -> cp.Problem:
    mean, covariance = market(rng, n)
    w = cp.Variable(n)
    return cp.Problem(
        cp.Maximize(mean @ w - cp.quad_form(w, covariance)), [cp.sum(w) == 1, cp.norm1(w) <= 1.6]
    )


def entropy_balancing(rng: Generator, n: int) -> cp.Problem:
    covariates = rng.standard_normal((6, 5 * n)) * np.logspace(-2, 3, 6)[:, None]
    w = cp.Variable(5 * n)
    target = covariates @ rng.dirichlet(np.full(5 * n, 0.1))
    return cp.Problem(cp.Maximize(cp.sum(cp.entr(w))), [cp.sum(w) == 1, covariates @ w == target])


def _transport(rng: Generator, n: int, regularizer: Callable[[cp.Variable], Any]) -> cp.Problem:
    n = n // 3
    sources, sinks = rng.random((2, n, 2))
    cost = ((sources[:, None] - sinks) ** 2).sum(axis=2)
    supply, demand = rng.dirichlet(np.full(n, 5.0), 2)
    plan = cp.Variable((n, n), nonneg=True)
    objective = cp.sum(cp.multiply(cost, plan)) + regularizer(plan)
    return cp.Problem(
        cp.Minimize(objective), [cp.sum(plan, axis=1) == supply, cp.sum(plan, axis=0) == demand]
    )


def entropic_transport(rng: Generator, n: int) -> cp.Problem:
    return _transport(rng, n, lambda plan: -0.01 * cp.sum(cp.entr(plan)))


def quadratic_transport(rng: Generator, n: int) -> cp.Problem:
    return _transport(rng, n, cp.sum_squares)


def linear_transport(rng: Generator, n: int) -> cp.Problem:
    return _transport(rng, n, lambda plan: 0)


def control(rng: Generator, n: int) -> cp.Problem:
    """Over n steps, to a terminal state."""
    A = np.eye(4) + 0.1 * rng.standard_normal((4, 4))
    A, B = A / np.abs(np.linalg.eigvals(A)).max(), rng.standard_normal((4, 2))
    x, u = cp.Variable((4, n + 1), name="x"), cp.Variable((2, n))
    rows = [x[:, 0] == rng.standard_normal(4), x[:, n] == 0, cp.abs(u) <= 0.5]
    rows += [x[:, t + 1] == A @ x[:, t] + B @ u[:, t] for t in range(n)]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), rows)


def control_with_state_limits(rng: Generator, n: int) -> cp.Problem:
    problem = control(rng, n)
    return cp.Problem(problem.objective, [*problem.constraints, cp.abs(problem.var_dict["x"]) <= 10])


def l1_regression(rng: Generator, n: int) -> cp.Problem:
    A, w = rng.standard_normal((2 * n, n)), cp.Variable(n, nonneg=True)
    b = A[:, :5].mean(axis=1) + 0.1 * rng.standard_t(2, 2 * n)
    return cp.Problem(cp.Minimize(cp.norm1(A @ w - b)), [cp.sum(w) == 1])


def chebyshev_regression(rng: Generator, n: int) -> cp.Problem:
    A, x = rng.standard_normal((4 * n, n // 2)), cp.Variable(n // 2)
    return cp.Problem(cp.Minimize(cp.norm_inf(A @ x - rng.standard_normal(4 * n))))


def cvar(rng: Generator, n: int) -> cp.Problem:
    returns = 0.001 + 0.01 * rng.standard_normal((5 * n, 1)) + 0.02 * rng.standard_normal((5 * n, n // 2))
    w, level = cp.Variable(n // 2, nonneg=True), cp.Variable()
    shortfall = level + cp.sum(cp.pos(-returns @ w - level)) / (0.05 * len(returns))
    return cp.Problem(cp.Minimize(shortfall), [cp.sum(w) == 1])


def cvar_limit(rng: Generator, n: int) -> cp.Problem:
    returns = 0.001 + 0.02 * rng.standard_normal((5 * n, n // 2))
    w, level = cp.Variable(n // 2, nonneg=True), cp.Variable()
    shortfall = level + cp.sum(cp.pos(-returns @ w - level)) / (0.05 * len(returns))
    return cp.Problem(cp.Maximize(returns.mean(axis=0) @ w), [cp.sum(w) == 1, shortfall <= 0.012])


def support_vector_machine(rng: Generator, n: int) -> cp.Problem:
    A = rng.standard_normal((5 * n, n // 2))
    labels = np.sign(A[:, :3].sum(axis=1) + rng.standard_normal(5 * n))
    w, c = cp.Variable(n // 2), cp.Variable()
    return cp.Problem(cp.Minimize(cp.sum(cp.pos(1 - cp.multiply(labels, A @ w + c))) + cp.sum_squares(w)))


def trend_filtering(rng: Generator, n: int) -> cp.Problem:
    signal = np.cumsum(
        np.cumsum(rng.standard_normal(5 * n) * (rng.random(5 * n) < 0.03))
    ) + rng.standard_normal(5 * n)
    x = cp.Variable(5 * n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - signal) + 50 * cp.norm1(cp.diff(x, 2))))


def isotonic_regression(rng: Generator, n: int) -> cp.Problem:
    x = cp.Variable(5 * n)
    return cp.Problem(
        cp.Minimize(cp.sum_squares(x - np.linspace(0, 3, x.size) - rng.standard_normal(x.size))),
        [cp.diff(x) >= 0],
    )


def image_denoising(rng: Generator, n: int) -> cp.Problem:
    n = n // 4
    image = (np.add.outer(np.arange(n), np.arange(n)) > n) + 0.2 * rng.standard_normal((n, n))
    x = cp.Variable((n, n))
    return cp.Problem(cp.Minimize(cp.sum_squares(x - image) + 0.4 * cp.tv(x)))


def e_optimal_design(rng: Generator, n: int) -> cp.Problem:
    V, w = rng.standard_normal((5, n)), cp.Variable(n, nonneg=True)
    return cp.Problem(cp.Maximize(cp.lambda_min(V @ cp.diag(w) @ V.T)), [cp.sum(w) == 1])


def max_cut(rng: Generator, n: int) -> cp.Problem:
    weights = rng.standard_normal((n // 5, n // 5))
    X = cp.Variable(weights.shape, PSD=True)
    return cp.Problem(cp.Maximize(cp.trace((weights + weights.T) @ X)), [cp.diag(X) == 1])


def robust_pca(rng: Generator, n: int) -> cp.Problem:
    n = n // 6
    data = (
        np.outer(*rng.standard_normal((2, n)))
        + 5 * (rng.random((n, n)) < 0.05)
        + 0.01 * rng.standard_normal((n, n))
    )
    low_rank = cp.Variable((n, n))
    return cp.Problem(cp.Minimize(cp.normNuc(low_rank) + cp.sum(cp.abs(data - low_rank)) / n**0.5))


def basis_pursuit(rng: Generator, n: int) -> cp.Problem:
    A, x = rng.standard_normal((n // 3, n)), cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.norm1(x)), [A @ x == A[:, : n // 6] @ rng.standard_normal(n // 6)])


def square_root_lasso(rng: Generator, n: int) -> cp.Problem:
    A, x = rng.standard_normal((n, n)), cp.Variable(n)
    return cp.Problem(
        cp.Minimize(cp.norm(A @ x - A[:, :4].sum(axis=1) - rng.standard_normal(n)) + 2 * cp.norm1(x))
    )


def linear_program(rng: Generator, n: int) -> cp.Problem:
    A, x = rng.standard_normal((2 * n, n)), cp.Variable(n)
    costs = -A.T @ (rng.random(2 * n) * (rng.random(2 * n) < 0.6))
    return cp.Problem(cp.Minimize(costs @ x), [A @ x <= rng.random(2 * n)])


def facility_location(rng: Generator, n: int) -> cp.Problem:
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(sum(cp.norm(x - site) for site in rng.standard_normal((n, 2)))))


MODELS: dict[str, Callable[[Generator, int], cp.Problem]] = {
    build.__name__: build
    for build in (
        sector_limits,
        risk_cap,
        leverage_limit,
        entropy_balancing,
        entropic_transport,
        quadratic_transport,
        linear_transport,
        control,
        control_with_state_limits,
        l1_regression,
        chebyshev_regression,
        cvar,
        cvar_limit,
        support_vector_machine,
        trend_filtering,
        isotonic_regression,
        image_denoising,
        e_optimal_design,
        max_cut,
        robust_pca,
        basis_pursuit,
        square_root_lasso,
        linear_program,
        facility_location,
    )
}
