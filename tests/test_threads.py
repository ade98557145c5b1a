import cvxpy as cp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import fwmodel as fw
from fwmodel.threads import LARGE_WORK, spare_threads, threads_for


def most_threads():
    return max(pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"])


@pytest.fixture(autouse=True)
def two_threads():
    if not any("numpy" in pool["filepath"] for pool in threadpool_info()):
        pytest.skip("this NumPy's BLAS has no thread pool of its own")
    with threadpool_limits(2):
        yield


def test_large_work_gets_the_threads_back():
    with threads_for(0):
        assert most_threads() == 1
        with threads_for(LARGE_WORK), threads_for(0):
            assert most_threads() == 2
        assert most_threads() == 1
    assert most_threads() == 2


def test_threads_are_spare_only_while_blas_is_held_and_within_the_users_limit():
    with threads_for(0):
        assert spare_threads() == 2
        with threads_for(LARGE_WORK):
            assert spare_threads() == 1
    with threadpool_limits(1), threads_for(0):
        assert spare_threads() == 1


def test_a_solve_restores_the_threads_even_if_it_fails():
    x, seen = cp.Variable(3), []

    def callback(state):
        seen.append(most_threads())
        raise RuntimeError("stop")

    with pytest.raises(RuntimeError, match="stop"):
        fw.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - 2)), [cp.norm(x) <= 1]), callback=callback)
    assert seen == [1] and most_threads() == 2


def test_a_users_oracle_keeps_its_threads():
    x, seen = cp.Variable(3), []

    def simplex(cost):
        seen.append(most_threads())
        return np.eye(3)[cost.argmin()]

    fw.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - 2))), oracles={x: simplex})
    assert max(seen) == seen[-1] == 2
