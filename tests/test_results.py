"""Results are written back as a native solver's are."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fwmodel as fw
from fwmodel.canon.ir.values import dense
from tests.canon.support import (
    COVARIANCE,
    WEIGHTS,
    A,
    N,
    assert_recognized,
    b,
    c,
    cases,
    fit,
    maximize,
    minimize,
    normal,
    simplex,
)
from tests.checks import TIGHT, assert_solves

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy", "ignore:Reading from a sparse")


def distance(variable):
    target = 2 + normal(*variable.shape)
    return cp.sum_squares(variable - (target + 1j * target.T if variable.is_complex() else target))


SHAPES = {
    "scalar": ((), {}, lambda x: [x <= 0.3]),
    "scalar equality": ((), {}, lambda x: [cp.Constant(1) == x]),
    "length one": ((1,), {}, lambda x: [x >= 7]),
    "column": ((N, 1), {}, simplex),
    "broadcast": ((2, 3), {}, lambda x: [x <= np.array([0.1, 2.0, 3.0])]),
    "three axes": ((2, 3, 2), {}, lambda x: [cp.sum(x, axis=1) == 1, x >= 0]),
    "norm": ((N,), {}, lambda x: [cp.norm(x) <= 1]),
    "sum of squares": ((N,), {}, lambda x: [2 * cp.sum_squares(x) + x[0] <= 1]),
    "quadratic form": ((N,), {}, lambda x: [cp.quad_form(x, np.eye(N)) <= 1, cp.sum(cp.square(x)) <= 2]),
    "sorted weights": ((N,), {}, lambda x: [cp.dotsort(x, [1, 2]) <= 1]),
    "cones": ((N,), {}, lambda x: [cp.Zero(x[:2] - 1), cp.NonNeg(1 - x[2:])]),
    "SOC": ((N,), {}, lambda x: [cp.SOC(x[0] - 1, x[1:])]),
    "SOC by row": ((2, 3), {}, lambda x: [cp.SOC(np.ones(2), x, axis=1)]),
    "ExpCone": ((3,), {}, lambda x: [cp.ExpCone(x[0], x[1], x[2] - 1)]),
    "PowCone3D": ((3,), {}, lambda x: [cp.PowCone3D(x[0], x[1], x[2] + 5, 0.4)]),
    "symmetric": ((3, 3), {"symmetric": True}, lambda x: [x >> 0, cp.trace(x) == 1]),
    "plain semidefinite": ((3, 3), {}, lambda x: [x >> np.eye(3)]),
    "diagonal": ((3, 3), {"diag": True}, lambda x: [cp.trace(x) == 1]),
    "sparsity": ((3, 3), {"sparsity": ([0, 1, 2], [2, 0, 1])}, lambda x: [cp.sum(x) == 1]),
    "complex": ((3,), {"complex": True}, lambda x: [cp.sum(x) == 1j]),
    "hermitian": ((3, 3), {"hermitian": True}, lambda x: [cp.real(cp.trace(x)) == 1]),
}


def stored(problem):
    values = [variable.value for variable in problem.variables()]
    return values + [dual.value for part in problem.constraints for dual in part.dual_variables]


@cases("case", SHAPES)
def test_values_and_duals_match_a_native_solver(case):
    x = cp.Variable(case[0], **case[1])
    problem = maximize(-distance(x), case[2](x))
    problem.solve(solver="CLARABEL", **TIGHT)
    value, native = problem.value, stored(problem)
    assert problem.solve(method="fw", warm_start=False, tol=1e-9) == pytest.approx(value, rel=1e-6)
    assert type(problem.value) is type(value)
    for ours, theirs in zip(stored(problem), native):
        assert (np.shape(ours), sp.issparse(ours)) == (np.shape(theirs), sp.issparse(theirs))
        # CVXPY's versions differ on whether this cone's scalar duals are arrays.
        assert isinstance(ours, np.ndarray) == isinstance(theirs, np.ndarray) or case is SHAPES["PowCone3D"]
        assert np.abs(dense(ours - theirs)).max() < 2e-3
    assert problem.solve(method="fw") == pytest.approx(value, rel=1e-5)


def test_solver_stats_and_solution():
    x = cp.Variable(N)
    problem = minimize(fit(x), simplex(x))
    result, stats = fw.solve(problem), problem.solver_stats
    assert (stats.solver_name, stats.num_iters, stats.extra_stats) == ("FWMODEL", result.iterations, result)
    assert stats.solve_time + problem.compilation_time == pytest.approx(result.solve_time)
    assert problem.solution.opt_val == problem.value == result.value
    assert problem.solution.primal_vars[x.id] is x.value
    assert set(problem.solution.dual_vars) == {constraint.id for constraint in problem.constraints}


@pytest.mark.parametrize(("sense", "sign"), [(cp.Minimize, 1), (cp.Maximize, -1)])
def test_failure_leaves_nothing_stale(sense, sign):
    x, cap, slope = cp.Variable(N), cp.Parameter(value=1.0), cp.Parameter(value=0.0)
    problem = cp.Problem(sense(sign * (fit(x) + slope * cp.Variable())), [*simplex(x), x <= cap])
    for parameter, value, status, objective in (
        (cap, 0.1, cp.INFEASIBLE, sign * np.inf),
        (slope, 1.0, cp.UNBOUNDED, -sign * np.inf),
    ):
        cap.value, slope.value = 1.0, 0.0
        assert_solves(problem)
        parameter.value = value
        assert (problem.solve(method="fw"), problem.status) == (objective, status)
        assert x.value is None
        certificate = [constraint.dual_value for constraint in problem.constraints]
        if status == cp.INFEASIBLE:  # The caps, less the total, sum to 0 ≤ 0.1·N − 1.
            assert certificate[2] == pytest.approx(certificate[0] - certificate[1]) and certificate[1] < 0
        else:
            assert certificate == [None] * 3


def test_bound_is_an_upper_bound_under_maximize():
    x = cp.Variable(N)
    problem = maximize(cp.geo_mean(np.abs(A[:4]) @ x), simplex(x))
    best = assert_solves(problem).value
    with pytest.warns(UserWarning, match="inaccurate"):
        early = fw.solve(problem, max_iters=1, corrective="none", warm_start=False)
    assert early.value < best < early.bound == pytest.approx(early.value + early.gap)


def test_time_limit_gives_a_feasible_point_and_its_true_gap(capsys):
    x = cp.Variable(N)
    problem = minimize(fit(x), simplex(x))
    with pytest.warns(UserWarning, match="time"):
        result = fw.solve(problem, time_limit=0)
    gradient = 2 * A.T @ (A @ x.value - b)
    assert result.status == problem.status == cp.USER_LIMIT
    assert result.gap == pytest.approx(gradient @ x.value - gradient.min())
    assert capsys.readouterr() == ("", "")


def test_parameters_change_which_set_it_is():
    x, weight, gram = cp.Variable(N), cp.Parameter(nonneg=True), cp.Parameter((N, N), PSD=True)
    row, cap = cp.Parameter(N), cp.Parameter()
    loss = cp.quad_form(x, gram) + c @ x + weight * cp.norm1(x - 0.1)
    problem = minimize(loss, [x >= 0, row @ x <= 1, x <= cap])
    for values, block in (
        ((0.0, COVARIANCE, WEIGHTS, 9.0), "simplex"),
        ((0.5, COVARIANCE, WEIGHTS, 0.4), "capped simplex with ℓ1 penalty"),
        ((0.0, COVARIANCE + 1, 0 * WEIGHTS, 0.4), "box"),
        ((0.0, COVARIANCE, 9 * c, 0.4), "box cut by a row"),
    ):
        weight.value, gram.value, row.value, cap.value = values
        assert_recognized(problem, block)


def test_parameter_changed_in_place_is_read_again():
    x, gram = cp.Variable(120), cp.Parameter((120, 120), symmetric=True, value=np.eye(120) + 1)
    model = fw.compile(minimize(cp.quad_form(x, gram), simplex(x)))
    assert model.solve().value == pytest.approx(1 + 1 / 120)
    gram.value[0, 0] = -5
    with pytest.raises(cp.DCPError):
        model.solve()


def test_bounds_are_exact_even_where_multipliers_hold_them():
    X = cp.Variable((4, 4))
    assert_solves(minimize(cp.sum_squares(X - normal(4, 4)), [cp.normNuc(X) <= 2, X >= 0]))
    assert X.value.min() >= 0


def test_entropy_keeps_its_bounds_in_g_beside_a_nuclear_ball():
    X = cp.Variable((3, 4))
    problem = maximize(cp.sum(cp.entr(X) + cp.multiply(9 * normal(3, 4), X)), [cp.normNuc(X) <= 1])
    assert_solves(problem, proved=True)


@pytest.mark.parametrize("iterations", [1, 3])
def test_a_run_that_is_cut_short_reports_the_users_own_objective(iterations):
    rng, x = np.random.default_rng(0), cp.Variable(10)
    objective = cp.norm1(rng.standard_normal((20, 10)) @ x - rng.standard_normal(20)) ** 2 + cp.norm(x)
    with pytest.warns(UserWarning, match="max_iters"):
        result = fw.solve(cp.Problem(cp.Minimize(objective)), max_iters=iterations, libraries=False)
    assert result.value == pytest.approx(objective.value)


def test_the_history_holds_what_the_callback_saw_across_rounds():
    rng, x, seen = np.random.default_rng(0), cp.Variable(8, nonneg=True), []
    fit = cp.sum_squares(rng.standard_normal((20, 8)) @ x - rng.standard_normal(20))
    problem = cp.Problem(cp.Minimize(fit), [cp.sum(x) == 1, cp.sum(x[:6]) <= 0.2])
    history = fw.solve(
        problem, libraries=False, callback=lambda state: seen.append((state.value, state.gap))
    ).history
    assert len(seen) > 2 and seen == list(zip(history.value, history.gap))


def test_a_scalar_limits_dual_has_cvxpys_shape_and_serves_as_a_number():
    x = cp.Variable(2)
    limit = cp.sum_squares(x) <= 1
    fw.solve(cp.Problem(cp.Maximize(3 * x[0] + 4 * x[1]), [limit]))
    dual = limit.dual_value
    assert dual.shape == (1,) and float(2 * dual) == pytest.approx(5, rel=1e-3)
    assert f"{dual:.1f}" == "2.5" and round(dual, 1) == 2.5
