"""The three experiments of Ito, Lu and He (2023), as CVXPY problems with the step rules to compare."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import cvxpy as cp
import numpy as np

import fwmodel as fw

Row = tuple[float, ...]
# The paper does not state L₋₁.
ALGORITHM_2 = fw.steps.ParameterFree(lipschitz=1.0)


@dataclass(frozen=True)
class Instance:
    """`row` holds the values in its table's first columns."""

    row: Row
    problem: cp.Problem
    start: dict[cp.Variable, np.ndarray]
    rules: dict[str, Any]
    gap_reduction: float

    def run(self, rule: str, max_iters: int, callback: Callable[[Any], None] | None = None) -> fw.Result:
        for variable, value in self.start.items():
            variable.value = value
        return fw.solve(
            self.problem,
            step=self.rules[rule],
            corrective="none",
            gap_reduction=self.gap_reduction,
            max_iters=max_iters,
            callback=callback,
            nonconvex=True,
        )


def lp_over_ball(n: int, rng: np.random.Generator) -> Iterator[Instance]:
    basis, spectrum = _orthonormal(n, n, rng), rng.uniform(1, 100, n)
    A, x = cp.Constant((basis * spectrum) @ basis.T), cp.Variable(n)
    direction = rng.standard_normal(n)
    for q, p in product((1.5, 2.0, 3.0), (1.3, 1.6, 2.0)):
        b = A.value @ (10 * direction / np.linalg.norm(direction, q))
        problem = cp.Problem(cp.Minimize(cp.pnorm(A @ x - b, p) ** p / p), [cp.pnorm(x, q) <= 1])
        rules = {
            "Algorithm 1": _algorithm_1(p, n, spectrum.max()),
            "Algorithm 2": ALGORITHM_2,
            "2/(t+2)": fw.steps.OpenLoop(first=1),
            "Norm-free": "norm_free",
        }
        yield Instance((n, q, p), problem, {x: np.zeros(n)}, rules, 1e-6)


def lp_with_entropy(m: int, rng: np.random.Generator) -> Iterator[Instance]:
    n, spectrum = 2 * m, rng.uniform(0, 100, m)
    A = cp.Constant((_orthonormal(m, m, rng) * spectrum) @ _orthonormal(n, m, rng).T)
    b, x = rng.random(m), cp.Variable(n)
    for p, weight in product((1.5, 1.75, 2.0), (1, 10, 50)):
        objective = cp.pnorm(A @ x - b, p) ** p / p - weight * cp.sum(cp.entr(x))
        problem = cp.Problem(cp.Minimize(objective), [x >= 0, cp.sum(x) == 1])
        rules = {
            "Algorithm 1": _algorithm_1(p, m, spectrum.max()),
            "Algorithm 2": ALGORITHM_2,
            "Nesterov": fw.steps.Nesterov(first=1),
            "Norm-free": "norm_free",
        }
        yield Instance((m, p, weight), problem, {x: np.full(n, 1 / n)}, rules, 1e-8)


def factorization(m: int, rng: np.random.Generator) -> Iterator[Instance]:
    for k in (5, 10):
        # Absolute values keep the true V inside the simplices. The paper's counts need them.
        shares = np.abs(rng.standard_normal((k, m)))
        X = rng.uniform(0, 2, (m, k)) @ (shares / shares.sum(axis=0)) + rng.normal(0, 0.01, (m, m))
        U, V = cp.Variable((m, k)), cp.Variable((k, m))
        objective = cp.sum_squares(X - U @ V) / 2 + 0.01 * (cp.sum_squares(U) + cp.sum_squares(V))
        problem = cp.Problem(cp.Minimize(objective), [U >= 0, U <= 2, V >= 0, cp.sum(V, axis=0) == 1])
        start = {U: np.ones((m, k)), V: np.full((k, m), 1 / k)}
        rules = {"Algorithm 2": ALGORITHM_2, "CGM-LS": "ghadimi", "Norm-free": "norm_free"}
        yield Instance((m, k), problem, start, rules, 1e-5)


def _orthonormal(height: int, width: int, rng: np.random.Generator) -> np.ndarray:
    return np.linalg.qr(rng.standard_normal((height, width)))[0]


def _algorithm_1(p: float, m: int, norm: float) -> fw.steps.Holder:
    """With the constant as printed, which the tables used. It is not a valid Hölder constant for p < 2."""
    return fw.steps.Holder(p - 1, 2 ** (2 - p) * m ** ((p - 1) * (2 - p) / (2 * p)) * norm**p)


@dataclass(frozen=True)
class Experiment:
    """`printed` has the paper's mean counts: for each size, the rows in order, one for each printed rule."""

    instances: Callable[[int, np.random.Generator], Iterator[Instance]]
    columns: tuple[str, ...]
    is_drawn: Callable[[Row], bool]
    printed_rules: tuple[str, ...]
    printed: dict[int, list[tuple[float, ...]]]
    is_convex: bool = True


ALGORITHMS = "Algorithm 1", "Algorithm 2"
# fmt: off
EXPERIMENTS = {
    1: Experiment(lp_over_ball, ("n", "q", "p"), lambda row: row[1] == 3, (*ALGORITHMS, "2/(t+2)"), {
        1000: [(8881.4, 84.9, 1404.5), (13.5, 6.2, 1333.5), (5.0, 6.2, 1287.1),
               (4901.2, 252.5, 1544.4), (13.8, 6.9, 1335.1), (4.0, 4.0, 1299.4),
               (27442.3, 2038.1, 4449.2), (68.4, 18.5, 1323.1), (7.7, 7.4, 1289.8)],
        5000: [(2223.8, 132.5, 1424.4), (5.7, 6.2, 1334.6), (5.0, 6.2, 1288.0),
               (809.5, 341.3, 1506.4), (10.5, 7.2, 1335.8), (4.0, 4.0, 1300.1),
               (17364.6, 2827.7, 3972.8), (43.7, 18.7, 1323.4), (7.8, 7.8, 1289.9)],
    }),
    2: Experiment(lp_with_entropy, ("m", "p", "λ"), lambda row: row[2] == 10, (*ALGORITHMS, "Nesterov"), {
        1000: [(640908.6, 607.5, 982.4), (67184.7, 34.1, 87.4), (5186.6, 8.1, 28.1),
               (1446.4, 210.8, 731.3), (404.3, 21.4, 85.0), (27.6, 5.0, 28.0),
               (236.8, 237.1, 647.0), (40.2, 24.0, 94.7), (5.0, 5.1, 27.4)],
        5000: [(459440.4, 272.6, 518.4), (107117.5, 16.3, 100.4), (952.0, 4.3, 31.0),
               (1716.2, 143.0, 513.6), (353.9, 14.7, 106.3), (8.3, 3.0, 30.6),
               (230.7, 150.7, 513.7), (44.8, 17.5, 119.2), (3.0, 3.0, 31.0)],
    }),
    3: Experiment(factorization, ("m", "k"), lambda row: row[0] <= 300, ("Algorithm 2", "CGM-LS"), {
        100: [(172.4, 1139.1), (55.7, 355.1)],
        200: [(329.8, 2086.4), (124.9, 803.7)],
        300: [(624.1, 4035.1), (194.3, 1398.2)],
        400: [(796.0, 4208.8), (230.3, 1474.6)],
        500: [(904.3, 7131.6), (263.3, 2588.0)],
    }, is_convex=False),
}
# fmt: on
