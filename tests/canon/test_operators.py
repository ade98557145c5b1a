"""`fw.operator` over each kind of data, against the same problem written with a plain matrix."""

import copy
import pickle

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import fwmodel as fw
from tests.checks import assert_solves, clarabel_value

DATA = np.random.default_rng(0)
# Every kind of storage holds these entries exactly.
A = DATA.integers(-9, 10, (40, 20)).astype(float)
B, TARGETS = 5 * DATA.normal(size=40), 5 * DATA.normal(size=(40, 3))


def on_disk(matrix, folder):
    np.save(folder / "matrix.npy", matrix)
    return np.load(folder / "matrix.npy", mmap_mode="r")


def functions(matrix, **others):
    return LinearOperator(matrix.shape, **{"matvec": matrix.dot, "rmatvec": matrix.T.dot, **others})


KINDS = {
    "array": lambda matrix, folder: matrix,
    "float32": lambda matrix, folder: np.asfortranarray(matrix, np.float32),
    "memmap": on_disk,
    "float32 memmap": lambda matrix, folder: on_disk(matrix.astype(np.float32), folder),
    "csc": lambda matrix, folder: sp.csc_matrix(matrix),
    "coo": lambda matrix, folder: sp.coo_array(matrix.astype(np.float32)),
    "functions": lambda matrix, folder: functions(matrix),
    "dask": lambda matrix, folder: da.from_array(matrix, chunks=(25, 15)),
}


def simplex_fit(matrix, loss=cp.sum_squares, target=B):
    x = cp.Variable(matrix.shape[1])
    return cp.Problem(cp.Minimize(loss(matrix @ x - target)), [x >= 0, cp.sum(x) == 1])


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_solves_and_evaluates(kind, tmp_path):
    operator = fw.operator(KINDS[kind](A, tmp_path))
    assert_solves(simplex_fit(operator), clarabel_value(simplex_fit(A)), duals=False, proved=True)
    np.testing.assert_allclose((operator.T @ cp.Variable((40, 3), value=TARGETS)).value, A.T @ TARGETS)
    np.testing.assert_allclose((operator @ (1j * B[:20])).value, 1j * A @ B[:20])
    assert (operator @ cp.Variable(20)).value is None


def uses(matrix):
    x, y, columns = cp.Variable(20), cp.Variable(40), cp.Variable((20, 3))
    z, shift = cp.Variable(20, complex=True), cp.Parameter(20, value=B[:20])
    fit, ball = cp.sum_squares(matrix @ x - B), cp.norm1(x) <= 1
    return {
        "transposed": (cp.sum_squares(matrix.T @ y - 10 * B[:20]), [cp.abs(y) <= 0.1]),
        "matrix": (cp.sum_squares(matrix @ columns - TARGETS), [columns >= 0, cp.sum(columns, axis=0) == 1]),
        "logistic": (cp.sum(cp.logistic(cp.multiply(np.sign(B), matrix @ x + y[0]))), [ball]),
        "lasso": (fit + 50 * cp.norm1(x), []),
        "linear": (B @ (matrix @ x), [ball]),
        "some rows": (cp.sum_squares((matrix @ x)[::2] - B[::2]) + (matrix @ x)[1], [ball]),
        "inequalities": (cp.sum_squares(x - 1), [matrix @ x <= np.abs(B)]),
        "equalities": (cp.sum_squares(y), [matrix.T @ y == B[:20]]),
        "helper": (cp.sum_squares(y), [y == matrix @ x - B, ball]),
        "twice": (cp.sum_squares(matrix.T @ (matrix @ x) - 100 * B[:20]), [ball]),
        "parameter": (cp.sum_squares(matrix @ (x - shift) + matrix @ shift - B), [ball]),
        "complex": (cp.sum_squares(matrix @ z - (B + 1j * B[::-1])), [cp.norm(z) <= 0.5]),
    }


@pytest.mark.parametrize("use", uses(A))
@pytest.mark.parametrize("kind", ["float32", "functions"])
def test_uses(kind, use):
    plain, wrapped = (uses(matrix)[use] for matrix in (A, fw.operator(KINDS[kind](A, None))))
    expected = clarabel_value(cp.Problem(cp.Minimize(plain[0]), plain[1]))
    assert_solves(cp.Problem(cp.Minimize(wrapped[0]), wrapped[1]), expected, duals=False)


def test_a_large_operator_is_only_multiplied():
    size, products = 20_000, []
    target = np.random.default_rng(1).uniform(-1, 2, size)

    def rolled(shift):
        return lambda vector: products.append(1) or np.roll(vector, shift)

    x, operator = cp.Variable(size), LinearOperator((size, size), rolled(1), rolled(-1), dtype=float)
    fw.solve(cp.Problem(cp.Minimize(cp.sum_squares(fw.operator(operator) @ x - target)), [x >= 0, x <= 1]))
    np.testing.assert_allclose(np.roll(x.value, 1), target.clip(0, 1), atol=1e-2)
    assert len(products) < 2000


