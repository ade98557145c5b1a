import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw


def box(scale=1.0):
    h, w, d = (cp.Variable(pos=True) for _ in range(3))
    wall = cp.Parameter(pos=True, value=100.0)
    limits = [2 * (h * w + h * d) <= wall, w * d <= 10, h / w >= 0.5, h / w <= 2, d / w >= 0.5, d / w <= 2]
    return cp.Problem(cp.Maximize(scale * h * w * d), limits)


def powers():
    p, gains = cp.Variable(4, pos=True), np.random.default_rng(0).uniform(0.01, 0.2, (4, 4))
    return cp.Problem(cp.Minimize(cp.sum(p)), [(gains @ p + 0.5) / p <= 1.5, p <= 5])


def perron():
    X = cp.Variable((2, 2), pos=True)
    return cp.Problem(cp.Minimize(cp.pf_eigenvalue(X)), [X[0, 0] == 2, X[0, 1] * X[1, 0] * X[1, 1] == 3])


def one():
    x = cp.Variable(pos=True)
    return cp.Problem(cp.Minimize(0.5 * x + 0.5 / x))


@pytest.mark.parametrize("build", [box, lambda: box(1e30), powers, perron, one])
def test_values_and_duals_are_clarabels(build):
    problem, reference = build(), build()
    reference.solve(solver="CLARABEL", gp=True)
    result = fw.solve(problem, gp=True, tol=1e-8)
    assert result.status == problem.status == "optimal"
    assert result.value == problem.value == pytest.approx(reference.value, rel=1e-6)
    assert problem.objective.value == pytest.approx(result.value, rel=1e-7)
    assert result.gap <= 1.01e-8 * result.value
    assert result.history.value[-1] == pytest.approx(result.value, rel=1e-5)
    for ours, theirs in zip(problem.constraints, reference.constraints):
        assert ours.violation().max() <= 1e-5
        np.testing.assert_allclose(ours.dual_value, theirs.dual_value, atol=1e-3)


def test_a_parameters_new_value_is_read_and_the_callback_sees_the_users_units():
    x, floor, seen = cp.Variable(pos=True), cp.Parameter(pos=True), []
    model = fw.compile(cp.Problem(cp.Minimize(x + 1 / x), [x >= floor]), gp=True)
    for floor.value in (2.0, 4.0):
        result = model.solve(callback=lambda state: seen.append((state.value, state.point[x])))
        assert result.value == pytest.approx(floor.value + 1 / floor.value)
        assert seen[-1] == pytest.approx((result.value, floor.value))


def test_infeasible_and_unbounded_have_cvxpys_values():
    x = cp.Variable(pos=True)
    for objective, limits in [(cp.Minimize(x), [x >= 2, x <= 1]), (cp.Minimize(x), []), (cp.Maximize(x), [])]:
        ours, theirs = cp.Problem(objective, limits), cp.Problem(objective, limits)
        assert ours.solve(method="fw", gp=True) == theirs.solve(solver="CLARABEL", gp=True)
        assert ours.status == theirs.status


def test_a_problem_that_is_not_geometric_is_named():
    x = cp.Variable(name="signed")
    with pytest.raises(cp.error.DGPError, match="signed"):
        fw.solve(cp.Problem(cp.Minimize(x), [x >= 1]), gp=True)


def test_explain_describes_the_transformed_problem():
    assert not fw.explain(box(), gp=True).obstacles
