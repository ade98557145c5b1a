"""Sums of terms against their closed form, and the curvature of quadratic forms."""

import numpy as np
import pytest
import scipy.sparse as sp

from fwmodel.linear import Dense, Scaled
from fwmodel.smooth.base import Curvature
from fwmodel.smooth.elementwise import SQUARE, Log, Logistic
from fwmodel.smooth.quadratic import Quadratic, curvature_of
from fwmodel.smooth.terms import QuadraticTerm, Smooth, Term

DATA = np.random.default_rng(0)
A, M = DATA.normal(size=(2, 5, 5))
B, C, X, DIRECTION = DATA.normal(size=(4, 5))
W, Q = DATA.uniform(1, 2, 5), M.T @ M
TERMS = (
    Term(Logistic(), W, Dense(A), B),
    Term(SQUARE, W, Dense(M), B),
    QuadraticTerm(Quadratic(Dense(Q)), np.array([0.5]), Dense(A), C),
)
SMOOTH = Smooth(TERMS, C, 3.0)


def closed_form(x):
    z = A @ x + C
    return 3 + C @ x + W @ np.logaddexp(0, A @ x + B) + W @ (M @ x + B) ** 2 + z @ Q @ z / 2


def test_value_slope_and_curvature_along_a_line():
    images, changes = SMOOTH.images(X), SMOOTH.image_changes(DIRECTION)
    moved = [image + change for image, change in zip(images, changes)]
    assert SMOOTH.value(X + DIRECTION, moved) == pytest.approx(closed_form(X + DIRECTION), rel=1e-13)
    behind, here, ahead = (closed_form(X + step * DIRECTION) for step in (-1e-4, 0, 1e-4))
    slopes = SMOOTH.slopes(images)
    assert SMOOTH.gradient(slopes) @ DIRECTION == pytest.approx((ahead - behind) / 2e-4)
    assert SMOOTH.slope(slopes, DIRECTION, changes) == pytest.approx((ahead - behind) / 2e-4)
    moves = [term.argument(change) for term, change in zip(TERMS, changes)]
    bend = sum(move @ term.hessian(image).apply(move) for term, image, move in zip(TERMS, images, moves))
    assert bend == pytest.approx((ahead - 2 * here + behind) / 1e-8)


def test_which_terms_are_quadratic():
    assert [term.is_quadratic for term in TERMS] == [False, True, True]


def test_floor():
    assert SMOOTH.floor() == 3
    assert Term(SQUARE, B, Dense(A), B).floor() == -np.inf


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("entry", [0.0, -1.0])
def test_value_is_infinite_outside_the_domain(sign, entry):
    smooth, x = Smooth((Term(Log(), sign * W, Dense(np.eye(5)), 0 * B),), C), np.full(5, entry)
    with np.errstate(all="ignore"):
        assert smooth.value(x, smooth.images(x)) == np.inf


def test_hessian_diagonal_of_a_scaled_form():
    hessian = Quadratic(Scaled(Dense(Q), W, W)).hessian(X, np.array([3.0]))
    np.testing.assert_allclose(hessian.diagonal(), 6 * W**2 * Q.diagonal())


def grams():
    rng = np.random.default_rng(1)
    wide, square = rng.normal(size=(5, 60)), rng.normal(size=(60, 60))
    roots = {
        "definite": square,
        "singular": wide,
        "ill-conditioned": np.vander(np.linspace(0, 1, 200), 60),
        "singular and badly scaled": wide * np.logspace(-8, 8, 60),
        "zero columns": wide * (np.arange(60) % 3 > 0),
        "differences": np.diff(np.eye(60), 2, axis=0),
        "tiny": 1e-100 * wide,
    }
    return [pytest.param(root.T @ root, id=name) for name, root in roots.items()]


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("gram", grams())
def test_curvature_of_gram_matrices(gram, form):
    matrix = form(gram)
    assert curvature_of(matrix) == Curvature.CONVEX
    assert abs(matrix - form(gram)).max() == 0
    assert curvature_of(-matrix) == Curvature.CONCAVE
    spoiled = gram.copy()
    spoiled[1, 2] = spoiled[2, 1] = (1 + 1e-6) * gram[1, 1] ** 0.5 * gram[2, 2] ** 0.5
    assert curvature_of(form(spoiled)) == Curvature.UNKNOWN


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ([[0, 0], [0, 0]], 1),
        ([[0, 1], [1, 0]], 0),
        ([[1, 0], [0, -1]], 0),
        ([[1, 1], [1, 1]], 1),
        ([[0, 1], [1, 5]], 0),
    ],
)
def test_curvature_of_integer_matrices(entries, expected, form):
    assert curvature_of(form(entries)) == expected
