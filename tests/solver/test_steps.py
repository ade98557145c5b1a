"""The step rules, against the paper's formulas written out in NumPy."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import fwmodel as fw
from fwmodel.api.options import STEP_NAMES
from tests.checks import assert_solves

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

rng = np.random.default_rng(0)
A, b = rng.standard_normal((20, 8)), rng.standard_normal(20)
x = cp.Variable(8)
BOX = [cp.abs(x) <= 0.3]


def loss(point, p):
    return (np.abs(A @ point - b) ** p).sum() / p


def problem_of(p, constraints=BOX):
    return cp.Problem(cp.Minimize(cp.sum(cp.abs(A @ x - b) ** p) / p), constraints)


def plain_run(p, count=25, **options):
    return fw.solve(problem_of(p), corrective="none", warm_start=False, max_iters=count, **options)


def reference_steps(p, rule, count=25):
    point, steps = np.zeros(8), []
    for t in range(count):
        residual = A @ point - b
        gradient = A.T @ (np.sign(residual) * np.abs(residual) ** (p - 1))
        move = -0.3 * np.sign(gradient) - point

        def change(size, point=point, move=move):
            return loss(point + size * move, p) - loss(point, p)

        steps.append(rule(t, -gradient @ move, move, change))
        point = point + steps[-1] * move
    return steps


def algorithm_2(lipschitz, norm):
    def rule(t, gap, move, change):
        nonlocal lipschitz
        squared, lipschitz = np.linalg.norm(move, norm) ** 2, lipschitz / 4
        while True:
            lipschitz *= 2
            size = min(1, gap / (2 * lipschitz * squared))
            if change(size) <= -size * gap / 2 + lipschitz * size**2 * squared / 2:
                return size

    return rule


def algorithm_1(nu, constant):
    return lambda t, gap, move, change: (
        min(1, gap / (constant * np.linalg.norm(move) ** (1 + nu))) ** (1 / nu)
    )


def norm_free():
    last = None

    def rule(t, gap, move, change):
        """The test comes to a decrease of τδ/4 for τ < 1. Take the longest step of the grid that gives it."""
        nonlocal last
        for curvature in (last or gap) * 2.0 ** np.arange(-40, 40):
            size = min(1, gap / (2 * curvature))
            if 4 * curvature > gap and change(size) <= -size * gap / 2 + curvature * size**2 / 2:
                last = curvature
                return size

    return rule


def exact(t, gap, move, change):
    return minimize_scalar(change, bounds=(0, 1), options={"xatol": 1e-10}).x


def backtracking(t, gap, move, change):
    return next(0.5**i for i in range(99) if change(0.5**i) <= -(0.5**i) * gap + 0.5**i * 1e-2)


@pytest.mark.parametrize(
    ("p", "options", "rule"),
    [
        (1.5, {"step": fw.steps.ParameterFree(1.0)}, algorithm_2(1.0, 2)),
        (1.5, {"step": fw.steps.ParameterFree(300.0, norm=1)}, algorithm_2(300.0, 1)),
        (2, {"holder_constant": 50.0}, algorithm_2(50.0, 2)),
        (1.5, {"step": "holder"}, algorithm_1(0.5, 2**0.5 * 20**0.25 * np.linalg.norm(A, 2) ** 1.5)),
        (1.5, {"step": "holder", "nu": 0.4, "holder_constant": 2.0}, algorithm_1(0.4, 2.0)),
        (2, {"step": "short"}, algorithm_1(1, np.linalg.norm(A, 2) ** 2)),
        (1.5, {"step": "short", "holder_constant": 90.0}, algorithm_1(1, 90.0)),
        (1.5, {"step": "norm_free"}, norm_free()),
        (2, {"step": "open_loop"}, lambda t, *rest: 2 / (t + 2)),
        (2, {"step": fw.steps.OpenLoop(first=1)}, lambda t, *rest: 2 / (t + 3)),
        (2, {"step": "nesterov"}, lambda t, *rest: 6 * (t + 1) / ((t + 2) * (2 * t + 3))),
        (2, {"step": "exact"}, exact),
        (2, {"step": lambda segment: 1 / (segment.iteration + 3)}, lambda t, *rest: 1 / (t + 3)),
    ],
)
def test_steps_follow_the_formulas(p, options, rule):
    assert plain_run(p, **options).history.step[1:] == pytest.approx(reference_steps(p, rule), rel=1e-4)


@pytest.mark.parametrize("p", [1.5, 2])
def test_norm_free_iterates_do_not_depend_on_the_coordinates(p):
    random = np.random.default_rng(1)
    mixing, shift = random.standard_normal((8, 8)) * np.logspace(-1, 1, 8), random.standard_normal(8)

    def iterates(step, matrix, offset):
        """Of one problem over a ball, written in y where x = matrix·y + offset, from x = 0."""
        y, seen = cp.Variable(8), []
        y.value, point = np.linalg.solve(matrix, -offset), matrix @ y + offset
        problem = cp.Problem(cp.Minimize(cp.sum(cp.abs(A @ point - b) ** p)), [cp.norm(point) <= 2])
        options = {"corrective": "none", "max_iters": 15}
        fw.solve(problem, step=step, callback=lambda state: seen.append(state.point[y]), **options)
        assert len(seen) == 16
        return np.array(seen) @ matrix.T + offset

    def distance(step):
        return np.abs(iterates(step, mixing, shift) - iterates(step, np.eye(8), np.zeros(8))).max()

    assert distance("norm_free") < 1e-8
    assert distance("parameter_free") > 1e-3


def test_ghadimi_backtracks_to_its_slack():
    first_gap = 0.3 * np.abs(A.T @ b).sum()
    steps = plain_run(2, 6, step=fw.steps.Ghadimi(accuracy=4e-2 / first_gap)).history.step[1:]
    assert list(steps) == reference_steps(2, backtracking, 6)


@pytest.mark.parametrize("corrective", ["none", "auto"])
@pytest.mark.parametrize("first", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("p", [1.3, 2])
def test_the_trials_stay_within_the_theorems_count(p, first, corrective):
    options = {"step": fw.steps.ParameterFree(first), "corrective": corrective, "max_iters": 200}
    result = fw.solve(problem_of(p), warm_start=False, **options)
    nu, constant, diameter = p - 1, result.hints.holder_constant, 0.6 * 8**0.5
    gaps, share = np.minimum.accumulate(result.history.gap)[:-1], (1 - nu) / (1 + nu)
    highest = np.maximum(
        (share / gaps) ** share * constant ** (2 / (1 + nu)),
        (2 * share) ** ((1 - nu) / (2 * nu)) * constant ** (1 / nu) * (diameter / gaps) ** ((1 - nu) / nu),
    )
    allowed = 2 * np.arange(gaps.size) + 2 + np.maximum(np.log2(2 * highest / first), 0)
    assert (np.cumsum(result.history.trials[1:]) <= allowed).all()
    assert (np.diff(result.history.value) <= 1e-14 * result.value).all()


@pytest.mark.parametrize("step", STEP_NAMES)
@pytest.mark.parametrize("constraints", [BOX, [x >= 0], [*BOX, A[:3] @ x == 0.1, cp.norm(x) <= 0.5]])
def test_every_rule_solves(step, constraints):
    assert_solves(problem_of(2, constraints), step=step, duals=False)


@pytest.mark.parametrize(
    ("p", "options", "missing"),
    [
        (3, {"step": "holder"}, "Pass nu= and holder_constant="),
        (3, {"step": "holder", "nu": 1}, "Pass holder_constant="),
        (3, {"step": "holder", "holder_constant": 1}, "Pass nu=,"),
        (3, {"step": "short"}, "Pass holder_constant="),
        (1.5, {"step": "short"}, 'nu=0.5. Use step="holder"'),
    ],
)
def test_a_rule_names_the_option_that_it_lacks(p, options, missing):
    with pytest.raises(ValueError, match=missing):
        fw.solve(problem_of(p, []), **options)


@pytest.mark.parametrize("size", [-0.1, 1.5, np.nan, None])
def test_a_bad_step_is_refused(size):
    with pytest.raises(ValueError, match=r"in \[0, 1\]"):
        plain_run(2, step=lambda segment: size)


@pytest.mark.parametrize(
    "make",
    [
        lambda: fw.steps.ParameterFree(0.0),
        lambda: fw.steps.ParameterFree(norm=0.5),
        lambda: fw.steps.Holder(0.0, 1.0),
        lambda: fw.steps.Holder(0.5, -1.0),
        lambda: fw.steps.OpenLoop(-1),
        lambda: fw.steps.Nesterov(-1),
        lambda: fw.steps.Ghadimi(shrink=1.0),
    ],
)
def test_a_bad_setting_is_refused(make):
    with pytest.raises(ValueError, match="needs"):
        make()


@pytest.mark.parametrize(
    ("loss", "constant"),
    [(lambda x: 5 * cp.sum_squares(x - 2), 10), (lambda x: cp.sum(cp.huber(3 * x - 1)), 18)],
)
def test_a_constant_that_needs_no_operator_norm_seeds_the_first_estimate(loss, constant):
    x = cp.Variable(5)
    history = fw.solve(cp.Problem(cp.Minimize(loss(x)), [cp.norm1(x) <= 1])).history
    assert history.lipschitz[1] == pytest.approx(constant * 2.0 ** (history.trials[1] - 2))
