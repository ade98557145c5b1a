"""Sparse and factored vertices answer as dense ones do, in far less memory."""

import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest

import fwmodel as fw
from fwmodel.oracles.layouts import Rectangular, Symmetric
from fwmodel.solver.correctors.vertices import DenseRows, FactoredVertices, SparseRows, Vertices
from tests.oracles.cases import simplex, spectral
from tests.test_user_oracles import Roads

BLOCKS = {
    "simplex": (simplex(2500), SparseRows),
    "nuclear ball": (spectral("nuclear ball", Rectangular(40, 60)), FactoredVertices),
    "complex nuclear ball": (spectral("nuclear ball", Rectangular(40, 30, True)), FactoredVertices),
    "spectraplex": (spectral("spectraplex", Symmetric(70)), FactoredVertices),
    "complex spectraplex": (spectral("spectraplex", Symmetric(50, True)), FactoredVertices),
    "spectral ball": (spectral("spectral ball", Rectangular(40, 60)), DenseRows),
}


@pytest.mark.parametrize("block, form", BLOCKS.values(), ids=BLOCKS)
def test_each_form_is_the_same_matrix(block, form):
    costs = np.random.default_rng(0).standard_normal((4, block.size))
    rows = np.array([*map(block.minimize_linear, costs), np.zeros(block.size)])
    vertices, weights = Vertices.of(block, rows[:4]).joined(rows[4]), np.arange(5.0)
    assert type(vertices) is form
    np.testing.assert_allclose(vertices.products(costs[0]), rows @ costs[0], atol=1e-12)
    np.testing.assert_allclose(vertices.combined(weights), weights @ rows, atol=1e-13)
    fewer = vertices.only(weights != 1)
    assert [fewer.place_of(row) for row in rows] == [0, None, 1, 2, 3]
    dense = fewer.joined(costs[0]).joined(costs[1])
    np.testing.assert_allclose(dense.rows, np.vstack([rows[weights != 1], costs[:2]]), atol=1e-14)


def test_many_vertices_of_a_long_simplex_take_little_memory(monkeypatch):
    monkeypatch.setattr("fwmodel.api.calls.MOST_LISTED_ENTRIES", 1000)
    size, count = 20_000, 150
    x = cp.Variable(size, nonneg=True)
    target = np.random.default_rng(0).dirichlet(np.full(count, 50.0))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x[:count] - target - 1)), [cp.sum(x) == 1])
    tracemalloc.start()
    result = fw.solve(problem, corrective="fully_corrective", tol=1e-9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == cp.OPTIMAL and len(result.vertices) == count
    np.testing.assert_allclose(x.value[:count], target, atol=1e-6)
    assert peak < 8 * size * count / 2
    mixed = sum(weight * vertex[x] for weight, vertex in zip(result.weights, result.vertices))
    np.testing.assert_allclose(mixed, x.value, atol=1e-14)
    assert np.array_equal(result.vertices[-1][x], result.vertices[count - 2 :][1][x])
    assert type(pickle.loads(pickle.dumps(result.vertices))) is list


@pytest.mark.parametrize("corrective", ["pairwise", "fully_corrective"])
def test_factored_vertices_find_a_projection(corrective):
    X, Y = cp.Variable((50, 45)), np.random.default_rng(0).standard_normal((50, 45))
    values = np.linalg.svd(Y, compute_uv=False)
    shrunk = np.minimum(values, values[2])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - Y)), [cp.normNuc(X) <= (values - shrunk).sum()])
    result = fw.solve(problem, corrective=corrective)
    assert result.status == cp.OPTIMAL and result.value == pytest.approx(shrunk @ shrunk, rel=1e-6)
    assert all(np.linalg.matrix_rank(vertex[X], 1e-10) == 1 for vertex in result.vertices)


def test_known_vertices_are_used_up_before_the_oracle_is_called():
    roads = Roads(6)
    flow = cp.Variable(roads.tails.size)
    problem, oracles = cp.Problem(roads.beckmann(flow)), {flow: roads.all_or_nothing}
    lazy, full = (fw.solve(problem, oracles=oracles, corrective=name) for name in ("pairwise", "auto"))
    assert lazy.status == cp.OPTIMAL and lazy.iterations < 1.5 * full.iterations
