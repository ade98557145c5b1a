"""Shared data, and ways to look at what the canonicalizer made of a problem."""

import cvxpy as cp
import numpy as np
import pytest

from fwmodel.api.calls import compile_problem
from fwmodel.api.options import Options
from tests.checks import assert_solves

N = 5


def normal(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).standard_normal(shape)


A, b, c = normal(9, N), 2 * normal(9), normal(N)
WEIGHTS = np.linspace(0.5, 2.0, N)
COVARIANCE = A.T @ A / 9


def cases(name, table):
    """Run a test once for each entry of a dict."""
    return pytest.mark.parametrize(name, table.values(), ids=table.keys())


def fit(x):
    return cp.sum_squares(A @ x - b)


def simplex(x):
    return [x >= 0, cp.sum(x) == 1]


def minimize(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def maximize(objective, constraints=()):
    return cp.Problem(cp.Maximize(objective), list(constraints))


def canonical(problem, **options):
    return compile_problem(problem, Options.read(options))


def assert_recognized(problem, blocks, expected=None, *, proved=True, **options):
    """The whole problem is f + g with these blocks, and it solves."""
    model = canonical(problem).model
    assert (model.blocks.describe(), len(model.couplings)) == (blocks, 0)
    return assert_solves(problem, expected, proved=proved, **options)
