"""Dask arrays on a real cluster of two worker processes, and compiled models sent to other processes."""

import os
import pickle
import subprocess
import sys
import threading

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster, wait
from joblib import Parallel, delayed

import fwmodel as fw
from tests.checks import assert_solves, clarabel_value

DATA = np.random.default_rng(0)
A = DATA.normal(size=(1200, 6))
TRUTH = DATA.dirichlet(np.ones(6))
B = A @ TRUTH + DATA.normal(size=1200)
PENALTIES = [10.0, 100.0, 300.0]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def logged(matrix, log, chunks):
    """A lazy array that writes down each read of a chunk, with the process that made it."""

    def read(chunk):
        with open(log, "a") as file:
            print(os.getpid(), file=file)
        return chunk

    return da.from_array(matrix, chunks=chunks).map_blocks(read, meta=matrix[:0, :0])


def fit(matrix, loss=cp.sum_squares, target=B):
    x, intercept = cp.Variable(6, nonneg=True), cp.Variable()
    return cp.Problem(cp.Minimize(loss(matrix @ x + intercept - target)), [cp.sum(x) == 1])


def weighted_squares(residual):
    return (np.arange(1200) % 3) @ cp.square(residual)


def huber(residual):
    return cp.sum(cp.huber(residual))


@pytest.mark.parametrize(
    ("chunks", "loss"),
    [((100, 6), cp.sum_squares), ((600, 4), weighted_squares), (((3, 0, 1197), 6), cp.sum_squares)],
)
def test_tall_least_squares_reads_each_chunk_a_few_times_on_the_workers(client, tmp_path, chunks, loss):
    array = logged(A, str(tmp_path / "reads"), chunks)
    result = fw.solve(fit(fw.operator(array), loss))
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(clarabel_value(fit(A, loss)), rel=1e-6)
    readers = [int(line) for line in (tmp_path / "reads").read_text().split()]
    # The solve takes one pass, and the check four.
    assert array.npartitions - 1 <= len(readers) <= 5 * array.npartitions
    assert set(readers) <= set(client.run(os.getpid).values())


def test_one_pass_keeps_a_near_exact_fit(client):
    matrix, x = (A + 100).astype(np.float32), cp.Variable(6)
    noise = 1e-7 * B
    misfit = fw.operator(da.from_array(matrix, chunks=(100, 6))) @ x - (matrix @ TRUTH + noise)
    value = fw.solve(cp.Problem(cp.Minimize(cp.sum_squares(misfit)))).value
    assert value == pytest.approx(np.linalg.lstsq(matrix.astype(float), noise)[1][0], rel=2e-6, abs=0)


def test_nan_on_a_worker_is_named(client):
    array = da.from_array(np.where(np.arange(1200)[:, None] == 900, np.nan, A), chunks=(400, 6))
    with pytest.raises(ValueError, match="NaN or infinity, first in row 900"):
        fw.solve(fit(fw.operator(array)))


def lasso():
    x, penalty = cp.Variable(6), cp.Parameter(nonneg=True, name="penalty")
    return cp.Problem(cp.Minimize(cp.sum_squares(A[:300] @ x - B[:300]) + penalty * cp.norm1(x)), [x <= 0.2])


@pytest.mark.parametrize("mapper", ["dask", "joblib"])
def test_a_sweep_maps_over_processes(client, mapper):
    def solve_at(pickled, penalty):
        model = pickle.loads(pickled)
        model.problem.param_dict["penalty"].value = penalty
        return model.solve()

    problem, expected = lasso(), []
    for problem.param_dict["penalty"].value in PENALTIES:
        expected.append(clarabel_value(problem))
    model = fw.compile(problem)
    model.solve()  # A solved problem carries its Result along.
    pickled = pickle.dumps(model)
    if mapper == "dask":
        results = client.gather(client.map(solve_at, [pickled] * 3, PENALTIES))
    else:
        results = Parallel(2)(delayed(solve_at)(pickled, penalty) for penalty in PENALTIES)
    assert [result.value for result in results] == pytest.approx(expected, rel=1e-6)


def test_new_variables_in_a_fresh_process_do_not_take_the_models_ids():
    """CVXPY numbers its objects from 1 in each process, and takes equal numbers for the same Variable."""
    script = """
import pickle, sys
import cvxpy as cp
model = pickle.load(sys.stdin.buffer)
[x] = model.problem.variables()
assert cp.Variable().id > x.id
model.problem.param_dict["penalty"].value = 1.0
assert model.solve().status == "optimal"
"""
    subprocess.run([sys.executable, "-c", script], input=pickle.dumps(fw.compile(lasso())), check=True)


def test_a_worker_is_lost_in_the_middle_of_a_solve(client):
    array = da.from_array(A, chunks=(300, 6)).map_blocks(np.copy).persist()
    wait(array)
    lost = []

    def lose_a_worker(state):
        if state.iteration == 1 and not lost:
            lost.append(max(client.has_what().items(), key=lambda item: len(item[1]))[0])
            # The worker's process ends at once, with its chunks. Its nanny starts an empty one.
            client.run(lambda: threading.Timer(0.02, os._exit, [1]).start(), workers=lost)

    expected = clarabel_value(fit(A, huber))
    assert_solves(fit(fw.operator(array), huber), expected, duals=False, callback=lose_a_worker)
    assert lost and lost[0] not in client.scheduler_info()["workers"]


def assert_compares_persisted():
    matrix = da.from_array(A, chunks=(400, 6)).persist()
    wait(matrix)
    (row,) = fw.compare(fit(fw.operator(matrix)), "fw")
    assert (row.status, row.value) == ("optimal", pytest.approx(clarabel_value(fit(A)), rel=1e-5)), (
        row.message
    )
    np.testing.assert_array_equal(matrix.compute(), A)


def test_compare_reads_a_persisted_array(client):
    assert_compares_persisted()


def test_compare_reads_an_array_persisted_on_threads(monkeypatch):
    monkeypatch.setattr("distributed.comm.inproc.global_manager._ip", "127.0.0.1")  # Or Dask looks one up.
    options = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with Client(processes=False, n_workers=1, threads_per_worker=1, **options):
        assert_compares_persisted()
