"""General sets: who does the work, that the user is told, and that no library has the last word."""

import time

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fwmodel as fw
from fwmodel.oracles.general import libraries
from fwmodel.oracles.general.sets import Answer, Finding
from tests.canon.support import normal
from tests.checks import assert_solves, clarabel_value

A, B, ROWS = normal(30, 8), normal(30), normal(12, 8)


def over_rows(loss=cp.sum_squares):
    x = cp.Variable(8)
    return cp.Problem(cp.Minimize(loss(A @ x - B)), [ROWS @ x <= 0.1, cp.sum(x) == 0.2])


def over_cones():
    x = cp.Variable(8)
    cones = [cp.norm(ROWS[:4] @ x) <= 0.2 + x[0], cp.log_sum_exp(ROWS[4:] @ x) <= 2.1]
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(A @ x - B))), cones)


def replace_libraries(monkeypatch, replacement):
    for name, library in libraries.LIBRARIES.items():
        monkeypatch.setitem(libraries.LIBRARIES, name, lambda *given, own=library: replacement(own, *given))


@pytest.mark.parametrize(("build", "library"), [(over_rows, "PIQP"), (over_cones, "Clarabel")])
def test_the_library_is_named_everywhere(build, library, capsys):
    assert library in repr(fw.explain(build()))
    result = assert_solves(build(), libraries=True, verbose=True)
    assert result.library == library and library in result.message and library in capsys.readouterr().out


@pytest.mark.parametrize(
    "options", [{"libraries": False}, {"corrective": "newton"}, {"corrective": "proximal"}]
)
def test_an_option_or_a_named_method_keeps_a_solve_off_libraries(options, monkeypatch):
    replace_libraries(monkeypatch, lambda *_: pytest.fail("A library was called."))
    assert "general set" not in repr(fw.explain(over_rows(), **options))
    assert assert_solves(over_rows(), **options).library is None


@pytest.mark.parametrize("loss", [lambda r: cp.sum(cp.logistic(r)), lambda r: cp.sum(cp.abs(r) ** 3)])
def test_a_smooth_loss_builds_no_cone(loss, monkeypatch):
    seen = []
    replace_libraries(monkeypatch, lambda own, region, *rest: seen.append(region) or own(region, *rest))
    assert_solves(over_rows(loss), libraries=True)
    assert seen and all(region.cones.is_polyhedral for region in seen)


@pytest.mark.parametrize("finding", Finding)
def test_a_librarys_false_claim_is_not_passed_on(finding, monkeypatch):
    def lie(own, region, hessian, cost, accuracy):
        return Answer(finding, -cost, np.ones(region.offset.size))

    replace_libraries(monkeypatch, lie)
    assert assert_solves(over_rows()).library is None


def test_a_library_that_ignores_the_clock_is_left_behind(monkeypatch):
    finished = []
    replace_libraries(monkeypatch, lambda *_: finished.append(time.sleep(20)))
    with pytest.warns(UserWarning, match="time_limit"):
        result = fw.solve(over_cones(), time_limit=0.5)
    assert result.status == cp.USER_LIMIT and not finished


def test_ctrl_c_in_a_library_keeps_the_best_point_so_far(monkeypatch):
    calls = []

    def interrupted(own, *given):
        calls.append(None)
        if len(calls) > 1:
            raise KeyboardInterrupt
        answer = own(*given)
        return answer._replace(duals=0 * answer.duals)

    replace_libraries(monkeypatch, interrupted)
    expected = clarabel_value(problem := over_rows())
    with pytest.raises(KeyboardInterrupt):
        fw.solve(problem)
    assert problem.status == cp.USER_LIMIT and problem.value == pytest.approx(expected, rel=1e-5)


def test_a_few_rows_across_a_large_simplex_stay_with_the_multipliers():
    x, factors = cp.Variable(1500, nonneg=True), normal(40, 1500)
    rows = sp.random_array((3, 1500), density=0.3, rng=0) @ x <= 0.1
    problem = cp.Problem(cp.Minimize(cp.sum_squares(factors @ x - 1)), [cp.sum(x) == 1, rows])
    assert assert_solves(problem, duals=False, libraries=True).library is None


def test_the_certificates_reach_the_user():
    x = cp.Variable(8)
    below, above = ROWS @ x <= 0, ROWS[:3].sum(axis=0) @ x >= 1
    result = fw.solve(cp.Problem(cp.Minimize(cp.sum_squares(x)), [below, above]))
    assert result.status == cp.INFEASIBLE and above.dual_value > 0 <= below.dual_value.min()
    assert below.dual_value @ ROWS == pytest.approx(above.dual_value * ROWS[:3].sum(axis=0))

    result = fw.solve(cp.Problem(cp.Minimize(ROWS[0] @ x), [ROWS[:5] @ x <= 1]))
    changes = ROWS[:5] @ result.ray[x]
    assert result.status == cp.UNBOUNDED and changes[0] < 0 and changes.max() <= 1e-10 * -changes[0]
