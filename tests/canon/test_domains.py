"""Every atom and cone imposes the domain that CVXPY's own canonicalization imposes."""

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from fwmodel.canon.ir.graph import Cone
from fwmodel.canon.lowering.walk import lower
from tests.canon.support import cases, minimize, normal
from tests.checks import assert_solves, clarabel_value

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")

# The objective draws the first entry below zero, and the matrix to one that is skew and indefinite.
TARGET = np.array([-2.0, 1.0, 0.5])
MATRIX_TARGET = np.array([[1.0, 2.0, 0.0], [-1.0, -2.0, 0.5], [1.0, 0.0, 2.0]])
SINGULAR = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 2]])

OF_A_VECTOR = {
    **{
        f"power {p}, approx={approx}": lambda x, p=p, approx=approx: (
            (-1 if 0 < p < 1 else 1) * cp.power(x, p, approx=approx)
        )
        for p in (-2, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 6, 10)
        for approx in (True, False)
    },
    **{
        f"pnorm {p}, approx={approx}": lambda x, p=p, approx=approx: (
            (1 if p > 1 else -1) * cp.pnorm(x, p, approx=approx)
        )
        for p in (-1, 0.5, 1.5, 3)
        for approx in (True, False)
    },
    "log": lambda x: -cp.log(x),
    "log1p": lambda x: -cp.log1p(x),
    "entr": lambda x: -cp.entr(x),
    "xexp": lambda x: cp.xexp(cp.nonneg_wrap(x) if hasattr(cp, "nonneg_wrap") else cp.pos(x)),
    "rel_entr": lambda x: cp.rel_entr(x[0], x[1]) + cp.rel_entr(x[2], x[0]),
    "rel_entr from zeros": lambda x: cp.rel_entr(np.array([0.0, 1, 2]), x),
    "kl_div to zeros": lambda x: cp.kl_div(x, np.array([1.0, 0, 2])),
    "quad_over_lin": lambda x: cp.quad_over_lin(x[1:] + 1, x[0]),
    "geo_mean": lambda x: -cp.geo_mean(x),
    "exact geo_mean": lambda x: -cp.geo_mean(x, approx=False),
    "geo_mean with a zero weight": lambda x: -cp.geo_mean(x, [0, 1, 2]),
    "geo_mean of one entry": lambda x: -cp.geo_mean(x, [1, 0, 0]),
    "harmonic_mean": lambda x: -cp.harmonic_mean(x),
    "inv_prod": lambda x: cp.inv_prod(x),
    "matrix_frac over a Parameter": lambda x: cp.matrix_frac(
        x, cp.Parameter((3, 3), value=SINGULAR + np.eye(3))
    ),
    "zero times entr": lambda x: 0 * cp.entr(x),
    "zero times a cube": lambda x: 0 * x**3,
}


@cases("atom", OF_A_VECTOR)
def test_atom_of_a_vector(atom):
    x = cp.Variable(3)
    assert_solves(minimize(cp.sum(atom(x)) + cp.sum_squares(x - TARGET) + 10))


OF_A_MATRIX = {
    "log_det": lambda X: -cp.log_det(X),
    "tr_inv": cp.tr_inv,
    "matrix_frac": lambda X: cp.matrix_frac(TARGET, X),
    "matrix_frac of a matrix": lambda X: cp.matrix_frac(normal(3, 2), X),
    "lambda_max": cp.lambda_max,
    "lambda_max beside large data": lambda X: cp.lambda_max(X - np.diag([0, 0, 1e3])),
    "lambda_min": lambda X: -cp.lambda_min(X),
    "lambda_sum_largest": lambda X: cp.lambda_sum_largest(X, 2),
    "lambda_sum_smallest": lambda X: -cp.lambda_sum_smallest(X, 2),
    "sigma_max": cp.sigma_max,
    "normNuc": cp.normNuc,
}
REAL_ONLY = ("tr_inv", "matrix_frac", "matrix_frac of a matrix")


