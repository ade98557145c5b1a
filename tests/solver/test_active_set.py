"""The active-set correctors, chosen by name on ordinary sets."""

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from tests.checks import assert_solves, clarabel_value

NAMES = ["away", "pairwise", "fully_corrective"]
RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((30, 12)), RNG.standard_normal(30)


def loss(x):
    return cp.sum_squares(A @ x - B)


def simplex(x):
    return [x >= 0, cp.sum(x) == 1]


def rows_of(x):
    return cp.sum(cp.reshape(x, (3, 4), order="C"), axis=1)


MODELS = {
    "simplex": lambda x: (loss(x), simplex(x)),
    "simplices": lambda x: (loss(x), [x >= 0, rows_of(x) == 0.3]),
    "box": lambda x: (loss(x), [cp.abs(x) <= 0.1]),
    "l1 ball": lambda x: (loss(x), [cp.norm1(x) <= 0.5]),
    "l3 ball": lambda x: (loss(x), [cp.pnorm(x, 3) <= 0.1]),
    "two sets": lambda x: (loss(x), [*simplex(x[:6]), cp.abs(x[6:]) <= 0.1]),
    "ridge": lambda x: (loss(x) + 20 * cp.sum_squares(x), simplex(x)),
    "entropy": lambda x: (loss(x) - 9 * cp.sum(cp.entr(x)), simplex(x)),
    "l1 penalty": lambda x: (loss(x) + 3 * cp.norm1(x), [cp.abs(x) <= 0.15]),
    "turnover": lambda x: (loss(x) + 3 * cp.norm1(x - 1 / 12), simplex(x)),
    "infinite at vertices": lambda x: (loss(x) - cp.sum(cp.log(x)), simplex(x)),
    "free entries": lambda x: (loss(x), simplex(x[:9])),
    "multipliers": lambda x: (loss(x), [*simplex(x), cp.norm(x) <= 0.35]),
}


def build(model):
    x = cp.Variable(12)
    objective, constraints = MODELS[model](x)
    return x, cp.Problem(cp.Minimize(objective), constraints)


def vertices_of(result, x):
    """Checks that they mix to x."""
    vertices = np.array([vertex[x] for vertex in result.vertices])
    assert result.weights.min() > 0 and result.weights.sum() == pytest.approx(1, abs=1e-14)
    np.testing.assert_allclose(result.weights @ vertices, x.value, atol=1e-13)
    return vertices


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("model", MODELS)
def test_solves_and_decomposes(model, name):
    x, problem = build(model)
    vertices_of(assert_solves(problem, corrective=name, duals=name == "fully_corrective"), x)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("model", ["simplex", "ridge", "infinite at vertices"])
def test_the_vertices_are_distinct_corners_even_from_a_warm_start(model, name):
    x, problem = build(model)
    x.value = np.full(12, 1 / 12)
    vertices = vertices_of(fw.solve(problem, corrective=name), x)
    assert np.isin(vertices, (0, 1)).all() and len(vertices) == np.count_nonzero(x.value)


@pytest.mark.parametrize("name", NAMES)
def test_unused_vertices_are_dropped_exactly(name):
    x, problem = build("simplex")
    clarabel = cp.Problem(problem.objective, problem.constraints)
    clarabel.solve(solver="CLARABEL")
    support = x.value > 1e-6
    result = fw.solve(problem, corrective=name, warm_start=False)
    assert ((x.value > 0) == support).all() and not support.all()
    assert (np.diff(result.history.value) <= 1e-12).all()


def test_each_corrector_needs_fewer_oracle_calls_than_the_last():
    problem = build("simplex")[1]
    calls = [fw.solve(problem, corrective=name, warm_start=False).iterations for name in NAMES]
    assert calls == sorted(calls, reverse=True)
    with pytest.warns(UserWarning, match="max_iters"):
        fw.solve(problem, corrective="none", warm_start=False, max_iters=10 * calls[0])


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("limit", [0, 3])
def test_a_stopped_solve_still_decomposes(name, limit):
    x, problem = build("simplex")
    with pytest.warns(UserWarning, match="max_iters"):
        result = fw.solve(problem, corrective=name, max_iters=limit)
    assert np.isin(vertices_of(result, x), (0, 1)).all()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_objectives_scale_does_not_matter(name, scale):
    x, problem = build("l1 ball")
    expected = clarabel_value(problem)
    result = fw.solve(cp.Problem(cp.Minimize(scale * loss(x)), problem.constraints), corrective=name)
    assert result.status == cp.OPTIMAL and result.value / scale == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("step", ["exact", "open_loop"])
def test_other_step_rules(name, step):
    assert_solves(build("simplex")[1], corrective=name, step=step, duals=False)


@pytest.mark.parametrize("name", NAMES)
def test_nonconvex_objective_ends_stationary(name):
    x, matrix = cp.Variable(12), A.T @ A - 20 * np.eye(12)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, matrix)), simplex(x))
    result = fw.solve(problem, corrective=name, nonconvex=True)
    gradient = 2 * matrix @ x.value
    assert result.status == cp.OPTIMAL and result.bound is None
    assert gradient @ x.value - gradient.min() <= 1e-6 * abs(result.value)


@pytest.mark.parametrize("name", NAMES)
def test_a_problem_without_a_bounded_set_is_refused(name):
    x = cp.Variable(12, nonneg=True)
    with pytest.raises(ValueError, match="vertices of a bounded set"):
        fw.solve(cp.Problem(cp.Minimize(loss(x))), corrective=name)
    assert x.value is None
