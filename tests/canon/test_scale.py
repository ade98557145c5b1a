"""Large data, and deep or wide trees. Work is counted in calls and bytes, which do not vary like time."""

import cProfile
import pstats
import sys
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from tests.canon.support import A, N, c, canonical, cases, maximize, minimize, normal, simplex

pytestmark = pytest.mark.filterwarnings("ignore")


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def calls(problem):
    with cProfile.Profile() as profile:
        canonical(problem)
    return pstats.Stats(profile).total_calls


def discounted(count):
    x, total = cp.Variable(count), 0
    for k in range(count):
        total = 0.9 * total + cp.square(x[k] - 1)
    return minimize(total, simplex(x))


def nested(count):
    x = cp.Variable(count, bounds=[0, 1])
    total = x[0]
    for k in range(1, count):
        total = cp.maximum(total, cp.square(x[k] - 0.5))
    return minimize(total)


def chained(count):
    states = [cp.Variable() for _ in range(count + 1)]
    x = cp.Variable(count, bounds=[-1, 1])
    rows = [states[k + 1] == 0.9 * states[k] + x[k] for k in range(count)]
    return minimize(sum(cp.square(state) for state in states), [states[0] == 9, *rows])


def looped(build):
    def problem(count):
        terms, constraints = zip(*(build(cp.Variable(3), k) for k in range(count)))
        return minimize(sum(terms), [part for parts in constraints for part in parts])

    return problem


GROWING = {
    "discounted": discounted,
    "nested": nested,
    "chained": chained,
    "simplices": looped(lambda x, k: (cp.sum_squares(x - k), simplex(x))),
    "balls": looped(lambda x, k: (cp.sum(x), [cp.norm(x - k) <= 1])),
    "ellipsoids": looped(lambda x, k: (cp.sum(x), [cp.quad_form(x, np.eye(3) + k + 1) <= 1])),
    "masks": looped(lambda x, k: (cp.pnorm(cp.multiply([1, 1, 0], x) - k, 3) ** 3, [cp.abs(x) <= 1])),
}


@cases("build", GROWING)
def test_work_is_linear_in_the_terms(build):
    assert calls(build(80)) < 4.5 * calls(build(20))


def test_builtin_sum_of_thousands_of_terms():
    x, target = cp.Variable(2000), np.linspace(-1, 1, 2000)
    result = fw.solve(minimize(sum(cp.square(x[k] - target[k]) for k in range(2000)), [x >= 0]))
    assert result.value == pytest.approx(np.sum(np.minimum(target, 0) ** 2))


def test_tree_deeper_than_the_recursion_limit():
    x, total = cp.Variable(N), cp.Constant(0.0)
    problem = minimize(0, simplex(x))
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(20 * limit)  # CVXPY itself recurses while it builds the tree.
    try:
        for _ in range(limit):
            total = 0.9 * total + c @ x
    finally:
        sys.setrecursionlimit(limit)
    problem.objective.args[0] = total
    assert fw.solve(problem).value == pytest.approx(10 * c.min())


def test_shared_subtrees_are_lowered_once():
    x = cp.Variable(N)
    total, problem = cp.sum_squares(A @ x), minimize(0, simplex(x))
    expected = fw.solve(minimize(total, simplex(x))).value
    for _ in range(40):
        total = 0.5 * total + total / 2
    problem.objective.args[0] = total
    assert fw.solve(problem).value == pytest.approx(expected)


def test_tall_data_is_not_copied():
    matrix, x = cp.Constant(normal(30_000, 128)), cp.Variable(128)
    problem = minimize(cp.sum_squares(matrix @ x - 1) / 7, simplex(x))
    assert peak_bytes(lambda: fw.solve(problem)) < matrix.value.nbytes / 2
    assert problem.status == cp.OPTIMAL


def test_likelihood_that_mixes_linear_and_curved_rows_is_not_written_out():
    matrix, x = cp.Constant(normal(5000, 200)), cp.Variable(200)
    problem = maximize(cp.sum(cp.multiply(normal(5000) > 0, matrix @ x) - cp.logistic(matrix @ x)))
    assert peak_bytes(lambda: canonical(problem)) < matrix.value.nbytes / 2


def test_memory_is_linear_in_the_entries():
    x = cp.Variable(200_000)
    problem = minimize(cp.sum_squares(x), simplex(x))
    assert peak_bytes(lambda: fw.solve(problem)) < 1000 * x.size
    assert problem.value == pytest.approx(1 / x.size)


def test_variance_repeats_no_long_row():
    x, target = cp.Variable(20_000), normal(20_000)
    problem = minimize(x.size * cp.var(x) + cp.sum_squares(x - target))
    assert peak_bytes(lambda: canonical(problem)) < 1000 * x.size
    assert fw.solve(problem).value == pytest.approx(x.size * target.var() / 2)


def test_repeated_column_sums_form_no_kronecker_product():
    Z = cp.Variable((200, 200))
    problem = minimize(cp.sum_squares(Z), [np.ones((200, 200)) @ Z == 1, Z >= 0])
    assert peak_bytes(lambda: canonical(problem)) < 8 * 200**3
    assert canonical(problem).model.blocks.describe() == "simplex × 200"


def test_design_matrix_forms_no_square_of_the_weights():
    w, vectors = cp.Variable(4000), normal(4, 4000)
    problem = maximize(cp.log_det(vectors @ cp.diag(w) @ vectors.T), simplex(w))
    assert peak_bytes(lambda: fw.solve(problem)) < 4000**2
    # The equivalence theorem of Kiefer and Wolfowitz.
    leverages = (vectors * np.linalg.solve(vectors * w.value @ vectors.T, vectors)).sum(axis=0)
    assert leverages.max() == pytest.approx(4, rel=1e-4)
