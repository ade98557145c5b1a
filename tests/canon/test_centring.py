"""Features at a high level, beside a free intercept, give the answers of centred ones."""

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from tests.canon.support import canonical, cases, minimize, normal
from tests.checks import clarabel_value

LOSSES = {
    "squares": lambda scores, y: cp.sum_squares(scores - y),
    "absolute": lambda scores, y: cp.norm1(scores - y),
    "hinge": lambda scores, y: cp.sum(cp.pos(1 - cp.multiply(np.sign(y), scores))),
    "logistic": lambda scores, y: cp.sum(cp.logistic(scores) - cp.multiply(y > 0, scores)),
}


def regression(loss, level, height=40):
    w, b = cp.Variable(4), cp.Variable()
    features = np.round(1024 * normal(height, 4)) / 1024 + level * np.array([1, 0, 0, -1])
    return minimize(loss(features @ w + b, normal(height)), [cp.norm1(w) <= 0.2, w[0] == 0.05]), w, b


def is_centred(problem, **options):
    return "centred" in " ".join(canonical(problem, **options).notes)


@pytest.mark.parametrize(("level", "height"), [(2000, 40), (2.46e6, 2000), (1.7e9, 40)])
@cases("loss", LOSSES)
def test_the_value_and_duals_are_those_of_centred_data(loss, level, height):
    clean, raw = regression(loss, 0, height)[0], regression(loss, level, height)[0]
    expected = clarabel_value(clean)
    assert is_centred(raw) and not is_centred(clean)
    assert fw.solve(raw, tol=1e-8 if level < 1e9 else 1e-6).status == cp.OPTIMAL
    assert [raw.value, raw.objective.value] == pytest.approx([expected] * 2, rel=1e-6)
    for ours, right in zip(raw.constraints, clean.constraints):
        assert ours.dual_value == pytest.approx(right.dual_value, rel=1e-2, abs=1e-3)


def test_a_warm_start_and_a_callback_are_in_the_users_variables():
    (problem, _, b), seen = regression(LOSSES["squares"], 2000), []
    fw.solve(problem, libraries=False)
    start = b.value
    fw.solve(problem, libraries=False, callback=lambda state: seen.append(state.point[b]))
    assert seen[0] == pytest.approx(start, rel=1e-6) and abs(start) > 10


def test_a_bounded_intercept_and_a_named_corrector_are_left_alone():
    problem, _, b = regression(LOSSES["squares"], 2000)
    assert not is_centred(problem, corrective="proximal")
    assert not is_centred(cp.Problem(problem.objective, [b >= -5]))


def test_a_threshold_is_not_taken_for_the_intercept():
    def cvar(scores, y):
        threshold = cp.Variable()
        return threshold + cp.sum(cp.pos(cp.abs(scores - y) - threshold) + cp.pos(scores - threshold)) / 10

    expected = clarabel_value(regression(cvar, 0)[0])
    result = fw.solve(regression(cvar, 2.46e6)[0])
    assert result.status == cp.OPTIMAL and result.value == pytest.approx(expected, rel=1e-6)
