"""Smooth losses of dense data, over sets that have no oracle in closed form: sparse rows, or a few cones."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from benchmarks.problems import power_loss
from fwmodel.arrays import Array

ROW_ENTRIES, CONES = 5, 4


def logistic(rng: Generator, m: int, x: cp.Variable, truth: Array) -> cp.Expression:
    features = rng.standard_normal((m, x.size))
    labels = np.sign(features @ truth + rng.standard_normal(m))
    return cp.sum(cp.logistic(-cp.multiply(labels, features @ x))) / m


def lp(rng: Generator, m: int, x: cp.Variable, truth: Array) -> cp.Expression:
    matrix = rng.standard_normal((m, x.size))
    return power_loss(matrix @ x - (matrix @ truth + rng.standard_normal(m)), 1.5)


def entropy(rng: Generator, m: int, x: cp.Variable, truth: Array) -> cp.Expression:
    """The divergence of modelled rates from observed ones."""
    matrix = rng.standard_normal((m, x.size)) / 4
    observed = np.exp(matrix @ truth + 0.1 * rng.standard_normal(m))
    return cp.sum(cp.kl_div(1 + matrix @ x, observed))


def _sparse(rng: Generator, height: int, width: int) -> sp.csr_array:
    places = np.repeat(np.arange(height), ROW_ENTRIES), rng.integers(width, size=ROW_ENTRIES * height)
    return sp.csr_array((rng.standard_normal(ROW_ENTRIES * height), places), shape=(height, width))


def sparse_rows(rng: Generator, rows: int, x: cp.Variable, truth: Array) -> list[cp.Constraint]:
    """Zero meets them all, and the truth breaks about a third."""
    return [_sparse(rng, rows, x.size) @ x <= rng.uniform(0, 2, rows) * truth.std()]


def cones(rng: Generator, rows: int, x: cp.Variable, truth: Array) -> list[cp.Constraint]:
    """Each holds the truth's image to about half its length."""
    maps = [_sparse(rng, rows // CONES, x.size) for _ in range(CONES)]
    tilts = 0.1 * rng.standard_normal((CONES, x.size))
    return [cp.norm(A @ x) <= np.linalg.norm(A @ truth) / 2 + tilt @ x for A, tilt in zip(maps, tilts)]


@dataclass(frozen=True)
class Combined:
    """A builder of one loss under one kind of limits. Unlike a closure, it can be sent to another process."""

    loss: Callable[..., cp.Expression]
    limits: Callable[..., list[cp.Constraint]]

    @property
    def __name__(self) -> str:
        return f"{self.loss.__name__}_under_{self.limits.__name__}"

    def __call__(self, rng: Generator, m: int = 2000, n: int = 500, rows: int = 300) -> cp.Problem:
        x, truth = cp.Variable(n), rng.standard_normal(n) / n**0.5
        return cp.Problem(cp.Minimize(self.loss(rng, m, x, truth)), self.limits(rng, rows, x, truth))


LOSSES_OVER_SETS = [
    Combined(loss, limits) for loss in (logistic, lp, entropy) for limits in (sparse_rows, cones)
]
