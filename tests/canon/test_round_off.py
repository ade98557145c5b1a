"""Round-off in complex or nearly symmetric data is not a constraint. Small real data still is."""

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from tests.canon.support import cases, maximize, minimize, normal
from tests.checks import assert_solves


def hermitian(order, seed=0):
    """Hermitian only up to round-off."""
    basis = np.linalg.qr(normal(order, order, seed=seed) + 1j * normal(order, order, seed=seed + 1))[0]
    matrix = basis @ np.diag(np.linspace(1, 3, order)) @ basis.conj().T
    assert (matrix != matrix.conj().T).any()
    return matrix


ROWS = {
    "trace": lambda A, X, level: [cp.trace(A @ X) == level],
    "turned": lambda A, X, level: [1j * cp.trace(A @ X) == 1j * level],
    "by parts": lambda A, X, level: [cp.real(cp.trace(A @ X)) == level, cp.imag(cp.trace(A @ X)) == 0],
    "complex level": lambda A, X, level: [cp.trace(A @ X) == level * (1 + 1e-16j)],
}


@cases("rows", ROWS)
@pytest.mark.parametrize("order, scale", [(2, 1.0), (5, 1e9), (40, 1e-9)])
def test_trace_against_nearly_hermitian_data(rows, order, scale):
    A, X = hermitian(order), cp.Variable((order, order), hermitian=True)
    problem = minimize(cp.sum_squares(X), rows(scale * A, X, 17 * scale))
    result = fw.solve(problem)
    assert (result.status, result.value) == (cp.OPTIMAL, pytest.approx(17**2 / np.vdot(A, A).real, rel=1e-5))


def test_diagonal_of_a_congruence():
    B, X = normal(3, 8) + 1j * normal(3, 8, seed=1), cp.Variable((8, 8), hermitian=True)
    gram = np.abs(B @ B.conj().T) ** 2
    problem = minimize(cp.sum_squares(X), [cp.diag(B @ X @ B.conj().T) == 1])
    assert_solves(problem, np.linalg.inv(gram).sum())


def test_a_small_imaginary_part_is_still_a_constraint():
    x = cp.Variable(2)
    assert_solves(minimize(cp.sum_squares(x - 1), [x[0] + 1e-9j * x[1] == 1]), 1.0, duals=False)
    assert fw.solve(minimize(cp.sum_squares(x), [x[0] == 1 + 1e-3j])).status == cp.INFEASIBLE


@pytest.mark.parametrize("scale", [1.0, 1e8])
def test_eigenvalue_of_nearly_hermitian_data(scale):
    t, A, B = cp.Variable(), hermitian(4), hermitian(4, seed=2)
    problem = minimize(cp.lambda_max(scale * A + t * (scale * B)), [t >= 1, t <= 2])
    assert fw.solve(problem).value == pytest.approx(scale * np.linalg.eigvalsh(A + B)[-1], rel=1e-5)


def test_data_that_cvxpy_counts_as_symmetric():
    x, data = cp.Variable(2, bounds=[0, 1]), np.array([[2.0, 1.0], [1.0 + 1e-7, 2.0]])
    assert fw.solve(minimize(cp.lambda_max(data + cp.diag(x)))).value == pytest.approx(3.0, rel=1e-5)


def test_trace_of_a_hermitian_matrix_is_real():
    X = cp.Variable((2, 2), hermitian=True)
    assert_solves(maximize(cp.log_det(X), [cp.trace(X) <= 3]), 2 * np.log(1.5), duals=False)


def test_complex_second_order_cone():
    x, t = cp.Variable(2, complex=True), cp.Variable()
    problem = minimize(t, [cone := cp.SOC(t, x), x == np.array([3j, 4])])
    assert fw.solve(problem).value == pytest.approx(5.0)
    assert cone.dual_value[1].ravel() == pytest.approx([-0.6j, -0.8])


@pytest.mark.parametrize("sign", [1, -1])
def test_diagonal_matrix_with_a_tiny_entry_of_the_wrong_sign(sign):
    x = cp.Variable(2, bounds=[1, 2])
    assert_solves(minimize(sign * cp.quad_form(x, sign * np.diag([3, -5e-11]))), 3.0)
    with pytest.raises(cp.DCPError):
        fw.solve(minimize(sign * cp.quad_form(x, sign * np.diag([3, -5e-6]))))
