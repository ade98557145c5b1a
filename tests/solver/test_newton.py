"""The Newton corrector's parts, and the problems that need them."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp

from benchmarks import routes
from benchmarks.large import fft_deconvolution
from benchmarks.problems import HARDER, QUICK_SIZES, STANDARD, completion, correlated
from fwmodel.linear import Dense
from fwmodel.solver.correctors.newton.box_qp import BoxQP
from fwmodel.solver.linsys.base import SchurSystem
from fwmodel.solver.linsys.batched import BatchedKKTSystem
from fwmodel.solver.linsys.dense import DenseSystem
from fwmodel.solver.linsys.layout import ColumnStore
from tests.checks import assert_solves, clarabel_value


def random_program(rng, size, correlation):
    columns = correlated(rng, 2 * size, size, correlation) / (2 * size) ** 0.5
    row = rng.random(size) / size**0.5
    lower = np.where(rng.random(size) < 0.8, -rng.random(size) * (rng.random(size) < 0.5), -np.inf)
    upper = np.where(rng.random(size) < 0.5, rng.random(size), np.inf)
    return columns.T @ columns + np.outer(row, row), row, rng.standard_normal(size), lower, upper


def assert_minimal(move, matrix, row, cost, lower, upper):
    d = cp.Variable(cost.size)
    limits = [row @ d == 0, d >= np.maximum(lower, -1e5), d <= np.minimum(upper, 1e5)]
    expected = clarabel_value(
        cp.Problem(cp.Minimize(cost @ d + cp.quad_form(d, cp.psd_wrap(matrix)) / 2), limits)
    )
    assert (move >= lower).all() and (move <= upper).all() and abs(row @ move) <= 1e-9 * np.abs(move).max()
    assert cost @ move + move @ matrix @ move / 2 == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("correlation", [0, 0.999])
@pytest.mark.parametrize("size", [3, 30, 150])
@pytest.mark.parametrize("first_side", [0, -1])
def test_a_program_is_solved_from_any_face(size, correlation, first_side):
    matrix, row, cost, lower, upper = parts = random_program(np.random.default_rng(size), size, correlation)
    program = BoxQP(
        SchurSystem(DenseSystem(matrix), row[None], np.arange(size)), cost, lower, upper, np.full(size, 1e-14)
    )
    with np.errstate(all="ignore"):
        answer = program.solve(first_side * np.isfinite(lower), lambda: False)
    assert_minimal(answer.move, *parts)


def test_a_batch_solves_each_of_its_members():
    rng = np.random.default_rng(0)
    members = [random_program(rng, 7, correlation) for correlation in [0, 0.9, 0.999] * 10]
    matrix, row, cost, lower, upper = (np.stack(parts, axis=-1) for parts in zip(*members))
    program = BoxQP(
        BatchedKKTSystem(matrix, row, np.arange(cost.size).reshape(cost.shape)),
        cost,
        lower,
        upper,
        np.full(cost.shape, 1e-14),
    )
    with np.errstate(all="ignore"):
        answer = program.solve(np.zeros(cost.shape, dtype=int), lambda: False)
    for move, parts in zip(answer.move.T, members):
        assert_minimal(move, *parts)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_column_store_follows_a_changing_working_set(is_weighted):
    rng = np.random.default_rng(0)
    matrix, weights = rng.standard_normal((20, 2000)), 2 + is_weighted * rng.random(20)
    store = ColumnStore(Dense(matrix))
    for size in (5, 80, 80, 3, 200, 200, 200, 10):
        index = np.sort(rng.choice(2000, size, replace=False))
        columns, values = matrix[:, index], rng.standard_normal(size)
        np.testing.assert_allclose(store.gram(index, weights), columns.T * weights @ columns, atol=1e-12)
        np.testing.assert_array_equal(store.columns(index), columns)
        np.testing.assert_allclose(store.apply(index, values), columns @ values, atol=1e-12)


@pytest.mark.parametrize("corrective", ["auto", "newton"])
@pytest.mark.parametrize("name", [*STANDARD, *HARDER])
def test_the_benchmark_problems_agree_with_clarabel(name, corrective):
    problem = {**STANDARD, **HARDER}[name](np.random.default_rng(1), **QUICK_SIZES[name])
    assert_solves(problem, duals=False, corrective=corrective)


SETS = {
    "free": lambda x: [],
    "l1 ball": lambda x: [cp.norm1(x) <= 3],
    "l3 ball": lambda x: [cp.norm(x, 3) <= 0.5],
    "box": lambda x: [cp.abs(x) <= 0.3],
}


@pytest.mark.parametrize("region", SETS)
@pytest.mark.parametrize("p", [1.02, 1.1, 1.3])
def test_losses_near_the_absolute_value_take_few_steps(p, region):
    rng, x = np.random.default_rng(0), cp.Variable(20)
    matrix = rng.standard_normal((50, 20))
    residual = matrix @ x - 0.3 * matrix @ rng.standard_normal(20) - rng.standard_t(2, 50)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.abs(residual) ** p)), SETS[region](x))
    assert assert_solves(problem, proved=region != "free").iterations < 40


def test_residuals_that_vanish_at_the_optimum_do_not_hide_the_gap():
    rng, x = np.random.default_rng(0), cp.Variable(10, bounds=[-1, 1])
    loss = cp.sum(cp.abs(cp.cumsum(x) - 2 * rng.standard_normal(10)) ** 1.3)
    assert_solves(cp.Problem(cp.Minimize(loss)), proved=True)


@pytest.mark.parametrize(
    "region",
    [
        lambda X: [X >= 0, cp.sum(X, axis=0) == 1],
        lambda X: [X >= 0, X <= 0.4, cp.sum(X, axis=0) <= 1],
        lambda X: [X >= 0],
        lambda X: [cp.sum(cp.abs(X), axis=0) <= 0.8],
        lambda X: [X >= 0, cp.sum(X, axis=1) == 30],
    ],
    ids=["simplices", "capped", "orthant", "l1 balls", "across the groups"],
)
def test_many_small_ill_conditioned_groups(region):
    rng, X = np.random.default_rng(0), cp.Variable((5, 150))
    spectra = correlated(rng, 12, 5, 0.999) + 1
    image = spectra @ rng.dirichlet(np.ones(5), 150).T + 0.05 * rng.standard_normal((12, 150))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(spectra @ X - image)), region(X))
    assert assert_solves(problem, duals=False).iterations < 40


def test_a_banded_ill_conditioned_problem():
    rng, x = np.random.default_rng(0), cp.Variable(4000, bounds=[-0.5, 0.5])
    signal = np.sin(np.linspace(0, 20, 4000)) + rng.standard_normal(4000)
    bend = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(3998, 4000))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - signal) + 1e4 * cp.sum_squares(bend @ x)))
    assert assert_solves(problem, duals=False).iterations < 100


@pytest.mark.parametrize(("shape", "rank"), [((70, 90), 2), ((90, 70), 30)])
def test_tracked_proximal_points_reach_a_proved_optimum(shape, rank):
    rng = np.random.default_rng(0)
    problem = completion(
        rng, rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1])), 0.6
    )
    value, (estimate,), (ball,) = problem.solve(method="fw"), problem.variables(), problem.constraints
    gradient = problem.objective.expr.grad[estimate].toarray().reshape(shape, order="F")
    radius = ball.args[1].value
    assert problem.status == cp.OPTIMAL and np.linalg.norm(estimate.value, "nuc") <= radius * (1 + 1e-12)
    assert np.vdot(gradient, estimate.value) + radius * np.linalg.norm(gradient, 2) <= 1.001e-6 * value


def test_a_squared_rough_norm_with_vanishing_residuals():
    x = cp.Variable(4, bounds=[-4, 4])
    assert_solves(cp.Problem(cp.Minimize(cp.pnorm(cp.cumsum(x), 1.5) ** 2 + cp.sum(x))), proved=True)


def test_a_sparse_hessian_with_a_few_dense_rows(monkeypatch):
    monkeypatch.setattr("fwmodel.canon.assembly.assemble.place_flows", lambda *_: False)
    problem = routes.build("flow_40", "rank_3")
    assert assert_solves(problem, duals=False).iterations < 60


def test_one_row_that_ties_two_groups():
    rng, X = np.random.default_rng(0), cp.Variable((5, 150), nonneg=True)
    spectra = correlated(rng, 12, 5, 0.99) + 1
    fit = cp.sum_squares(spectra @ X - spectra @ rng.dirichlet(np.ones(5), 150).T - 0.1)
    for other in (1, 2, 3):
        problem = cp.Problem(cp.Minimize(fit), [cp.sum(X, axis=0) == 1, X[0, 0] + X[0, other] >= 1.5])
        assert assert_solves(problem, duals=False).iterations < 60


def test_proximal_steps_take_over_where_conjugate_gradients_keep_changing_face(monkeypatch):
    """Newton steps alone need about 35,000 blurs."""
    blurs, transform = [], scipy.fft.rfft2
    monkeypatch.setattr(scipy.fft, "rfft2", lambda image: blurs.append(1) or transform(image))
    problem = fft_deconvolution(np.random.default_rng(0), 128, 128)
    problem.solve(method="fw")
    assert problem.status == cp.OPTIMAL and len(blurs) < 22_000
