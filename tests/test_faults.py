"""Models that tempt a solver into a false status, or into giving up, with their right answers."""

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from tests.checks import clarabel_value, holds, priced

YEAR, JULIAN_DATE, UNIX_TIME = 2000.0, 2.46e6, 1.7e9


def assert_optimum(goal, constraints, expected, slack=1e-6):
    """`slack` is absolute, so that no offset excuses a broken row."""
    problem = cp.Problem(goal, constraints)
    result = fw.solve(problem, time_limit=30)
    assert result.status == cp.OPTIMAL, result
    assert result.value == pytest.approx(expected, rel=1e-5, abs=1e-9)
    assert problem.objective.value == pytest.approx(expected, rel=1e-5, abs=1e-9)
    assert all(holds(constraint, slack) for constraint in constraints)
    if result.bound is not None:
        assert (result.bound - expected) * (-1 if isinstance(goal, cp.Maximize) else 1) <= 2e-6 * abs(
            expected
        ) + 1e-9


def assert_agrees_with_clarabel(goal, constraints):
    assert_optimum(goal, constraints, clarabel_value(cp.Problem(goal, constraints)))


def nearest(x, target):
    return cp.Minimize(cp.sum_squares(x - np.asarray(target)))


# Points that look optimal, and are not


@pytest.mark.parametrize(("width", "expected"), [(0.1, 95.72001), (0.05, None), (0.03, None)])
def test_rows_with_gaussian_tails(width, expected):
    places, x = np.arange(30) / 29, cp.Variable(30)
    bumps = np.exp(-np.square(np.subtract.outer(places[::3], places) / width))
    if expected is None:
        expected = clarabel_value(cp.Problem(nearest(x, 2), [x >= 0, bumps.round(14) @ x <= 1]))
    assert_optimum(nearest(x, 2), [x >= 0, bumps @ x <= 1], expected)


@pytest.mark.parametrize("speck", [1e-16, 1e-40, -1e-40, 1e-300])
def test_a_negligible_entry_changes_nothing(speck):
    x, pairs = cp.Variable(3), np.ones((3, 3)) - np.eye(3)
    pairs[2, 2] = speck
    assert_optimum(nearest(x, [2, 3, 4]), [x >= 0, pairs @ x <= 1], 20.75)


@pytest.mark.parametrize("offset", [YEAR, JULIAN_DATE, UNIX_TIME])
def test_an_offset_does_not_excuse_a_broken_row(offset):
    days = cp.Variable(3) - offset
    limits = [cp.norm(days) <= 1.5, days[:2] + days[1:] <= 1]
    assert_optimum(nearest(days, [3, 4, 5]), limits, 35.771468, 1e-6 + 4 * np.spacing(offset))


@pytest.mark.parametrize("offset", [YEAR, JULIAN_DATE])
def test_softmax_on_shifted_features(offset):
    rng = np.random.default_rng(0)
    features, labels = rng.standard_normal((60, 3)) + offset, rng.integers(0, 4, 60)
    scores = features @ cp.Variable((3, 4)) + cp.outer(np.ones(60), cp.Variable(4))
    loss = cp.sum(cp.log_sum_exp(scores, axis=1) - scores[np.arange(60), labels])
    assert_optimum(cp.Minimize(loss), [], 74.743478)


@pytest.mark.parametrize("is_capped", [False, True])
def test_matrix_frac_makes_its_matrix_symmetric(is_capped):
    rng, P = np.random.default_rng(0), cp.Variable((3, 3))
    target, vector = 2 * np.eye(3) + rng.standard_normal((3, 3)), rng.standard_normal(3)
    goal = cp.Minimize(cp.sum_squares(P - target) + cp.matrix_frac(vector, P))
    if is_capped:
        assert_agrees_with_clarabel(goal, [cp.trace(P) <= 4])
    else:
        assert_optimum(goal, [], 1.9080278)
    assert np.allclose(P.value, P.value.T, atol=1e-6)


def rotated(eigenvalues):
    rng, order = np.random.default_rng(1), len(eigenvalues)
    basis = np.linalg.qr(rng.standard_normal((order, order)) + 1j * rng.standard_normal((order, order)))[0]
    return basis @ np.diag(eigenvalues) @ basis.conj().T


@pytest.mark.parametrize(
    "A", [np.array([[2 + 1e-16j, 1 - 1j], [1 + 1j, 3 + 2e-16j]]), rotated([1, 4]), rotated([1, 2, 3, 5])]
)
def test_round_off_in_an_imaginary_part_is_no_constraint(A):
    X = cp.Variable(A.shape, hermitian=True)
    assert_optimum(cp.Minimize(cp.sum_squares(X)), [cp.trace(A @ X) == 17], 17**2 / np.sum(np.abs(A) ** 2))


