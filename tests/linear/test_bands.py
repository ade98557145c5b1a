import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import fwmodel as fw
from fwmodel.linear import bands

RNG = np.random.default_rng(0)
SCATTERED = RNG.normal(size=(30, 20)) * (RNG.random((30, 20)) < 0.3)
MATRICES = {
    "scattered": SCATTERED,
    "empty margins": np.pad(SCATTERED, 4),
    "one row": np.pad(RNG.normal(size=(1, 9)), [(2, 3), (0, 0)]),
    "one column": RNG.normal(size=(9, 1)),
    "zero": np.zeros((4, 3)),
}
FORMATS = [sp.csr_array, sp.csc_array]


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("stored", FORMATS)
@pytest.mark.parametrize("count", [2, 7])
@pytest.mark.parametrize("batch", [(), (1,), (3,)])
def test_bands_give_the_dense_product(name, stored, count, batch):
    matrix = MATRICES[name]
    x = np.random.default_rng(1).normal(size=(*batch, matrix.shape[1])).T
    assert_allclose(bands.banded_product(stored(matrix), x, count), matrix @ x, atol=1e-13, strict=True)


@pytest.mark.parametrize("stored", FORMATS)
def test_bands_copy_no_entries(stored):
    matrix = stored(np.ones((600, 600)))
    tracemalloc.start()
    try:
        bands.banded_product(matrix, np.ones(600), 4)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < matrix.data.nbytes / 10


def test_a_solve_in_bands_agrees_with_clarabel(monkeypatch):
    counts, product = [], bands.banded_product
    monkeypatch.setattr(bands, "BAND_ENTRIES", 100)
    monkeypatch.setattr(bands, "spare_threads", lambda: 3)
    monkeypatch.setattr(bands, "banded_product", lambda *given: counts.append(given[2]) or product(*given))
    matrix, x = sp.random_array((400, 300), density=0.05, rng=np.random.default_rng(2)), cp.Variable(300)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(matrix @ x - np.arange(400) % 3))), [x >= 0, x <= 1])
    result = fw.solve(problem)
    assert result.status == "optimal" and 3 in counts
    assert result.value == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-6)
