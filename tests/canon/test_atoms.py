"""Every nonlinear atom, in every place where it can stand."""

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from fwmodel.canon.lowering.lookup import RULES
from tests.canon.support import COVARIANCE, WEIGHTS, A, N, b, c, cases, maximize, minimize, normal
from tests.checks import assert_solves, clarabel_value

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")

V, P = normal(3, N), np.abs(A)
CENTRE = np.linspace(0.6, 1.1, N)


def grid(x):
    return cp.reshape(A[:6] @ x - b[:6], (2, 3), order="C")


def gram(x):
    return V @ cp.diag(x) @ V.T


def hermitian(x):
    factor = V + 1j * normal(3, N, seed=1)
    return cp.hermitian_wrap(factor @ cp.diag(x) @ factor.conj().T)


# Each is a convex function of x, finite on the box 0.2 ≤ x ≤ 1.5.
ATOMS = {
    "exp": lambda x: cp.sum(cp.exp(A @ x / 3)),
    "log": lambda x: -cp.sum(cp.log(P @ x)),
    "log1p": lambda x: -cp.sum(cp.log1p(x)),
    "logistic": lambda x: cp.sum(cp.logistic(A @ x - b)),
    "entr": lambda x: -cp.sum(cp.entr(P @ x / 4)),
    "xexp": lambda x: cp.sum(cp.xexp(cp.pos(x - 0.1))),
    "huber": lambda x: cp.sum(cp.huber(A @ x - b, 0.7)),
    "cube": lambda x: cp.sum(x**3),
    "exact power": lambda x: cp.sum(cp.power(cp.abs(A @ x - b), 1.37, approx=False)),
    "power of pos": lambda x: cp.sum(cp.pos(A @ x - b) ** 3 + cp.square(cp.neg(A @ x))),
    "sqrt": lambda x: -cp.sum(cp.sqrt(P @ x)),
    "inv_pos": lambda x: cp.sum(cp.inv_pos(x)),
    "rel_entr": lambda x: cp.sum(cp.rel_entr(x, P[:N] @ x)),
    "kl to data": lambda x: cp.sum(cp.kl_div(x, WEIGHTS)),
    "kl from data": lambda x: cp.sum(cp.kl_div(np.maximum(b, 0), P @ x)),
    "quad_over_lin": lambda x: cp.quad_over_lin(A @ x - b, cp.sum(x)),
    "sum_squares by axis": lambda x: cp.sum_squares(grid(x), axis=1) @ WEIGHTS[:2],
    "quad_form": lambda x: cp.quad_form(x - c, COVARIANCE),
    "var": lambda x: cp.var(A @ x - b),
    "std": lambda x: cp.std(A @ x - b),
    "log_sum_exp": lambda x: cp.log_sum_exp(A @ x - b),
    "log_sum_exp by axis": lambda x: cp.log_sum_exp(grid(x), axis=0) @ WEIGHTS[:3],
    "geo_mean": lambda x: -cp.geo_mean(x, [1, 2, 0, 3, 2]),
    "exact geo_mean": lambda x: -cp.geo_mean(P[:3] @ x, approx=False),
    "harmonic_mean": lambda x: -cp.harmonic_mean(x),
    "inv_prod": lambda x: cp.inv_prod(x[:2]),
    "log_det": lambda x: -cp.log_det(gram(x)),
    "complex log_det": lambda x: -cp.log_det(hermitian(x)),
    "tr_inv": lambda x: cp.tr_inv(gram(x)),
    "matrix_frac": lambda x: cp.matrix_frac(x[:3] + 1, gram(x)),
    "abs": lambda x: cp.abs(x - CENTRE - 0.2) @ WEIGHTS,
    "complex abs": lambda x: cp.sum(cp.abs(V @ x + 1j * (A[:3] @ x - 1))),
    "norm1": lambda x: cp.norm1(A @ x - b),
    "norm2": lambda x: cp.norm(A @ x - b),
    "norm_inf": lambda x: cp.norm_inf(A @ x - b),
    "pnorm": lambda x: cp.pnorm(A @ x - b, 3),
    "exact pnorm": lambda x: cp.pnorm(A @ x - b, 1.37, approx=False),
    "concave pnorm": lambda x: -cp.pnorm(x, 0.5),
    "mixed_norm": lambda x: cp.mixed_norm(grid(x), 2, 1),
    "matrix norm1": lambda x: cp.norm(grid(x), 1),
    "tv": lambda x: cp.tv(cp.multiply(WEIGHTS, x)),
    "max": lambda x: cp.sum(cp.max(grid(x), axis=0)),
    "min": lambda x: -cp.min(A @ x - b),
    "ptp": lambda x: cp.ptp(A @ x - b),
    "sum_largest": lambda x: cp.sum_largest(A @ x - b, 2),
    "sum_smallest": lambda x: -cp.sum_smallest(A @ x - b, 3),
    "maximum": lambda x: cp.sum(cp.maximum(grid(x), x[:3], 0.5)),
    "minimum": lambda x: -cp.sum(cp.minimum(A @ x, b)),
    "scalene": lambda x: cp.sum(cp.scalene(A @ x - b, 0.3, 0.7)),
    "cummax": lambda x: cp.sum(cp.cummax(grid(x), axis=1)),
    "dotsort": lambda x: cp.dotsort(A @ x - b, [2.0, -1.0, 0.5]),
    "normNuc": lambda x: cp.normNuc(grid(x)),
    "sigma_max": lambda x: cp.sigma_max(grid(x)),
    "lambda_max": lambda x: cp.lambda_max(gram(x) - np.diag([1.0, 4, 2])),
    "lambda_min": lambda x: -cp.lambda_min(gram(x)),
    "lambda_sum_largest": lambda x: cp.lambda_sum_largest(gram(x), 2),
}


