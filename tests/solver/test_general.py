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


def degenerate_program(height, seed):
    """Rows and columns in units that differ by 10⁴, with a planted optimum that many entries tie at."""
    rng, width = np.random.default_rng(seed), 2 * height
    matrix = sp.random_array((height, width), density=5 / width, rng=rng, data_sampler=rng.standard_normal)
    matrix = sp.csr_array(matrix * 10 ** rng.uniform(-2, 2, (height, 1)) * 10 ** rng.uniform(-2, 2, width))
    point, x = rng.exponential(100, width) * (rng.random(width) < 0.25), cp.Variable(width)
    cost = rng.standard_normal(height) @ matrix + (point == 0) * rng.random(width) * (rng.random(width) < 0.6)
    return cp.Problem(cp.Minimize(cost @ x), [matrix @ x == matrix @ point, x >= 0]), cost @ point


@pytest.mark.parametrize("seed", range(3))
def test_a_sparse_linear_program_gets_a_vertex(seed):
    problem, expected = degenerate_program(400, seed)
    result = fw.solve(problem)
    assert (result.status, result.library) == (cp.OPTIMAL, "HiGHS") and result.iterations <= 1
    assert result.value == pytest.approx(expected, rel=1e-7)


def test_logarithms_of_large_amounts():
    rng, x = np.random.default_rng(0), cp.Variable(120)
    links = sp.random_array((40, 120), density=0.08, rng=rng).sign() + sp.hstack([sp.eye_array(40)] * 3)
    caps, utility = rng.choice([1.0, 10, 100], 40), cp.Maximize(cp.sum(cp.log(x)))
    expected = clarabel_value(cp.Problem(utility, [links @ x <= caps])) + 120 * np.log(1e8)
    result = fw.solve(cp.Problem(utility, [links @ x <= 1e8 * caps]))
    assert (result.status, result.library) == (cp.OPTIMAL, "Clarabel")
    assert result.value == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(3))
def test_a_cone_with_no_room_inside_does_not_flatter_the_value(seed):
    """The fidelity of two states, one of them singular. Missing the cone by 10⁻⁸ gains 10⁻⁴."""
    first, second, X = normal(4, 4, seed=seed), normal(4, 2, seed=seed), cp.Variable((4, 4))
    joint = cp.bmat([[first @ first.T, X], [X.T, second @ second.T]])
    result = fw.solve(cp.Problem(cp.Maximize(cp.trace(X)), [joint >> 0]), max_iters=30)
    error = abs(result.value - np.linalg.norm(first.T @ second, "nuc"))
    assert error <= (3e-6 if result.status == cp.OPTIMAL else 1e-2) * result.value


@pytest.mark.parametrize(("assets", "library"), [(10, "Clarabel"), (90, None)])
def test_logarithms_of_dense_data_stay_with_our_oracles_unless_the_model_is_tiny(assets, library):
    rng, weights = np.random.default_rng(0), cp.Variable(assets, nonneg=True)
    growth, sectors = np.exp(0.1 * rng.standard_normal((2 * assets, assets))), rng.random((5, assets)) < 0.3
    limits = [cp.sum(weights) == 1, sectors @ weights <= 0.3]
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(growth @ weights))), limits)
    assert assert_solves(problem, libraries=True).library == library


@pytest.mark.parametrize(("rows", "library"), [(100, "HiGHS"), (2000, "PIQP")])
def test_the_simplex_method_goes_first_only_on_few_rows(rows, library):
    x, limits = cp.Variable(rows + 1), np.random.default_rng(0).uniform(1, 2, rows)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [2 * x[1:] + x[:-1] <= limits, x >= 0])
    assert library in repr(fw.explain(problem))
    assert assert_solves(problem, duals=False, libraries=True).library == library


def test_a_power_cone_reaches_the_library_without_copies_of_its_domain(monkeypatch):
    regions, (x, y, z) = [], (cp.Variable(4) for _ in range(3))
    replace_libraries(monkeypatch, lambda own, region, *rest: regions.append(region) or own(region, *rest))
    problem = cp.Problem(cp.Maximize(cp.sum(z)), [cp.PowCone3D(x, y, z, 0.3), cp.sum(x + y) <= 1])
    assert_solves(problem, 0.3**0.3 * 0.7**0.7, libraries=True)
    assert regions[0].cones.nonnegative == 2 * z.size + 1
