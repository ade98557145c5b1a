"""Re-solves skip the factorizations that they can, and never use a stale one."""

import gc
import weakref

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fwmodel as fw
from fwmodel.canon.assembly import regions
from fwmodel.canon.ir import memo, products
from fwmodel.canon.lowering import walk as lowering
from tests.canon.support import N, c, canonical, cases, fit, maximize, minimize, normal, simplex
from tests.checks import assert_solves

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
    for data in (MATRIX.copy(), matrix):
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
    shelf, variable = weakref.ref(memo._shelves[problem]), weakref.ref(x)
    del problem, x
    gc.collect()
    assert shelf() is None and variable() is None


# Each place where a Parameter can stand.
ROLES = {
    "weight": lambda x, p: minimize(fit(x) + p * cp.norm1(x), [cp.sum(x) == 1]),
    "target": lambda x, p: maximize(-cp.norm(x - p * c), simplex(x)),
    "radius": lambda x, p: minimize(fit(x), [cp.norm(x) <= 0.1 * p, x >= 0]),
    "threshold": lambda x, p: minimize(cp.sum(cp.huber(x - 3 * c, p)), simplex(x)),
    "constant under a threshold": lambda x, p: minimize(fit(x), [x <= cp.huber(3, p) / 99]),
    "fixed entry": lambda x, p: minimize(fit(x), [x[0] == 0.1 * p, *simplex(x)]),
    "cone": lambda x, p: maximize(x[2], [cp.PowCone3D(x[0], x[1], x[2], p / 3), x[0] + 2 * x[1] == 1]),
}


@cases("build", ROLES)
def test_a_re_solve_is_a_fresh_solve(build):
    x, parameter = cp.Variable(N), cp.Parameter(nonneg=True, value=1.0)
    problem = build(x, parameter)
    for parameter.value in (0.5, 2.0, 0.5):
        expected = fw.solve(build(cp.Variable(N), parameter.value)).value
        assert_solves(problem, expected, duals=False)


def test_an_exponent_is_read_again():
    x, exponent = cp.Variable(bounds=[2, 3]), cp.Parameter(value=2.0)
    problem = minimize(cp.power(x, exponent))
    for exponent.value in (2.0, 3.0):
        assert fw.solve(problem).value == pytest.approx(2**exponent.value)


def test_a_re_solve_lowers_only_what_a_parameter_enters(monkeypatch):
    x, weight = cp.Variable(N), cp.Parameter(value=1.0)
    problem = minimize(fit(x) + weight * cp.norm1(x), [x[i] >= 0 for i in range(N)])
    fw.solve(problem)
    calls = counted(monkeypatch, lowering._Walk, "_lower")
    fw.solve(problem)
    assert len(calls) == 4  # The Parameter, the product, the sum and the objective.


def refill(data):
    data[:] = normal(*data.shape, seed=1)


def edit_one(data):
    data[1234, 7] += 5.0


def swap_rows(data):
    data[[1, 2]] = data[[2, 1]]


@pytest.mark.parametrize("edit", [refill, edit_one, swap_rows])
@pytest.mark.parametrize("has_parameter", [False, True])
def test_a_factor_does_not_outlive_an_edit_of_its_constant(edit, has_parameter):
    data, target = cp.Constant(normal(4000, 30)), normal(4000)
    weight = cp.Parameter(value=1.0, nonneg=True) if has_parameter else 1.0
    problem = minimize(weight * cp.sum_squares(data @ (x := cp.Variable(30)) - target))
    fw.solve(problem)
    edit(data.value)
    fw.solve(problem, tol=1e-12)
    assert x.value == pytest.approx(np.linalg.lstsq(data.value, target)[0], abs=1e-6)


def test_a_constants_array_may_be_edited_and_reused_as_an_operator():
    data, target = cp.Constant(normal(4000, 30)), normal(4000)
    fw.solve(minimize(cp.sum_squares(data @ cp.Variable(30) - target)))
    refill(data.value)
    result = fw.solve(minimize(cp.sum_squares(fw.operator(data.value) @ cp.Variable(30) - target)))
    assert result.value == pytest.approx(np.linalg.lstsq(data.value, target)[1][0], rel=1e-6)


def test_facts_do_not_outlive_an_edit_of_their_constant():
    x, matrix = cp.Variable(SIZE), cp.Constant(MATRIX.copy())
    problem = minimize(cp.quad_form(x, matrix), simplex(x))
    canonical(problem)
    matrix.value[3, 3] = -1.0
    with pytest.raises(cp.DCPError):
        canonical(problem)
    matrix.value[3, 3] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        canonical(problem)


@pytest.mark.parametrize("size", [3, 200])
@pytest.mark.parametrize("kind", [np.array, sp.csc_array])
def test_a_kept_walk_does_not_outlive_an_edit(size, kind):
    x, data = cp.Variable(size, bounds=[np.ones(size), 2 * np.ones(size)]), cp.Constant(kind(np.eye(size)))
    problem = minimize(cp.sum(data @ x) + cp.Parameter(value=0.0))
    assert fw.solve(problem).value == pytest.approx(size)
    data.value[0, 0] = 3.0
    assert fw.solve(problem).value == pytest.approx(size + 2)
    x.bounds[0][1] = 0.0
    assert fw.solve(problem).value == pytest.approx(size + 1)


def test_a_large_column_hides_no_edit_of_a_small_one():
    data = normal(6000, 2) * [1e12, 1e-12]
    before = memo.stamp(data)
    data[1, 1] *= 1.001
    assert memo.stamp(data) != before