def box(x):
    return [x >= 0.2, x <= 1.5]


def at_centre(expression, x):
    x.value = CENTRE
    return float(np.real(expression.value))


@cases("atom", ATOMS)
def test_in_the_objective(atom):
    x = cp.Variable(N)
    assert_solves(
        minimize(atom(x) + c @ x + 20, box(x)),
        proved=atom not in (ATOMS["matrix norm1"], ATOMS["xexp"]) or None,
    )


@cases("atom", ATOMS)
def test_under_a_constant_limit(atom):
    x = cp.Variable(N)
    limit = at_centre(atom(x), x) + 0.05
    assert_solves(minimize(cp.sum_squares(x - 2 * c), [atom(x) <= limit, *box(x)]))


@cases("atom", ATOMS)
def test_under_a_variable_limit(atom):
    x = cp.Variable(N)
    limit = at_centre(atom(x) - x[0] + x[1], x) + 0.05
    assert_solves(maximize(c @ x + 20, [limit + x[0] - x[1] >= atom(x), *box(x)]))


@cases("atom", ATOMS)
def test_nested(atom):
    x = cp.Variable(N)
    inner = atom(x) - at_centre(atom(x), x)
    assert_solves(minimize(cp.logistic(inner) + cp.maximum(inner, c @ x) + 20, box(x)), duals=False)


def test_von_neumann_entropy_has_the_gibbs_state_as_its_maximizer():
    state = cp.Variable((N, N), PSD=True)
    problem = maximize(cp.von_neumann_entr(state) - cp.trace(COVARIANCE @ state), [cp.trace(state) == 1])
    assert_solves(problem, np.log(np.exp(-np.linalg.eigvalsh(COVARIANCE)).sum()), duals=False)


def test_every_rule_is_exercised():
    waiting, seen = [atom(cp.Variable(N)) for atom in ATOMS.values()], {"von_neumann_entr"}
    for expression in waiting:
        seen.add(type(expression).__name__)
        waiting += expression.args
    assert {name for name, rule in RULES.items() if not rule.__module__.endswith("affine")} <= seen


# Convex by CVXPY's rules only because of a sign.
SIGNED = {
    "maximum with a nonnegative variable": lambda x: cp.sum_squares(cp.maximum(x, -1) + cp.exp(-x)),
    "log1p of a nonpositive variable": lambda x: cp.sum_squares(cp.log1p(-x / 2)),
    "minimum": lambda x: cp.sum_squares(cp.minimum(A @ x - b, 0, c @ x)),
    "norm of mixed rows": lambda x: cp.norm(cp.hstack([x, cp.abs(c @ x), cp.square(x[0] - 1)])),
    "huber of a norm": lambda x: cp.huber(cp.norm(A @ x - b)),
    "power of a sum of kinks": lambda x: (cp.norm1(x - 1) + cp.max(x)) ** 1.5,
    "square of log_sum_exp": lambda x: cp.square(cp.log_sum_exp(P @ x)),
    "log of a minimum": lambda x: -cp.log(cp.min(P @ x)),
    "inv_pos of a root": lambda x: cp.sum(cp.inv_pos(cp.sqrt(x))),
    "quad_over_lin of curved parts": lambda x: cp.quad_over_lin(cp.pos(A @ x - b), cp.sqrt(x[0])),
    "geo_mean of minima": lambda x: -cp.geo_mean(cp.minimum(x, 1)),
    "rel_entr to a root": lambda x: cp.sum(cp.rel_entr(x, cp.sqrt(x[::-1]))),
    "cumsum of kinks": lambda x: cp.sum_squares(cp.cumsum(cp.abs(x - 1))),
    "odd power of mixed rows": lambda x: cp.sum(cp.hstack([x[0] - 1.4, cp.exp(x[1])]) ** 3) + 30 * x[0],
    "log_normcdf": lambda x: -cp.sum(cp.log_normcdf(A @ x)),
    "loggamma": lambda x: cp.sum(cp.loggamma(x)),
    "zero weight": lambda x: cp.norm(0 * x) + cp.log_sum_exp(0 * x) + cp.max(0 * x + c),
}


