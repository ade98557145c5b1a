"""ν and M, against formulas and against CVXPY's own gradients."""

import pickle
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fwmodel as fw

rng = np.random.default_rng(0)
A, B, b = rng.standard_normal((12, 5)), rng.standard_normal((7, 5)), rng.standard_normal(12)
POSITIVE, WEIGHTS, INDEFINITE = rng.uniform(0.5, 2, (12, 5)), rng.uniform(0.1, 3, 12), A[:5] + A[:5].T
x = cp.Variable(5)
r = A @ x - b
SETS = {
    "simplex": [x >= 0, cp.sum(x) == 1],
    "capped": [x >= 0, x <= 0.4, cp.sum(x) == 1],
    "box": [x >= 0.2, x <= 1.5],
    "ball": [cp.norm(x - 1, 3) <= 0.7],
}


def hints_of(objective, constraints=(), **options):
    return fw.compile(cp.Problem(cp.Minimize(objective), list(constraints)), nonconvex=True, **options).hints


def norm(matrix):
    return np.linalg.norm(matrix, 2)


def points_in(name):
    rng = np.random.default_rng(1)
    if name == "simplex":
        return 0.999 * np.vstack([np.eye(5), rng.dirichlet(np.ones(5), 5)]) + 0.0002
    if name == "capped":
        return rng.permuted(np.tile([0.39, 0.39, 0.2, 0.01, 0.01], (10, 1)), axis=1)
    if name == "box":
        return np.vstack([np.full(5, 0.2), np.full(5, 1.5), rng.choice([0.2, 0.21, 1.49, 1.5], (8, 5))])
    directions = rng.standard_normal((10, 5))
    return 1 + 0.7 * directions / np.linalg.norm(directions, 3, axis=1, keepdims=True)


def assert_holds(hints, objective, points):
    def gradient(point):
        x.value = point
        return sp.csc_array(objective.grad[x]).toarray().ravel()

    points = [*points, *(0.99 * points[:3] + 0.01 * points[3:6])]
    for (u, at_u), (v, at_v) in combinations([(point, gradient(point)) for point in points], 2):
        assert norm(at_u - at_v) <= hints.holder_constant * norm(u - v) ** hints.nu * (1 + 1e-9)


@pytest.mark.parametrize("p", [1.1, 1.3, 1.5, 2])
@pytest.mark.parametrize(
    "spelling",
    [
        lambda p: cp.pnorm(r, p) ** p,
        lambda p: cp.sum(cp.power(cp.abs(r), p)),
        lambda p: sum(cp.abs(A[i] @ x - b[i]) ** p for i in range(12)),
        lambda p: cp.pnorm(r, p),
    ],
)
def test_lp_loss_in_any_spelling(spelling, p):
    hints = hints_of(spelling(p), SETS["ball"])
    assert hints.nu == p - 1
    assert hints.holder_constant == pytest.approx(p * 2 ** (2 - p) * 12 ** (1 - p / 2) * norm(A) ** p)
    assert hints.sources["nu"] == hints.sources["holder_constant"] == "proved"


def test_lp_constant_is_attained():
    y, p = cp.Variable(1000), 1.3
    hints = hints_of(cp.pnorm(y, p) ** p / p, [cp.abs(y) <= 1])
    apart = 2 * 1000**0.5  # between all ones and its negative, whose gradients are as far apart
    assert hints.holder_constant == pytest.approx(apart / apart ** (p - 1))


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("objective", "lipschitz"),
    [
        (cp.sum_squares(r), 2 * norm(A) ** 2),
        (cp.norm(r) ** 2 / 2, norm(A) ** 2),
        (WEIGHTS @ cp.square(r), 2 * norm(A.T * WEIGHTS @ A)),
        (cp.sum_squares(r) + cp.sum_squares(B @ x), 2 * norm(A.T @ A + B.T @ B)),
        (cp.sum_squares(r) - cp.sum_squares(B @ x), 2 * norm(A.T @ A - B.T @ B)),
        (cp.quad_form(x, A.T @ A) + b[:5] @ x, 2 * norm(A) ** 2),
        (cp.quad_form(x, INDEFINITE), 2 * norm(INDEFINITE)),
        (cp.sum(cp.logistic(A @ x)), norm(A) ** 2 / 4),
        (cp.sum(cp.huber(A @ x, 0.3)), 2 * norm(A) ** 2),
        (cp.sum(cp.logistic(A @ x)) + cp.sum_squares(B @ x), norm(A.T @ A / 4 + 2 * B.T @ B)),
        (x[0] * x[1], 1),
        (b[:5] @ x, 0),
    ],
)
def test_lipschitz_constant_is_tight(objective, lipschitz, scale):
    hints = hints_of(scale * objective, [cp.abs(x) <= 1])
    assert hints.nu == 1
    assert scale * lipschitz * (1 - 1e-14) <= hints.holder_constant <= scale * lipschitz * (1 + 1e-9)


