"""The polytope and Birkhoff oracles, against enumeration, and the route that leads to them."""

from itertools import combinations, permutations

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fwmodel as fw
from fwmodel.api.calls import compile_problem
from fwmodel.api.options import Options
from fwmodel.oracles.birkhoff import Birkhoff
from fwmodel.oracles.polytope import Polytope
from tests.checks import assert_solves, clarabel_value

INF = np.inf
RNG = np.random.default_rng(0)
A, B, G = RNG.standard_normal((20, 9)), RNG.standard_normal(20), RNG.random((4, 9))


def polytope(matrix, least, most, lower, upper):
    matrix = sp.csr_array(np.array(matrix, dtype=float))
    limits = [np.zeros(matrix.shape[0]) + limit for limit in (least, most)]
    return Polytope(matrix, *limits, *(np.zeros(matrix.shape[1]) + bound for bound in (lower, upper)))


def corners(matrix, most):
    """Of matrix·x ≤ most."""
    chosen = map(list, combinations(range(len(matrix)), matrix.shape[1]))
    points = np.array([np.linalg.solve(matrix[rows], most[rows]) for rows in chosen])
    return points[(points @ matrix.T <= most + 1e-10).all(axis=1)]


@pytest.mark.parametrize("spread", [0, 8])
@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_vertices_and_duals_at_any_scale(unit, spread):
    rng = np.random.default_rng(1)
    matrix, most = rng.standard_normal((14, 3)), rng.uniform(0.5, 1, 14)
    rows, columns = 10 ** rng.uniform(-spread, spread, 14), unit * 10 ** rng.uniform(-spread, spread, 3)
    block = polytope(rows[:, None] * matrix / columns, -INF, rows * most, -INF, INF)
    assert not block.is_empty and block.is_bounded
    candidates = corners(matrix, most)
    for cost in rng.standard_normal((10, 3)):
        vertex = block.vertex(cost / columns)
        np.testing.assert_allclose(
            vertex.point / columns, candidates[(candidates @ cost).argmin()], atol=1e-11
        )
        duals = vertex.row_duals * rows
        assert duals.min() >= -1e-12
        np.testing.assert_allclose(duals @ matrix, -cost, atol=1e-11)


@pytest.mark.parametrize("large", [1e3, 1e12, 1e20])
def test_costs_far_below_the_largest_still_count(large):
    rng, lines = np.random.default_rng(2), np.eye(5)
    block = polytope(np.vstack([np.kron(lines, np.ones(5)), np.tile(lines, 5)]), 1, 1, 0, INF)
    for _ in range(10):
        cost = rng.random((5, 5)) + large * lines[rng.permutation(5)]
        least = min(cost[range(5), order].sum() for order in permutations(range(5)))
        assert cost.ravel() @ block.minimize_linear(cost.ravel()) == pytest.approx(least, rel=1e-12)


def test_differences_far_below_the_costs_still_count():
    block = polytope([[1, 1, 1, 1], [1, 1, 0, 0]], [1, -INF], [1, 2], 0, INF)
    for best in range(4):
        assert block.minimize_linear(1 - 1e-11 * np.eye(4)[best])[best] == 1


@pytest.mark.parametrize(
    ("parts", "is_bounded"),
    [
        (([[1, 1], [1, -1]], -1, 1, -INF, INF), True),
        (([[1, 1], [1, 2]], -INF, 1, 0, INF), True),
        (([[1, 1], [1, 2]], -INF, 1, -INF, INF), False),
        (([[1, -1], [1, -2]], -INF, 1, 0, INF), False),
        (([[1, 1, 0], [0, 1, 1]], -1, 1, -INF, INF), False),
    ],
)
def test_boundedness(parts, is_bounded):
    block = polytope(*parts)
    assert not block.is_empty and block.is_bounded == is_bounded


def sets_of(problem, corrective):
    return compile_problem(problem, Options(corrective=corrective)).model.blocks.blocks


def square(x):
    return cp.reshape(x, (3, 3), order="F")


def margins(x, rows=1, columns=1):
    return [x >= 0, cp.sum(square(x), axis=1) == rows, cp.sum(square(x), axis=0) == columns]