@pytest.mark.parametrize(
    ("cone", "target"),
    [
        (lambda x: cp.PowCone3D(*x, 0.6), [-3, -2, 1]),
        (lambda x: cp.PowCone3D(*x, 0.25), [-1, -4, -2]),
        (lambda x: cp.ExpCone(*x), [1, -2, -3]),
        (lambda x: cp.SOC(x[0], x[1:]), [-3, -2, 1]),
    ],
)
def test_dual_at_the_apex(cone, target):
    x = cp.Variable(3)
    constraint = cone(x)
    assert_optimum(nearest(x, target), [constraint], np.dot(target, target))
    assert np.hstack([np.ravel(part) for part in constraint.dual_value]) == pytest.approx(
        -2 * np.array(target), abs=1e-2
    )


# Problems that look infeasible or unbounded, and are not


@pytest.mark.parametrize(("order", "budget"), [(4, 12), (3, 0.3), (7, 100)])
def test_log_det_under_a_trace_limit(order, budget):
    X = cp.Variable((order, order), symmetric=True)
    assert_optimum(cp.Maximize(cp.log_det(X)), [cp.trace(X) <= budget], order * np.log(budget / order))


@pytest.mark.parametrize("zero", [0.1 + 0.2 - 0.3, -1e-16, 1e-300])
def test_right_hand_sides_that_are_round_off(zero):
    rows = np.array([[-1, 1, 0, 0, -1, 1], [0, 1, 0, 0, -1, 0], [-1, 1, -1, 1, 1, 0], [1, 0, 1, 1, 1, -1]])
    x = cp.Variable(6, nonneg=True)
    assert_optimum(nearest(x, 0), [rows[0] @ x == 1, rows[1:] @ x == zero], 13 / 9)


@pytest.mark.parametrize("total", [3.3 * 3 - 9.9, -1e-300])
@pytest.mark.parametrize("relation", ["__eq__", "__le__"])
def test_a_row_missed_by_round_off(total, relation):
    x = cp.Variable(3, nonneg=True)
    assert_optimum(nearest(x, 1), [getattr(cp.sum(x[:2]), relation)(total)], 2)


@pytest.mark.parametrize(("power", "top"), [(6, -1), (4, -2), (10, -1.5)])
def test_an_exact_even_power_takes_negative_numbers(power, top):
    x = cp.Variable(2)
    assert_optimum(cp.Minimize(cp.sum(cp.power(x, power, approx=False))), [x <= top], 2 * top**power)


def assert_right_or_unfinished(problem, expected):
    """The solution spans more orders of magnitude than a certificate can tell from infeasibility."""
    result = fw.solve(problem, time_limit=2)
    assert result.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT), result
    assert result.bound is None or result.bound <= expected + 1e-5 * abs(expected)
    assert result.status != cp.OPTIMAL or result.value == pytest.approx(expected, rel=1e-5)


def growth(rate, years):
    capital = cp.Variable(years + 1)
    return cp.Minimize(capital[years]), [capital[0] >= 1, rate * capital[:-1] <= capital[1:]]


