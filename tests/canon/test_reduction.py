"""Tall least squares is shrunk, and the shrunken term is the same function."""

import gc
import tracemalloc
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fwmodel as fw
from fwmodel.api.calls import compile_problem
from fwmodel.api.options import Options
from fwmodel.canon.assembly import reduction
from tests.checks import assert_solves

DATA = np.random.default_rng(0)
HEIGHT, WIDTH = 4000, 30
A, OTHER = DATA.normal(size=(2, HEIGHT, WIDTH))
TRUTH = DATA.dirichlet(np.ones(WIDTH))
B, WEIGHTS = A @ TRUTH + DATA.normal(size=HEIGHT), DATA.uniform(size=HEIGHT) * (np.arange(HEIGHT) % 7 > 0)
TARGETS, MIX = DATA.normal(size=(HEIGHT, 6)), DATA.normal(size=(WIDTH, WIDTH))


def matrix_of(x):
    return cp.reshape(cp.hstack([x[np.roll(np.arange(WIDTH), k)] for k in range(6)]), (WIDTH, 6), order="F")


SHRUNK = {
    "plain": lambda x, y: cp.sum_squares(A @ x - B),
    "negated and scaled": lambda x, y: cp.sum_squares(B - 3 * (A @ x)) / HEIGHT,
    "squared norm": lambda x, y: cp.norm(A @ x - B) ** 2,
    "norm": lambda x, y: cp.norm(A @ x - B),
    "weighted rows": lambda x, y: cp.sum_squares(cp.multiply(WEIGHTS, A @ x - B)),
    "weighted squares": lambda x, y: WEIGHTS @ cp.square(A @ x - B),
    "some rows": lambda x, y: cp.sum_squares((A @ x + y[0] - B)[np.arange(3000) // 2][::-1]),
    "scaled columns": lambda x, y: cp.sum_squares(A @ cp.multiply(TRUTH, x) - B),
    "intercept": lambda x, y: cp.sum_squares(A @ x + y[0] - B),
    "two matrices": lambda x, y: cp.sum_squares(A @ x + OTHER @ y - B),
    "two matrices, one variable": lambda x, y: cp.sum_squares(A @ x + OTHER @ x - B),
    "two terms": lambda x, y: cp.sum_squares(A @ x - B) + cp.sum_squares(OTHER @ y + B),
    "product of matrices": lambda x, y: cp.sum_squares(A @ (MIX @ x) - B),
    "repeated and zero columns": lambda x, y: cp.sum_squares(
        (A[:, [0, *range(29)]] * (TRUTH > 0.01)) @ x - B
    ),
    "uncentred": lambda x, y: cp.sum_squares((A + 1e4) @ x - (B + 1e4)),
    "sparse, but full": lambda x, y: cp.sum_squares(sp.csc_array(A * (OTHER > 0)) @ x - B),
    "single precision": lambda x, y: cp.sum_squares(fw.operator(A.astype(np.float32)) @ x - B),
    "left product": lambda x, y: cp.sum_squares(A @ matrix_of(x) - TARGETS),
    "right product": lambda x, y: cp.sum_squares(matrix_of(x).T @ A.T - TARGETS.T),
    "left product, weighted rows": lambda x, y: cp.sum_squares(
        cp.multiply(WEIGHTS[:, None], A @ matrix_of(x) - TARGETS)
    ),
}
KEPT = {
    "wide": lambda x, y: cp.sum_squares(A.T @ cp.Variable(HEIGHT) - TRUTH),
    "not squares": lambda x, y: cp.sum(cp.huber(A @ x - B)),
    "masked product": lambda x, y: cp.sum_squares(cp.multiply(TARGETS > 0, A @ matrix_of(x) - TARGETS)),
}


def canonical_of(objective, **options):
    return compile_problem(cp.Problem(cp.Minimize(objective)), Options.read(options))


def shrunk(objective):
    return reduction.reduced(canonical_of(objective).model)


def height_of(model):
    return max(term.map.shape[0] for term in model.smooth.terms)


@pytest.mark.parametrize("name", [*SHRUNK, *KEPT])
def test_the_objective_is_the_same_function(name):
    objective = {**SHRUNK, **KEPT}[name](cp.Variable(WIDTH), cp.Variable(WIDTH))
    canonical = canonical_of(objective)
    model = reduction.reduced(canonical.model)
    assert name == "wide" or (height_of(model) <= 6 * WIDTH) == (name in SHRUNK)
    for x in np.random.default_rng(1).normal(size=(2, model.size)):
        for variable, value in canonical.variables(x):
            variable.value = value
        value = model.wrapper.value(model.smooth.value(x, model.smooth.images(x)) + model.blocks.value(x))
        assert value == pytest.approx(objective.value, rel=1e-11)


def test_negative_weights_are_left_alone():
    x = cp.Variable(WIDTH, bounds=[0, 1])
    objective = cp.sum(cp.exp(x)) - cp.sum_squares(A @ x - B)
    result = fw.solve(cp.Problem(cp.Minimize(objective)), nonconvex=True)
    assert result.value == pytest.approx(objective.value, rel=1e-10)


def test_solution_bound_and_duals():
    x = cp.Variable(WIDTH)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B) / HEIGHT), [x >= 0, cp.sum(x) == 1])
    assert_solves(problem, proved=True)


