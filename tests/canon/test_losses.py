"""Losses from SymPy, against CVXPY's own atoms and SciPy's robust least squares."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import sympy
from scipy.optimize import least_squares
from sympy import Abs, Max, Piecewise, cosh, exp, log, sqrt

import fwmodel as fw
from tests.checks import assert_solves, clarabel_value

rng = np.random.default_rng(0)
A, b, POSITIVE = rng.standard_normal((20, 4)), rng.standard_normal(20), rng.uniform(0.1, 1, (20, 4))
r, positive = sympy.Symbol("r"), sympy.Symbol("s", positive=True)
x = cp.Variable(4)
HUBER = Piecewise((r**2, Abs(r) <= 0.7), (1.4 * Abs(r) - 0.49, True))
CAUCHY = log(1 + r**2)


@pytest.mark.parametrize("constraints", [[], [cp.norm1(x) <= 0.3]])
@pytest.mark.parametrize(
    ("expression", "atom"),
    [
        (r**4, lambda z: z**4),
        (Abs(r) ** 1.5, lambda z: cp.abs(z) ** 1.5),
        (log(1 + exp(-2.5 * r)), lambda z: cp.logistic(-2.5 * z)),
        (exp(r) - r, lambda z: cp.exp(z) - z),
        (Max(r, 0) ** 2, lambda z: cp.pos(z) ** 2),
        (HUBER, lambda z: cp.huber(z, 0.7)),
        (log(cosh(r)), lambda z: cp.logistic(2 * z) - z - np.log(2)),
        (sqrt(1 + r**2), lambda z: cp.norm(cp.vstack([z, np.ones(20)]), axis=0)),
    ],
)
def test_convex_losses_match_cvxpys(expression, atom, constraints):
    expected = clarabel_value(cp.Problem(cp.Minimize(cp.sum(atom(A @ x - b))), constraints))
    problem = cp.Problem(cp.Minimize(cp.sum(fw.loss(expression)(A @ x - b))), constraints)
    assert problem.is_dcp()
    assert_solves(problem, expected, duals=False, proved=True if constraints else None)


@pytest.mark.parametrize("argument", [x, POSITIVE @ x - 0.3])
@pytest.mark.parametrize(
    ("expression", "atom"),
    [(-log(r), lambda z: -cp.log(z)), (r * log(r), lambda z: -cp.entr(z)), (1 / positive, cp.inv_pos)],
)
def test_losses_on_an_interval(expression, atom, argument):
    def problem(function):
        return cp.Problem(cp.Minimize(cp.sum(function(argument)) + cp.sum_squares(A @ x - b)))

    assert_solves(problem(fw.loss(expression)), clarabel_value(problem(atom)))


def test_a_loss_in_a_constraint_and_over_a_convex_argument():
    def problem(function):
        return cp.Problem(cp.Minimize(cp.sum(function(cp.abs(x) + 1)) + 9 * x[0]), [cp.sum(function(x)) <= 1])

    assert_solves(problem(fw.loss(r**4)), clarabel_value(problem(lambda z: z**4)), duals=False)


def test_cauchy_regression():
    problem = cp.Problem(cp.Minimize(cp.sum(fw.loss(CAUCHY)(A @ x - b))))
    with pytest.raises(cp.error.DCPError, match="nonconvex=True"):
        fw.solve(problem)
    result = fw.solve(problem, nonconvex=True, warm_start=False)
    expected = least_squares(lambda x: A @ x - b, np.zeros(4), loss="cauchy", ftol=1e-12)
    assert result.status == cp.OPTIMAL and result.bound is None
    assert result.value == pytest.approx(2 * expected.cost, rel=1e-5)


@pytest.mark.parametrize("expression", [log(cosh(r)), sqrt(1 + r**2) - 1, CAUCHY])
def test_an_exact_fit(expression):
    problem = cp.Problem(cp.Minimize(cp.sum(fw.loss(expression)(A @ (x - b[:4])))))
    assert fw.solve(problem, nonconvex=True, warm_start=False).status == cp.OPTIMAL
    assert x.value == pytest.approx(b[:4], abs=1e-6)


@pytest.mark.parametrize(
    ("expression", "curvature"),
    [
        (CAUCHY, "UNKNOWN"),
        (r**4 - r**2 / 10**9, "UNKNOWN"),
        (r**2 + sympy.sin(3 * r), "UNKNOWN"),
        (r**2 + sympy.sin(r), "CONVEX"),
        (Abs(r) - log(1 + Abs(r)), "CONVEX"),
        (-exp(r), "CONCAVE"),
    ],
)
def test_curvature_is_claimed_only_when_true(expression, curvature):
    atom = fw.loss(expression)(x)
    assert (atom.is_convex(), atom.is_concave()) == (curvature == "CONVEX", curvature == "CONCAVE")


@pytest.mark.parametrize(
    ("expression", "nu", "constant"),
    [(CAUCHY, 1, 2), (HUBER, 1, 2), (Abs(r) ** 1.5, 0.5, 1.5 * 2**0.5), (r**4, 1, 12 * 3**2)],
)
def test_hints(expression, nu, constant):
    problem = cp.Problem(cp.Minimize(fw.loss(expression)(x[0])), [x[0] >= -3, x[0] <= 2])
    hints = fw.compile(problem, nonconvex=True).hints
    assert (hints.nu, hints.holder_constant) == pytest.approx((nu, constant))
    assert hints.sources["holder_constant"] == "proved"


def test_value_and_gradient():
    X = cp.Variable((5, 4), value=A[:5])
    atom = fw.loss(CAUCHY)(X)
    assert atom.value == pytest.approx(np.log1p(A[:5] ** 2)) and atom.is_nonneg()
    assert atom.grad[X].diagonal() == pytest.approx((2 * A[:5] / (1 + A[:5] ** 2)).ravel("F"))
    assert fw.loss(log(cosh(r)))(-5000).value == pytest.approx(5000 - np.log(2))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
def test_a_problem_can_be_copied(duplicate):
    problem = cp.Problem(cp.Minimize(cp.sum(fw.loss(HUBER)(A @ x - b))))
    value = problem.solve(method="fw")
    assert duplicate(problem).solve(method="fw", warm_start=False) == pytest.approx(value)


@pytest.mark.parametrize("solver", [None, "CLARABEL", "SCS"])
def test_a_native_solver_gets_a_clear_error(solver):
    with pytest.raises(cp.SolverError, match='method="fw"'):
        cp.Problem(cp.Minimize(cp.sum(fw.loss(r**4)(x))), [x >= 1]).solve(solver=solver)


@pytest.mark.parametrize(
    ("expression", "error", "words"),
    [
        ("r**2", TypeError, "SymPy expression"),
        (sympy.Integer(3), ValueError, "exactly one symbol"),
        (r * positive, ValueError, "r, s"),
        (sympy.Function("f")(r), ValueError, "known functions"),
        (Abs(r - 1), ValueError, "kink at r = 1"),
        (sympy.sign(r), ValueError, "jump at r = 0"),
        (1 / r**2, ValueError, "positive=True"),
        (sympy.floor(r), ValueError, "cannot differentiate"),
        (log(-1 - r**2), ValueError, "real on no interval"),
    ],
)
def test_bad_expressions(expression, error, words):
    with pytest.raises(error, match=words):
        fw.loss(expression)
