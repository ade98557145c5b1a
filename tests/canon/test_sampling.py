"""Completion in the entries that are read, against CVXPY's evaluation and optimality conditions in NumPy."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fwmodel as fw
from fwmodel.canon.pipeline import canonicalize_completion
from fwmodel.oracles import completions
from fwmodel.oracles.completions import Completions
from fwmodel.oracles.pattern import Pattern
from fwmodel.solver.correctors.low_rank.method import LowRankAlone

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

rng = np.random.default_rng(0)
TRUTH = rng.standard_normal((120, 2)) @ rng.standard_normal((2, 100))
DATA, SEEN = TRUTH + 0.1 * rng.standard_normal(TRUTH.shape), rng.random(TRUTH.shape) < 0.25
RADIUS, X = 0.8 * np.linalg.norm(TRUTH, "nuc"), cp.Variable(TRUTH.shape)
ROWS, COLUMNS = rng.permutation(np.argwhere(SEEN)).T
HALF = ROWS.size // 2
SQUARES = {
    "mask": cp.sum_squares(cp.multiply(SEEN, X - DATA)),
    "sparse mask": cp.sum_squares(cp.multiply(sp.csr_array(SEEN * 1.0), X) - sp.csr_array(SEEN * DATA)),
    "norm": cp.norm(cp.multiply(SEEN, X) - SEEN * DATA, "fro") ** 2,
    "weights": cp.sum(cp.multiply(4 * SEEN, cp.square((X - DATA) / 2))),
    "transposed": cp.sum(cp.square(cp.multiply(SEEN, 2 * X - 2 * DATA).T)) / 4,
    "indices": cp.sum_squares(X[ROWS, COLUMNS] - DATA[ROWS, COLUMNS]),
    "boolean": cp.sum_squares((X - DATA).T[SEEN.T]),
    "two terms": sum(cp.sum_squares((X - DATA)[ROWS[part], COLUMNS[part]]) for part in np.s_[:HALF, HALF:]),
}
LOSS, BALL = SQUARES["mask"], cp.normNuc(X) <= RADIUS


def solved(problem, **options):
    assert canonicalize_completion(problem)
    result = fw.solve(problem, **{"warm_start": False, **options})
    assert result.value == pytest.approx(problem.objective.value, rel=1e-11, abs=1e-20)
    return result


@pytest.mark.parametrize("name", SQUARES)
def test_each_spelling_in_a_ball(name):
    result = solved(cp.Problem(cp.Minimize(SQUARES[name]), [BALL]))
    gradient = 2 * SEEN * (X.value - DATA)
    assert result.status == "optimal" and np.linalg.norm(X.value, "nuc") <= RADIUS * (1 + 1e-12)
    gap = (gradient * X.value).sum() + RADIUS * np.linalg.norm(gradient, 2)
    assert gap <= 1e-6 * result.value and result.bound == pytest.approx(result.value - gap, rel=1e-11)
    assert BALL.dual_value == pytest.approx(np.linalg.norm(gradient, 2), rel=1e-5)
    assert result.factors[X][1].size == 2


@pytest.mark.parametrize("smallest", [0, 1000])
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
def test_a_penalty_by_either_eigensolver(scale, smallest, monkeypatch):
    monkeypatch.setattr(completions, "SMALLEST_LANCZOS", smallest)
    loss = cp.sum(cp.huber(cp.multiply(SEEN, X - DATA), 0.2))
    assert solved(cp.Problem(cp.Maximize(-scale * (loss + 3 * cp.normNuc(X.T))))).status == "optimal"
    gradient = 2 * SEEN * np.clip(X.value - DATA, -0.2, 0.2)
    assert np.linalg.norm(gradient, 2) == pytest.approx(3, rel=1e-5)
    assert -(gradient * X.value).sum() == pytest.approx(3 * np.linalg.norm(X.value, "nuc"), rel=1e-5)


def test_a_likelihood_with_a_linear_part():
    margins, labels = X[ROWS, COLUMNS], 1.0 * (DATA[ROWS, COLUMNS] > 0)
    result = solved(cp.Problem(cp.Minimize(cp.sum(cp.logistic(margins)) - labels @ margins), [BALL]))
    gradient = SEEN * (1 / (1 + np.exp(-X.value)) - (DATA > 0))
    assert result.status == "optimal"
    assert (gradient * X.value).sum() + RADIUS * np.linalg.norm(gradient, 2) <= 1e-6 * result.value


def test_a_sweep_reads_its_parameter_and_starts_from_the_last_value():
    weight = cp.Parameter(nonneg=True)
    problem, X.value = cp.Problem(cp.Minimize(LOSS + weight * cp.normNuc(X))), None
    for weight.value in (10.0, 3.0, 5.0):
        assert solved(problem, warm_start=True).status == "optimal"
        assert np.linalg.norm(2 * SEEN * (X.value - DATA), 2) == pytest.approx(weight.value, rel=1e-5)
    weight.value = 1e4
    assert solved(problem, warm_start=True).status == "optimal" and not X.value.any()


def test_a_start_outside_the_ball_and_a_stop_at_the_limit_give_feasible_points():
    for options, status in (({}, "optimal"), ({"max_iters": 0}, "user_limit")):
        X.value = 5 * TRUTH
        assert solved(cp.Problem(cp.Minimize(LOSS), [BALL]), warm_start=True, **options).status == status
        assert np.linalg.norm(X.value, "nuc") <= RADIUS * (1 + 1e-12)


def test_the_plain_step_keeps_its_factors(monkeypatch):
    monkeypatch.setattr(LowRankAlone, "_by_factors", lambda *arguments: None)
    result = solved(cp.Problem(cp.Minimize(LOSS), [BALL]), max_iters=6)
    assert result.status == "user_limit" and (np.diff(result.history.value) < 0).all()
    assert np.linalg.norm(X.value, "nuc") <= RADIUS * (1 + 1e-12)


def test_the_whole_matrix_takes_over_where_factors_fail():
    ball = cp.normNuc(X) <= 30 * RADIUS
    result = solved(cp.Problem(cp.Minimize(LOSS + 1), [ball]))
    assert result.status == "optimal" and result.value == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize(
    ("objective", "constraints"),
    [
        (LOSS, [BALL, X >= 0]),
        (LOSS + cp.sum(X), [BALL]),
        (LOSS + cp.normNuc(X), [BALL]),
        (LOSS + cp.normNuc(X - DATA), []),
        (LOSS - cp.normNuc(X), []),
        (LOSS, [cp.normNuc(X) <= -1]),
        (LOSS, [cp.normNuc(X) <= cp.Variable()]),
        (cp.sum_squares(cp.multiply(SEEN, X) - DATA), [BALL]),
        (cp.sum(cp.logistic(cp.multiply(SEEN, X))), [BALL]),
        (cp.sum(cp.abs(cp.multiply(SEEN, X - DATA))), [BALL]),
        (cp.sum_squares(cp.multiply(SEEN, X - np.where(SEEN, DATA, np.nan))), [BALL]),
        (cp.normNuc(X), [X[ROWS, COLUMNS] == DATA[ROWS, COLUMNS]]),
    ],
)
def test_any_other_use_keeps_the_whole_matrix(objective, constraints):
    with np.errstate(all="ignore"):
        assert canonicalize_completion(cp.Problem(cp.Minimize(objective), constraints)) is None


def test_the_norm_bounds_the_matrix_whatever_factors_were_offered():
    random, places = np.random.default_rng(0), np.flatnonzero(SEEN)
    known = Completions(Pattern(SEEN.shape, places))
    held = known.hold(random.standard_normal((120, 3)), random.standard_normal((100, 3)))
    vertex, noise = known.vertex(DATA[SEEN], 50.0), random.standard_normal(places.size)
    for z, is_tight in ((held, True), (vertex, True), (held - 3 * vertex, False), (held + noise, False)):
        bound = known.settled(z)[2]
        known.vertex(noise, 1.0) if not is_tight else None
        matrix = known.matrix(z)
        assert np.array_equal(matrix[SEEN], z) and np.linalg.norm(matrix, "nuc") <= bound * (1 + 1e-13)
        assert not is_tight or np.linalg.norm(matrix, "nuc") == pytest.approx(bound, rel=1e-12)


def test_memory_stays_near_one_copy_of_the_value():
    random, Y = np.random.default_rng(0), cp.Variable((1200, 1200))
    data = random.standard_normal((1200, 1)) * random.standard_normal(1200)
    seen = random.random(data.shape) < 0.02
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(seen * 1.0, Y - data)) + 10 * cp.normNuc(Y)))
    tracemalloc.start()
    status, peak = fw.solve(problem).status, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert status == "optimal" and peak <= 3 * data.nbytes
    assert np.linalg.norm(2 * seen * (Y.value - data), 2) == pytest.approx(10, rel=1e-5)
