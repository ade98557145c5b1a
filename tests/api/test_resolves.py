"""What a re-solve keeps from the last one must never show in its answer."""

import gc
import pickle
import weakref

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from fwmodel.canon import pipeline
from fwmodel.canon.general import skeleton
from tests.checks import assert_solves, clarabel_value

N = 6
RNG = np.random.default_rng(0)
FACTOR, FIRST, SECOND = RNG.standard_normal((10, N)), RNG.standard_normal(N), RNG.standard_normal(N)
COVARIANCE = FACTOR.T @ FACTOR / 10


@pytest.fixture
def assemblies(monkeypatch):
    calls, assemble = [], pipeline.assemble
    monkeypatch.setattr(pipeline, "assemble", lambda *parts: calls.append(1) or assemble(*parts))
    return calls


def simplex(x):
    return [cp.sum(x) == 1, x >= 0]


def overlapping(x, cap=0.3):
    return [cp.sum(x) == 1, cp.norm1(x) <= 1.6, cp.sum(x[:2]) <= cap]


def utility(x, p):
    return cp.Maximize(p @ x - cp.quad_form(x, COVARIANCE) + p[0])


KEPT = {
    "simplex": lambda x, p: cp.Problem(utility(x, p), simplex(x)),
    "ball and penalty": lambda x, p: cp.Problem(cp.Minimize(p @ x + 0.1 * cp.norm1(x)), [cp.norm(x) <= 2]),
    "general set": lambda x, p: cp.Problem(utility(x, p), overlapping(x)),
    "turnover": lambda x, p: cp.Problem(
        cp.Minimize(cp.sum_squares(FACTOR @ x) + cp.norm1(x - p)), overlapping(x)
    ),
}
REDONE = {
    "weight": lambda x, p: cp.Problem(
        cp.Minimize(p @ x + p[0] ** 2 * cp.sum_squares(FACTOR @ x)), simplex(x)
    ),
    "target": lambda x, p: cp.Problem(cp.Minimize(cp.sum_squares(FACTOR @ (x - p))), simplex(x)),
    "limit": lambda x, p: cp.Problem(utility(x, p), [cp.abs(x) <= cp.abs(p)]),
    "helper": lambda x, p: cp.Problem(
        cp.Minimize(p @ x + cp.sum_squares(y := cp.Variable(10))), [y == FACTOR @ x, *simplex(x)]
    ),
}


@pytest.mark.parametrize("name", [*KEPT, *REDONE])
def test_each_value_gets_its_own_answer(name, assemblies):
    x, p = cp.Variable(N), cp.Parameter(N)
    problem = (KEPT | REDONE)[name](x, p)
    for p.value in (FIRST, SECOND, -FIRST):
        fw.solve(problem)
    assert len(assemblies) == (1 if name in KEPT else 3)
    for p.value in (FIRST, -3 * SECOND, SECOND * (np.arange(N) != 3), FIRST):
        assert_solves(problem, libraries=True)


@pytest.mark.parametrize(
    "cost, limit, writings",
    [
        (lambda x, p: cp.norm1(x - p), lambda x, p: x[0] <= p[0] ** 2, 1),
        (lambda x, p: cp.norm(cp.multiply(p, x)), lambda x, p: p @ x <= 1, 1),
        (lambda x, p: p[0] ** 2 * cp.sum(cp.huber(x, 0.1)), lambda x, p: x[0] <= 1, 3),
        (lambda x, p: p @ x, lambda x, p: cp.sum_squares(cp.multiply(p, x)) <= 2 + p[1] ** 2, 3),
    ],
)
def test_cones_are_written_again_only_if_they_hold_a_parameter(cost, limit, writings, monkeypatch):
    calls, writer = [], skeleton._Writer
    monkeypatch.setattr(skeleton, "_Writer", lambda *parts: calls.append(1) or writer(*parts))
    x, p = cp.Variable(N), cp.Parameter(N)
    objective = cp.Minimize(cp.sum_squares(FACTOR @ x) + cost(x, p))
    problem = cp.Problem(objective, [*overlapping(x), limit(x, p)])
    for p.value in (FIRST, SECOND, -FIRST):
        assert_solves(problem, libraries=True)
    assert len(calls) == writings


def test_a_new_value_may_spoil_the_last_scaling():
    x, units = cp.Variable(N), cp.Parameter(N, value=np.ones(N))
    y = cp.multiply(units, x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(FACTOR @ y) + cp.norm1(y - FIRST)), overlapping(y))
    value = clarabel_value(problem)
    for units.value in (np.ones(N), np.logspace(-9, 9, N), np.logspace(9, -9, N)):
        result = fw.solve(problem)
        assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(value))


@pytest.mark.parametrize("options", [{"warm_start": False}, {"libraries": False}, {"corrective": "newton"}])
def test_other_options_start_afresh(options, assemblies):
    problem = KEPT["turnover"](cp.Variable(N), cp.Parameter(N, value=FIRST))
    first, again = fw.solve(problem), fw.solve(problem, **options)
    assert len(assemblies) == 2 and again.value == pytest.approx(first.value, rel=1e-5)


def test_a_new_value_may_leave_no_point():
    x, cap = cp.Variable(N), cp.Parameter(value=0.3)
    problem = cp.Problem(utility(x, FIRST), overlapping(x, cap))
    value = fw.solve(problem).value
    cap.value = -5
    assert fw.solve(problem).status == cp.INFEASIBLE and x.value is None
    cap.value = 0.3
    assert fw.solve(problem).value == pytest.approx(value)


def test_a_new_cost_may_have_no_minimum():
    x, p = cp.Variable(N), cp.Parameter(N, value=np.abs(FIRST))
    problem = cp.Problem(cp.Minimize(p @ x + cp.sum_squares(x[:2] - x[2:4])), [x >= 1])
    assert fw.solve(problem).value == pytest.approx(p.value.sum())
    p.value = -p.value
    assert fw.solve(problem).status == cp.UNBOUNDED


@pytest.mark.parametrize("limits", [simplex, overlapping])
def test_a_new_value_may_end_convexity(limits):
    x, weight = cp.Variable(N), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(FIRST @ x + weight * cp.sum_squares(FACTOR @ x)), limits(x))
    fw.solve(problem)
    weight.value = -1.0
    with pytest.raises(cp.error.DCPError):
        fw.solve(problem)


def test_an_edited_constant_is_noticed():
    x, p, limits = cp.Variable(N), cp.Parameter(N, value=FIRST), cp.Constant(np.ones(N))
    problem = cp.Problem(cp.Maximize(p @ x), [x <= limits, x >= 0])
    value = fw.solve(problem).value
    limits.value[:] = 2
    assert fw.solve(problem).value == pytest.approx(2 * value)


def test_hints_are_those_of_a_first_solve():
    p = cp.Parameter(N, value=FIRST)
    problem = KEPT["turnover"](cp.Variable(N), p)
    first, again = fw.solve(problem), fw.solve(problem)
    p.value = SECOND
    for result in (pickle.loads(pickle.dumps(again)), again):
        assert (result.hints.holder_constant, result.hints.case) == (
            first.hints.holder_constant,
            first.hints.case,
        )


def test_nothing_keeps_the_problem_alive():
    problem = KEPT["simplex"](cp.Variable(N), cp.Parameter(N, value=FIRST))
    fw.solve(problem), fw.solve(problem)
    alive = weakref.ref(problem)
    del problem
    gc.collect()
    assert alive() is None
