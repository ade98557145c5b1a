"""What every linear map promises, checked against its matrix. A new map is one line in `CASES`."""

import dask.array as da
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from fwmodel import linear as lin
from fwmodel.linear.distributed import Distributed
from fwmodel.linear.external import MatrixFree, Streamed

DATA = np.random.default_rng(0)
A, B, SQUARE = DATA.normal(size=(5, 4)), DATA.normal(size=(3, 4)), DATA.normal(size=(4, 4))
S, Q, WIDE = A * (A > 0), A.T @ A, DATA.normal(size=(300, 400))
U, V = DATA.normal(size=5), DATA.normal(size=4)
PICK, EYE = np.array([5, 0, 3, 2]), np.eye(7)
BEND = lin.RankOnes(U, np.array([2, 3]), np.array([2.0, -1.0]))
BENT = lin.DiagonalPlusRankOnes(U, [BEND, lin.RankOnes(U, np.array([5]), np.ones(1))])
BEND_MATRIX = la.block_diag(2 * np.outer(U[:2], U[:2]), -np.outer(U[2:], U[2:]))
BENT_MATRIX = np.diag(U) + BEND_MATRIX + np.outer(U, U)
SINGLE, COUNTS = WIDE.astype(np.float32), (50 * A).astype(np.int8)
SHUFFLE, REPEATS = DATA.permutation(500)[:400], DATA.integers(0, 200, 400)
NOTHING = lin.DiagonalPlusRankOnes(np.zeros(0), [])


def along(matrix, before, after):
    return np.kron(np.kron(np.eye(before), matrix), np.eye(after))


def implicit(matrix):
    return lin.Implicit(matrix.shape, matrix.__matmul__, matrix.T.__matmul__)