BIRKHOFF = {
    "plain": margins,
    "scaled and capped": lambda x: [*margins(x, 0.5, 0.5), x <= 1],
    "products": lambda x: [x >= 0, square(x) @ np.ones(3) == 1, 2 * np.ones(3) @ square(x) == 2],
    "one row left out": lambda x: [*margins(x)[:2], cp.sum(square(x)[:, 1:], axis=0) == 1],
}
POLYTOPES = {
    "sectors": lambda x: [x >= 0, cp.sum(x) == 1, G @ x <= 0.5, x <= 0.4],
    "no bounds": lambda x: [cp.abs(A[::-1] @ x) <= 0.3],
    "transport": lambda x: margins(x, np.array([0.5, 1, 1.5])),
    "capped assignment": lambda x: [*margins(x), x <= 0.5],
    "leverage": lambda x: [cp.sum(x) == 1, cp.norm1(x) <= 1.2],
    "total variation": lambda x: [cp.abs(x) <= 0.2, 2 * cp.norm1(cp.diff(x) - 0.01) <= 1],
    "two polytopes": lambda x: [x >= 0, G[:, :4] @ x[:4] <= 0.1, G[:, 4:] @ x[4:] <= 0.1],
    "cut by a ball": lambda x: [x >= 0, cp.sum(x) == 1, G @ x <= 0.55, cp.norm(x) <= 0.45],
}


@pytest.mark.parametrize("corrective", ["pairwise", "fully_corrective"])
@pytest.mark.parametrize("name", [*BIRKHOFF, *POLYTOPES])
def test_route_value_and_duals(name, corrective):
    x = cp.Variable(9)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B)), {**BIRKHOFF, **POLYTOPES}[name](x))
    assert {type(block) for block in sets_of(problem, corrective)} == {
        Birkhoff if name in BIRKHOFF else Polytope
    }
    result = assert_solves(problem, corrective=corrective, proved=True)
    if name in BIRKHOFF:
        assert all(np.count_nonzero(vertex[x]) == 3 for vertex in result.vertices)


def test_lines_that_form_no_grid_are_not_birkhoff():
    lines = [[0, 1, 2], [3, 4, 5], [6, 7, 8], [0, 3, 4], [1, 5, 6], [2, 7, 8]]
    assert Birkhoff.recognized(polytope(np.eye(9)[lines].sum(axis=1), 1, 1, 0, INF)) is None


@pytest.mark.parametrize("corrective", ["none", "away"])
def test_every_iterate_is_feasible(corrective):
    x, points = cp.Variable(9), []
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B)), POLYTOPES["sectors"](x))
    fw.solve(problem, corrective=corrective, tol=1e-3, callback=lambda state: points.append(state.point[x]))
    points = np.array(points)
    assert len(points) > 3 and points.min() >= 0 and points.max() <= 0.4
    assert np.abs(points.sum(axis=1) - 1).max() <= 1e-14 and (points @ G.T).max() <= 0.5 + 1e-14


def test_entropic_transport_starts_from_a_mixture():
    x = cp.Variable(9)
    objective = cp.Minimize(B[:9] @ x - cp.sum(cp.entr(x)))
    assert_solves(cp.Problem(objective, POLYTOPES["transport"](x)), corrective="fully_corrective")


@pytest.mark.parametrize("corrective", ["auto", "none", "pairwise"])
def test_an_empty_polytope_is_infeasible(corrective):
    x = cp.Variable(9)
    problem = cp.Problem(cp.Minimize(B[:9] @ x), margins(x, 1, 1.001))
    assert fw.solve(problem, corrective=corrective).status == cp.INFEASIBLE and x.value is None


def test_rounded_margins_are_not_called_infeasible():
    x = cp.Variable(9)
    expected = clarabel_value(cp.Problem(cp.Minimize(B[:9] @ x), margins(x)))
    assert_solves(cp.Problem(cp.Minimize(B[:9] @ x), margins(x, 1, 1 + 1e-8)), expected, duals=False)


def test_an_unbounded_polyhedron_goes_to_multipliers():
    x = cp.Variable(9)
    constraints = [x >= 0, A[:2] @ x <= 1]
    bounded_below = cp.Problem(cp.Minimize((1 + G[0]) @ x), [*constraints, G @ x >= 1])
    assert not any(isinstance(block, Polytope) for block in sets_of(bounded_below, "none"))
    assert_solves(bounded_below)
    assert fw.solve(cp.Problem(cp.Maximize(cp.sum(x)), constraints)).status == cp.UNBOUNDED


def test_auto_takes_the_oracle_only_for_a_linear_objective():
    x = cp.Variable(9)
    for name in ("sectors", "leverage"):
        linear = cp.Problem(cp.Maximize(B[:9] @ x), POLYTOPES[name](x))
        assert [type(block) for block in sets_of(linear, "auto")] == [Polytope]
        assert "polytope's oracle" in " ".join(compile_problem(linear, Options()).notes)
        assert_solves(linear, proved=True)
    curved = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - B)), POLYTOPES["sectors"](x))
    assert all(block.has_prox for block in sets_of(curved, "auto"))


def test_sets_with_a_closed_form_keep_it():
    x = cp.Variable(9)
    problem = cp.Problem(cp.Minimize(B[:9] @ x), [x[:5] >= 0, cp.sum(x[:5]) == 1, cp.norm1(x[5:]) <= 1])
    assert all(block.has_prox for block in sets_of(problem, "away"))
