"""Every set and regularizer is recognized as a block of g, however it is spelled."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from tests.canon.support import (
    COVARIANCE,
    WEIGHTS,
    A,
    N,
    assert_recognized,
    b,
    c,
    canonical,
    cases,
    fit,
    maximize,
    minimize,
    normal,
    simplex,
)
from tests.checks import assert_solves, clarabel_value

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")

ONES = np.ones(N)

# For each block, spellings of one and the same set.
SPELLINGS = {
    "simplex": {
        "reversed": lambda x: [1 == cp.sum(x), 0 <= x],  # noqa: SIM300
        "ones": lambda x: [ONES @ x == 1, -x <= 0],
        "moved": lambda x: [cp.sum(x) - 1 == 0, cp.NonNeg(x)],
        "constant first": lambda x: [cp.Constant(1) == cp.sum(x), x >= np.zeros(N)],
        "two inequalities": lambda x: [cp.sum(x) <= 1, cp.sum(x) >= 1, x >= 0],
        "scalar loop": lambda x: [sum(x) == 1, *(entry >= 0 for entry in x)],
        "list": lambda x: [cp.sum([x[i] for i in range(N)]) == 1, cp.min(x) >= 0],
        "scaled": lambda x: [x * 1000 >= 0, cp.Constant(3) * cp.mean(x) == cp.sqrt(9) / N],
        "redundant": lambda x: [*simplex(x), x <= 1, x >= 0, x >= -np.inf, 2 * cp.sum(x) == 2, sum(x) <= 3],
        "leverage": lambda x: [*simplex(x), cp.norm1(x) <= 1, cp.sum(cp.neg(x)) <= 0.3],
        "matrices": lambda x: [np.ones((N, N)) @ x == 1, -sp.eye_array(N) @ x <= 0],
    },
    "ℓ2 ball": {
        "norm": lambda x: [cp.norm(x) <= 0.5],
        "squared": lambda x: [cp.norm(x) ** 2 <= 0.25],
        "sum_squares": lambda x: [0.25 >= cp.sum_squares(x)],  # noqa: SIM300
        "loop": lambda x: [sum(entry**2 for entry in x) <= 0.25],
        "quad_form": lambda x: [cp.quad_form(x, 4 * np.eye(N)) <= 1],
        "SOC": lambda x: [cp.SOC(cp.Constant(0.5), x)],
        "scaled": lambda x: [3 * cp.norm(2 * x) - 1 <= 2],
        "in a box": lambda x: [cp.norm(x) <= 0.5, x <= 1, x >= -1],
        "padded": lambda x: [cp.norm(cp.hstack([x, 0.0])) <= 0.5],
    },
    "ℓ1 ball": {
        "norm": lambda x: [cp.norm(x, 1) <= 0.5],
        "sum": lambda x: [cp.sum(cp.abs(x)) <= 0.5],
        "loop": lambda x: [sum(cp.abs(entry) for entry in x) <= 0.5],
        "squared": lambda x: [cp.norm1(x) ** 2 <= 0.25],
        "column": lambda x: [cp.norm(x[:, None], 1) <= 0.5],
        "epigraph": lambda x: [x <= (t := cp.Variable(N)), -t <= x, cp.sum(t) <= 0.5],
    },
    "ℓ3 ball": {
        "pnorm": lambda x: [cp.pnorm(x, 3) <= 0.5],
        "power": lambda x: [cp.pnorm(x, 3) ** 3 <= 0.125],
        "sum": lambda x: [cp.sum(cp.abs(x) ** 3) <= 0.125],
    },
    "box": {
        "bounds": lambda x: [x <= 0.2, x >= -0.2],
        "abs": lambda x: [cp.abs(x) <= 0.2],
        "max": lambda x: [cp.max(cp.abs(x)) <= 0.2],
        "norm": lambda x: [cp.norm(x, "inf") <= 0.2],
        "square": lambda x: [cp.square(x) <= 0.04],
        "extremes": lambda x: [cp.max(x) <= 0.2, cp.min(x) >= -0.2],
        "stacked": lambda x: [np.vstack([np.eye(N), -np.eye(N)]) @ x <= 0.2],
    },
}


@pytest.mark.parametrize(
    ("block", "name"), [(block, name) for block in SPELLINGS for name in SPELLINGS[block]]
)
def test_spellings_give_one_block_and_one_answer(block, name):
    x, first = cp.Variable(N), next(iter(SPELLINGS[block].values()))
    expected = clarabel_value(minimize(fit(x), first(x)))
    assert_recognized(minimize(fit(x), SPELLINGS[block][name](x)), block, expected)
    assert block != "simplex" or (x.value.min() >= 0 and abs(x.value.sum() - 1) < 1e-14)


VECTOR_SETS = {
    "scaled simplex": ("simplex", lambda x: [x >= 0, cp.sum(x) == 7]),
    "solid simplex": ("simplex", lambda x: [x >= 0, cp.sum(x) <= 0.3]),
    "weighted simplex": ("simplex", lambda x: [x >= 0, WEIGHTS @ x == 1]),
    "floors": ("simplex", lambda x: [x >= 0.05, cp.sum(x) == 1]),
    "negative simplex": ("box cut by a row", lambda x: [x <= 0, cp.sum(x) == -1]),
    "caps": ("capped simplex", lambda x: [*simplex(x), x <= 0.3]),
    "SVM dual": ("box cut by a row", lambda x: [x >= 0, x <= 1, np.array([1, -1, 1, 1, -1]) @ x == 0]),
    "shifted, weighted ball": ("ℓ1.5 ball", lambda x: [cp.pnorm(cp.multiply(WEIGHTS, x - c), 1.5) <= 0.4]),
    "shifted ℓ1 ball": ("ℓ1 ball", lambda x: [WEIGHTS @ cp.abs(x - c) <= 0.4]),
    "ball in the orthant": ("ℓ2 ball cut by a box", lambda x: [cp.norm(x) <= 0.4, x >= 0]),
    "ℓ1 ball in a box": ("ℓ1 ball cut by a box", lambda x: [cp.norm1(x) <= 0.5, cp.abs(x) <= 0.2]),
    "ℓ1 ball, signed in part": (
        "ℓ1 ball cut by a box",
        lambda x: [cp.norm1(x[:2]) + cp.norm1(x[2:]) <= 0.5, x[:2] >= 0],
    ),
    "ellipsoid": ("ellipsoid", lambda x: [cp.quad_form(x - c, COVARIANCE) <= 0.3]),
    "ellipsoid as a norm": ("ellipsoid", lambda x: [cp.norm(normal(7, N) @ x - 0.1) <= 0.5]),
    "groups": ("group-norm ball of 2 groups", lambda x: [cp.norm(x[:2]) + 2 * cp.norm(x[2:]) <= 0.4]),
    "product": ("simplex; ℓ2 ball", lambda x: [*simplex(x[:2]), cp.norm(x[2:]) <= 0.3]),
    "masked ball": (
        "ℓ2 ball; box",
        lambda x: [cp.norm(cp.multiply([1, 1, 1, 0, 0], x)) <= 0.2, cp.abs(x[[False] * 3 + [True] * 2]) <= 1],
    ),
}


@cases("case", VECTOR_SETS)
def test_vector_set(case):
    x = cp.Variable(N)
    assert_recognized(minimize(fit(x), case[1](x)), case[0])


MATRIX_SETS = {
    "rows": ("simplex × 5", lambda X: [X >= 0, cp.sum(X, axis=1) == 1]),
    "columns": ("simplex × 3", lambda X: [X >= 0, np.ones((N, N)) @ X == 1]),
    "column loop": ("simplex × 3", lambda X: [part for j in range(3) for part in simplex(X[:, j])]),
    "row balls": ("ℓ2 ball × 5", lambda X: [cp.norm(X, axis=1) <= WEIGHTS / 9]),
    "column balls": ("ℓ2 ball × 3", lambda X: [cp.sum(cp.square(X), axis=0) <= 0.1]),
    "largest column": ("ℓ1 ball × 3", lambda X: [cp.norm(X, 1) <= 0.3]),
    "Frobenius": ("ℓ2 ball", lambda X: [cp.norm(X, "fro") <= 0.3]),
    "nuclear": ("nuclear norm ball", lambda X: [cp.norm(X, "nuc") <= 0.6]),
    "shifted nuclear": ("nuclear norm ball", lambda X: [cp.normNuc(2 * X.T - 1) <= 0.6]),
    "spectral": ("spectral norm ball", lambda X: [cp.norm(X, 2) <= 0.3]),
    "mixed_norm": ("group-norm ball of 5 groups", lambda X: [cp.mixed_norm(X, 2, 1) <= 0.6]),
}


@cases("case", MATRIX_SETS)
def test_matrix_set(case):
    X = cp.Variable((N, 3))
    assert_recognized(minimize(cp.sum_squares(A @ X - normal(9, 3)), case[1](X)), case[0])


SPECTRAPLEXES = {
    "attribute": ({"PSD": True}, lambda X: [cp.trace(X) == 1]),
    "twice": ({"PSD": True}, lambda X: [X >> 0, cp.sum(cp.diag(X)) <= 1]),
    "symmetric": ({"symmetric": True}, lambda X: [X >> 0, 2 * cp.trace(X) == 1]),
    "floor": ({"symmetric": True}, lambda X: [3 * X >> 0.1 * np.eye(N), cp.trace(X) == 1]),
    "negative": ({"NSD": True}, lambda X: [cp.trace(X) >= -1]),
    "hermitian": ({"hermitian": True}, lambda X: [X >> 0, cp.trace(X) == 1]),
    "plain, made symmetric": ({}, lambda X: [X >> 0, X == X.T, cp.trace(X) == 1]),
}


@cases("case", SPECTRAPLEXES)
def test_spectraplex(case):
    X = cp.Variable((N, N), **case[0])
    target = normal(N, N) + (1j * normal(N, N, seed=1) if X.is_complex() else 0)
    assert_recognized(minimize(cp.sum_squares(X - target), case[1](X)), "spectraplex")


def test_plain_square_variable_in_a_spectraplex():
    X = cp.Variable((N, N))
    constraints = [X >> 0, cp.trace(X) == 1]
    top = np.linalg.eigvalsh(COVARIANCE)[-1]
    assert_recognized(maximize(cp.trace(COVARIANCE @ X), constraints), "spectraplex; box", top)
    # Only the symmetric part is constrained.
    assert_recognized(
        minimize(cp.sum_squares(X - normal(N, N)), constraints), "spectraplex; free", proved=None
    )
    assert np.abs(X.value - X.value.T).max() > 0.1


@pytest.mark.parametrize(("order", "block"), [(2, "ℓ2 ball"), (1, "group-norm ball of 5 groups")])
def test_complex_ball(order, block):
    z = cp.Variable(N, complex=True)
    loss = cp.sum_squares((A + 1j * normal(9, N, seed=1)) @ z - b)
    assert_recognized(minimize(loss, [cp.norm(z, order) <= 0.3]), block)


ATTRIBUTES = {
    "bounds": ({"bounds": [-0.1, WEIGHTS / 9]}, "box", -0.1, WEIGHTS / 9),
    "nonneg and bounds": ({"nonneg": True, "bounds": [-1, 0.2]}, "box", 0, 0.2),
    "pos": ({"pos": True}, "one-sided bounds", 0, np.inf),
    "nonpos": ({"nonpos": True}, "one-sided bounds", -np.inf, 0),
    "open bounds": ({"bounds": [None, 0.1]}, "one-sided bounds", -np.inf, 0.1),
}


@cases("case", ATTRIBUTES)
def test_attributes_hold_exactly(case):
    x = cp.Variable(N, **case[0])
    assert_recognized(minimize(fit(x)), case[1], proved=case[1] == "box" or None)
    assert (x.value >= case[2]).all() and (x.value <= case[3]).all()


REGULARIZERS = {
    "ridge": lambda x: 3 * cp.sum_squares(x - c),
    "ℓ3 power": lambda x: 2 * cp.pnorm(x - c, 3) ** 3,
    "squared ℓ1.5 norm": lambda x: 2 * cp.pnorm(x - c, 1.5) ** 2,
    "ℓ1 penalty and ridge": lambda x: cp.norm1(x) + cp.norm(x) ** 2,
    "entropy": lambda x: cp.sum(cp.kl_div(x, WEIGHTS / 6)),
    "ℓ1 penalty": lambda x: WEIGHTS @ cp.abs(x - 0.2),
}
HOMES = {"free": lambda x: [], "box": lambda x: [x >= 0.01, x <= 0.3], "simplex": simplex}


@pytest.mark.parametrize("home", HOMES)
@pytest.mark.parametrize("name", REGULARIZERS)
def test_regularizer(name, home):
    x = cp.Variable(N)
    shown = "one-sided bounds" if (name, home) == ("entropy", "free") else home
    assert_recognized(minimize(fit(x) + REGULARIZERS[name](x), HOMES[home](x)), f"{shown} with {name}")


PENALTIES = {
    "ridge on a ball": ("ℓ3 ball with ridge", lambda x: cp.sum_squares(x), lambda x: [cp.pnorm(x, 3) <= 0.3]),
    "entr as the only bound": (
        "simplex with entropy",
        lambda x: -cp.sum(cp.entr(x)),
        lambda x: [sum(x) == 1],
    ),
    "groups": (
        "group-norm penalty of 2 groups",
        lambda x: cp.sum(cp.norm(x[:4].reshape((2, 2), "C"), axis=1)),
        None,
    ),
    "nuclear": ("nuclear norm", lambda x: 3 * cp.normNuc(x[:4].reshape((2, 2), "C")), None),
    "sliced lasso": ("free with ℓ1 penalty", lambda x: 3 * cp.norm1(x[:4]), None),
}


@cases("case", PENALTIES)
def test_penalty(case):
    x, (block, penalty, constraints) = cp.Variable(N), case
    problem = minimize(fit(x) + penalty(x), constraints(x) if constraints else [])
    assert_recognized(problem, block if constraints else f"{block}; free", proved=bool(constraints) or None)


def test_positive_and_negative_parts_make_a_simplex():
    x, up, down = cp.Variable(N), cp.Variable(N, nonneg=True), cp.Variable(N, nonneg=True)
    assert_recognized(minimize(fit(x), [x == up - down, cp.sum(up + down) <= 0.5]), "simplex")


def test_one_of_two_overlapping_balls_joins_g():
    x = cp.Variable(N)
    problem = minimize(fit(x), [cp.sum_squares(x) <= 0.3, cp.sum_squares(x - 0.3) <= 0.3])
    assert canonical(problem).model.blocks.describe() == "ℓ2 ball"
    assert_solves(problem, proved=True)


def test_free_intercept_beside_a_simplex():
    w = cp.Variable(N)
    assert_recognized(minimize(fit(w), simplex(w[1:])), "free; simplex", proved=None)


def test_entropy_behind_a_matrix_stays_in_f():
    x = cp.Variable(N)
    assert_recognized(maximize(cp.sum(cp.entr(np.abs(A) @ x)), simplex(x)), "simplex")


def test_penalty_behind_a_matrix_is_a_coupling():
    x = cp.Variable(N)
    problem = minimize(fit(x) + cp.norm1(cp.diff(x)), simplex(x))
    assert len(canonical(problem).model.couplings) == 1
    assert_solves(problem, proved=True)