@cases("build", SIGNED)
def test_composition(build):
    x = cp.Variable(N, nonneg=True)
    assert_solves(minimize(build(x) + c @ x + 20, box(x)), duals=False)


def test_sign_of_a_semidefinite_trace():
    matrix = cp.Variable((3, 3), PSD=True)
    size = cp.square(cp.trace(matrix) + cp.abs(matrix[0, 1]))
    assert_solves(minimize(size + cp.sum_squares(matrix - COVARIANCE[:3, :3])))


def test_sign_behind_a_very_large_matrix():
    x, wide = cp.Variable(1100, nonneg=True), np.abs(normal(1000, 1100))
    fw.compile(minimize(cp.sum_squares(wide @ x + cp.exp(x[0]))))
    with pytest.raises(cp.DCPError):
        fw.compile(minimize(cp.sum_squares((wide - 0.1) @ x + cp.exp(x[0]))))


CONES = {
    "SOC": lambda x: cp.SOC(x[0] + 1, V @ x),
    "SOC by column": lambda x: cp.SOC(x[:3] + 5, grid(x), axis=0),
    "SOC by row": lambda x: cp.SOC(np.array([3.0, 4.0]), grid(x), axis=1),
    "NonNeg": lambda x: cp.NonNeg(0.1 - cp.exp(x - 2)),
    "Zero": lambda x: cp.Zero(V @ x - V @ CENTRE),
    "PSD": lambda x: gram(x) >> 0.9 * V * CENTRE @ V.T,
    "complex PSD": lambda x: hermitian(x) << 8 * np.eye(3),
    "complex equality": lambda x: (V + 1j * A[:3])[0] @ (x - CENTRE) == 0,
}


@cases("cone", CONES)
def test_cone(cone):
    x = cp.Variable(N)
    assert_solves(minimize(cp.sum_squares(x - 2 * c), [cone(x)]))


THREE_SIDED = {
    "ExpCone": lambda x: cp.ExpCone(x[0], x[1], x[2]),
    "ExpCone with constants": lambda x: cp.ExpCone(grid(x)[:, :2], np.ones((2, 2)), x[4] + np.eye(2)),
    "PowCone3D": lambda x: cp.PowCone3D(x[0], x[1], x[2] + 3, 0.3),
    "PowCone3D with several exponents": lambda x: cp.PowCone3D(x[:2], x[2:4], V[:2] @ x + 6, [0.3, 0.6]),
}


@cases("cone", THREE_SIDED)
def test_three_sided_cone(cone):
    x = cp.Variable(N)
    problem = minimize(cp.sum_squares(x - [2, 1, 0.5, 1, -1]), [constraint := cone(x)])
    result = fw.solve(problem, tol=1e-8)
    assert result.status == cp.OPTIMAL
    # Stationarity: the duals price the cone's arguments so that the solution minimizes the Lagrangian.
    prices = sum(
        cp.sum(cp.multiply(dual, side)) for dual, side in zip(constraint.dual_value, constraint.args)
    )
    assert clarabel_value(minimize(problem.objective.expr - prices)) == pytest.approx(result.value, rel=1e-5)
    assert clarabel_value(problem) == pytest.approx(result.value, rel=1e-6)


REFUSED = {
    "prod": lambda x, X: cp.prod(x),
    "cumprod": lambda x, X: cp.cumprod(x),
    "ceil": lambda x, X: cp.ceil(x),
    "floor": lambda x, X: cp.floor(x),
    "sign": lambda x, X: cp.sign(x),
    "length": lambda x, X: cp.length(x),
    "dist_ratio": lambda x, X: cp.dist_ratio(x, c, WEIGHTS),
    "condition_number": lambda x, X: cp.condition_number(X),
    "gen_lambda_max": lambda x, X: cp.gen_lambda_max(X, np.eye(2)),
    "gmatmul": lambda x, X: cp.gmatmul(V, x),
    "one_minus_pos": lambda x, X: cp.one_minus_pos(x),
    "eye_minus_inv": lambda x, X: cp.eye_minus_inv(X),
    "pf_eigenvalue": lambda x, X: cp.pf_eigenvalue(X),
}
if hasattr(cp, "nlp"):
    REFUSED |= {name: lambda x, X, name=name: getattr(cp.nlp, name)(x) for name in cp.nlp.__all__}


@pytest.mark.parametrize("name", REFUSED)
def test_refused_by_name(name):
    x = cp.Variable(N, pos=True)
    with pytest.raises(fw.UnsupportedProblem, match=name) as refusal:
        fw.solve(minimize(cp.sum(REFUSED[name](x, cp.Variable((2, 2), symmetric=True)))))
    assert refusal.value.obstacles[0].way_out
    assert x.value is None


def test_nonconvex_term_is_listed_beside_an_unsupported_atom():
    x, y = cp.Variable(N, name="x"), cp.Variable(N, name="y")
    with pytest.raises(fw.UnsupportedProblem, match=r"(?s)prod\(y\).*sum_squares\(x\)"):
        fw.solve(minimize(cp.prod(y) - cp.sum_squares(x)))