def plant(steps):
    """It is best to push against the state as hard as is allowed, which cannot stop it."""
    state, push = cp.Variable(steps + 1), cp.Variable(steps)
    dynamics = [state[0] == 1, state[1:] == push + 1.2 * state[:-1], cp.abs(push) <= 0.1]
    least = np.sum((0.5 + 0.5 * 1.2 ** np.arange(steps + 1)) ** 2) + 0.01 * steps
    return cp.Minimize(cp.sum_squares(state) + cp.sum_squares(push)), dynamics, least


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(("rate", "years"), [(1.5, 60), (2.0, 50)])
def test_long_compound_growth_is_feasible(rate, years):
    assert_right_or_unfinished(cp.Problem(*growth(rate, years)), rate**years)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(("rate", "years"), [(2.0, 55), (2.0, 80), (10.0, 25), (100.0, 10)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_chain_beyond_the_digits_of_a_float_is_neither_infeasible_nor_unbounded(rate, years, sign):
    capital = cp.Variable(years + 1)
    chain = [sign * capital[0] >= sign, capital[1:] == rate * capital[:-1]]
    assert_right_or_unfinished(cp.Problem(cp.Minimize(sign * capital[-1]), chain), sign * rate**years)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_long_unstable_plant_is_feasible():
    goal, dynamics, least = plant(120)
    assert_right_or_unfinished(cp.Problem(goal, dynamics), least)


def test_short_growth_and_a_short_plant_finish():
    assert_optimum(*growth(1.5, 12), 1.5**12, slack=1e-6 * 1.5**12)
    assert_optimum(*plant(20), slack=1e-6 * 1.2**20)


@pytest.mark.parametrize("count", [25, 50, 100])
def test_caps_in_single_precision_that_just_miss_the_budget(count):
    x, caps = cp.Variable(count), np.full(count, 1 / count, dtype=np.float32)
    assert caps.sum(dtype=float) < 1
    assert_optimum(nearest(x, 0), [cp.sum(x) == 1, x >= 0, x <= caps], 1 / count)


# Problems that are hard to finish


@pytest.mark.parametrize("now", [0.0, JULIAN_DATE, UNIX_TIME])
def test_a_schedule_that_does_not_fit(now):
    times = cp.Variable(4)
    rules = [times >= now, times[1:] - times[:-1] >= 60, times[-1] <= now + 100]
    assert fw.solve(cp.Problem(nearest(times, now), rules), time_limit=30).status == cp.INFEASIBLE
    # The priced rows add up to a positive constant.
    total, readings = sum(priced(rule) for rule in rules), []
    for step in (np.zeros(4), *(100 * np.eye(4))):
        times.value = now + step
        readings.append(total.value)
    assert readings[0] > 0 and readings == pytest.approx([readings[0]] * 5, rel=1e-3)


@pytest.mark.parametrize("origin", [YEAR, JULIAN_DATE, UNIX_TIME])
def test_a_trend_over_dates(origin):
    readings = np.arange(8) + np.random.default_rng(0).standard_normal(8)
    fit = cp.Variable() + (origin + np.arange(8)) * cp.Variable()
    assert_optimum(
        nearest(fit, readings), [fit[0] >= 2, fit[-1] <= 4], 37.894665, 1e-6 + 4 * np.spacing(origin)
    )


@pytest.mark.parametrize("distance", [1e4, 1e8, 1e12])
def test_a_start_far_along_a_flat_direction(distance):
    rng = np.random.default_rng(0)
    A, b, G = (rng.standard_normal(shape) for shape in [(20, 8), 20, (4, 8)])
    plus, minus = (cp.Variable(4, value=distance * rng.standard_normal(4)) for _ in range(2))
    loss = cp.sum(cp.huber(A[:, :4] @ (plus - minus) - b))
    assert_optimum(cp.Minimize(loss), [G[:, :4] @ (plus - minus) <= -1], 30.898903)


def portfolio(days, assets):
    """Heavy-tailed daily returns with a market factor, weights, and their constraints."""
    rng, weights = np.random.default_rng(0), cp.Variable(assets)
    market, own = rng.standard_t(5, (days, 1)), rng.standard_t(5, (days, assets))
    return (0.5 + 10 * market + 12 * own) / 1000, weights, [weights >= 0, cp.sum(weights) == 1]


@pytest.mark.parametrize(("days", "assets"), [(200, 10), (500, 10), (40, 4)])
def test_entropic_value_at_risk(days, assets):
    returns, weights, rules = portfolio(days, assets)
    level, temperature, terms = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(days)
    cone = cp.ExpCone(-(returns @ weights + level), temperature * np.ones(days), terms)
    goal = cp.Minimize(level - np.log(0.05 * days) * temperature)
    assert_agrees_with_clarabel(goal, [*rules, cone, cp.sum(terms) <= temperature])


@pytest.mark.parametrize(("days", "assets"), [(100, 5), (30, 3)])
def test_a_fourth_moment_by_power_cones(days, assets):
    returns, weights, rules = portfolio(days, assets)
    deviations, ones = (returns - returns.mean(axis=0)) @ weights, np.ones(days)
    # The same problem without cones, and in percent, gives the reference.
    expected = (
        clarabel_value(cp.Problem(cp.Minimize(cp.norm(100 * deviations, 4)), rules)) ** 2 / 1e4 / days**0.5
    )
    root, squares, shares = cp.Variable(nonneg=True), cp.Variable(days), cp.Variable(days)
    rules += [
        cp.PowCone3D(squares, ones, deviations, 0.5),
        cp.PowCone3D(days * shares, root * ones, squares, 0.5),
    ]
    assert_optimum(cp.Minimize(root), [*rules, cp.sum(shares) <= root], expected)


@pytest.mark.parametrize(("days", "assets"), [(2000, 20), (300, 5)])
def test_the_least_drawdown(days, assets):
    returns, weights, rules = portfolio(days, assets)
    drawdown, deepest = cp.Variable(days + 1), cp.Variable()
    rules += [
        drawdown[0] == 0,
        cp.diff(drawdown) >= -returns @ weights,
        drawdown[1:] >= 0,
        drawdown[1:] <= deepest,
    ]
    assert_agrees_with_clarabel(cp.Minimize(deepest), rules)


@pytest.mark.parametrize("cone", [cp.ExpCone, lambda x, y, z: cp.PowCone3D(y, z, x, 0.4)])
def test_an_optimum_of_zero_at_an_apex(cone):
    x, y, z = (cp.Variable(4) for _ in range(3))
    cost = 1.1 * cp.sum(y) + 1.2 * cp.sum(z) - np.linspace(0.6, 0.9, 4) @ x
    assert_optimum(cp.Minimize(cost), [cone(x, y, z)], 0)
