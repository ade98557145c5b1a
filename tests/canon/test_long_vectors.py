"""Long forms take shortcuts that small models never reach."""

import gc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fwmodel as fw
from fwmodel.arrays import LONG_VECTOR
from fwmodel.canon.ir.entries import merged
from fwmodel.canon.ir.forms import Form
from fwmodel.canon.ir.indices import is_distinct
from fwmodel.canon.ir.ranges import Ranges

N = LONG_VECTOR + 5
RNG = np.random.default_rng(0)


def listed(rows, cols, height):
    return Form(np.zeros(height), merged([(rows, cols, RNG.uniform(1, 2, rows.size))]))


FORMS = {
    "range": Form.of(np.arange(3, N + 3)).scaled(-2.0),
    "shuffled": Form.of(RNG.permutation(N)),
    "repeated": Form.of(RNG.integers(0, 9, N)),
    "one row": listed(np.zeros(N, dtype=int), np.arange(N), 1),
    "long rows": listed(np.arange(N) // 100, np.arange(N), N // 100 + 1),
    "an empty row": listed(2 * (np.arange(N) % 3), np.arange(N), 6),
    "short rows": listed(np.arange(2 * N) // 2, RNG.integers(0, N, 2 * N), N),
}


@pytest.mark.parametrize("name", FORMS)
def test_products_agree_with_scipy(name):
    form, x = FORMS[name], np.random.default_rng(1).random(N + 9)
    matrix, y = sp.csr_array((form.vals, (form.rows, form.cols)), (form.size, x.size)), x[: form.size] + 1
    pulled, energies = np.ones((2, x.size))
    form.pull_back(y, pulled)
    form.add_column_energy(y, energies)
    assert np.allclose(form.linear_value(x), matrix @ x) and np.allclose(pulled, 1 + y @ matrix)
    assert np.allclose(form.row_energy(x), matrix**2 @ x) and np.allclose(energies, 1 + y @ matrix**2)
    assert np.array_equal(form.counts, np.diff(matrix.indptr))
    assert is_distinct(form.cols) == (np.unique(form.cols).size == form.cols.size)


def test_the_tighter_bound_of_each_entry_stands_and_takes_its_dual():
    ranges, items, ones = Ranges.open(N), np.arange(N), np.ones(N)
    ranges.tighten(items, -ones, 0 * ones, 2 + items, False)
    ranges.tighten(items, -2 * ones, 2.0 * (items % 3 - 1), 2 + N + items, False)
    duals, is_second = np.zeros(2 + 2 * N), items % 3 == 2
    ranges.first(N).report(-ones, duals)
    assert np.array_equal(ranges.least, is_second) and (ranges.most == np.inf).all()
    assert np.array_equal(duals[2:], np.concatenate([~is_second, is_second / 2]))


def entropic_plan(x):
    cost = np.arange(x.size).reshape(x.shape) % 7 / 7
    margins = [cp.sum(x, axis=0) == 1, cp.sum(x, axis=1) == 1]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, x) - cp.entr(x))), margins)


def shrunk(x):
    return cp.Problem(cp.Minimize(cp.sum_squares(x - 1) + cp.sum(cp.abs(x))), [cp.sum(x) == 1])


@pytest.mark.parametrize("build", [entropic_plan, shrunk])
def test_a_solve_leaves_no_vectors_for_the_garbage_collector(build):
    problem = build(cp.Variable((30, 30), nonneg=True))
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        assert fw.solve(problem).status == cp.OPTIMAL
        del problem
        gc.collect()
        held = [part.size for part in gc.get_referents(*gc.garbage) if isinstance(part, np.ndarray)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert max(held, default=0) < 900
