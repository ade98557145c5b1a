"""The check alone, with no solver: it takes answers known in closed form, and rejects them once spoilt."""

import cvxpy as cp
import numpy as np
import pytest

from fwmodel.verify.infeasibility import check_infeasibility, impossible_rows
from fwmodel.verify.optimality import Candidate, Question, check_optimality
from fwmodel.verify.oracle_bound import Tangents
from fwmodel.verify.unboundedness import check_unboundedness
from tests.canon.support import canonical, maximize, minimize

TARGET = np.array([2.0, 3.0, 4.0])


class Statement:
    """Puts values of one Variable, and duals in the order of the constraints, to the check."""

    def __init__(self, problem):
        compiled = canonical(problem, corrective="newton")  # Which leaves the user's own variables.
        self.graph, (self.unknown,) = compiled.statement, compiled.lowered.unknowns
        self.question, self.compiled = Question(self.graph, 1e-6), compiled

    def values(self, x):
        values = np.zeros(self.graph.width)
        values[self.unknown.columns] = x
        return values

    def duals(self, duals):
        by_slot = np.zeros(self.graph.slot_count)
        by_slot[0] = 1.0
        if duals:
            slots = np.sort(np.concatenate([condition.slots for condition in self.graph.conditions]))
            by_slot[slots] = np.concatenate([np.ravel(dual) for dual in duals])
        return by_slot

    def verdict(self, x, *duals):
        return check_optimality(self.question, Candidate(self.values(x), self.duals(duals)))

    def is_infeasible(self, x, *duals):
        return check_infeasibility(self.question, self.values(x), self.duals(duals)) is not None

    def is_unbounded(self, x, ray):
        return check_unboundedness(self.question, self.values(ray), self.values(x))


def projection(objective_scale=1.0, row_scale=1.0, shift=0.0):
    """Onto Σx ≤ 6, x ≤ 10. The answer is TARGET − 1, with the value 3 and the duals 2 and 0."""
    x = cp.Variable(3) - shift
    rows = [row_scale * cp.sum(x) <= row_scale * 6, x <= 10]
    return Statement(minimize(objective_scale * cp.sum_squares(x - TARGET), rows))


DISGUISES = [(1, 1, 0), (1e-9, 1, 0), (1e9, 1e-6, 0), (1, 1e6, 0), (1, 1, 2.46e6), (1, 1, 1.7e9)]


@pytest.mark.parametrize(("scale", "row", "shift"), DISGUISES)
def test_only_the_right_point_with_the_right_duals_is_optimal(scale, row, shift):
    statement, x, price, free = (
        projection(scale, row, shift),
        TARGET - 1 + shift,
        2 * scale / row,
        np.zeros(3),
    )
    right = statement.verdict(x, price, free)
    assert right.is_optimal and right.value == pytest.approx(3 * scale) and right.violation == 0
    assert statement.verdict(x + 1e-4, price, free).failure == "a constraint is violated"
    assert not statement.verdict(x - 1e-4, price, free).is_optimal
    assert not statement.verdict(x + [0.01, -0.01, 0], price, free).is_optimal
    for wrong in (0.0, -price, 1.1 * price, np.nan):
        assert not statement.verdict(x, wrong, free).is_optimal
    assert not statement.verdict(x, price / 2, free + scale).is_optimal
    assert not statement.verdict(x * np.nan, price, free).is_optimal


def test_a_proved_gap_does_not_excuse_duals_that_are_off_by_a_hundredth_on_dense_data():
    y, x, turn = cp.Variable(3), TARGET - 1, np.linalg.qr(np.vander(TARGET))[0]
    statement = Statement(minimize(cp.sum_squares(turn @ (y - TARGET)), [cp.sum(y) <= 6, y >= -10]))
    values, tangents = statement.values(x), Tangents(statement.compiled.model, x)
    right, wrong = (
        check_optimality(
            statement.question, Candidate(values, statement.duals([price, np.zeros(3)]), tangents=tangents)
        )
        for price in (2.0, 2.02)
    )
    assert right.is_optimal and wrong.bound == pytest.approx(3)
    assert wrong.failure == "the duals are not optimal"


def test_another_rows_size_does_not_excuse_a_broken_one():
    x = cp.Variable(2)
    statement = Statement(minimize(-x[0], [x[0] <= 1, 1e9 * x[1] <= 1e18]))
    assert statement.verdict([1, 1e9], 1, 0).is_optimal
    assert statement.verdict([1.001, 1e9], 1, 0).violation >= 1e-3