@pytest.mark.parametrize("noise", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("mean", [0, 100])
@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_near_exact_fits_keep_their_value_and_bound(noise, mean, scale):
    matrix, x = A + mean, cp.Variable(WIDTH, bounds=[-1, 1])
    target = matrix @ TRUTH + noise * OTHER[:, 0]
    # The residual at the truth is known without cancellation, so the optimal value is too.
    residual = (target.astype(np.longdouble) - matrix.astype(np.longdouble) @ TRUTH).astype(float)
    expected = np.linalg.lstsq(matrix, residual)[1][0] * scale**2
    result = fw.solve(cp.Problem(cp.Minimize(cp.sum_squares((scale * matrix) @ x - scale * target))))
    # Rounding the data once moves the optimal value by this share.
    rounding = np.finfo(float).eps * (1 + mean) / noise
    assert result.status == cp.OPTIMAL
    assert abs(result.value - expected) <= (1e-6 + rounding) * expected
    assert result.bound <= expected * (1 + 1e-10 + rounding)


def test_an_exact_fit_is_zero():
    x = cp.Variable(WIDTH, nonneg=True)
    result = fw.solve(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - A @ TRUTH)), [cp.sum(x) == 1]))
    assert result.status == cp.OPTIMAL and 0 <= result.value <= 1e-20
    np.testing.assert_allclose(x.value, TRUTH, atol=1e-12)


def test_free_variables_with_dependent_columns():
    matrix, x = A[:, [0, *range(29)]], cp.Variable(WIDTH)
    result = fw.solve(cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - B))))
    assert result.status == cp.OPTIMAL and np.abs(x.value).max() < 10
    assert result.value == pytest.approx(np.linalg.lstsq(A[:, :29], B)[1][0], rel=1e-6)


@pytest.mark.skipif(cp.__version__.startswith("1.8."), reason="its Constant is a view, which keeps no factor")
def test_re_solves_reuse_the_factor_until_the_row_weights_change(monkeypatch):
    factored, factor = [], reduction.gram_triangle
    monkeypatch.setattr(reduction, "gram_triangle", lambda tall: factored.append(1) or factor(tall))
    x, intercept, target, weights = cp.Variable(WIDTH), cp.Variable(), *map(cp.Parameter, [HEIGHT] * 2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(weights, A @ x + intercept - target))))
    design = np.column_stack([A, np.ones(HEIGHT)])
    for target.value, weights.value, count in [
        (B, WEIGHTS, 1),
        (B, WEIGHTS, 1),
        (OTHER[:, 0], WEIGHTS, 1),
        (OTHER[:, 0], 1 + WEIGHTS, 2),
    ]:
        expected = np.linalg.lstsq(weights.value[:, None] * design, weights.value * target.value)[1][0]
        assert fw.solve(problem).value == pytest.approx(expected, rel=1e-6)
        assert len(factored) == count


def test_a_parameter_matrix_is_factored_again():
    x, matrix = cp.Variable(WIDTH), cp.Parameter(A.shape, value=A.copy())
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - B)))
    fw.solve(problem)
    matrix.value[:] = OTHER
    assert fw.solve(problem).value == pytest.approx(np.linalg.lstsq(OTHER, B)[1][0], rel=1e-6)


def test_the_kept_factor_does_not_keep_the_data_alive():
    constant = cp.Constant(A.copy())
    data = weakref.ref(constant.value)
    shrunk(cp.sum_squares(constant @ cp.Variable(WIDTH) - B))
    del constant
    gc.collect()
    assert data() is None


@pytest.mark.parametrize("mean", [0, 1e4])
def test_memory_stays_small(mean):
    matrix = np.random.default_rng(1).standard_normal((100_000, 120), dtype=np.float32) + mean
    objective = cp.sum_squares(fw.operator(matrix) @ cp.Variable(120) - np.ones(100_000))
    tracemalloc.start()
    try:
        assert height_of(shrunk(objective)) == 120
        assert tracemalloc.get_traced_memory()[1] < matrix.nbytes / 2
    finally:
        tracemalloc.stop()