@pytest.mark.parametrize(
    "name, is_complex",
    [(name, flag) for name in OF_A_MATRIX for flag in (False, True) if not (flag and name in REAL_ONLY)],
)
def test_atom_of_a_plain_matrix(name, is_complex):
    X = cp.Variable((3, 3), complex=is_complex)
    target = MATRIX_TARGET + 1j * normal(3, 3) if is_complex else MATRIX_TARGET
    problem = minimize(OF_A_MATRIX[name](X) + cp.sum_squares(X - target) + 10)
    assert_value(problem)


def assert_value(problem):
    """By the solver's own figure: CVXPY cannot evaluate some atoms at a matrix that is not symmetric."""
    data, chain, inverse = problem.get_problem_data("CLARABEL", solver_opts={})
    expected = chain.invert(chain.solve_via_data(problem, data), inverse).opt_val
    result = fw.solve(problem)
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(expected, rel=1e-5))


def test_entropy_keeps_a_matrix_semidefinite():
    X = cp.Variable((3, 3), symmetric=True)
    assert_value(minimize(cp.sum_squares(X - MATRIX_TARGET) - 3 * cp.von_neumann_entr(X)))


def test_matrix_frac_over_a_singular_matrix():
    x = cp.Variable(3)
    assert_value(
        minimize(cp.matrix_frac(x, cp.Parameter((3, 3), value=SINGULAR)) + cp.sum_squares(x - TARGET))
    )


CONES = {
    "SOC": lambda x: cp.SOC(x[0], x[1:]),
    "SOC of a scalar": lambda x: cp.SOC(x[1], x[0]),
    "ExpCone": lambda x: cp.ExpCone(x[0], x[1] - 0.5, x[2] - 0.6),
    "PowCone3D": lambda x: cp.PowCone3D(x[1], x[2], x[0], 0.3),
    "PowCone3D with a negative side": lambda x: cp.PowCone3D(x[0] + 1.8, x[1], x[2], 0.5),
}


@cases("cone", CONES)
def test_cone(cone):
    x = cp.Variable(3)
    problem = minimize(cp.sum_squares(x - TARGET), [cone(x)])
    expected = clarabel_value(problem)
    duals = problem.constraints[0].dual_value
    assert_solves(problem, expected, duals=False)
    for ours, theirs in zip(problem.constraints[0].dual_value, duals):
        assert np.shape(ours) == np.shape(theirs) and ours == pytest.approx(theirs, abs=2e-3)


def test_exact_even_power_takes_negative_numbers():
    x = cp.Variable(2)
    assert_solves(minimize(cp.sum(cp.power(x, 6, approx=False)), [x <= -1]), 2.0)


def test_huge_data_hides_no_asymmetry():
    X = cp.Variable((2, 2))
    graph = lower(minimize(cp.lambda_max(X + 1e12 * np.eye(2)))).graph
    assert [(part.cone, part.form.size) for part in graph.conditions] == [(Cone.ZERO, 1)]


OUTSIDE = {
    "rel_entr from": lambda x: cp.rel_entr(np.array([-1.0, 1, 2]), x),
    "kl_div to": lambda x: cp.kl_div(x, np.array([-1.0, 1, 2])),
    "indefinite matrix_frac": lambda x: cp.matrix_frac(
        x, cp.Parameter((3, 3), value=SINGULAR - np.eye(3) / 2)
    ),
    "skew matrix_frac": lambda x: cp.matrix_frac(x, cp.Parameter((3, 3), value=np.triu(SINGULAR))),
}


@cases("atom", OUTSIDE)
def test_data_outside_the_domain_is_a_broken_condition(atom):
    problem = minimize(cp.sum(atom(cp.Variable(3))))
    conditions = lower(problem).graph.conditions
    assert any(part.form.is_constant and part.form.offset.max() > 0.1 for part in conditions)
    assert clarabel_value(problem) == np.inf and fw.solve(problem).status == cp.INFEASIBLE
