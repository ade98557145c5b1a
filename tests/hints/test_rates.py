"""ρ and κ, the complexity, and the theorems' bounds."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import sympy

import fwmodel as fw
from fwmodel.hints import smoothness
from tests.checks import clarabel_value

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

rng = np.random.default_rng(0)
A, b = rng.standard_normal((15, 6)), 3 * rng.standard_normal(15)
x, X = cp.Variable(6), cp.Variable((3, 2))
r = A @ x - b
SQUARES, ROUGH, CONCAVE = cp.sum_squares(r), cp.sum(cp.abs(r) ** 1.5), -cp.sum_squares(r)
SIMPLEX, BOX = [x >= 0, cp.sum(x) == 1], [cp.abs(x) <= 0.5]
ENTROPY = -cp.sum(cp.entr(x))


def hints_of(objective, constraints=()):
    return fw.compile(cp.Problem(cp.Minimize(objective), list(constraints)), nonconvex=True).hints


@pytest.mark.parametrize(
    ("regularizer", "constraints", "rho", "kappa", "norm"),
    [
        (3 * cp.sum_squares(x), [], 2, 6, 2),
        (cp.sum_squares(x) + cp.norm1(x), [], 2, 2, 2),
        (np.arange(2, 8) @ cp.square(x), BOX, 2, 4, 2),
        (3 * ENTROPY, SIMPLEX, 2, 3, 1),
        (3 * ENTROPY, [x >= 0, cp.sum(x) == 4], 2, 3 / 4, 1),
        (ENTROPY, [x <= 2], 2, 1 / 2, 2),
        (3 * cp.pnorm(x, 1.5) ** 2, [], 2, 3, 1.5),
        (cp.pnorm(x, 4) ** 4, [], 4, 1 / 6, 2),
    ],
)
def test_regularizers(regularizer, constraints, rho, kappa, norm):
    hints = hints_of(SQUARES + regularizer, constraints)
    assert (hints.rho, hints.kappa, hints.norm) == pytest.approx((rho, kappa, norm))
    assert hints.sources["kappa"] == "proved"
    rng = np.random.default_rng(1)
    for cost in rng.standard_normal((2, 6)):
        linearized = cp.Minimize(cost @ x + regularizer)
        least, best = cp.Problem(linearized, constraints).solve(solver="CLARABEL"), x.value
        for other in rng.dirichlet(np.ones(6), 5) * best.sum() if norm == 1 else rng.uniform(0, 0.5, (5, 6)):
            x.value = other
            growth = kappa / rho * np.linalg.norm(other - best, norm) ** rho
            assert linearized.value - least >= growth * (1 - 1e-7)  # a ridge attains it


def test_blocks_grow_only_as_fast_as_the_slowest():
    y = cp.Variable(6)
    loss = cp.sum_squares(A @ (x + y) - b)
    assert hints_of(loss + cp.sum_squares(x) + 3 * cp.sum_squares(y)).kappa == 2
    assert hints_of(loss + cp.sum_squares(x), [cp.abs(y) <= 1]).rho is None
    assert hints_of(loss + cp.sum_squares(x) + cp.pnorm(y, 3) ** 3, BOX).rho == 3
    assert hints_of(loss + cp.sum_squares(x) + cp.pnorm(y, 3) ** 3).rho is None


@pytest.mark.parametrize("q", [1.5, 2, 3])
def test_a_ball_is_estimated_and_says_why(q):
    hints = hints_of(b[:6] @ x, [cp.norm(x, q) <= 2])
    assert hints.rho == max(2, q) and hints.sources["kappa"] == hints.sources["complexity"] == "estimated"
    assert any("vanish" in note for note in hints.notes)
    best = -np.sign(b[:6]) * np.abs(b[:6]) ** (1 / (q - 1))
    best *= 2 / np.linalg.norm(best, q)
    for other in np.random.default_rng(1).standard_normal((200, 6)) + best:
        move = 2 * other / np.linalg.norm(other, q) - best
        growth = hints.kappa / hints.rho * np.linalg.norm(move, hints.norm) ** hints.rho
        assert b[:6] @ move >= growth * (1 - 1e-9)


def test_an_ellipsoid_counts_as_a_ball():
    shape = A.T @ A
    hints = hints_of(b[:6] @ x, [cp.quad_form(x - 1, shape) <= 1])
    spectrum = np.linalg.eigvalsh(shape)
    assert (
        hints.rho == 2
        and 0 < hints.kappa <= np.sqrt(b[:6] @ np.linalg.solve(shape, b[:6])) * spectrum[0] * 1.001
    )


def test_a_ball_that_holds_the_minimum_gives_the_plain_rate():
    hints = hints_of(SQUARES, [cp.norm(x) <= 100])
    assert hints.kappa is None and hints.case.startswith("(iii)")


@pytest.mark.parametrize("constraints", [SIMPLEX, BOX, [cp.norm1(x) <= 1], [cp.norm(x) <= 0.1, x >= 0]])
def test_flat_sets_have_no_rho(constraints):
    hints = hints_of(SQUARES, constraints)
    assert hints.rho is hints.kappa is None


@pytest.mark.parametrize(
    ("objective", "constraints", "case", "order"),
    [
        (CONCAVE, BOX, "(i)", 2),
        (-ROUGH + ENTROPY, SIMPLEX, "(ii)", "3/2"),
        (cp.sum(cp.abs(r) ** 1.3), SIMPLEX, "(iii)", "10/3"),
        (SQUARES + ENTROPY, SIMPLEX, "(iv)", None),
        (ROUGH + cp.sum_squares(x), [], "(v)", "1/2"),
        (cp.sum(cp.abs(r) ** 1.6), [cp.norm(x, 3) <= 0.1], "(v)", "7/9"),
    ],
)
def test_complexity(objective, constraints, case, order):
    hints = hints_of(objective, constraints)
    (epsilon,) = hints.complexity.free_symbols
    assert hints.case.startswith(case)
    assert hints.complexity == (epsilon ** -sympy.Rational(order) if order else sympy.log(1 / epsilon))
    assert sympy.latex(hints.complexity) in hints._repr_latex_() and "ε" in repr(hints)


@pytest.mark.parametrize(("penalty", "constraints"), [(cp.norm1(x), []), (cp.norm1(cp.diff(x)), SIMPLEX)])
def test_no_rate_outside_the_theory(penalty, constraints):
    result = fw.solve(cp.Problem(cp.Minimize(SQUARES + penalty), constraints))
    assert result.hints.nu == 1 and result.hints.complexity is None
    assert result.hints.case.startswith("no rate") and result.hints.bounds(result.history) == {}


@pytest.mark.parametrize("corrective", ["none", "auto"])
@pytest.mark.parametrize("step", ["parameter_free", "holder", "exact", fw.steps.ParameterFree(1e7)])
@pytest.mark.parametrize(
    ("objective", "constraints"),
    [
        (cp.Minimize(SQUARES), BOX),
        (cp.Minimize(ROUGH), SIMPLEX),
        (cp.Maximize(-SQUARES - 20 * ENTROPY), SIMPLEX),
        (cp.Minimize(ROUGH + 5 * cp.sum_squares(x)), []),
        (cp.Minimize(SQUARES + cp.pnorm(x, 3) ** 3), []),
        (cp.Minimize(2 * cp.norm(r) + 1), BOX),
        (cp.Minimize(cp.sum_squares(A[:, :3] @ X - 1)), [cp.normNuc(X) <= 0.5]),
    ],
)
def test_runs_stay_below_the_bounds(objective, constraints, step, corrective):
    problem = cp.Problem(objective, constraints)
    optimum = clarabel_value(problem)
    result = fw.solve(problem, step=step, corrective=corrective, max_iters=150)
    history, slack = result.history, 1e-7 * abs(optimum)
    bounds, errors = result.hints.bounds(history), np.abs(history.value - optimum)
    assert (np.diff(errors) <= slack).all() and (errors <= history.gap + slack).all()
    assert (errors <= bounds["error"] + slack).all() and np.isfinite(bounds["error"]).all()
    assert (np.minimum.accumulate(history.gap) <= bounds.get("gap", np.inf)).all()


def test_the_linear_bound_is_the_theorems():
    problem = cp.Problem(cp.Minimize(SQUARES + 5 * cp.sum_squares(x)))
    result = fw.solve(problem, step="short", corrective="none", warm_start=False, tol=1e-10)
    first, t = result.history.value[0] - clarabel_value(problem), result.history.iteration
    expected = first * np.exp(-t / 2 * min(1, 10 / (4 * np.linalg.norm(A, 2) ** 2)))
    assert result.hints.bounds(result.history)["error"] == pytest.approx(expected, rel=1e-6)


def test_a_nonconvex_run_has_a_bound_on_its_gap_alone():
    problem = cp.Problem(cp.Minimize(SQUARES - 3 * cp.sum_squares(A[:3] @ x)), BOX)
    result = fw.solve(problem, nonconvex=True, corrective="none", warm_start=False, max_iters=100)
    bounds = result.hints.bounds(result.history)
    assert list(bounds) == ["gap"] and (np.minimum.accumulate(result.history.gap) <= bounds["gap"]).all()


def test_no_bound_for_a_run_that_rises():
    problem = cp.Problem(cp.Minimize(SQUARES), BOX)
    result = fw.solve(problem, step="open_loop", corrective="none", warm_start=False, max_iters=50)
    assert result.hints.bounds(result.history) == {}


def test_a_default_solve_computes_no_norm(monkeypatch):
    calls = []
    monkeypatch.setattr(smoothness, "spectral_norm", lambda *arguments: calls.append(1) or 1.0)
    hints = fw.solve(cp.Problem(cp.Minimize(SQUARES), BOX)).hints
    assert hints.nu == 1 and hints.complexity is not None and not calls
    assert hints.holder_constant and calls


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
def test_a_result_can_be_copied(duplicate):
    result = fw.solve(cp.Problem(cp.Minimize(ROUGH + ENTROPY), SIMPLEX), warm_start=False)
    twin = duplicate(duplicate(result))
    assert repr(twin.hints) == repr(result.hints) and twin.hints.notes == result.hints.notes
    assert (twin.hints.bounds(twin.history)["gap"] == result.hints.bounds(result.history)["gap"]).all()


def test_a_later_parameter_change_leaves_the_hints_alone():
    data = A.copy()
    matrix, weight = cp.Parameter(A.shape, value=data), cp.Parameter(nonneg=True, value=1.0)
    model = fw.compile(cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - b) + weight * cp.sum_squares(x))))
    earlier = model.solve().hints
    data *= 3
    matrix.value, weight.value = data, 5.0
    assert (earlier.holder_constant, earlier.kappa) == pytest.approx((2 * np.linalg.norm(A, 2) ** 2, 2))
    assert (model.hints.holder_constant, model.hints.kappa) == pytest.approx(
        (9 * earlier.holder_constant, 10)
    )
