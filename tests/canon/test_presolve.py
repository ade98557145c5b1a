"""Each presolve step, with the values and duals that it restores, and the traps that it must avoid."""

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from tests.canon.support import (
    WEIGHTS,
    A,
    N,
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
from tests.checks import assert_solves

pytestmark = pytest.mark.filterwarnings("ignore:::cvxpy")

P = np.abs(A)


def dynamics(x, y, t):
    states, step = cp.Variable((N + 1, 2)), np.array([[1.0, 0.3], [-0.1, 0.9]])
    rows = [states[k + 1] == step @ states[k] + np.array([0.0, 1.0]) * x[k] for k in range(N)]
    return minimize(cp.sum_squares(states), [states[0] == [2, 1], *rows, cp.abs(x) <= 0.4])


def large_factor_model(x, y, t):
    w, exposure = cp.Variable(90), cp.Variable(30)
    return minimize(cp.sum_squares(exposure - 1), [exposure == normal(30, 90) @ w, *simplex(w)])


def split(x, y, t):
    up, down = cp.Variable(N, nonneg=True), cp.Variable(N)
    return minimize(fit(x) + WEIGHTS @ up + 2 * cp.sum(down), [x - 0.2 == up - down, down >= 0, *simplex(x)])


# The note that presolve leaves, and a problem in vectors x and y and a scalar t that then has no coupling.
STEPS = {
    "fixed entry": ("fixed", lambda x, y, t: minimize(fit(x), [x[1] == 0.1, 3 * x[3] == 1, *simplex(x)])),
    "fixed at its bound": ("fixed", lambda x, y, t: minimize(fit(x), [x[:2] == 0, x[0] == 0, *simplex(x)])),
    "fixed under a log": ("fixed", lambda x, y, t: maximize(cp.sum(cp.log(x)), [x[0] == 0.5, sum(x) == 1])),
    "fixed under a root": ("fixed", lambda x, y, t: maximize(WEIGHTS @ cp.sqrt(x), [x[0] == 0, sum(x) == 1])),
    "fixed radius": ("fixed", lambda x, y, t: minimize(fit(x), [cp.norm(x) <= t, t == 0.3])),
    "shift": ("helper", lambda x, y, t: minimize(fit(x) + cp.norm1(y), [y == x - 0.2, *simplex(x)])),
    "image": ("helper", lambda x, y, t: minimize(cp.sum_squares(y), [2 * y == A[:N] @ x - c, *simplex(x)])),
    "large image": ("helper", large_factor_model),
    "chain": ("helper", lambda x, y, t: minimize(cp.exp(t), [t == c @ y, y == A[:N] @ x, *simplex(x)])),
    "slack": ("helper", lambda x, y, t: minimize(fit(x), [cp.sum(x) + t == 0.3, t >= 0, x >= 0])),
    "total": ("helper", lambda x, y, t: minimize(fit(x), [cp.sum(x) - t == 0, t >= 1, t <= 2, x >= 0])),
    "parts": ("epigraph", split),
    "dynamics": ("recurrence", dynamics),
    "epigraph": ("epigraph", lambda x, y, t: minimize(t, [fit(x) <= 2 * t, *simplex(x)])),
    "hypograph": ("epigraph", lambda x, y, t: maximize(cp.sum(y), [y <= cp.log(P[:N] @ x), *simplex(x)])),
    "norm": ("wrappers", lambda x, y, t: minimize(3 * t, [cp.norm(A @ x - b) <= t, *simplex(x)])),
    "SOC": ("epigraph", lambda x, y, t: minimize(cp.square(t) + c @ x, [cp.SOC(t, A @ x - b), *simplex(x)])),
    "absolute value": ("epigraph", lambda x, y, t: minimize(fit(x) + 3 * sum(y), [x <= y, -y <= x, y >= 0])),
    "hinge": ("epigraph", lambda x, y, t: minimize(fit(x) + 3 * cp.sum(y), [y >= 0.2 - x, y >= 0])),
    "two slopes": ("epigraph", lambda x, y, t: minimize(fit(x) + cp.sum(y), [y >= 3 * x, y >= -x])),
    "duplicates": ("duplicate", lambda x, y, t: minimize(fit(x), [-3 * sum(x) == -3, *simplex(x)])),
    "slack row": ("redundant", lambda x, y, t: minimize(fit(x), [A @ x <= 50, *simplex(x)])),
    "domain": ("domains", lambda x, y, t: maximize(cp.sum(cp.log(x + 0.1)) + c @ x, [sum(x) == 1])),
    "scalars": ("merged", lambda x, y, t: minimize(sum(cp.exp(row @ x) for row in A), simplex(x))),
}


@cases("case", STEPS)
def test_step(case):
    problem = case[1](cp.Variable(N), cp.Variable(N), cp.Variable())
    presolved = canonical(problem)
    assert case[0] in " ".join(presolved.notes)
    assert not presolved.model.couplings
    # A root has no finite slope at zero, so no dual exists there.
    is_root = case is STEPS["fixed under a root"]
    assert_solves(problem, np.linalg.norm(WEIGHTS[1:]) if is_root else None, duals=not is_root)


def lost_sign(x, y, t):
    shifted = cp.Variable(N, nonneg=True)
    return minimize(cp.norm(shifted + cp.square(y)) + fit(y) + c @ x, [shifted == x + 1, cp.abs(x) <= 2])


TRAPS = {
    "log floor": lambda x, y, t: minimize(fit(x), [cp.log(x) >= -2, cp.exp(2 * x) <= 2]),
    "root floor": lambda x, y, t: minimize(fit(x), [cp.sqrt(x) >= 0.3, cp.inv_pos(1 - x) <= 2]),
    "cube cap": lambda x, y, t: minimize(fit(x), [x**3 <= 0.01]),
    "radius zero": lambda x, y, t: minimize(fit(x), [cp.norm(x[:3] - 1) <= 0]),
    "maximum": lambda x, y, t: minimize(t, [A @ x - b <= t, *simplex(x)]),
    "floored maximum": lambda x, y, t: minimize(t + c @ x, [A @ x - b <= t, t >= 9, *simplex(x)]),
    "capped epigraph": lambda x, y, t: minimize(t / 9 + fit(x), [cp.norm(x) <= t, t <= 0.2]),
    "epigraph pulled both ways": lambda x, y, t: minimize(cp.square(t - 3) + fit(x), [cp.norm(x) <= t]),
    "epigraph with a floor": lambda x, y, t: minimize(9 * t + fit(x), [cp.sum_squares(x) <= t, t >= 0.5]),
    "epigraph that may be negative": lambda x, y, t: minimize(t**2 + fit(x), [c @ x - 9 <= t]),
    "epigraph in an equality": lambda x, y, t: minimize(t + fit(x), [cp.norm1(x) <= t, t + x[0] == 2]),
    "stacked epigraphs": lambda x, y, t: minimize(t + fit(x), [cp.abs(x) <= y, y <= t]),
    "unused epigraph": lambda x, y, t: minimize(fit(x), [cp.norm(x) <= t]),
    "unweighted domain": lambda x, y, t: minimize(fit(x) - 0 * cp.sum(cp.sqrt(x - 0.1))),
    "unweighted domain of rows": lambda x, y, t: minimize(fit(x) - 0 * cp.sum(cp.sqrt(A[:2] @ x - 1))),
    "bounded helper": lambda x, y, t: minimize(fit(y), [y == A[:N] @ x, y >= -0.1, y <= 1, *simplex(x)]),
    "helper in two rows": lambda x, y, t: minimize(fit(x), [y == A[:N] @ x, cp.sum(y) == 1]),
    "helper in a ball": lambda x, y, t: minimize(fit(x), [y == x - 0.2, cp.norm1(y) <= 0.3, *simplex(x)]),
    "helper that carried a sign": lost_sign,
    "unread variable": lambda x, y, t: minimize(fit(x) + 0 * t, [y >= 2, *simplex(x)]),
    "opposite rows": lambda x, y, t: minimize(fit(x), [c @ x <= 1, -2 * c @ x <= -2]),
    "one point": lambda x, y, t: minimize(fit(x), [x >= 0.2, cp.sum(x) <= 1]),
    "ball that touches the box": lambda x, y, t: minimize(c[0] * x[0], [cp.norm1(x) <= 1, x >= 0.2]),
    "kink beside a smooth term": lambda x, y, t: minimize(fit(x), [cp.norm1(x) + cp.sum_squares(x) <= 0.4]),
}


@cases("build", TRAPS)
def test_trap(build):
    # A library may miss a row by 1e-11, and CVXPY's value of 0·sqrt is then NaN.
    options = {"libraries": False} if build is TRAPS["unweighted domain of rows"] else {}
    assert_solves(build(cp.Variable(N), cp.Variable(N), cp.Variable()), **options)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_domain_holds_where_its_atom_drops_out():
    x, y = cp.Variable(N), cp.Variable(N)
    expected = assert_solves(minimize(fit(x), [x >= 0])).value
    for problem in (
        minimize(fit(x), [cp.sqrt(x) >= -1]),
        minimize(fit(x) + 0 * cp.tr_inv(cp.diag(x))),
        minimize(fit(x), [cp.sum(cp.inv_pos(x)) <= np.inf]),
    ):
        assert fw.solve(problem, warm_start=False).value == pytest.approx(expected, rel=1e-5)
    fw.solve(minimize(fit(x), [cp.sqrt(A[:N] @ x) >= y]), warm_start=False)
    assert (A[:N] @ x.value).min() >= -1e-14 and np.isfinite(y.value).all()


def test_rows_that_differ_in_a_tiny_coefficient_stay_apart():
    x = cp.Variable(3, bounds=[0, np.array([2, 1e16, 1e16])])
    rows = canonical(minimize(-x[0], [x[0] + 1e-16 * x[1] <= 1, x[0] + 1e-16 * x[2] >= 1.5]))
    assert rows.assembly and "duplicate" not in " ".join(rows.notes)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_round_off_is_not_taken_for_infeasibility(scale):
    parts = np.array([0.1, 0.2, 0.7, -1.0]) * scale / 3
    x, y = cp.Variable(4), cp.Variable(nonneg=True)
    for constraints in (
        [x == parts, cp.sum(x[:3]) == -parts[3]],
        *([x == sign * parts, cp.sum(x) + y <= 0] for sign in (1, -1)),
        *([x >= sign * parts, cp.sum(x) <= 0] for sign in (1, -1)),
    ):
        assert fw.solve(minimize(cp.sum_squares(x), constraints)).status == cp.OPTIMAL
        np.testing.assert_allclose(np.abs(x.value), np.abs(parts), rtol=1e-9)


def test_huge_bound_does_not_hide_infeasibility():
    x = cp.Variable(N, bounds=[0, 1e12])
    assert fw.solve(minimize(fit(x), [cp.sum(x) <= -1])).status == cp.INFEASIBLE


def test_row_that_forces_roots_to_zero():
    x = cp.Variable(N)
    assert_solves(maximize(cp.sum(cp.sqrt(x)), [x[0] + x[1] <= 0, cp.sum(x) == 1]), 3**0.5, duals=False)


def test_epigraph_with_a_large_matrix_in_its_limit():
    x, y, matrix = cp.Variable(50, bounds=[-1, 1]), cp.Variable(45), normal(45, 50)
    loss = cp.sum(cp.exp(cp.hstack([y, y / 2]) / 9))
    assert_solves(minimize(loss, [y >= matrix @ x + cp.square(x[:45])]))


@pytest.mark.parametrize("cap", [lambda x: x <= [0, 1, 1, 1, 1], lambda x: x[0] == 0])
def test_entry_held_at_the_edge_of_a_closed_domain_is_feasible(cap):
    x = cp.Variable(N)
    assert_solves(maximize(cp.sum(cp.sqrt(x)), [cap(x), *simplex(x)]), 2.0, duals=False)
    assert_solves(maximize(cp.sum(cp.entr(x)), [cap(x), *simplex(x)]), np.log(4), duals=False)
    assert_solves(maximize(cp.geo_mean(x), [cap(x), *simplex(x)]), 0.0, duals=False)
    assert fw.solve(maximize(cp.sum(cp.log(x)), [cap(x), *simplex(x)])).status == cp.INFEASIBLE


def test_unstable_recurrence_is_not_unrolled():
    states, inputs = cp.Variable(40), cp.Variable(39, bounds=[-3, 3])
    problem = minimize(cp.sum_squares(states), [states[0] == 1, states[1:] == 3 * states[:-1] + inputs])
    assert "recurrence" not in " ".join(canonical(problem).notes)
    assert_solves(problem, 1.0)
