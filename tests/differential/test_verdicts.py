"""The judge itself: it passes right answers, here Clarabel's, and names what is wrong with spoilt ones."""

from functools import cache
from itertools import count, islice
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

from tests.checks import TIGHT
from tests.differential.disguises import Disguise
from tests.differential.verdicts import Twin, write

# Mild enough for Clarabel.
EVERYTHING = Disguise(1, (-1, 1), (-1, 1), 3.0, None, 3.0, 1, (-40, -17), 0)


@cache
def family_of(model):
    return write(model)[0].words[0]


def answered(family, place=0, disguise=EVERYTHING):
    model = next(islice((model for model in count() if family_of(model) == family), place, None))
    draft, problem = write(model, disguise, np.random.default_rng(0))
    problem.solve(solver="CLARABEL", **TIGHT)
    result = SimpleNamespace(status=problem.status, value=problem.value, bound=None, ray=None)
    if draft.ray is not None:
        result.ray = {draft.x: np.linalg.lstsq(draft.columns, draft.ray)[0]}
    return Twin(model), draft, problem, result


@pytest.mark.parametrize(
    "family",
    ["composed", "degenerate", "conic", "complex_vector", "complex_matrix", "infeasible", "unbounded"],
)
def test_right_answers_pass(family):
    for place in range(2):
        twin, draft, _, result = answered(family, place)
        assert twin.verdict(draft, result) == (family if family in cp.settings.INF_OR_UNB else cp.OPTIMAL)


def test_the_intercept_absorbs_a_shift_of_the_features():
    twin, draft, _, result = answered("regression", disguise=Disguise(feature_shift=5.0))
    assert twin.verdict(draft, result) == cp.OPTIMAL


def spoil_value(draft, problem, result):
    result.value *= 1 + 1e-4


def spoil_bound(draft, problem, result):
    result.bound = result.value + 1e-4 * abs(result.value) * (
        1 if problem.objective.NAME == "minimize" else -1
    )


def spoil_point(draft, problem, result):
    draft.x.value = draft.x.value - 1e-3


def spoil_status(draft, problem, result):
    result.status = cp.INFEASIBLE


def spoil_duals(draft, problem, result):
    dual = problem.constraints[0].dual_variables[0]
    dual.save_value(dual.value + 100)


def drop_duals(draft, problem, result):
    problem.constraints[0].dual_variables[0].save_value(None)


def reverse_ray(draft, problem, result):
    result.ray = {variable: -step for variable, step in result.ray.items()}


@pytest.mark.parametrize(
    ("family", "spoil", "verdict"),
    [
        ("degenerate", spoil_value, "wrong value"),
        ("degenerate", spoil_bound, "false bound"),
        ("degenerate", spoil_point, "infeasible point"),
        ("degenerate", spoil_status, "wrong status"),
        ("degenerate", spoil_duals, "wrong duals"),
        ("conic", spoil_duals, "wrong duals"),
        ("infeasible", spoil_duals, "wrong certificate"),
        ("infeasible", drop_duals, "no certificate"),
        ("unbounded", reverse_ray, "wrong certificate"),
    ],
)
def test_spoilt_answers_are_caught(family, spoil, verdict):
    twin, draft, problem, result = answered(family)
    spoil(draft, problem, result)
    assert twin.verdict(draft, result) == verdict