CASES = {
    "dense": (lin.matrix_map(A), A),
    "dense, symmetric": (lin.Dense(Q), Q),
    "dense, large": (lin.Dense(WIDE), WIDE),
    "dense, by columns": (lin.Dense(WIDE.T), WIDE.T),
    "sparse": (lin.matrix_map(sp.coo_matrix(S)), S),
    "sparse, by columns": (lin.Sparse(sp.csc_array(Q)), Q),
    "diagonal": (lin.Diagonal(U), np.diag(U)),
    "gather": (lin.gather(PICK[[0, 1, 1, 2]], 7, V), V[:, None] * EYE[PICK[[0, 1, 1, 2]]]),
    "scaled": (lin.Scaled(lin.Scaled(lin.Dense(A), U), U, V), U[:, None] ** 2 * A * V),
    "scaled, right": (lin.Scaled(lin.Sparse(S), right=V), S * V),
    "scaled, symmetric": (lin.Scaled(BENT, U, U), U[:, None] * BENT_MATRIX * U),
    "placed": (lin.Placed(lin.Dense(A), PICK, 7), A @ EYE[PICK]),
    "placed in a run": (lin.Placed(lin.Sparse(S), np.arange(2, 6), 7), S @ EYE[2:6]),
    "placed outer products": (lin.Placed(lin.OuterProducts(A, B), PICK, 7), la.khatri_rao(A, B) @ EYE[PICK]),
    "placed along an axis": (
        lin.Placed(lin.AlongAxis(lin.Dense(A[:, :2]), 2, 1), PICK, 7),
        along(A[:, :2], 2, 1) @ EYE[PICK],
    ),
    "chain": (lin.Chain(lin.Dense(A), lin.Dense(SQUARE)), A @ SQUARE),
    "chain of a gather": (lin.Chain(lin.gather(PICK, 300), lin.Dense(WIDE)), WIDE[PICK]),
    "chain of a long gather": (lin.Chain(lin.gather(REPEATS[1:], 300), lin.Dense(WIDE)), WIDE[REPEATS[1:]]),
    "chain after a gather": (
        lin.Chain(lin.Dense(WIDE), lin.gather(SHUFFLE, 500, WIDE[0])),
        WIDE * WIDE[0] @ np.eye(500)[SHUFFLE],
    ),
    "chain after repeats": (
        lin.Chain(lin.Dense(WIDE), lin.gather(REPEATS, 200)),
        WIDE @ np.eye(200)[REPEATS],
    ),
    "chain after a scatter": (
        lin.Chain(lin.Dense(WIDE), lin.Sparse(lin.gather(REPEATS, 400).matrix.T)),
        WIDE[:, REPEATS],
    ),
    "streamed, single precision": (Streamed(SINGLE), SINGLE.astype(float)),
    "streamed, by columns": (Streamed(SINGLE.T), SINGLE.T.astype(float)),
    "streamed, strided": (Streamed(WIDE[::-1, 1:]), WIDE[::-1, 1:]),
    "streamed, small integers": (Streamed(COUNTS), COUNTS.astype(float)),
    "streamed along an axis": (lin.AlongAxis(Streamed(Q), 2, 3), along(Q, 2, 3)),
    "distributed": (Distributed(da.from_array(COUNTS, chunks=(2, 3))), COUNTS.astype(float)),
    "matrix-free": (MatrixFree(aslinearoperator(A)), A),
    "sum": (lin.Sum([lin.Dense(Q - np.diag(Q.diagonal())), lin.Diagonal(Q.diagonal())]), Q),
    "block diagonal": (lin.BlockDiagonal([BENT, NOTHING, lin.Dense(Q)]), la.block_diag(BENT_MATRIX, Q)),
    "rank ones": (BENT, BENT_MATRIX),
    "placed rank ones": (
        lin.DiagonalPlusRankOnes(np.zeros(7), [BEND.placed(np.array([1, 2, 4, 5, 6]), 7)]),
        EYE[:, [1, 2, 4, 5, 6]] @ BEND_MATRIX @ EYE[[1, 2, 4, 5, 6]],
    ),
    "left product": (lin.AlongAxis(lin.Dense(A), 1, 3), along(A, 1, 3)),
    "right product": (lin.AlongAxis(lin.Sparse(S), 3, 1), along(S, 3, 1)),
    "middle cumsum": (lin.AlongAxis(lin.CumulativeSum(4), 2, 3), along(np.tri(4), 2, 3)),
    "outer products": (lin.OuterProducts(A, B), la.khatri_rao(A, B)),
    "cumsum": (lin.CumulativeSum(6), np.tri(6)),
    "convolution": (lin.Convolution(V, 9), la.convolution_matrix(V, 9)),
    "convolution, long kernel": (lin.Convolution(U, 2), la.convolution_matrix(U, 2)),
    "implicit": (implicit(A), A),
    "implicit, large": (implicit(WIDE), WIDE),
    "implicit, symmetric": (lin.Implicit(Q.shape, Q.__matmul__), Q),
}
ESTIMATED = {"implicit, large"}


def cases(keep=lambda matrix: True):
    chosen = [pytest.param(*case, id=name) for name, case in CASES.items() if keep(case[1])]
    return pytest.mark.parametrize(("linear_map", "matrix"), chosen)


def close(actual, expected):
    assert actual.shape == expected.shape
    assert_allclose(actual, expected, rtol=1e-12, atol=1e-12)


@cases()
@pytest.mark.parametrize("batch", [(), (1,), (3,), (0,)])
def test_products(linear_map, matrix, batch):
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(matrix.shape[1], *batch)), rng.normal(size=(matrix.shape[0], *batch))
    x.flags.writeable = y.flags.writeable = False
    assert linear_map.shape == matrix.shape and linear_map.cost > 0
    assert 0 <= linear_map.blas_cost <= linear_map.cost
    close(linear_map.apply(x), matrix @ x)
    close(linear_map.adjoint(y), matrix.T @ y)
    mostly_zero = (x.T * (np.arange(len(x)) % 100 == 1)).T
    close(linear_map.apply(mostly_zero), matrix @ mostly_zero)


