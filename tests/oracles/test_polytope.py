"""The polytope's oracle on raw data, and under a time limit."""

import time

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import fwmodel as fw
from fwmodel import deadline
from fwmodel.oracles.polytope import Polytope


def clean_data(rng, height=8, width=12):
    """Sparse rows, many of them tight at a vertex with many zeros. One column is in no row."""
    matrix = rng.integers(-2, 3, (height, width)) * (rng.random((height, width)) < 0.4) * 1.0
    matrix[0], matrix[:, -1] = 1, 0
    matrix[np.arange(1, height), rng.integers(1, width - 1, height - 1)] = 1
    most = matrix[:, 0] + (rng.random(height) < 0.3) * (np.arange(height) > 2)
    least = np.where(np.arange(height) < 3, most, -np.inf)
    return matrix, least, most, np.zeros(width), np.append(np.full(width - 1, np.inf), 2)


def polytope_of(matrix, *limits):
    return Polytope(sp.csr_array(matrix), *limits)


def specks(rng, array, decades):
    return np.where(
        array == 0, rng.choice([-1, 1], array.shape) * 10 ** rng.uniform(*decades, array.shape), array
    )


def far(data, limit):
    return [np.nan_to_num(part, posinf=limit, neginf=-limit) for part in data]


DISGUISES = {
    "none": lambda rng, data: data,
    "entries of 1e-16": lambda rng, data: [specks(rng, data[0], (-17, -16)), *data[1:]],
    "tails": lambda rng, data: [specks(rng, data[0], (-300, -12)), *data[1:]],
    "limits of 1e-16": lambda rng, data: [data[0], *(np.where(part == 0, -5e-17, part) for part in data[1:])],
    "limits of 1e-300": lambda rng, data: [
        data[0],
        *(np.where(part == 0, 1e-300, part) for part in data[1:]),
    ],
    **{
        f"limits of {limit:g}": lambda rng, data, limit=limit: far(data, limit)
        for limit in (1e17, 1e20, 1e30)
    },
}


@pytest.mark.parametrize("decades", [0, 4])
@pytest.mark.parametrize("disguise", DISGUISES)
def test_raw_data_has_the_vertices_of_its_clean_twin(disguise, decades):
    rng = np.random.default_rng(0)
    for _ in range(8):
        matrix, least, most, lower, upper = data = clean_data(rng)
        rows, units = (10 ** rng.uniform(-decades, decades, size) for size in matrix.shape)
        raw = DISGUISES[disguise](rng, data)
        polytope = polytope_of(rows[:, None] * raw[0] * units, *(raw[1:3] * rows), *(raw[3:] / units))
        assert not polytope.is_empty and polytope.is_bounded
        cost = rng.standard_normal(units.size)
        best = linprog(cost, matrix, most, matrix[:3], most[:3], np.column_stack([lower, upper])).fun
        point = polytope.minimize_linear(cost * units) * units
        assert cost @ point == pytest.approx(best, abs=1e-8)
        assert np.all(matrix @ point <= most + 1e-8) and np.all(matrix @ point >= least - 1e-8)


@pytest.mark.parametrize("size", [1e-25, 1e25])
def test_a_polytope_may_be_tiny_or_huge_as_a_whole(size):
    polytope = polytope_of(
        [[1.0, 2], [2, 1]], np.full(2, -np.inf), np.full(2, 3 * size), np.zeros(2), np.full(2, np.inf)
    )
    assert polytope.minimize_linear(-np.ones(2)) / size == pytest.approx([1, 1])


def test_a_set_that_only_far_limits_close_is_not_bounded():
    polytope = polytope_of([[1.0, -1], [1, -2]], np.full(2, -1e30), np.ones(2), np.zeros(2), np.full(2, 1e30))
    assert not polytope.is_empty and not polytope.is_bounded


def test_limits_of_1e30_in_a_plain_solve():
    x, rows = cp.Variable(3), np.array([[1.0, 1, 0], [0, 1, 1], [1, 0, 1]])
    limits = [x >= 0, x <= 1e30, rows @ x <= 1, rows @ x >= -1e30]
    result = fw.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - [2, 3, 4])), limits), corrective="none")
    assert result.status == cp.OPTIMAL and result.value == pytest.approx(20.75, rel=1e-5)


def test_what_highs_refuses_is_an_error():
    polytope = polytope_of(*clean_data(np.random.default_rng(0)))
    polytope.lower[3] = np.inf
    with np.errstate(all="ignore"), pytest.raises(cp.SolverError, match="HiGHS refused the bounds"):
        polytope.minimize_linear(np.ones(12))


def test_an_expired_deadline_raises_and_leaves_the_oracle_usable():
    polytope = polytope_of(*clean_data(np.random.default_rng(0)))
    with deadline.ending_at(time.perf_counter()):
        for ask in (
            lambda: polytope.is_empty,
            lambda: polytope.vertex(np.ones(12)),
        ):
            with pytest.raises(deadline.OutOfTime):
                ask()
    assert polytope.minimize_linear(np.ones(12)).sum() == pytest.approx(1)


def test_highs_gets_the_time_that_is_left_on_top_of_its_earlier_runs(monkeypatch):
    rng = np.random.default_rng(0)
    polytope = polytope_of(rng.random((30, 50)), np.full(30, -np.inf), np.ones(30), np.zeros(50), np.ones(50))
    polytope.minimize_linear(-rng.random(50))
    highs = polytope._program._highs
    spent = highs.getRunTime()
    monkeypatch.setattr(deadline, "seconds_left", lambda: 100.0)
    polytope.minimize_linear(np.zeros(50))
    assert spent > 0 and highs.getOptions().time_limit >= spent + 100
    # Time is left when the run begins, but too little for a pivot.
    monkeypatch.setattr(deadline, "seconds_left", lambda: 1e-12)
    with pytest.raises(deadline.OutOfTime):
        polytope.minimize_linear(-rng.random(50))
