"""Atoms and cones with no rule of ours, those that CVXPY may add, and batches of matrices."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.constraints.cones import Cone
from cvxpy.constraints.exponential import RelEntrConeQuad
from cvxpy.transforms.partial_optimize import partial_optimize

import fwmodel as fw
from fwmodel.canon.lowering import expansions
from fwmodel.canon.lowering.lookup import rule_name
from tests.canon.support import COVARIANCE, N, c, cases, fit, maximize, minimize, normal
from tests.checks import clarabel_value

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")


def assert_value(problem, expected=None):
    expected = clarabel_value(problem) if expected is None else expected
    result = fw.solve(problem)
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(expected, rel=1e-5, abs=1e-7))
    assert set(problem.solution.primal_vars) == {variable.id for variable in problem.variables()}
    assert set(problem.solution.dual_vars) <= {constraint.id for constraint in problem.constraints}


def assert_duals(problem):
    """The value, and the duals' shapes and entries, are Clarabel's."""
    expected = clarabel_value(problem)
    duals = [dual.value for constraint in problem.constraints for dual in constraint.dual_variables]
    assert_value(problem, expected)
    ours = [dual.value for constraint in problem.constraints for dual in constraint.dual_variables]
    assert [np.shape(dual) for dual in ours] == [np.shape(dual) for dual in duals]
    for found, right in zip(ours, duals):
        assert found == pytest.approx(right, abs=3e-3)


def support_of_a_ball(x):
    return cp.suppfunc(y := cp.Variable(N), [cp.norm(y - 0.1) <= 1])(x)


def least_over(x):
    y = cp.Variable(N)
    return partial_optimize(minimize(cp.sum_squares(x - y) + cp.norm1(y), [y <= 0.2]), [y])


CONVEX = {
    "perspective": lambda x: cp.perspective(cp.sum_squares(x - 1) + 1, cp.Variable(nonneg=True)),
    "perspective of a norm": lambda x: cp.perspective(cp.norm1(x - c) - 0.5, cp.Variable(nonneg=True)),
    "suppfunc": support_of_a_ball,
    "indicator": lambda x: cp.transforms.indicator([x >= 0, cp.norm(x) <= 0.1]),
    "partial_optimize": least_over,
}


@cases("atom", CONVEX)
def test_in_the_objective(atom):
    x = cp.Variable(N)
    term, bound = atom(x), cp.Variable()
    expected = clarabel_value(minimize(fit(x) + 2 * bound, [term <= bound]))
    assert_value(minimize(fit(x) + 2 * term), expected)


@cases("atom", CONVEX)
def test_under_a_limit(atom):
    x = cp.Variable(N)
    assert_value(minimize(fit(x), [0.3 - atom(x) >= 0]))


@cases("atom", CONVEX)
def test_a_bound_that_is_not_pressed_is_refused(atom):
    x = cp.Variable(N, bounds=[-1, 1])
    for problem in (maximize(atom(x)), minimize(fit(x), [atom(x) == 1]), minimize(cp.abs(atom(x) - 5))):
        with pytest.raises(cp.DCPError, match="convex, and the rules"):
            fw.solve(problem, nonconvex=True)


def test_perspective_of_a_perspective():
    x, s = cp.Variable(2), cp.Variable(nonneg=True)
    cubes = cp.perspective(cp.sum(cp.power(x, 3, approx=False)), s)
    assert_value(minimize(cp.perspective(cubes + 1, s), [x == [1, 2], s == 2]), 9 / 4 + 2)


def test_support_at_a_constant():
    assert_value(minimize(support_of_a_ball(c)), np.linalg.norm(c) + 0.1 * c.sum())


def test_concave_perspective_reads_its_parameter_again():
    x, s, gain = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(value=0.0)
    problem = maximize(cp.perspective(cp.log(x) + cp.exp(gain), s), [x == 3, s == 2])
    for gain.value in (0.0, 1.0):
        assert_value(problem, 2 * (np.log(1.5) + np.exp(gain.value)))


@pytest.mark.parametrize("is_complex", [False])
def test_quantum_relative_entropy_to_a_state_with_the_same_diagonal(is_complex):
    state = np.array([[0.7, 0.2j], [-0.2j, 0.3]]) if is_complex else np.array([[0.7, 0.2], [0.2, 0.3]])
    shares = cp.Variable(2)
    other = cp.diag(shares)
    problem = minimize(cp.quantum_rel_entr(state, other, (2, 2)), [cp.sum(shares) == 1])
    spectrum = np.linalg.eigvalsh(state)
    result = fw.solve(problem)
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(
        spectrum @ np.log(spectrum) - np.log([0.7, 0.3]) @ [0.7, 0.3], abs=1e-4
    )


def test_quadrature_cone():
    x = cp.Variable(3)
    assert_value(minimize(cp.sum_squares(x - [2, 1, -1]), [RelEntrConeQuad(x[0], x[1], x[2], 3, 3)]))


SHARES = np.array([[0.2, 0.3, 0.5], [0.6, 0.1, 0.3]])
POWER_CONES = {
    "vector": lambda X: cp.PowConeND(X[0, :3], X[0, 3], SHARES[0]),
    "by row": lambda X: cp.PowConeND(X[:, :3], X[:, 3], SHARES, axis=1),
    "by column": lambda X: cp.PowConeND(X[:, :3].T, X[:, 3], SHARES.T),
}


@pytest.mark.skipif(cp.__version__.startswith("1.8."), reason="CVXPY 1.8.0 misreads these duals")
@cases("cone", POWER_CONES)
def test_power_cone_of_many_factors(cone):
    X = cp.Variable((2, 4))
    assert_duals(minimize(cp.sum_squares(X - np.array([[1, 2, 0.5, 3], [2, 1, 1, -4]])), [cone(X)]))


@pytest.mark.skipif(not hasattr(cp.constraints.power, "PowCone3DApprox"), reason="CVXPY 1.8.0 lacks it")
def test_approximate_power_cone_is_the_power_cone():
    x, cone = cp.Variable(3), cp.constraints.power.PowCone3DApprox
    assert_value(maximize(x[2], [cone(x[0], x[1], x[2], 0.25), x[0] + x[1] == 4]), 3**0.75)


BATCH = normal(2, 2, 3, 3)
SPECTRA = np.linalg.eigvalsh(SYMMETRIC := (BATCH + BATCH.swapaxes(-1, -2)) / 2)
needs_batches = pytest.mark.skipif(not hasattr(cp.constraints.PSD, "_cone_size"), reason="CVXPY has none")


@needs_batches
def test_batch_under_a_semidefinite_constraint():
    X = cp.Variable(BATCH.shape, symmetric=True)
    problem = minimize(cp.sum_squares(X - SYMMETRIC), [X >> 0])
    assert_value(problem, (np.minimum(SPECTRA, 0) ** 2).sum())
    assert problem.constraints[0].dual_value == pytest.approx(2 * (X.value - SYMMETRIC), abs=1e-3)


@needs_batches
def test_batch_of_semidefinite_variables():
    X = cp.Variable(BATCH.shape, NSD=True)
    assert_value(minimize(cp.sum_squares(X - SYMMETRIC)), (np.maximum(SPECTRA, 0) ** 2).sum())


@needs_batches
def test_eigenvalues_of_a_batch():
    X, weights = cp.Variable(BATCH.shape), np.array([[1.0, 2], [3, 4]])
    problem = minimize(cp.sum(cp.multiply(weights, cp.lambda_sum_largest(X, 2))), [X == SYMMETRIC])
    assert_value(problem, (weights * SPECTRA[..., 1:].sum(axis=-1)).sum())


def test_complex_symmetric_variable():
    X, target = cp.Variable((3, 3), complex=True, symmetric=True), normal(3, 3) + 1j * normal(3, 3, seed=1)
    assert_value(minimize(cp.sum_squares(X - target)), np.linalg.norm((target - target.T) / 2) ** 2)


def test_rules_are_inherited_only_by_the_same_function():
    huber = type(cp.huber(cp.Variable()))
    renamed = type("HuberAtom", (Elementwise,), {"__module__": huber.__module__})
    same, other = type("Same", (cp.log,), {}), type("Other", (cp.log,), {"numeric": np.log2})
    foreign = type("exp", (Elementwise,), {})
    assert [rule_name(kind) for kind in (renamed, same, other, foreign)] == ["huber", "log", "", ""]


class Cosh(cp.exp):
    def numeric(self, values):
        return np.cosh(values[0])

    def is_incr(self, idx):
        return self.args[0].is_nonneg()


def test_new_atom_with_a_conic_form(monkeypatch):
    def conic_form(atom, arguments):
        up, down, one = cp.Variable(atom.shape), cp.Variable(atom.shape), np.ones(atom.shape)
        return (up + down) / 2, [cp.ExpCone(arguments[0], one, up), cp.ExpCone(-arguments[0], one, down)]

    x = cp.Variable(2, bounds=[1, 2])
    with pytest.raises(fw.UnsupportedProblem, match="Cosh"):
        fw.solve(minimize(cp.sum(Cosh(x))))
    monkeypatch.setitem(expansions.CONIC_FORMS, Cosh, conic_form)
    assert_value(minimize(cp.sum(Cosh(cp.square(x + 0.2)))), 2 * np.cosh(1.44))
    with pytest.raises(fw.UnsupportedProblem, match="not monotone"):
        fw.solve(minimize(cp.sum(Cosh(cp.square(x) - 3))))


class Rolled(AffAtom):
    def shape_from_args(self):
        return self.args[0].shape

    def numeric(self, values):
        return np.roll(values[0], 1) + values[1]


def test_new_affine_atom():
    x = cp.Variable(N)
    assert_value(minimize(cp.quad_form(Rolled(x, c), COVARIANCE) + 1), 1.0)
    assert x.value == pytest.approx(np.roll(-c, -1), abs=1e-3)


class Rotated(Cone):
    """‖x‖² ≤ 2yz."""

    residual = None

    def __init__(self, y, z, x, constr_id=None):
        super().__init__([y, z, x], constr_id)

    def is_dcp(self, dpp=False):
        return all(side.is_affine() for side in self.args)

    def is_dgp(self, dpp=False):
        return False

    def _dual_cone(self, *sides):
        return Rotated(*sides)


def test_new_cone_gets_its_duals(monkeypatch):
    def conversion(cone, sides):
        y, z, x = sides
        return cp.SOC(y + z, cp.hstack([y - z, 2**0.5 * x])), []

    monkeypatch.setattr(expansions, "_cone_tables", lambda: [({Rotated: conversion}, True)])
    v, target = cp.Variable(4), np.array([1.0, 0.5, 2, -3])
    problem = minimize(cp.sum_squares(v - target), [cone := Rotated(v[0], v[1], v[2:])])
    assert_value(problem, clarabel_value(minimize(problem.objective.expr, [conversion(cone, cone.args)[0]])))
    assert np.hstack(cone.dual_value) == pytest.approx(2 * (v.value - target), abs=1e-2)
