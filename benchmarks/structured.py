"""Models whose sets have an oracle far cheaper than a factorization, in their plain CVXPY spellings."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.spatial.distance import cdist

from benchmarks.problems import Builder, completion
from fwmodel.arrays import Array


def large_max_cut(rng: Generator, n: int = 250) -> cp.Problem:
    edges = np.triu(rng.random((n, n)) < 0.1, 1).astype(float)
    edges += edges.T
    laplacian, X = np.diag(edges.sum(axis=1)) - edges, cp.Variable((n, n), PSD=True)
    return cp.Problem(cp.Maximize(cp.trace(laplacian @ X) / 4), [cp.diag(X) == 1])


def transport_data(rng: Generator, n: int) -> tuple[Array, Array, Array]:
    """Supplies and demands of order one, and squared distances between two clouds of points."""
    supply, demand = n * rng.dirichlet(np.full(n, 10.0), 2)
    return supply, demand, cdist(rng.random((n, 2)), rng.random((n, 2)), "sqeuclidean")


def _plan(supply: Array, demand: Array, cost: Array, entropy: float) -> cp.Problem:
    plan = cp.Variable(cost.shape, nonneg=True)
    total = cp.sum(cp.multiply(cost, plan))
    margins = [cp.sum(plan, axis=1) == supply, cp.sum(plan, axis=0) == demand]
    return cp.Problem(cp.Minimize(total - entropy * cp.sum(cp.entr(plan)) if entropy else total), margins)


def exact_transport(rng: Generator, n: int = 400) -> cp.Problem:
    return _plan(*transport_data(rng, n), 0.0)


ENTROPY = 0.02


def large_entropic_transport(rng: Generator, n: int = 500) -> cp.Problem:
    return _plan(*transport_data(rng, n), ENTROPY)


def rising_data(rng: Generator, n: int) -> tuple[Array]:
    return (3 * np.sqrt(np.linspace(0, 1, n)) + rng.standard_normal(n),)


def long_isotonic(rng: Generator, n: int = 100_000) -> cp.Problem:
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - rising_data(rng, n)[0])), [cp.diff(x) >= 0])


def total_variation(rng: Generator, n: int = 10_000) -> cp.Problem:
    steps = np.cumsum(2 * rng.standard_normal(n) * (rng.random(n) < 0.01))
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - steps - rng.standard_normal(n)) / 2 + 5 * cp.tv(x)))


def traffic(rng: Generator, side: int = 18, zones: int = 30, load: float = 0.5) -> cp.Problem:
    """Equilibrium on a grid of two-way streets, with a column of flows per origin, and quartic delays."""
    grid = np.arange(side**2).reshape(side, side)
    streets = np.hstack([[lines[:-1].ravel(), lines[1:].ravel()] for lines in (grid, grid.T)])
    tails, heads = np.hstack([streets, streets[::-1]])
    nodes = sp.eye_array(grid.size, format="csc")
    incidence = nodes[:, heads] - nodes[:, tails]
    centres, demand = rng.choice(grid.size, zones, replace=False), np.zeros((grid.size, zones))
    trips = rng.exponential(size=(zones, zones)) * (1 - np.eye(zones))
    demand[centres] = trips - np.diag(trips.sum(axis=0))
    # A trip takes about 2/3 of a side, so that the mean street would be at `load` times its capacity.
    capacity = rng.uniform(0.5, 1.5, tails.size) * (2 / 3 / load) * side * trips.sum() / tails.size
    free_time, flows = rng.uniform(1, 3, tails.size), cp.Variable((tails.size, zones))
    volume = cp.sum(flows, axis=1)
    beckmann = free_time @ volume + (0.03 * free_time * capacity) @ cp.power(volume / capacity, 5)
    return cp.Problem(cp.Minimize(beckmann), [incidence @ flows == demand, flows >= 0])


def large_completion(rng: Generator, n: int = 1000, percent: int = 5) -> cp.Problem:
    return completion(rng, rng.standard_normal((n, 5)) @ rng.standard_normal((5, n)), percent / 100)


# Each model's quick sizes, and its peers with the likely fastest first.
STRUCTURED: dict[Builder, tuple[dict[str, int], list[str]]] = {
    # Clarabel would factor a dense matrix with a row for each entry of X.
    large_max_cut: ({"n": 15}, ["SCS"]),
    exact_transport: ({"n": 10}, ["HIGHS", "PIQP", "CLARABEL", "SCS"]),
    large_entropic_transport: ({"n": 10}, ["CLARABEL", "SCS"]),
    long_isotonic: ({"n": 100}, ["PIQP", "CLARABEL", "OSQP", "SCS"]),
    total_variation: ({"n": 100}, ["PIQP", "CLARABEL", "OSQP", "SCS"]),
    traffic: ({"side": 3, "zones": 3}, ["CLARABEL", "SCS"]),
}
