import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from benchmarks.coupled import MODELS
from tests.checks import assert_solves, clarabel_value

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((20, 8)), RNG.standard_normal(20)


@pytest.mark.parametrize("size", [36, 90])
@pytest.mark.parametrize("name", MODELS)
def test_models_agree_with_clarabel(name, size):
    result = assert_solves(MODELS[name](np.random.default_rng(size), size), duals=size < 50)
    assert result.violation <= 1e-6 and result.iterations < 200


@pytest.mark.parametrize("name", ["linear_transport", "linear_program", "cvar_limit"])
def test_linear_programs_solve_by_multipliers_too(name):
    assert_solves(MODELS[name](np.random.default_rng(1), 36), corrective="newton")


def test_proximal_steps_alone_serve_the_rounds():
    assert_solves(MODELS["sector_limits"](np.random.default_rng(1), 36), corrective="proximal")


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("name", ["sector_limits", "entropy_balancing", "l1_regression", "trend_filtering"])
def test_the_objectives_scale_changes_nothing(name, scale):
    problem = MODELS[name](np.random.default_rng(2), 30)
    expected = clarabel_value(problem)
    result = fw.solve(cp.Problem(scale * problem.objective, problem.constraints))
    assert result.status == cp.OPTIMAL and result.value / scale == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("iterations", [0, 1, 3, 6])
@pytest.mark.parametrize("name", ["sector_limits", "risk_cap", "l1_regression", "entropic_transport"])
def test_the_bound_holds_when_stopped_early(name, iterations):
    problem = MODELS[name](np.random.default_rng(3), 60)
    expected, sign = clarabel_value(problem), -1 if isinstance(problem.objective, cp.Maximize) else 1
    with pytest.warns(UserWarning, match="max_iters"):
        result = fw.solve(problem, max_iters=iterations, corrective="proximal")
    assert result.status == cp.USER_LIMIT and sign * (result.bound - expected) <= 1e-9 * abs(expected)


INFEASIBLE = {
    "sectors": lambda x: [x >= 0, cp.sum(x) == 1, cp.sum(x[:4]) <= 0.3, cp.sum(x[4:]) <= 0.3],
    "equalities": lambda x: [A @ x == B],
    "two balls": lambda x: [cp.norm(x) <= 1, cp.norm(x - 1) <= 1],
    "ball and plane": lambda x: [cp.norm1(x) <= 1, A[0] @ x == 100],
    "inequalities": lambda x: [A @ x <= -1, A.sum(axis=0) @ x >= 0],
    "risk cap": lambda x: [x >= 0, cp.sum(x) == 1, cp.sum_squares(A @ x) <= 1e-3],
    "smooth row": lambda x: [cp.abs(x) <= 1, cp.log_sum_exp(A @ x) <= -50],
    "semidefinite": lambda x: [cp.diag(x) >> np.ones((8, 8)), cp.sum(x) <= 7],
}


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible_problems_are_reported_soon(name, scale):
    x = cp.Variable(8)
    result = fw.solve(cp.Problem(cp.Minimize(scale * cp.sum_squares(A @ x - B)), INFEASIBLE[name](x)))
    assert result.status == cp.INFEASIBLE and x.value is None and result.iterations < 100


UNBOUNDED = {
    "rows": lambda x: (cp.sum(x), [A[:3] @ x <= 1]),
    "equalities": lambda x: (x[0], [A[:3] @ x == 1]),
    "kink": lambda x: (cp.norm1(A @ x - B) - 100 * x[0], []),
    "cone": lambda x: (-x[0], [cp.norm(x[1:]) <= x[0]]),
    "singular quadratic": lambda x: (cp.sum_squares(A[:3] @ x) + x[0], []),
    "logarithm": lambda x: (-cp.sum(cp.log(x)), [x[0] == 2 * x[1]]),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded_problems_are_reported(name):
    objective, constraints = UNBOUNDED[name](cp.Variable(8))
    result = fw.solve(cp.Problem(cp.Minimize(objective), constraints))
    assert result.status == cp.UNBOUNDED and result.value == -np.inf


def test_scales_come_from_a_penaltys_centre_when_no_offset_shows_them():
    rng, low_rank, sparse = np.random.default_rng(0), cp.Variable((8, 8)), cp.Variable((8, 8))
    data = rng.standard_normal((8, 2)) @ rng.standard_normal((2, 8)) + 5 * (rng.random((8, 8)) < 0.08)
    objective = cp.normNuc(low_rank) + 0.35 * cp.sum(cp.abs(sparse))
    assert assert_solves(cp.Problem(cp.Minimize(objective), [low_rank + sparse == data])).iterations < 100


def test_a_kink_of_entries_that_are_all_fixed():
    x = cp.Variable(3, bounds=[-4, 4])
    problem = cp.Problem(cp.Minimize(cp.max(cp.abs(x) ** 1.5)), [x == [0.1, -0.4, 0.2]])
    assert_solves(problem, 0.4**1.5, duals=False)


@pytest.mark.parametrize(
    "loss", [cp.norm_inf, lambda r: cp.sum_largest(cp.abs(r), 2)], ids=["max", "largest"]
)
def test_minimax_rows_are_not_met_one_step_at_a_time(loss):
    rng, x = np.random.default_rng(0), cp.Variable(170, bounds=[-1, 1])
    problem = cp.Problem(cp.Minimize(loss(cp.cumsum(x) - 3 * rng.standard_normal(170))))
    assert assert_solves(problem, duals=False).iterations < 120


def test_a_row_that_starts_on_the_edge_of_its_entropy():
    x = cp.Variable(bounds=[-1, 0.44])
    assert_solves(cp.Problem(cp.Minimize(27 * x**2), [cp.kl_div(2 * x - 0.23, 0.5) <= 0.3]))


@pytest.mark.parametrize("seed", range(6))
def test_a_ray_on_the_boundary_of_a_cone(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(5)
    cone = cp.norm(rng.standard_normal((3, 5)) @ x - 1) <= rng.standard_normal(5) @ x + 2
    problem = cp.Problem(cp.Minimize(rng.standard_normal(5) @ x), [cone, rng.standard_normal(5) @ x <= 1])
    assert clarabel_value(problem) == -np.inf and fw.solve(problem, max_iters=300).status == cp.UNBOUNDED
