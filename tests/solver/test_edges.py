"""Where curvature has no bound, a slope must not hide, and an apex must not keep the gap open."""

import cvxpy as cp
import numpy as np
import pytest

from tests.checks import assert_solves, clarabel_value


def fit(rng, x):
    return cp.sum_squares(rng.standard_normal((12, x.size)) @ x - rng.standard_normal(12))


def ratios(x, y):
    return sum(cp.quad_over_lin(top, bottom) for top, bottom in zip(x, y))


UNBOUNDED_ENTRIES = {
    "root": lambda rng, x, y: (fit(rng, x) - cp.sum(cp.sqrt(x)), []),
    "root with rows": lambda rng, x, y: (
        fit(rng, x) - cp.sum(cp.sqrt(x)),
        [rng.standard_normal((3, 6)) @ x <= 1],
    ),
    "root in a row": lambda rng, x, y: (fit(rng, x), [cp.sum(cp.sqrt(x)) >= 2]),
    "entropy": lambda rng, x, y: (fit(rng, x) - cp.sum(cp.entr(cp.cumsum(x))), [x >= 0]),
    "geometric mean": lambda rng, x, y: (fit(rng, x) - 9 * cp.geo_mean(x[:3]), []),
    "rough power": lambda rng, x, y: (fit(rng, x) + cp.sum(cp.abs(cp.cumsum(x)) ** 1.3), []),
    "relative entropy": lambda rng, x, y: (
        fit(rng, x) + cp.sum(cp.rel_entr(x, y)) + cp.sum_squares(y + 0.2),
        [],
    ),
    "ratios": lambda rng, x, y: (fit(rng, x) + 3 * ratios(x, y) + cp.sum(y), []),
}


@pytest.mark.parametrize("start", [None, 1e-12, 1e-200])
@pytest.mark.parametrize("name", UNBOUNDED_ENTRIES)
def test_a_start_near_the_edge_is_not_taken_for_the_optimum(name, start):
    rng, x, y = np.random.default_rng(2), cp.Variable(6), cp.Variable(6)
    objective, constraints = UNBOUNDED_ENTRIES[name](rng, x, y)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    expected = clarabel_value(problem)
    if start:
        x.value, y.value = start * (1 + rng.random((2, 6)))
    assert_solves(problem, expected, duals=False)


@pytest.mark.parametrize("seed", range(5))
def test_power_and_bandwidth_allocation_is_proved_optimal(seed):
    gain, ratio = 1 + np.random.default_rng(seed).random((2, 5))
    power, band = cp.Variable(5, nonneg=True), cp.Variable(5, nonneg=True)
    signal = cp.multiply(gain * ratio, power)
    rate = signal - cp.kl_div(cp.multiply(gain, band), cp.multiply(gain, band) + signal)
    problem = cp.Problem(cp.Maximize(cp.sum(rate)), [cp.sum(power) == 0.5, cp.sum(band) == 1])
    assert_solves(problem, proved=True)


@pytest.mark.parametrize("seed", range(3))
def test_ratios_that_end_at_their_apex_are_proved_optimal(seed):
    x, y = cp.Variable(6, bounds=[-5, 5]), cp.Variable(6, bounds=[0, 5])
    objective = fit(np.random.default_rng(seed), x) + 3 * ratios(x, y) + 3 * cp.sum(y)
    assert_solves(cp.Problem(cp.Minimize(objective)), proved=True)
