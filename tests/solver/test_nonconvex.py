"""Nonconvex objectives end at stationary points, checked with gradients written out by hand."""

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw

rng = np.random.default_rng(0)
A, b = rng.standard_normal((12, 6)), rng.standard_normal(12)
Q = A[:6] + A[:6].T
x = cp.Variable(6)
OBJECTIVES = {
    "indefinite": (cp.quad_form(x, Q) + b[:6] @ x, lambda x: 2 * Q @ x + b[:6]),
    "bilinear": (x @ (A[6:] @ x), lambda x: (A[6:] + A[6:].T) @ x),
    "concave": (-cp.sum_squares(A @ x - b), lambda x: -2 * A.T @ (A @ x - b)),
    "difference": (
        cp.sum_squares(A @ x - b) - cp.sum(cp.exp(x)),
        lambda x: 2 * A.T @ (A @ x - b) - np.exp(x),
    ),
    "log penalty": (
        cp.sum_squares(A @ x - b) + cp.sum(cp.log(2 + x)),
        lambda x: 2 * A.T @ (A @ x - b) + 1 / (2 + x),
    ),
    "products": (
        cp.sum(cp.multiply(A[:6] @ x, A[6:] @ x - 1)),
        lambda x: A[:6].T @ (A[6:] @ x - 1) + A[6:].T @ A[:6] @ x,
    ),
    "phase retrieval": (
        cp.sum_squares(cp.square(A @ x) - b**2),
        lambda x: 4 * A.T @ (((A @ x) ** 2 - b**2) * (A @ x)),
    ),
}
# Each set, with the least value of ⟨g, v⟩ on it.
SETS = {
    "box": ([cp.abs(x) <= 1], lambda g: -np.abs(g).sum()),
    "simplex": ([x >= 0, cp.sum(x) == 1], lambda g: g.min()),
    "ball": ([cp.norm(x) <= 1], lambda g: -np.linalg.norm(g)),
    "l1 ball": ([cp.norm1(x) <= 1], lambda g: -np.abs(g).max()),
}


@pytest.mark.parametrize("region", SETS)
@pytest.mark.parametrize("name", OBJECTIVES)
def test_ends_at_a_stationary_point(name, region):
    (objective, gradient), (constraints, least) = OBJECTIVES[name], SETS[region]
    result = fw.solve(cp.Problem(cp.Minimize(objective), constraints), nonconvex=True, warm_start=False)
    assert result.status == cp.OPTIMAL and result.bound is None and "stationary" in result.message
    assert result.value == pytest.approx(objective.value)
    slope = gradient(x.value)
    assert slope @ x.value - least(slope) <= 1.01e-6 * abs(result.value) + 1e-12
    assert all(constraint.value(1e-12) for constraint in constraints)
    assert (np.diff(result.history.value) <= 1e-12 * np.abs(result.history.value).max()).all()


@pytest.mark.parametrize("name", OBJECTIVES)
def test_needs_the_option(name):
    x.value = None
    with pytest.raises(cp.error.DCPError, match=r"var\d+.*nonconvex=True"):
        fw.solve(cp.Problem(cp.Minimize(OBJECTIVES[name][0]), SETS["box"][0]))
    assert x.value is None


def test_the_option_keeps_a_convex_problems_bound():
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), SETS["simplex"][0])
    assert fw.solve(problem, nonconvex=True).bound == pytest.approx(problem.solve("CLARABEL"), rel=1e-5)


def test_a_nonconvex_constraint_is_refused():
    with pytest.raises(fw.UnsupportedProblem, match="constraint"):
        fw.solve(cp.Problem(cp.Minimize(cp.sum(x)), [x >= 0, cp.sum_squares(x) >= 1]), nonconvex=True)


def test_leaves_the_saddle_at_zero_for_the_top_eigenvector():
    problem = cp.Problem(cp.Maximize(cp.quad_form(x, Q)), [cp.norm(x) <= 1])
    result = fw.solve(problem, nonconvex=True, warm_start=False)
    assert result.value == pytest.approx(np.linalg.eigvalsh(Q)[-1], rel=1e-5)


def test_an_unbounded_descent_is_not_called_optimal():
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, Q)), [x[0] >= 0])
    assert fw.solve(problem, nonconvex=True, warm_start=False).status == cp.UNBOUNDED


def test_coupled_constraints_meet_the_kkt_conditions():
    rows, box = A[:2] @ x == 0.3, [x >= -1, x <= 1]
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, Q)), [rows, *box])
    result = fw.solve(problem, nonconvex=True, warm_start=False)
    assert result.status == cp.OPTIMAL and result.bound is None and rows.value(1e-6)
    slope = 2 * Q @ x.value + A[:2].T @ rows.dual_value
    assert slope @ x.value + np.abs(slope).sum() <= 1e-4 * abs(result.value)


def test_free_factors_reach_the_best_low_rank_fit():
    U, V = cp.Variable((12, 2)), cp.Variable((2, 6))
    result = fw.solve(cp.Problem(cp.Minimize(cp.sum_squares(U @ V - A))), nonconvex=True)
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx((np.linalg.svd(A)[1][2:] ** 2).sum(), rel=1e-5)


def factorization():
    rng = np.random.default_rng(1)
    data = rng.uniform(0, 2, (20, 3)) @ rng.dirichlet(np.ones(3), 25).T
    U, V = cp.Variable((20, 3)), cp.Variable((3, 25))
    objective = cp.sum_squares(data - U @ V) / 2 + 0.01 * (cp.sum_squares(U) + cp.sum_squares(V))
    return cp.Problem(cp.Minimize(objective), [U >= 0, U <= 2, V >= 0, cp.sum(V, axis=0) == 1]), U, V, data


def test_the_default_start_breaks_symmetry():
    problem, U, V, data = factorization()
    result = fw.solve(problem, nonconvex=True)
    assert result.status == cp.OPTIMAL
    assert np.linalg.norm(U.value @ V.value - data) <= 0.1 * np.linalg.svd(data)[1][1]
    assert (result.hints.nu, result.hints.rho, result.hints.kappa) == (1, 2, 0.02)
    assert result.hints.case.startswith("(ii)")


def test_the_start_is_seeded():
    problem = factorization()[0]
    options = {"nonconvex": True, "warm_start": False, "tol": 1e-2}
    first, again, other = (fw.solve(problem, seed=seed, **options).history.value for seed in (3, 3, 4))
    assert list(first) == list(again) and first[0] != other[0]


def test_the_start_picks_the_local_minimum():
    t = cp.Variable()
    problem = cp.Problem(cp.Minimize(-cp.square(t)), [t >= -1, t <= 2])
    for start, end in [(-0.5, -1), (0.5, 2)]:
        t.value = start
        problem.solve(method="fw", nonconvex=True)
        assert t.value == end


def test_minimized_roots_end_at_a_vertex():
    w, cost = cp.Variable(12, nonneg=True), np.abs(b)
    result = fw.solve(
        cp.Problem(cp.Minimize(cp.sum(cp.sqrt(w)) + cost @ w), [cp.sum(w) == 1]), nonconvex=True
    )
    assert result.status == cp.OPTIMAL and np.count_nonzero(w.value) == 1
    assert result.value == pytest.approx(1 + cost[w.value.argmax()])