@cases()
@pytest.mark.parametrize("chosen", [[1], [-1, 0, 1], [1, 1], []])
def test_columns_and_rows(linear_map, matrix, chosen):
    rows, columns = (np.arange(size)[chosen] for size in matrix.shape)
    close(linear_map.columns(columns), matrix[:, columns])
    assert isinstance(linear_map.rows(rows), sp.csr_array)
    close(linear_map.rows(rows).toarray(), matrix[rows])


@cases()
def test_conversions(linear_map, matrix):
    close(linear_map.to_dense(), matrix)
    close(linear_map.to_sparse().toarray(), matrix)


@pytest.mark.parametrize("name", CASES)
def test_energies(name):
    linear_map, matrix = CASES[name]
    left, right = (np.random.default_rng(1).uniform(0, 2, size) for size in matrix.shape)
    pairs = [
        (linear_map.column_energy(left), left @ matrix**2),
        (linear_map.column_energy(np.full(left.size, 2.0)), 2 * (matrix**2).sum(axis=0)),
        (linear_map.row_energy(right), matrix**2 @ right),
    ]
    for energy, exact in pairs:
        if name in ESTIMATED:
            assert (energy > 0).all() and (energy / exact).mean() == pytest.approx(1, abs=0.15)
        else:
            close(energy, exact)


@cases(lambda matrix: matrix.shape[0] == matrix.shape[1])
def test_diagonal(linear_map, matrix):
    close(linear_map.diagonal(), matrix.diagonal())


def test_diagonal_of_a_large_implicit_map_is_near_its_mean():
    gram = WIDE.T @ WIDE
    assert_allclose(implicit(gram).diagonal(), gram.diagonal().mean(), rtol=0.3)


@cases(lambda matrix: matrix.shape[0] == matrix.shape[1] and np.allclose(matrix, matrix.T))
def test_split_low_rank(linear_map, matrix):
    sparse, vectors, gains = linear_map.split_low_rank()
    close(sparse.toarray() + (vectors.toarray() * gains) @ vectors.toarray().T, matrix)


def test_only_large_dense_maps_refuse_to_split():
    assert lin.BlockDiagonal([BENT, lin.Dense(WIDE.T @ WIDE)]).split_low_rank() is None
    ones = np.ones(1000)
    bent = lin.DiagonalPlusRankOnes(ones, [lin.RankOnes(ones, np.array([1000]), ones[:1])])
    assert lin.Scaled(bent, ones, ones).split_low_rank()[0].nnz == 1000


def test_compose_every_pair_that_fits():
    extra = [lin.Diagonal(np.ones(4)), lin.Diagonal(np.ones(5)), lin.Diagonal(V), lin.Sparse(S.T)]
    extra.append(lin.Chain(lin.Sparse(S), lin.Dense(SQUARE)))
    local = [case for name, case in CASES.items() if name != "distributed"]
    maps = [*local, *[(part, part.to_dense()) for part in extra]]
    for outer, left in maps:
        for inner, right in maps:
            if left.shape[1] == right.shape[0]:
                assert_allclose(lin.compose(outer, inner).to_dense(), left @ right, atol=1e-10)


def test_compose_keeps_large_data_uncopied():
    assert lin.compose(lin.Diagonal(WIDE[:, 0]), lin.Dense(WIDE)).inner.matrix is WIDE
    assert lin.compose(lin.Dense(WIDE.T), lin.Dense(WIDE)).inner.matrix is WIDE


def test_compose_flattens_an_unrolled_recurrence():
    step = WIDE[:, :300] / 100
    state = lin.Dense(step)
    for _ in range(20):
        state = lin.Sum([state, lin.compose(lin.Dense(step), state)])
    x = WIDE[:, 0]
    close(state.apply(x), np.linalg.matrix_power(np.eye(300) + step, 20) @ step @ x)
    assert state.cost <= 100 * 20 * step.size
