"""The harder cases of the structured oracles, with their calls, processor time and memory.

Run `python -m benchmarks.oracles [name ...]`.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from scipy.stats import norm

import fwmodel as fw
from benchmarks.large import long_simplex
from benchmarks.measure import PeakMemory, isolated
from benchmarks.structured import traffic, transport_data
from benchmarks.tables import served

TIME_LIMIT = 60.0


def cubic_transport(rng: Generator, n: int = 300) -> cp.Problem:
    supply, demand, cost = transport_data(rng, n)
    plan = cp.Variable((n, n), nonneg=True)
    margins = [cp.sum(plan, axis=1) == supply, cp.sum(plan, axis=0) == demand]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, plan) + plan**3)), margins)


def slope(rng: Generator, m: int = 1000, n: int = 10_000) -> cp.Problem:
    matrix, x = rng.standard_normal((m, n)) / m**0.5, cp.Variable(n)
    target = 5 * matrix[:, : n // 50].sum(axis=1) + rng.standard_normal(m)
    weights = norm.ppf(1 - 0.05 * np.arange(1, n + 1) / n)
    return cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - target) / 2 + cp.dotsort(cp.abs(x), weights)))


def concentration_limit(rng: Generator, n: int = 10_000) -> cp.Problem:
    loadings, x = 0.1 * rng.standard_normal((20, n)), cp.Variable(n, nonneg=True)
    risk = cp.sum_squares(loadings @ x) + rng.uniform(0.01, 0.1, n) @ x**2
    limits = [cp.sum(x) == 1, cp.sum_largest(x, n // 20) <= 0.4]
    return cp.Problem(cp.Minimize(risk - rng.uniform(0, 0.2, n) @ x), limits)


def plain_simplex(rng: Generator, m: int = 20, n: int = 1_000_000) -> cp.Problem:
    matrix, x = rng.standard_normal((m, n)), cp.Variable(n, nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum_squares(fw.operator(matrix) @ x - 2)), [cp.sum(x) == 1])


MODELS: dict[str, Callable[[Generator], cp.Problem]] = {
    "traffic": traffic,
    "congested_traffic": partial(traffic, load=2.0),
    "cubic_transport": cubic_transport,
    "slope": slope,
    "concentration_limit": concentration_limit,
    "plain_simplex": plain_simplex,
    "simplex_with_ridge": partial(long_simplex, m=20, n=1_000_000),
}


def row(name: str) -> str:
    warnings.simplefilter("ignore", UserWarning)
    problem = MODELS[name](np.random.default_rng(0))
    memory, started = PeakMemory(), time.process_time()
    result = fw.solve(problem, time_limit=TIME_LIMIT)
    seconds, extra, size = time.process_time() - started, memory.extra_bytes(), problem.variables()[0].size
    vectors = "–" if extra is None else f"{extra / (8 * size):,.0f}"
    status = served(result.status, result.library)
    return f"| {name} | {size:,} | {status} | {result.iterations} | {seconds:.2f} | {vectors} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MODELS), help=", ".join(MODELS))
    names = parser.parse_args().names
    print(f"| Model | Entries | Status | Iterations | Seconds | Extra memory, in vectors |\n|{'---|' * 6}")
    for name in names:
        print(isolated(row, name), flush=True)


if __name__ == "__main__":
    main()