def test_large_map_gets_a_safe_margin():
    y = cp.Variable(5000)
    hints = hints_of(cp.sum_squares(cp.diff(y)), [cp.abs(y) <= 1])
    lipschitz = 2 * (2 + 2 * np.cos(np.pi / 5000))
    assert lipschitz <= hints.holder_constant <= 1.03 * lipschitz
    assert any("Lanczos" in note for note in hints.notes)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(
    ("objective", "nu"),
    [
        (WEIGHTS @ cp.abs(r) ** 1.4, 0.4),
        (cp.sum(cp.pos(r) ** 2), 1),
        (cp.sum(cp.abs(r) ** 1.5) + cp.sum(cp.abs(B @ x) ** 1.2) + cp.sum_squares(r), 0.2),
        (cp.norm(r) ** 1.5 + b[:5] @ x, 0.5),
        (cp.pnorm(r, 3) ** 2 + b[:5] @ x, 1),
        (cp.norm(r) ** 3 + b[:5] @ x, 1),
        (cp.sum(cp.abs(r) ** 3), 1),
        (cp.sum(cp.exp(r)), 1),
        (cp.log_sum_exp(r), 1),
        (-cp.sum(cp.log(POSITIVE @ x)), 1),
        (-cp.sum(cp.sqrt(POSITIVE @ x)) + cp.sum(cp.inv_pos(POSITIVE @ x)), 1),
        (-cp.sum(cp.entr(POSITIVE @ x)), 1),
        (cp.sum(cp.rel_entr(POSITIVE[:6] @ x, POSITIVE[6:] @ x)), 1),
        (cp.quad_over_lin(r, POSITIVE[0] @ x), 1),
        (cp.sum(cp.logistic(r)) - cp.sum(cp.huber(B @ x)), 1),
    ],
)
def test_no_pair_violates_a_proved_constant(objective, nu, name):
    hints = hints_of(objective, SETS[name])
    assert hints.nu == pytest.approx(nu) and hints.sources["holder_constant"] == "proved"
    assert_holds(hints, objective, points_in(name))


@pytest.mark.parametrize("name", ["simplex", "ball"])
@pytest.mark.parametrize(
    ("objective", "nu"),
    [
        (cp.sum(cp.exp(cp.square(r / 4))), 1),
        (cp.pnorm(r, 1.5) ** 2 + b[:5] @ x, 0.5),
        (cp.sum_squares(cp.square(r) - 1), 1),
        (b[:5] @ x - cp.geo_mean(POSITIVE @ x), 1),
    ],
)
def test_estimates_where_no_rule_applies(objective, nu, name):
    hints = hints_of(objective, SETS[name])
    assert hints.nu == nu and hints.sources["holder_constant"] == "estimated"
    assert hints.holder_constant == hints_of(objective, SETS[name]).holder_constant
    assert_holds(hints, objective, points_in(name))


@pytest.mark.parametrize(
    ("objective", "constraints"),
    [
        (cp.sum(cp.exp(r)), []),
        (cp.sum(cp.abs(r) ** 3), [x >= 0]),
        (cp.sum(cp.abs(r) ** 1.5) + cp.sum_squares(B @ x), []),
        (cp.sum_squares(cp.square(r) - 1), []),
        (-cp.sum(cp.log(x)), SETS["simplex"]),
        (-cp.log_det(B.T[:3, :5] @ cp.diag(x) @ B.T[:3, :5].T), SETS["simplex"]),
    ],
)
def test_none_where_no_constant_exists(objective, constraints):
    hints = hints_of(objective, constraints)
    assert hints.nu is hints.holder_constant is hints.complexity is None
    assert hints.notes and "nu" not in hints.sources


def test_a_users_oracle_is_asked_only_about_positive_costs():
    def cheapest(cost):
        assert cost.min() >= 0
        return np.eye(5)[cost.argmin()]

    objective = cp.sum(cp.exp(r))
    hints = hints_of(objective, oracles={x: cheapest})
    assert pickle.loads(pickle.dumps(hints)).sources["holder_constant"] == "estimated"
    assert_holds(hints, objective, points_in("simplex"))


def test_the_users_values_win():
    objective = cp.sum(cp.abs(r) ** 1.5)
    hints = hints_of(objective, SETS["box"], nu=0.25, holder_constant=7)
    assert (hints.nu, hints.holder_constant) == (0.25, 7)
    assert hints.sources["nu"] == hints.sources["holder_constant"] == hints.sources["complexity"] == "user"
    assert hints_of(objective, SETS["box"], holder_constant=7).nu == 0.5


def test_the_constant_follows_the_users_exponent():
    objective = cp.sum(cp.abs(r) ** 1.5)
    assert_holds(hints_of(objective, SETS["box"], nu=0.25), objective, points_in("box"))
    assert hints_of(objective, SETS["box"], nu=1).holder_constant is None
    assert hints_of(objective, nu=0.25).holder_constant is None