@pytest.mark.parametrize("seed", range(20))
def test_no_point_or_duals_give_a_false_bound(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(3)
    objective = cp.sum(cp.exp(x)) + cp.norm1(x) - cp.sum(cp.entr(x))
    statement = Statement(minimize(objective, [cp.sum(x) == 1, x <= 2]))
    least, duals = 3 * np.exp(1 / 3) + 1 - np.log(3), rng.standard_normal(statement.graph.slot_count)
    candidate = Candidate(statement.values(rng.dirichlet(np.ones(3))), np.append(1.0, duals[1:]))
    verdict = check_optimality(statement.question, candidate)
    assert not verdict.is_optimal and verdict.bound <= least + 1e-12 and verdict.value > least


def test_a_point_outside_a_domain_is_rejected():
    x = cp.Variable(2)
    statement = Statement(maximize(cp.log(x[0] + x[1]) - x[0] - x[1]))
    assert statement.verdict([0.5, 0.5]).is_optimal
    assert statement.verdict([-1, 0.5]).failure == "the point is outside an atom's domain"


def test_a_large_value_does_not_excuse_a_slope():
    x = cp.Variable(2)
    statement = Statement(minimize(cp.sum(cp.huber(x - 1.7e9)) + 1))
    assert statement.verdict([1.7e9, 1.7e9]).is_optimal and not statement.verdict([0, 0]).is_optimal


def test_the_floor_of_a_valley_is_not_its_end():
    years, x = 1.7e9 + np.arange(8.0), cp.Variable(2)
    target = np.array([0.0, 1, 2, 3, 4, 5, 6, 8])
    statement = Statement(minimize(cp.sum_squares(years * x[0] + x[1] - target)))
    assert not statement.verdict([0, target.mean()]).is_optimal


def test_a_small_value_is_not_zero():
    x = cp.Variable(3)
    statement = Statement(minimize(1e-30 * cp.sum_squares(x - TARGET)))
    assert statement.verdict(TARGET * (1 + 1e-15)).is_zero
    assert not statement.verdict(TARGET + 1e-5).is_optimal


@pytest.mark.parametrize("shift", [0, 1.7e9])
def test_only_a_farkas_certificate_proves_infeasibility(shift):
    def statement(total):
        x = cp.Variable(3) - shift
        return Statement(minimize(0 * cp.sum(x), [1 <= x, cp.sum(x) <= total]))  # noqa: SIM300

    at, ones = np.full(3, shift), np.ones(3)
    assert statement(2.9).is_infeasible(at, ones, 1)
    for floors, total in ((ones, 0), (0 * ones, 0), (-ones, -1), ([1, 1, 3], 1), (ones, np.nan)):
        assert not statement(2.9).is_infeasible(at, floors, total)
    for total in (3.1, 3, 3 - 1e-8):
        assert not statement(total).is_infeasible(at, ones, 1)


def test_a_slowly_growing_chain_is_not_infeasible():
    x = cp.Variable(41)
    statement = Statement(minimize(x[-1], [1 <= x[0], 2 * x[:-1] <= x[1:]]))  # noqa: SIM300
    assert not statement.is_infeasible(np.zeros(41), 1, 0.5 ** np.arange(1, 41))


def test_an_atoms_range_rules_out_only_impossible_rows():
    x = cp.Variable()
    assert impossible_rows(Statement(minimize(x, [cp.exp(x) <= 0])).graph).any()
    assert impossible_rows(Statement(minimize(x, [cp.exp(x) <= 1e-300])).graph) is None
    assert impossible_rows(Statement(minimize(x, [cp.square(x) <= 0])).graph) is None


def test_only_a_feasible_point_and_a_falling_ray_prove_unboundedness():
    x = cp.Variable(3)
    statement = Statement(minimize(cp.square(x[0] - x[1]) - x[0], [x >= 0, x[2] <= 1]))
    assert statement.is_unbounded([0, 0, 0], [1, 1, 0])
    assert not statement.is_unbounded([0, 0, 2], [1, 1, 0])
    for ray in ([1, 1.000001, 0], [1, 1, 1e-9], [-1, -1, 0], [0, 0, 0], [0, 1, 0], [np.inf, 1, 0]):
        assert not statement.is_unbounded([0, 0, 0], ray)


@pytest.mark.parametrize(
    ("gain", "is_endless"),
    [(cp.log, True), (cp.sqrt, True), (lambda x: -cp.exp(-x), False), (lambda x: -cp.inv_pos(x), False)],
)
def test_a_slow_rise_is_told_from_one_that_levels_off(gain, is_endless):
    assert Statement(maximize(gain(cp.Variable()))).is_unbounded(1, 1) == is_endless


def test_round_off_in_a_cost_is_no_ray():
    x = cp.Variable(2)
    assert not Statement(minimize(x[0] - 1e-17 * x[1], [x >= 0])).is_unbounded([0, 0], [0, 1])
