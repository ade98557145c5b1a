"""Bad input gets the right status or a clear error, and awkward input gets the usual answer."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import fwmodel as fw
from tests.canon.support import COVARIANCE, WEIGHTS, A, N, b, c, cases, fit, maximize, minimize, simplex
from tests.checks import assert_solves

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")

WHOLE = np.round(3 * A)
CONTAINERS = {
    "list": lambda matrix: cp.Constant(matrix.T.tolist()),  # CVXPY reads nested lists by columns.
    "int8": lambda matrix: matrix.astype(np.int8),
    "float32": lambda matrix: matrix.astype(np.float32),
    "by columns": np.asfortranarray,
    "np.matrix": np.asmatrix,
    "pandas": lambda matrix: cp.Constant(pd.DataFrame(matrix)),
    "integer Parameter": lambda matrix: cp.Parameter(matrix.shape, value=matrix.astype(int)),
    "float32 Parameter": lambda matrix: cp.Parameter(matrix.shape, value=matrix.astype(np.float32)),
    "sparse Parameter": lambda matrix: cp.Parameter(matrix.shape, value=sp.csr_matrix(matrix)),
    "sparse float32": lambda matrix: sp.csr_array(matrix.astype(np.float32)),
    "sparse integers": lambda matrix: sp.csr_array(matrix.astype(int)),
    **{
        name: getattr(sp, name)
        for layout in ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")
        for name in (f"{layout}_array", f"{layout}_matrix")
    },
}


@cases("convert", CONTAINERS)
def test_container_changes_nothing(convert):
    def solution(matrix, gram, target):
        x = cp.Variable(N)
        loss = cp.sum_squares(matrix @ x / 7 - target) + cp.quad_form(x, gram) / 99
        assert fw.solve(minimize(loss, simplex(x)), tol=1e-12).status == cp.OPTIMAL
        return x.value

    gram = np.eye(N) * 3 + 1
    found = solution(convert(WHOLE), cp.psd_wrap(convert(gram)), pd.Series(b))
    np.testing.assert_allclose(found, solution(WHOLE, gram, b), atol=1e-9)


def spoiled(array, value):
    array = array.copy()
    array.flat[1] = value
    return array


def unset(*shape, **attributes):
    return cp.Parameter(shape, name="gamma", **attributes)


# The exception, what it must say, and a term to add to a sound objective or a constraint to add.
ERRORS = {
    "NaN matrix": (ValueError, r"@ x contains NaN", lambda x: cp.sum_squares(spoiled(A, np.nan) @ x)),
    "NaN sparse": (ValueError, "NaN", lambda x: cp.norm(sp.csr_array(spoiled(A, np.nan)) @ x)),
    "NaN limit": (ValueError, "NaN", lambda x: x <= spoiled(c, np.nan)),
    "NaN by folding": (ValueError, r"log\(-1\) contains NaN", lambda x: cp.log(-1) * x[0]),
    "NaN bounds": (ValueError, "NaN", lambda x: cp.Variable(bounds=[0, nan_parameter()])),
    "infinite matrix": (ValueError, "infinity", lambda x: cp.sum_squares(spoiled(A, np.inf) @ x)),
    "infinite target": (ValueError, "infinity", lambda x: cp.norm1(x - spoiled(c, -np.inf))),
    "infinite cost": (ValueError, "infinity", lambda x: spoiled(c, np.inf) @ x),
    "infinite quadratic": (
        ValueError,
        "infinity",
        lambda x: cp.quad_form(x, np.diag(spoiled(WEIGHTS, np.inf)), True),
    ),
    "infinite equality": (ValueError, "infinity", lambda x: x[0] == np.inf),
    "infinite row": (ValueError, "infinity|NaN", lambda x: spoiled(c, np.inf) @ x <= 1),
    "division by zero": (ValueError, "divides by zero", lambda x: cp.sum(x / spoiled(c, 0))),
    "unset weight": (cp.error.ParameterError, "gamma", lambda x: unset(nonneg=True) * cp.norm(x)),
    "unset limit": (cp.error.ParameterError, "gamma", lambda x: x <= unset(N)),
    "unset threshold": (cp.error.ParameterError, "huber", lambda x: cp.huber(x[0], unset(nonneg=True))),
    "integer": (fw.UnsupportedProblem, "k: it is an integer", lambda x: cp.Variable(integer=True, name="k")),
    "boolean": (fw.UnsupportedProblem, "integer", lambda x: cp.sum(cp.Variable(2, boolean=[(0,)]))),
    "finite set": (fw.UnsupportedProblem, "FiniteSet", lambda x: cp.FiniteSet(x, [0, 1])),
    "ratio": (cp.DCPError, "nonconvex=True", lambda x: x[0] / x[1]),
    "concave": (cp.DCPError, "nonconvex=True", lambda x: -cp.exp(x[0])),
    "outside of a ball": (cp.DCPError, "constraint nonconvex", lambda x: cp.norm(x) >= 0.5),
    "sphere": (cp.DCPError, "constraint nonconvex", lambda x: cp.sum_squares(x) == 0.5),
}


def nan_parameter():
    parameter = cp.Parameter()
    parameter.save_value(np.array(np.nan))
    return parameter


@pytest.mark.parametrize("name", ERRORS)
def test_error_names_the_cause_and_changes_nothing(name):
    if name == "NaN bounds" and cp.__version__.startswith("1.8"):
        pytest.skip("CVXPY 1.8 takes no Parameter as a bound")
    kind, words, build = ERRORS[name]
    x = cp.Variable(N, name="x")
    sound = minimize(fit(x), simplex(x))
    fw.solve(sound)
    point, duals, part = x.value.copy(), sound.constraints[0].dual_value.copy(), build(x)
    is_constraint = isinstance(part, cp.Constraint)
    problem = minimize(fit(x) + (0 if is_constraint else part), sound.constraints + [part] * is_constraint)
    with pytest.raises(kind, match=words):
        problem.solve(method="fw")
    assert problem.status is None
    np.testing.assert_array_equal(x.value, point)
    np.testing.assert_array_equal(sound.constraints[0].dual_value, duals)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("tol", value) for value in (0, -1, 2, np.nan, "1e-6", None, True)),
        *(("max_iters", value) for value in (-1, 2.5, np.inf, "9")),
        *(("step", value) for value in ("newton", 3)),
        ("corrective", "best"),
        ("time_limit", -1),
        ("time_limit", np.nan),
        ("nu", 1.5),
        ("holder_constant", 0),
        ("callback", 3),
        ("fallback", "NO_SUCH_SOLVER"),
        ("verbose", "yes"),
        ("seed", -1),
        ("oracles", [len]),
    ],
)
def test_bad_option_value(name, value):
    x = cp.Variable(N)
    with pytest.raises(ValueError, match=f"^{name}=.* must be"):
        minimize(fit(x)).solve(method="fw", **{name: value})
    assert x.value is None


def test_unknown_option_suggests_the_nearest():
    with pytest.raises(TypeError, match="Did you mean 'max_iters'"):
        fw.solve(minimize(0), max_iter=3)


EMPTY = {
    "crossed bounds": lambda x: [x >= 1, x <= 0.5],
    "low caps": lambda x: [*simplex(x), x <= 0.1],
    "two totals": lambda x: [cp.sum(x) == 1, 2 * cp.sum(x) == 3],
    "negative radius": lambda x: [cp.norm(x) <= -1],
    "negative square": lambda x: [cp.square(x) <= -1],
    "ball outside the box": lambda x: [cp.norm(x) <= 1, x >= 1],
    "ball outside the simplex": lambda x: [*simplex(x), cp.norm(x) <= 0.1],
    "two balls": lambda x: [cp.norm(x - 3) <= 1, cp.norm1(x) <= 1],
    "rows": lambda x: [A @ x == b],
    "fixed outside its bound": lambda x: [x[0] == -1, x >= 0],
    "constant row": lambda x: [cp.Constant(1) <= 0],
    "zero row": lambda x: [0 * x >= 1],
    "infinite floor": lambda x: [x >= np.inf],
    "negative trace": lambda x: [cp.trace(cp.Variable((2, 2), PSD=True)) == -1],
    "negative exponential": lambda x: [cp.exp(x) <= 0],
    "negative reciprocal": lambda x: [cp.inv_pos(x) <= -1],
    "negative ellipsoid": lambda x: [cp.quad_form(x, COVARIANCE) <= -1],
}


@cases("constraints", EMPTY)
def test_empty_set(constraints):
    x = cp.Variable(N, value=c)
    result = fw.solve(minimize(fit(x), constraints(x)))
    assert (result.status, result.value, x.value) == (cp.INFEASIBLE, np.inf, None)
    assert result.message.startswith("Infeasible")


MISSED = {
    "log": lambda x: -cp.sum(cp.log(x - 1)),
    "log behind a matrix": lambda x: -cp.sum(cp.log(-np.abs(A) @ x)),
    "entr": lambda x: -cp.entr(-1 - x[0] - x[1]),
    "sqrt": lambda x: -cp.sqrt(WEIGHTS @ x - 3),
    "log_det": lambda x: -cp.log_det(cp.diag(x) - np.eye(N)),
    "odd power": lambda x: (x[0] - 2) ** 3,
}


@cases("loss", MISSED)
def test_domain_that_misses_the_set(loss):
    x = cp.Variable(N)
    assert fw.solve(minimize(loss(x), simplex(x))).status == cp.INFEASIBLE


UNBOUNDED = {
    "free": lambda x: minimize(c @ x),
    "orthant": lambda x: minimize(c @ x, [x >= 0]),
    "plane": lambda x: minimize(c @ x, [cp.sum(x) == 1]),
    "flat direction": lambda x: minimize(cp.sum_squares(A[:2] @ x) + c @ x),
    "weak penalty": lambda x: minimize(c @ x + 0.1 * cp.norm1(x)),
    "beside a simplex": lambda x: minimize(fit(x) + cp.Variable(), simplex(x)),
    "epigraph": lambda x: minimize(t := cp.Variable(), [t >= c @ x]),
    "cone": lambda x: minimize(-x[0], [cp.norm(x[1:]) <= x[0]]),
}


@cases("build", UNBOUNDED)
def test_unbounded_objective(build):
    x = cp.Variable(N, value=c)
    result = fw.solve(build(x))
    assert (result.status, result.value, x.value) == (cp.UNBOUNDED, -np.inf, None)


TRIVIAL = {
    "constant objective": (3.0, lambda x: minimize(3, simplex(x))),
    "feasibility": (0.0, lambda x: minimize(0, [A[:2] @ x == 1, cp.norm(x) <= 9])),
    "one point": (float(np.sum((A @ c - b) ** 2)), lambda x: minimize(fit(x), [x == c])),
    "one point by bounds": (float(c @ c), lambda x: maximize(c @ x, [x <= c, x >= c])),
    "simplex of one entry": (4.0, lambda x: minimize(cp.square(x[0] + 1), simplex(x[:1]))),
    "no variables": (2.0, lambda x: maximize(cp.sqrt(cp.Parameter(value=4.0)))),
    "no variables, but a row": (1.0, lambda x: minimize(1, [cp.Constant(0) <= 1])),
    "cancelled": (0.0, lambda x: minimize(cp.sum(x - x))),
}


@cases("case", TRIVIAL)
def test_trivial_problem(case):
    problem = case[1](cp.Variable(N))
    assert_solves(problem, case[0], duals=bool(problem.variables()))
    assert all(np.isfinite(variable.value).all() for variable in problem.variables())


def test_unused_infinite_limits():
    x = cp.Variable(N, bounds=[-np.inf, np.inf])
    constraints = [x <= spoiled(WEIGHTS / 9, np.inf), cp.norm(x) <= np.inf, A @ x >= -np.inf]
    expected = assert_solves(minimize(fit(x), [x <= spoiled(WEIGHTS / 9, 1e3)])).value
    assert_solves(minimize(fit(x), constraints), expected, duals=False)
    assert constraints[0].dual_value[1] == constraints[1].dual_value == 0


def test_interrupt_keeps_the_best_point():
    def interrupt(state):
        values.append(state.value)
        if state.iteration == 3:
            raise KeyboardInterrupt

    x, values = cp.Variable(N), []
    problem = minimize(cp.sum_squares(A @ (x - WEIGHTS / 6)), simplex(x))
    with pytest.raises(KeyboardInterrupt):
        problem.solve(method="fw", callback=interrupt, corrective="none")
    assert problem.status == problem.solver_stats.extra_stats.status == cp.USER_LIMIT
    assert problem.value == pytest.approx(problem.objective.value)
    assert problem.value <= min(values[:-1]) * (1 + 1e-12) < values[0]
    assert_solves(problem)


def test_failing_callback_changes_nothing():
    x = cp.Variable(N, value=c)
    problem = minimize(fit(x), simplex(x))
    with pytest.raises(ZeroDivisionError):
        fw.solve(problem, callback=lambda state: 1 / 0)
    assert problem.status is None
    np.testing.assert_array_equal(x.value, c)


def test_overflow_is_an_error_that_names_the_term():
    x = cp.Variable(N, name="x", value=c)
    with pytest.raises((cp.SolverError, ValueError), match=r"exp\("):
        fw.solve(minimize(cp.sum(cp.exp(1e4 * (x + 1))), simplex(x)))
    np.testing.assert_array_equal(x.value, c)


def test_threads_solve_different_problems_at_once():
    def solution(radius):
        x = cp.Variable(N)
        fw.solve(minimize(cp.sum(cp.huber(A @ x - b)), [cp.pnorm(x, 3) <= radius, x[0] <= x[1] + x[2]]))
        return x.value

    radii = np.linspace(0.1, 0.8, 8)
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(solution, radii))
    np.testing.assert_allclose(together, [solution(radius) for radius in radii], atol=1e-9)


def test_fallback_is_used_only_when_needed_and_says_so():
    x = cp.Variable(N)
    assert fw.solve(minimize(fit(x), simplex(x)), fallback="CLARABEL").solver == "FWMODEL"
    problem = minimize(c @ (x := cp.Variable(N, integer=True)), simplex(x))
    with pytest.warns(UserWarning, match="fallback solver HIGHS.*integer"):
        result = fw.solve(problem, fallback="highs")
    assert (result.status, result.solver, problem.solver_stats.solver_name) == (cp.OPTIMAL, *["HIGHS"] * 2)
    assert x.value.sum() == pytest.approx(1)


def test_data_is_left_as_it_was():
    arrays = [np.array(array) for array in (A, b, COVARIANCE, WEIGHTS, c)]
    for array in arrays:
        array.flags.writeable = False
    matrix, target, gram, caps = (cp.Parameter(array.shape, value=array) for array in arrays[:4])
    x = cp.Variable(N, value=arrays[4])
    problem = minimize(
        cp.sum_squares(matrix @ x - target), [cp.quad_form(x, cp.psd_wrap(gram)) <= 1, x <= caps]
    )
    assert fw.solve(problem).status == cp.OPTIMAL
    assert matrix.value is arrays[0]
