"""Flow polytopes, in their usual spellings and under each kind of cost."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import fwmodel as fw
from benchmarks import routes
from benchmarks.structured import traffic
from fwmodel.model import Model
from fwmodel.oracles.flows import Flows
from fwmodel.oracles.product import Product
from fwmodel.smooth.terms import Smooth
from fwmodel.verify.oracle_bound import Tangents, oracle_bound
from tests.canon.support import canonical, cases, minimize
from tests.checks import assert_solves

SIDE, ZONES = 4, 3
NODES, DATA = SIDE**2, np.random.default_rng(0)
GRID = np.arange(NODES).reshape(SIDE, SIDE)
NEAR, FAR = np.append(GRID[:-1], GRID[:, :-1]), np.append(GRID[1:], GRID[:, 1:])
TAILS, HEADS = np.append(NEAR, FAR), np.append(FAR, NEAR)
ARCS = TAILS.size
N = np.eye(NODES)[:, HEADS] - np.eye(NODES)[:, TAILS]
TIME, CAPACITY = DATA.uniform(1, 3, (2, ARCS))
DEMAND = DATA.random((NODES, ZONES)) * (DATA.random((NODES, ZONES)) < 0.6)
DEMAND[[0, 6, 15], range(ZONES)] -= DEMAND.sum(axis=0)


def beckmann(volume, congestion=0.03):
    return TIME @ volume + (congestion * TIME * CAPACITY) @ cp.power(volume / CAPACITY, 5)


def conserved(X, demand=DEMAND):
    return [demand == N @ X, X >= 0]


def total(X):
    return cp.sum(X, axis=1)


def with_volumes(X):
    volume = cp.Variable(ARCS, nonneg=True)
    return beckmann(volume), [volume == X @ np.ones(ZONES), *conserved(X)]


def by_commodity(X):
    flows = [cp.Variable(ARCS, nonneg=True) for _ in range(ZONES)]
    return beckmann(sum(flows)), [sp.csr_array(N) @ flow == DEMAND[:, k] for k, flow in enumerate(flows)]


def by_node(X):
    """Every other row is written the other way round."""
    sides = [(cp.sum(X[i == HEADS], axis=0), cp.sum(X[i == TAILS], axis=0) + DEMAND[i]) for i in range(NODES)]
    return beckmann(total(X)), [X >= 0] + [pair[i % 2] == pair[1 - i % 2] for i, pair in enumerate(sides)]


def by_adjacency(X):
    F, is_arc = cp.Variable((NODES, NODES), nonneg=True), np.zeros((NODES, NODES))
    is_arc[TAILS, HEADS] = 1
    return beckmann(F[TAILS, HEADS]), [
        cp.sum(F, axis=0) - cp.sum(F, axis=1) == DEMAND[:, 0],
        99 * is_arc >= F,
    ]


def one_way(X):
    """Without a cycle, the costs need not rise."""
    flows, demand = cp.Variable((NEAR.size, ZONES)), np.abs(DEMAND)
    demand[0] -= demand.sum(axis=0)
    cost = cp.sum_squares(total(flows) - 3 * TIME[: NEAR.size])
    return cost, [N[:, : NEAR.size] @ flows == demand, flows >= 0]


HELD = {
    "by origin": lambda X: (beckmann(total(X)), conserved(X)),
    "by destination": lambda X: (beckmann(total(X)), conserved(X, -DEMAND)),
    "with volumes": with_volumes,
    "by commodity": by_commodity,
    "by node": by_node,
    "by adjacency": by_adjacency,
    "one way": one_way,
    "without a row": lambda X: (beckmann(total(X)), [X.T @ (3 * N[1:].T) == 3 * DEMAND[1:].T, X >= 0]),
    "closed streets": lambda X: (beckmann(total(X)), [*conserved(X), X[:3] <= 0]),
    "fixed streets": lambda X: (beckmann(total(X)), [*conserved(X), X[:3] == 0]),
    "loose limits": lambda X: (beckmann(total(X)), [*conserved(X), X <= 100]),
    "an idle origin": lambda X: (beckmann(total(X)), conserved(X, DEMAND * [1, 0, 1])),
    "rounded totals": lambda X: (beckmann(total(X)), conserved(X, DEMAND + 1e-13 * (DEMAND > 0))),
    "linear": lambda X: (cp.sum(TIME @ X), conserved(X)),
    "tolls by class": lambda X: (beckmann(total(X)) + CAPACITY @ X[:, 0], conserved(X)),
    "congested": lambda X: (beckmann(total(X), 1e4), conserved(X)),
    "squares": lambda X: (cp.sum_squares(total(X)), conserved(X)),
    "a norm": lambda X: (cp.norm(total(X), 4), conserved(X)),
    "a low power": lambda X: (TIME @ cp.power(total(X), 1.5), conserved(X)),
    "exponential": lambda X: (TIME @ cp.exp(total(X)), conserved(X)),
    "soft limits": lambda X: (
        TIME @ total(X) + cp.sum_squares(cp.pos(total(X) - CAPACITY)),
        conserved(X),
    ),
    "queues": lambda X: (CAPACITY @ cp.inv_pos(CAPACITY + 1.5 - total(X)), conserved(X)),
}
OTHERS = {
    "capacities": lambda X: (beckmann(total(X)), [*conserved(X), total(X) <= 3]),
    "a cycle that pays": lambda X: (cp.sum_squares(total(X) - 30), conserved(X)),
    "a subsidy": lambda X: (beckmann(total(X)) - 4 * cp.sum(X), conserved(X)),
    "two sources": lambda X: (beckmann(total(X)), conserved(X, DEMAND + np.roll(DEMAND, 1, axis=1))),
    "losses": lambda X: (
        beckmann(total(X)),
        [N.clip(max=0.9)[1:] @ X[:, 0] == DEMAND[1:, 0], X >= 0],
    ),
}


def build(spelling):
    return minimize(*spelling(cp.Variable((ARCS, ZONES))))


def is_held(problem):
    return isinstance(canonical(problem).model.blocks.blocks[0], Flows)


@cases("spelling", HELD)
def test_a_network_gets_shortest_paths(spelling):
    problem = build(spelling)
    assert is_held(problem)
    assert_solves(problem, proved=True, libraries=False)


def test_a_library_goes_first_only_for_one_commodity():
    assert fw.solve(build(by_adjacency)).library
    assert not fw.solve(build(HELD["by origin"])).library


def test_a_town_takes_few_oracle_calls():
    """One active set for all origins takes hundreds."""
    result = fw.solve(traffic(np.random.default_rng(0), 10, 15))
    assert result.status == cp.OPTIMAL and result.bound is not None and result.library is None
    assert result.iterations <= 25


@cases("spelling", OTHERS)
def test_what_shortest_paths_cannot_solve_goes_elsewhere(spelling):
    problem = build(spelling)
    assert not is_held(problem)
    assert_solves(problem)


def test_a_flow_that_spreads_over_every_arc_takes_few_oracle_calls():
    """It mixes about 1,500 paths."""
    problem = routes.build("flow_40", "distance")
    assert assert_solves(problem, proved=True, duals=False, libraries=False).iterations <= 25


def test_a_destination_out_of_reach_is_infeasible():
    X = cp.Variable((ARCS, ZONES))
    closed = X[DEMAND[:, 0].argmax() == HEADS] <= 0
    assert fw.solve(minimize(beckmann(total(X)), [*conserved(X), closed])).status == cp.INFEASIBLE


def test_unbalanced_demand_is_infeasible():
    X = cp.Variable((ARCS, ZONES))
    assert fw.solve(minimize(beckmann(total(X)), conserved(X, DEMAND + 0.01))).status == cp.INFEASIBLE


def test_a_cycle_of_negative_length_is_unbounded():
    X = cp.Variable((ARCS, ZONES))
    assert fw.solve(minimize(cp.sum((TIME - 2) @ X), conserved(X))).status == cp.UNBOUNDED


def test_demand_may_be_a_parameter():
    X, demand = cp.Variable((ARCS, ZONES)), cp.Parameter((NODES, ZONES))
    problem = minimize(beckmann(total(X)), conserved(X, demand))
    for demand.value in (DEMAND, 2 * DEMAND, -DEMAND):
        assert_solves(problem, proved=True, duals=False, libraries=False)


def block_of(tails, heads):
    demand = np.append(-(NODES - 1.0), np.ones(NODES - 1))
    return Flows(tails, heads, np.full(tails.size, NODES - 1.0), demand, np.zeros(1, dtype=np.int64))


@pytest.mark.parametrize("arcs, least", [(ARCS, 0), (NEAR.size, -2)], ids=["cycles", "negative costs"])
def test_the_oracle_agrees_with_a_linear_program(arcs, least):
    """Each arc comes twice, and whole costs give ties and arcs of no length."""
    chosen = np.tile(np.arange(arcs), 2)
    block = block_of(TAILS[chosen], HEADS[chosen])
    for cost in np.random.default_rng(1).integers(least, 4, (10, chosen.size)).astype(float):
        vertex = block.minimize_linear(cost)
        assert np.array_equal(N[:, chosen] @ vertex, block.demands) and vertex.min() >= 0
        assert cost @ vertex == pytest.approx(linprog(cost, A_eq=N[:, chosen], b_eq=block.demands).fun)


def test_no_bound_rests_on_a_negative_cost_among_cycles():
    block = block_of(TAILS, HEADS)
    x = block.minimize_linear(TIME)
    rising, falling = (Model(Smooth((), cost), Product([block])) for cost in (TIME, TIME - 2))
    assert oracle_bound(Tangents(rising, x)) == pytest.approx(TIME @ x)
    assert oracle_bound(Tangents(falling, x)) == -np.inf
