"""Re-solves skip the factorizations that they can, and never use a stale one."""

import gc
import weakref

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from fwmodel.canon import memo, products, regions
from tests.canon.support import canonical, cases, maximize, minimize, normal, simplex

SIZE = 210
FACTOR, GAINS = normal(2 * SIZE, SIZE), normal(SIZE)
MATRIX = FACTOR.T @ FACTOR


def counted(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(1) or function(*given))
    return calls


FORMS = {
    "quad_form": lambda x, matrix: cp.quad_form(x, matrix),
    "product": lambda x, matrix: 0.5 * x.T @ matrix @ x,
}


@cases("form", FORMS)
def test_convexity_is_tested_once_for_each_matrix(form, monkeypatch):
    calls = counted(monkeypatch, products, "curvature_of")
    x, matrix = cp.Variable(SIZE), cp.Parameter(MATRIX.shape, symmetric=True, value=MATRIX.copy())
    for data in (MATRIX, matrix):
        problem = minimize(form(x, data), simplex(x))
        canonical(problem), canonical(problem)
    assert len(calls) == 2
    matrix.value[-1, -1] = -1.0
    with pytest.raises(cp.DCPError):
        canonical(problem)


def test_a_product_uses_the_constant_itself():
    x, matrix = cp.Variable(SIZE), cp.Constant(MATRIX)
    [term] = canonical(minimize(0.5 * x.T @ matrix @ x, simplex(x))).model.smooth.terms
    assert np.shares_memory(term.function.matrix.matrix, matrix.value) and term.weights == [0.5]


def test_a_sweep_over_the_radius_factors_an_ellipsoid_once(monkeypatch):
    calls = counted(monkeypatch, regions, "_axes")
    x, level = cp.Variable(SIZE), cp.Parameter()
    problem = maximize(GAINS @ x, [cp.quad_form(x, MATRIX) <= level])
    for level.value in (1.0, 7.0):
        expected = (level.value * GAINS @ np.linalg.solve(MATRIX, GAINS)) ** 0.5
        assert fw.solve(problem).value == pytest.approx(expected, rel=1e-6)
        assert problem.constraints[0].dual_value == pytest.approx(expected / (2 * level.value), rel=1e-4)
    assert len(calls) == 1


def test_blocks_of_one_constant_have_their_own_factors():
    whole, half = cp.Constant(MATRIX), SIZE // 2
    for part in (slice(0, half), slice(half, SIZE)):
        x = cp.Variable(half)
        problem = maximize(GAINS[part] @ x, [cp.quad_form(x, cp.psd_wrap(whole[part, part])) <= 1])
        expected = (GAINS[part] @ np.linalg.solve(MATRIX[part, part], GAINS[part])) ** 0.5
        assert fw.solve(problem).value == pytest.approx(expected, rel=1e-6)


def test_an_array_may_be_refilled_between_problems():
    data, target = np.empty((4000, 30)), normal(4000)
    for seed in range(2):
        data[:] = normal(4000, 30, seed=seed)
        result = fw.solve(minimize(cp.sum_squares(data @ cp.Variable(30) - target)))
        assert result.value == pytest.approx(np.linalg.lstsq(data, target)[1][0], rel=1e-6)


def test_nothing_outlives_its_problem():
    x = cp.Variable(SIZE)
    problem = minimize(cp.quad_form(x, cp.Parameter(MATRIX.shape, symmetric=True, value=MATRIX)), simplex(x))
    fw.solve(problem)
    shelf = weakref.ref(memo._shelves[problem])
    del problem
    gc.collect()
    assert shelf() is None
