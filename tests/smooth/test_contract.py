"""What every smooth function promises. A new function is one line in `CASES`."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest

from fwmodel.linear import Dense
from fwmodel.smooth import elementwise, grouped, matrix
from fwmodel.smooth.base import Curvature, Function
from fwmodel.smooth.composite import Composite, Stage
from fwmodel.smooth.quadratic import Quadratic

DATA = np.random.default_rng(0)
ROOT, FEED, READOUT = DATA.normal(size=(3, 6)), DATA.normal(size=(4, 3)) / 3, DATA.normal(size=(2, 5))
GRAM = ROOT.T @ ROOT


def anywhere(rng, size):
    return rng.normal(size=size)


def positive(rng, size):
    return rng.uniform(0.2, 2, size)


def definite(rng, size):
    """Ends in as many 3 × 3 matrices as fit. Their symmetric parts are positive definite."""
    matrices = 3 * np.eye(3) + rng.uniform(-0.8, 0.8, (size // 9, 3, 3))
    return np.concatenate([rng.normal(size=size % 9), matrices.ravel()])


class Case(NamedTuple):
    function: Function
    reference: Callable  # of one run
    draw: Callable = anywhere
    runs: int = 3
    is_total: bool = False  # defined outside what `draw` gives


def square(z):
    return (z.reshape(3, 3) + z.reshape(3, 3).T) / 2


def fraction(z):
    top = z[:6].reshape(3, 2)
    return np.trace(top.T @ np.linalg.solve(square(z[6:]), top))


def composite(direct):
    stages = [
        Stage(elementwise.Logistic(), slice(0, 3), None, slice(0, 3)),
        Stage(grouped.PairProduct(), slice(3, 7), Dense(np.hstack([FEED, np.zeros((4, 2))])), slice(3, 5)),
    ]
    return Composite(stages, Dense(READOUT), direct)


def composite_value(z):
    first = np.logaddexp(0, z[:3])
    return READOUT @ np.concatenate([first, (z[3:7] + FEED @ first).reshape(2, 2).prod(axis=1)])


CASES = {
    **{f"abs^{p}": Case(elementwise.AbsPower(p), lambda z, p=p: abs(z) ** p) for p in (1.5, 2, 3)},
    **{f"pos^{p}": Case(elementwise.PosPower(p), lambda z, p=p: cp.pos(z) ** p) for p in (1.5, 2, 3)},
    **{f"z^{p}": Case(elementwise.Power(p), lambda z, p=p: z**p, positive) for p in (0.5, -1, -2)},
    "huber": Case(elementwise.Huber(0.7), lambda z: cp.huber(z, 0.7)),
    "logistic": Case(elementwise.Logistic(), cp.logistic),
    "exp": Case(elementwise.Exp(), cp.exp),
    "xexp": Case(elementwise.XExp(), cp.xexp, positive, is_total=True),
    "log": Case(elementwise.Log(), cp.log, positive),
    "log1p": Case(elementwise.Log(1.0), cp.log1p, positive),
    "entropy": Case(elementwise.NegativeEntropy(), lambda z: -cp.entr(z), positive),
    "log_sum_exp": Case(grouped.LogSumExp(4), cp.log_sum_exp),
    "one log_sum_exp": Case(grouped.LogSumExp(4), cp.log_sum_exp, runs=1),
    **{
        f"l{p}^{k}": Case(grouped.NormPower(p, k, 4), lambda z, p=p, k=k: np.linalg.norm(z, p) ** k)
        for p, k in [(2, 2), (2, 1.5), (1.5, 2), (3, 4)]
    },
    "geo_mean": Case(grouped.PowerMean(0, (0.25, 0.25, 0.5)), lambda z: cp.geo_mean(z, [1, 1, 2]), positive),
    "harmonic_mean": Case(grouped.PowerMean(-1, (0.25,) * 4), cp.harmonic_mean, positive),
    "l0.5": Case(grouped.PowerMean(0.5, (1.0,) * 3), lambda z: cp.pnorm(z, 0.5), positive),
    "quad_over_lin": Case(grouped.SquareOverLinear(), lambda z: cp.quad_over_lin(*z), positive),
    "rel_entr": Case(grouped.RelativeEntropy(), lambda z: cp.rel_entr(*z), positive),
    "product": Case(grouped.PairProduct(), np.prod),
    "log_det": Case(matrix.eigenvalue_sum(elementwise.Log(), 3), lambda z: cp.log_det(square(z)), definite),
    "tr_inv": Case(matrix.eigenvalue_sum(elementwise.Power(-1), 3), lambda z: cp.tr_inv(square(z)), definite),
    "von_neumann": Case(
        matrix.TraceOf(elementwise.NegativeEntropy(), 3), lambda z: -cp.von_neumann_entr(square(z)), definite
    ),
    "matrix_frac": Case(matrix.MatrixFraction(3, 2), fraction, definite, 1),
    "matmul": Case(
        matrix.MatrixProduct(2, 3, 4), lambda z: z[:6].reshape(2, 3) @ z[6:].reshape(3, 4), runs=1
    ),
    "quad_form": Case(Quadratic(Dense(GRAM)), lambda z: cp.sum_squares(ROOT @ z), runs=1),
    "concave quad_form": Case(Quadratic(Dense(-GRAM), Curvature.CONCAVE), lambda z: -z @ GRAM @ z, runs=1),
    "composite": Case(composite(None), composite_value, runs=1),
    "composite, direct": Case(composite(slice(7, 9)), lambda z: composite_value(z) + z[7:], runs=1),
}


@pytest.fixture(params=CASES)
def case(request):
    with np.errstate(all="ignore"):
        yield CASES[request.param]


def samples(case):
    """(z, weights), with weights of both signs."""
    rng, size = np.random.default_rng(1), case.function.width * case.runs
    return [(case.draw(rng, size), rng.normal(size=case.function.output_size(size))) for _ in range(4)]


def differences(function, z):
    steps = 1e-6 * np.eye(z.size)
    return np.column_stack([function(z + step) - function(z - step) for step in steps]) / 2e-6


def test_value_and_limits(case):
    lower, upper = case.function.limits
    for z, weights in samples(case):
        parts = [case.reference(run) for run in z.reshape(case.runs, -1)]
        expected = np.concatenate([np.ravel(getattr(part, "value", part)) for part in parts])
        values = case.function.value(z)
        assert values.shape == weights.shape
        np.testing.assert_allclose(values, expected, rtol=1e-12)
        assert (values >= lower).all() and (values <= upper).all()


def test_gradient_and_jacobian(case):
    for z, weights in samples(case):
        expected, jacobian = differences(case.function.value, z), case.function.jacobian(z)
        np.testing.assert_allclose(case.function.gradient(z, weights), weights @ expected, atol=1e-6)
        np.testing.assert_allclose(jacobian.apply(np.eye(z.size)), expected, atol=1e-6)
        np.testing.assert_allclose(jacobian.adjoint(weights), weights @ expected, atol=1e-6)


def test_hessian(case):
    for z, weights in samples(case):
        expected = differences(lambda z, weights=weights: case.function.gradient(z, weights), z)
        hessian = case.function.hessian(z, weights)
        np.testing.assert_allclose(hessian.to_dense(), expected, rtol=1e-6, atol=1e-6)
        np.testing.assert_allclose(hessian.adjoint(z), expected @ z, rtol=1e-6, atol=1e-6)


def test_curvature(case):
    if isinstance(case.function, Composite):
        assert case.function.curvature == Curvature.UNKNOWN
    for z, weights in samples(case):
        hessian = case.function.hessian(z, np.abs(weights)).to_dense()
        assert np.linalg.eigvalsh(case.function.curvature * hessian).min() >= -1e-12


def test_trend_agrees_with_the_gradient(case):
    for z, weights in samples(case):
        for reach in (0.01, np.inf):
            trend = case.function.trend(z - reach, z + reach)
            assert (trend * case.function.gradient(z, np.abs(weights)) >= 0).all()


def test_outside_the_domain(case):
    z, weights = samples(case)[0]
    assert not np.isfinite(case.function.value(np.nan * z)).any()
    finite = np.isfinite(case.function.value(-10 * z))
    assert finite.all() if case.draw is anywhere or case.is_total else not finite.any()
    for outside in (-10 * z, np.nan * z):  # derivatives mean nothing there, but must not raise
        assert case.function.gradient(outside, weights).shape == z.shape
        assert case.function.hessian(outside, weights).apply(z).shape == z.shape


def test_derivatives_are_finite_wherever_the_value_is(case):
    z, weights = samples(case)[0]
    for point in (0 * z, z * (np.arange(z.size) % 2), 1e-30 * z, 1e30 * z):
        if np.isfinite(case.function.value(point)).all():
            assert np.isfinite(case.function.gradient(point, weights)).all()
            assert np.isfinite(case.function.hessian(point, weights).to_dense()).all()


def test_hessian_at_repeated_eigenvalues():
    hessian = matrix.TraceOf(elementwise.Log(), 3).hessian(2 * np.eye(3).ravel(), np.ones(1))
    np.testing.assert_allclose(hessian.apply(GRAM[:3, :3].ravel()), -GRAM[:3, :3].ravel() / 4)


def test_norm_power_has_the_right_hessian_at_zero():
    with np.errstate(all="ignore"):
        for power, curvature in [(2, 2), (3, 0)]:
            hessian = grouped.NormPower(2, power, 3).hessian(np.zeros(3), np.ones(1))
            np.testing.assert_array_equal(hessian.to_dense(), curvature * np.eye(3))