def test_functions_may_overwrite_their_argument_and_reuse_their_result():
    buffer = np.zeros(40)

    def careless(vector):
        np.dot(A, vector, out=buffer)
        vector[:] = 0
        return buffer

    operator = fw.operator(functions(A, matvec=careless, dtype=float))
    assert_solves(simplex_fit(operator), clarabel_value(simplex_fit(A)), duals=False)


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
def test_the_data_is_shared_and_read_by_each_solve(wrap):
    matrix, x = np.tile(A, (200, 1)), cp.Variable(20)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(fw.operator(wrap(matrix)) @ x - np.tile(B, 200))))
    twin = copy.deepcopy(problem)
    for column in TARGETS.T:
        matrix[:, 0] = np.tile(column, 200)
        expected = 200 * np.linalg.lstsq(matrix[:40], B)[1][0]
        assert [fw.solve(problem).value, fw.solve(twin).value] == pytest.approx([expected] * 2, rel=1e-6)


def test_repeated_sparse_entries_stay_as_they_were():
    parts = np.tile(A, 2).ravel() / 2, np.tile(np.arange(20), 80), 40 * np.arange(41)
    matrix = sp.csr_array(tuple(part.copy() for part in parts))
    assert_solves(simplex_fit(fw.operator(matrix)), clarabel_value(simplex_fit(A)), duals=False)
    assert all(map(np.array_equal, (matrix.data, matrix.indices, matrix.indptr), parts))


def test_it_pickles():
    model = pickle.loads(pickle.dumps(fw.compile(simplex_fit(fw.operator(A)))))
    assert model.solve().value == pytest.approx(clarabel_value(simplex_fit(A)), rel=1e-6)


@pytest.mark.parametrize("solver", [None, "CLARABEL", "SCS", "OSQP"])
def test_a_native_solver_says_what_to_do(solver):
    with pytest.raises(cp.SolverError, match=r'cannot read fw.operator\(40×20\).*method="fw"'):
        simplex_fit(fw.operator(A)).solve(solver=solver)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("flaw", "copies"), [(np.nan, 1), (np.inf, 1), (np.nan, 150)])
def test_bad_entries_are_named(kind, flaw, copies, tmp_path):
    matrix = np.tile(A, (copies, 1))
    matrix[7, 3] = flaw
    data = da.from_array(matrix, chunks=2000) if kind == "dask" else KINDS[kind](matrix, tmp_path)
    problem = simplex_fit(fw.operator(data), target=np.tile(B, copies))
    with (
        np.errstate(invalid="ignore"),
        pytest.raises(ValueError, match="fw.operator.*NaN or infinity, first in row 7"),
    ):
        fw.solve(problem)
    assert problem.variables()[0].value is None


@pytest.mark.parametrize(
    ("others", "error", "message"),
    [
        ({"rmatvec": None}, TypeError, "no adjoint"),
        ({"rmatvec": lambda y: A.T @ y * (1 + 1e-6)}, ValueError, "adjoint test"),
        ({"rmatvec": lambda y: A.T @ y[::-1]}, ValueError, "adjoint test"),
        ({"matvec": lambda x: A @ x + 1}, ValueError, "adjoint test"),
        ({"matvec": lambda x: A @ x + 0j, "dtype": float}, TypeError, "complex"),
    ],
)
def test_faulty_functions_are_refused(others, error, message):
    with pytest.raises(error, match=message):
        fw.solve(simplex_fit(fw.operator(functions(A, **others))))


@pytest.mark.parametrize(
    ("misuse", "error", "message"),
    [
        (lambda: fw.operator(A.tolist()), TypeError, "got list"),
        (lambda: fw.operator(B), ValueError, r"shape \(40,\)"),
        (lambda: fw.operator(A[:0]), ValueError, r"shape \(0, 20\)"),
        (lambda: fw.operator(1j * A), TypeError, "real numbers"),
        (lambda: fw.operator(np.ma.masked_less(A, 0)), TypeError, "MaskedArray"),
        (lambda: fw.operator(da.from_array(A)[da.from_array(B) > 0]), ValueError, "compute_chunk_sizes"),
        (lambda: fw.operator(A) @ cp.Variable(40), ValueError, r"20 rows, but got shape \(40,\)"),
        (lambda: cp.Variable(40) @ fw.operator(A), TypeError, "left of @"),
        (lambda: 2 * fw.operator(A), TypeError, "left of @"),
    ],
)
def test_misuse(misuse, error, message):
    with pytest.raises(error, match=message):
        misuse()
