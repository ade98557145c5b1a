"""`oracles={x: lmo}`, against the same sets written out for Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment, linprog
from scipy.sparse.csgraph import dijkstra

import fwmodel as fw
from tests.checks import assert_solves, clarabel_value

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((20, 12)), RNG.standard_normal(20)


def simplex(cost):
    return np.eye(cost.size)[cost.argmin()]


def ball(cost):
    return -cost / np.linalg.norm(cost)


def in_simplex(x):
    return [x >= 0, cp.sum(x) == 1]


def loss(x):
    return cp.sum_squares(A @ x - B)


def assert_agrees(objective, oracles, written_out, constraints=(), **options):
    expected = clarabel_value(cp.Problem(objective, [*constraints, *written_out]))
    problem = cp.Problem(objective, list(constraints))
    result = assert_solves(problem, expected, duals=False, oracles=oracles, **options)
    assert max(np.max(constraint.violation()) for constraint in written_out) <= 1e-12
    return result


OBJECTIVES = {
    "least squares": lambda x: cp.Minimize(loss(x)),
    "linear": lambda x: cp.Minimize(B[:12] @ x),
    "maximize": lambda x: cp.Maximize(B[:12] @ x - cp.log_sum_exp(A @ x)),
    "ridge": lambda x: cp.Minimize(loss(x) + 20 * cp.sum_squares(x)),
    "entropy": lambda x: cp.Minimize(loss(x) - 5 * cp.sum(cp.entr(x))),
    "log": lambda x: cp.Maximize(cp.sum(cp.log(x)) + B[:12] @ x),
    "log_det": lambda x: cp.Maximize(cp.log_det(A[:4] @ cp.diag(x) @ A[:4].T)),
    "norm": lambda x: cp.Minimize(cp.norm(A @ x - B)),
    "nonsmooth": lambda x: cp.Minimize(cp.norm1(A @ x - B)),
}


@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("name", OBJECTIVES)
def test_objectives(name, nonneg):
    x = cp.Variable(12, nonneg=nonneg)
    result = assert_agrees(OBJECTIVES[name](x), {x: simplex}, in_simplex(x), proved=True)
    vertices = np.array([vertex[x] for vertex in result.vertices])
    assert np.isin(vertices, (0, 1)).all()
    np.testing.assert_allclose(result.weights @ vertices, x.value, atol=1e-14)


@pytest.mark.parametrize("corrective", ["none", "away", "pairwise", "fully_corrective"])
def test_correctors_by_name(corrective):
    x = cp.Variable(12)
    objective = cp.Minimize(cp.sum_squares(A @ x - 5 * B))
    assert_agrees(objective, {x: ball}, [cp.norm(x) <= 1], corrective=corrective, proved=True)


@pytest.mark.parametrize("corrective", ["proximal", "newton"])
def test_correctors_that_project_are_refused(corrective):
    x = cp.Variable(12)
    with pytest.raises(ValueError, match="only a linear oracle"):
        fw.solve(cp.Problem(cp.Minimize(loss(x))), oracles={x: simplex}, corrective=corrective)


def test_ill_conditioned():
    rng, x = np.random.default_rng(1), cp.Variable(40)
    left, _, right = np.linalg.svd(rng.standard_normal((60, 40)), full_matrices=False)
    matrix = left * np.logspace(4, -2, 40) @ right
    target = matrix @ rng.dirichlet(np.ones(40)) + rng.standard_normal(60)
    objective = cp.Minimize(cp.sum_squares(matrix @ x - target))
    assert assert_agrees(objective, {x: simplex}, in_simplex(x), proved=True).iterations < 150


def test_optimum_of_zero():
    x, truth = cp.Variable(12), np.arange(12) / 66
    result = fw.solve(cp.Problem(cp.Minimize(cp.sum_squares(A @ (x - truth)))), oracles={x: simplex})
    assert result.status == cp.OPTIMAL and result.iterations < 50
    np.testing.assert_allclose(x.value, truth, atol=1e-9)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_an_oracle_with_absolute_tolerances_sees_costs_near_one(scale):
    x = cp.Variable(12)
    expected = clarabel_value(cp.Problem(cp.Minimize(loss(x)), in_simplex(x)))
    oracles = {x: lambda cost: linprog(cost, A_eq=np.ones((1, 12)), b_eq=[1]).x}
    result = fw.solve(cp.Problem(cp.Minimize(scale * loss(x))), oracles=oracles)
    assert result.status == cp.OPTIMAL
    assert result.value / scale == pytest.approx(expected, rel=1e-6)


def test_matrix_variable():
    x, target = cp.Variable((3, 5)), A[:3, :5]

    def matching(cost):
        assert cost.shape == (3, 5)
        return sp.coo_array((np.ones(3), linear_sum_assignment(cost)), shape=(3, 5))

    written_out = [x >= 0, cp.sum(x, axis=1) == 1, cp.sum(x, axis=0) <= 1]
    assert_agrees(cp.Minimize(cp.sum_squares(x - target)), {x: matching}, written_out)


@pytest.mark.parametrize("attribute", ["symmetric", "PSD", "hermitian"])
def test_structured_matrix_variable(attribute):
    x = cp.Variable((4, 4), **{attribute: True})
    half = A[:4, :4] + 1j * A[4:8, :4] * (attribute == "hermitian")
    target = np.real_if_close(half @ half.conj().T)

    def spectraplex(cost):
        np.testing.assert_allclose(cost, cost.conj().T)
        lowest = np.linalg.eigh(cost)[1][:, 0]
        return np.outer(lowest, lowest.conj())

    result = fw.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - target))), oracles={x: spectraplex})
    values = np.linalg.eigvalsh(target)
    weights = cp.Variable(4)
    expected = clarabel_value(cp.Problem(cp.Minimize(cp.sum_squares(weights - values)), in_simplex(weights)))
    assert result.status == cp.OPTIMAL
    assert result.value == pytest.approx(expected, rel=1e-5)


def test_scalar_variable():
    t = cp.Variable()
    fw.solve(cp.Problem(cp.Minimize(cp.square(t - 0.3) + 1)), oracles={t: lambda cost: -1 if cost > 0 else 2})
    assert t.value == pytest.approx(0.3, abs=1e-5)


def test_several_oracles():
    x, y = cp.Variable(7), cp.Variable(5)
    written_out = [*in_simplex(x), cp.abs(y) <= 0.2]
    oracles = {x: simplex, y: lambda cost: np.where(cost > 0, -0.2, 0.2)}
    result = assert_agrees(cp.Minimize(loss(cp.hstack([x, y]))), oracles, written_out, proved=True)
    for variable in (x, y):
        mixed = result.weights @ np.array([vertex[variable] for vertex in result.vertices])
        np.testing.assert_allclose(mixed, variable.value, atol=1e-14)


@pytest.mark.parametrize("corrective", ["auto", "pairwise"])
@pytest.mark.parametrize("other", ["free", "lasso", "nonneg", "ball"])
def test_beside_other_variables(other, corrective):
    x, y = cp.Variable(7), cp.Variable(5)
    objective = loss(cp.hstack([x, y])) + (cp.norm1(y) if other == "lasso" else 0)
    constraints = {"nonneg": [y >= 0], "ball": [cp.norm(y) <= 0.1]}.get(other, [])
    assert_agrees(cp.Minimize(objective), {x: simplex}, in_simplex(x), constraints, corrective=corrective)


def test_a_linear_gain_on_the_oracle_variable_is_not_a_ray():
    x, t = cp.Variable(12), cp.Variable()
    objective = cp.Minimize(B[:12] @ x + cp.square(t - 1000) + t)
    assert_agrees(objective, {x: simplex}, in_simplex(x))


def test_a_free_variable_beside_an_oracle_can_be_unbounded():
    x, t = cp.Variable(12), cp.Variable()
    assert fw.solve(cp.Problem(cp.Minimize(loss(x) + t)), oracles={x: simplex}).status == cp.UNBOUNDED


def test_extra_constraints_and_their_duals():
    x = cp.Variable(12)
    extra = [x <= 0.25, cp.sum(x[:4]) == 0.5]
    objective = cp.Minimize(loss(x))
    cp.Problem(objective, extra + in_simplex(x)).solve(solver="CLARABEL")
    expected = [np.copy(constraint.dual_value) for constraint in extra]
    assert_agrees(objective, {x: simplex}, in_simplex(x), extra)
    for constraint, dual in zip(extra, expected):
        np.testing.assert_allclose(constraint.dual_value, dual, atol=1e-3)


def test_constraints_that_miss_the_set_are_infeasible():
    x = cp.Variable(12)
    problem = cp.Problem(cp.Minimize(loss(x)), [cp.sum(x[:6]) >= 1.5])
    assert fw.solve(problem, oracles={x: simplex}).status == cp.INFEASIBLE


def test_a_current_value_is_never_trusted():
    x = cp.Variable(12)
    expected = clarabel_value(cp.Problem(cp.Minimize(loss(x)), in_simplex(x)))
    x.value = np.linalg.lstsq(A, B)[0]
    assert_solves(cp.Problem(cp.Minimize(loss(x))), expected, oracles={x: simplex})


def spoiling(cost):
    vertex = simplex(cost)
    cost[:] = np.nan
    return vertex


def reusing(cost, buffer=np.zeros(12)):  # noqa: B008
    buffer[:] = simplex(cost)
    return buffer


@pytest.mark.parametrize(
    "lmo",
    [
        spoiling,
        reusing,
        lambda cost: simplex(cost).tolist(),
        lambda cost: simplex(cost).astype(np.uint8),
        lambda cost: simplex(cost) > 0,
    ],
)
def test_oracles_with_bad_manners(lmo):
    x = cp.Variable(12)
    assert_agrees(cp.Minimize(loss(x) + B[:12] @ x), {x: lmo}, in_simplex(x))


@pytest.mark.parametrize(
    ("lmo", "message"),
    [
        (lambda cost: simplex(cost)[:, None], r"shape \(12, 1\)"),
        (lambda cost: cost.argmin(), r"shape \(\)"),
        (lambda cost: None, "None"),
        (lambda cost: [[1], [1, 2]], "ragged"),
        (lambda cost: cost * np.nan, "NaN"),
        (lambda cost: np.where(cost > 0, 0, np.inf), "infinity"),
        (lambda cost: cost * 1j, "complex"),
        (lambda cost: simplex(-cost), "negative gap"),
        (lambda cost: ball(-cost), "negative gap"),
        (lambda cost: cost > 0, "negative gap"),
        (lambda cost: 1e7 + simplex(-cost), "negative gap"),
    ],
)
def test_faulty_oracles_leave_the_values_alone(lmo, message):
    x = cp.Variable(12, name="weights", value=np.arange(12.0))
    problem = cp.Problem(cp.Minimize(loss(x)))
    with pytest.raises(ValueError, match=f"oracle for weights .*{message}"):
        fw.solve(problem, oracles={x: lmo})
    assert (x.value == np.arange(12)).all() and problem.status is None


def test_a_maximizer_is_caught_where_the_gradient_never_changes_sign():
    x = cp.Variable(12)
    with pytest.raises(ValueError, match="negative gap"):
        fw.solve(cp.Problem(cp.Minimize(cp.sum(cp.exp(x)))), oracles={x: lambda cost: cost > 0})


def test_an_answer_must_have_the_variables_structure():
    x = cp.Variable((3, 3), symmetric=True)
    with pytest.raises(ValueError, match="symmetry"):
        fw.solve(cp.Problem(cp.Minimize(cp.sum_squares(x))), oracles={x: lambda cost: np.eye(3, k=1)})


def test_keys_must_be_variables_of_the_problem():
    x = cp.Variable(12)
    problem = cp.Problem(cp.Minimize(loss(x)))
    for key in ("x", x[:3], cp.Parameter(12)):
        with pytest.raises(TypeError, match="must be Variables"):
            fw.solve(problem, oracles={key: simplex})
    with pytest.raises(ValueError, match="stranger, which is not a Variable of this problem"):
        fw.solve(problem, oracles={cp.Variable(12, name="stranger"): simplex})


def test_no_fallback_ignores_an_oracle():
    x = cp.Variable(12)
    problem = cp.Problem(cp.Minimize(loss(x)), [cp.ExpCone(x[0], x[1], x[2]), cp.FiniteSet(x[3], [0, 1])])
    with pytest.raises(fw.UnsupportedProblem):
        fw.solve(problem, oracles={x: simplex}, fallback="CLARABEL")


class Roads:
    """A square grid of two-way roads, with trips between its corners."""

    def __init__(self, side):
        nodes = np.arange(side**2).reshape(side, side)
        near, far = np.append(nodes[:-1], nodes[:, :-1]), np.append(nodes[1:], nodes[:, 1:])
        self.tails, self.heads, self.order = np.append(near, far), np.append(far, near), side**2
        self.trips = [(0, side**2 - 1, 3.0), (side - 1, side**2 - side, 2.0), (side**2 - 1, 1, 2.5)]
        self.free_time, self.capacity = np.random.default_rng(2).uniform(0.5, 1.5, (2, self.tails.size))

    def beckmann(self, flow):
        congestion = cp.multiply(0.03 * self.capacity, cp.power(flow / self.capacity, 5))
        return cp.Minimize(self.free_time @ (flow + congestion))

    def written_out(self, capped=False):
        flows, unit = cp.Variable((self.tails.size, len(self.trips)), nonneg=True), np.eye(self.order)
        supply = np.array([volume * (unit[origin] - unit[end]) for origin, end, volume in self.trips]).T
        constraints = [(unit[self.tails] - unit[self.heads]).T @ flows == supply] + [flows <= 3] * capped
        return cp.Problem(self.beckmann(cp.sum(flows, axis=1)), constraints)

    def all_or_nothing(self, times):
        assert times.min() > 0
        graph, load = sp.csr_array((times, (self.tails, self.heads))), np.zeros((self.order, self.order))
        for origin, node, volume in self.trips:
            before = dijkstra(graph, indices=origin, return_predecessors=True)[1]
            while node != origin:
                load[before[node], node] += volume
                node = before[node]
        return load[self.tails, self.heads]


def test_traffic_equilibrium_with_flow_conservation():
    assert_solves(Roads(5).written_out())


def test_traffic_equilibrium_over_flow_polytopes():
    assert_solves(Roads(5).written_out(capped=True), corrective="fully_corrective", proved=True)


def test_traffic_equilibrium_through_shortest_paths():
    roads = Roads(5)
    flow, expected = cp.Variable(roads.tails.size), clarabel_value(roads.written_out())
    problem = cp.Problem(roads.beckmann(flow))
    for _ in ("cold", "warm"):
        assert_solves(problem, expected, oracles={flow: roads.all_or_nothing}, proved=True)
