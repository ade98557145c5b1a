import pytest

import fwmodel as fw
from tests.differential.__main__ import run, share_finished
from tests.differential.verdicts import FAULTS, FINISHED, UNJUDGED, build, judge


@pytest.mark.parametrize("first", [0, 400])
def test_no_random_model_is_wrong_and_nearly_all_finish(first):
    verdicts = list(run(range(first, first + 400), time_limit=10))
    assert [str(verdict) for verdict in verdicts if verdict.name in FAULTS] == []
    unfinished = "\n".join(str(verdict) for verdict in verdicts if verdict.name not in FINISHED)
    assert share_finished(verdicts) >= 0.99, unfinished
    assert sum(verdict.name == UNJUDGED for verdict in verdicts) <= 0.03 * len(verdicts), unfinished


# Points far along a ray or a valley, an offset that hid a broken ball, duals at a singular matrix, an apex,
# a value near zero under an offset, and a multiplier, a domain and a bound under a huge shift.
@pytest.mark.parametrize(
    "case",
    [113, 374, 556, 2750, 4619, 5143, 8496, 13902, 14331, 16081, 17924, 18622, 56670, 63792, 67238, 70413],
)
def test_models_that_tempt_the_check(case):
    assert (verdict := judge(case, time_limit=30)).name in FINISHED, verdict


def test_a_library_that_diverges_along_a_repeated_column_is_not_followed():
    problem = build(15605)[-1]
    assert fw.solve(problem).status == "optimal"
    assert max(abs(variable.value).max() for variable in problem.variables()) < 100


@pytest.mark.parametrize("case", [13902, 14441])
def test_a_point_that_is_barely_feasible_is_refined(case):
    problem = build(case)[-1]
    assert fw.solve(problem).status == "optimal"
    assert max(constraint.violation().max() for constraint in problem.constraints) < 1e-6


def test_repeated_rows_that_clash_by_their_round_off_are_not_infeasible():
    assert (verdict := judge(27954, time_limit=30)).name in (*FINISHED, "optimal_inaccurate"), verdict


# A point that only specks make feasible, and rows that clash by little beside their terms.
@pytest.mark.parametrize("case", [35807, 49288])
def test_an_infeasible_model_with_a_ray_is_not_unbounded(case):
    assert (verdict := judge(case, time_limit=3)).name in (
        "infeasible",
        "optimal_inaccurate",
        "user_limit",
    ), verdict


# A value that has four digits left once a shift is multiplied out, and an optimum of zero in tiny units.
@pytest.mark.parametrize("case", [15237, 43219])
def test_round_off_does_not_spoil_the_value(case):
    assert (verdict := judge(case, time_limit=30)).name == "optimal", verdict
