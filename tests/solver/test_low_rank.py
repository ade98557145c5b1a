"""The low-rank corrector and the elliptope, against Clarabel and against optimality conditions in NumPy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fwmodel as fw
from fwmodel.canon.pipeline import canonicalize
from fwmodel.oracles import pattern
from fwmodel.oracles.elliptope import Elliptope
from fwmodel.solver.correctors.choice import choose_corrector
from fwmodel.solver.correctors.low_rank import lifted
from fwmodel.solver.correctors.low_rank.descent import MEMORY, Memory
from fwmodel.solver.correctors.low_rank.method import LowRank
from tests.checks import assert_solves, clarabel_value

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def laplacian(n, share=0.4):
    edges = np.triu(np.random.default_rng(n).random((n, n)) < share, 1) * 1.0
    return np.diag((edges + edges.T).sum(axis=1)) - edges - edges.T


def is_elliptope(problem, **options):
    return isinstance(canonicalize(problem, **options).model.blocks.blocks[0], Elliptope)


def is_factored(problem):
    return isinstance(choose_corrector("auto", canonicalize(problem).model, lambda: False), LowRank)


L, SCALES = laplacian(9), np.logspace(-1, 1, 9)
PSD, SYMMETRIC, PLAIN = (cp.Variable((9, 9), **kind) for kind in ({"PSD": True}, {"symmetric": True}, {}))
CUTS = {
    "attribute": (cp.trace(L @ PSD), [cp.diag(PSD) == 1]),
    "constraint": (cp.sum(cp.multiply(L, SYMMETRIC)), [SYMMETRIC >> 0, cp.diag(SYMMETRIC) == 1]),
    "plain": (cp.trace(PLAIN @ L), [PLAIN >> 0, cp.diag(PLAIN) == np.ones(9)]),
    "loop": (
        cp.trace(sp.csr_array(L) @ SYMMETRIC),
        [SYMMETRIC >> 0, *(2 * SYMMETRIC[i, i] == 2 for i in range(9))],
    ),
    "edges": (sum(1 - PSD[i, j] for i, j in np.argwhere(L < 0)), [cp.diag(PSD) == 1, PSD <= 1]),
    "scaled": (cp.trace(L @ SYMMETRIC), [3 * SYMMETRIC >> 0, cp.diag(SYMMETRIC) == SCALES]),
}


@pytest.mark.parametrize("name", CUTS)
def test_max_cut_is_recognized_and_solved(name):
    problem = cp.Problem(cp.Maximize(CUTS[name][0]), CUTS[name][1])
    assert is_elliptope(problem)
    assert_solves(problem, proved=True)


def test_phases_are_synchronized():
    data = np.random.default_rng(0).standard_normal((6, 12)).view(complex)
    X = cp.Variable((6, 6), hermitian=True)
    problem = cp.Problem(
        cp.Maximize(cp.real(cp.trace((data + data.conj().T) @ X))), [X >> 0, cp.diag(X) == 1]
    )
    assert is_elliptope(problem)
    assert_solves(problem, proved=True)


@pytest.mark.parametrize(
    "extra", [[PSD >= -0.3], [cp.sum(PSD) == 4], [PSD[0, 1] == 0.5], [cp.norm(PSD, "fro") <= 4]]
)
def test_a_smaller_set_is_not_taken_for_an_elliptope(extra):
    problem = cp.Problem(cp.Maximize(cp.trace(L @ PSD)), [cp.diag(PSD) == 1, *extra])
    assert not is_elliptope(problem)
    assert fw.solve(problem).value == pytest.approx(clarabel_value(problem), rel=1e-5)


@pytest.mark.parametrize("corrective", ["none", "proximal", "newton"])
def test_a_named_corrector_keeps_the_cone(corrective):
    problem = cp.Problem(cp.Maximize(cp.trace(L @ PSD)), [cp.diag(PSD) == 1])
    assert not is_elliptope(problem, corrective=corrective)


@pytest.mark.parametrize("scale", [0.0, 1e-9, 1.0, 1e9])
def test_an_odd_cycle_has_its_known_value(scale):
    n = 31
    X, ring = cp.Variable((n, n), PSD=True), np.roll(np.eye(n), 1, axis=0)
    problem = cp.Problem(cp.Maximize(scale * cp.sum(cp.multiply(ring, 1 - X)) / 2), [cp.diag(X) == 1])
    result, expected = fw.solve(problem), scale * n * (1 + np.cos(np.pi / n)) / 2
    assert result.status == "optimal"
    assert result.value == pytest.approx(expected, rel=1e-6, abs=0)
    assert result.bound >= expected * (1 - 1e-12)


@pytest.mark.parametrize("options", [{"max_iters": 0}, {"tol": 0.1}, {"tol": 1e-9}])
def test_the_bound_is_that_of_feasible_duals_wherever_the_solve_stops(options):
    big, X = laplacian(120, 0.05), cp.Variable((120, 120), PSD=True)
    fixed = cp.diag(X) == 1
    result = fw.solve(cp.Problem(cp.Maximize(cp.trace(big @ X)), [fixed]), **options)
    assert result.status == ("optimal" if "tol" in options else "user_limit")
    assert np.linalg.eigvalsh(np.diag(fixed.dual_value) - big).min() >= -1e-13
    assert result.bound == pytest.approx(fixed.dual_value.sum(), rel=1e-12)
    assert np.linalg.eigvalsh(X.value).min() >= -1e-12
    assert X.value.diagonal() == pytest.approx(1, rel=1e-14)


def test_an_elliptope_can_be_explained():
    problem = cp.Problem(cp.Maximize(cp.trace(L @ PSD)), [cp.diag(PSD) == 1])
    assert "fixed diagonal" in str(fw.explain(problem))


rng = np.random.default_rng(0)
TRUTH = rng.standard_normal((70, 2)) @ rng.standard_normal((2, 50))
DATA, SEEN = TRUTH + 0.1 * rng.standard_normal(TRUTH.shape), rng.random(TRUTH.shape) < 0.35
RADIUS, X = 0.8 * np.linalg.norm(TRUTH, "nuc"), cp.Variable(TRUTH.shape)
ROWS, COLUMNS = rng.permutation(np.argwhere(SEEN)).T
SQUARES = {
    "mask": cp.sum_squares(cp.multiply(SEEN, X - DATA)),
    "sparse mask": cp.sum_squares(cp.multiply(sp.csr_array(SEEN * 1.0), X) - sp.csr_array(SEEN * DATA)),
    "norm": cp.norm(cp.multiply(SEEN, X) - SEEN * DATA, "fro") ** 2,
    "weights": cp.sum(cp.multiply(SEEN, cp.square(X - DATA))),
    "indices": cp.sum_squares(X[ROWS, COLUMNS] - DATA[ROWS, COLUMNS]),
    "boolean": cp.sum_squares(X.T[SEEN.T] - DATA.T[SEEN.T]),
}


@pytest.fixture
def factors_alone(monkeypatch):
    """The usual correctors would hide a failure, by taking over."""
    monkeypatch.setattr(LowRank.__base__, "propose", lambda *arguments: pytest.fail("it gave up"))


@pytest.mark.usefixtures("factors_alone")
@pytest.mark.parametrize("name", SQUARES)
def test_completion_in_a_ball(name):
    ball = cp.normNuc(X) <= RADIUS
    problem = cp.Problem(cp.Minimize(SQUARES[name]), [ball])
    assert is_factored(problem)
    result = fw.solve(problem, warm_start=False)
    gradient = 2 * SEEN * (X.value - DATA)
    assert result.status == "optimal"
    assert np.linalg.norm(X.value, "nuc") <= RADIUS * (1 + 1e-12)
    assert (gradient * X.value).sum() + RADIUS * np.linalg.norm(gradient, 2) <= 1e-6 * result.value
    assert ball.dual_value == pytest.approx(np.linalg.norm(gradient, 2), rel=1e-5)


@pytest.mark.usefixtures("factors_alone")
@pytest.mark.parametrize(("dense", "formed"), [(0.0, 0.0), (1.0, 0.0), (1.0, 1.0)])
@pytest.mark.parametrize(
    ("loss", "slope"),
    [
        (cp.square, lambda z: 2 * z),
        (lambda z: cp.huber(z, 0.2), lambda z: 2 * np.clip(z, -0.2, 0.2)),
        (lambda z: cp.logistic(z) + cp.logistic(-z), lambda z: np.tanh(z / 2)),
    ],
)
def test_a_penalty_with_each_kind_of_product(loss, slope, dense, formed, monkeypatch):
    monkeypatch.setattr(lifted, "DENSE_SHARE", dense)
    monkeypatch.setattr(pattern, "DENSE_SHARE", dense)
    monkeypatch.setattr(pattern, "FORMED_SHARE", formed)
    objective = cp.sum(loss(X[ROWS, COLUMNS] - DATA[ROWS, COLUMNS])) + 2 * cp.normNuc(X)
    result = fw.solve(cp.Problem(cp.Minimize(objective)), warm_start=False)
    gradient = SEEN * slope(X.value - DATA)
    assert result.status == "optimal"
    assert np.linalg.norm(gradient, 2) == pytest.approx(2, rel=1e-5)
    assert -(gradient * X.value).sum() == pytest.approx(2 * np.linalg.norm(X.value, "nuc"), rel=1e-5)


@pytest.mark.usefixtures("factors_alone")
@pytest.mark.parametrize("dense", [0.0, 1.0])
@pytest.mark.parametrize("is_fixed", [False, True])
def test_completion_in_a_spectraplex(is_fixed, dense, monkeypatch):
    monkeypatch.setattr(lifted, "DENSE_SHARE", dense)
    gram, seen, Y = DATA.T @ DATA / 70, SEEN[:50], cp.Variable((50, 50), PSD=True)
    total = 0.8 * np.trace(gram)
    row = cp.trace(Y) == total if is_fixed else cp.trace(Y) <= total
    result = fw.solve(cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(seen, Y - gram))), [row]))
    gradient = seen * (Y.value - gram) + (seen * (Y.value - gram)).T
    lowest = np.linalg.eigvalsh(gradient)[0]
    assert result.status == "optimal"
    assert (gradient * Y.value).sum() - total * lowest <= 1e-6 * result.value
    assert row.dual_value == pytest.approx(-lowest, rel=1e-5)
    assert np.linalg.eigvalsh(Y.value)[0] >= -1e-12 and np.trace(Y.value) == pytest.approx(total)


@pytest.mark.parametrize("share", [1.0, 3.0])
def test_exact_data_is_fitted_whether_or_not_the_ball_binds(share):
    ball = cp.normNuc(X) <= share * np.linalg.norm(TRUTH, "nuc")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(SEEN, X - TRUTH))), [ball])
    result = fw.solve(problem, warm_start=False)
    assert result.status == "optimal" and result.value < 1e-15


def test_a_heavy_penalty_gives_zero():
    result = fw.solve(cp.Problem(cp.Minimize(SQUARES["mask"] + 1e4 * cp.normNuc(X))), warm_start=False)
    assert result.status == "optimal" and not X.value.any()


@pytest.mark.usefixtures("factors_alone")
def test_a_sweep_starts_from_the_last_factors():
    weight = cp.Parameter(nonneg=True)
    problem, X.value = cp.Problem(cp.Minimize(SQUARES["indices"] + weight * cp.normNuc(X))), None
    for weight.value in (10.0, 1.0, 5.0):
        assert fw.solve(problem).status == "optimal"
        assert np.linalg.norm(2 * SEEN * (X.value - DATA), 2) == pytest.approx(weight.value, rel=1e-5)


@pytest.mark.usefixtures("factors_alone")
@pytest.mark.parametrize("has_trace", [False, True])
def test_a_few_rows_across_a_semidefinite_matrix(has_trace):
    random, Y = np.random.default_rng(1), cp.Variable((45, 45), PSD=True)
    root, *normals = (part + part.T for part in random.standard_normal((5, 45, 45)))
    cost, normals = root @ root / 45 + np.eye(45), normals + [np.eye(45)] * has_trace
    rows = [cp.trace(normal @ Y) == 1 for normal in normals]
    problem = cp.Problem(cp.Minimize(cp.trace(cost @ Y)), rows)
    result = fw.solve(problem)
    assert is_factored(problem) and (result.status, result.library) == ("optimal", None)
    slack = cost + sum(row.dual_value * normal for row, normal in zip(rows, normals))
    assert np.linalg.eigvalsh(slack)[0] >= -1e-5 and np.linalg.eigvalsh(Y.value)[0] >= -1e-12
    assert [np.vdot(normal, Y.value) for normal in normals] == pytest.approx([1] * len(rows), abs=1e-6)
    assert -sum(row.dual_value for row in rows) == pytest.approx(result.value, rel=1e-5)


def test_a_loss_on_every_entry_is_left_to_proximal_steps():
    assert not is_factored(cp.Problem(cp.Minimize(cp.sum_squares(X - DATA) + cp.normNuc(X))))


@pytest.mark.parametrize("shape", [(6, 4), (110, 130), (130, 110)])
def test_the_factors_rebuild_the_value(shape):
    random, Y, other = np.random.default_rng(0), cp.Variable(shape), cp.Variable(2)
    data = random.standard_normal((shape[0], 2)) @ random.standard_normal((2, shape[1]))
    objective = cp.sum_squares(Y - data) + 0.1 * cp.normNuc(Y.T) + cp.sum_squares(other - 1)
    ((variable, (left, spectrum, right)),) = fw.solve(cp.Problem(cp.Minimize(objective))).factors.items()
    assert variable is Y
    assert spectrum == pytest.approx(np.linalg.svd(data)[1][:2] - 0.05, rel=1e-5)
    assert (left * spectrum) @ right == pytest.approx(Y.value, abs=1e-12)
    assert fw.solve(cp.Problem(cp.Minimize(cp.sum_squares(Y - data)))).factors is None


def test_the_memory_is_the_bfgs_update_of_its_last_pairs():
    random = np.random.default_rng(0)
    steps = random.standard_normal((MEMORY + 3, 20))
    changes, memory, inverse = steps * random.uniform(1, 9, 20), Memory(20), np.eye(20)
    for step, change in zip(steps, changes):
        memory.add(step, change)
    for step, change in zip(steps[3:], changes[3:]):
        away = np.eye(20) - np.outer(step, change) / (step @ change)
        inverse = away @ inverse @ away.T + np.outer(step, step) / (step @ change)
    assert memory.solve(np.arange(20.0), lambda vector: vector) == pytest.approx(inverse @ np.arange(20.0))
